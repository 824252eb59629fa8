"""Several captures as one, cut to a window of timestamps and to some PMUs.

- A stream carries on from file to file, whatever ports it has, so one file's configuration serves the next.
- A frame that one file repeats from the end of another is given once.
- A stream's description is given just before its first data that is kept, and again when it has changed.
"""

import math
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from c37118 import ConfigFrame, FrameType, Layout
from c37118.capture import CapturedFrame, CaptureFormat, CaptureReader, StreamKey
from c37118.fragments import fragment_config
from c37118.framing import CRC_SIZE, PREFIX_SIZE, seal, set_size, type_of
from pdc_filter.archive.formats.capture.folder import span_s, stamp_s
from pdc_filter.archive.frames.configs import ConfigTracker
from pdc_filter.archive.selection import NoDataError, Selection
from pdc_filter.errors import PdcFilterError

Timed = tuple[float | None, bytes]

_REPEATS_KEPT = 2000  # frames at the end of a file that the next may have too
_OVERLAP_S = 10.0


class PmuChoice:
    """Cuts the frames of one configuration to the blocks with these IDCODEs; with none, it leaves them whole."""

    def __init__(self, frame: ConfigFrame, idcodes: frozenset[int]) -> None:
        self._kept = [k for k, pmu in enumerate(frame.config.pmus) if not idcodes or pmu.idcode in idcodes]
        self._is_whole = len(self._kept) == len(frame.config.pmus)
        self._size = frame.config.data_frame_size
        starts = [] if self._is_whole else Layout(frame.config).block_starts.tolist()
        self._blocks = [slice(starts[k], starts[k + 1]) for k in self._kept if starts]

    def config(self, frame: ConfigFrame) -> ConfigFrame:
        """This one, or another form of it."""
        if self._is_whole:
            return frame
        return replace(frame, config=replace(frame.config, pmus=tuple(frame.config.pmus[k] for k in self._kept)))

    def data(self, raw: bytes) -> bytes | None:
        """None if it has none of the blocks, or does not fit."""
        if self._is_whole:
            return raw
        if not self._blocks or len(raw) != self._size:
            return None
        frame = bytearray().join([raw[:PREFIX_SIZE], *(raw[block] for block in self._blocks), bytes(CRC_SIZE)])
        set_size(frame)
        return seal(frame)


def chosen_pmus(frames: Iterable[Timed], selection: Selection, path: Path) -> Iterator[Timed]:
    """One stream's frames, cut to the selection's PMUs. Raises PdcFilterError at the end if it lacks one."""
    if not selection.pmus:
        yield from frames
        return
    tracker, choice, idcodes = ConfigTracker(), None, set[int]()
    for time_s, raw in frames:
        if type_of(raw) == FrameType.DATA:
            if choice and (kept := choice.data(raw)):
                yield time_s, kept
        elif frame := tracker.change(raw):
            choice = PmuChoice(frame, selection.pmus)
            idcodes.update(pmu.idcode for pmu in frame.config.pmus)
            yield from ((time_s, fragment) for fragment in fragment_config(choice.config(frame)))
    selection.require_pmus(path, idcodes)


class _Stream:
    def __init__(self, key: StreamKey) -> None:
        self.key = key
        self.tracker = ConfigTracker()
        self.choice: PmuChoice | None = None
        self.header: bytes | None = None
        self.is_described = False
        self.recent: deque[bytes] = deque(maxlen=_REPEATS_KEPT)
        self.repeats: set[bytes] = set()  # the final frames of the file before
        self.file: Path | None = None  # that of its newest data

    def note(self, raw: bytes, pmus: frozenset[int]) -> None:
        """Take any frame but data."""
        before = self.tracker.twin and self.tracker.twin.config, self.tracker.capability is None
        if type_of(raw) == FrameType.HEADER:
            self.is_described &= self.header is not None and self.header[PREFIX_SIZE:-2] == raw[PREFIX_SIZE:-2]
            self.header = raw
        elif frame := self.tracker.change(raw):
            self.choice, self.is_described = PmuChoice(frame, pmus), False
        else:
            twin = self.tracker.twin and self.tracker.twin.config
            self.is_described &= before == (twin, self.tracker.capability is None)

    def description(self, pmus: frozenset[int]) -> Iterator[bytes]:
        self.is_described = True
        if self.choice:
            for frame in filter(None, (self.tracker.current, self.tracker.twin)):
                yield from fragment_config(self.choice.config(frame))
        if self.tracker.capability and not pmus:
            yield self.tracker.capability.encode()
        yield from filter(None, [self.header])


class CutReader:
    """It stands in for a `CaptureReader`. `files` are in time order, and `path` is what the user named.

    Args:
        ends: the first and the last of all the files there are, for saying what a window could have had.
        is_one_stream: the files are known to be so, and to repeat nothing.

    Raises NoDataError if there are no files.
    """

    def __init__(
        self, path: Path, files: Sequence[Path], selection: Selection, ends: Sequence[Path], is_one_stream: bool = False
    ) -> None:
        self.path, self.files = path, files
        self._ends = ends
        self._selection = selection
        self._before_s, self._after_s = -math.inf, math.inf  # the nearest timestamps met outside the window
        if not files:
            raise self._nothing()
        self._readers = [CaptureReader(file) for file in files]
        self._is_one_stream = is_one_stream
        kinds = {reader.format for reader in self._readers}
        self.format = min(kinds) if CaptureFormat.RAW not in kinds else CaptureFormat.RAW
        self.size_bytes = sum(reader.size_bytes for reader in self._readers)
        self.crc_errors: Counter[StreamKey] = Counter()
        self.warnings: list[str] = []
        self._idcodes: set[int] = set()  # of all the PMUs met
        self._has_met_window = False
        self._reader, self._bytes_before = self._readers[0], 0

    @property
    def bytes_read(self) -> int:
        return self._bytes_before + self._reader.bytes_read

    def again(self) -> "CutReader":
        return CutReader(self.path, self.files, self._selection, self._ends, self._is_one_stream)

    def require_found(self) -> None:
        """After reading it through: raises PdcFilterError if it lacks the window, or one of the PMUs."""
        if not self._has_met_window:
            raise self._nothing()
        self._selection.require_pmus(self.path, self._idcodes)

    def _nothing(self) -> NoDataError:
        gap_s = (self._before_s, self._after_s) if math.isfinite(self._after_s - self._before_s) else None
        return self._selection.nothing_in(self.path, *self.uncut_span_s(), gap_s)

    def uncut_span_s(self) -> tuple[float, float]:
        return span_s(self._ends) if self._ends else (math.nan, math.nan)

    def __iter__(self) -> Iterator[CapturedFrame]:
        self.crc_errors, self.warnings = Counter(), []
        self._bytes_before = 0
        streams: dict[object, _Stream] = {}
        for reader in self._readers:
            self._reader = reader
            yield from self._cut(self._reader, streams)
            self._bytes_before += self._reader.size_bytes

    def _cut(self, reader: CaptureReader, streams: dict[object, _Stream]) -> Iterator[CapturedFrame]:
        (since_s, until_s), pmus = self._selection.window_s, self._selection.pmus
        own: dict[StreamKey, _Stream] = {}
        for key, time_s, raw in reader:
            stream = own.get(key) or own.setdefault(key, self._stream_for(key, own, streams))
            if type_of(raw) != FrameType.DATA:
                stream.note(raw, pmus)
                config = stream.tracker.current
                self._idcodes.update(pmu.idcode for pmu in (config.config.pmus if config else ()))
            elif (stamped_s := stamp_s(raw, stream.tracker)) < since_s:
                self._before_s = max(self._before_s, stamped_s)
            elif stamped_s >= until_s:
                self._after_s = min(self._after_s, stamped_s)
            elif not self._is_repeat(stream, raw, reader.path):
                self._has_met_window = True
                kept = stream.choice.data(raw) if stream.choice else None if pmus else raw
                if kept is None:
                    continue
                time_s = None if self.format == CaptureFormat.RAW else time_s
                if not stream.is_described:
                    yield from (CapturedFrame(stream.key, time_s, frame) for frame in stream.description(pmus))
                yield CapturedFrame(stream.key, time_s, kept)
        self.warnings += reader.warnings
        for key, count in reader.crc_errors.items():
            self.crc_errors[own[key].key if key in own else key] += count

    def _stream_for(self, key: StreamKey, own: dict[StreamKey, _Stream], streams: dict[object, _Stream]) -> _Stream:
        """Streams of one file stay apart. Between files, one is known by its IDCODE and its device's address."""
        host = key.source.host if key.source and self.format != CaptureFormat.RAW else None
        identity: tuple[object, ...] = () if self._is_one_stream else (key.idcode, host)
        while identity in streams and streams[identity] in own.values():
            identity += ("another",)
        return streams.setdefault(identity, _Stream(key))

    def _is_repeat(self, stream: _Stream, raw: bytes, file: Path) -> bool:
        """Raises PdcFilterError if this file's data is not what follows the last one's."""
        if self._is_one_stream:
            return False
        if stream.file != file:
            stream.repeats = set(stream.recent)
            overlap_s = stamp_s(stream.recent[-1], stream.tracker) - stamp_s(raw, stream.tracker) if stream.file else 0
            is_wild = len(stream.recent) > 1 and abs(_step_s(stream)) > _OVERLAP_S
            if stream.file and overlap_s > _OVERLAP_S and raw not in stream.repeats and not is_wild:
                raise PdcFilterError(
                    f"{stream.file} and {file} cover the same time for IDCODE {stream.key.idcode}; "
                    "put one of them in another folder"
                )
            stream.file = file
        if raw in stream.repeats:
            return True
        stream.recent.append(raw)
        return False


def _step_s(stream: _Stream) -> float:
    """From its last frame but one to its last."""
    return stamp_s(stream.recent[-1], stream.tracker) - stamp_s(stream.recent[-2], stream.tracker)
