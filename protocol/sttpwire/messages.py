"""The envelope. Integers are big-endian, and over TCP each message follows its length.

from a subscriber:  command, payload
from a publisher:   response, the command that it answers, the payload's length, payload
"""

import struct
import zlib
from collections.abc import Iterable, Iterator
from enum import IntEnum
from typing import NamedTuple, Self

from sttpwire import limits
from sttpwire.errors import SttpError
from sttpwire.jobs import STEP_BYTES, Job

VERSION = 2
LENGTH = struct.Struct(">I")
RESPONSE_HEAD = struct.Struct(">BBI")
DATA_HEAD = struct.Struct(">BI")  # flags, and how many values follow

# The flags of a data packet.
COMPACT = 0x02
COMPRESSED = 0x08
SECOND_CACHE = 0x10

_VERSION_BITS = 0x1F
_GZIP = 1 << 5
_TSSC = 1 << 6
_TEXT_SHIFT = 8
_ALL_METADATA = 3 << 25  # a publisher's own signals, and those that it passes on
_COMPRESS_DATA = 1 << 29
_COMPRESS_CACHE = 1 << 30
_COMPRESS_METADATA = 1 << 31
_ENCODINGS = ("utf-16-le", "utf-16-be", "utf-8")
_GZIP_FORMAT = 31  # zlib's code for it
_QUICKEST = 1
_LONGEST_NOTE = 2_000


class Command(IntEnum):
    METADATA = 0x01
    SUBSCRIBE = 0x02
    UNSUBSCRIBE = 0x03
    SET_INTERVAL = 0x05
    MODES = 0x06
    CONFIRM_NOTICE = 0x07
    CONFIRM_CACHE = 0x0A


class Response(IntEnum):
    SUCCESS = 0x80
    FAILURE = 0x81
    DATA = 0x82
    CACHE = 0x83
    BASE_TIMES = 0x84
    START_TIME = 0x86
    PAST_COMPLETE = 0x87
    NOTICE = 0x89
    CONFIGURATION_CHANGED = 0x8A
    KEEP_ALIVE = 0xFF


class Modes(NamedTuple):
    """What a subscriber asks for before anything else."""

    version: int = VERSION
    encoding: str = "utf-8"
    tssc: bool = True
    gzips_cache: bool = True
    gzips_metadata: bool = True

    @classmethod
    def decode(cls, payload: bytes) -> Self:
        if len(payload) < LENGTH.size:
            raise SttpError("its operational modes are cut short")
        (word,) = LENGTH.unpack_from(payload)
        version, text = word & _VERSION_BITS, word >> _TEXT_SHIFT & 3
        if not 1 <= version <= VERSION:
            raise SttpError(f"it asks for STTP version {version}; set it to version {VERSION}")
        if text >= len(_ENCODINGS):
            raise SttpError("it asks for an unknown text encoding; set it to UTF-8")

        def has(bits: int) -> bool:
            return bool(word & bits == bits)

        gzips = has(_GZIP | _COMPRESS_CACHE), has(_GZIP | _COMPRESS_METADATA)
        return cls(version, _ENCODINGS[text], has(_TSSC | _COMPRESS_DATA), *gzips)

    def encode(self) -> bytes:
        word = self.version | _ENCODINGS.index(self.encoding) << _TEXT_SHIFT | _ALL_METADATA
        word |= self.tssc * (_TSSC | _COMPRESS_DATA)
        word |= self.gzips_cache * (_GZIP | _COMPRESS_CACHE)
        word |= self.gzips_metadata * (_GZIP | _COMPRESS_METADATA)
        return LENGTH.pack(word)

    def note(self, payload: bytes) -> str:
        """A peer's remark, as one short line."""
        text = payload[:_LONGEST_NOTE].decode(self.encoding, "replace")
        return " ".join("".join(c if c.isprintable() else " " for c in text).split())


def command(code: Command, payload: bytes = b"") -> bytes:
    return LENGTH.pack(1 + len(payload)) + bytes([code]) + payload


def response(code: Response, answers: int, payload: bytes = b"") -> bytes:
    """One that was not prompted `answers` a subscription. A datagram is the same without its first four bytes."""
    return LENGTH.pack(RESPONSE_HEAD.size + len(payload)) + RESPONSE_HEAD.pack(code, answers, len(payload)) + payload


def split_response(message: bytes) -> tuple[int, int, bytes]:
    """The response, the command that it answers, and the payload."""
    if len(message) >= RESPONSE_HEAD.size:
        code, answers, size = RESPONSE_HEAD.unpack_from(message)
        if size <= len(message) - RESPONSE_HEAD.size:
            return code, answers, message[RESPONSE_HEAD.size : RESPONSE_HEAD.size + size]
    raise SttpError("a response is shorter than it says; check that this port speaks STTP")


def counted(text: str, encoding: str) -> bytes:
    encoded = text.encode(encoding, "replace")
    return LENGTH.pack(len(encoded)) + encoded


def read_counted(payload: bytes, encoding: str) -> str:
    size = int.from_bytes(payload[: LENGTH.size])
    if len(payload) < LENGTH.size + size:
        raise SttpError("its text is shorter than it says")
    return str(memoryview(payload)[LENGTH.size : LENGTH.size + size], encoding, "replace")


class MessageParser:
    """Cuts a TCP stream into messages."""

    def __init__(self) -> None:
        self._held = bytearray()

    def feed(self, data: bytes) -> list[bytes]:
        """Raises SttpError as soon as a length is too large, without waiting for that message."""
        held = self._held
        held += data
        messages, start = [], 0
        with memoryview(held) as view:
            while len(held) - start >= LENGTH.size:
                (size,) = LENGTH.unpack_from(held, start)
                if size > limits.MESSAGE_BYTES:
                    cause = f"a message of {size:,} bytes is over the limit of {limits.MESSAGE_BYTES:,}"
                    raise SttpError(f"{cause}; check that the peer speaks STTP, and whether it uses TLS")
                end = start + LENGTH.size + size
                if end > len(held):
                    break
                messages.append(view[start + LENGTH.size : end].tobytes())
                start = end
        del held[:start]
        return messages


def joined(pieces: Iterable[bytes], gzipped: bool) -> Job[bytes]:
    packer = zlib.compressobj(_QUICKEST, wbits=_GZIP_FORMAT)
    parts = []
    for piece in pieces:
        parts.append(packer.compress(piece) if gzipped else piece)
        yield
    return b"".join([*parts, packer.flush()] if gzipped else parts)


def pieces_of(payload: bytes, gzipped: bool, most_bytes: int) -> Iterator[bytes]:
    """The content, a little at a time. Raises SttpError if it is damaged, or inflates past `most_bytes`."""
    unpacker = zlib.decompressobj(_GZIP_FORMAT)
    total = 0
    for start in range(0, len(payload), STEP_BYTES):
        piece = payload[start : start + STEP_BYTES]
        if not gzipped:
            yield piece
            continue
        try:
            while not unpacker.eof and (inflated := unpacker.decompress(piece, STEP_BYTES)):
                total += len(inflated)
                if total > most_bytes:
                    raise SttpError(f"it inflates past the limit of {most_bytes:,} bytes")
                yield inflated
                piece = unpacker.unconsumed_tail
        except zlib.error:
            raise SttpError("its gzip is damaged") from None
    if gzipped and not unpacker.eof:
        raise SttpError("its gzip is cut short")
