"""The short path for what nearly every read of a TCP stream is: the next data frame, with nothing in doubt.

With hundreds of connections, the time goes in fetching each one's parser, gate and session from memory. So all that
tells such a frame is kept in one small object, and the session takes over its count before it next does anything.
"""

import math
from binascii import crc_hqx
from collections.abc import Callable

_HEAD = slice(4)  # SYNC, type and version, FRAMESIZE


class PlainFrames:
    """A frame that it takes makes no command and no other event.

    Attributes:
        size: of a data frame; 0 while it is shut.
        count, last_at: how many it has taken since `shut` was last called, and when the last came.
    """

    __slots__ = ("_head", "_is_as_before", "count", "last_at", "size")

    def __init__(self) -> None:
        self.size = self.count = 0
        self.last_at = -math.inf
        self._head = b""
        self._is_as_before: Callable[[bytes], bool] = bool

    def open(self, like: bytes, is_as_before: Callable[[bytes], bool]) -> None:
        """Take frames that begin as this good one does, if `is_as_before` finds no news in their STAT."""
        self.size = len(like)
        self._head = like[_HEAD]
        self._is_as_before = is_as_before

    def shut(self) -> int:
        """Returns how many it has taken."""
        count, self.count = self.count, 0
        self.size = 0
        return count

    def take(self, data: bytes, now: float) -> bool:
        """Whether this is one such frame. If not, nothing has changed."""
        if len(data) != self.size or data[_HEAD] != self._head or crc_hqx(data, 0xFFFF) or not self._is_as_before(data):
            return False
        self.count += 1
        self.last_at = now
        return True
