"""The journal on disk: numbered files of JSON lines, only ever appended to, of which the oldest are deleted."""

import errno
import json
import os
import re
import time
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from io import FileIO
from pathlib import Path

from pdc_filter.errors import PdcFilterError
from pdc_filter.service.journal.records import Record

FORMAT = "pdc-filter-journal"
VERSION = 1

_NAME = re.compile(r"journal-(\d{8,})\.jsonl")
_FILES = 8  # so rotating gives up an eighth of the history
_SYNC_INTERVAL_S = 1.0  # what a power cut can cost
_MAX_LINE = 1 << 24  # far above the record of the largest frame
_CHECK = b',"check":"%08x"}'
_CHECK_SIZE = len(_CHECK % 0)


def encode(record: Record) -> bytes:
    """One line, whose last field is the CRC-32 of all before it."""
    start = json.dumps(record, separators=(",", ":")).encode()[:-1]
    return start + _CHECK % zlib.crc32(start) + b"\n"


def _numbered(folder: Path) -> list[tuple[int, Path]]:
    return sorted((int(match[1]), path) for path in folder.iterdir() if (match := _NAME.fullmatch(path.name)))


class Folder:
    """Appends lines, keeping the folder's journal files within `max_bytes`. Its methods raise OSError."""

    def __init__(self, path: Path, max_bytes: int) -> None:
        self._path, self._max_bytes = path, max_bytes
        self._file: FileIO | None = None
        self._size, self._synced, self._unsynced = 0, 0.0, False

    def append(self, line: bytes, preamble: Iterable[Record]) -> None:
        """Write a whole line or nothing. A new file starts with `preamble`, so that each can be read alone."""
        if self._file is None or self._size + len(line) > self._max_bytes // _FILES:
            line = b"".join(map(encode, [{"format": FORMAT, "version": VERSION}, *preamble])) + line
            self._start_file(len(line))
        assert self._file is not None
        try:
            rest = memoryview(line)
            while rest:
                rest = rest[self._file.write(rest) :]
        except OSError as error:
            self._take_back()
            if error.errno not in (errno.ENOSPC, errno.EDQUOT):  # the fault may be this file's: its size, or its handle
                self.close()
            raise
        self._size, self._unsynced = self._size + len(line), True

    def sync(self) -> None:
        """Push recent lines to the disk, and notice if someone has removed the file."""
        if self._file and self._unsynced and time.monotonic() - self._synced >= _SYNC_INTERVAL_S:
            self._synced, self._unsynced = time.monotonic(), False
            os.fsync(self._file.fileno())
            if not Path(str(self._file.name)).exists():
                self.close()

    def close(self) -> None:
        file, self._file = self._file, None
        if file:
            with file, suppress(OSError):
                os.fsync(file.fileno())

    def _take_back(self) -> None:
        """Remove half a line. Where that fails too, the next line starts a file of its own."""
        assert self._file is not None
        name = Path(str(self._file.name))
        if self._size:
            with suppress(OSError):
                self._file.truncate(self._size)
                self._file.seek(self._size)
                return
        self.close()
        if not self._size:
            name.unlink(missing_ok=True)

    def _start_file(self, first_bytes: int) -> None:
        self.close()
        self._path.mkdir(parents=True, exist_ok=True)
        files = _numbered(self._path)
        room = self._max_bytes - max(first_bytes, self._max_bytes // _FILES)
        for _, path in reversed(files):
            room -= path.stat().st_size
            if room < 0:
                with suppress(PermissionError):  # Windows keeps a file that is being read; the next rotation retries
                    path.unlink()
        number = files[-1][0] + 1 if files else 1
        self._file, self._size = FileIO(self._path / f"journal-{number:08}.jsonl", "x"), 0


class Reader:
    """The records of a journal folder, or of one of its files, oldest first. The filter may still be writing.

    Raises PdcFilterError if there is no journal there, or a later release wrote it.

    Attributes:
        damaged: lines that the newest iteration skipped because they were cut short or garbled.
    """

    def __init__(self, path: Path) -> None:
        self.damaged = 0
        self._files = [file for _, file in _numbered(path)] if path.is_dir() else [path]
        if not self._files:
            raise PdcFilterError(f"{path} holds no journal files; give the folder that was set as the journal")

    def __iter__(self) -> Iterator[Record]:
        self.damaged = 0
        for path in self._files:
            try:
                yield from self._read(path)
            except FileNotFoundError:
                if len(self._files) == 1:  # otherwise it was rotated away just now
                    raise

    def _read(self, path: Path) -> Iterator[Record]:
        with path.open("rb") as file:
            lines = iter(lambda: file.readline(_MAX_LINE), b"")
            header = _parse(next(lines, b""))
            if header.get("format") != FORMAT:
                if not _NAME.fullmatch(path.name):
                    raise PdcFilterError(f"{path} is not a journal; give the folder that was set as the journal")
                self.damaged += 1
            elif header.get("version") != VERSION:
                raise PdcFilterError(f"{path} is a version {header.get('version')} journal; upgrade pdc-filter")
            for line in filter(None, map(bytes.strip, lines)):
                intact = line[-_CHECK_SIZE:] == _CHECK % zlib.crc32(line[:-_CHECK_SIZE])
                if intact and "kind" in (record := _parse(line)):
                    del record["check"]
                    yield record
                else:
                    self.damaged += 1


def _parse(line: bytes) -> Record:
    with suppress(ValueError, RecursionError):
        if isinstance(record := json.loads(line), dict):
            return record
    return {}
