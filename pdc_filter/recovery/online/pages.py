"""What a channel's page holds, and the fixed matrices that move it on and read forecasts from it.

A page is one column of the Page matrix: a channel's last LAGS steps and two slow averages of its steps, all less
the step that rotating hold would take. Everything forecast from it is a correction to rotating hold, so a model
that has learnt nothing is rotating hold.
"""

from functools import cache

import numpy as np

from pdc_filter.recovery.channels import Channels, Ints, Kind
from pdc_filter.recovery.native.marks import Singles1, Singles3, kernel
from pdc_filter.recovery.published import HOLD_STEPS

LAGS = 10
FAST_SLOTS, SLOW_SLOTS = 8, 32  # memories of the two averages
HORIZONS = (1, 2, 3, 5, 8, 14, 28, 64)  # slots ahead that have their own forecast; others lie on lines between them
TOP, HORIZON_COUNT, AHEAD = HORIZONS[-1], len(HORIZONS), np.array(HORIZONS)
COMPANIONS = 3  # channels of the same PMU that lend a channel their newest rows
SHARED_LAGS = 3
BEND = 1.2  # an error found at a gap's far end is taken to have grown as time to this power: 1 suits a random walk

# Where the rows of a channel's state begin. Its companions read the first SHARED of them.
#   PACE      radians per slot, as an angle's steps or as FREQ tells it, so that each can inform the other
#   PAGE      the SLOW average, the steps from the newest (STEP) back, and the FAST average
#   BORROWED  the companions' shared rows. With the page, these are the FEATURES of the regression.
#   FORECAST  the correction to rotating hold at each horizon
#   SPREAD    the recent mean size of the one-step forecast's error
#   TURN      rotating hold's step: 0 unless the channel is an angle
PACE, SLOW, STEP = 0, 1, 2
SHARED = STEP + SHARED_LAGS
FAST = STEP + LAGS
PAGE, PAGE_SIZE = SLOW, LAGS + 2
BORROWED = PAGE + PAGE_SIZE
FEATURES, FEATURE_COUNT = PAGE, PAGE_SIZE + COMPANIONS * SHARED
FORECAST = FEATURES + FEATURE_COUNT
SPREAD = FORECAST + HORIZON_COUNT
TURN = SPREAD + 1
KEPT_ROWS = TURN + 1

FIRST_STEP = 0
"""The entry of `transitions` that stands for no gap length."""


INTERPOLATION = np.stack(
    [np.interp(np.arange(TOP + 1), (0, *HORIZONS), knot) for knot in np.eye(HORIZON_COUNT + 1)[1:]], axis=1
)
"""(TOP + 1, horizons): weights on the forecasts that give the correction 0, 1 ... TOP slots ahead."""


@kernel
def own_change(state: Singles1, age: int) -> float:
    """What a channel's state forecasts that it will change by, over 1 to TOP slots."""
    change = age * float(state[TURN])
    for horizon in range(HORIZON_COUNT):
        change += INTERPOLATION[age, horizon] * state[FORECAST + horizon]
    return change


@cache
def transitions() -> Singles3:
    """Matrices that give the next page when a measurement comes, indexed by the slots since the one before.

    Each takes [page, departure from rotating hold, forecasts] to [page, mean of the last HOLD_STEPS steps,
    the forecast's error per slot of the gap]. A channel is taken to have followed its forecast through a gap,
    bent to meet the measurement.
    """
    width = PAGE_SIZE + 1 + HORIZON_COUNT
    departure = np.eye(width)[PAGE_SIZE]
    shift, enter = np.eye(PAGE_SIZE, k=-1), np.zeros(PAGE_SIZE)
    shift[[0, 1, -1]], enter[[0, 1, -1]] = 0, (1 / SLOW_SLOTS, 1, 1 / FAST_SLOTS)
    shift[0, 0], shift[-1, -1] = 1 - enter[0], 1 - enter[-1]
    effects = np.stack([np.linalg.matrix_power(shift, age) @ enter for age in range(TOP)], axis=1)
    pages, miss = np.zeros((TOP + 1, PAGE_SIZE, width)), np.zeros((TOP + 1, 1, width))
    pages[FIRST_STEP] = departure
    for gap in range(1, TOP + 1):
        path = np.pad(INTERPOLATION[: gap + 1], ((0, 0), (PAGE_SIZE + 1, 0)))
        miss[gap] = (departure - path[-1]) / gap
        path += np.outer(np.linspace(0, 1, gap + 1) ** BEND, departure - path[-1])
        pages[gap] = effects[:, gap - 1 :: -1] @ np.diff(path, axis=0)
        pages[gap, :, :PAGE_SIZE] = np.linalg.matrix_power(shift, gap)
    turn = pages[:, 1 : 1 + HOLD_STEPS].mean(1, keepdims=True)
    return np.concatenate([pages, turn, miss], axis=1).astype(np.float32)


def first_of_each_kind(channels: Channels) -> Ints:
    """(kinds, channels): the first column of each kind in a channel's own PMU, or -1."""
    first = np.full((len(Kind), channels.pmu_count), -1)
    backwards = np.arange(len(channels))[::-1]
    first[channels.kind[backwards], channels.pmu[backwards]] = backwards
    return first[:, channels.pmu]


def companions(channels: Channels) -> Ints:
    """(channels, COMPANIONS): the columns of its own PMU that help to forecast each channel, or -1."""
    v_mag, i_mag, v_angle, i_angle, freq, dfreq = first_of_each_kind(channels)
    angle, partner = np.where(v_angle < 0, i_angle, v_angle), channels.partner
    by_kind = np.array(
        [
            (partner, i_mag, i_angle),
            (partner, v_angle, v_mag),
            (partner, freq, i_mag),
            (partner, v_angle, freq),
            (angle, v_mag, dfreq),
            (freq, angle, v_mag),
        ]
    )
    chosen: Ints = by_kind[channels.kind, :COMPANIONS, np.arange(len(channels))].astype(np.int64)
    return chosen
