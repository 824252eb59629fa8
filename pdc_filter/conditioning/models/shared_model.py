"""One model for all the sources at one rate, so that each informs the others' estimates.

The rules, and their reasons:

- A frame reaches the model only when an estimate needs it, or after frames have left. Good data never waits for it.
- When the sources' channels change, the model is built afresh and adopts the old one's history. That is slow for a
  wide one, so sources that connect together join it together.
- If the estimator raises, rotating hold stands in and the stream flows on.
- In a file, the model sees a slot only once that has left, and is tended at every slot. So an estimate uses only the
  past, and does not depend on how the file was cut into batches.
"""

import heapq
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pdc_filter.conditioning.frames import angle_units
from pdc_filter.conditioning.frames.stream import Stream
from pdc_filter.conditioning.inputs.links import NO_POSITION
from pdc_filter.conditioning.inputs.store import Row, SlotStore
from pdc_filter.conditioning.models.columns import Columns
from pdc_filter.conditioning.models.findings import LIVE_SCAN_SLOTS, MOST_SCAN_SLOTS, Findings
from pdc_filter.conditioning.models.groups import SourceGroup
from pdc_filter.conditioning.notices import Notice, Remark
from pdc_filter.conditioning.plan import RepairPlan
from pdc_filter.conditioning.status import StandIn
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Floats, Ints, Mask
from pdc_filter.recovery.effort import Effort
from pdc_filter.recovery.model import Estimate, Model

_REBUILD_AFTER_S = 0.5
_REBUILD_S_PER_CHANNEL = 2e-4  # between rebuilds that an estimate asks for; a few times what one takes
_RETRY_AFTER_S = 60.0  # how long rotating hold stands in for an estimator that raised


class Health(NamedTuple):
    """What a model knows of one source. See `SourceStatus`."""

    rank: int
    recent_error: Floats
    suspect: Mask
    stand_ins: dict[int, StandIn]


class _Built(NamedTuple):
    """A model, and all that goes with its columns."""

    model: Model
    columns: Columns
    findings: Findings
    angle_units: list[angle_units.AngleUnits]  # by group


class SharedModel:
    """A reader of the store.

    Attributes:
        measured_at: (columns + 1,) each column's newest measurement that has reached the model. The last entry, which
            column -1 finds, is never measured.
    """

    def __init__(self, store: SlotStore, rate: float, notify: Callable[[Notice], None]) -> None:
        self._store = store
        self._rate = rate
        self._notify = notify
        self._plan = RepairPlan()
        self._lag_s = 0.0
        self._effort = Effort.FULL
        self._members: dict[Row, Stream] = {}
        self._is_member: Mask | None = None  # by row number, made when it is needed
        self._built: _Built | None = None
        self.measured_at = np.full(1, NO_POSITION)
        self._unread: set[int] = set()
        self._unread_heap: list[int] = []
        self._newest = NO_POSITION
        self._stale_until: dict[str, int] = {}  # by source: up to here, the model holds frames that were erased
        self._now = -math.inf
        self._is_outdated = False
        self._rebuild_at = math.inf
        self._may_rebuild_at = -math.inf
        self._has_sent = False
        self._failures = 0

    @property
    def columns(self) -> Columns | None:
        """It is another object after each rebuild."""
        return self._built.columns if self._built else None

    @property
    def failures(self) -> int:
        return self._failures + (self._built.model.failures if self._built else 0)

    @property
    def is_empty(self) -> bool:
        return not self._members

    def retune(self, plan: RepairPlan, lag_s: float, now: float) -> None:
        """`lag_s` is how far behind the newest slot an output can be."""
        if (plan, lag_s) != (self._plan, self._lag_s):
            self._plan = plan
            self._lag_s = lag_s
            self._outdate(now)

    def spend(self, effort: Effort) -> None:
        self._effort = effort
        if self._built:
            self._built.model.spend(effort)

    def admit(self, row: Row, stream: Stream, now: float) -> None:
        """Model a source by this configuration."""
        before = self._members.get(row)
        self._is_member = None
        if before is not None and before.signature == stream.signature:
            return
        if before is not None and self._unread:  # its frames must reach a model while that has their columns
            self.catch_up(row.newest, now)
        self._members[row] = stream
        self._outdate(now)

    def dismiss(self, row: Row, now: float) -> None:
        if len(self._members) == 1:
            self.finish()
        del self._members[row]
        self._is_member = None
        self._outdate(now)

    # What outputs ask.

    def catch_up(self, position: int, now: float) -> None:
        """Take in what has arrived, as an estimate for this position is about to be asked for."""
        self._now = now
        try:
            if self._is_outdated and (self._plan.causal or now >= self._may_rebuild_at):
                self._rebuild(self._plan.method)
            self._feed(position if self._plan.causal else math.inf)
        except Exception as error:
            self._fall_back(error)

    def estimate(self, position: int, columns: Ints) -> Estimate:
        """Estimates for columns that have been measured. NaN where there is none."""
        assert self._built is not None
        try:
            found = self._built.model.estimate(position, columns)
        except Exception as error:
            self._fall_back(error)
            found = self._built.model.estimate(position, columns)
        for source, until in list(self._stale_until.items()):
            if position > until + self._rate * self._lag_s or source not in self._built.columns.streams:
                del self._stale_until[source]
            elif position <= until:
                stale = self._built.columns.of(source, self._built.columns.streams[source])
                found.values[np.isin(columns, stale)] = np.nan
        return found

    def passed(self, position: int) -> None:
        """An output has dealt with this position."""
        self._has_sent = True
        if self._plan.causal:
            self._now = position / self._rate  # a file has no other clock
            self._tend(position)

    # What the engine asks.

    def housekeep(self, now: float) -> None:
        if not self._plan.causal and (self._has_sent or len(self._unread) > LIVE_SCAN_SLOTS):
            self._now = now
            self._has_sent = False
            self._tend(math.inf)

    def finish(self) -> None:
        """Search the slots that were too few for a scan of their own."""
        try:
            self._scan(least_slots=1)
        except Exception as error:
            self._fall_back(error)

    def health(self) -> dict[str, Health]:
        """By source."""
        if self._built is None:
            return {}
        model, columns, findings, _ = self._built
        error, suspect, first, found = model.recent_error(), findings.suspect, 0, {}
        for name, stream in columns.streams.items():
            own = slice(first, first := first + len(stream.config.pmus))
            found[name] = Health(model.rank, error[own], suspect[own], {})
        for pmu, (bound_tve, witnesses) in model.stand_ins().items():
            name, block = columns.blocks[pmu]
            found[name].stand_ins[block] = StandIn(bound_tve, tuple(columns.blocks[k] for k in witnesses))
        return found

    # As a reader of the store.

    def placed(self, row: Row, position: int) -> None:
        if row.rate == self._rate:
            self._mark_unread(position)

    def placed_many(self, rows: Ints, positions: Ints) -> None:
        if self._is_member is None:
            self._is_member = np.zeros(max(row.number for row in self._members) + 2, bool)
            self._is_member[[row.number for row in self._members if row.rate == self._rate]] = True
        for position in set(positions[self._is_member.take(rows, mode="clip")].tolist()):
            self._mark_unread(position)

    def erased(self, row: Row, first: int, last: int) -> None:
        if first > NO_POSITION:
            self._stale_until[row.name] = last

    def make_room(self, upto: float, now: float) -> float:
        """Read the frames up to this position. Returns the oldest that is still unread."""
        if self._unread_heap and self._unread_heap[0] <= upto:
            self._may_rebuild_at = -math.inf
            self.catch_up(int(upto), now)
        return self._unread_heap[0] if self._unread_heap else math.inf

    def _mark_unread(self, position: int) -> None:
        if position not in self._unread:
            self._unread.add(position)
            heapq.heappush(self._unread_heap, position)

    def _outdate(self, now: float) -> None:
        self._is_outdated = True
        self._rebuild_at = min(self._rebuild_at, -math.inf if self._plan.causal else now + _REBUILD_AFTER_S)

    def _tend(self, upto: float) -> None:
        try:
            if self._now >= self._rebuild_at:
                self._rebuild(self._plan.method)
            self._feed(upto)
            if self._built is not None and self._newest > NO_POSITION:
                self._built.model.housekeep(self._newest)
                self._scan(min(MOST_SCAN_SLOTS if self._plan.causal else LIVE_SCAN_SLOTS, self._rate))
        except Exception as error:
            self._fall_back(error)

    def _scan(self, least_slots: float) -> None:
        if self._built is not None and self._newest > NO_POSITION:
            only_events = self._plan.replace_suspect  # each source then reports its own bad data
            for detection in self._built.findings.scan(self._built.model, self._newest, least_slots, only_events):
                self._notify(detection)

    def _feed(self, upto: float) -> None:
        heap = self._unread_heap
        while self._built is not None and heap and heap[0] <= upto:
            position = heapq.heappop(heap)
            self._unread.remove(position)
            for group, units in zip(self._built.columns.groups, self._built.angle_units, strict=True):
                self._feed_group(self._built.model, group, units, position)

    def _feed_group(self, model: Model, group: SourceGroup, units: angle_units.AngleUnits, position: int) -> None:
        reading = group.read(position)
        if reading is None:
            return
        values = reading.values
        measured_at = self.measured_at[group.start : group.start + len(values)]
        if (doubted := units.doubted(position / self._rate, values)) is not None:
            values = np.where(doubted, np.nan, values)
            measured_at[doubted] = NO_POSITION
            for block in units.news(position / self._rate).tolist():
                pmu = group.joined.stream.config.pmus[block]
                source = group.joined.parts[group.joined.part_of_block[block]].source
                self._notify(Remark(source, angle_units.warning(pmu.station, pmu.idcode)))
        model.put(position, values, group.start, reading.unsynced)
        is_news = values == values  # NaN differs from itself
        if position < self._newest:
            is_news &= measured_at < position
        measured_at[is_news] = position
        self._newest = max(self._newest, position)

    def _fall_back(self, error: Exception) -> None:
        """The columns stay as they are, since an output may be asking for some."""
        columns = self.columns
        self._failures += 1
        will_recur = isinstance(error, PdcFilterError)  # as when its machine code cannot be made
        if will_recur:
            said = f"rotating hold stands in, because {error}"
        else:
            said = f"failed with {error!r}; rotating hold stands in for a minute"
        self._notify(Remark("estimator", said))
        try:
            self._rebuild("hold", columns)
        except Exception:  # the old model is too broken to give up its history
            self._built = None
            self._rebuild("hold", columns)
        self._rebuild_at = math.inf if will_recur else self._now + _RETRY_AFTER_S

    def _rebuild(self, method: str, columns: Columns | None = None) -> None:
        plan, old = self._plan, self._built
        self._is_outdated &= columns is not None
        self._rebuild_at = math.inf
        if not self._members:
            return
        columns = columns or Columns(self._store, list(self._members.items()))
        model = Model(
            columns.channels,
            method,
            reach_s=plan.max_gap_s,
            outage_s=plan.max_outage_s,
            max_tve=plan.max_tve,
            lag_s=0.0 if plan.causal else self._lag_s,
            groups=columns.numbered(plan.groups),
            source_sizes=[len(stream.config.pmus) for stream in columns.streams.values()],
            rows=plan.rows,
            window=plan.window,
            single_channel=plan.single_channel,
        )
        measured_at = np.full(len(columns.channels) + 1, NO_POSITION)
        if old is not None:
            here, there = columns.shared_with(old.columns)
            model.adopt(old.model, here, there)
            measured_at[here] = self.measured_at[there]
            self._failures += old.model.failures
            self._reread_newcomers(old.columns)
        model.spend(self._effort)
        units = [angle_units.AngleUnits(group.joined.stream.channels) for group in columns.groups]
        self._built = _Built(model, columns, Findings(columns, model.neighbourhood, self._time_s), units)
        self.measured_at = measured_at
        self._may_rebuild_at = self._now + _REBUILD_S_PER_CHANNEL * len(columns.channels)

    def _reread_newcomers(self, old: Columns) -> None:
        """The old model had no columns for their frames, which are still in the store."""
        for row, stream in self._members.items():
            known = old.streams.get(row.name)
            if row.epochs and row.rate == self._rate and (known is None or known.signature != stream.signature):
                for position in self._store.stored(row, row.epochs[-1].first).tolist():
                    self._mark_unread(position)

    def _time_s(self, source: str, position: int) -> float:
        row = self._store.rows.get(source)
        if row is None or not row.epochs:
            return 0.0
        return (row.epoch_at(position) or row.epochs[-1]).time_s(position)
