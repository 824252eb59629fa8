"""Reads a recording once, ahead of its repair, and makes a bridge for each outage.

It holds the coarse history and a few seconds of whole rows, and for each open outage the training data from before it.
So its memory does not depend on the length of the recording or of an outage.
"""

import math
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pdc_filter.recovery.channels import Channels, Floats, Ints, Mask
from pdc_filter.recovery.finishing.physics.phase_sets import SET_SIZE, SetFinder
from pdc_filter.recovery.history import LARGEST, NEVER
from pdc_filter.recovery.neighbourhood import Neighbourhood
from pdc_filter.recovery.outage.bridges import Bridge, Span, with_far_end
from pdc_filter.recovery.outage.coarse import KEPT_S, CoarseHistory
from pdc_filter.recovery.outage.course import Course, End
from pdc_filter.recovery.outage.relation import ANCHOR_ROWS, learn
from pdc_filter.recovery.outage.witnesses import Layout, TrainingData, by_pmu

AFTER_S = 60.0  # what follows an outage is learnt from too
PIECE_S = 1.0


@dataclass(frozen=True)
class _Side:
    """The rows of the coarse history beside an outage, running towards it, and the whole row at its edge.

    `sound_edge` lacks the values that may not testify.
    """

    slots: Ints
    edge_slot: int
    edge: Floats
    sound_edge: Floats


@dataclass
class _Gap:
    """Some columns of one PMU, missing from `first`. The rest is from before it, if it has a before."""

    columns: Ints
    first: int
    end: End | None = None
    training: TrainingData | None = None
    side: _Side | None = None
    sets: Ints | None = None


@dataclass(frozen=True)
class _Closed:
    """A gap that has ended at the edge of `side`, and the columns that were `live` just before."""

    gap: _Gap
    side: _Side
    live: Mask


class OutageScanner:
    """Bridges the gaps that are longer than `shortest_s` and no longer than `longest_s`.

    A gap at either end of the recording is bridged from its one side.
    """

    def __init__(self, channels: Channels, shortest_s: float, longest_s: float) -> None:
        self._channels = channels
        self._neighbourhood = Neighbourhood(channels)
        self._layout = Layout(self._neighbourhood)
        self._coarse = CoarseHistory(channels)
        self._finder = SetFinder(channels)
        self._shortest = math.floor(shortest_s * channels.rate + 1e-6)
        self._longest = longest_s * channels.rate + 1e-6
        self._piece = max(1, min(round(PIECE_S * channels.rate), self._shortest))  # no long gap fits inside one
        self._recent: deque[tuple[Ints, Floats, Floats]] = deque()
        self._last = np.zeros(len(channels), np.int64)
        self._away = np.zeros(len(channels), bool)
        self._open: list[_Gap] = []
        self._closed: deque[_Closed] = deque()
        self._start = self._newest = -NEVER

    @property
    def settled(self) -> int:
        """Every bridge that starts before this slot has been given."""
        waiting = (*self._open, *(closed.gap for closed in self._closed))
        return min([self._newest - self._shortest, *(gap.first for gap in waiting)])

    def add(self, slots: Ints, values: Floats, unsynced: Mask | None = None) -> Iterator[Bridge]:
        """Take (slots, channels) at increasing slots, and give the bridges that they complete."""
        fresh = slots > np.maximum.accumulate(np.append(self._newest, slots[:-1]))
        if not fresh.all():
            slots, values, unsynced = slots[fresh], values[fresh], None if unsynced is None else unsynced[fresh]
        if len(slots) and self._start == -NEVER:
            self._start = int(slots[0])
            self._last[:] = self._start - 1
        for rows in np.split(np.arange(len(slots)), np.flatnonzero(np.diff(slots // self._piece)) + 1):
            if len(rows):
                piece = np.where(abs(values[rows]) < LARGEST, values[rows], np.nan)
                barred = self._barred(piece, None if unsynced is None else unsynced[rows])
                yield from self._take(slots[rows], piece, piece if barred is None else np.where(barred, np.nan, piece))

    def _barred(self, piece: Floats, unsynced: Mask | None) -> Mask | None:
        """The row before the piece shows whether its first is a repeat."""
        before = self._recent[-1][1][-1:] if self._recent else np.full((1, piece.shape[1]), np.nan)
        clock_off = np.vstack([unsynced[:1], unsynced]) if unsynced is not None and unsynced.any() else None
        barred = self._neighbourhood.barred_in_recording(np.vstack([before, piece]), clock_off)
        return None if barred is None else barred[1:]

    def finish(self) -> Iterator[Bridge]:
        self._open_gaps(np.full(len(self._last), self._newest + 1))
        while self._closed:
            yield from self._bridges(self._closed.popleft())
        for gap in self._open:
            length = self._newest + 1 - gap.first
            if gap.end and gap.sets is not None and length <= self._longest:
                course = Course(self._channels, gap.columns, [gap.end])
                bridge = Bridge(gap.columns, gap.first, self._newest + 1, length, course, gap.sets)
                yield self._related(bridge, gap.training, gap.first - 1)

    def _take(self, slots: Ints, values: Floats, sound: Floats) -> Iterator[Bridge]:
        while self._closed and slots[-1] - self._closed[0].side.edge_slot > AFTER_S * self._channels.rate:
            yield from self._bridges(self._closed.popleft())
        seen = ~np.isnan(values)
        is_back = np.any(seen, axis=0)
        following = np.where(is_back, slots[seen.argmax(0)], slots[-1] + 1)
        self._recent.append((slots, values, sound))
        self._open_gaps(following)
        if (is_back & self._away).any():
            self._close_gaps(is_back, following)
        self._last[is_back] = slots[len(slots) - 1 - seen[::-1].argmax(0)][is_back]
        self._newest = int(slots[-1])
        for row in np.flatnonzero(slots % self._coarse.stride == 0):
            self._coarse.put(int(slots[row]), sound[row])
        self._open = [gap for gap in self._open if self._newest - gap.first < self._longest]
        for gap in self._open:
            self._seek_witnesses(gap)
        while self._recent[0][0][-1] < self._newest - self._shortest - 1:
            self._recent.popleft()

    def _open_gaps(self, following: Ints) -> None:
        """`following` is the first slot at which each column may next be measured."""
        lost = np.flatnonzero(~self._away & (following - self._last - 1 > self._shortest))
        self._away[lost] = True
        sides: dict[int, _Side] = {}
        for last, columns in by_pmu(self._channels, lost, self._last[lost]):
            gap = _Gap(columns, last + 1)
            if last >= self._start:
                if last not in sides:
                    sides[last] = self._side(last, self._coarse.slots_within(-NEVER, last - 1))
                gap.side, gap.end = sides[last], self._end(sides[last], columns)
                gap.sets = self._sets(sides[last], columns)
                self._seek_witnesses(gap)
            self._open.append(gap)

    def _seek_witnesses(self, gap: _Gap) -> None:
        """Try once some other PMU has been measured since the gap began, unless the history from before is gone."""
        live = self._last >= max(self._newest - self._piece, gap.first + self._piece // 2)
        if gap.side and live.any():
            if self._newest - gap.first < KEPT_S * self._channels.rate:
                gap.training = self._gather(gap.side, gap.columns, live)
            gap.side = None

    def _close_gaps(self, is_back: Mask, following: Ints) -> None:
        self._away &= ~is_back
        sides: dict[int, _Side] = {}
        for gap in self._open:
            back = np.flatnonzero(is_back[gap.columns])
            for stop in np.unique(following[gap.columns[back]]).tolist():
                chosen = back[following[gap.columns[back]] == stop]
                if stop - gap.first <= self._longest:
                    if stop not in sides:
                        sides[stop] = self._side(stop, np.zeros(0, np.int64))
                    part = _Gap(gap.columns[chosen], gap.first, gap.end and gap.end.only(chosen), gap.training)
                    part.sets = gap.sets
                    self._closed.append(_Closed(part, sides[stop], self._last >= stop - 2 * self._piece - 1))
            if len(back):
                still = np.flatnonzero(~is_back[gap.columns])
                gap.columns, gap.end = gap.columns[still], gap.end and gap.end.only(still)
        self._open = [gap for gap in self._open if len(gap.columns)]

    def _bridges(self, closed: _Closed) -> list[Bridge]:
        gap, stop = closed.gap, closed.side.edge_slot
        side = replace(closed.side, slots=self._coarse.slots_within(stop + 1, NEVER)[::-1])
        far = self._end(side, gap.columns)
        sets = self._sets(side, gap.columns) if gap.sets is None else gap.sets

        def bridge(first: int, until: int, *ends: End) -> Bridge:
            course = Course(self._channels, gap.columns, list(ends))
            return Bridge(gap.columns, first, until, stop - gap.first, course, sets)

        def from_far_side(plain: Bridge) -> Bridge:
            return self._related(plain, self._gather(side, gap.columns, closed.live), stop)

        if gap.end is None:
            return [from_far_side(bridge(gap.first, stop, far))]
        if (gap.end.dead != far.dead).any():  # a dead line is a state: each half of the gap has that of its own end
            half = (gap.first + stop) // 2
            before = self._related(bridge(gap.first, half, gap.end), gap.training, gap.first - 1)
            return [before, from_far_side(bridge(half, stop, far))]
        if gap.training is None:
            return [from_far_side(bridge(gap.first, stop, gap.end, far))]
        return [self._pinned(bridge(gap.first, stop, gap.end, far), gap.training, side)]

    def _pinned(self, bridge: Bridge, training: TrainingData, side: _Side) -> Bridge:
        """Learn from both sides, and measure the miss at the far one."""
        stop, anchor = bridge.stop, bridge.first - 1
        bridge = self._related(bridge, training.with_side(self._coarse, side.slots, side.sound_edge), anchor)
        near = side.slots[side.slots - stop < ANCHOR_ROWS * self._coarse.stride][1 - ANCHOR_ROWS :]
        rows = np.vstack([self._coarse.read(near, np.arange(len(self._channels))), side.sound_edge])
        if bridge.span is None or (relation := with_far_end(bridge.span.relation, rows)) is None:
            return bridge
        return replace(bridge, span=Span(relation, anchor, stop - anchor))

    def _related(self, bridge: Bridge, training: TrainingData | None, anchor: int) -> Bridge:
        with suppress(np.linalg.LinAlgError):
            if training:
                return replace(bridge, span=Span(learn(training, self._channels), anchor))
        return bridge

    def _gather(self, side: _Side, columns: Ints, live: Mask) -> TrainingData | None:
        return self._layout.gather(self._coarse, side.slots, side.sound_edge, columns, live)

    def _side(self, edge_slot: int, slots: Ints) -> _Side:
        held, values, sound = next(piece for piece in self._recent if piece[0][-1] >= edge_slot)
        row = held.searchsorted(edge_slot)
        return _Side(slots, edge_slot, values[row].copy(), sound[row].copy())

    def _sets(self, side: _Side, columns: Ints) -> Ints:
        """The three-phase sets of the PMU that has these columns."""
        pmu = int(self._channels.pmu[columns[0]])
        if pmu not in self._finder.pmus:
            return np.zeros((0, SET_SIZE), np.int64)
        own = self._finder.columns_of(pmu)
        return self._finder.find(pmu, np.vstack([self._coarse.read(side.slots, own), side.edge[own]]))

    def _end(self, side: _Side, columns: Ints) -> End:
        rows = np.vstack([self._coarse.read(side.slots, columns), side.edge[columns]])
        dead = self._neighbourhood.dead(side.edge)[columns]
        return End.of(np.append(side.slots, side.edge_slot), rows, self._channels.is_angle[columns], dead)
