"""Imputing a capture: frames are put in their slots, wait for their window's estimates, and are patched."""

import heapq
import pickle
import tempfile
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import groupby, islice
from typing import IO, NamedTuple

import numpy as np

from c37118 import ConfigFrame
from c37118.capture import StreamKey
from pdc_filter.archive.content import Entry, Estimates
from pdc_filter.archive.frames.configs import fingerprint
from pdc_filter.archive.frames.decoding import catalog_of
from pdc_filter.archive.recording import FrameRecording, FrameStream
from pdc_filter.archive.repair.arrivals import Arrivals
from pdc_filter.archive.repair.batching import Batch, batched
from pdc_filter.archive.repair.impute.edges import Stamped, Surroundings, identity
from pdc_filter.archive.repair.impute.outages import estimates_with_outages
from pdc_filter.archive.repair.impute.rereading import Rereading
from pdc_filter.archive.repair.impute.windows import OfflinePlan, Samples
from pdc_filter.archive.repair.impute.workers import Workers
from pdc_filter.archive.repair.merging import Fills
from pdc_filter.archive.repair.outcome import Outcome, Summary, Tallier
from pdc_filter.conditioning.files import Conditioner, Result
from pdc_filter.conditioning.frames.stream import Stream
from pdc_filter.conditioning.notices import Late, Slot, Stray
from pdc_filter.conditioning.offline import Patcher, as_rows
from pdc_filter.conditioning.plan import RepairPlan
from pdc_filter.recovery.channels import Ints

_BATCH_SLOTS = 256
_LONGEST_VOUCHED_HOLE_S = 30.0  # with every PMU lost, no estimate stays within a limit on TVE for this long


def imputed_frames(
    recording: FrameRecording,
    plan: OfflinePlan,
    around: dict[str, Surroundings],
    again: Rereading,
    workers: Workers,
    summary: Summary,
) -> Iterator[Entry]:
    """All the recording's streams, repaired, in the order of their arrival. `around` is by `identity`."""
    runs = {
        stream.key: _StreamRun(
            stream,
            plan,
            around.get(identity(stream), Surroundings()),
            again,
            summary.new_outcome(f"IDCODE {stream.label}"),
        )
        for stream in recording.configured()
    }
    if len(recording.streams) == 1:
        yield from runs[recording.streams[0].key].repaired(recording.entries(), workers)
        return
    with tempfile.TemporaryFile() as spool:
        parted = _parted(recording.entries(), spool)
        streams = [runs[key].repaired(entries, workers) if key in runs else entries for key, entries in parted.items()]
        yield from heapq.merge(*streams, key=lambda entry: entry.time_s or 0.0)


def _parted(entries: Iterable[Entry], spool: IO[bytes]) -> dict[StreamKey, Iterator[Entry]]:
    """Each stream by itself, by way of the disk: one may be hours of the file away from where another has got to."""
    batches: dict[StreamKey, list[Entry]] = {}
    offsets: dict[StreamKey, list[int]] = {}
    for entry in entries:
        batch = batches.setdefault(entry.stream, [])
        batch.append(entry)
        if len(batch) == _BATCH_SLOTS:
            offsets.setdefault(entry.stream, []).append(spool.tell())
            pickle.dump(batch, spool)
            batch.clear()

    def read(key: StreamKey) -> Iterator[Entry]:
        for offset in offsets.get(key, ()):
            spool.seek(offset)
            yield from pickle.load(spool)
        yield from batches[key]

    return {key: read(key) for key in batches}


class _Placed(NamedTuple):
    """`own` is false for a slot that belongs to a neighbouring file."""

    slot: Slot
    time_s: float | None
    own: bool


class _StreamRun:
    def __init__(
        self, stream: FrameStream, plan: OfflinePlan, around: Surroundings, again: Rereading, outcome: Outcome
    ) -> None:
        self._key, self._plan, self._around, self._outcome = stream.key, plan, around, outcome
        self._recorded, self._again = stream, again
        self._runs_ahead = enumerate(self._reread_runs())
        hole_s = max(plan.max_gap_s, min(plan.max_outage_s, _LONGEST_VOUCHED_HOLE_S))
        self._aligner = Conditioner(stream.config, RepairPlan(max_gap_s=hole_s), plan.pass_codes, lists_slots=True)
        self._arrivals, self._config = Arrivals(stream.config.config.data_rate), stream.config
        self._foreign = {id(frame.raw) for frame in (*around.frames_before, *around.frames_after)}
        self._hole: list[_Placed] = []  # empty slots, which belong with the frame that follows them
        self._stream: Stream | None = None
        self._patcher: Patcher | None = None

    def repaired(self, entries: Iterable[Entry], workers: Workers) -> Iterator[Entry]:
        for number, (stream, items) in enumerate(groupby(self._placed(entries), self._stream_of)):
            if stream is None:
                yield from (item for item in items if isinstance(item, Entry))
            else:
                yield from self._repaired(number, stream, items, workers)
        self._outcome.note_duplicates(self._aligner.counts.duplicates)

    def _placed(self, entries: Iterable[Entry]) -> Iterator[_Placed | Entry]:
        aligner, time_s = self._aligner, None
        for number, item in enumerate(batched(entries)):
            if isinstance(item, Batch):
                self._outcome.frames += len(item.frames)
                for frame, time_s in zip(item.frames, item.times_s, strict=True):
                    self._arrivals.came(frame, time_s)
                yield from self._sorted_out(aligner.push(item.frames), time_s)
            elif isinstance(item.frame, ConfigFrame):
                self._config, time_s = item.frame, item.time_s
                yield from self._sorted_out(aligner.configure(item.frame), time_s)
                if not number:
                    yield from self._borrowed(self._around.frames_before, time_s)
            else:
                yield item
        yield from self._borrowed(self._around.frames_after, time_s)
        yield from self._sorted_out(aligner.finish(), time_s)

    def _borrowed(self, frames: Sequence[Stamped], time_s: float | None) -> Iterator[_Placed | Entry]:
        config = fingerprint(self._config)
        for frame in frames:
            if frame.config == config:
                yield from self._sorted_out(self._aligner.push([frame.raw]), time_s)

    def _sorted_out(self, results: list[Result], now_s: float | None) -> Iterator[_Placed | Entry]:
        for result in results:
            if isinstance(result, Slot):
                raw = result.reading.raw if result.reading else None
                own = id(raw) not in self._foreign
                time_s = self._arrivals.left(raw) if own else None
                placed = _Placed(result, now_s if time_s is None else time_s, own)
                if raw is None:
                    self._hole.append(placed)
                    continue
                if self._hole:
                    yield from (empty._replace(own=own) for empty in self._hole)
                    self._hole = []
                yield placed
            elif isinstance(result, ConfigFrame):
                yield from self._hole
                self._hole = []
                yield Entry(self._key, now_s, result)
            elif isinstance(result, bytes):  # backfill, too old for its place among the others
                if id(result) not in self._foreign:
                    yield Entry(self._key, self._arrivals.left(result), result)
            elif not self._is_about_neighbour(result):
                self._outcome.note(result)

    def _is_about_neighbour(self, notice: object) -> bool:
        return isinstance(notice, Stray | Late) and id(notice.frame) in self._foreign

    def _stream_of(self, item: _Placed | Entry) -> Stream | None:
        """Frames other than data go with the slots before them."""
        if isinstance(item, _Placed):
            self._stream = item.slot.stream
        return self._stream

    def _reread_runs(self) -> Iterator[Iterator[_Placed | Entry]]:
        """The slots of each configuration once more, numbered as they were the first time."""
        twin = _StreamRun(self._recorded, self._plan, self._around, self._again, Outcome(""))
        entries = (entry for entry in self._again.open().entries() if entry.stream == self._key)
        yield from (items for _, items in groupby(twin._placed(entries), twin._stream_of))

    def _reread(self, number: int, stream: Stream) -> Iterator[Samples]:
        items = next(items for ahead, items in self._runs_ahead if ahead == number)
        slots = (item.slot for item in items if isinstance(item, _Placed) and item.slot.reading)
        batches = iter(lambda: list(islice(slots, _BATCH_SLOTS)), [])
        locate = stream.config.schedule.locate
        own = ((Samples(*as_rows(batch)), batch[0].number - locate(*batch[0].stamp)[0]) for batch in batches)
        return self._again.surrounded(identity(self._recorded), catalog_of(stream), own)

    def _repaired(
        self, number: int, stream: Stream, items: Iterator[_Placed | Entry], workers: Workers
    ) -> Iterator[Entry]:
        """The slots of one configuration, and the other frames that lie among them."""
        self._patcher = patcher = Patcher(stream, self._patcher)
        tallier = Tallier(self._outcome, catalog_of(stream), usual_reason=self._plan.usual_reason)
        waiting: deque[_Placed | Entry] = deque()

        def samples() -> Iterator[Samples]:
            while batch := list(islice(items, _BATCH_SLOTS)):
                waiting.extend(batch)
                if slots := [item.slot for item in batch if isinstance(item, _Placed)]:
                    yield Samples(*as_rows(slots))

        reread = partial(self._reread, number, stream)
        for fills in estimates_with_outages(samples(), reread, stream.channels, self._plan, workers):
            due = []
            while waiting and (isinstance(waiting[0], Entry) or waiting[0].slot.number <= fills.upto):
                due.append(waiting.popleft())
            yield from self._patched(due, fills, patcher, tallier)
        tallier.finish()

    def _patched(
        self, items: list[_Placed | Entry], fills: Fills, patcher: Patcher, tallier: Tallier
    ) -> Iterator[Entry]:
        rows = {slot: row for row, slot in enumerate(fills.slots.tolist())}
        done: list[tuple[Slot, Ints]] = []
        for item in items:
            if isinstance(item, Entry):
                yield item
                continue
            row = rows.get(item.slot.number)
            raw, columns = patcher.frame(item.slot, None if row is None else fills.values[row])
            if not item.own:
                continue
            done.append((item.slot, columns))
            if raw and len(columns):
                bounds = np.zeros(len(columns)) if fills.bounds is None else fills.bounds[row, columns]
                yield Entry(self._key, item.time_s, raw, Estimates(columns, bounds))
            elif raw:
                yield Entry(self._key, item.time_s, raw)
        if done:
            _count(done, tallier)


def _count(done: list[tuple[Slot, Ints]], tallier: Tallier) -> None:
    """`done` has each slot with the columns that took estimates."""
    slots = [slot for slot, _ in done]
    numbers, values, _ = as_rows(slots)
    estimated = np.zeros(values.shape, bool)
    for row, (_, columns) in enumerate(done):
        estimated[row, columns] = True
    soc, fracsec = np.array([slot.stamp for slot in slots]).T
    times_s = soc + fracsec / (slots[0].stream.config.time_base or 1)
    received = np.array([slot.reading is not None for slot in slots])
    tallier.add(numbers, times_s, received, estimated, np.isnan(values) & ~estimated)
