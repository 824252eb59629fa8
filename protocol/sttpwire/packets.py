"""Data packets, in the compact format and in TSSC: flags, a count and a body.

A compact value is a byte of flags, its signal, a float32 and its time. A TSSC body is a version, a sequence number and
a block, whose state outlives the packet.
"""

import struct
from collections.abc import Callable

import numpy as np

from sttpwire import kernels, limits
from sttpwire.errors import SttpError
from sttpwire.kernels import Batch, Bind, interpreted
from sttpwire.messages import COMPACT, COMPRESSED, DATA_HEAD, SECOND_CACHE
from sttpwire.values import Values

PACKET_BYTES = 32_000  # as GPA keeps to, and a datagram holds

_TSSC_HEAD = struct.Struct(">BH")
_TSSC_VERSION = 85
_LAST_SEQUENCE = 0xFFFF  # followed by 1, since 0 resets
_ENCODED_AT_ONCE = 1 << 14
_TIMELESS = [("flags", "u1"), ("signal", ">i4"), ("bits", ">u4")]
_COMPACT = {False: np.dtype(_TIMELESS), True: np.dtype([*_TIMELESS, ("ticks", ">i8")])}

# A compact flag is set by any state flag of its group, and is read back as all of them.
_GROUPS = (0x0000_00FC, 0x0000_EF03, 0x00BF_0000, 0xE000_0000, 0x0000_1000, 0x0040_0000)
_FULL_FLAGS = np.array([sum(g for bit, g in enumerate(_GROUPS) if head >> bit & 1) for head in range(256)], np.uint32)

_FAULTS = {
    kernels.CUT_SHORT: "it is cut short",
    kernels.UNKNOWN_SIGNAL: "it has a signal that is not in the cache",
    kernels.MISPLACED_CODE: "a TSSC code is out of place",
    kernels.TOO_MANY: "it has more values than it says",
}


def _batch(values: Values) -> Batch:
    return Batch(values.signal, values.ticks, values.flags, values.value.view(np.uint32))


class CompactEncoder:
    """For one cache. Times are sent in full, so no base time is needed."""

    def __init__(self, cache_slot: int, has_times: bool = True) -> None:
        self._flags = COMPACT | SECOND_CACHE * cache_slot
        self._has_times = has_times

    def encode(self, values: Values) -> list[bytes]:
        """The payloads of as many packets as it takes."""
        rows = np.zeros(values.size, _COMPACT[self._has_times])
        rows["signal"] = values.signal
        rows["bits"] = values.value.view(np.uint32)
        if self._has_times:
            rows["ticks"] = values.ticks
        if np.count_nonzero(values.flags):
            rows["flags"] = sum((values.flags & group != 0) << bit for bit, group in enumerate(_GROUPS))
        most = PACKET_BYTES // rows.itemsize
        parts = (rows[start : start + most] for start in range(0, len(rows), most))
        return [DATA_HEAD.pack(self._flags, len(part)) + part.tobytes() for part in parts]


class TsscEncoder:
    """For one cache, of this many signals."""

    def __init__(self, cache_slot: int, signals: int, bind: Bind = interpreted) -> None:
        self._flags = COMPRESSED | SECOND_CACHE * cache_slot
        self._state = kernels.new_tssc(signals)
        self._waiting = Values.empty(_ENCODED_AT_ONCE)
        self._block = np.zeros(PACKET_BYTES, np.uint8)
        self._encode = bind(kernels.encode_tssc, self._state, _batch(self._waiting), self._block)
        self.sequence = 0

    def encode(self, values: Values) -> list[bytes]:
        """The payloads of as many packets as it takes."""
        payloads = []
        for first in range(0, values.size, _ENCODED_AT_ONCE):
            start, stop = 0, min(values.size - first, _ENCODED_AT_ONCE)
            self._waiting.put(slice(stop), values.only(slice(first, first + stop)))
            while start < stop:
                end = self._encode(start, stop)
                if end < 0:
                    raise ValueError("a signal is not in the cache")
                head = DATA_HEAD.pack(self._flags, end - start) + _TSSC_HEAD.pack(_TSSC_VERSION, self.sequence)
                payloads.append(head + self._block[: self._state.stream[kernels.POSITION]].tobytes())
                self.sequence = self.sequence % _LAST_SEQUENCE + 1
                start = end
        return payloads


class Decoder:
    """The packets of one cache, in either format. It gathers their values until `take`.

    Args:
        signals: one more than the cache's largest index.
        base_ticks: (2,) the base times, which the caller changes in place.

    Attributes:
        count: the values that are waiting.
    """

    def __init__(self, signals: int, base_ticks: kernels.Ints1 | None = None, bind: Bind = interpreted) -> None:
        self._signals = signals
        self._base_ticks = np.zeros(2, np.int64) if base_ticks is None else base_ticks
        self._bind = bind
        self._state = kernels.new_tssc(signals)
        self._sequence = 0
        self._values = Values.empty()
        self._block = np.zeros(0, np.uint8)
        self.count = 0
        self._make_room(0, 0)

    def add(self, payload: bytes) -> None:
        """Raises SttpError, after which no TSSC can be read until a reset. Earlier packets can still be taken."""
        if len(payload) < DATA_HEAD.size:
            raise _broken(_FAULTS[kernels.CUT_SHORT])
        flags, count = DATA_HEAD.unpack_from(payload)
        if count > limits.SIGNALS:
            raise _broken(f"its {count:,} values are over the limit of {limits.SIGNALS:,}")
        start = DATA_HEAD.size
        if flags & COMPRESSED:
            self._follow_sequence(payload)
            start += _TSSC_HEAD.size
        elif not flags & COMPACT:
            raise _broken("it is neither compact nor TSSC")
        size, stop = len(payload) - start, self.count + count
        if size > len(self._block) or stop > self._values.size:
            self._make_room(size, stop)
        self._block.data[:size] = memoryview(payload)[start:]
        if flags & COMPRESSED:
            end = self._decode_tssc(size, self.count, stop)
        else:
            end = self._decode_compact(self._signals, size, self.count, stop)
        if end != stop:
            raise _broken(_FAULTS.get(end, "it has fewer values than it says"))
        self.count = stop

    def take(self) -> Values:
        count, self.count = self.count, 0
        return self._values.only(slice(count)).copy()

    def _follow_sequence(self, payload: bytes) -> None:
        if len(payload) < DATA_HEAD.size + _TSSC_HEAD.size:
            raise _broken(_FAULTS[kernels.CUT_SHORT])
        version, sequence = _TSSC_HEAD.unpack_from(payload, DATA_HEAD.size)
        if version != _TSSC_VERSION:
            raise _broken(f"its TSSC has version {version}, not {_TSSC_VERSION}")
        if sequence == 0 and self._sequence:
            self._state = kernels.new_tssc(self._signals)
            self._make_room(0, 0)
        elif sequence != self._sequence:
            raise _broken(f"TSSC block {sequence} came in place of {self._sequence}")
        self._sequence = sequence % _LAST_SEQUENCE + 1

    def _make_room(self, size: int, count: int) -> None:
        if size > len(self._block):
            self._block = np.zeros(2 * size, np.uint8)
        if count > self._values.size:
            self._values = Values.join([self._values, Values.empty(count)])
        arrays = _batch(self._values), self._block
        self._decode_tssc: Callable[..., int] = self._bind(kernels.decode_tssc, self._state, *arrays)
        self._decode_compact = self._bind(kernels.decode_compact, self._base_ticks, _FULL_FLAGS, *arrays)


def _broken(cause: str) -> SttpError:
    return SttpError(f"a data packet is broken: {cause}")
