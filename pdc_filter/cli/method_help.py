"""What `--help` says of each `--method`."""

from collections.abc import Sequence

_DESCRIPTIONS = {
    "osvt": "regression on Page matrices cut at the optimal threshold, corrected by the live PMUs",
    "hold": "the last value, with its angle still turning",
    "linear": "a straight line across the gap",
    "paper": "OSVT exactly as published, for comparison only",
    "hankel": "the same on a Hankel matrix, for comparison only",
}


def describe_methods(methods: Sequence[str]) -> str:
    return " ".join(f"{method}: {_DESCRIPTIONS[method]}." for method in methods)
