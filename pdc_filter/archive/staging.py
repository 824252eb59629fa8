"""Files appear whole or not at all, and never in place of an input."""

import hashlib
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pdc_filter.errors import PdcFilterError

_unfinished: set[Path] = set()


def require_writable(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Raises PdcFilterError if an output is an input, by any name or link, or is not a place for a file."""
    taken = {_identity(path): path for path in inputs if path.exists()}
    for path in outputs:
        if not path.exists():
            if not path.resolve().parent.is_dir():
                raise PdcFilterError(f"there is no folder {path.parent}; make it, or write elsewhere")
        elif _identity(path) in taken:
            raise PdcFilterError(f"{path} is the input {taken[_identity(path)].name}; write to another file")
        elif not path.is_file():
            raise PdcFilterError(f"{path} is {'a folder' if path.is_dir() else 'not a plain file'}; give a file name")


def _identity(path: Path) -> object:
    status = path.stat()
    return (status.st_dev, status.st_ino) if status.st_ino else path.resolve()  # some network drives have no inodes


@contextmanager
def staged(path: Path) -> Iterator[Path]:
    """A hidden file to write, beside `path`. It takes that name if the block ends well, and otherwise goes."""
    final = path.resolve()
    part = final.with_name(f"{_prefix(final)}.{os.urandom(4).hex()}.part")
    try:
        part.touch(exist_ok=False)
    except OSError as error:
        raise PdcFilterError(f"cannot write {path}: {error.strerror}; choose another folder") from error
    _unfinished.add(part)
    try:
        yield part
        with part.open("r+b") as file:
            os.fsync(file.fileno())  # or a power cut could leave the name on an empty file
        if final.exists():
            shutil.copymode(final, part)
        part.replace(final)
    finally:
        part.unlink(missing_ok=True)
        _unfinished.discard(part)


def _prefix(final: Path) -> str:
    """It tells which file a part is for, and is short however long that name is."""
    return f".pdc-filter-{hashlib.sha256(os.fsencode(final.name)).hexdigest()[:12]}"


def abandon() -> None:
    """Remove what this process is still writing, because it is about to end at once."""
    for part in list(_unfinished):
        with suppress(OSError):
            part.unlink()


def remove_leftovers(outputs: Iterable[Path]) -> None:
    """Remove what a killed run had written of these files. Those of other outputs may belong to a live run."""
    stale = {final.with_name(_prefix(final)) for final in map(Path.resolve, outputs)}
    for folder in {prefix.parent for prefix in stale}:
        for part in folder.glob(".pdc-filter-*.part"):
            if part.with_suffix("").with_suffix("") in stale:
                part.unlink(missing_ok=True)
