"""Estimates one slot: each channel's own forecast, moved to match its neighbours and the far side of the gap."""

import math
from typing import NamedTuple

from pdc_filter.recovery.bounds import bound
from pdc_filter.recovery.channels import Kind
from pdc_filter.recovery.history import NEVER, Past, row_of, value_at
from pdc_filter.recovery.native.marks import Floats1, Ints1, Mask1, Singles1, Singles2, entry, kernel
from pdc_filter.recovery.online.algebra import clip, unwind
from pdc_filter.recovery.online.neighbours import Neighbours, Questions, answer
from pdc_filter.recovery.online.pages import (
    BEND,
    FORECAST,
    HORIZON_COUNT,
    HORIZONS,
    INTERPOLATION,
    KEPT_ROWS,
    SPREAD,
    TOP,
    TURN,
    own_change,
)
from pdc_filter.recovery.online.tracker import Tracks, Traits, is_dead, ring_row

MAGNITUDE_LIMIT = 0.3  # a magnitude moves by at most this share of itself, so that a dead line stays dead
ANGLE_GROWTH, OTHER_GROWTH = 1.5, 0.5  # past the last horizon, an error grows as the gap's length to these powers
LAST_STRETCH = TOP - HORIZONS[-2]


class Gaps(NamedTuple):
    """By column.

    Attributes:
        asked: the columns to estimate. `estimate` clears it.
        values, bounds, age: the results, as in `Estimate`.
        spread: the expected error. `_finish` makes that of a magnitude relative, and then clears it.
        level, state: the last measurement before the slot, and the state that it left.
        missing, closed: scratch, lists of the columns to estimate and of those whose gap has a far side.
    """

    asked: Mask1
    values: Floats1
    bounds: Floats1
    spread: Floats1
    age: Ints1
    level: Floats1
    state: Singles2
    missing: Ints1
    closed: Ints1


@entry
def estimate(
    past: Past,
    traits: Traits,
    tracks: Tracks,
    typical: Singles2,
    hood: Neighbours,
    questions: Questions,
    gaps: Gaps,
    slot: int,
    reach: int,
) -> int:
    """Estimate the columns asked for. Returns for how many of them the arithmetic failed."""
    count = _list_missing(past, gaps, slot)
    columns, has_neighbours = gaps.missing[:count], count < len(gaps.asked) and row_of(past, slot) >= 0
    for column in columns:
        _anchor(past, tracks, gaps, column, slot)
        questions.anchor[column], questions.ahead[column] = slot - gaps.age[column], gaps.age[column]
        dead = is_dead(past, traits, column, questions.anchor[column])
        questions.open[column] = has_neighbours and gaps.age[column] <= reach and not dead
        questions.helped[column] = False
        if dead:
            gaps.state[column, :] = 0
    _forecast(past, traits, tracks, typical, hood, questions, gaps, columns)
    closed = 0
    for column in columns:
        gaps.values[column] = _moved(traits, gaps, questions, column)
        gaps.spread[column] = questions.spread[column]
        ahead = _distance(past, column, slot, 1) if gaps.age[column] <= reach else NEVER
        dead = is_dead(past, traits, column, questions.anchor[column])
        if ahead <= len(past.values) and not dead and not is_dead(past, traits, column, slot + ahead):
            questions.ahead[column], questions.open[column] = gaps.age[column] + ahead, questions.helped[column]
            gaps.closed[closed], closed = column, closed + 1
    _forecast(past, traits, tracks, typical, hood, questions, gaps, gaps.closed[:closed])
    for column in gaps.closed[:closed]:
        _meet_far_side(past, traits, gaps, questions, column)
    return _finish(traits, gaps, columns, reach)


@kernel
def _list_missing(past: Past, gaps: Gaps, slot: int) -> int:
    """Answer for the columns that were measured, and return how many were not."""
    row, count = row_of(past, slot), 0
    for column in range(len(gaps.asked)):
        if gaps.asked[column]:
            gaps.asked[column], gaps.bounds[column], gaps.age[column] = False, 0, 0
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
def _anchor(past: Past, tracks: Tracks, gaps: Gaps, column: int, slot: int) -> None:
    """Find a column's last measurement before `slot`: its age, its value, and the state that it left."""
    age, level, state = slot - tracks.last[column], tracks.level[column], tracks.state[column]
    known, cold = True, tracks.cold[column]
    if age <= 0:  # the channel has moved on since
        age = _distance(past, column, slot, -1)
        level, row = value_at(past, row_of(past, slot - age), column), ring_row(tracks, slot - age)
        known = row >= 0 and not math.isnan(tracks.ring[row, column, TURN])
        if known:
            state, cold = tracks.ring[row, column], False
    gaps.age[column], gaps.level[column] = age, level
    for k in range(FORECAST, KEPT_ROWS):
        gaps.state[column, k] = state[k] if known or k >= FORECAST + HORIZON_COUNT else 0
    if cold:
        gaps.state[column, SPREAD] = math.nan


@kernel
def _forecast(
    past: Past,
    traits: Traits,
    tracks: Tracks,
    typical: Singles2,
    hood: Neighbours,
    questions: Questions,
    gaps: Gaps,
    columns: Ints1,
) -> None:
    """Answer these columns' questions by their own forecasts, and then the open ones from their neighbours."""
    for column in columns:
        found = _own(gaps.state[column], typical[column], traits.angle[column], questions.ahead[column])
        questions.change[column], questions.spread[column] = found
    for column in columns:
        if questions.open[column]:
            answer(past, traits, tracks, hood, questions, column)


@kernel
def _own(state: Singles1, typical: Singles1, angle: bool, age: int) -> tuple[float, float]:
    """A channel's change over `age` slots by its own forecast, and the expected size of the error."""
    near, growth = min(age, TOP), 0.0
    for horizon in range(HORIZON_COUNT):
        growth += INTERPOLATION[near, horizon] * typical[horizon]
    change, spread = own_change(state, near), state[SPREAD] * growth / typical[0]
    if age > TOP:
        last = FORECAST + HORIZON_COUNT - 1
        change += (age - TOP) * (state[TURN] + angle * (state[last] - state[last - 1]) / LAST_STRETCH)
        spread *= math.pow(age / TOP, ANGLE_GROWTH if angle else OTHER_GROWTH)
    return change, spread


@kernel
def _moved(traits: Traits, gaps: Gaps, questions: Questions, column: int) -> float:
    level = float(gaps.level[column])
    limit = MAGNITUDE_LIMIT * abs(level) if traits.kind[column] <= Kind.I_MAG else math.inf
    return level + clip(questions.change[column], limit)


@kernel
def _meet_far_side(past: Past, traits: Traits, gaps: Gaps, questions: Questions, column: int) -> None:
    """The gap has already closed: bend the estimate by its share of the error at the far end."""
    far = row_of(past, questions.anchor[column] + questions.ahead[column])
    surprise = value_at(past, far, column) - _moved(traits, gaps, questions, column)
    surprise = unwind(surprise) if traits.angle[column] else surprise
    share = math.pow(gaps.age[column] / questions.ahead[column], BEND)
    gaps.values[column] += share * surprise
    gaps.spread[column] = math.sqrt(gaps.spread[column] ** 2 * (1 - share) + (share * (1 - share) * surprise) ** 2)


@kernel
def _finish(traits: Traits, gaps: Gaps, columns: Ints1, reach: int) -> int:
    """Bring the values into their ranges, and bound them. Returns how many are not numbers."""
    failed = 0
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
            gaps.bounds[column] = bound(
                traits.kind[column], gaps.spread[column], gaps.spread[partner] if partner >= 0 else 0.0
            )
            failed += not abs(gaps.values[column]) < math.inf
    for column in columns:
        gaps.spread[column] = 0
    return failed
