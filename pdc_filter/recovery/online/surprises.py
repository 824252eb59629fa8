"""How far each channel of a group has departed from what was expected of it."""

import math
from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.channels import Ints, Kind
from pdc_filter.recovery.history import Past, row_of, value_at
from pdc_filter.recovery.native.marks import Floats1, Ints1, Ints2, Singles1, Singles2, kernel
from pdc_filter.recovery.online.algebra import median_of_five, select, unwind
from pdc_filter.recovery.online.pages import FAST, LAGS, SLOW, SPREAD, STEP, TURN, own_change
from pdc_filter.recovery.online.tracker import Tracks, Traits, ring_row


class Tier(NamedTuple):
    """How neighbours are used in gaps of some range of ages.

    Attributes:
        number: its place in `TIERS`.
        first_age: the youngest gap that the tier serves.
        span: the age at which it is fitted.
        stride: it learns from one slot in this many, since spans that overlap say much the same.
        reliance: the share of a channel's own forecast in what is expected of it. The rest is to stay put relative
            to the group's rotation. Far ahead, own forecasts differ by noise, which would hide what channels share.
        nugget: variance that is always a channel's own, as a share of the whole.
        doubt: the share of a live channel's squared surprise that is taken as its own, so an outlier steers nobody.
        recency: the weight of the last few one-step errors beside the fitted model. They take over in an event.
    """

    number: int
    first_age: int
    span: int
    stride: int
    reliance: float
    nugget: float
    doubt: float
    recency: float


TIERS = (
    Tier(0, first_age=1, span=1, stride=1, reliance=1.0, nugget=0.02, doubt=0.05, recency=0.15),
    Tier(1, first_age=2, span=4, stride=2, reliance=0.5, nugget=0.02, doubt=0.05, recency=0.05),
    Tier(2, first_age=8, span=24, stride=3, reliance=0.0, nugget=0.005, doubt=0.02, recency=0.0),
)
SETTLING = 2  # a level stays put at its forecast for this many slots on, which has less noise than its last sample
JOLTED, JOLT_SLOTS = 4.0, 12  # a channel has been jolted if its errors have grown so many times in so many slots
COASTING_SLOTS = 8  # about a sixth of the period of a local swing, at 60 frames/s
SWING_NOISE = 7.0  # a rate of swing is half believed at this many times the channel's one-step error
LEAST_VOTERS = 3  # PMUs, for a median that one of them cannot move far
AGREED = 2.0  # one-step errors: fewer voters set an angle's rotation only if they are this near to its own
STEADINESS = 8.0  # an angle's slip against its group is believed once its square is this many times its wobble's


class Groups(NamedTuple):
    """Groups of columns.

    Attributes:
        members: (groups, largest size). The first `sizes` of each row count, and a PMU's stand together.
        group: (channels,), each column's group, or -1.
    """

    members: Ints2
    sizes: Ints1
    group: Ints1


class Survey(NamedTuple):
    """What `survey` finds, by place in the group. NaN is unknown. `votes` is scratch, (3, size)."""

    expected: Floats1
    errors: Floats1
    votes: Singles2


def grouped(width: int, lists: list[Ints]) -> Groups:
    sizes = np.array([len(columns) for columns in lists], np.int64)
    groups = Groups(np.zeros((len(lists), sizes.max(initial=1)), np.int64), sizes, np.full(width, -1))
    for number, columns in enumerate(lists):
        groups.members[number, : len(columns)], groups.group[columns] = columns, number
    return groups


def blank_survey(size: int) -> Survey:
    return Survey(np.zeros(size), np.zeros(size), np.zeros((3, size), np.float32))


@kernel
def tier_for(age: int) -> Tier:
    return TIERS[2] if age >= TIERS[2].first_age else TIERS[1] if age >= TIERS[1].first_age else TIERS[0]


@kernel
def is_adrift(past: Past, traits: Traits, column: int, anchor: int) -> bool:
    """Whether this is an angle whose clock has been off since the slot `anchor`."""
    return bool(traits.angle[column] and past.unsynced_at[column] >= anchor)


@kernel
def survey(past: Past, traits: Traits, tracks: Tracks, members: Ints1, found: Survey, anchor: int, age: int) -> None:
    """Each member's expected change in the `age` slots after `anchor`, and how far it departed from that."""
    reliance, row = tier_for(age).reliance, ring_row(tracks, anchor)
    now, fast, slow, voters, spikes = 0.0, 0.0, 0.0, 0, 0
    before, after, earlier = row_of(past, anchor), row_of(past, anchor + age), ring_row(tracks, anchor - JOLT_SLOTS)
    if reliance < 1:
        now, fast, slow, voters = _rotation(past, traits, tracks, members, found.votes, anchor)
        for column in members:  # a jolt in one FREQ alone may be that PMU's island breaking away
            spikes += traits.kind[column] == Kind.FREQ and _is_jolted(tracks, column, earlier, row)
    for place in range(len(members)):
        column = members[place]
        if row < 0:  # the gap began before the ring
            expected = age * now * traits.angle[column] if reliance < 1 else math.nan
        else:
            state = tracks.ring[row, column]
            expected = reliance * own_change(state, age) if reliance else 0.0
            own = float(state[TURN] + state[FAST])
            if traits.angle[column] and 0 < voters < LEAST_VOTERS and abs(own - fast) > AGREED * state[SPREAD]:
                expected += (1 - reliance) * (age * own + _coasting(state, own, age))
            elif reliance < 1 and traits.angle[column]:
                slip = _slip(state, now, fast, slow)
                expected += (1 - reliance) * (age * (fast + slip) + _coasting(state, now + slip, age))
            elif reliance < 1:
                spiked = spikes > 1 and traits.kind[column] >= Kind.FREQ and _is_jolted(tracks, column, earlier, row)
                expected += (1 - reliance) * _settled(state, spiked)
        error = value_at(past, after, column) - value_at(past, before, column) - expected
        found.expected[place] = expected
        found.errors[place] = unwind(error) if traits.angle[column] else error


@kernel
def _rotation(
    past: Past, traits: Traits, tracks: Tracks, members: Ints1, votes: Singles2, anchor: int
) -> tuple[float, float, float, int]:
    """The group's turn per slot at `anchor`: now, by the fast average and by the slow one. Last, the voters.

    Each is a median in which every PMU has one vote: its first voltage angle, or failing that a current angle. If the
    ring does not reach back so far, they are as of each channel's latest measurement.
    """
    row, count, voted = ring_row(tracks, anchor), 0, -1
    for member in members:
        if not traits.angle[member] or traits.pmu[member] == voted:
            continue
        column = traits.voltage_angle[member] if traits.voltage_angle[member] >= 0 else member
        state = tracks.ring[row, column] if row >= 0 else tracks.state[column]
        if row >= 0:
            usable = not (math.isnan(state[TURN]) or is_adrift(past, traits, column, anchor))
        else:
            usable = ring_row(tracks, tracks.last[column]) >= 0
        if usable:
            turn = state[TURN]
            votes[0, count], votes[1, count], votes[2, count] = turn, turn + state[FAST], turn + state[SLOW]
            count, voted = count + 1, traits.pmu[member]
    return _median(votes[0], count), _median(votes[1], count), _median(votes[2], count), count


@kernel
def _median(values: Singles1, count: int) -> float:
    return (select(values, count, (count - 1) // 2) + select(values, count, count // 2)) / 2 if count else 0.0


@kernel
def _slip(state: Singles1, now: float, fast: float, slow: float) -> float:
    """How fast an angle is drifting against its group's rotation, as far as it is doing so steadily."""
    turn = state[TURN]
    now, fast, slow = float(turn) - now, float(turn + state[FAST]) - fast, float(turn + state[SLOW]) - slow
    wobble = STEADINESS * ((fast - slow) ** 2 + (now - slow) ** 2 / 4)
    return slow**5 / (slow**4 + wobble**2 + 1e-60)


@kernel
def _coasting(state: Singles1, rate: float, age: int) -> float:
    """How far an angle that was swinging against this rate has gone. It coasts on for a while, and then comes back."""
    swing = float(state[TURN]) - rate
    clear = swing**2 / (swing**2 + (SWING_NOISE * float(state[SPREAD])) ** 2 + 1e-60)
    return clear * swing * min(age, COASTING_SLOTS) * min(2 * COASTING_SLOTS / age, 1.0)


@kernel
def _is_jolted(tracks: Tracks, column: int, earlier: int, row: int) -> bool:
    """Whether a channel's errors leapt between these two rows of the ring."""
    if min(earlier, row) < 0 or math.isnan(tracks.ring[row, column, TURN]):
        return False
    return bool(tracks.ring[row, column, SPREAD] > JOLTED * tracks.ring[earlier, column, SPREAD])


@kernel
def _settled(state: Singles1, spiked: bool) -> float:
    """Where a level stays put, from its last sample: with less noise, and without FREQ's spike at a phase jump."""
    if not spiked:
        return own_change(state, SETTLING)
    one = -float(state[STEP])
    two = one - state[STEP + 1]
    three = two - state[STEP + 2]
    lately, before = median_of_five(0.0, one, two, three, three - state[STEP + 3]), three
    for k in range(3, LAGS):
        before -= state[STEP + k]
    return max(min(lately, before), min(max(lately, before), 0.0))  # the median of these and the last sample
