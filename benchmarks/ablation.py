"""What each stage earns: `python -m benchmarks.ablation [FOLDER] [--seed N]`. See `benchmarks.accuracy` for FOLDER.

Each stage is removed in turn, and the error is given over that of the whole method on the same withheld samples. A
figure is a geometric mean over recordings, gap lengths, voltage TVE, current TVE and frequency error. Outages have no
threshold, so there one is added for the comparison, and a figure above 1 still means that it helps.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.accuracy import NOISE_PERCENT, coarse, recordings
from benchmarks.outage_accuracy import thresholded
from pdc_filter.evaluation.losses import Loss, add_noise
from pdc_filter.evaluation.methods import Method
from pdc_filter.evaluation.scores import Score, Scorer, geometric_mean
from pdc_filter.recovery.channels import Channels, Floats, Mask
from pdc_filter.recovery.offline import temporal
from pdc_filter.recovery.online.forecast.learner import LEAST_SLOTS, Learner
from pdc_filter.recovery.online.forecast.pages import PAGE_SIZE
from pdc_filter.recovery.online.timing import timing_for
from pdc_filter.recovery.outage import relation

MOST_PMUS = 24  # of a recording, to keep the run short
WARM_UP_S = 5
GAPS = Loss("random", 4), Loss("simultaneous", 4), Loss("bursts", 1), Loss("outages", 0.1)
OUTAGE_S, HISTORY_S = 15, 30
BLACKOUTS = Loss("outages", 1.5)
RIDGE_PAGES = 2.0  # the pull towards rotating hold counts as much as this many pages
_FILL, _REGRESS, _REFIT = temporal.fill, relation._regress, Learner.refit


def _no_groups(*_: Any) -> Iterator[None]:
    yield
    return []


def _only_the_tie(*arguments: Any) -> tuple[Any, Floats]:
    kept, weights = _REGRESS(*arguments)
    return kept, 0 * weights


def _refit_with_a_ridge(learner: Learner, span: slice, until: int) -> None:
    """(G + (RIDGE_PAGES / n) I) w = b, with every feature at a common scale."""
    _REFIT(learner, span, until)
    columns = span.start + np.flatnonzero(learner.moments.slots[span] >= LEAST_SLOTS)
    gram, beside = np.split(learner.moments.own[columns].astype(float), [PAGE_SIZE], axis=2)
    power = np.einsum("cii->ci", gram)[..., None]
    scale = (power > 1e-24) / np.sqrt(power + 1e-24)
    ridge = RIDGE_PAGES / learner.moments.slots[columns, None, None] * np.eye(PAGE_SIZE)
    weights = scale * np.linalg.solve(scale * gram * scale.swapaxes(1, 2) + ridge, scale * beside)
    learner._tracker.tracks.weights[:, columns, :PAGE_SIZE] = weights.transpose(2, 0, 1)


# For each stage, what is replaced in `pdc_filter.recovery` to remove it.
STREAMING: dict[str, dict[str, Any]] = {
    "threshold": {
        "online.forecast.tracker.timing_for": lambda rate: timing_for(rate)._replace(thresholds=0),
        "blackout.stacked.optimal_threshold": lambda aspect: 0.0,
    },
    "ridge instead": {"online.forecast.learner.Learner.refit": _refit_with_a_ridge},
    "stacking": {"blackout.Blackout.is_wanted": lambda _: False},
    "forecast": {"online.forecast.learner.Learner.refit": lambda *_: None},
    "neighbours": {"online.neighbours.grouping.Grouper.groups": _no_groups},
    "fall-back": {"online.forecast.tracker.timing_for": lambda rate: timing_for(rate)._replace(falls_back=0)},
}
OFFLINE: dict[str, dict[str, Any]] = {
    "threshold": {f"offline.{module}.optimal_threshold": lambda aspect: 0.0 for module in ("motion", "spatial")},
    "forecast": {"offline.temporal.fill": lambda line, *rest, **more: _FILL(line, *rest, **more)._replace(values=line)},
    "neighbours": {"offline.default.consult": lambda *_: None},
    "fall-back": {"offline.temporal._skill": lambda *_: 1.0, "offline.temporal.EVENT": np.inf},
}
OUTAGES: dict[str, dict[str, Any]] = {
    "forecast": STREAMING["forecast"],
    "threshold": {"outage.relation._regress": thresholded},
    "neighbours": {"outage.relation._regress": _only_the_tie},
    "fall-back": {"outage.relation.RIDGE_OF_RESIDUAL": 1e-7, "outage.relation.RIDGE_FLOOR": 1e-8},
}


def gaps(slots: int, channels: Channels, rng: np.random.Generator, losses: Sequence[Loss] = GAPS) -> Mask:
    lost = np.any([loss.withhold(slots, channels.pmu_count, channels.rate, rng) for loss in losses], axis=0)
    lost[: round(WARM_UP_S * channels.rate)] = lost[-1] = False
    return lost


def outages(slots: int, channels: Channels, rng: np.random.Generator) -> Mask:
    """A quarter of the PMUs are lost, once each."""
    lost, length = np.zeros((slots, channels.pmu_count), bool), round(OUTAGE_S * channels.rate)
    for pmu in rng.permutation(channels.pmu_count)[: channels.pmu_count // 4]:
        start = rng.integers(HISTORY_S * channels.rate, slots - length - 1)
        lost[start : start + length, pmu] = True
    return lost


Withhold = Callable[[int, Channels, np.random.Generator], Mask]
REGIMES: dict[str, tuple[Method, Withhold, float, dict[str, dict[str, Any]]]] = {
    "streaming": (Method("osvt"), gaps, 2.0, STREAMING),
    "blackouts": (Method("osvt"), partial(gaps, losses=[BLACKOUTS]), 2.0, STREAMING),
    "offline": (Method("osvt", offline=True), gaps, 2.0, OFFLINE),
    "outages": (Method("osvt"), outages, OUTAGE_S + 1.0, OUTAGES),
}


def first_pmus(values: Floats, channels: Channels) -> tuple[Floats, Channels]:
    kept = channels.pmu < MOST_PMUS
    partner = np.where(channels.partner < 0, -1, (kept.cumsum() - 1)[channels.partner])
    return values[:, kept], Channels(
        channels.kind[kept], channels.pmu[kept], partner[kept], channels.rate, channels.nominal_hz
    )


def ratios(regime: str, values: Floats, channels: Channels, noise_percent: float, seed: int) -> dict[str, list[float]]:
    """For each stage, the errors without it over those with it. Noise is added to what is given, not to the truth."""
    method, withhold, max_gap_s, stages = REGIMES[regime]
    rng = np.random.default_rng(seed)
    lost = withhold(len(values), channels, rng)
    if not lost.any():
        return {}
    given = np.where(lost[:, channels.pmu], np.nan, add_noise(values, channels, noise_percent, rng))
    scorer = Scorer(values, given, channels, max_gap_s)

    def scores(replaced: dict[str, Any]) -> list[Score]:
        with ExitStack() as stack, warnings.catch_warnings(action="ignore"):
            for name, value in replaced.items():
                stack.enter_context(patch(f"pdc_filter.recovery.{name}", value))
            return list(scorer.score(method.fill(given, channels, max_gap_s))[1].values())

    whole, found = scores({}), {}
    for stage, replaced in stages.items():
        power = -1 if stage == "threshold" and regime == "outages" else 1
        pairs = zip(scores(replaced), whole, strict=True)
        found[stage] = [ratio**power for changed, usual in pairs for ratio in changed.ratios(usual)]
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", nargs="?", type=Path, help="of .npz recordings")
    parser.add_argument("--only", action="append", choices=REGIMES, help="may be repeated")
    parser.add_argument("--clean", action="store_true", help="leave out the noisy and the coarse copies")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    paths = options.folder and sorted(options.folder.glob("*.npz"))
    if paths == []:
        parser.error(f"there is no .npz file in {options.folder}")
    data = [first_pmus(values, channels) for _, values, channels in recordings(paths)]
    cases = {"clean": (data, 0.0), "noisy": (data, NOISE_PERCENT), "coarse": ([coarse(*each) for each in data], 0.0)}
    print("Error without a stage, over that with it: geometric mean (worst case)")
    print(f"{'':18}{''.join(f'{stage:>16}' for stage in STREAMING)}")
    for regime in options.only or REGIMES:
        for label, (copies, noise_percent) in list(cases.items())[: 1 if options.clean else None]:
            found = [ratios(regime, *recording, noise_percent, options.seed) for recording in copies]
            cells = ([ratio for by_stage in found for ratio in by_stage.get(stage, [])] for stage in STREAMING)
            row = "".join(f"{f'{geometric_mean(cell):.3f} ({max(cell):.1f})' if cell else '-':>16}" for cell in cells)
            print(f"{f'{regime}, {label}':18}{row}", flush=True)


if __name__ == "__main__":
    main()
