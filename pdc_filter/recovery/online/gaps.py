"""Estimates one slot: each channel's own forecast, moved to match its neighbours and the far side of the gap.

If the gap is already known to end H slots after its anchor, the estimate takes a share of the error there:

    x[a+h] = estimate[h] + (h / H)^BEND (x[a+H] - estimate[H])

Where whole frames are lost within a channel's gap, its estimate is made for the last slot at which any neighbour was
seen, and goes on from there by its own forecast. So what the neighbours have shown is not forgotten. A channel that
was lost with all the others has no neighbours, and the stacked forecast of `recovery.blackout` takes their place.

A line that reads exactly 0 is in a state, not in a gap. It stays at 0, and no estimate lies between it and a live one.
"""

import math
from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.channels import Kind
from pdc_filter.recovery.finishing.bounds import bound
from pdc_filter.recovery.history import NEVER, Past, row_of, value_at
from pdc_filter.recovery.native.marks import Floats1, Ints1, Mask1, Singles2, entry, kernel, sqrt
from pdc_filter.recovery.online.algebra import clip, unwind
from pdc_filter.recovery.online.forecast.ahead import MADE, WANTED, Outlook, change_after, spread_after, with_outlook
from pdc_filter.recovery.online.forecast.pages import BEND, KEPT_ROWS, SPREAD, TURN
from pdc_filter.recovery.online.forecast.tracker import Tracks, is_dead, ring_row
from pdc_filter.recovery.online.neighbours.influence import Forecasts, Neighbours, consult

MAGNITUDE_LIMIT = 0.3  # a magnitude moves by at most this share of itself, so that an open line's noise stays noise


class Gaps(NamedTuple):
    """By column.

    Attributes:
        asked: the columns to estimate. `estimate` clears it.
        values, bounds, age: the results, as in `Estimate`.
        spread: the expected error. `_finish` makes that of a magnitude relative, and then clears it.
        level, state, dead: the last measurement before the slot, the state that it left, and whether its line read 0.
        missing, closed: scratch, lists of the columns to estimate and of those whose gap has a far side.
    """

    asked: Mask1
    values: Floats1
    bounds: Floats1
    spread: Floats1
    age: Ints1
    level: Floats1
    state: Singles2
    dead: Mask1
    missing: Ints1
    closed: Ints1


def blank_gaps(width: int) -> Gaps:
    asked, dead = np.zeros((2, width), bool)
    values, bounds, spread, level = np.zeros((4, width))
    age, missing, closed = np.zeros((3, width), np.int64)
    state = np.zeros((width, KEPT_ROWS), np.float32)
    return Gaps(asked, values, bounds, spread, age, level, state, dead, missing, closed)


@entry
def estimate(
    tracks: Tracks,
    neighbours: Neighbours,
    outlook: Outlook,
    forecasts: Forecasts,
    gaps: Gaps,
    slot: int,
    reach: int,
) -> int:
    """Estimate the columns asked for. Returns for how many of them the arithmetic failed."""
    past = tracks.past
    columns = gaps.missing[: _list_missing(past, gaps, slot)]
    oldest = 0
    for column in columns:
        _anchor(tracks, gaps, column, slot)
        oldest = max(oldest, min(gaps.age[column], reach))
    blind = _empty_slots(past, slot, oldest)
    for column in columns:
        age = gaps.age[column]
        forecasts.open[column] = blind < age <= reach and not gaps.dead[column]
        forecasts.anchor[column] = slot - age
        forecasts.ahead[column] = age - blind if forecasts.open[column] else age
        forecasts.helped[column] = False
    _forecast(tracks, neighbours, forecasts, gaps, columns)
    _look_out(tracks, outlook, forecasts, gaps, columns, slot - blind)
    closed = 0
    for column in columns:
        if forecasts.ahead[column] < gaps.age[column]:
            _carry_on(tracks, forecasts, gaps, column)
        gaps.values[column] = _moved(tracks, gaps, forecasts, column)
        gaps.spread[column] = forecasts.spread[column]
        ahead = _distance(past, column, slot, 1) if gaps.age[column] <= reach and not gaps.dead[column] else NEVER
        if ahead <= len(past.values) and not is_dead(tracks, column, row_of(past, slot + ahead)):
            forecasts.ahead[column] += ahead
            forecasts.open[column] = forecasts.helped[column]
            gaps.closed[closed], closed = column, closed + 1
    _forecast(tracks, neighbours, forecasts, gaps, gaps.closed[:closed])
    _look_out(tracks, outlook, forecasts, gaps, gaps.closed[:closed], slot - blind)
    for column in gaps.closed[:closed]:
        _meet_far_side(tracks, gaps, forecasts, column)
    return _finish(tracks, gaps, columns, reach)


@kernel
def _list_missing(past: Past, gaps: Gaps, slot: int) -> int:
    """Answer for the columns that were measured, and return how many were not."""
    row, count = row_of(past, slot), 0
    for column in range(len(gaps.asked)):
        if gaps.asked[column]:
            gaps.asked[column] = False
            gaps.bounds[column] = gaps.age[column] = 0
            gaps.values[column] = value_at(past, row, column)
            if math.isnan(gaps.values[column]):
                gaps.missing[count], count = column, count + 1
    return count


@kernel
def _distance(past: Past, column: int, slot: int, direction: int) -> int:
    """Slots from `slot` to the column's nearest measurement after (+1) or before (-1) it, or NEVER."""
    ends = direction * (past.newest[0] - len(past.values) + 1 - slot), direction * (past.newest[0] - slot)
    for steps in range(max(min(ends), 1), max(ends) + 1):
        if not math.isnan(past.values[(slot + direction * steps) % len(past.values), column]):
            return steps
    return NEVER


@kernel
def _empty_slots(past: Past, slot: int, most: int) -> int:
    """How many slots in a row, back from this one, have no measurement at all; or `most`."""
    for back in range(min(most, len(past.values))):
        row = row_of(past, slot - back)
        for column in range(past.values.shape[1] if row >= 0 else 0):
            if not math.isnan(past.values[row, column]):
                return back
    return most


@kernel
def _anchor(tracks: Tracks, gaps: Gaps, column: int, slot: int) -> None:
    """Find a column's last measurement before `slot`: its age, its value, and the state that it left."""
    age, level, state = slot - tracks.last[column], tracks.level[column], tracks.state[column]
    known, cold, dead = True, tracks.cold[column], tracks.dead[column]
    if age <= 0:  # the channel has moved on since
        age = _distance(tracks.past, column, slot, -1)
        measured, row = row_of(tracks.past, slot - age), ring_row(tracks, slot - age)
        level, dead = value_at(tracks.past, measured, column), is_dead(tracks, column, measured)
        known = row >= 0 and not math.isnan(tracks.ring[row, column, TURN])
        if known:
            state, cold = tracks.ring[row, column], False
    gaps.age[column] = age
    gaps.level[column] = level
    gaps.dead[column] = dead
    for k in range(KEPT_ROWS):
        gaps.state[column, k] = state[k]
    if dead or not known:  # without the state of that slot, rotating hold at the present turn stands in
        gaps.state[column, : KEPT_ROWS if dead else SPREAD] = 0
    if cold and not dead:
        gaps.state[column, SPREAD] = math.nan


@kernel
def _forecast(tracks: Tracks, neighbours: Neighbours, forecasts: Forecasts, gaps: Gaps, columns: Ints1) -> None:
    """Forecast these columns from their own past, and then correct the open ones from their neighbours."""
    for column in columns:
        state, age = gaps.state[column], forecasts.ahead[column]
        forecasts.change[column] = change_after(tracks, state, column, age)
        forecasts.spread[column] = spread_after(tracks, state, column, age)
    for column in columns:
        while forecasts.open[column]:
            consult(tracks, neighbours, forecasts, column)


@kernel
def _look_out(
    tracks: Tracks, outlook: Outlook, forecasts: Forecasts, gaps: Gaps, columns: Ints1, last_live: int
) -> None:
    """Add the stacked forecast to the columns that were lost together with all the rest, or else ask for it."""
    for column in columns:
        age = forecasts.ahead[column]
        if forecasts.anchor[column] != last_live or age < outlook.first_age or gaps.dead[column]:
            continue
        outlook.anchors[WANTED] = last_live
        if outlook.anchors[MADE] == last_live:
            change, spread = forecasts.change[column], forecasts.spread[column]
            change, spread = with_outlook(tracks, outlook, gaps.state[column], column, age, change, spread)
            forecasts.change[column] = change
            forecasts.spread[column] = spread


@kernel
def _carry_on(tracks: Tracks, forecasts: Forecasts, gaps: Gaps, column: int) -> None:
    """Take an estimate from the last slot that had any measurement to the one asked for, by the column's own past."""
    state = gaps.state[column]
    seen, age = forecasts.ahead[column], gaps.age[column]
    forecasts.ahead[column] = age
    forecasts.change[column] += change_after(tracks, state, column, age) - change_after(tracks, state, column, seen)
    own_spread = spread_after(tracks, state, column, age)
    grown = own_spread - spread_after(tracks, state, column, seen)
    fresh = spread_after(tracks, state, column, age - seen)
    carried = sqrt(forecasts.spread[column] ** 2 + grown**2 + fresh**2)
    forecasts.spread[column] = carried if forecasts.helped[column] else own_spread


@kernel
def _moved(tracks: Tracks, gaps: Gaps, forecasts: Forecasts, column: int) -> float:
    level = float(gaps.level[column])
    limit = MAGNITUDE_LIMIT * abs(level) if tracks.traits.kind[column] <= Kind.I_MAG else math.inf
    return level + clip(forecasts.change[column], limit)


@kernel
def _meet_far_side(tracks: Tracks, gaps: Gaps, forecasts: Forecasts, column: int) -> None:
    far = row_of(tracks.past, forecasts.anchor[column] + forecasts.ahead[column])
    error = value_at(tracks.past, far, column) - _moved(tracks, gaps, forecasts, column)
    error = unwind(error) if tracks.traits.angle[column] else error
    share = math.pow(gaps.age[column] / forecasts.ahead[column], BEND)
    gaps.values[column] += share * error
    gaps.spread[column] = sqrt(gaps.spread[column] ** 2 * (1 - share) + (share * (1 - share) * error) ** 2)


@kernel
def _finish(tracks: Tracks, gaps: Gaps, columns: Ints1, reach: int) -> int:
    """Bring the values into their ranges, and bound them. Returns how many are not numbers."""
    traits, failed = tracks.traits, 0
    for column in columns:
        if traits.angle[column]:
            angle = unwind(gaps.values[column])
            gaps.values[column] = -math.pi if angle >= math.pi else angle
        elif traits.kind[column] <= Kind.I_MAG:
            gaps.values[column] = 0.0 if gaps.values[column] < 0 else gaps.values[column]
            gaps.spread[column] /= gaps.values[column] + 1e-30
    for column in columns:
        partner = traits.partner[column]
        if gaps.age[column] > reach:
            gaps.values[column] = gaps.bounds[column] = math.nan
        else:
            partners = gaps.spread[partner] if partner >= 0 else 0.0
            gaps.bounds[column] = bound(traits.kind[column], gaps.spread[column], partners)
            failed += not abs(gaps.values[column]) < math.inf
    for column in columns:
        gaps.spread[column] = 0
    return failed
