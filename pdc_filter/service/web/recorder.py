"""What the observer keeps: references in bounded rings. Nothing is decoded until someone looks."""

import math
import time
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from itertools import islice, takewhile
from typing import Generic, NamedTuple, TypeVar

from pdc_filter.conditioning.frames.joining import JoinedStream
from pdc_filter.conditioning.frames.stream import Stream
from pdc_filter.conditioning.notices import Bundle, Detection, Gaps, Late, Notice, Remark, Stray, Substitutions
from pdc_filter.recovery.channels import Floats, Ints
from pdc_filter.recovery.detection import Cause
from pdc_filter.service.monitor import ServiceStatus, Trouble
from pdc_filter.service.web.gaps import GapLog

T = TypeVar("T")

TRACE_S = 20  # how far back a PMU can be plotted, unless the memory below runs out first
LOG_ENTRIES = 40  # of each kind, so that a flood of notes cannot push out an event
_FRAME_BUDGET_BYTES = 48 << 20
_ESTIMATE_BUDGET_BYTES = 24 << 20
_FRAME_OVERHEAD_BYTES, _ESTIMATE_OVERHEAD_BYTES, _BYTES_PER_VALUE = 48, 500, 24
_FRAMES_UNTIL_SIZED = 256  # a second's worth at any standard rate
_MAX_UNREAD_DETECTIONS = 2000


class Estimates(NamedTuple):
    """The part of `Substitutions` that a plot needs; their frames would hold far more memory.

    `number` counts them over all outputs, which serves a reader as a cursor.
    """

    number: int
    time_s: float
    joined: JoinedStream
    columns: Ints
    values: Floats
    bounds: Floats

    @property
    def size_bytes(self) -> int:
        return _ESTIMATE_OVERHEAD_BYTES + _BYTES_PER_VALUE * len(self.columns)


class OutputEstimates:
    """What one output estimated in the last `TRACE_S`, as far as its share of the memory goes."""

    def __init__(self) -> None:
        self.items: deque[Estimates] = deque()
        self._bytes = 0

    def add(self, newest: Estimates, share_bytes: int) -> None:
        kept = self.items
        kept.append(newest)
        self._bytes += newest.size_bytes
        while kept and (self._bytes > share_bytes or abs(newest.time_s - kept[0].time_s) > TRACE_S):
            self._bytes -= kept.popleft().size_bytes


class Ring(Generic[T]):
    """The newest items, and how many there ever were, which serves a reader as a cursor."""

    __slots__ = ("count", "items")

    def __init__(self, capacity: int | None) -> None:
        self.items: deque[T] = deque(maxlen=capacity)
        self.count = 0

    def after(self, cursor: int) -> list[T]:
        """Oldest first. A cursor from another run gives everything."""
        fresh = self.count - cursor if 0 <= cursor <= self.count else self.count
        return list(islice(reversed(self.items), fresh))[::-1]


class Track:
    """One source's recent frames."""

    __slots__ = ("frames", "stream")

    def __init__(self) -> None:
        self.frames: Ring[bytes] = Ring(_FRAMES_UNTIL_SIZED)
        self.stream: Stream | None = None


class Recorder:
    """The observer itself.

    Attributes:
        tracks: by source name.
        estimates: by output name. `estimate_count` is how many there ever were.
        log: by kind (suspect, event, remark), the newest notices, each with the Unix time at which it came.
        unread: the detections that the health history has yet to take.
        detections: how many there have been, by cause.
        warnings: the newest about each source, link or output, by its name.
    """

    def __init__(self) -> None:
        self.tracks: dict[str, Track] = {}
        self.estimates: dict[str, OutputEstimates] = {}
        self.estimate_count = 0
        self.gaps = GapLog()
        self.log: dict[str, deque[tuple[float, Detection | Remark]]] = {
            kind: deque(maxlen=LOG_ENTRIES) for kind in ("suspect", "event", "remark")
        }
        self.unread: deque[Detection] = deque(maxlen=_MAX_UNREAD_DETECTIONS)
        self.detections: Counter[Cause] = Counter()
        self.warnings: dict[str, Trouble] = {}
        self._estimate_share_bytes = _ESTIMATE_BUDGET_BYTES

    def received(self, source: str, raw: bytes) -> None:
        ring = (self.tracks.get(source) or self.tracks.setdefault(source, Track())).frames
        ring.items.append(raw)
        ring.count += 1

    def notify(self, notice: Notice | Bundle) -> None:
        if isinstance(notice, Substitutions):
            self._keep(notice)
        elif isinstance(notice, Gaps):
            self.gaps.add(notice, time.time())
        elif isinstance(notice, Detection):
            self.log["event" if notice.cause == Cause.EVENT else "suspect"].append((time.time(), notice))
            self.unread.append(notice)
            self.detections[notice.cause] += 1
        elif isinstance(notice, Remark):
            self.log["remark"].append((time.time(), notice))
            if notice.warning:
                self.warnings[notice.subject] = Trouble.now(notice.message)
        elif isinstance(notice, Late):
            self.warnings[notice.source] = Trouble.now(f"a frame came after its slot had left {notice.output}")
        elif isinstance(notice, Stray):
            self.warnings[notice.source] = Trouble.now(f"a frame has no place in the stream: {notice.cause}")

    def estimates_after(self, cursor: int, outputs: Iterable[str]) -> list[Estimates]:
        """Of these outputs, each oldest first. A cursor from another run gives everything."""
        if cursor > self.estimate_count:
            cursor = 0
        found: list[Estimates] = []
        for name in self.estimates.keys() & outputs:
            newest_first = takewhile(lambda entry: entry.number > cursor, reversed(self.estimates[name].items))
            found += list(newest_first)[::-1]
        return found

    def newest_frames(self) -> dict[str, bytes]:
        return {name: track.frames.items[-1] for name, track in self.tracks.items() if track.frames.items}

    def fit(self, status: ServiceStatus) -> Iterator[None]:
        """Size each ring to its stream, and drop what an older configuration left. One short step per source."""
        sources = status.engine.sources
        links = Counter(link.source for link in status.links.values())
        streams = {name: source.stream for name, source in sources.items() if source.stream}
        rates = {name: stream.channels.rate * max(1, links[name]) for name, stream in streams.items()}
        bytes_per_s = sum(rates[name] * (streams[name].layout.size + _FRAME_OVERHEAD_BYTES) for name in streams)
        keep_s = min(TRACE_S, _FRAME_BUDGET_BYTES / (bytes_per_s or 1))
        self._estimate_share_bytes = _ESTIMATE_BUDGET_BYTES // max(1, len(status.engine.outputs))
        for name in self.estimates.keys() - status.engine.outputs.keys():
            del self.estimates[name]
        for name in self.tracks.keys() - sources.keys():
            del self.tracks[name]
        for name in self.warnings.keys() - sources.keys() - status.links.keys() - status.outputs.keys():
            del self.warnings[name]
        for name, stream in streams.items():
            track = self.tracks.get(name) or self.tracks.setdefault(name, Track())
            if track.stream and track.stream is not stream and track.stream.config != stream.config:
                track.frames.items.clear()
            track.stream, capacity = stream, math.ceil(keep_s * rates[name]) + 1
            if track.frames.items.maxlen != capacity:
                track.frames.items = deque(track.frames.items, capacity)
            yield

    def _keep(self, notice: Substitutions) -> None:
        self.estimate_count += 1
        entry = Estimates(
            self.estimate_count, notice.time_s, notice.joined, notice.columns, notice.values, notice.bounds
        )
        kept = self.estimates.get(notice.output) or self.estimates.setdefault(notice.output, OutputEstimates())
        kept.add(entry, self._estimate_share_bytes)
