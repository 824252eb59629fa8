"""Accuracy of standing in for a lost PMU: `python -m benchmarks.outage_accuracy [FOLDER] [--noise PERCENT]`.

FOLDER is as for `benchmarks.accuracy`. Each PMU is withheld alone, for up to a minute from 40 s or from halfway, and
is estimated as a live filter would. The yardstick is a tie: the phasor keeps its magnitude, and its angle to the live
voltage that it had followed best. `--threshold` cuts the covariance at the optimal threshold before the regression.
"""

import argparse
from contextlib import nullcontext
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.accuracy import recordings
from pdc_filter.evaluation.losses import add_noise
from pdc_filter.evaluation.scores import DEAD_SHARE
from pdc_filter.evaluation.withholding import Withholding, slots_of_outage
from pdc_filter.recovery.channels import Channels, Floats, Ints, Kind
from pdc_filter.recovery.finishing.limits import DEFAULT_TVE, HAND_OVER_S, Limits
from pdc_filter.recovery.osvt import median_threshold
from pdc_filter.recovery.outage import relation

START_S, OUTAGE_S = 40, 60
LEAST_PRESENCE = 0.95  # of a PMU that is withheld or tied to
_regress = relation._regress


def thresholded(covariance: Floats, *others: Any) -> tuple[Ints, Floats]:
    """Keep the factors that pass the threshold, and leave each coordinate the rest of its variance as its own."""
    scale = np.sqrt(np.diag(covariance)) + relation.LEAST_MOTION
    squares, factors = np.linalg.eigh(covariance / scale / scale[:, None])
    aspect = min(len(squares) / (len(relation.LAGS_S) * relation.MOST_CHANGES), 1)
    kept = np.where(squares > median_threshold(aspect) ** 2 * np.median(squares), squares, 0)
    cut = (factors * kept) @ factors.T * scale * scale[:, None]
    np.fill_diagonal(cut, np.diag(covariance))
    return _regress(cut, *others)


def score(truth: Floats, given: Floats, channels: Channels) -> list[tuple[bool, Floats, Floats, Floats]]:
    """For each phasor: whether it is a voltage, and its TVE, its bound and the tie's TVE at the scored slots."""
    start = min(round(START_S * channels.rate), len(truth) // 2)
    stop = min(start + round(OUTAGE_S * channels.rate), len(truth))
    fed = slots_of_outage(given, channels.rate, start, stop - start)
    slots = fed[fed > start + HAND_OVER_S * channels.rate]
    magnitudes = np.flatnonzero(channels.is_magnitude)
    pmu, is_voltage = channels.pmu[magnitudes], channels.kind[magnitudes] == Kind.V_MAG

    def phasors(rows: Floats) -> Any:
        return rows[:, magnitudes] * np.exp(1j * rows[:, channels.partner[magnitudes]])

    true, seen, found = phasors(truth[slots]), phasors(given[:stop]), []
    is_sound = (np.isfinite(seen).mean(0) > LEAST_PRESENCE) & (abs(seen[start - 1]) > 0)
    withholding = Withholding(channels, given, Limits(0, OUTAGE_S))
    withholding.learn_until(start)
    for lost in np.unique(pmu[is_sound & is_voltage]):
        own, others = np.flatnonzero(is_sound & (pmu == lost)), np.flatnonzero(is_sound & is_voltage & (pmu != lost))
        tried = withholding.without([lost], fed, slots)
        if np.isnan(tried.values).all() or not len(others):
            continue
        values, bounds = np.full((2, len(slots), len(channels)), np.nan)
        values[:, tried.columns], bounds[:, tried.columns] = tried.values, tried.bounds
        apart = np.exp(1j * np.angle(seen[:start, own[is_voltage[own]][:1]] / seen[:start, others]))
        followed = others[abs(np.nanmean(apart, axis=0)).argmax()]
        turn = np.exp(1j * np.angle(seen[slots, followed] / seen[start - 1, followed]))
        for k in own:
            size = np.maximum(abs(true[:, k]), DEAD_SHARE * np.nanmedian(abs(seen[:, k]))) / 100
            mine, tie = (abs(x - true[:, k]) / size for x in (phasors(values)[:, k], seen[start - 1, k] * turn))
            judged = np.isfinite(mine + tie)
            found.append((is_voltage[k], mine[judged], bounds[judged, magnitudes[k]], tie[judged]))
    return found


def summarise(scored: list[tuple[bool, Floats, Floats, Floats]]) -> list[float]:
    """The ratios for voltages and currents, the shares of each that were given, and those wrong and within bound."""
    kinds = [[row for row in scored if row[0] == is_voltage] for is_voltage in (True, False)]
    logs = [[np.log(mine.mean() / tie.mean()) for _, mine, _, tie in kind] for kind in kinds]
    given = [[(bound <= DEFAULT_TVE).mean() for _, _, bound, _ in kind] for kind in kinds]
    tve, bound = (np.concatenate([row[place] for row in scored]) for place in (1, 2))
    wrong = ((tve > DEFAULT_TVE) & (bound <= DEFAULT_TVE)).sum() / max((bound <= DEFAULT_TVE).sum(), 1)
    ratios = [float(np.exp(np.mean(part))) if part else np.nan for part in logs]
    return [*ratios, *(float(np.mean(part)) if part else np.nan for part in given), wrong, (tve <= bound).mean()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", nargs="?", type=Path, help="of .npz recordings")
    parser.add_argument("--noise", type=float, default=0.0, help="percent, added to what the methods see")
    parser.add_argument("--threshold", action="store_true")
    options = parser.parse_args()
    headings = "V / tie", "I / tie", "V given", "I given", "wrong", "in bound"
    print(f"{'recording':30}" + "".join(f"{heading:>10}" for heading in headings))

    def show(name: str, row: Any) -> None:
        cells = [f"{ratio:10.3f}" for ratio in row[:2]] + [f"{share:10.1%}" for share in row[2:]]
        print(f"{name:30}" + "".join(cells).replace("nan%", "   -").replace("nan", "  -"), flush=True)

    rows = []
    with mock.patch.object(relation, "_regress", thresholded) if options.threshold else nullcontext():
        for name, truth, channels in recordings(options.folder and sorted(options.folder.glob("*.npz"))):
            given = add_noise(truth, channels, options.noise, np.random.default_rng(0)) if options.noise else truth
            with np.errstate(all="ignore"):
                scored = score(truth, given, channels)
            if scored:
                rows.append(summarise(scored))
                show(name, rows[-1])
    show("mean", [*np.exp(np.nanmean(np.log(np.array(rows)[:, :2]), axis=0)), *np.nanmean(rows, axis=0)[2:]])


if __name__ == "__main__":
    main()
