"""A recording's data frames in batches, which the engine takes more quickly than one at a time."""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice

import numpy as np

from c37118 import FrameType
from c37118.capture import StreamKey
from c37118.framing import time_of, type_of
from pdc_filter.archive.content import Entry
from pdc_filter.archive.density import wild_start

_BATCH_BYTES = 1 << 17  # decoded, a batch still fits the processor's cache
_BATCH_FRAMES = 512
_HEAD_ENTRIES = 1000


class FrameBatch:
    """Data frames of one stream that follow each other in the recording, and when each came."""

    def __init__(self, stream: StreamKey) -> None:
        self.stream = stream
        self.frames: list[bytes] = []
        self.times_s: list[float | None] = []


def batched(entries: Iterable[Entry], one_by_one: bool = False) -> Iterator[FrameBatch | Entry]:
    """The data frames in batches, and every other entry as it is, all in their order."""
    batch = None
    for entry in entries:
        frame = entry.frame
        is_data = isinstance(frame, bytes) and type_of(frame) == FrameType.DATA
        if batch and (one_by_one or not is_data or entry.stream != batch.stream or _is_full(batch)):
            yield batch
            batch = None
        if is_data and isinstance(frame, bytes):
            batch = batch or FrameBatch(entry.stream)
            batch.frames.append(frame)
            batch.times_s.append(entry.time_s)
        else:
            yield entry
    if batch:
        yield batch


def _is_full(batch: FrameBatch) -> bool:
    return len(batch.frames) >= min(_BATCH_FRAMES, _BATCH_BYTES / len(batch.frames[0]))


def without_wild_starts(
    entries: Iterable[Entry], note: Callable[[StreamKey], object] = lambda _: None
) -> Iterator[Entry]:
    """The same entries, less each stream's first frames if they are wild. `note` is told of each of those.

    The engine leaves out a wild frame among others. It must believe the first, but a file shows what follows.
    """
    entries = iter(entries)
    head = list(islice(entries, _HEAD_ENTRIES))
    firsts: dict[StreamKey, list[tuple[int, int]]] = {}  # of each data frame, its place and its SOC
    for place, (stream, _, frame, _) in enumerate(head):
        if isinstance(frame, bytes) and type_of(frame) == FrameType.DATA:
            firsts.setdefault(stream, []).append((place, time_of(frame)[0]))
    wild = {place for own in map(np.array, firsts.values()) for place in own[wild_start(own[:, 1]), 0]}
    for place, entry in enumerate(head):
        if place in wild:
            note(entry.stream)
        else:
            yield entry
    yield from entries
