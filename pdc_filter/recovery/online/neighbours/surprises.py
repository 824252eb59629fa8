"""How far a channel has departed from what was expected of it, h slots after an anchor:

    surprise = x[a+h] - x[a] - expected
    expected = reliance * (h r + f[h]) + (1 - reliance) * staying put

For a level, staying put is to settle at its forecast for a few slots on. For an angle it is to turn with its group:

    staying put = h (the group's rotation + its own steady slip) + coasting
"""

import math
from typing import NamedTuple

from pdc_filter.recovery.channels import Kind
from pdc_filter.recovery.history import row_of, value_at
from pdc_filter.recovery.native.marks import Ints1, Singles1, Singles2, kernel
from pdc_filter.recovery.online.algebra import median_of_five, select, unwind
from pdc_filter.recovery.online.forecast.pages import FAST, LAGS, SLOW, SPREAD, STEP, TURN
from pdc_filter.recovery.online.forecast.tracker import Tracks, own_change, ring_row
from pdc_filter.recovery.online.timing import Tier

SETTLING = 2  # a level stays put at its forecast for this many slots on, which has less noise than its last sample
JOLTED = 4.0  # a channel has been jolted if its errors have lately grown so many times
SWING_NOISE = 7.0  # a rate of swing is half believed at this many times the channel's one-step error
LEAST_VOTERS = 3  # sites, for a median that one of them cannot move far
AGREED = 2.0  # one-step errors: fewer voters set an angle's rotation only if they are this near to its own
STEADINESS = 8.0  # an angle's slip against its group is believed once its square is this many times its wobble's


class Span(NamedTuple):
    """The `age` slots after an `anchor`, and what a group as a whole was doing at that anchor.

    Attributes:
        start_row, end_row: where the history holds its two ends, or -1.
        anchor_row, earlier_row: where the ring holds the anchor and a slot shortly before it, or -1.
        now, fast, slow: the group's turn per slot: the latest, and by the two averages. `voters` sites gave them.
        spiked: several FREQs had just been jolted, as by a phase jump. One alone may be an island breaking away.
    """

    anchor: int
    age: int
    start_row: int
    end_row: int
    anchor_row: int
    earlier_row: int
    now: float
    fast: float
    slow: float
    voters: int
    spiked: bool


@kernel
def span_of(tracks: Tracks, members: Ints1, votes: Singles2, tier: Tier, anchor: int, age: int) -> Span:
    """`votes` is scratch, (3, members)."""
    row, earlier = ring_row(tracks, anchor), ring_row(tracks, anchor - tracks.timing.jolt)
    voters = spikes = 0
    if tier.reliance < 1:
        voters = _vote(tracks, members, votes, anchor)
        for column in members:
            spikes += tracks.traits.kind[column] == Kind.FREQ and _is_jolted(tracks, column, earlier, row)
    now, fast, slow = _median(votes[0], voters), _median(votes[1], voters), _median(votes[2], voters)
    start, end = row_of(tracks.past, anchor), row_of(tracks.past, anchor + age)
    return Span(anchor, age, start, end, row, earlier, now, fast, slow, voters, spikes > 1)


@kernel
def is_barred(tracks: Tracks, column: int, row: int) -> bool:
    """Whether this channel may not testify in this row of the history."""
    return bool(row >= 0 and tracks.past.barred[row, column])


@kernel
def expected_change(tracks: Tracks, span: Span, tier: Tier, column: int) -> float:
    """NaN if it is unknown."""
    angle = tracks.traits.angle[column]
    if span.anchor_row < 0:  # the gap began before the ring
        return float(span.age * span.now * angle) if tier.reliance < 1 else math.nan
    state = tracks.ring[span.anchor_row, column]
    if math.isnan(state[TURN]):
        return math.nan
    own = own_change(tracks, state, column, span.age) if tier.reliance > 0 else 0.0
    if tier.reliance == 1:
        return own
    staying = _turning_with_group(tracks, state, span) if angle else _settled(tracks, state, span, column)
    return tier.reliance * own + (1 - tier.reliance) * staying


@kernel
def surprise(tracks: Tracks, span: Span, column: int, expected: float) -> float:
    """In the channel's own unit. NaN if it is unknown."""
    found = value_at(tracks.past, span.end_row, column) - value_at(tracks.past, span.start_row, column) - expected
    return unwind(found) if tracks.traits.angle[column] else found


@kernel
def _vote(tracks: Tracks, members: Ints1, votes: Singles2, anchor: int) -> int:
    """Each site gives the turns of its first voltage angle, or failing that of a current angle. Returns how many did.

    If the ring does not reach back to the anchor, they are as of each channel's latest measurement.
    """
    traits, row = tracks.traits, ring_row(tracks, anchor)
    measured = row_of(tracks.past, anchor)
    count, voted = 0, -1
    for member in members:
        if not traits.angle[member] or traits.site[member] == voted:
            continue
        column = traits.voltage_angle[member] if traits.voltage_angle[member] >= 0 else member
        state = tracks.ring[row, column] if row >= 0 else tracks.state[column]
        if row >= 0:
            usable = not (math.isnan(state[TURN]) or is_barred(tracks, column, measured))
        else:
            latest = tracks.last[column]
            usable = ring_row(tracks, latest) >= 0 and not is_barred(tracks, column, row_of(tracks.past, latest))
        if usable:
            votes[0, count] = state[TURN]
            votes[1, count] = state[TURN] + state[FAST]
            votes[2, count] = state[TURN] + state[SLOW]
            count, voted = count + 1, traits.site[member]
    return count


@kernel
def _median(values: Singles1, count: int) -> float:
    if not count:
        return 0.0
    upper = select(values, count, count // 2)
    return upper if count % 2 else (upper + select(values, count // 2, count // 2 - 1)) / 2


@kernel
def _turning_with_group(tracks: Tracks, state: Singles1, span: Span) -> float:
    own = float(state[TURN] + state[FAST])
    if span.voters < LEAST_VOTERS and abs(own - span.fast) > AGREED * state[SPREAD]:
        return span.age * own + _coasting(state, own, span.age, tracks.timing.coasting)
    slip = _slip(state, span)
    return span.age * (span.fast + slip) + _coasting(state, span.now + slip, span.age, tracks.timing.coasting)


@kernel
def _slip(state: Singles1, span: Span) -> float:
    """How fast an angle is drifting against its group's rotation, as far as it is doing so steadily."""
    now = float(state[TURN]) - span.now
    fast = float(state[TURN] + state[FAST]) - span.fast
    slow = float(state[TURN] + state[SLOW]) - span.slow
    wobble = STEADINESS * ((fast - slow) ** 2 + (now - slow) ** 2 / 4)
    return slow**5 / (slow**4 + wobble**2 + 1e-60)


@kernel
def _coasting(state: Singles1, rate: float, age: int, slots: float) -> float:
    """How far an angle that was swinging against this rate has gone. It coasts on for a while, and then comes back."""
    swing = float(state[TURN]) - rate
    clear = swing**2 / (swing**2 + (SWING_NOISE * float(state[SPREAD])) ** 2 + 1e-60)
    return clear * swing * min(age, slots) * min(2 * slots / age, 1.0)


@kernel
def _is_jolted(tracks: Tracks, column: int, earlier: int, row: int) -> bool:
    """Whether a channel's errors leapt between these two rows of the ring."""
    if min(earlier, row) < 0 or math.isnan(tracks.ring[row, column, TURN] + tracks.ring[earlier, column, TURN]):
        return False
    return bool(tracks.ring[row, column, SPREAD] > JOLTED * tracks.ring[earlier, column, SPREAD])


@kernel
def _settled(tracks: Tracks, state: Singles1, span: Span, column: int) -> float:
    """Where a level stays put, from its last sample: with less noise, and without FREQ's spike at a phase jump."""
    could_spike = span.spiked and tracks.traits.kind[column] >= Kind.FREQ
    if not (could_spike and _is_jolted(tracks, column, span.earlier_row, span.anchor_row)):
        return own_change(tracks, state, column, SETTLING)
    one = -float(state[STEP])
    two = one - state[STEP + 1]
    three = two - state[STEP + 2]
    lately, before = median_of_five(0.0, one, two, three, three - state[STEP + 3]), three
    for k in range(3, LAGS):
        before -= state[STEP + k]
    return max(min(lately, before), min(max(lately, before), 0.0))  # the median of these and the last sample
