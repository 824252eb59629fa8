"""IP defragmentation. A configuration sent over UDP is often larger than one packet."""

from collections.abc import Hashable
from dataclasses import dataclass, field

_MAX_DATAGRAM_SIZE = 0xFFFF
_MAX_UNFINISHED = 256  # at most 32 MiB
_TIMEOUT_S = 30.0  # as in Linux; identifiers come round again, and old pieces must not join new ones


@dataclass
class _Datagram:
    started_s: float
    data: bytearray = field(default_factory=bytearray)
    filled: int = 0  # a bit per byte
    size: int | None = None


class Defragmenter:
    def __init__(self) -> None:
        self._unfinished: dict[Hashable, _Datagram] = {}

    def add(self, key: Hashable, offset: int, piece: bytes, more: bool, time_s: float) -> bytes:
        """The whole payload if this piece completes it, else nothing. Pieces may overlap and come in any order."""
        end = offset + len(piece)
        if end > _MAX_DATAGRAM_SIZE:
            return b""
        datagram = self._unfinished.pop(key, None)
        if datagram is None or time_s - datagram.started_s > _TIMEOUT_S:
            datagram = _Datagram(time_s)
        datagram.data.extend(bytes(max(0, end - len(datagram.data))))
        datagram.data[offset:end] = piece
        datagram.filled |= (1 << end) - (1 << offset)
        if not more:
            datagram.size = end
        if datagram.size is not None and not ~datagram.filled & (1 << datagram.size) - 1:
            return bytes(datagram.data[: datagram.size])
        self._unfinished[key] = datagram
        if len(self._unfinished) > _MAX_UNFINISHED:
            del self._unfinished[next(iter(self._unfinished))]
        return b""
