"""Loss models: which blocks to withhold from a recording, and what noise to add to the rest."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Channels, Floats, Kind, Mask, wrap

SHARES = {"random": "each PMU's blocks lost at random", "simultaneous": "whole frames lost at random"}
BURSTS = {"bursts": "one PMU at a time", "blackouts": "all PMUs at once", "outages": "all PMUs at once"}
_OLD_NAME = "outages"  # of blackouts. JSON gives a loss as it was typed, and the default one by this name
MAX_PERCENT = 90.0  # beyond it too little is left to estimate from
BURST_LENGTHS = 5  # bursts take this many lengths in turn, evenly spaced in ratio, to fill every class of gap
PAUSE_SLOTS = (30, 90)  # between bursts: long enough for every method's short history to be real again
NOISE_HZ_PER_PERCENT = 0.005  # the standard allows 5 mHz of frequency error where it allows 1% TVE


@dataclass(frozen=True)
class Loss:
    """A pattern of loss.

    Attributes:
        model: a key of `SHARES` or `BURSTS`.
        amount: the percentage lost, or the longest burst in seconds.

    Raises:
        PdcFilterError: if either is out of range.
    """

    model: str
    amount: float

    def __post_init__(self) -> None:
        if self.model not in SHARES | BURSTS:
            models = ", ".join(model for model in SHARES | BURSTS if model != _OLD_NAME)
            raise PdcFilterError(f"there is no loss model {self.model!r}: choose from {models}")
        if self.model in SHARES and not 0 < self.amount <= MAX_PERCENT:
            raise PdcFilterError(f"cannot withhold {self}: give a percentage above 0 and at most {MAX_PERCENT:g}")
        if not 0 < self.amount < math.inf:
            raise PdcFilterError(f"cannot withhold {self}: give a length in seconds above 0")

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read "random:10" or "bursts:0.5"; the unit, % or s, may follow."""
        model, _, amount = text.partition(":")
        try:
            return cls(model, float(amount.removesuffix("%" if model in SHARES else "s")))
        except ValueError:
            raise PdcFilterError(f"cannot read the loss {text!r}: write it like random:10% or bursts:0.5s") from None

    def __str__(self) -> str:
        return f"{self.model}:{self.amount:g}"

    @property
    def spelt(self) -> str:
        """As the manual has it."""
        return str(self).replace(_OLD_NAME, "blackouts") + ("%" if self.model in SHARES else "s")

    @property
    def burst_s(self) -> float:
        """The longest burst; 0 for scattered loss."""
        return self.amount if self.model in BURSTS else 0.0

    def describe(self) -> str:
        if self.model in SHARES:
            return f"{self.amount:g}% of {SHARES[self.model]}"
        return f"Gaps of up to {self.amount:g} s, {BURSTS[self.model]}"

    def withhold(self, slots: int, pmus: int, rate: float, rng: np.random.Generator) -> Mask:
        """(slots, pmus) the blocks lost."""
        lost = np.zeros((slots, pmus), dtype=bool)
        if self.model in SHARES:
            return lost | (rng.random((slots, pmus if self.model == "random" else 1)) < self.amount / 100)
        longest = max(math.floor(min(self.amount * rate + 1e-9, slots)), 1)
        lengths = np.geomspace(longest, min(2, longest), BURST_LENGTHS).round().astype(int)
        start = 0
        while start < slots:
            for length in lengths:
                if start + length <= slots:
                    lost[start : start + length, rng.integers(pmus) if self.model == "bursts" else slice(None)] = True
                    start += length
                start += int(rng.integers(*PAUSE_SLOTS))
        return lost


def add_noise(values: Floats, channels: Channels, percent: float, rng: np.random.Generator) -> Floats:
    """A copy of (slots, channels) with Gaussian noise: `percent` of magnitudes, and as many centiradians."""
    sigma = np.where(channels.is_angle, percent / 100, (channels.kind == Kind.FREQ) * percent * NOISE_HZ_PER_PERCENT)
    sigma = np.where(channels.is_magnitude, percent / 100 * np.abs(values), sigma)
    noisy = values + sigma * rng.standard_normal(values.shape)
    return np.where(channels.is_angle, wrap(noisy), np.where(channels.is_magnitude, np.abs(noisy), noisy))
