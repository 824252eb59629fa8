"""Follows each channel through its measurements, and keeps a forecast of it ready.

- A channel's state depends on its own PMU alone, and stands still through a gap. So estimates never feed on estimates,
  no neighbour can spoil a forecast, and a source that lags is taken in when it comes.
- When a gap ends, the page is filled as if the channel had followed its forecast, bent to meet the measurement.
- A channel starts afresh after a gap too long for that, and when its line dies or comes back. Until it has a step of
  its own, an angle turns as its PMU's FREQ says.
"""

import math
from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.channels import Kind
from pdc_filter.recovery.history import NEVER, ColumnMap, History, Past, row_of
from pdc_filter.recovery.native.calls import Bound
from pdc_filter.recovery.native.marks import (
    Floats1,
    Ints1,
    Mask1,
    Singles1,
    Singles2,
    Singles3,
    entry,
    kernel,
    prefetch,
)
from pdc_filter.recovery.neighbourhood import Neighbourhood
from pdc_filter.recovery.online.algebra import unwind
from pdc_filter.recovery.online.forecast import blend, pages
from pdc_filter.recovery.online.forecast.pages import (
    BEND,
    BORROWED,
    COMPANIONS,
    FARTHEST,
    KEPT_ROWS,
    PACE,
    PAGE,
    SHARED,
    TURN,
)
from pdc_filter.recovery.online.timing import Timing, timing_for
from pdc_filter.recovery.online.traits import Traits, traits_of

CREDIBLE_HZ = 10.0  # no grid is further from its nominal frequency
ADOPTED_SLOTS = 16  # copying the whole ring would stall the stream
BATCH = 32  # channels whose states stay in the fastest cache through several passes
LINE = 16  # 32-bit numbers in a line of the cache
BENT = np.arange(FARTHEST + 1) ** BEND


class Tracks(NamedTuple):
    """All that is known of each channel: its state as of its latest measurement, and its states at recent slots.

    Attributes:
        weights: (horizons, channels, WEIGHT_COUNT), w, set by the learner.
        typical: (channels, horizons), the mean residual of those weights relative to the size of the page.
        last: the slot of the latest measurement taken in. `level` is its value.
        cold: the channel started afresh at that measurement, and has no step yet.
        dead: its line read 0 at that measurement.
        state: (channels, rows), with rows as in `pages` and then `blend`.
        ring: (depth, channels, KEPT_ROWS). TURN is NaN where the channel was not taken in at that slot.
        misses: (channels, depth or more), the errors of the one-step forecasts, or NaN.
        ends: the ring's oldest slot and its newest.
    """

    past: Past
    traits: Traits
    timing: Timing
    weights: Singles3
    typical: Singles2
    last: Ints1
    level: Floats1
    cold: Mask1
    dead: Mask1
    state: Singles2
    ring: Singles3
    misses: Singles2
    ends: Ints1


class Tracker:
    """Owns the `Tracks`.

    Attributes:
        newest: the newest slot taken in.
        pending: the slots at which something has been put that is not yet taken in.
    """

    def __init__(self, neighbourhood: Neighbourhood, history: History, depth: int) -> None:
        channels = neighbourhood.channels
        width = len(channels)
        self.history = history
        self.depth = depth
        self.newest = -1
        self.pending: set[int] = set()
        self.tracks = Tracks(
            past=history.past,
            traits=traits_of(neighbourhood),
            timing=timing_for(channels.rate),
            weights=np.zeros((pages.HORIZON_COUNT, width, pages.WEIGHT_COUNT), np.float32),
            typical=(pages.AHEAD ** np.where(channels.is_angle, 1.0, 0.5)[:, None]).astype(np.float32),
            last=np.full(width, -NEVER),
            level=np.zeros(width),
            cold=np.ones(width, bool),
            dead=np.zeros(width, bool),
            state=np.zeros((width, blend.STATE_ROWS), np.float32),
            ring=np.zeros((depth, width, KEPT_ROWS), np.float32),  # untouched until used, so a new model is quick
            misses=np.zeros((width, (depth // LINE + 1 | 1) * LINE), np.float32),  # an even count of lines collides
            ends=np.array([0, -1]),
        )
        self._take_in = Bound(take_in, self.tracks, np.zeros(width, np.int64), np.zeros(FARTHEST + 1))

    @property
    def activity(self) -> Singles1:
        """(channels,): rotating hold's mean one-step error over the last second or two."""
        return self.tracks.state[:, blend.LONG + blend.HOLD]

    def catch_up(self, slot: int) -> None:
        """Take in whatever has been put at or before `slot`."""
        for due in sorted(self.pending):
            if due > slot:
                break
            self.pending.discard(due)
            self.newest = self._take_in(due)

    def adopt(self, old: "Tracker", columns: ColumnMap) -> None:
        """Copy some of another tracker's channels into this new one, with their last few slots."""
        mine, theirs = self.tracks, old.tracks
        self.newest = old.newest
        self.pending = set(old.pending)
        mine.ends[:] = max(self.newest - ADOPTED_SLOTS + 1, theirs.ends[0]), self.newest
        columns.copy(mine.weights, theirs.weights, axis=1)
        for name in ("typical", "last", "level", "cold", "dead", "state"):
            columns.copy(getattr(mine, name), getattr(theirs, name))
        for slot in range(mine.ends[0], self.newest + 1):
            row, old_row = slot % self.depth, slot % old.depth
            mine.ring[row, :, TURN] = mine.misses[:, row] = np.nan
            columns.copy(mine.ring[row], theirs.ring[old_row])
            columns.copy(mine.misses[:, row], theirs.misses[:, old_row])


@kernel
def ring_row(tracks: Tracks, slot: int) -> int:
    """The row of the ring that holds this slot, or -1."""
    return slot % len(tracks.ring) if tracks.ends[0] <= slot <= tracks.ends[1] else -1


@kernel
def own_change(tracks: Tracks, state: Singles1, column: int, age: int) -> float:
    """h r + f[h]: what a state forecasts that its channel will change by, over 1 to FARTHEST slots."""
    return age * float(state[TURN]) + blend.correction(state, tracks.weights, column, tracks.traits.kind[column], age)


@kernel
def is_dead(tracks: Tracks, column: int, row: int) -> bool:
    """Whether this channel's line read exactly 0 in this row of the history. That is a state, and outlasts a gap."""
    line = tracks.traits.line[column]
    return bool(line >= 0 and row >= 0 and tracks.past.values[row, line] == 0)


@entry
def take_in(tracks: Tracks, fresh: Ints1, path: Floats1, slot: int) -> int:
    """Move on the channels that have a new measurement at this slot. Returns the ring's newest slot."""
    row, count = row_of(tracks.past, slot), 0
    if row < 0:
        return int(tracks.ends[1])
    is_new = slot > tracks.ends[1]
    if is_new:
        _turn_ring(tracks, slot)
    kept = ring_row(tracks, slot)
    for column in range(len(fresh)):
        if tracks.last[column] < slot and not math.isnan(tracks.past.values[row, column]):
            fresh[count], count = column, count + 1
            miss = _move(tracks, path, column, row, slot)
            if kept >= 0:
                tracks.misses[column, kept] = miss
        elif is_new:
            tracks.ring[kept, column, TURN] = tracks.misses[column, kept] = math.nan
    for first in range(0, count, BATCH):  # only now, because companions lend their newest rows
        batch = fresh[first : min(first + BATCH, count)]
        for column in batch:
            _borrow(tracks, column, slot)
            prefetch(tracks.weights[0, column], 0)
            prefetch(tracks.weights[0, column], LINE)
        for column in batch:
            blend.prepare(tracks.state[column], tracks.weights[0, column], tracks.traits.kind[column], tracks.timing)
        for column in batch[: BATCH if kept >= 0 else 0]:
            for k in range(tracks.ring.shape[2]):
                tracks.ring[kept, column, k] = tracks.state[column, k]
    return int(tracks.ends[1])


@kernel
def prefetch_state(tracks: Tracks, row: int, column: int) -> None:
    """`row` is of the ring, or -1."""
    for k in range(0, KEPT_ROWS + LINE - 1 if row >= 0 else 0, LINE):
        prefetch(tracks.ring[row, column], min(k, KEPT_ROWS - 1))


@kernel
def _turn_ring(tracks: Tracks, slot: int) -> None:
    """Make this the newest slot, and mark those that were skipped as empty."""
    depth, newest = len(tracks.ring), tracks.ends[1]
    tracks.ends[0] = slot if newest < 0 or slot - newest >= depth else max(tracks.ends[0], slot - depth + 1)
    tracks.ends[1] = slot
    for skipped in range(max(newest + 1, tracks.ends[0]), slot):
        row = skipped % depth
        for column in range(len(tracks.last)):
            tracks.ring[row, column, TURN] = tracks.misses[column, row] = math.nan


@kernel
def _move(tracks: Tracks, path: Floats1, column: int, row: int, slot: int) -> float:
    """Bring a channel's page and records up to its new measurement. Returns the one-step forecast's error, or NaN."""
    traits, state = tracks.traits, tracks.state[column]
    value = tracks.past.values[row, column]
    angle = traits.angle[column]
    dead = is_dead(tracks, column, row)
    gap = slot - tracks.last[column]
    afresh = gap > FARTHEST or dead != tracks.dead[column]
    departure = value - tracks.level[column] - gap * float(state[TURN])
    departure = unwind(departure) if angle else departure
    miss = math.nan
    if afresh:
        state[PAGE:BORROWED] = 0
        state[TURN] = 0.0 if dead else _turn_by_freq(tracks, column, row)
    elif tracks.cold[column]:
        state[TURN] += departure / gap if angle else 0.0
    elif gap == 1:
        miss = blend.score(state, departure, tracks.timing)
        pages.push(state, departure, tracks.timing)
    else:
        _bridge(tracks, path, column, gap, departure)
    if angle:
        state[TURN] = unwind(state[TURN] + pages.take_out_turn(state))  # else a line's noise would wind it up
    state[PACE] = 0.0 if dead else state[TURN] + (value - traits.pace_zero[column]) * traits.pace_gain[column]
    tracks.level[column] = value
    tracks.last[column] = slot
    tracks.cold[column] = afresh
    tracks.dead[column] = dead
    return miss


@kernel
def _turn_by_freq(tracks: Tracks, column: int, row: int) -> float:
    """r = 2 pi (FREQ - nominal) / rate. Without a credible FREQ, the turn stays as it was."""
    traits, turn = tracks.traits, float(tracks.state[column, TURN])
    freq = traits.freq[column]
    if not traits.angle[column] or freq < 0:
        return turn
    off_hz = tracks.past.values[row, freq] - traits.pace_zero[freq]
    return unwind(off_hz * traits.pace_gain[freq]) if abs(off_hz) < CREDIBLE_HZ else turn


@kernel
def _bridge(tracks: Tracks, path: Floats1, column: int, gap: int, departure: float) -> None:
    """Take a page across a gap, along  f[h] + (h / gap)^BEND (departure - f[gap])."""
    state = tracks.state[column]
    for age in range(1, gap + 1):
        path[age] = blend.correction(state, tracks.weights, column, tracks.traits.kind[column], age)
    miss, before = departure - path[gap], 0.0
    per_step = miss / max(pages.growth(tracks.typical[column], tracks.traits.angle[column], gap), 1.0)
    blend.score_gap(state, tracks.weights, column, gap, departure, per_step, tracks.timing)
    for age in range(1, gap + 1):
        here = path[age] + BENT[age] / BENT[gap] * miss
        pages.push(state, here - before, tracks.timing)
        before = here


@kernel
def _borrow(tracks: Tracks, column: int, slot: int) -> None:
    """Copy in the newest rows of a channel's companions, where they were measured in this slot too."""
    traits, state = tracks.traits, tracks.state[column]
    for number in range(COMPANIONS):
        other, first = traits.companions[column, number], BORROWED + number * SHARED
        if other < 0 or tracks.last[other] != slot:
            for k in range(SHARED):
                state[first + k] = 0
            continue
        pace = tracks.state[other, PACE]
        if min(traits.kind[column], traits.kind[other]) <= Kind.I_MAG:  # magnitudes have no pace
            pace = np.float32(0)
        elif max(traits.kind[column], traits.kind[other]) != Kind.DFREQ:
            pace -= state[PACE]
        state[first + PACE] = pace
        for k in range(PAGE, SHARED):
            state[first + k] = tracks.state[other, k]
