"""One scribe writes to a folder at a time. The system frees the lock when its holder ends, however that is."""

import os
import sys
import time
from pathlib import Path

from pdc_filter.errors import PdcFilterError
from pdc_filter.history import layout

_RETRY_S = 0.05
_PATIENCE_S = 5.0  # the scribe of a filter which has just died may still be finishing

if sys.platform == "win32":
    import msvcrt

    def _open(folder: Path) -> int:
        return os.open(folder / layout.LOCK, os.O_RDWR | os.O_CREAT)  # Windows cannot lock a folder

    def _lock(descriptor: int) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)

    _Taken = PermissionError
else:
    import fcntl

    def _open(folder: Path) -> int:
        return os.open(folder, os.O_RDONLY)

    def _lock(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)

    _Taken = BlockingIOError


def await_turn(folder: Path) -> int:
    """The descriptor that holds the lock until it is closed. Raises OSError, or PdcFilterError if no turn comes."""
    descriptor, complain_at = _open(folder), time.monotonic() + _PATIENCE_S
    while True:
        try:
            _lock(descriptor)
        except _Taken:
            if time.monotonic() > complain_at:
                os.close(descriptor)
                raise PdcFilterError("another filter is writing there; give each its own folder") from None
            time.sleep(_RETRY_S)
        except OSError:  # some network file systems have no locks
            return descriptor
        else:
            return descriptor
