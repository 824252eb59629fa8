"""Turns a page into a forecast that is never much worse than rotating hold.

Three forecasts compete: the learnt one, a damped trend, and rotating hold, whose correction is 0. Each has a share
that falls steeply with E, the sum of its short and its long record of one-step errors:

    share = E^-8 / sum(E^-8)
    f[h]  = clip(learnt share * w[h].z + trend share * z.step * (1 - 0.8^h) / (1 - 0.8),  cap * growth[h])

The cap is what rotating hold had been missing before the newest sample, so a step is neither smoothed nor extrapolated.
In a jolt, such as a fault, nothing learnt holds beyond the next slot: a level stays where it is, and an angle turns at
its median step, which leaves out a phase jump. FREQ stays even in the next slot, since its page then holds a spike.

Only f[1] is needed at every slot. The others are worked out when a gap asks for them.
"""

import numpy as np

from pdc_filter.recovery.channels import Kind
from pdc_filter.recovery.hold import HOLD_STEPS
from pdc_filter.recovery.native.marks import Singles1, Singles3, kernel, sqrt
from pdc_filter.recovery.online.algebra import faded, median_of_five
from pdc_filter.recovery.online.forecast.pages import (
    AHEAD,
    CAP,
    HORIZON_COUNT,
    JOLT_SHARE,
    KEPT_ROWS,
    LEARNT_SHARE,
    NEXT,
    NEXT_HORIZON,
    NEXT_SHARE,
    PAGE,
    SPREAD,
    STEP,
    TREND_STEP,
    WEIGHT_COUNT,
)
from pdc_filter.recovery.online.timing import Timing

FORECASTS = 4
LEARNT, TREND, HOLD, BLEND = range(FORECASTS)

# The rows of a channel's state that follow those of `pages`, and are not kept slot by slot.
GUESSES = KEPT_ROWS  # each forecast's f[1]
SHORT = GUESSES + FORECASTS  # each forecast's mean absolute error, lately
LONG = SHORT + FORECASTS  # and over a longer time
HOLD_MISSED = LONG + FORECASTS  # rotating hold's error before the newest sample
CALM = HOLD_MISSED + 1  # rotating hold's error as a level that rises only gradually, so that a fault stands out
STATE_ROWS = CALM + 1

LONGEST_SCORED = 8  # slots: the error across a longer gap says little about that of one step
LONG_RECORD_LIMIT = 5.0  # times the short one, so that a disturbance is forgotten soon after it ends
TRUST_POWER = 8  # a forecast with errors 10% above the best one's has half its share
FAVOUR = 0.9  # the learnt forecast's errors count this much, or mere noise in the records would often dilute it
TREND_DAMPING = 0.8  # each step of a continued trend is this share of the one before
CAP_FACTOR = 1.5  # a correction is at most this many times the error that rotating hold's two records would lead to
# Weights learnt in calm are untried in a jolt. When rotating hold's short record passes USUAL long ones, this share of
# the excess counts against them, so they must be clearly the best to be used.
HANDICAP = 0.6
USUAL = 2.0
FREQ_GROWTH = 0.5  # FREQ jumps in a fault and soon returns, so its cap grows only as this power of the horizon
SURGE = 3.0  # the short record counts for at most this many long ones, so one jolt does not lift the cap
QUIETED = 8.0  # records this many times the latest steps are of a disturbance that has ended
JOLT = 8.0  # rotating hold's short record is this many times CALM in a jolt
CALM_START = 0.002  # the share of the present errors by which CALM rises even from zero
TINY = 1e-20
UNCAPPED = 1e20

TRENDS = ((1 - TREND_DAMPING**AHEAD) / (1 - TREND_DAMPING)).astype(np.float32)
GROWTH = np.zeros((len(Kind), HORIZON_COUNT), np.float32)
GROWTH[[Kind.V_MAG, Kind.I_MAG]] = AHEAD
GROWTH[[Kind.V_ANGLE, Kind.I_ANGLE]] = AHEAD * (1 + (AHEAD - 1) / (HOLD_STEPS + 1))
GROWTH[[Kind.FREQ, Kind.DFREQ]] = AHEAD**FREQ_GROWTH


@kernel
def score(state: Singles1, departure: float, timing: Timing) -> float:
    """Record how far each forecast was from the step that came. Returns the blend's error."""
    _note_hold(state)
    for forecast in range(FORECASTS):
        _record(state, forecast, np.float32(departure) - state[GUESSES + forecast], timing)
    _forgive(state)
    return departure - float(state[NEXT])


@kernel
def score_gap(
    state: Singles1, weights: Singles3, column: int, gap: int, departure: float, miss: float, timing: Timing
) -> None:
    """As `score`, across a gap. `miss` is the blend's at its end, scaled to one step. `state` is still the anchor's.

    Under heavy loss most steps span a gap. Without them the shares would be slow to change, and a jolt go unseen.
    """
    _note_hold(state)
    _record(state, BLEND, np.float32(miss), timing)
    if gap <= LONGEST_SCORED:
        horizon, share = NEXT_HORIZON[gap], NEXT_SHARE[gap]
        learnt = share * _product(weights[horizon, column], state)
        learnt += (1 - share) * _product(weights[horizon - 1, column], state)
        trend = state[STEP] * (share * TRENDS[horizon] + (1 - share) * TRENDS[horizon - 1])
        per_step = 1 / sqrt(float(gap))  # as for a random walk
        _record(state, LEARNT, np.float32(per_step * (departure - learnt)), timing)
        _record(state, TREND, np.float32(per_step * (departure - trend)), timing)
        _record(state, HOLD, np.float32(per_step * departure), timing)
    _forgive(state)


@kernel
def prepare(state: Singles1, weights: Singles1, kind: int, timing: Timing) -> None:
    """After a new measurement, set the shares, the cap and f[1]. `weights` are w[1]."""
    learnt_share, trend_share = _shares(state)
    cap = np.float32(CAP_FACTOR) * _hold_missed(state)
    jolt_share = _jolt_share(state, kind == Kind.V_ANGLE or kind == Kind.I_ANGLE, timing)
    if not timing.falls_back:
        learnt_share, trend_share, cap, jolt_share = np.float32(1), np.float32(0), np.float32(UNCAPPED), 0.0
    learnt = _product(weights, state)
    blend = _capped(learnt_share * learnt + trend_share * state[STEP], cap)
    if kind >= Kind.FREQ:
        blend *= np.float32(1 - jolt_share)
    state[NEXT] = blend
    state[LEARNT_SHARE] = learnt_share
    state[TREND_STEP] = trend_share * state[STEP]
    state[CAP] = cap
    state[JOLT_SHARE] = jolt_share
    state[SPREAD] = _error(state, BLEND) / np.float32(2)
    state[GUESSES + LEARNT] = learnt
    state[GUESSES + TREND] = state[STEP]
    state[GUESSES + BLEND] = blend


@kernel
def correction(state: Singles1, weights: Singles3, column: int, kind: int, age: int) -> float:
    """f[age], for an age of 1 to FARTHEST. `state` needs only the kept rows."""
    horizon, share = NEXT_HORIZON[age], float(NEXT_SHARE[age])
    found = _at_horizon(state, weights[horizon, column], kind, horizon)
    if share < 1:
        return share * found + (1 - share) * _at_horizon(state, weights[horizon - 1, column], kind, horizon - 1)
    return found


@kernel
def _at_horizon(state: Singles1, weights: Singles1, kind: int, horizon: int) -> float:
    if horizon == 0:
        return float(state[NEXT])
    blend = state[LEARNT_SHARE] * _product(weights, state) + state[TREND_STEP] * TRENDS[horizon]
    found = float(_capped(blend, state[CAP] * GROWTH[kind, horizon]))
    if state[JOLT_SHARE] > 0:
        step = 0.0
        if kind == Kind.V_ANGLE or kind == Kind.I_ANGLE:
            step = median_of_five(state[STEP], state[STEP + 1], state[STEP + 2], state[STEP + 3], state[STEP + 4])
        found += state[JOLT_SHARE] * (AHEAD[horizon] * step - found)
    return found


@kernel
def _product(weights: Singles1, state: Singles1) -> np.float32:
    total = np.float32(0)
    for k in range(WEIGHT_COUNT):
        total += weights[k] * state[PAGE + k]
    return total


@kernel
def _capped(value: np.float32, cap: np.float32) -> np.float32:
    """An overflow (NaN) ends at the cap too."""
    return cap if value > cap else value if value >= -cap else -cap


@kernel
def _jolt_share(state: Singles1, angle: bool, timing: Timing) -> float:
    """From 0 to 1, how far the channel is in a jolt. It also moves CALM on."""
    recent, calm = float(state[SHORT + HOLD]), float(state[CALM])
    state[CALM] = min(max(recent, state[LONG + HOLD]), timing.calm_growth * calm + CALM_START * recent)
    if recent <= JOLT * calm:
        return 0.0
    trusted = JOLT * calm / recent
    return 1 - trusted if angle else 1 - trusted**2


@kernel
def _hold_missed(state: Singles1) -> np.float32:
    """It falls away once the last five steps are far below it, as when a line that read only noise has come back."""
    missed, largest = np.float32(state[HOLD_MISSED]), np.float32(0)
    for lag in range(5):
        largest = max(largest, abs(state[STEP + lag]))
    quiet = np.float32(QUIETED) * largest
    return quiet * (quiet / missed) if quiet < missed else missed


@kernel
def _note_hold(state: Singles1) -> None:
    state[HOLD_MISSED] = state[LONG + HOLD] + min(state[SHORT + HOLD], np.float32(SURGE) * state[LONG + HOLD])


@kernel
def _record(state: Singles1, forecast: int, miss: np.float32, timing: Timing) -> None:
    state[SHORT + forecast] = faded(state[SHORT + forecast], float(abs(miss)), timing.short_gain)
    state[LONG + forecast] = faded(state[LONG + forecast], float(abs(miss)), timing.long_gain)


@kernel
def _forgive(state: Singles1) -> None:
    limit = np.float32(LONG_RECORD_LIMIT) * state[SHORT + HOLD]
    if limit < state[LONG + HOLD]:
        share = limit / state[LONG + HOLD]
        for forecast in range(FORECASTS):
            state[LONG + forecast] *= share


@kernel
def _error(state: Singles1, forecast: int) -> np.float32:
    return np.float32(state[SHORT + forecast] + state[LONG + forecast] + np.float32(TINY))


@kernel
def _shares(state: Singles1) -> tuple[np.float32, np.float32]:
    """The shares of the learnt forecast and of the trend. Rotating hold has the rest."""
    excess = max(float(state[SHORT + HOLD] - USUAL * state[LONG + HOLD]), 0.0)
    learnt = FAVOUR * float(_error(state, LEARNT)) + HANDICAP * excess
    trend, hold = float(_error(state, TREND)), float(_error(state, HOLD))
    best = min(learnt, trend, hold)
    learnt, trend, hold = (best / learnt) ** TRUST_POWER, (best / trend) ** TRUST_POWER, (best / hold) ** TRUST_POWER
    share = 1 / (learnt + trend + hold)
    return np.float32(learnt * share), np.float32(trend * share)
