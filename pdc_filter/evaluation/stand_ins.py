"""How long each PMU could be stood in for: it is withheld, and the live filter's model estimates it from the others.

The last outage begins after a minute, or halfway through a shorter recording, and lasts as long as is asked or
possible. Up to two more begin earlier, since an event at the very start of one would decide it alone.
"""

import math
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from pdc_filter.evaluation.scores import DEAD_SHARE
from pdc_filter.evaluation.withholding import Withheld, Withholding, slots_of_outage
from pdc_filter.recovery.channels import Channels, Floats, Ints, Kind, Mask
from pdc_filter.recovery.finishing.limits import Limits

LEARNT_S = 60.0
_STARTS = (0.5, 0.75, 1.0)  # as shares of the time before the last outage
_MOST_TRIES = 80  # at one start. In a larger fleet, several PMUs are withheld at once
_MOST_SLOTS = 60_000  # given in all the tries together, unless those at one start need more
_MOST_ESTIMATES = 5000  # likewise. Each takes about a millisecond
_FEWEST_SCORED = 20  # in one try
_LONGEST_UNCHECKED_S = 1.0


class Stop(StrEnum):
    """Why a stand-in ceased to hold."""

    NEVER = "held throughout"
    BOUND = "its bound passed the limit"
    WITNESSES = "no two witnesses agreed"
    ERROR = "its error passed the limit"
    UNCHECKED = "could not be checked: the recording lacks it"


@dataclass(frozen=True)
class Trial:
    start_s: float
    held_s: float
    stop: Stop


@dataclass(frozen=True)
class StandInResult:
    """One PMU's outages. The figures are of its voltages or, failing those, its currents; None where there are none.

    Attributes:
        held_s: how long its best phasor was given without a break, and was seen to be within the limit, in the median
            trial. `stop` is that trial's.
        filled_percent: the share of the outages for which its phasors were given.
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
    stop: Stop = Stop.UNCHECKED
    trials: tuple[Trial, ...] = ()


@dataclass(frozen=True)
class StandIns:
    """Outages began at `starts_s` into the part used, the last at `start_s`, and lasted `tried_s`.

    `limit_percent` is --max-tve, and `together` how many PMUs were withheld at once.
    """

    start_s: float
    tried_s: float
    limit_percent: float
    pmus: list[StandInResult]
    starts_s: tuple[float, ...] = ()
    together: int = 1


class _Scored(NamedTuple):
    """One PMU in one outage. The arrays are (slots, phasors)."""

    trial: Trial
    given: Mask
    tve: Floats
    witnesses: tuple[int, ...]


def measure_stand_ins(values: Floats, channels: Channels, limits: Limits) -> StandIns:
    """From (slots, channels), NaN where missing."""
    rate, count = channels.rate, channels.pmu_count
    last_start = max(min(round(LEARNT_S * rate), len(values) // 2), 1)
    length = max(min(round(limits.outage_s * rate), len(values) - last_start), 1)
    together = math.ceil(count / _MOST_TRIES)
    tries = math.ceil(count / together)
    slots_at_a_start = max(tries * len(slots_of_outage(values, rate, last_start, length)), 1)
    starts = sorted(
        {max(round(share * last_start), 1) for share in _STARTS[-max(_MOST_SLOTS // slots_at_a_start, 1) :]}
    )
    phasors = [_whole_phasors(channels, pmu, values) for pmu in range(count)]
    withholding = Withholding(channels, values, limits)
    scored: list[list[_Scored]] = [[] for _ in range(count)]
    tried = []
    for start in starts:
        slots = slots_of_outage(values, rate, start, length)
        if not len(slots):
            continue
        tried.append(start / rate)
        stride = math.ceil(len(slots) / max(_MOST_ESTIMATES // (tries * len(starts)), _FEWEST_SCORED))
        asked = slots[::-stride][::-1]
        withholding.learn_until(start)
        for pmus in (range(first, count, tries) for first in range(tries)):
            withheld = withholding.without(pmus, slots, asked)
            for pmu in (pmu for pmu in pmus if len(phasors[pmu])):
                scored[pmu].append(_score(channels, limits, withheld, phasors[pmu], values, asked, start))
    results = [_result(pmu, scored[pmu], channels.kind[phasors[pmu]] == Kind.V_MAG, limits.tve) for pmu in range(count)]
    return StandIns(last_start / rate, length / rate * bool(tried), limits.tve, results, tuple(tried), together)


def _whole_phasors(channels: Channels, pmu: int, truth: Floats) -> Ints:
    """The magnitudes of a PMU's phasors that have both halves and are energised."""
    columns = np.flatnonzero((channels.pmu == pmu) & channels.is_magnitude & (channels.partner >= 0))
    energised: Ints = columns[(truth[:, columns] > 0).any(0)]
    return energised


def _score(
    channels: Channels, limits: Limits, withheld: Withheld, phasors: Ints, values: Floats, slots: Ints, start: int
) -> _Scored:
    angles = channels.partner[phasors]
    own, own_angles = withheld.columns.searchsorted(phasors), withheld.columns.searchsorted(angles)
    mine = withheld.values[:, own] * np.exp(1j * withheld.values[:, own_angles])
    true = values[np.ix_(slots, phasors)] * np.exp(1j * values[np.ix_(slots, angles)])
    floor = DEAD_SHARE * np.nanmedian(values[:, phasors], axis=0) + 1e-30
    tve = 100 * abs(mine - true) / np.maximum(abs(true), floor)
    age_s = (slots - start + 1) / channels.rate
    is_limited = (age_s > limits.gap_s) | (limits.max_tve is not None)
    given = ((withheld.bounds[:, own] <= limits.tve) | ~is_limited[:, None]) & np.isfinite(mine)

    checked_s = np.maximum.accumulate(np.where(np.isfinite(true), age_s[:, None], 0))
    is_unchecked = age_s[:, None] - checked_s > max(_LONGEST_UNCHECKED_S, 1.5 * age_s[-1] / len(slots))
    is_voltage = channels.kind[phasors] == Kind.V_MAG
    unbroken = np.logical_and.accumulate(given & ~(tve > limits.tve) & ~is_unchecked) & (is_voltage | ~is_voltage.any())
    rows = unbroken.sum(axis=0)
    best = int(np.lexsort((~is_voltage, -rows))[0])
    row = int(rows[best])
    if row == len(slots):
        stop = Stop.NEVER
    elif np.isnan(true[row, best]):
        stop = Stop.UNCHECKED
    elif np.isnan(mine[row, best]):
        stop = Stop.WITNESSES
    else:
        stop = Stop.ERROR if given[row, best] else Stop.BOUND
    trial = Trial(start / channels.rate, float(checked_s[row - 1, best]) if row else 0.0, stop)
    return _Scored(trial, given, tve, withheld.witnesses.get(int(channels.pmu[phasors[0]]), ()))


def _result(pmu: int, scored: list[_Scored], is_voltage: Mask, limit: float) -> StandInResult:
    if not scored:
        return StandInResult(pmu)
    leading = is_voltage | ~is_voltage.any()
    given = np.concatenate([each.given for each in scored])
    tve = np.concatenate([each.tve for each in scored])
    errors = tve[given & leading & np.isfinite(tve)]
    median = sorted(scored, key=lambda each: each.trial.held_s)[(len(scored) - 1) // 2].trial
    return StandInResult(
        pmu,
        held_s=median.held_s,
        filled_percent=100 * float(given[:, leading].mean()),
        wrong_percent=100 * float((errors > limit).mean()) if len(errors) else None,
        median_tve_percent=float(np.median(errors)) if len(errors) else None,
        worst_tve_percent=float(errors.max()) if len(errors) else None,
        currents_filled_percent=None if is_voltage.all() else 100 * float(given[:, ~is_voltage].mean()),
        witnesses=next((each.witnesses for each in reversed(scored) if each.witnesses), ()),
        stop=median.stop,
        trials=tuple(each.trial for each in scored),
    )
