"""Looks ahead from a gap's anchor: a channel's own forecast at any age, and the stacked forecast beside it.

`recovery.blackout` makes the stacked forecast, once for each gap in which nothing is live. It rests on what other PMUs
sent, and any of them may have sent anything. So it moves a channel's own forecast by no more than that one's 95% bound,
and the bound widens by the move. Two answers, made with a site and without it, then differ by at most either's bound.
Half of what `quorum` tolerates from one site is always allowed.
"""

import math
from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.finishing.bounds import FACTOR
from pdc_filter.recovery.native.marks import Floats1, Ints1, Singles1, Singles2, entry, kernel
from pdc_filter.recovery.online.algebra import clip
from pdc_filter.recovery.online.forecast.pages import FARTHEST, HORIZONS, NEXT_HORIZON, NEXT_SHARE, TURN
from pdc_filter.recovery.online.forecast.tracker import Tracks, own_change, ring_row

ANGLE_GROWTH, OTHER_GROWTH = 1.5, 0.5  # past the last horizon, an error grows as the gap's length to these powers
SECOND_FARTHEST = HORIZONS[-2]
MADE, WANTED = 0, 1


class Outlook(NamedTuple):
    """The stacked forecast for one gap. Its knots lie `stride` slots apart, from the anchor on.

    Attributes:
        anchors: the one that it was MADE for, and the one for which it was last WANTED. Either may be -1.
        first_age: it is not wanted for a shorter gap.
        changes: (knots, channels), each channel's change since the anchor.
        shares, fade_in: (channels,) and (knots,). Their product is its share, and the own forecast has the rest.
    """

    anchors: Ints1
    stride: int
    first_age: int
    changes: Singles2
    shares: Singles1
    fade_in: Singles1


def blank_outlook(width: int, stride: int, first_age: int, fade_in: Floats1) -> Outlook:
    return Outlook(
        anchors=np.full(2, -1),
        stride=stride,
        first_age=first_age,
        changes=np.zeros((len(fade_in), width), np.float32),
        shares=np.zeros(width, np.float32),
        fade_in=fade_in.astype(np.float32),
    )


@entry
def forecast_from(tracks: Tracks, changes: Floats1, anchor: int, age: int) -> int:
    """Each channel's own forecast of its change, from its state at `anchor`. NaN if it has none. Counts the others."""
    row, known = ring_row(tracks, anchor), 0
    for column in range(len(changes)):
        changes[column] = math.nan
        if row >= 0 and not math.isnan(tracks.ring[row, column, TURN]):
            changes[column] = change_after(tracks, tracks.ring[row, column], column, age)
            known += 1
    return known


@kernel
def change_after(tracks: Tracks, state: Singles1, column: int, age: int) -> float:
    """A channel's own forecast. Past the last horizon, an angle keeps its slope, and a level stays."""
    change = own_change(tracks, state, column, min(age, FARTHEST))
    if age <= FARTHEST or not tracks.traits.angle[column]:
        return change
    slope = (change - own_change(tracks, state, column, SECOND_FARTHEST)) / (FARTHEST - SECOND_FARTHEST)
    return change + (age - FARTHEST) * slope


@kernel
def growth(typical: Singles1, angle: bool, age: int) -> float:
    """How many times its one-step error a channel's own forecast misses by, `age` slots ahead."""
    horizon, share = NEXT_HORIZON[min(age, FARTHEST)], NEXT_SHARE[min(age, FARTHEST)]
    found = float((share * typical[horizon] + (1 - share) * typical[max(horizon - 1, 0)]) / typical[0])
    if age > FARTHEST:
        found *= math.pow(age / FARTHEST, ANGLE_GROWTH if angle else OTHER_GROWTH)
    return found


@kernel
def with_outlook(
    outlook: Outlook, column: int, age: int, change: float, spread: float, tolerated: float
) -> tuple[float, float]:
    """A channel's own forecast and its expected error, moved towards the outlook. Its last stretch carries on."""
    knot = min(age // outlook.stride, len(outlook.fade_in) - 2)
    along = age / outlook.stride - knot
    stacked = (1 - along) * outlook.changes[knot, column] + along * outlook.changes[knot + 1, column]
    fade_in = min((1 - along) * outlook.fade_in[knot] + along * outlook.fade_in[knot + 1], 1.0)
    move = clip(fade_in * outlook.shares[column] * (stacked - change), max(FACTOR * spread, tolerated / 2))
    if not abs(move) + spread < math.inf:
        return change, spread
    return change + move, spread + abs(move) / FACTOR
