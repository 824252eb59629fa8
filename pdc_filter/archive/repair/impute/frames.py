"""Imputing a capture: frames are put in their slots, wait for their window's estimates, and are patched."""

import heapq
import pickle
import tempfile
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from itertools import islice
from typing import IO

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
from pdc_filter.archive.repair.outcome import Outcome
from pdc_filter.conditioning.frames.stream import Stream
from pdc_filter.conditioning.offline import Patcher, as_rows

_BATCH_SLOTS = 256


def imputed_frames(
    recording: FrameRecording,
    plan: OfflinePlan,
    around: dict[str, Surroundings],
    again: Rereading,
    workers: Workers,
    outcomes: Mapping[StreamKey, Outcome],
) -> Iterator[Entry]:
    """All the recording's streams, repaired, in the order of their arrival. `around` is by `identity`."""
    runs = {
        stream.key: _StreamRun(stream, plan, around.get(identity(stream), Surroundings()), again, outcomes[stream.key])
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
            room = _WaitingRoom(self._recorded.key, stream, patcher)
            reread = partial(self._reread, number, stream)
            for fills in estimates_with_outages(room.admit(items), reread, stream.channels, self._plan, workers):
                yield from room.release(fills)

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

    def __init__(self, key: StreamKey, stream: Stream, patcher: Patcher) -> None:
        self._key = key
        self._stream = stream
        self._patcher = patcher
        self._catalog = catalog_of(stream)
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

    def _patched(self, items: list[Placed | Entry], fills: Fills) -> Iterator[Entry]:
        frames = [item.raw for item in items if isinstance(item, Placed) and item.raw]
        readings = iter(self._stream.read_all(frames) if frames else ())
        rows = {slot: row for row, slot in enumerate(fills.slots.tolist())}
        for item in items:
            if isinstance(item, Entry):
                yield item
                continue
            slot = item.slot._replace(reading=next(readings)) if item.raw else item.slot
            row = rows.get(slot.number)
            raw, columns = self._patcher.frame(slot, None if row is None else fills.values[row])
            if raw and item.own and len(columns):
                bounds = np.zeros(len(columns)) if fills.bounds is None else fills.bounds[row, columns]
                measured = np.isfinite(slot.reading.values[columns]) if slot.reading else None
                yield Entry(self._key, item.time_s, raw, Estimates(columns, bounds, not item.raw, measured))
            elif raw and item.own:
                yield Entry(self._key, item.time_s, raw)


def _undecoded(item: Placed | Entry) -> Placed | Entry:
    if isinstance(item, Entry):
        return item
    return item._replace(slot=item.slot._replace(reading=None))


def _is_due(item: Placed | Entry, upto: int) -> bool:
    return isinstance(item, Entry) or item.slot.number <= upto
