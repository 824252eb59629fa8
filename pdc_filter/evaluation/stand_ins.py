"""How long each PMU could be stood in for: it is withheld, alone, and estimated from the others as a live filter would.

The outage begins after a minute, or halfway through a shorter recording, and lasts as long as is asked or possible.
"""

from dataclasses import dataclass

import numpy as np

from pdc_filter.evaluation.scores import DEAD_SHARE
from pdc_filter.recovery.channels import Channels, Floats, Ints, Kind, Mask
from pdc_filter.recovery.finishing.limits import Limits
from pdc_filter.recovery.outage.rehearsal import Rehearsal

LEARNT_S = 60.0
MOST_SCORED_SLOTS = 1200  # spread evenly over the outage


@dataclass(frozen=True)
class StandInResult:
    """One PMU's outage. The figures are of its voltages or, if it has none, of its currents; None where there are none.

    Attributes:
        held_s: how long its best phasor was given without a break, and was truly within the limit.
        filled_percent: the share of the outage for which its phasors were given.
        wrong_percent: the share of those estimates that were past the limit all the same.
        currents_filled_percent: as `filled_percent`, for its currents.
        witnesses: the PMUs that it was estimated from, the weightiest first. With none, it cannot be stood in for.
    """

    pmu: int
    held_s: float = 0.0
    filled_percent: float = 0.0
    wrong_percent: float | None = None
    median_tve_percent: float | None = None
    worst_tve_percent: float | None = None
    currents_filled_percent: float | None = None
    witnesses: tuple[int, ...] = ()


@dataclass(frozen=True)
class StandIns:
    """Each PMU's outage began `start_s` into the part used and lasted `tried_s`. `limit_percent` is --max-tve."""

    start_s: float
    tried_s: float
    limit_percent: float
    pmus: list[StandInResult]


def measure_stand_ins(values: Floats, channels: Channels, limits: Limits) -> StandIns:
    """From (slots, channels), NaN where missing."""
    start = max(min(round(LEARNT_S * channels.rate), len(values) // 2), 1)
    length = max(min(round(limits.outage_s * channels.rate), len(values) - start), 1)
    slots = np.unique(np.linspace(start, start + length - 1, MOST_SCORED_SLOTS).round().astype(np.int64))
    is_received = np.isfinite(values[slots]).any(1)  # a frame that the recording lacks is a short gap, not this one
    if not is_received.any():
        return StandIns(
            start / channels.rate, 0.0, limits.tve, [StandInResult(pmu) for pmu in range(channels.pmu_count)]
        )
    slots = slots[is_received]
    rehearsal, truth = Rehearsal(channels, values[:start]), values[slots]
    age_s = (slots - start + 1) / channels.rate
    results = []
    for pmu in range(channels.pmu_count):
        tried = rehearsal.without(pmu, slots, truth)
        if tried is None:
            results.append(StandInResult(pmu))
            continue
        phasors = _whole_phasors(channels, pmu, truth)
        given = (tried.bounds[:, phasors] <= limits.tve) & np.isfinite(tried.values[:, phasors])
        tve = _tve_percent(channels, phasors, tried.values, truth)
        is_voltage = channels.kind[phasors] == Kind.V_MAG
        results.append(_result(pmu, tried.witnesses, is_voltage, given, tve, age_s, limits.tve))
    return StandIns(start / channels.rate, length / channels.rate, limits.tve, results)


def _whole_phasors(channels: Channels, pmu: int, truth: Floats) -> Ints:
    """The magnitudes of a PMU's phasors that have both halves and are energised."""
    columns = np.flatnonzero((channels.pmu == pmu) & channels.is_magnitude & (channels.partner >= 0))
    energised: Ints = columns[(truth[:, columns] > 0).any(0)]
    return energised


def _tve_percent(channels: Channels, magnitudes: Ints, estimates: Floats, truth: Floats) -> Floats:
    mine, true = (
        rows[:, magnitudes] * np.exp(1j * rows[:, channels.partner[magnitudes]]) for rows in (estimates, truth)
    )
    floor = DEAD_SHARE * np.nanmedian(truth[:, magnitudes], axis=0) + 1e-30
    tve: Floats = 100 * abs(mine - true) / np.maximum(abs(true), floor)
    return tve


def _result(
    pmu: int, witnesses: tuple[int, ...], is_voltage: Mask, given: Mask, tve: Floats, age_s: Floats, limit: float
) -> StandInResult:
    """`given` and `tve` are (slots, phasors)."""
    if not len(is_voltage):
        return StandInResult(pmu, witnesses=witnesses)
    leading = is_voltage | ~is_voltage.any()
    unbroken = np.logical_and.accumulate(given & ~(tve > limit))[:, leading].any(1)
    errors = tve[given & leading & np.isfinite(tve)]
    return StandInResult(
        pmu,
        held_s=float(age_s[unbroken].max(initial=0)),
        filled_percent=100 * float(given[:, leading].mean()),
        wrong_percent=100 * float((errors > limit).mean()) if len(errors) else None,
        median_tve_percent=float(np.median(errors)) if len(errors) else None,
        worst_tve_percent=float(errors.max()) if len(errors) else None,
        currents_filled_percent=None if is_voltage.all() else 100 * float(given[:, ~is_voltage].mean()),
        witnesses=witnesses,
    )
