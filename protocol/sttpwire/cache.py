"""The signal index cache, which says what signal each index in a data packet stands for.

Its size, counting itself; the subscriber's GUID; a count; for each signal an index, a GUID, the key's source and the
key's number; then the count of GUIDs that were refused, and those.
"""

import struct
from collections.abc import Sequence

from sttpwire import limits
from sttpwire.errors import SttpError
from sttpwire.jobs import STEP_BYTES, STEP_ITEMS, Job, in_steps
from sttpwire.messages import LENGTH, counted, joined, pieces_of
from sttpwire.metadata import Signal

_HEAD = struct.Struct(">I16sI")
_ENTRY = struct.Struct(">I16sI")  # up to the length of the source
_NUMBER = struct.Struct(">Q")
_DEFAULT_SOURCE = "PPA"  # GPA cannot read an empty one
_MOST_DIGITS = 19


def encode_cache(signals: Sequence[Signal], encoding: str, gzipped: bool) -> Job[bytes]:
    """A signal's place in the list is its index."""
    pieces = []
    for step in in_steps(range(len(signals))):
        pieces.append(b"".join([_entry(index, signals[index], encoding) for index in step]))
        yield
    pieces.append(LENGTH.pack(0))
    head = _HEAD.pack(_HEAD.size + sum(map(len, pieces)), bytes(16), len(signals))
    return (yield from joined([head, *pieces], gzipped))


def _entry(index: int, signal: Signal, encoding: str) -> bytes:
    source, _, number = signal.ID.rpartition(":")
    if not (number.isascii() and number.isdigit() and len(number) <= _MOST_DIGITS):
        source, number = "", str(index + 1)
    identity = LENGTH.pack(index) + bytes.fromhex(signal.SignalID.replace("-", ""))
    return identity + counted(source or _DEFAULT_SOURCE, encoding) + _NUMBER.pack(int(number))


def decode_cache(payload: bytes, gzipped: bool) -> Job[dict[int, str]]:
    """Each index's GUID. Raises SttpError."""
    try:
        content = bytearray()
        for piece in pieces_of(payload, gzipped, limits.MESSAGE_BYTES):
            content += piece
            if len(piece) >= STEP_BYTES:
                yield
        return (yield from _entries(content))
    except struct.error:
        raise SttpError("the signal cache cannot be used: it is cut short") from None
    except SttpError as error:
        raise SttpError(f"the signal cache cannot be used: {error}") from None


def _entries(content: bytearray) -> Job[dict[int, str]]:
    _, _, count = _HEAD.unpack_from(content)
    if count > limits.SIGNALS:
        raise SttpError(f"its {count:,} signals are over the limit of {limits.SIGNALS:,}; choose fewer with a filter")
    guids, position = {}, _HEAD.size
    for number in range(1, count + 1):
        index, guid, source_size = _ENTRY.unpack_from(content, position)
        position += _ENTRY.size + source_size + _NUMBER.size
        if index >= limits.SIGNALS:
            raise SttpError(f"it has the index {index:,}, over the limit of {limits.SIGNALS:,}")
        text = guid.hex()
        guids[index] = f"{text[:8]}-{text[8:12]}-{text[12:16]}-{text[16:20]}-{text[20:]}"
        if not number % STEP_ITEMS:
            yield
    if position > len(content):
        raise SttpError("it is cut short")
    return guids
