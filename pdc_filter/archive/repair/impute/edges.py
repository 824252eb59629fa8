"""The first and last slots of a file, which its neighbours in time need as context."""

import hashlib
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from c37118 import ConfigFrame, FrameType
from c37118.framing import time_of, type_of
from pdc_filter.archive.content import Chunk
from pdc_filter.archive.frames.configs import fingerprint
from pdc_filter.archive.recording import FrameRecording, FrameStream, RecordedStream, Recording, RowRecording
from pdc_filter.archive.repair.batching import without_wild_starts
from pdc_filter.archive.repair.impute.windows import OfflinePlan


class Span(NamedTuple):
    """When one stream of a file runs, in Unix seconds. `rows` is how many it has."""

    first_s: float
    last_s: float
    rate: float
    rows: int


class Stamped(NamedTuple):
    """A data frame, its time, and the `fingerprint` of its configuration."""

    time_s: float
    config: bytes
    raw: bytes


@dataclass
class Surroundings:
    """Rows of a table, or frames of a capture, from either side of a stream. Each list is in time order."""

    rows_before: list[Chunk] = field(default_factory=list)
    rows_after: list[Chunk] = field(default_factory=list)
    frames_before: list[Stamped] = field(default_factory=list)
    frames_after: list[Stamped] = field(default_factory=list)


@dataclass(frozen=True)
class Edges:
    """`offer` has the stream's end as what comes before a later file, and its start as what comes after."""

    span: Span
    offer: Surroundings


def identity(stream: RecordedStream) -> str:
    """Equal in the files that hold the same stream."""
    if isinstance(stream, RowRecording):
        text = stream.catalog.signature
    else:
        text = repr((stream.label, [pmu.station for pmu in stream.config.config.pmus[:1]]))
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]


def find_edges(recording: Recording, plan: OfflinePlan) -> dict[str, Edges]:
    """Reads the recording through. The result is by `identity`."""
    if isinstance(recording, RowRecording):
        return {identity(recording): _table_edges(recording, plan)}
    assert isinstance(recording, FrameRecording)
    finders = {stream.key: _FrameEdges(stream, plan) for stream in recording.configured()}
    for entry in without_wild_starts(recording.entries()):
        if entry.stream in finders:
            finders[entry.stream].take(entry.frame)
    return {identity(finder.stream): finder.edges() for finder in finders.values()}


def _table_edges(recording: RowRecording, plan: OfflinePlan) -> Edges:
    rate = recording.catalog.channels.rate
    context, rows = plan.context(rate), 0
    head = tail = recording.catalog.absent(np.zeros(0, np.int64))
    for chunk in recording.recorded_chunks():
        head = Chunk.joined([head, chunk[: context - len(head)]])
        tail, rows = Chunk.joined([tail, chunk[-context:]])[-context:], rows + len(chunk)
    span = Span(int(head.slots[0]) / rate, int(tail.slots[-1]) / rate, rate, rows)
    return Edges(span, Surroundings(rows_before=[tail], rows_after=[head]))


class _FrameEdges:
    def __init__(self, stream: FrameStream, plan: OfflinePlan) -> None:
        self.stream, self._rows = stream, 0
        data_rate = stream.config.config.data_rate or 1
        self._rate = data_rate if data_rate > 0 else -1 / data_rate
        self._context = plan.context(self._rate)
        self._head: list[Stamped] = []
        self._tail: deque[Stamped] = deque(maxlen=self._context)
        self.take(stream.config)

    def take(self, frame: ConfigFrame | bytes) -> None:
        if not isinstance(frame, bytes):
            self._config, self._time_base = fingerprint(frame), frame.config.time_base or 1
        elif type_of(frame) == FrameType.DATA:
            soc, fracsec, _ = time_of(frame)
            self._tail.append(Stamped(soc + fracsec / self._time_base, self._config, frame))
            self._rows += 1
            if self._rows <= self._context:
                self._head.append(self._tail[-1])

    def edges(self) -> Edges:
        span = Span(self._head[0].time_s, self._tail[-1].time_s, self._rate, self._rows)
        return Edges(span, Surroundings(frames_before=list(self._tail), frames_after=self._head))


def surroundings(span: Span, before: Sequence[Edges], after: Sequence[Edges]) -> Surroundings:
    """What these neighbours, in time order, have outside the span. Of a time that two share, one row is kept."""
    around, half_slot_s = Surroundings(), 0.5 / span.rate
    limit_s = span.first_s - half_slot_s
    for edges in reversed(before):
        around.rows_before[:0] = filter(None, (c[c.slots < limit_s * span.rate] for c in edges.offer.rows_before))
        around.frames_before[:0] = [frame for frame in edges.offer.frames_before if frame.time_s < limit_s]
        limit_s = edges.span.first_s - half_slot_s
    limit_s = span.last_s + half_slot_s
    for edges in after:
        around.rows_after += filter(None, (c[c.slots > limit_s * span.rate] for c in edges.offer.rows_after))
        around.frames_after += [frame for frame in edges.offer.frames_after if frame.time_s > limit_s]
        limit_s = edges.span.last_s + half_slot_s
    return around
