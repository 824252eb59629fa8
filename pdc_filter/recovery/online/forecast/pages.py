"""What a channel's state holds, and how a step moves its page on.

A page is one column of the channel's Page matrix. It holds the last LAGS steps, and a slow and a fast average of the
steps, each less the step that rotating hold would take:

    r = mean(d[t] ... d[t-3]) for an angle, and 0 otherwise
    z = (slow - r, d[t] - r, ..., d[t-9] - r, fast - r, the newest rows of three companions)

Everything forecast from it is a correction to rotating hold:

    x[a+h] = x[a] + h r + f[h]
"""

import math

import numpy as np

from pdc_filter.recovery.hold import HOLD_STEPS
from pdc_filter.recovery.native.marks import Singles1, kernel
from pdc_filter.recovery.online.algebra import faded, padded
from pdc_filter.recovery.online.timing import Timing

LAGS = 10  # on field data, 6 to 16 do about as well
COMPANIONS = 3  # channels of the same PMU that lend a channel their newest rows
SHARED_LAGS = 3

HORIZONS = (1, 2, 3, 5, 8, 14, 28, 64)  # slots ahead that have their own weights; others lie on lines between them
HORIZON_COUNT = len(HORIZONS)
FARTHEST = HORIZONS[-1]
AHEAD = np.array(HORIZONS)
# By age, from 0 to FARTHEST: the first horizon at or past it, and that one's share. The one before has the rest.
NEXT_HORIZON = np.searchsorted(AHEAD, np.arange(FARTHEST + 1))
NEXT_SHARE = np.interp(np.arange(FARTHEST + 1), (0, *HORIZONS), np.arange(HORIZON_COUNT + 1)) - NEXT_HORIZON

ANGLE_GROWTH, OTHER_GROWTH = 1.5, 0.5  # past the last horizon, an error grows as the gap's length to these powers
BEND = 1.2  # an error found at a gap's far end is taken to have grown as time to this power: 1 suits a random walk

# The rows of a channel's state that are kept for each recent slot. Its companions read the first SHARED of them.
PACE = 0  # radians per slot, as an angle's steps or as FREQ tells it, so that each can inform the other
PAGE = SLOW = 1
STEP = 2  # the newest step, and then the earlier ones
SHARED = STEP + SHARED_LAGS
FAST = STEP + LAGS
BORROWED = FAST + 1  # the SHARED rows of each companion in turn
PAGE_SIZE = BORROWED + COMPANIONS * SHARED - PAGE
NEXT = PAGE + PAGE_SIZE  # f[1]
LEARNT_SHARE = NEXT + 1  # these four are set by `blend`, and with the page they give f at any horizon
TREND_STEP = NEXT + 2
CAP = NEXT + 3
JOLT_SHARE = NEXT + 4
SPREAD = NEXT + 5  # the recent mean size of the one-step forecast's error
TURN = NEXT + 6  # r
KEPT_ROWS = TURN + 1

# The spare weights are 0, so a product may run on past the page, though not to SPREAD and TURN, which may be NaN.
WEIGHT_COUNT = padded(PAGE_SIZE)


@kernel
def push(state: Singles1, departure: float, timing: Timing) -> None:
    """Add one step to a page, given as its departure from the turn."""
    for k in range(LAGS - 1):
        state[FAST - 1 - k] = state[FAST - 2 - k]
    state[STEP] = departure
    state[SLOW] = faded(state[SLOW], departure, timing.slow_gain)
    state[FAST] = faded(state[FAST], departure, timing.fast_gain)


@kernel
def take_out_turn(state: Singles1) -> float:
    """Move the mean of an angle's last steps out of its page, and return it: it is the change in r."""
    total = np.float32(0)
    for k in range(HOLD_STEPS):
        total += state[STEP + k]
    mean = total / np.float32(HOLD_STEPS)
    for k in range(PAGE, BORROWED):
        state[k] -= mean
    return float(mean)


@kernel
def growth(typical: Singles1, angle: bool, age: int) -> float:
    """How many times its one-step error a channel's own forecast misses by, `age` slots ahead."""
    horizon, share = NEXT_HORIZON[min(age, FARTHEST)], NEXT_SHARE[min(age, FARTHEST)]
    found = float((share * typical[horizon] + (1 - share) * typical[max(horizon - 1, 0)]) / typical[0])
    if age > FARTHEST:
        found *= math.pow(age / FARTHEST, ANGLE_GROWTH if angle else OTHER_GROWTH)
    return found
