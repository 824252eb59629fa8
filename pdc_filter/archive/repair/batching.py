"""A look ahead at a recording's frames, so that they can be decoded many at a time."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping

from c37118.capture import StreamKey
from pdc_filter.archive.content import Entry
from pdc_filter.conditioning.files import Conditioner

_BATCH_BYTES = 1 << 17  # decoded, a batch still fits the processor's cache
_BATCH_ENTRIES = 512


def read_ahead(entries: Iterable[Entry], engines: Mapping[StreamKey, Conditioner]) -> Iterator[Entry]:
    """The same entries. Each stream's engine has been shown a frame by the time that it comes."""
    for batch in _batches(entries):
        frames = defaultdict(list)
        for entry in batch:
            if isinstance(entry.frame, bytes):
                frames[entry.stream].append(entry.frame)
        for stream in frames.keys() & engines.keys():
            engines[stream].read_ahead(frames[stream])
        yield from batch


def _batches(entries: Iterable[Entry]) -> Iterator[list[Entry]]:
    """A configuration ends a batch, since it may change how the frames after it are decoded."""
    batch, size = [], 0
    for entry in entries:
        batch.append(entry)
        size += len(entry.frame) if isinstance(entry.frame, bytes) else _BATCH_BYTES
        if size >= _BATCH_BYTES or len(batch) == _BATCH_ENTRIES:
            yield batch
            batch, size = [], 0
    yield batch
