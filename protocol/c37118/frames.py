"""The six frame types as objects. `decode_frame(raw).encode() == raw` for every good frame."""

from dataclasses import dataclass
from enum import IntEnum

from c37118.config import Configuration
from c37118.config_codec import decode_configuration, encode_configuration
from c37118.errors import FrameError, UnsupportedProtocolError
from c37118.foreign import VERSION_3, is_version_3
from c37118.framing import (
    CRC_SIZE,
    MAX_FRACSEC,
    MIN_FRAME_SIZE,
    PREFIX,
    PREFIX_SIZE,
    SYNC,
    FrameType,
    build_frame,
    crc,
)


class Command(IntEnum):
    DATA_OFF = 1
    DATA_ON = 2
    SEND_HEADER = 3
    SEND_CFG1 = 4
    SEND_CFG2 = 5
    SEND_CFG3 = 6
    EXTENDED = 8


@dataclass(frozen=True, kw_only=True)
class Frame:
    """The fields that every frame has."""

    idcode: int
    soc: int = 0
    fracsec: int = 0
    time_quality: int = 0
    version: int = 1

    def encode(self) -> bytes:
        """The frame's bytes. Raises FrameError if a field, or the whole, is too large."""
        raise NotImplementedError

    def _wrap(self, frame_type: FrameType, body: bytes) -> bytes:
        return build_frame(
            frame_type, self.idcode, self.soc, self.fracsec, body, time_quality=self.time_quality, version=self.version
        )


@dataclass(frozen=True, kw_only=True)
class DataFrame(Frame):
    """The blocks of one slot. A `Layout` gives their values."""

    body: bytes

    def encode(self) -> bytes:
        return self._wrap(FrameType.DATA, self.body)


@dataclass(frozen=True, kw_only=True)
class HeaderFrame(Frame):
    """Free text about the source, one character per byte."""

    text: str = ""

    def encode(self) -> bytes:
        return self._wrap(FrameType.HEADER, self.text.encode("latin-1", errors="replace"))


@dataclass(frozen=True, kw_only=True)
class CommandFrame(Frame):
    """`command` is a `Command`, or any other code for user and reserved commands."""

    command: int
    extension: bytes = b""

    def encode(self) -> bytes:
        if not 0 <= self.command <= 0xFFFF:
            raise FrameError(f"command {self.command} does not fit in 16 bits")
        return self._wrap(FrameType.COMMAND, self.command.to_bytes(2) + self.extension)


@dataclass(frozen=True, kw_only=True)
class ConfigFrame(Frame):
    """A whole CFG-1, CFG-2 or CFG-3."""

    config: Configuration
    frame_type: FrameType = FrameType.CFG2

    def encode(self) -> bytes:
        if self.frame_type == FrameType.CFG3:
            return self._wrap(FrameType.CFG3, bytes(2) + encode_configuration(self.config, extended=True))
        return self._wrap(self.frame_type, encode_configuration(self.config, extended=False))


@dataclass(frozen=True, kw_only=True)
class ConfigFragment(Frame):
    """Part of a CFG-3. `index` is CONT_IDX: 1 for the first, counting up, and 0xFFFF for the last."""

    index: int
    payload: bytes

    def encode(self) -> bytes:
        return self._wrap(FrameType.CFG3, self.index.to_bytes(2) + self.payload)


def decode_frame(raw: bytes) -> Frame:
    """Decode exactly one frame. Raises FrameError, or UnsupportedProtocolError for version 3."""
    if len(raw) < MIN_FRAME_SIZE or raw[0] != SYNC:
        raise FrameError("not a C37.118 frame: one starts with 0xAA and has at least 16 bytes")
    _, kind, size, idcode, soc, word = PREFIX.unpack_from(raw)
    if is_version_3(kind):
        raise UnsupportedProtocolError(VERSION_3)
    if kind >> 4 > max(FrameType) or kind & 0xF not in (1, 2):
        raise FrameError(f"SYNC 0xAA{kind:02X} names no frame type and version of C37.118")
    if size != len(raw):
        raise FrameError(f"FRAMESIZE is {size}, but the frame has {len(raw)} bytes")
    if crc(raw):
        raise FrameError("the frame's CRC is wrong")
    common = {"idcode": idcode, "soc": soc, "fracsec": word & MAX_FRACSEC, "time_quality": word >> 24}
    return _decode_body(FrameType(kind >> 4), raw[PREFIX_SIZE:-CRC_SIZE], common | {"version": kind & 0xF})


def _decode_body(frame_type: FrameType, body: bytes, common: dict[str, int]) -> Frame:
    if frame_type == FrameType.DATA:
        return DataFrame(body=body, **common)
    if frame_type == FrameType.HEADER:
        return HeaderFrame(text=body.decode("latin-1"), **common)
    if frame_type in (FrameType.CFG1, FrameType.CFG2):
        return ConfigFrame(config=decode_configuration(body, extended=False), frame_type=frame_type, **common)
    if len(body) < 2:
        raise FrameError(f"a {frame_type.name} frame has at least 18 bytes")
    word, rest = int.from_bytes(body[:2]), body[2:]
    if frame_type == FrameType.COMMAND:
        return CommandFrame(command=word, extension=rest, **common)
    if word:
        return ConfigFragment(index=word, payload=rest, **common)
    return ConfigFrame(config=decode_configuration(rest, extended=True), frame_type=frame_type, **common)
