"""Finds frames in datagrams. Nearly always a datagram is one frame, but openPDC cuts a frame at 32,768 bytes.

- A datagram that is one good frame stands alone, so it may come between the pieces of another.
- Any other is the next piece of its sender's stream, since senders on one port interleave.
- Pieces are sent back to back, so an old one is given up: joined to a later frame's, it might pass a 16-bit CRC.
"""

from collections.abc import Callable, Hashable

from c37118.errors import UnsupportedProtocolError
from c37118.framing import MIN_FRAME_SIZE, SYNC, crc
from c37118.parser import KINDS, StreamParser

_PIECE_LIFE_S = 1.0  # a piece of 32 KiB takes half of this on a link of 512 kbit/s
_MAX_SENDERS = 32  # each may hold one largest frame


def has_one_frame_s_size(datagram: bytes) -> bool:
    """Whether it starts as a frame does, and ends where that frame would. The CRC is not checked."""
    return len(datagram) >= MIN_FRAME_SIZE and datagram[0] == SYNC and datagram[2] << 8 | datagram[3] == len(datagram)


class DatagramParser:
    """Datagrams in, frames out. `crc_errors` and `skipped_bytes` are as `StreamParser`'s, over all senders."""

    def __init__(self) -> None:
        self.crc_errors = self.skipped_bytes = 0
        self._found_any = False
        self._by_sender: dict[Hashable, tuple[StreamParser, float]] = {}  # with its last piece's time; oldest first

    def feed(self, datagram: bytes, sender: Hashable, now: float) -> list[bytes]:
        """Return the frames that a datagram completes. Raises as `StreamParser.feed` does."""
        is_whole = has_one_frame_s_size(datagram)
        if is_whole and datagram[1] in KINDS and not crc(datagram):
            self._found_any = True
            return [datagram]

        parser, fed_at = self._by_sender.pop(sender) if sender in self._by_sender else (StreamParser(), now)
        self._by_sender[sender] = parser, now
        if len(self._by_sender) > _MAX_SENDERS:
            del self._by_sender[next(iter(self._by_sender))]
        frames = []
        if is_whole or now - fed_at > _PIECE_LIFE_S:
            frames += self._counted(parser, parser.flush)
        frames += self._counted(parser, lambda: parser.feed(datagram))
        if is_whole:
            frames += self._counted(parser, parser.flush)
        self._found_any |= bool(frames)
        return frames

    def _counted(self, parser: StreamParser, parse: Callable[[], list[bytes]]) -> list[bytes]:
        self.crc_errors -= parser.crc_errors
        self.skipped_bytes -= parser.skipped_bytes
        try:
            return parse()
        except UnsupportedProtocolError:
            if self._found_any:
                return []
            raise
        finally:
            self.crc_errors += parser.crc_errors
            self.skipped_bytes += parser.skipped_bytes
