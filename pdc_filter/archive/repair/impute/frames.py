"""Imputing a capture: frames are put in their slots, wait for their window's estimates, and are patched."""

import heapq
import pickle
import tempfile
from collections import deque
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import islice
from typing import IO, NamedTuple

import numpy as np

from c37118.capture import StreamKey
from pdc_filter.archive.content import Entry, Estimates
from pdc_filter.archive.frames.decoding import catalog_of
from pdc_filter.archive.recording import FrameRecording, FrameStream
from pdc_filter.archive.repair.impute.edges import Surroundings, identity
from pdc_filter.archive.repair.impute.outages import estimates_with_outages
from pdc_filter.archive.repair.impute.placing import Placed, Placer
from pdc_filter.archive.repair.impute.rereading import Rereading
from pdc_filter.archive.repair.impute.windows import OfflinePlan, Samples
from pdc_filter.archive.repair.impute.workers import Workers
from pdc_filter.archive.repair.merging import Fills
from pdc_filter.archive.repair.outcome import Outcome, Summary, Tallier, reasons_for
from pdc_filter.conditioning import stat_policy
from pdc_filter.conditioning.frames.stream import Stream
from pdc_filter.conditioning.notices import Slot
from pdc_filter.conditioning.offline import Patcher, as_rows
from pdc_filter.recovery.channels import Floats, Ints

_BATCH_SLOTS = 256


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


class _StreamRun:
    def __init__(
        self, recorded: FrameStream, plan: OfflinePlan, around: Surroundings, again: Rereading, outcome: Outcome
    ) -> None:
        self._recorded = recorded
        self._plan = plan
        self._around = around
        self._again = again
        self._outcome = outcome
        self._runs_ahead = enumerate(self._reread_runs())

    def repaired(self, entries: Iterable[Entry], workers: Workers) -> Iterator[Entry]:
        placer, patcher = Placer(self._recorded, self._plan, self._around, self._outcome), None
        for number, (stream, items) in enumerate(placer.runs(entries)):
            if stream is None:
                yield from (item for item in items if isinstance(item, Entry))
                continue
            patcher = Patcher(stream, patcher, self._plan.estimate_code)
            room = _WaitingRoom(self._recorded.key, stream, patcher, self._outcome, self._plan)
            reread = partial(self._reread, number, stream)
            for fills in estimates_with_outages(room.admit(items), reread, stream.channels, self._plan, workers):
                yield from room.release(fills)
            room.finish()

    def _reread_runs(self) -> Iterator[Iterator[Placed | Entry]]:
        """The slots of each configuration once more, numbered as they were the first time."""
        placer = Placer(self._recorded, self._plan, self._around, Outcome(""))
        entries = (entry for entry in self._again.open().entries() if entry.stream == self._recorded.key)
        yield from (items for _, items in placer.runs(entries))

    def _reread(self, number: int, stream: Stream) -> Iterator[Samples]:
        items = next(items for ahead, items in self._runs_ahead if ahead == number)
        slots = (item.slot for item in items if isinstance(item, Placed) and item.raw)
        batches = iter(lambda: list(islice(slots, _BATCH_SLOTS)), [])
        locate = stream.config.schedule.locate
        own = ((Samples(*as_rows(batch)), batch[0].number - locate(*batch[0].stamp)[0]) for batch in batches)
        return self._again.surrounded(identity(self._recorded), catalog_of(stream), own)


class _WaitingRoom:
    """The frames of one configuration, until their estimates are known.

    They wait as bytes and are decoded again when they leave, because their values take twice the room.
    """

    def __init__(self, key: StreamKey, stream: Stream, patcher: Patcher, outcome: Outcome, plan: OfflinePlan) -> None:
        self._key = key
        self._stream = stream
        self._patcher = patcher
        self._catalog = catalog_of(stream)
        self._tallier = Tallier(outcome, self._catalog, usual_reason=plan.usual_reason)
        self._waiting: deque[Placed | Entry] = deque()

    def admit(self, items: Iterator[Placed | Entry]) -> Iterator[Samples]:
        while batch := list(islice(items, min(self._catalog.chunk_slots, _BATCH_SLOTS))):
            self._waiting.extend(map(_undecoded, batch))
            if slots := [item.slot for item in batch if isinstance(item, Placed)]:
                numbers, values, unsynced = as_rows(slots)
                with np.errstate(over="ignore"):  # a frame has no more digits, and a window is most of the memory
                    singles = values.astype(np.float32)
                yield Samples(numbers, singles, unsynced)

    def release(self, fills: Fills) -> Iterator[Entry]:
        """The frames that these fills complete."""
        waiting = self._waiting
        while True:
            due: list[Placed | Entry] = []
            while waiting and len(due) < _BATCH_SLOTS and _is_due(waiting[0], fills.upto):
                due.append(waiting.popleft())
            if not due:
                return
            yield from self._patched(due, fills)

    def finish(self) -> None:
        self._tallier.finish()

    def _patched(self, items: list[Placed | Entry], fills: Fills) -> Iterator[Entry]:
        frames = [item.raw for item in items if isinstance(item, Placed) and item.raw]
        readings = iter(self._stream.read_all(frames) if frames else ())
        rows = {slot: row for row, slot in enumerate(fills.slots.tolist())}
        done: list[_Done] = []
        for item in items:
            if isinstance(item, Entry):
                yield item
                continue
            slot = item.slot._replace(reading=next(readings)) if item.raw else item.slot
            row = rows.get(slot.number)
            offered = None if row is None else fills.values[row]
            raw, columns = self._patcher.frame(slot, offered)
            if not item.own:
                continue
            done.append(_Done(slot, offered, columns))
            if raw and len(columns):
                bounds = np.zeros(len(columns)) if fills.bounds is None else fills.bounds[row, columns]
                yield Entry(self._key, item.time_s, raw, Estimates(columns, bounds))
            elif raw:
                yield Entry(self._key, item.time_s, raw)
        if done:
            self._count(done)

    def _count(self, done: list["_Done"]) -> None:
        stream, shape = self._stream, (len(done), len(self._stream.channels))
        missing, offered, estimated = np.ones(shape, bool), np.zeros(shape, bool), np.zeros(shape, bool)
        stat = np.zeros((len(done), len(stream.config.pmus)), np.uint16)
        for row, (slot, values, columns) in enumerate(done):
            if slot.reading:
                stat[row] = slot.reading.stat
                np.isnan(slot.reading.values, out=missing[row])
            if values is not None and not slot.loose:
                np.isfinite(values, out=offered[row])
                estimated[row, columns] = True
        soc, fracsec = np.array([slot.stamp for slot, _, _ in done]).T
        times_s = soc + fracsec / (stream.config.time_base or 1)
        numbers = np.array([slot.number for slot, _, _ in done], np.int64)
        received = np.array([slot.reading is not None for slot, _, _ in done])
        refused = self._catalog.any_per_pmu(offered) & ~self._catalog.any_per_pmu(estimated)
        why = reasons_for(stat_policy.is_passed(stat, stream.passed), refused)
        self._tallier.add(numbers, times_s, received, estimated, missing & ~estimated, why)


class _Done(NamedTuple):
    """A slot that has left, the estimates that it was `offered`, and the `columns` that took them."""

    slot: Slot
    offered: Floats | None
    columns: Ints


def _undecoded(item: Placed | Entry) -> Placed | Entry:
    if isinstance(item, Entry):
        return item
    return item._replace(slot=item.slot._replace(reading=None))


def _is_due(item: Placed | Entry, upto: int) -> bool:
    return isinstance(item, Entry) or item.slot.number <= upto
