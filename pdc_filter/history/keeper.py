"""Keeps a folder of captures within an age and a size, by deleting the oldest. The archive and `record` both use it.

A name proves nothing about who wrote a file. So each capture is listed in a manifest when it is made, and only listed
files are ever counted or deleted.
"""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from pdc_filter.history.layout import DAY_S, replace_file

GIGABYTE = 10**9

_RECOUNT_S = 600.0  # between looks at every file, in case some have been moved away
_SPARE_LINES = 1000  # of deleted files, that the manifest may have before it is worth writing again
_FILES_PER_STREAM = 8  # at the least, so that deleting one file gives up little
_LEAST_FILE_BYTES = 4 << 10


class Limits(NamedTuple):
    keep_s: float = math.inf
    max_bytes: float = math.inf

    @classmethod
    def of(cls, keep_days: float | None, max_gb: float | None) -> "Limits":
        return cls((keep_days or math.inf) * DAY_S, (max_gb or math.inf) * GIGABYTE)

    def file_bytes(self, streams: int) -> float:
        """The size at which to begin a new file. An open one cannot be deleted, so each must be a small share."""
        return max(self.max_bytes / (_FILES_PER_STREAM * max(streams, 1)), _LEAST_FILE_BYTES)


@dataclass(slots=True)
class _Kept:
    size_bytes: int = 0
    written_s: float = 0.0
    is_open: bool = False


class Keeper:
    """For the files that `manifest` lists, by their paths from its own folder. Its methods raise OSError.

    A line that does not match `names`, as every file of its owner's does, is passed over.

    Attributes:
        size_bytes: of them all.
        refusal: why the last `prune` could not delete a file, if it could not.
    """

    def __init__(self, manifest: Path, limits: Limits, names: re.Pattern[str]) -> None:
        self.refusal: OSError | None = None
        self.limits = limits
        self.size_bytes = 0
        self._manifest = manifest
        self._folder = manifest.parent
        lines = manifest.read_text("utf-8", "replace").splitlines() if manifest.exists() else []
        self._files = {name: _Kept() for name in lines if names.fullmatch(name) and _is_inside(name)}  # oldest first
        self._lines = len(lines)
        self._recounted_s = -math.inf
        self._recount()

    def add(self, path: Path) -> None:
        """A file has been made, and is open."""
        name = self._name(path)
        with self._manifest.open("a", encoding="utf-8") as manifest:
            manifest.write(f"\n{name}")  # so that it is never joined to a line that a full disk cut short
        self._lines += 1
        self.size_bytes -= self._files.pop(name, _Kept()).size_bytes
        self._files[name] = _Kept(is_open=True)

    def note(self, path: Path, size_bytes: int, now_s: float, is_open: bool = True) -> None:
        """A file has been written to, or closed."""
        kept = self._files[self._name(path)]
        self.size_bytes += size_bytes - kept.size_bytes
        kept.size_bytes, kept.written_s, kept.is_open = size_bytes, now_s, is_open

    def prune(self, now_s: float) -> None:
        """Delete closed files, oldest first, until the rest are within the limits."""
        if self.size_bytes > self.limits.max_bytes and abs(now_s - self._recounted_s) > _RECOUNT_S:
            self._recounted_s = now_s
            self._recount()
        deleted, stuck_bytes, self.refusal = [], 0, None
        for name, kept in self._files.items():
            if kept.is_open:
                continue
            if self.size_bytes - stuck_bytes <= self.limits.max_bytes and now_s - kept.written_s <= self.limits.keep_s:
                break
            if self._delete(self._folder / name):
                self.size_bytes -= kept.size_bytes
                deleted.append(name)
            else:  # newer files must not go in its place
                stuck_bytes += kept.size_bytes
        for name in deleted:
            del self._files[name]
        if self._lines > 2 * len(self._files) + _SPARE_LINES:
            replace_file(self._manifest, "\n".join(self._files).encode())
            self._lines = len(self._files)

    def _delete(self, path: Path) -> bool:
        try:
            path.unlink(missing_ok=True)
        except PermissionError as error:  # on Windows, it may only be being read; the next call tries again
            self.refusal = error
            return False
        if path.parent != self._folder:
            with suppress(OSError):  # only an empty folder goes
                path.parent.rmdir()
        return True

    def _recount(self) -> None:
        for name, kept in list(self._files.items()):
            if kept.is_open:
                continue
            self.size_bytes -= kept.size_bytes
            try:
                status = (self._folder / name).stat()
            except (FileNotFoundError, NotADirectoryError):
                del self._files[name]
            else:
                kept.size_bytes, kept.written_s = status.st_size, status.st_mtime
                self.size_bytes += kept.size_bytes

    def _name(self, path: Path) -> str:
        return path.relative_to(self._folder).as_posix()


def _is_inside(name: str) -> bool:
    """Whether a line of a manifest names a file under its folder. A damaged one may not."""
    path = PurePosixPath(name)
    return bool(path.suffix) and name.isprintable() and not (path.is_absolute() or ".." in path.parts or "\\" in name)
