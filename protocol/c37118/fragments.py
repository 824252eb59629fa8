"""CFG-3 frames too large for one frame: cutting them up, and joining them again.

The standard gives every frame a CRC of its own, and we send fragments so. GPA's products (openPDC) cut up one
oversized frame instead, whose only CRC ends the last piece. `SharedCrcRun` turns such pieces into the first kind.
"""

from c37118.config_codec import decode_configuration, encode_configuration
from c37118.errors import FrameError
from c37118.frames import ConfigFragment, ConfigFrame, Frame
from c37118.framing import (
    CRC_SIZE,
    MAX_FRAME_SIZE,
    MIN_FRAME_SIZE,
    PREFIX_SIZE,
    FrameType,
    crc,
    idcode_of,
    time_of,
    type_of,
    version_of,
)

MAX_CONFIG_SIZE = 4 << 20  # a full data frame has 16,000 phasors: this leaves each some 250 bytes of name
_FIRST, _LAST = 1, 0xFFFF
_INDEX_SIZE = 2
_PAYLOAD_AT = PREFIX_SIZE + _INDEX_SIZE
_OVERHEAD = MIN_FRAME_SIZE + _INDEX_SIZE


def fragment_config(frame: ConfigFrame, max_size: int = MAX_FRAME_SIZE) -> list[bytes]:
    """The frames that carry a configuration: one if it fits `max_size`, else CFG-3 fragments.

    Raises FrameError if it does not fit and is a CFG-1 or CFG-2, which cannot be cut.
    """
    if frame.frame_type != FrameType.CFG3:
        raw = frame.encode()
        if len(raw) > max_size:
            raise FrameError(f"a {frame.frame_type.name} frame of {len(raw)} bytes is over the limit of {max_size}")
        return [raw]
    return _cut(encode_configuration(frame.config, extended=True), _envelope(frame), max_size)


def _envelope(frame: Frame) -> dict[str, int]:
    return {name: getattr(frame, name) for name in ("idcode", "soc", "fracsec", "time_quality", "version")}


def _cut(body: bytes, envelope: dict[str, int], max_size: int) -> list[bytes]:
    room = max_size - _OVERHEAD
    if room <= 0 or len(body) > min(MAX_CONFIG_SIZE, room * _LAST):
        raise FrameError(f"a CFG-3 of {len(body)} bytes cannot be sent in frames of {max_size}")
    pieces = [body[at : at + room] for at in range(0, len(body), room)]
    indexes = [0] if len(pieces) == 1 else [*range(_FIRST, len(pieces)), _LAST]
    return [ConfigFragment(index=k, payload=p, **envelope).encode() for k, p in zip(indexes, pieces, strict=True)]


class ConfigAssembler:
    """Joins the fragments of one stream, in at most `MAX_CONFIG_SIZE` bytes."""

    def __init__(self) -> None:
        self._body = bytearray()
        self._next = _FIRST

    def add(self, fragment: ConfigFragment) -> ConfigFrame | None:
        """Return the whole CFG-3 with its last fragment, and None before that.

        Raises FrameError, and starts afresh, if a fragment is missing or the whole is malformed or too large.
        """
        body, expected = self._body, self._next
        self._body, self._next = bytearray(), _FIRST
        if fragment.index == _FIRST:
            body = bytearray()
        elif expected == _FIRST or fragment.index not in (expected, _LAST):
            raise FrameError(f"CFG-3 fragment {fragment.index} came where fragment {expected} was due")
        body += fragment.payload
        if len(body) > MAX_CONFIG_SIZE:
            raise FrameError(f"a fragmented CFG-3 is over the limit of {MAX_CONFIG_SIZE} bytes")
        if fragment.index != _LAST:
            self._body, self._next = body, fragment.index + 1
            return None
        config = decode_configuration(bytes(body), extended=True)
        return ConfigFrame(config=config, frame_type=FrameType.CFG3, **_envelope(fragment))


class SharedCrcRun:
    """Collects CFG-3 pieces that fail their own CRC, in case one CRC covers them all.

    Attributes:
        pieces, size: how many pieces the latest run has, and their bytes on the wire.
    """

    def __init__(self) -> None:
        self._image = bytearray()
        self.pieces = self.size = 0

    def add(self, piece: bytes) -> list[bytes]:
        """With the last piece of a good run, return the same configuration as fragments with good CRCs."""
        image, self._image = self._image, bytearray()
        index = int.from_bytes(piece[PREFIX_SIZE:_PAYLOAD_AT]) if type_of(piece) == FrameType.CFG3 else 0
        if index == _FIRST:
            self._image, self.pieces, self.size = bytearray(piece), 1, len(piece)
        elif image and index in (self.pieces + 1, _LAST) and len(image) + len(piece) <= MAX_CONFIG_SIZE:
            image += piece[_PAYLOAD_AT:]
            self.pieces, self.size = self.pieces + 1, self.size + len(piece)
            if index != _LAST:
                self._image = image
            elif not crc(image) and len(image) > _OVERHEAD:
                soc, fracsec, quality = time_of(piece)
                envelope = {"idcode": idcode_of(piece), "soc": soc, "fracsec": fracsec, "time_quality": quality}
                body = bytes(image[_PAYLOAD_AT:-CRC_SIZE])
                return _cut(body, envelope | {"version": version_of(piece)}, MAX_FRAME_SIZE)
        return []
