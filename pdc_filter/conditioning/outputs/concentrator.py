"""An output that carries several sources' blocks, aligned by timestamp.

Its slots count at its own rate. `Layouts` says what a frame holds, `OutputClock` how it is stamped, and `Alignment`
which of each source's frames go into it.
"""

import math
from typing import NamedTuple

import numpy as np

from c37118 import FrameType
from c37118.framing import pack_prefix, set_prefix
from pdc_filter.conditioning.frames.stream import CLOCK_CODE, Stream
from pdc_filter.conditioning.inputs.changes import Backfilled, Placed, Renumbered
from pdc_filter.conditioning.inputs.links import NO_POSITION
from pdc_filter.conditioning.inputs.store import Cells, Epochs, Row
from pdc_filter.conditioning.outputs.alignment import Alignment
from pdc_filter.conditioning.outputs.combination import Combination
from pdc_filter.conditioning.outputs.layouts import Layouts
from pdc_filter.conditioning.outputs.output import Output, Surroundings
from pdc_filter.conditioning.outputs.output_clock import OutputClock
from pdc_filter.conditioning.outputs.repair import Draft
from pdc_filter.conditioning.outputs.waits import AT_ONCE
from pdc_filter.conditioning.plan import START_UP_WAIT_S, TCP_WAIT_MS, OutputPlan
from pdc_filter.recovery.channels import Ints, Mask

_SILENCE_S = 1.0
_LONGEST_BACKLOG_S = 60.0  # of one source, while it waits for those of the others


class _Joined(NamedTuple):
    """A slot's frame as its sources sent it. If it needs no repair, there is no draft."""

    frame: bytearray
    by_arrival: Mask | None
    draft: Draft | None


class Concentrator(Output):
    """`resume_s` is where the output that it replaces had got to."""

    def __init__(self, plan: OutputPlan, around: Surroundings, resume_s: float | None, now: float) -> None:
        super().__init__(plan, around)
        start_up_s = START_UP_WAIT_S if resume_s is None else TCP_WAIT_MS / 1000  # its consumers are in mid-stream
        self._layouts = Layouts(plan, self.stage, now + start_up_s)
        self._layout: Combination | None = None
        self._is_stale = True  # a change of configuration has not reached the layout yet
        self._clock = OutputClock(plan.name, around.store, around.axis, around.sink.notify)
        rows = [around.store.rows[name] for name in plan.sources]
        self._resume_s = _present_s(rows, plan.longest_hold_s) if resume_s is None else resume_s
        self._aligned = Alignment(around.store, (), (), 0.0, None)
        self._has_new_rows = False
        self._holder: Row | None = None  # only its frame, or the deadline, can release the cursor's slot
        self._heard_at = -math.inf
        self._time_quality = 0
        self._to_resend: set[int] = set()

    @property
    def by_arrival(self) -> tuple[str, ...]:
        return tuple(sorted(self._clock.placed_by_arrival))

    @property
    def problem(self) -> str | None:
        return self._layouts.problem

    @property
    def left_out(self) -> tuple[str, ...]:
        return tuple(self._layouts.left_out)

    @property
    def next_position_s(self) -> float | None:
        return self._resume_s if self._cursor is None else self._position_s(self._cursor)

    def drain(self, now: float) -> None:
        self._layouts.hurry()
        self.pump(now)
        slots = [place.slot(row.newest) for row, place in self._aligned.places.items()]
        self.pump(now, forced_upto=max(slots, default=-math.inf))

    def reconfigured(self, now: float) -> None:
        self._is_stale = True

    def placed(self, change: Placed) -> None:
        row, position = change.row, change.position
        self._hear(change.at)
        if self._holder is None or self._holder is row or self.is_idle:
            self._around.awake[self] = None
        if self._cursor is None and row in self._aligned.places and row.epochs:
            self._clock.skew_s = row.epochs[-1].skew_s  # until the first slot's vote
            self._aligned.shift(self._clock.skew_s)
        place = self._aligned.places.get(row)
        if place is None or not place.is_slot(position) or (slot := place.slot(position)) == self._cursor:
            return
        if self._is_late(slot):
            self._note_late(change, slot)
        elif slot == self._cursor:  # the walk has gone back for it
            self._around.awake[self] = None

    def is_in_time(self, rows: Ints, positions: Ints) -> Mask:
        """Which of these frames it could take as a batch: those that it does not carry, or has not got to."""
        if self._cursor is None or self.is_idle:
            return ~np.isin(rows, [row.number for row in self._rows])
        return ~self._aligned.are_before(self._cursor, rows, positions)

    def placed_many(self, rows: Ints, now: float) -> None:
        """Take note of frames that were `is_in_time`."""
        if self._aligned.carries_any(rows):
            self._hear(now)
            if self._holder is None or self._holder.number in rows:
                self._around.awake[self] = None

    def backfilled(self, change: Backfilled) -> None:
        if change.row in self._aligned.places:
            self._report_late(change.row, change.raw, change.stream, forwarded=False)

    def renumbered(self, change: Renumbered) -> None:
        self._holder = None
        self._around.awake[self] = None
        if (place := self._aligned.places.get(change.row)) is None or self._cursor is None:
            return
        self._aligned.renumbered(place, change.first)
        if (before := change.before) is None:
            return
        for position in before.store.stored(before, max(change.first, place.position(self._cursor))).tolist():
            raw, epoch = before.store.frame(before, position), before.epoch_at(position)
            if raw and epoch and place.is_slot(position):
                self._report_late(change.row, raw, epoch.stream, forwarded=False)

    def needs_from(self, row: Row) -> float:
        if self._layout is None and not self.problem:  # it is waiting for the other configurations
            return -math.inf if self._resume_s is None else self._resume_s * row.rate - 1
        place = self._aligned.places.get(row)
        return math.inf if place is None or self._cursor is None else place.position(self._cursor)

    def make_room(self, row: Row, now: float) -> None:
        oldest = row.newest - (self.plan.longest_hold_s + _LONGEST_BACKLOG_S) * row.rate
        if (last := self._store.newest_between(row, self.needs_from(row), oldest)) == NO_POSITION:
            return
        self._layouts.hurry()
        self.pump(now)
        if place := self._aligned.places.get(row):
            self.pump(now, forced_upto=place.slot(last))

    def _hear(self, now: float) -> None:
        if now - self._heard_at > max(_SILENCE_S, 2 / self._slots_per_s):
            self._waits.resumed_at = now
        self._heard_at = now

    # The layout.

    def _replanned(self, is_new: bool, now: float) -> None:
        self._is_stale = self._has_new_rows = True
        self._aligned.places = {row: place for row, place in self._aligned.places.items() if row in self._rows}
        self._layouts.replan(self.plan, self._rows[0].idcode)

    def _prepare(self, now: float) -> bool:
        if self._is_stale:
            self._lay_out(now)
        while self._to_resend and self._repairer:
            self._resend(self._to_resend.pop(), now)
        return self._layout is not None

    def _lay_out(self, now: float) -> None:
        """Bring in the configurations that the cursor has reached."""
        wanted = {row.name: stream for row in self._rows if (stream := self._stream_due(row))}
        has_all = self._layouts.choose(wanted, now)
        self._is_stale = not has_all or any(wanted.get(row.name) is not row.shared for row in self._rows)
        if not has_all:
            self.deadline = self._layouts.admits_at
        layout = self._layouts.current
        if layout is not self._layout:
            self._switch_to(layout)
        elif layout is not None and (self._has_new_rows or self._aligned.is_outdated):
            self._align(layout)

    def _stream_due(self, row: Row) -> Stream | None:
        """The configuration of the source's next frame to leave."""
        place = self._aligned.places.get(row)
        if place is None or self._cursor is None or not row.epochs:
            return row.epochs[0].shared if row.epochs and self._cursor is None and not self.problem else row.shared
        position = place.position(self._cursor)
        has_new_rate = row.rate != self._aligned.rates[place.part]
        if position > row.newest or row.epochs[-1].shared is not row.shared or has_new_rate:
            return row.shared
        return next((epoch for epoch in reversed(row.epochs) if epoch.first <= position), row.epochs[0]).shared

    def _switch_to(self, layout: Combination | None) -> None:
        position_s, rate = self.next_position_s, self._slots_per_s
        self._layout = layout
        self._use(layout.joined if layout else None)
        if layout is None:
            self._aligned.places = {}
            self._cursor = None
            self._resume_s = position_s
            return
        self._slots_per_s = layout.joined.stream.channels.rate
        if self._cursor is None:
            self._clock.skew_s = next((row.epochs[-1].skew_s for row in self._rows if row.epochs), 0.0)
        self._align(layout)
        if position_s is not None and (self._cursor is None or rate != self._slots_per_s):
            self._cursor = math.ceil((position_s - self._clock.skew_s) * self._slots_per_s - 1e-3)
            self._sent_upto = self._counted_upto = self._cursor - 1
        elif self._cursor is None:
            self._cursor = self._next_with_frame(None)

    def _align(self, layout: Combination) -> None:
        self._aligned = Alignment(self._store, layout.joined.parts, layout.strides, self._clock.skew_s, self._aligned)
        self._has_new_rows = False
        self._await(self._aligned.rows)

    # The walk.

    def _position_s(self, slot: int) -> float:
        return slot / self._slots_per_s + self._clock.skew_s

    def _has_content(self, slot: int) -> bool:
        self._holder = None
        cells = self._at_cursor = self._aligned.cells(slot)
        if cells.present.any():
            return True
        may_fill = self._aligned.had_frame_within(cells, self._around.models.plan.reach_s)
        return slot > self._counted_upto and bool(may_fill.any())

    def _next_with_frame(self, slot: int | None) -> int | None:
        return min((following for following, _ in self._aligned.following(slot)), default=None)

    def _passed_at(self, cells: Cells, slot: int) -> float:
        if not (self._store.newest[cells.rows] > cells.positions).any():
            return math.inf
        return min((self._store.arrived_at[cell] for _, cell in self._aligned.following(slot)), default=math.inf)

    def _first_not_lost(self, now: float) -> float:
        return (self._waits.lost_through_s(now) - self._clock.skew_s) * self._slots_per_s + 1

    def _ready_at(self, slot: int, now: float) -> float:
        cells = self._at_cursor if slot == self._cursor else self._aligned.cells(slot)
        if cells.whole.all():
            return AT_ONCE
        position_s = self._position_s(slot)
        due_at = self._around.axis.earliest_origin_s + position_s
        ready_at = self._waits.ready_at(cells, due_at, lambda: self._passed_at(cells, slot))
        if ready_at > now:
            if slot == self._cursor and self._waits.holder is not None:
                self._holder = self._aligned.rows[self._waits.holder]
            return ready_at
        if self.plan.looks_ahead and slot == self._cursor and (draft := self._join(slot, cells).draft):
            return self._far_side_at(draft, position_s, now)
        return AT_ONCE

    def _emit(self, slot: int, now: float) -> int:
        assert self._repairer is not None
        cells, has_left = self._at_cursor, True
        epochs = self._store.epochs(cells)
        is_counted = self._is_counted(slot, self._position_s(slot), now)
        moved = self._follow_majority(cells, epochs)
        slot += moved
        frame, by_arrival, draft = self._join(slot, cells, epochs)
        self._clock.remark_on(self._aligned.names, epochs, cells.present, by_arrival)
        if is_counted:
            self._send(self._repairer.sealed(frame, by_arrival))
            self._report_parts(cells, cells.present, forwarded=True)
        elif draft is None:
            self._send(self._repairer.sealed(frame, by_arrival))
            self._repairer.patcher.remember(bytes(frame))
            self._ledger.whole()
        else:
            has_left = self._repairer.leave(draft, self._ledger, now)
            if draft.untouched is not None:  # frames of a configuration that the layout does not follow
                self._report_parts(cells, cells.present & ~draft.present, forwarded=False)
        self._aligned.passed(cells)
        self._passed(slot, has_left)
        self._repairer.estimator.passed(cells.positions)
        return moved

    def _follow_majority(self, cells: Cells, epochs: Epochs) -> int:
        """Returns how many slots that moves the output's timestamps."""
        is_live = self._aligned.had_frame_within(cells, max(self._around.models.plan.max_gap_s, _SILENCE_S))
        before_s = self._clock.skew_s
        self._clock.vote(cells, epochs, is_live)
        if self._clock.skew_s == before_s:
            return 0
        self._aligned.shift(self._clock.skew_s)
        # Each is rounded as the alignment rounds it, or a position could be skipped.
        moved = round(before_s * self._slots_per_s) - round(self._clock.skew_s * self._slots_per_s)
        self._sent_upto += moved
        self._counted_upto += moved
        return moved

    def _time_s(self, slot: int) -> float:
        return slot / self._slots_per_s

    # Frames.

    def _join(self, slot: int, cells: Cells, epochs: Epochs | None = None) -> _Joined:
        assert self._layout is not None
        store, joined = self._store, self._layout.joined
        epochs = epochs or store.epochs(cells)
        present = cells.present & (epochs.signature == joined.signatures)
        received = store.frames[cells.at].tolist()
        frame, qualities = joined.join(received, present)
        by_arrival = self._clock.by_arrival(epochs)
        qualities = qualities[present if by_arrival is None else present & ~by_arrival]
        if len(qualities):
            self._time_quality = int(qualities[(qualities & CLOCK_CODE).argmin()])
        soc, fracsec = joined.stream.schedule.stamp(slot)
        idcode = self._layout.frame.idcode
        set_prefix(frame, pack_prefix(FrameType.DATA, len(frame), idcode, soc % 2**32, fracsec, self._time_quality, 1))
        if (present & cells.whole).all():
            return _Joined(frame, by_arrival, None)
        suspects = store.suspects(cells, present) if self._around.models.plan.replace_suspect else {}
        untouched = epochs.loose | (epochs.signature != joined.signatures)
        facts = self._time_s(slot), cells.positions, joined.read(bytes(frame), suspects), present, received, suspects
        return _Joined(frame, by_arrival, Draft(*facts, untouched if untouched.any() else None, by_arrival))

    def _note_late(self, change: Placed, slot: int) -> None:
        forwards = self.plan.forward_late and self._aligned.is_kept(slot)
        if forwards:
            self._to_resend.add(slot)
            self._around.awake[self] = None
        self._report_late(change.row, change.raw, change.stream, forwards)

    def _report_parts(self, cells: Cells, parts: Mask, forwarded: bool) -> None:
        for part in parts.nonzero()[0].tolist():
            row = self._store.row(cells.rows[part])
            if epoch := row.epoch_at(cells.positions[part]):
                self._report_late(row, self._store.frames.item(cells.at[part]), epoch.stream, forwarded)

    def _resend(self, slot: int, now: float) -> None:
        """Send an old slot again, with all that has come for it since."""
        assert self._repairer is not None
        if not self._aligned.is_kept(slot):  # the rest of the batch has pushed it out
            return
        frame, by_arrival, draft = self._join(slot, self._aligned.cells(slot))
        if draft is None:
            self._send(self._repairer.sealed(frame, by_arrival))
        else:
            self._repairer.leave(draft, None, now)


def _present_s(rows: list[Row], hold_s: float) -> float | None:
    """The first position that one of these sources has yet to deliver, among those that are still delivering."""
    next_s = [(row.newest + 1) / row.rate for row in rows if row.newest > NO_POSITION]
    return min((position_s for position_s in next_s if position_s > max(next_s) - hold_s), default=None)
