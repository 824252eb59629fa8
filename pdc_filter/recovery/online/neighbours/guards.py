"""Limits on how far a group may move a missing channel, for when its fitted model does not describe the present.

`witnesses` are the columns of the live channels that were chosen, and `places` are where those stand in the group.
"""

import math

from pdc_filter.recovery.channels import Kind
from pdc_filter.recovery.native.marks import Floats1, Ints1, Singles1, kernel
from pdc_filter.recovery.online.forecast.blend import BLEND, SHORT
from pdc_filter.recovery.online.forecast.pages import TURN
from pdc_filter.recovery.online.forecast.tracker import Tracks

OUTDATED = 6.0  # a fitted scale this many times a channel's latest errors is stale, as when a dead line comes back
TURN_LIMIT, LEAST_WITNESSES = 1.5, 3  # an angle moves at most this many times the most surprised of so many live ones
TIED, TIED_VOLTAGE_ANGLE = 0.4, 0.8  # correlations that are no chance. Voltage angles on one island are above 0.8
APART_RANGES, APART_DEVIATIONS = 4.0, 20.0  # no swing puts one angle's rotation this far outside all the others'


@kernel
def usual_activity(tracks: Tracks, columns: Ints1, places: Ints1, inverse: Floats1) -> float:
    """These channels' mean of their latest errors over their fitted scales, each up to 1."""
    total, count = 0.0, 0
    for k in range(len(columns)):
        total += _activity(tracks, columns[k], inverse[places[k]])
        count += inverse[places[k]] > 0
    return total / count if count else math.nan


@kernel
def freshness(tracks: Tracks, column: int, inverse: float, usual: float) -> float:
    """1, or less for a channel that has become far quieter since the fit than its group has."""
    share = OUTDATED * _activity(tracks, column, inverse) / usual
    return share if share < 1 else 1.0


@kernel
def widest_turn(tracks: Tracks, witnesses: Ints1, surprises: Floats1) -> float:
    """The most that an angle may be moved. Its fitted scale may be that of a line that was dead."""
    widest, found = 0.0, 0
    for k in range(len(witnesses)):
        if tracks.traits.angle[witnesses[k]]:
            widest, found = max(widest, abs(surprises[k])), found + 1
    return TURN_LIMIT * widest if found >= LEAST_WITNESSES else math.inf


@kernel
def tie(correlation: Singles1, places: Ints1, kind: int) -> float:
    """From 0 to 1, how far a channel follows its group through a long gap, and not its own forecast.

    Long spans overlap, so they are few, and weak correlations among them are chance. An event would multiply those.
    """
    closest = 0.0
    for place in places:
        closest = max(closest, abs(correlation[place]))
    if kind == Kind.V_ANGLE:
        return min(closest / TIED_VOLTAGE_ANGLE, 1.0) ** 8
    return min(closest / TIED, 1.0) ** 4


@kernel
def rotations(tracks: Tracks, witnesses: Ints1, row: int) -> tuple[float, float]:
    """The least and the greatest turn per slot of the live voltage angles, at this row of the ring."""
    slowest, fastest = math.inf, -math.inf
    for column in witnesses:
        if row >= 0 and tracks.traits.kind[column] == Kind.V_ANGLE:
            turn = float(tracks.ring[row, column, TURN])
            slowest, fastest = min(slowest, turn), max(fastest, turn)
    return slowest, fastest


@kernel
def in_step(turn: float, slowest: float, fastest: float, deviation: float) -> float:
    """1, or less for a PMU whose voltage was turning apart from all the live ones at its anchor: it has islanded."""
    apart = max(turn - fastest, slowest - turn)
    allowed = APART_RANGES * (fastest - slowest) + APART_DEVIATIONS * deviation
    return (allowed / apart) ** 4 if apart > allowed else 1.0


@kernel
def _activity(tracks: Tracks, column: int, inverse: float) -> float:
    return min(float(tracks.state[column, SHORT + BLEND]) * inverse, 1.0)
