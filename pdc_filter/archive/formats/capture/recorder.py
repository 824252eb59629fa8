"""Writing a live stream to captures as it comes.

A recording cannot be made again, so this differs from every other output:

- Each frame goes to the system at once, under the file's final name. A kill loses nothing that had come.
- A file is only ever created, never opened over another.
- A file begins with its first data frame, behind the configuration in force, so each opens alone and none is empty.
"""

import gzip
import itertools
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import BinaryIO, cast

from c37118 import FrameType, StreamInfo
from c37118.capture import CaptureFormat, CaptureWriter, StreamKey
from c37118.capture.records import Transport
from c37118.fragments import fragment_config
from c37118.framing import idcode_of
from pdc_filter.archive.formats.capture.format import Captures
from pdc_filter.archive.frames.configs import preferred
from pdc_filter.archive.staging import require_writable
from pdc_filter.errors import PdcFilterError
from pdc_filter.history.descriptions import config_frames, description_frames
from pdc_filter.history.keeper import Keeper, Limits


class Recorder:
    """Call `describe` and `add` as the stream goes, and then `close`. Each raises OSError if writing fails.

    With `rotate_s`, a new file begins at each multiple of that many seconds, and has its first frame's arrival in its
    name. `on_closed` is told of each finished file, and of how many data frames it has. With `limits`, the oldest
    files that were recorded under this name are deleted, and a file that is a large share of them is ended early.

    Raises:
        PdcFilterError: `path` names no capture, exists already, or cannot be written.
    """

    def __init__(
        self,
        path: Path,
        transport: Transport,
        rotate_s: float | None,
        on_closed: Callable[[Path, int], None],
        limits: Limits | None = None,
    ) -> None:
        kind = Captures().kind_named(path)
        if kind is None:
            raise PdcFilterError(
                f"cannot record to {path.name}; end the name in .pcap, .pcapng or .PmuCapture, and make any other "
                "format from that with 'pdc-filter convert'"
            )
        if not rotate_s and os.path.lexists(path):
            raise PdcFilterError(f"{path} exists, and a recording is never overwritten; give another name, or --rotate")
        require_writable([path], [])
        if not os.access(path.parent, os.W_OK):
            raise PdcFilterError(f"cannot write in {path.parent}; check its permissions, or choose another folder")
        self._path = path
        self._kind = CaptureFormat(kind)
        self._transport = transport
        self._rotate_s = rotate_s
        self._on_closed = on_closed
        self._info: StreamInfo | None = None
        self._file: _OpenCapture | None = None
        self._period = 0.0
        names = re.compile(re.escape(path.name.partition(".")[0]) + r".*-\d{8}T\d{6}Z[^/]*")
        self._keeper = Keeper(path.with_name(f".{path.name}.written"), limits, names) if limits else None
        self._newest_s = 0.0

    def describe(self, info: StreamInfo) -> None:
        """What the source has said of the frames that follow."""
        self._info = info

    def add(self, frame: bytes, time_s: float) -> None:
        """A data frame, and its arrival in Unix seconds."""
        assert self._info is not None, "a client gives no data before its configuration"
        period = time_s // self._rotate_s if self._rotate_s else 0.0
        if period != self._period:
            self.close()
        if self._file is None:
            self._file = _OpenCapture(self._names(time_s), self._kind, self._transport)
            self._period = period
            if self._keeper:
                self._keeper.add(self._file.path)
        with _naming(self._file.path):
            self._file.add(self._info, frame, time_s)
        self._newest_s = time_s
        if self._keeper:
            self._keeper.note(self._file.path, self._file.size_bytes, time_s)
            self._keeper.prune(time_s)
            if self._file.size_bytes >= self._keeper.limits.file_bytes(streams=1):
                self.close()

    def close(self) -> None:
        if file := self._file:
            self._file = None
            with _naming(file.path):
                file.close()
            if self._keeper:
                self._keeper.note(file.path, file.size_bytes, self._newest_s, is_open=False)
            self._on_closed(file.path, file.frames)

    def _names(self, time_s: float) -> Iterator[Path]:
        """The name to take, and those to fall back on. They sort as the files were made."""
        extension = "".join(self._path.suffixes[-2:] if _is_packed(self._path) else self._path.suffixes[-1:])
        stem = self._path.name.removesuffix(extension)
        if self._rotate_s:
            stem += f"-{datetime.fromtimestamp(time_s, UTC):%Y%m%dT%H%M%SZ}"
        yield self._path.with_name(stem + extension)
        yield from (self._path.with_name(f"{stem}_{number}{extension}") for number in itertools.count(2))


class _OpenCapture:
    def __init__(self, names: Iterator[Path], kind: CaptureFormat, transport: Transport) -> None:
        self.frames = self.size_bytes = 0
        self.path, self._disk = _create(names)
        self._content = self._disk
        if _is_packed(self.path):
            self._content = cast(BinaryIO, gzip.GzipFile("", "wb", 6, self._disk, mtime=0))
        self._writer = CaptureWriter(self._content, kind, transport)
        self._is_raw = kind == CaptureFormat.RAW
        self._described: StreamInfo | None = None

    def add(self, info: StreamInfo, frame: bytes, time_s: float) -> None:
        stream = StreamKey(idcode_of(frame))
        if info is not self._described:
            self._described = info
            for raw in _descriptions(info, frame, in_full=not self._is_raw):
                self._writer.write(stream, time_s, raw)
        self._writer.write(stream, time_s, frame)
        self._content.flush()
        self.frames += 1
        self.size_bytes = self._disk.tell()

    def close(self) -> None:
        with self._disk:
            if self._content is not self._disk:
                self._content.close()
            self._disk.flush()
            self.size_bytes = self._disk.tell()
            os.fsync(self._disk.fileno())


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """A failed write does not say which file it was to."""
    try:
        yield
    except OSError as error:
        error.filename = str(path)
        raise


def _is_packed(path: Path) -> bool:
    return path.suffix.lower() == ".gz"


def _create(names: Iterator[Path]) -> tuple[Path, BinaryIO]:
    while True:
        with suppress(FileExistsError):
            path = next(names)
            return path, path.open("xb")


def _descriptions(info: StreamInfo, data: bytes, in_full: bool) -> list[bytes]:
    """The configuration, dated as the data frame is; and `in_full`, all else that the source has said of itself."""
    if in_full:
        return description_frames(info, data)
    frames = [frame for frame in config_frames(info, data) if frame.frame_type != FrameType.CFG1]
    return fragment_config(preferred(*frames) if frames[1:] else frames[0])
