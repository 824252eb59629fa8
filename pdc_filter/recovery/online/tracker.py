"""Follows each channel through its measurements, and keeps a forecast of it ready."""

import math
from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.channels import Channels, Ints, Kind
from pdc_filter.recovery.history import NEVER, History, Past, row_of, value_at
from pdc_filter.recovery.native.calls import Bound
from pdc_filter.recovery.native.marks import Floats1, Ints1, Ints2, Mask1, Singles1, Singles2, Singles3, entry, kernel
from pdc_filter.recovery.online import contest, pages
from pdc_filter.recovery.online.algebra import faded, unwind
from pdc_filter.recovery.online.pages import (
    BORROWED,
    COMPANIONS,
    FAST,
    FAST_SLOTS,
    FIRST_STEP,
    FORECAST,
    HORIZON_COUNT,
    KEPT_ROWS,
    PACE,
    PAGE,
    PAGE_SIZE,
    SHARED,
    SLOW,
    SLOW_SLOTS,
    STEP,
    TOP,
    TURN,
)
from pdc_filter.recovery.published import HOLD_STEPS

CREDIBLE_HZ = 10.0  # no grid is further from its nominal frequency
ADOPTED_SLOTS = 16  # copying the whole ring would stall the stream


class Traits(NamedTuple):
    """What is fixed about each channel.

    Attributes:
        voltage_angle, freq: the column of its PMU's first, or -1.
        gauge: the column that reads exactly 0 while this one's line is dead: a phasor's magnitude, or FREQ. Or -1.
        pace_gain, pace_zero: turn a level of FREQ or DFREQ into radians per slot.
        transitions: see `pages.transitions`.
    """

    kind: Ints1
    angle: Mask1
    partner: Ints1
    pmu: Ints1
    voltage_angle: Ints1
    freq: Ints1
    gauge: Ints1
    companions: Ints2
    pace_gain: Floats1
    pace_zero: Floats1
    transitions: Singles3


class Tracks(NamedTuple):
    """Each channel's state as of its latest measurement, and a ring of its states at recent slots.

    Attributes:
        weights: (channels, horizons, features), set by the learner.
        last: the slot of the latest measurement taken in. `level` is its value.
        cold: the channel has no step yet: it is new, its last gap was too long to bridge, or its line has been dead.
        dead: its line was dead at that measurement.
        state: (channels, rows), with rows as in `pages` and then `contest`.
        ring: (depth, channels, kept rows). TURN is NaN where the channel was not taken in at that slot.
        misses: (depth, channels), the errors of the one-step forecasts, or 0.
        top: one entry, the ring's newest slot.
    """

    weights: Singles3
    last: Ints1
    level: Floats1
    cold: Mask1
    dead: Mask1
    state: Singles2
    ring: Singles3
    misses: Singles2
    top: Ints1


class Tracker:
    """Owns the `Tracks`.

    A channel's state depends on its own PMU alone and stands still through a gap, so estimates never feed on
    estimates, and a source that lags is taken in when it comes.

    Attributes:
        pending: the slots at which something has been put that is not yet taken in.
    """

    def __init__(self, channels: Channels, history: History, depth: int) -> None:
        width, kind = len(channels), channels.kind.astype(np.int64)
        self.history, self.depth, self.top = history, depth, -1
        self.pending: set[int] = set()
        first = pages.first_of_each_kind(channels)
        gauge = np.where(channels.is_angle, channels.partner, np.arange(width))
        self.traits = Traits(
            kind=kind,
            angle=channels.is_angle,
            partner=channels.partner.astype(np.int64),
            pmu=channels.pmu.astype(np.int64),
            voltage_angle=first[Kind.V_ANGLE].copy(),
            freq=first[Kind.FREQ].copy(),
            gauge=np.where(kind == Kind.DFREQ, first[Kind.FREQ], gauge),
            companions=np.ascontiguousarray(pages.companions(channels)),
            pace_gain=2 * np.pi / channels.rate * ((kind == Kind.FREQ) + (kind == Kind.DFREQ) / channels.rate),
            pace_zero=(kind == Kind.FREQ) * float(channels.nominal_hz),
            transitions=pages.transitions(),
        )
        self.tracks = Tracks(
            weights=np.zeros((width, HORIZON_COUNT, pages.FEATURE_COUNT), np.float32),
            last=np.full(width, -NEVER),
            level=np.zeros(width),
            cold=np.ones(width, bool),
            dead=np.zeros(width, bool),
            state=np.zeros((width, contest.STATE_ROWS), np.float32),
            ring=np.zeros((depth, width, KEPT_ROWS), np.float32),
            misses=np.zeros((depth, width), np.float32),
            top=np.full(1, self.top),
        )
        self.tracks.ring[..., TURN] = np.nan
        scratch = np.zeros((2, PAGE_SIZE + 1 + HORIZON_COUNT), np.float32)
        self._take_in = Bound(take_in, history.past, self.traits, self.tracks, np.zeros(width, np.int64), scratch)

    @property
    def activity(self) -> Singles1:
        """(channels,): rotating hold's mean one-step error over the last hundred slots or so."""
        return self.tracks.state[:, contest.LONG + contest.HOLD]

    def catch_up(self, slot: int) -> None:
        """Take in whatever has been put at or before `slot`."""
        for due in sorted(self.pending):
            if due > slot:
                break
            self.pending.discard(due)
            self.top = self._take_in(due)

    def adopt(self, old: "Tracker", new_columns: Ints, old_columns: Ints) -> None:
        """Copy some of another tracker's channels into this new one, with their last few slots."""
        self.top = self.tracks.top[0] = old.top
        self.pending = set(old.pending)
        for name in ("weights", "last", "level", "state", "cold", "dead"):
            getattr(self.tracks, name)[new_columns] = getattr(old.tracks, name)[old_columns]
        for slot in range(self.top - ADOPTED_SLOTS + 1, self.top + 1):
            for mine, theirs in (self.tracks.ring, old.tracks.ring), (self.tracks.misses, old.tracks.misses):
                mine[slot % self.depth, new_columns] = theirs[slot % old.depth, old_columns]


@kernel
def ring_row(tracks: Tracks, slot: int) -> int:
    """The row of the ring that holds this slot, or -1."""
    return slot % len(tracks.ring) if 0 <= tracks.top[0] - slot < len(tracks.ring) else -1


@entry
def take_in(past: Past, traits: Traits, tracks: Tracks, fresh: Ints1, scratch: Singles2, slot: int) -> int:
    """Move on the channels that have a new measurement at this slot. Returns the ring's newest slot."""
    row, count = row_of(past, slot), 0
    for column in range(len(fresh) if row >= 0 else 0):
        if tracks.last[column] < slot and not math.isnan(past.values[row, column]):
            fresh[count], count = column, count + 1
    if count:
        _turn_ring(tracks, slot)
    kept = ring_row(tracks, slot)
    for column in fresh[:count]:
        miss = _move(traits, tracks, scratch, column, past.values[row], slot)
        if kept >= 0:
            tracks.misses[kept, column] = miss
    for column in fresh[:count]:  # only now, because companions lend their newest rows
        state = tracks.state[column]
        _borrow(traits, tracks, column, slot)
        contest.forecast(state, tracks.weights[column], traits.kind[column])
        if kept >= 0:
            for k in range(KEPT_ROWS):
                tracks.ring[kept, column, k] = state[k]
    return int(tracks.top[0])


@kernel
def _turn_ring(tracks: Tracks, slot: int) -> None:
    for entering in range(max(tracks.top[0], slot - len(tracks.ring)) + 1, slot + 1):
        row = entering % len(tracks.ring)
        for column in range(len(tracks.last)):
            tracks.ring[row, column, TURN], tracks.misses[row, column] = math.nan, 0
        tracks.top[0] = entering


@kernel
def is_dead(past: Past, traits: Traits, column: int, slot: int) -> bool:
    """Whether this channel's line read exactly 0 at this slot. That is a state, which lasts through a gap."""
    return bool(traits.gauge[column] >= 0 and value_at(past, row_of(past, slot), traits.gauge[column]) == 0)


@kernel
def _move(traits: Traits, tracks: Tracks, scratch: Singles2, column: int, values: Floats1, slot: int) -> float:
    """Bring a channel's page and records up to its new measurement. Returns the one-step forecast's error, or 0."""
    state, angle, gap = tracks.state[column], traits.angle[column], slot - tracks.last[column]
    value, dead = values[column], traits.gauge[column] >= 0 and values[traits.gauge[column]] == 0
    departure = value - tracks.level[column] - gap * float(state[TURN])
    departure = unwind(departure) if angle else departure
    restart, miss = gap > TOP or dead != tracks.dead[column], 0.0
    if restart:
        state[PAGE : PAGE + PAGE_SIZE] = 0
        state[TURN], turn = 0.0 if dead else _first_turn(traits, column, values, state[TURN]), 0.0
    elif gap == 1 and not tracks.cold[column]:
        miss, turn = contest.score(state, departure), _step(state, departure)
    else:
        length = FIRST_STEP if tracks.cold[column] else gap
        if tracks.cold[column]:
            departure = departure / gap if angle else 0.0
        turn, miss_per_slot = _bridge(state, traits.transitions[length], scratch, departure)
        contest.score_gap(state, miss_per_slot)
    if angle:
        for k in range(PAGE, PAGE + PAGE_SIZE):
            state[k] -= np.float32(turn)
        state[TURN] = unwind(state[TURN] + turn)  # else a dead line's noise would wind it up
    tracks.level[column], tracks.last[column] = value, slot
    tracks.cold[column], tracks.dead[column] = restart, dead
    state[PACE] = 0.0 if dead else state[TURN] + (value - traits.pace_zero[column]) * traits.pace_gain[column]
    return miss


@kernel
def _first_turn(traits: Traits, column: int, values: Floats1, otherwise: float) -> float:
    """An angle with no step of its own turns as its PMU's FREQ says:  2 pi (f - nominal) / rate."""
    freq = traits.freq[column]
    if not traits.angle[column] or freq < 0:
        return otherwise
    off_hz = values[freq] - traits.pace_zero[freq]
    return unwind(off_hz * traits.pace_gain[freq]) if abs(off_hz) < CREDIBLE_HZ else otherwise


@kernel
def _step(state: Singles1, departure: float) -> float:
    """Add one step to a page. Returns the mean of the last HOLD_STEPS."""
    for k in range(FAST - 1, STEP, -1):
        state[k] = state[k - 1]
    state[STEP] = departure
    state[SLOW] = faded(state[SLOW], departure, 1 / SLOW_SLOTS)
    state[FAST] = faded(state[FAST], departure, 1 / FAST_SLOTS)
    total = 0.0
    for k in range(HOLD_STEPS):
        total += state[STEP + k]
    return total / HOLD_STEPS


@kernel
def _bridge(state: Singles1, transition: Singles2, scratch: Singles2, departure: float) -> tuple[float, float]:
    """Take a page across a gap. Returns the mean of the last HOLD_STEPS, and the forecast's error per slot."""
    before, after = scratch[0], scratch[1]
    for k in range(PAGE_SIZE):
        before[k] = state[PAGE + k]
    before[PAGE_SIZE] = departure
    for k in range(HORIZON_COUNT):
        before[PAGE_SIZE + 1 + k] = state[FORECAST + k]
    for k in range(PAGE_SIZE + 2):
        total = np.float32(0)
        for j in range(PAGE_SIZE + 1 + HORIZON_COUNT):
            total += transition[k, j] * before[j]
        after[k] = total
    for k in range(PAGE_SIZE):
        state[PAGE + k] = after[k]
    return float(after[PAGE_SIZE]), float(after[PAGE_SIZE + 1])


@kernel
def _borrow(traits: Traits, tracks: Tracks, column: int, slot: int) -> None:
    """Copy in the newest rows of a channel's companions, where they were measured in this slot too."""
    state, kind = tracks.state[column], traits.kind[column]
    for number in range(COMPANIONS):
        other = traits.companions[column, number]
        if other < 0 or tracks.last[other] != slot:
            for k in range(SHARED):
                state[BORROWED + k * COMPANIONS + number] = 0
            continue
        for k in range(SHARED):
            state[BORROWED + k * COMPANIONS + number] = tracks.state[other, k]
        pace = BORROWED + PACE * COMPANIONS + number
        if min(kind, traits.kind[other]) <= Kind.I_MAG:  # magnitudes have no pace
            state[pace] = 0
        elif max(kind, traits.kind[other]) != Kind.DFREQ:
            state[pace] -= state[PACE]
