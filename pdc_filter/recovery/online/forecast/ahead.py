"""Looks ahead from a gap's anchor: a channel's own forecast at any age, and the stacked forecast beside it.

`recovery.blackout` makes the stacked forecast, once for each gap in which nothing is live. It rests on what other PMUs
sent, and any of them may have sent anything. So it may move a channel's own forecast only within a limit that no other
PMU has a say in. That is the largest of:

- the own forecast's 95% bound;
- for an angle, how far that forecast departs from the angle's average rotation, since a swing may as well turn back;
- half of what `quorum` tolerates from any one site.

Two answers, made with a site and without it, then differ by at most the limit plus either one's move. Where that is
more than is tolerated, the bound widens to it.
"""

import math
from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.finishing.bounds import FACTOR
from pdc_filter.recovery.finishing.quorum import tolerance
from pdc_filter.recovery.native.marks import Floats1, Ints1, Singles1, Singles2, entry, kernel
from pdc_filter.recovery.online.algebra import clip
from pdc_filter.recovery.online.forecast.pages import FARTHEST, HORIZONS, SLOW, SPREAD, TURN, growth
from pdc_filter.recovery.online.forecast.tracker import Tracks, own_change, ring_row

SECOND_FARTHEST = HORIZONS[-2]
MADE, WANTED = 0, 1
CALIBRATION = 0.93  # on field recordings, this puts 94 to 98% of own forecasts within their 95% bound
TINY = 1e-30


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
def spread_after(tracks: Tracks, state: Singles1, column: int, age: int) -> float:
    """The expected error of `change_after`."""
    return CALIBRATION * float(state[SPREAD]) * growth(tracks.typical[column], tracks.traits.angle[column], age)


@kernel
def with_outlook(
    tracks: Tracks, outlook: Outlook, state: Singles1, column: int, age: int, change: float, spread: float
) -> tuple[float, float]:
    """A channel's own forecast and its expected error, moved towards the outlook. Its last stretch carries on."""
    knot = min(age // outlook.stride, len(outlook.fade_in) - 2)
    along = age / outlook.stride - knot
    stacked = (1 - along) * outlook.changes[knot, column] + along * outlook.changes[knot + 1, column]
    fade_in = min((1 - along) * outlook.fade_in[knot] + along * outlook.fade_in[knot + 1], 1.0)
    swing = abs(change - age * float(state[TURN] + state[SLOW])) if tracks.traits.angle[column] else 0.0
    limit = max(FACTOR * spread, fade_in * swing)
    tolerated = tolerance(tracks.traits.kind[column], float(tracks.level[column]))
    move = clip(fade_in * outlook.shares[column] * (stacked - change), max(limit, tolerated / 2))
    dispute = limit + abs(move)
    if not dispute < math.inf:
        return change, spread
    return change + move, spread + min(dispute / (tolerated + TINY), 1.0) * (dispute / FACTOR - spread)
