"""The walk that every output makes through its slots.

A slot leaves when it is ready, in order. Slots with nothing in them are not sent, but are counted as they fall due.
If their frames come after all, as when a device empties its buffer on reconnecting, the walk goes back for them: they
are late and get no estimates, but nothing has left in their place, so they are still in order.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field

from c37118.framing import readdressed
from pdc_filter.conditioning.conversion.stage import Stage
from pdc_filter.conditioning.frames.joining import JoinedStream
from pdc_filter.conditioning.frames.record import SlotRecord
from pdc_filter.conditioning.frames.stream import Reading, Stream
from pdc_filter.conditioning.inputs.axis import TimeAxis
from pdc_filter.conditioning.inputs.changes import Backfilled, Placed, Renumbered
from pdc_filter.conditioning.inputs.store import Row, SlotStore
from pdc_filter.conditioning.models.estimates import NO_ESTIMATES, Estimates
from pdc_filter.conditioning.models.registry import Models
from pdc_filter.conditioning.notices import Gap, Late, Sink
from pdc_filter.conditioning.outputs.delays import DelayWatch
from pdc_filter.conditioning.outputs.ledger import Ledger
from pdc_filter.conditioning.outputs.repair import Draft, Repairer
from pdc_filter.conditioning.outputs.waits import AT_ONCE, Waits
from pdc_filter.conditioning.plan import OutputPlan
from pdc_filter.conditioning.status import Accounts, OutputStatus


@dataclass(frozen=True)
class Surroundings:
    """What all the outputs of an engine share. An output puts itself in `awake` when it needs `pump`."""

    store: SlotStore
    axis: TimeAxis
    models: Models
    sink: Sink
    awake: dict["Output", None]
    outputs_of: dict[Row, list["Output"]] = field(default_factory=dict)
    accounts: dict[str, Accounts] = field(default_factory=dict)  # by name; they outlast the outputs


class Output(ABC):
    """A reader of its sources' rows. Call `replan` before anything else.

    Attributes:
        deadline: when `pump` next has something to do, if no frame comes first.
        is_idle: no slot from the cursor on has anything in it.
        stage: takes its configurations, and its frames if they are converted.
    """

    def __init__(self, plan: OutputPlan, around: Surroundings) -> None:
        self.plan = plan
        self.deadline = math.inf
        self._around = around
        self._store = around.store
        self._sink = around.sink
        self._accounts = around.accounts.setdefault(plan.name, Accounts())
        self.stage = Stage(plan, around.sink, self._accounts)
        self._rows: list[Row] = []
        self._ledger = Ledger(plan.name, around.sink.notify, self._accounts)
        self._repairer: Repairer | None = None
        self._waits = Waits(around.store, [], plan, 0.0)
        self._delays = DelayWatch(around.sink.notify)
        self._slots_per_s = 1.0
        self._cursor: int | None = None  # the next slot to leave
        self._sent_upto = -math.inf  # the walk cannot go back to this slot
        self._counted_upto = -math.inf
        self.is_idle = False

    @property
    def by_arrival(self) -> tuple[str, ...]:
        """The sources that it places by arrival."""
        return ()

    @property
    def problem(self) -> str | None:
        """Why it can send nothing."""
        return None

    @property
    def left_out(self) -> tuple[str, ...]:
        """The sources whose configurations do not fit it."""
        return ()

    @property
    @abstractmethod
    def next_position_s(self) -> float | None:
        """Where the cursor is on the time axis."""

    def replan(self, plan: OutputPlan, now: float) -> None:
        """Carry on from the same slot, under a plan of the same kind. Call `pump` afterwards."""
        self._stop_reading()
        self._rows = [self._store.rows[name] for name in plan.sources]
        for row in self._rows:
            self._around.outputs_of.setdefault(row, []).append(self)
        self._ledger.keep(plan.sources)
        self.stage.replan(plan)
        is_new, self.plan = plan != self.plan, plan
        self._replanned(is_new, now)

    def begin(self, now: float) -> None:
        """If it is added during an outage, it neither counts nor fills the slots that were lost before it."""
        if self._prepare(now) and self._cursor is not None and self._next_with_frame(self._cursor - 1) is None:
            self._counted_upto = max(self._counted_upto, self._first_not_lost(now) - 1)

    def close(self) -> None:
        self.stage.flush()
        self._stop_reading()
        self._ledger.close()

    def close_gaps(self) -> None:
        self._ledger.close_gaps()

    def pump(self, now: float, forced_upto: float = -math.inf) -> None:
        """Send every slot that is ready, and set `deadline`. Slots up to `forced_upto` wait for nothing."""
        self._walk(now, forced_upto, math.inf)

    def _walk(self, now: float, forced_upto: float, last: float) -> None:
        """Send the slots that are ready, as far as the `last`."""
        self.deadline = math.inf
        self.is_idle = False
        while (self._cursor is None or self._cursor <= last) and self._prepare(now):
            if (slot := self._cursor) is None:
                return
            has_content = self._has_content(slot)
            stop = slot + 1 if has_content else self._next_with_frame(slot)
            if stop is None:
                self.is_idle = True
                self._give_up(slot, self._first_not_lost(now))
                return
            if stop - 1 > forced_upto and (ready_at := self._ready_at(stop - 1, now)) > now:
                self.deadline = min(self.deadline, ready_at)
                return
            if has_content:
                forced_upto += self._emit(slot, now)
            else:
                self._give_up(slot, stop)

    def status(self, now: float) -> tuple[OutputStatus, list[Gap]]:
        """Its counts, and the gaps that are still open."""
        if self.is_idle and self._cursor is not None:
            self._give_up(self._cursor, self._first_not_lost(now))
        troubles = self.problem or self.stage.problem, self._delays.delay, self._delays.too_late, self.left_out
        status = OutputStatus(self.plan.name, self._accounts.frames, self._ledger.tallies(), *troubles, self.by_arrival)
        return status, list(self._ledger.open_gaps() or ())

    def watch_delays(self, now: float) -> None:
        """Tell the log whom it waits for, and who comes too late."""
        if len(self._waits.rows) > 1 and self._repairer is not None:
            self._delays.look(self.plan, self._waits.rows, self._waits.lags(self._around.axis.earliest_origin_s), now)
        else:
            self._delays.delay, self._delays.too_late = None, ()

    @abstractmethod
    def drain(self, now: float) -> None:
        """Send every slot that has a frame, without waiting."""

    @abstractmethod
    def reconfigured(self, now: float) -> None:
        """One of its sources has a new configuration. Call `pump` afterwards."""

    # As a reader of the store.

    @abstractmethod
    def placed(self, change: Placed) -> None:
        """Take note of a frame, and send nothing yet: the store may hold others that it has not heard of."""

    @abstractmethod
    def backfilled(self, change: Backfilled) -> None: ...

    @abstractmethod
    def renumbered(self, change: Renumbered) -> None: ...

    @abstractmethod
    def needs_from(self, row: Row) -> float:
        """The oldest of a row's positions that it has yet to send."""

    @abstractmethod
    def make_room(self, row: Row, now: float) -> None:
        """A row's ring is filling. Send what is too far behind its newest frame, without waiting."""

    # The steps of the walk.

    @abstractmethod
    def _replanned(self, is_new: bool, now: float) -> None:
        """The plan `is_new`, or else only the sources' links or the repair settings may be."""

    @abstractmethod
    def _prepare(self, now: float) -> bool:
        """Announce the configuration that the cursor has reached. Returns whether there is one."""

    @abstractmethod
    def _has_content(self, slot: int) -> bool:
        """Whether a slot has a frame, or may get estimates."""

    @abstractmethod
    def _next_with_frame(self, slot: int) -> int | None: ...

    @abstractmethod
    def _first_not_lost(self, now: float) -> float:
        """While idle, the first slot that is not lost yet."""

    @abstractmethod
    def _ready_at(self, slot: int, now: float) -> float: ...

    @abstractmethod
    def _emit(self, slot: int, now: float) -> int:
        """Send the cursor's slot, and move on. Returns how many slots the output's clock has moved."""

    @abstractmethod
    def _time_s(self, slot: int) -> float | None:
        """The Unix time of a slot, or None if it is one that no frame was due for."""

    # For those steps.

    def _use(self, joined: JoinedStream | None) -> None:
        """Go on in a new layout."""
        self._ledger.use(joined)
        before, self._repairer = self._repairer, None
        if joined is not None:
            self._repairer = Repairer(self.plan, joined, self._around.models, self._sink, self._send, before)

    def _await(self, rows: list[Row]) -> None:
        """Wait for these rows' links from now on."""
        resumed_at = self._waits.resumed_at
        self._waits = Waits(self._store, rows, self.plan, self._around.models.plan.max_gap_s)
        self._waits.resumed_at = resumed_at

    def _is_late(self, slot: int) -> bool:
        """Take note of a frame that has come for this slot. Returns whether the slot is past recall."""
        if slot <= self._sent_upto:
            return True
        if self._cursor is None or slot < self._cursor:
            self._cursor = slot
        return False

    def _is_counted(self, slot: int, position_s: float, now: float) -> bool:
        """Whether a slot was given up before its frames came.

        A source that was paused, and now goes on steadily from where it stopped, is no backlog: it starts a new count.
        """
        is_far_back = slot < self._counted_upto - self._slots_per_s
        if is_far_back and self._waits.is_on_schedule(position_s, now):
            self._counted_upto = slot - 1
        return slot <= self._counted_upto

    def _far_side_at(self, draft: Draft, position_s: float, now: float) -> float:
        """When to stop holding a slot for later measurements of what it lacks."""
        assert self._repairer is not None
        ends_at, wanted = self._waits.ends_at(position_s), self._repairer.wanted(draft)
        if ends_at <= now or wanted is None:
            return AT_ONCE
        return ends_at if self._repairer.estimator.awaits_far_side(draft.positions, wanted, now) else AT_ONCE

    def _passed(self, slot: int, has_left: bool) -> None:
        self._cursor = slot + 1
        if has_left:
            self._sent_upto = slot
        if slot > self._counted_upto:
            self._counted_upto = slot

    def _give_up(self, first: int, stop: float) -> None:
        """Pass over slots that have nothing in them."""
        if stop <= first:
            return
        self._cursor = stop = math.floor(stop)
        first = int(max(first, self._counted_upto + 1))
        if first < stop and (time_s := self._time_s(first)) is not None:
            self._ledger.skip(time_s, stop - first)
            self._counted_upto = stop - 1

    def _send(self, frame: bytes, estimates: Estimates = NO_ESTIMATES, received: Reading | None = None) -> bytes:
        if self.plan.idcode is not None:
            frame = readdressed(frame, self.plan.idcode)
        if self.stage.converted is None and not self.plan.takes_records:
            self._sink.send_data(self.plan.name, frame)
            self._accounts.frames += 1
        else:
            assert self._repairer is not None
            stream = self._repairer.joined.stream
            self.stage.send_slot(SlotRecord(frame, stream, estimates.columns, estimates.bounds, received))
        return frame

    def _report_late(self, row: Row, raw: bytes, stream: Stream, forwarded: bool) -> None:
        self._ledger.late(row.name)
        self._sink.notify(Late(self.plan.name, row.name, raw, stream, forwarded))

    def _stop_reading(self) -> None:
        for row in self._rows:
            self._around.outputs_of[row].remove(self)
        self._rows = []
