"""The envelope that all frames share: a 14-byte prefix, a body and a CRC.

These functions work on a frame's bytes, so that a relay need not decode what it only forwards.
"""

import struct
from binascii import crc_hqx
from enum import IntEnum

from c37118.errors import FrameError

SYNC = 0xAA
PREFIX = struct.Struct(">BBHHII")  # SYNC, type and version, FRAMESIZE, IDCODE, SOC, time quality and FRACSEC
PREFIX_SIZE = PREFIX.size
CRC_SIZE = 2
MIN_FRAME_SIZE = PREFIX_SIZE + CRC_SIZE
MAX_FRAME_SIZE = 0xFFFF
MAX_FRACSEC = 0xFFFFFF

TIME_AT = 6
TIME_QUALITY_AT = 10

_CRC_START = 0xFFFF
_TIME = struct.Struct(">II")


class FrameType(IntEnum):
    DATA = 0
    HEADER = 1
    CFG1 = 2
    CFG2 = 3
    COMMAND = 4
    CFG3 = 5


def crc(data: bytes | bytearray | memoryview) -> int:
    """CRC-CCITT as the standard defines it. Over a whole good frame it is 0."""
    return crc_hqx(data, _CRC_START)


def seal(frame: bytearray) -> bytes:
    """Write the CRC into the last two bytes of `frame`, and return the finished bytes."""
    frame[-CRC_SIZE:] = crc_hqx(memoryview(frame)[:-CRC_SIZE], _CRC_START).to_bytes(CRC_SIZE)
    return bytes(frame)


def build_frame(
    frame_type: FrameType,
    idcode: int,
    soc: int,
    fracsec: int,
    body: bytes,
    *,
    time_quality: int = 0,
    version: int = 1,
) -> bytes:
    """Wrap `body`. Raises FrameError if it, or any field, is too large."""
    size = MIN_FRAME_SIZE + len(body)
    if size > MAX_FRAME_SIZE:
        raise FrameError(f"a {frame_type.name} frame of {size} bytes is over the limit of {MAX_FRAME_SIZE}")
    prefix = pack_prefix(frame_type, size, idcode, soc, fracsec, time_quality, version)
    return seal(bytearray(prefix + body + bytes(CRC_SIZE)))


def pack_prefix(
    frame_type: FrameType, size: int, idcode: int, soc: int, fracsec: int, time_quality: int, version: int
) -> bytes:
    """The first 14 bytes of a frame of `size`. Raises FrameError if any other field is too large."""
    if not 0 <= fracsec <= MAX_FRACSEC or version not in (1, 2):
        raise FrameError(f"FRACSEC must fit 24 bits and the version be 1 or 2, not {fracsec} and {version}")
    try:
        return PREFIX.pack(
            SYNC, frame_type << 4 | version, _size_field(size), idcode, soc, time_quality << 24 | fracsec
        )
    except struct.error as error:
        raise FrameError(f"IDCODE {idcode}, SOC {soc} or time quality {time_quality} is out of range") from error


def _size_field(size: int) -> int:
    """Only the frame of a `WideConfiguration` is too large for it."""
    return size if size <= MAX_FRAME_SIZE else 0


def type_of(frame: bytes) -> int:
    """The `FrameType` value of a frame."""
    return frame[1] >> 4 & 7


def version_of(frame: bytes) -> int:
    return frame[1] & 0xF


def idcode_of(frame: bytes) -> int:
    return frame[4] << 8 | frame[5]


def set_idcode(frame: bytearray, idcode: int) -> None:
    """Relabel a frame in place. It needs `seal` afterwards."""
    frame[4:6] = idcode.to_bytes(2)


def readdressed(frame: bytes, idcode: int) -> bytes:
    """The same frame under this IDCODE."""
    if frame[4] << 8 | frame[5] == idcode:
        return frame
    changed = bytearray(frame)
    set_idcode(changed, idcode)
    return seal(changed)


def set_size(frame: bytearray) -> None:
    """Make FRAMESIZE the frame's length. It needs `seal` afterwards."""
    frame[2:4] = _size_field(len(frame)).to_bytes(2)


def split(frame: bytes | bytearray) -> tuple[bytes, bytes, bytes]:
    """A frame's prefix, body and CRC."""
    return bytes(frame[:PREFIX_SIZE]), bytes(frame[PREFIX_SIZE:-CRC_SIZE]), bytes(frame[-CRC_SIZE:])


def set_prefix(frame: bytearray, other: bytes) -> None:
    """Give a frame the prefix that `other` starts with. It needs `seal` afterwards."""
    frame[:PREFIX_SIZE] = other[:PREFIX_SIZE]


def first_stat_of(frame: bytes) -> int | None:
    """The STAT of a data frame's first block, which needs no configuration. None if it has no block."""
    return int.from_bytes(frame[PREFIX_SIZE : PREFIX_SIZE + 2]) if len(frame) > MIN_FRAME_SIZE else None


def time_quality_of(frame: bytes | bytearray) -> int:
    return frame[TIME_QUALITY_AT]


def time_of(frame: bytes | bytearray) -> tuple[int, int, int]:
    """A frame's SOC, FRACSEC and time-quality byte."""
    soc, word = _TIME.unpack_from(frame, TIME_AT)
    return soc, word & MAX_FRACSEC, word >> 24


def set_time(frame: bytearray, soc: int, fracsec: int, time_quality: int) -> None:
    """Restamp a frame in place. It needs `seal` afterwards."""
    _TIME.pack_into(frame, TIME_AT, soc & 0xFFFFFFFF, time_quality << 24 | fracsec)
