"""An output that repeats one source, byte for byte wherever nothing needs repair. Its slots are the source's positions.

Unless the user has set a wait without `forward_late`, it stands in for a wire: a measurement is forwarded whenever it
comes, even after its substitute.
"""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from c37118.framing import set_time, time_quality_of
from pdc_filter.conditioning.frames.joining import JoinedStream, Part
from pdc_filter.conditioning.frames.stream import Stream
from pdc_filter.conditioning.inputs.changes import Backfilled, Placed, Renumbered
from pdc_filter.conditioning.inputs.links import NO_POSITION
from pdc_filter.conditioning.inputs.store import Row
from pdc_filter.conditioning.outputs.output import Output, Surroundings
from pdc_filter.conditioning.outputs.repair import Draft
from pdc_filter.conditioning.outputs.waits import AT_ONCE
from pdc_filter.conditioning.plan import OutputPlan, slots_in

_PRESENT, _LOST = np.ones(1, bool), np.zeros(1, bool)


class Mirror(Output):
    """`resume_s` is where the output that it replaces had got to."""

    def __init__(self, plan: OutputPlan, around: Surroundings, resume_s: float | None) -> None:
        super().__init__(plan, around)
        self._row = row = around.store.rows[plan.sources[0]]
        self._announced: Stream | None = None
        self._last_frame = row.newest  # the last position passed that had one
        self._reach = 0
        self._looks_ahead = False
        self._to_forward: deque[Placed | Backfilled] = deque()
        if row.newest > NO_POSITION:
            self._cursor = row.newest + 1 if resume_s is None else math.ceil(resume_s * row.rate - 1e-3)
            self._sent_upto = self._cursor - 1

    @property
    def next_position_s(self) -> float | None:
        return None if self._cursor is None else self._cursor / self._row.rate

    def drain(self, now: float) -> None:
        self.pump(now, forced_upto=self._row.newest)

    def reconfigured(self, now: float) -> None:
        """`_prepare` notices, when the cursor gets there."""

    def pump(self, now: float, forced_upto: float = -math.inf) -> None:
        """A late frame takes its turn after the frames that came before it, if those are ready."""
        while self._to_forward:
            late = self._to_forward.popleft()
            is_announced = self._announced is late.stream
            self._walk(now, -math.inf if is_announced else late.newest, late.newest)
            if self._announced is not late.stream:
                self._announce(late.stream)
            self._send(late.raw)
            self._report_late(late.row, late.raw, late.stream, forwarded=True)
        self._walk(now, forced_upto, math.inf)

    def placed(self, change: Placed) -> None:
        self._around.awake[self] = None
        if change.position != self._cursor and self._is_late(change.position):
            self.backfilled(change)

    def backfilled(self, change: Placed | Backfilled) -> None:
        if self.plan.forward_late or self.plan.wait_ms is None:
            self._to_forward.append(change)
            self._around.awake[self] = None
        else:
            self._report_late(change.row, change.raw, change.stream, forwarded=False)

    def renumbered(self, change: Renumbered) -> None:
        self._around.awake[self] = None
        if change.before is not None:
            self._read_from(change.before)
            self.drain(change.at)
            self._read_from(change.row)
        if change.before is not None or (self._cursor is not None and change.first < self._cursor):
            self._cursor = None
            self._sent_upto = self._counted_upto = -math.inf
            self._last_frame = NO_POSITION

    def needs_from(self, row: Row) -> float:
        return math.inf if self._cursor is None else self._cursor

    def make_room(self, row: Row, now: float) -> None:
        self.pump(now, forced_upto=self._store.newest_between(row, self.needs_from(row), row.newest - row.reach))

    def _read_from(self, row: Row) -> None:
        self._row = row
        self._store = row.store
        self._tune()

    def _replanned(self, is_new: bool, now: float) -> None:
        self._tune()
        if is_new:
            self._announced = None

    def _tune(self) -> None:
        repair = self._around.models.plan
        self._slots_per_s = self._row.rate
        self._reach = slots_in(repair.reach_s, self._row.rate)
        self._looks_ahead = self.plan.looks_ahead and not repair.causal
        self._await([self._row])

    def _prepare(self, now: float) -> bool:
        row = self._row
        if self._announced is row.stream:
            return row.stream is not None
        epoch = None if self._cursor is None else row.epoch_at(self._cursor)
        if epoch is None and self._cursor is not None and self._cursor <= row.newest:  # between two epochs
            epoch = next((later for later in row.epochs if later.first > self._cursor), None)
        due = epoch.stream if epoch else row.stream
        if due is not None and due is not self._announced:
            self._announce(due)
        return True

    def _announce(self, stream: Stream) -> None:
        is_first = self._repairer is None
        self._announced = stream
        self._use(JoinedStream([Part.of(self._row.name, stream)]))
        self._tune()
        if is_first and self._cursor is not None:
            self._recall_past(stream, self._cursor)
        self.stage.send_config(self.plan.name, replace(stream.frame, idcode=self.plan.idcode or stream.frame.idcode))

    def _recall_past(self, stream: Stream, cursor: int) -> None:
        """An output that is added in mid-stream has the same last usable blocks as the others."""
        assert self._repairer is not None
        for position in self._store.stored(self._row, cursor - self._reach - 1).tolist():
            if position < cursor and (epoch := self._row.epoch_at(position)) and epoch.stream is stream:
                reading = self._store.reading(self._row, position)
                self._repairer.patcher.remember(reading.raw, reading)

    def _has_content(self, slot: int) -> bool:
        epoch = self._row.epoch_at(slot)
        if epoch is None:
            return False
        may_fill = slot - self._last_frame <= self._reach and slot > self._counted_upto and not epoch.loose
        return may_fill or self._store.cell(self._row, slot) is not None

    def _next_with_frame(self, slot: int) -> int | None:
        if slot > self._row.newest:
            return None
        later = self._store.stored(self._row, slot + 1)
        return int(later[0]) if len(later) else None

    def _first_not_lost(self, now: float) -> float:
        return self._waits.lost_through_s(now) * self._row.rate + 1 if self._row.timed else -math.inf

    def _ready_at(self, slot: int, now: float) -> float:
        row, store = self._row, self._store
        cell = store.cell(row, slot)
        if cell is not None and (store.whole[cell] or (len(row.links) == 1 and not self._looks_ahead)):
            return AT_ONCE
        if not row.timed:  # a file can afford to wait out any reordering
            is_held = slot >= store.held_from[row.number]
            return AT_ONCE if cell is not None or (row.newest - slot >= row.rate and not is_held) else math.inf
        if self._waits.is_delay(slot):
            return math.inf
        cells = store.cells(np.array([row.number]), np.array([slot]))
        ready_at = self._waits.ready_at(cells, -math.inf, lambda: self._passed_at(slot))
        is_next = slot == self._cursor and self._announced is row.stream
        if self._looks_ahead and ready_at <= now and is_next and self._has_content(slot):
            return self._far_side_at(self._draft(slot, cell), slot / row.rate, now)
        return ready_at

    def _passed_at(self, slot: int) -> float:
        following = self._next_with_frame(slot)
        cell = None if following is None else self._store.cell(self._row, following)
        return math.inf if cell is None else float(self._store.arrived_at[cell])

    def _emit(self, slot: int, now: float) -> int:
        assert self._repairer is not None
        store, cell, has_left = self._store, self._store.cell(self._row, slot), True
        if cell is not None and slot <= self._counted_upto and self._is_counted(slot, slot / self._row.rate, now):
            self._send(store.frames[cell])
            self._report_late(self._row, store.frames[cell], self._repairer.joined.stream, forwarded=True)
        elif cell is not None and store.whole[cell]:
            self._send(store.frames[cell])
            self._repairer.patcher.remember(store.frames[cell])
            self._ledger.whole()
        else:
            has_left = self._repairer.leave(self._draft(slot, cell), self._ledger, now)
        if cell is not None:
            self._last_frame = slot
        self._passed(slot, has_left)
        self._repairer.estimator.passed((slot,))
        return 0

    def _draft(self, slot: int, cell: int | None) -> Draft:
        epoch = self._row.epoch_at(slot)
        assert epoch is not None
        assert self._repairer is not None
        if cell is not None:
            reading = self._store.reading(self._row, slot)
            suspects = {} if reading.suspect is None else {0: reading.suspect}
            return Draft(epoch.time_s(slot), (slot,), reading, _PRESENT, [reading.raw], suspects)
        frame = self._repairer.patcher.stand_in()
        quality = epoch.time_quality if epoch.leap and self._last_frame < epoch.first else time_quality_of(frame)
        set_time(frame, *epoch.stamp(slot), quality)
        return Draft(epoch.time_s(slot), (slot,), epoch.stream.read(bytes(frame)), _LOST, [b""], {})

    def _time_s(self, slot: int) -> float | None:
        epoch = self._row.epoch_at(slot)
        return None if epoch is None or epoch.loose else epoch.time_s(slot)
