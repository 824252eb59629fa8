"""One stream's captures in the archive: writing them, and reading an output's back for a consumer that was away.

- Each write adds a whole gzip member, so a file is complete after every write, and nothing has to finish it.
- A file begins with its stream's description, so it opens alone.
- A write that fails is taken back, and its frames are counted. The next one begins a new file.
"""

import gzip
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from io import FileIO
from pathlib import Path

from c37118 import ConfigFragment, ConfigFrame, FrameError, FrameType, StreamInfo, decode_frame
from c37118.capture import Transport
from c37118.capture.containers import DamagedError
from c37118.capture.quick import FILE_HEADER, QuickPcap, frames_of
from c37118.fragments import ConfigAssembler
from c37118.framing import idcode_of, time_of, type_of
from pdc_filter.history import layout
from pdc_filter.history.descriptions import description_frames
from pdc_filter.history.keeper import Keeper

MICROSECONDS = 1_000_000

_PERIOD_US = layout.PERIOD_S * MICROSECONDS
_LARGEST_FILE_BYTES = 32 << 20  # a reader must unpack a file from its start
_MOST_OFF_CLOCK_PERIODS = 32  # for one file; a source that has more has no clock at all
_COMPRESSION = 1  # the digits of measurements are mostly noise, so trying harder gains little
_GZIP = 31  # zlib's name for that container


class _File:
    """An open capture, and the records that are about to be added to it."""

    def __init__(self, path: Path, period: int, pcap: QuickPcap) -> None:
        self.path, self.period, self.pcap = path, period, pcap
        self.disk: FileIO | None = None
        self.size_bytes = 0
        self.records = [FILE_HEADER]
        self.frames = 0  # data frames among the records
        self.described: StreamInfo | None = None
        self.off_clock: dict[int, bool] = {}  # by period of timestamps: whether it has been listed


class StreamWriter:
    """Gathers frames, and puts them on disk at each `flush`. No method raises for a fault of the disk.

    Attributes:
        dropped: data frames that could not be written.
        error: why the last of those could not.
    """

    def __init__(self, folder: Path, keeper: Keeper) -> None:
        self.dropped = 0
        self.error: OSError | FrameError | None = None
        self._folder, self._keeper = folder, keeper
        self._info: StreamInfo | None = None
        self._transport: Transport = "tcp"
        self._file: _File | None = None
        self._begun_us = self._newest_us = 0
        self._has_tidied = False

    def describe(self, info: StreamInfo, transport: Transport) -> None:
        """What the frames that follow carry."""
        if self._info and (transport, info.idcode) != (self._transport, self._info.idcode):
            self.close()
        self._info, self._transport = info, transport

    def add(self, time_us: int, frame: bytes) -> None:
        file = self._file
        if file is None or time_us // _PERIOD_US != file.period:
            file = self._begin(time_us, frame)
        if file.described is not self._info:
            assert self._info is not None
            try:
                file.records += [file.pcap.record(time_us, raw) for raw in description_frames(self._info, frame)]
            except FrameError as error:
                self.dropped, self.error = self.dropped + 1, error
                return
            file.described = self._info
        file.records.append(file.pcap.record(time_us, frame))
        file.frames += 1
        self._newest_us = time_us
        soc = time_of(frame)[0]
        if abs(soc - time_us // MICROSECONDS) >= layout.ON_CLOCK_S and len(file.off_clock) < _MOST_OFF_CLOCK_PERIODS:
            file.off_clock.setdefault(soc - soc % layout.PERIOD_S, False)

    def flush(self, now_s: float, largest_bytes: float) -> None:
        """Write what has been gathered, and close a file that is too large or whose period is over."""
        if file := self._file:
            is_good = self._write(file)
            is_over = now_s // layout.PERIOD_S != file.period
            if not is_good or is_over or file.size_bytes >= min(largest_bytes, _LARGEST_FILE_BYTES):
                self.close()

    def close(self) -> None:
        file, self._file = self._file, None
        if file:
            self._write(file)
        if file and file.disk:
            with suppress(OSError):
                file.disk.close()
            self._keeper.note(file.path, file.size_bytes, self._newest_us / MICROSECONDS, is_open=False)

    def _begin(self, time_us: int, frame: bytes) -> _File:
        self.close()
        self._begun_us = time_us + (time_us == self._begun_us)  # frames that are read together have one time
        path = self._folder / layout.capture_name(self._begun_us / MICROSECONDS)
        self._file = _File(path, time_us // _PERIOD_US, QuickPcap(idcode_of(frame), self._transport))
        return self._file

    def _write(self, file: _File) -> bool:
        """Returns whether the file can take more."""
        if not file.frames:
            return True
        member = zlib.compress(b"".join(file.records), _COMPRESSION, _GZIP)
        frames, file.frames, file.records = file.frames, 0, []
        try:
            self._append(file, member)
        except OSError as error:
            self.dropped, self.error = self.dropped + frames, error
            return False
        self._keeper.note(file.path, file.size_bytes, self._newest_us / MICROSECONDS)
        with suppress(OSError):  # it is tried again at the next write
            self._list_off_clock(file)
        return file.path.exists()  # someone may have removed it

    def _append(self, file: _File, member: bytes) -> None:
        if is_new := file.disk is None:
            file.path.parent.mkdir(parents=True, exist_ok=True)
        disk = file.disk or FileIO(file.path, "x")
        try:
            rest = memoryview(member)
            while rest:
                rest = rest[disk.write(rest) :]
            if is_new:
                self._keeper.add(file.path)
        except OSError:
            with suppress(OSError):
                if is_new:
                    disk.close()
                    file.path.unlink()
                else:
                    disk.truncate(file.size_bytes)
            raise
        file.disk = disk
        file.size_bytes += len(member)

    def _list_off_clock(self, file: _File) -> None:
        if not (periods := [period for period, is_listed in file.off_clock.items() if not is_listed]):
            return
        is_first_of_day = file.period % (layout.DAY_S // layout.PERIOD_S) == 0 and len(periods) == len(file.off_clock)
        if is_first_of_day or not self._has_tidied:
            kept = [self._line(period, path) for period, path in layout.off_clock(self._folder) if path.exists()]
            layout.replace_file(self._folder / layout.OFF_CLOCK, "".join(kept).encode())
            self._has_tidied = True
        with (self._folder / layout.OFF_CLOCK).open("a", encoding="ascii") as listing:
            listing.write("".join(self._line(period, file.path) for period in periods))
        file.off_clock.update(dict.fromkeys(periods, True))

    def _line(self, period_s: int, path: Path) -> str:
        return f"{period_s} {path.relative_to(self._folder).as_posix()}\n"


def read_back(stream: Path, after_us: int) -> Iterator[tuple[int, bytes, StreamInfo]]:
    """A stream's data frames that were written after this time, each with its time and its description.

    What is damaged or cannot be read is passed over. A frame that is written meanwhile may be given or not.
    """
    for sent in read_captures(layout.captures_written(stream, after_us / MICROSECONDS)):
        if sent[0] > after_us and type_of(sent[1]) == FrameType.DATA:
            yield sent


def read_captures(paths: list[Path]) -> Iterator[tuple[int, bytes, StreamInfo]]:
    """As `read_back`, for all the data frames of these captures, and the command frames that annotate them."""
    for path in paths:
        info, assembler = None, ConfigAssembler()
        with suppress(OSError, EOFError, zlib.error, DamagedError, LookupError, FrameError), gzip.open(path) as file:
            for time_us, frame in frames_of(file.read):
                if type_of(frame) not in (FrameType.DATA, FrameType.COMMAND):
                    info = _amended(info, frame, assembler)
                elif info:
                    yield time_us, frame, info


def _amended(info: StreamInfo | None, raw: bytes, assembler: ConfigAssembler) -> StreamInfo | None:
    """A CFG-2 begins a description. A CFG-3 adds to one that has none, and otherwise begins the next."""
    frame = decode_frame(raw)
    whole = assembler.add(frame) if isinstance(frame, ConfigFragment) else frame
    if not isinstance(whole, ConfigFrame) or whole.frame_type == FrameType.CFG1:
        return info
    is_same_layout = info is not None and info.config.data_frame_size == whole.config.data_frame_size
    if info and whole.frame_type == FrameType.CFG3 and info.cfg3 is None and is_same_layout:
        return replace(info, cfg3=whole.config)
    return StreamInfo.from_frame(whole)
