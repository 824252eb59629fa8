"""The loops that go value by value: TSSC both ways, and reading the compact format.

They are plain Python that numba can compile: they neither allocate nor raise, and use no negative index. Machine code
checks no index, so every one that comes from the wire is checked here. The caller chooses how they run, with a `Bind`.

TSSC codes each value by how it differs from the last of its signal:

- Bits and whole bytes interleave. Bits fill a byte from the top, and claim the next free byte only when they need one.
- A value is up to three codes of change (signal, time, flags), then a code for the number.
- The signal of the previous value supplies the code table, and the signal that is expected next.
- A table has up to three favourites, written 1, 01 and 001. Any other code is a zero for each favourite, and five bits.
"""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

# C-contiguous arrays, by type and number of dimensions.
Bytes1 = Annotated[NDArray[np.uint8], np.uint8, 1]
Bytes2 = Annotated[NDArray[np.uint8], np.uint8, 2]
Words1 = Annotated[NDArray[np.uint32], np.uint32, 1]
Words2 = Annotated[NDArray[np.uint32], np.uint32, 2]
Ints1 = Annotated[NDArray[np.int64], np.int64, 1]

_Function = TypeVar("_Function", bound=Callable[..., Any])

KERNELS: list[Callable[..., Any]] = []
ENTRIES: list[Callable[..., int]] = []


class Bind(Protocol):
    """Gives an entry its arrays, which are then changed only in place. The result takes the entry's integers."""

    def __call__(self, function: Callable[..., int], /, *arrays: Any) -> Callable[..., int]: ...


def interpreted(function: Callable[..., int], /, *arrays: Any) -> Callable[..., int]:
    """The `Bind` that needs no compiler, and is some hundreds of times slower."""

    @np.errstate(over="ignore")  # times wrap round, as they do in machine code
    def call(*integers: int) -> int:
        return int(function(*arrays, *integers))

    return call


def kernel(function: _Function) -> _Function:
    KERNELS.append(function)
    return function


def entry(function: _Function) -> _Function:
    ENTRIES.append(function)
    return kernel(function)


# What a decoder returns in place of a count.
CUT_SHORT = -1
UNKNOWN_SIGNAL = -2
MISPLACED_CODE = -3
TOO_MANY = -4

LONGEST_VALUE_BYTES = 32  # four codes, 4 + 9 + 5 + 4 bytes after them, and the code that ends a block

# The codes. Those for an XOR are the first of a run, by the number of nibbles.
_END = 0
_SIGNAL_XOR = 1
_SIGNAL_XOR_32 = 7
_STEP_FORWARD = 8
_STEP_BACK = 12
_TIME_BEFORE_LAST = 16
_TIME_XOR = 17
_FLAGS_BEFORE_LAST = 18
_NEW_FLAGS = 19
_VALUE_1 = 20
_VALUE_2 = 21
_VALUE_3 = 22
_ZERO = 23
_VALUE_XOR = 24
_CODES = 32
_CODE_BITS = 5

# The columns of `Tssc.recent`.
_SUCCESSOR = 0
_FLAGS = 1  # two, the newest first
_VALUES = 3  # three
_RECENT_COLUMNS = 6

# The columns of `Tssc.tables`, after a count for each code.
_FAVOURITES = 32  # three
_FAVOURITE_COUNT = 35
_UNTIL_REBUILT = 36
_NEXT_PERIOD = 37
_TABLE_COLUMNS = 38
_FIRST_PERIOD, _SECOND_PERIOD, _LATER_PERIOD = 6, 21, 101

# The places in `Tssc.stream`.
POSITION = 0  # the next whole byte
_LIMIT = 1
_BIT_BYTE = 2
_BITS_LEFT = 3
_PREVIOUS = 4  # the last value's signal
_TIMES = 5  # two
_STEPS = 7  # the four smallest, ascending
_STREAM_SIZE = 11

_WORD = 0xFFFFFFFF


class Tssc(NamedTuple):
    """All that one end remembers. There is a row for each signal, and a last one that precedes the first value."""

    stream: Ints1
    recent: Words2
    tables: Bytes2


class Batch(NamedTuple):
    """As `Values`, with each number as its 32 bits."""

    signal: Ints1
    ticks: Ints1
    flags: Words1
    bits: Words1


def new_tssc(signals: int) -> Tssc:
    rows = signals + 1
    recent, tables = np.zeros((rows, _RECENT_COLUMNS), np.uint32), np.zeros((rows, _TABLE_COLUMNS), np.uint8)
    recent[:-1, _SUCCESSOR] = np.arange(1, rows)
    tables[:, _FAVOURITES:] = _VALUE_1, _VALUE_2, _VALUE_3, 3, _FIRST_PERIOD, _SECOND_PERIOD
    stream = np.zeros(_STREAM_SIZE, np.int64)
    stream[_PREVIOUS] = signals
    stream[_STEPS:] = np.iinfo(np.int64).max
    return Tssc(stream, recent, tables)


# What both ends do alike.


@kernel
def _count_code(tables: Bytes2, row: Any, code: Any) -> None:
    tables[row, code] += 1
    tables[row, _UNTIL_REBUILT] -= 1
    if tables[row, _UNTIL_REBUILT] == 0:
        _rebuild(tables, row)


@kernel
def _rebuild(tables: Bytes2, row: Any) -> None:
    """Take as many of the commonest codes as would have cost the fewest bits. Ties go to the lower."""
    others = np.int64(0)
    for code in range(_CODES):
        others += np.int64(tables[row, code])
    least_bits = _CODE_BITS * others
    favourite_bits = np.int64(0)
    tables[row, _FAVOURITE_COUNT] = 0
    for rank in range(3):
        best = 0
        for code in range(1, _CODES):
            if tables[row, code] > tables[row, best]:
                best = code
        count = np.int64(tables[row, best])
        tables[row, best] = 0
        tables[row, _FAVOURITES + rank] = best
        others -= count
        favourite_bits += count * (rank + 1)
        bits = favourite_bits + others * (_CODE_BITS + rank + 1)
        if bits < least_bits:
            least_bits = bits
            tables[row, _FAVOURITE_COUNT] = rank + 1
    for code in range(_CODES):
        tables[row, code] = 0
    tables[row, _UNTIL_REBUILT] = tables[row, _NEXT_PERIOD]
    tables[row, _NEXT_PERIOD] = _LATER_PERIOD


@kernel
def _plus(one: Any, other: Any) -> Any:
    """It wraps round. A signed overflow is undefined in machine code, and a peer may send any time."""
    return np.int64(np.uint64(one) + np.uint64(other))


@kernel
def _minus(one: Any, other: Any) -> Any:
    return np.int64(np.uint64(one) - np.uint64(other))


@kernel
def _move_time(stream: Ints1, ticks: Any) -> None:
    step = max(_minus(stream[_TIMES], ticks), _minus(ticks, stream[_TIMES]))
    stream[_TIMES + 1] = stream[_TIMES]
    stream[_TIMES] = ticks
    for place in range(_STEPS, _STEPS + 4):
        if step == stream[place]:
            return
        if step < stream[place]:
            stream[place], step = step, stream[place]


@kernel
def _move_flags(recent: Words2, signal: Any, flags: Any) -> None:
    recent[signal, _FLAGS + 1] = recent[signal, _FLAGS]
    recent[signal, _FLAGS] = flags


@kernel
def _move_value(recent: Words2, signal: Any, code: Any, bits: Any) -> None:
    if code > _VALUE_2:
        recent[signal, _VALUES + 2] = recent[signal, _VALUES + 1]
    if code > _VALUE_1:
        recent[signal, _VALUES + 1] = recent[signal, _VALUES]
        recent[signal, _VALUES] = bits


# Writing. The caller leaves room for `LONGEST_VALUE_BYTES`.


@kernel
def _put_bits(stream: Ints1, block: Bytes1, bits: Any, count: Any) -> None:
    """Up to eight."""
    left = stream[_BITS_LEFT] - count
    if left >= 0:
        block[stream[_BIT_BYTE]] |= np.uint8(bits << left)
    else:
        block[stream[_BIT_BYTE]] |= np.uint8(bits >> -left)  # nothing, if that byte was full
        left += 8
        stream[_BIT_BYTE] = stream[POSITION]
        _put_byte(stream, block, bits << left)
    stream[_BITS_LEFT] = left


@kernel
def _put_byte(stream: Ints1, block: Bytes1, number: Any) -> None:
    block[stream[POSITION]] = number & 0xFF
    stream[POSITION] += 1


@kernel
def _put_code(state: Tssc, block: Bytes1, code: Any) -> None:
    row = state.stream[_PREVIOUS]
    favourites = np.int64(state.tables[row, _FAVOURITE_COUNT])
    bits, count = np.int64(code), favourites + _CODE_BITS
    for rank in range(favourites):
        if state.tables[row, _FAVOURITES + rank] == code:
            bits, count = np.int64(1), np.int64(rank + 1)
    _put_bits(state.stream, block, bits, count)
    _count_code(state.tables, row, code)


@kernel
def _nibbles_in(word: Any) -> Any:
    count = np.int64(1)
    for shift in range(4, 32, 4):
        count += word >> shift != 0
    return count


@kernel
def _put_nibbles(stream: Ints1, block: Bytes1, word: Any, nibbles: Any) -> None:
    """An odd count sends its lowest as bits. The rest goes as bytes, the lowest first."""
    if nibbles & 1:
        _put_bits(stream, block, word & 0xF, np.int64(4))
        word >>= 4
    for place in range(nibbles >> 1):
        _put_byte(stream, block, word >> 8 * place)


@kernel
def _put_varint(stream: Ints1, block: Bytes1, number: Any) -> None:
    """Seven bits to a byte, but eight in a ninth."""
    for _ in range(8):
        if 0 <= number < 0x80:
            break
        _put_byte(stream, block, number | 0x80)
        number >>= 7
    _put_byte(stream, block, number)


@kernel
def _put_time(state: Tssc, block: Bytes1, ticks: Any) -> None:
    stream = state.stream
    last = stream[_TIMES]
    code = _TIME_XOR
    for place in range(4):
        if ticks == _plus(last, stream[_STEPS + place]):
            code = _STEP_FORWARD + place
        elif ticks == _minus(last, stream[_STEPS + place]):
            code = _STEP_BACK + place
    if ticks == stream[_TIMES + 1]:
        code = _TIME_BEFORE_LAST
    _put_code(state, block, np.int64(code))
    if code == _TIME_XOR:
        _put_varint(stream, block, ticks ^ last)
    _move_time(stream, ticks)


@kernel
def _put_value(state: Tssc, block: Bytes1, signal: Any, bits: Any) -> None:
    recent = state.recent
    change = bits ^ np.int64(recent[signal, _VALUES])
    nibbles = np.int64(0)
    if change == 0:
        code = _VALUE_1
    elif bits == recent[signal, _VALUES + 1]:
        code = _VALUE_2
    elif bits == recent[signal, _VALUES + 2]:
        code = _VALUE_3
    elif bits == 0:
        code = _ZERO
    else:
        nibbles = _nibbles_in(change)
        code = _VALUE_XOR + int(nibbles) - 1
    _put_code(state, block, np.int64(code))
    _put_nibbles(state.stream, block, change, nibbles)
    _move_value(recent, signal, np.int64(code), bits)


@entry
def encode_tssc(state: Tssc, batch: Batch, block: Bytes1, start: int, stop: int) -> int:
    """Write values from `start` until the block is full. Returns where it got to; the size is at `POSITION`."""
    stream, recent = state.stream, state.recent
    stream[POSITION] = stream[_BIT_BYTE] = stream[_BITS_LEFT] = 0
    at = start
    while at < stop and stream[POSITION] + LONGEST_VALUE_BYTES <= len(block):
        signal = batch.signal[at]
        if not 0 <= signal < len(recent) - 1:
            return UNKNOWN_SIGNAL
        change = signal ^ np.int64(recent[stream[_PREVIOUS], _SUCCESSOR])
        if change:
            nibbles = _nibbles_in(change)
            _put_code(state, block, min(nibbles, _SIGNAL_XOR_32))
            _put_nibbles(stream, block, change, nibbles + (nibbles == 7))
            recent[stream[_PREVIOUS], _SUCCESSOR] = signal
        if batch.ticks[at] != stream[_TIMES]:
            _put_time(state, block, batch.ticks[at])
        flags = np.int64(batch.flags[at])
        if flags != recent[signal, _FLAGS]:
            if flags == recent[signal, _FLAGS + 1]:
                _put_code(state, block, np.int64(_FLAGS_BEFORE_LAST))
            else:
                _put_code(state, block, np.int64(_NEW_FLAGS))
                _put_varint(stream, block, flags)
            _move_flags(recent, signal, flags)
        _put_value(state, block, signal, np.int64(batch.bits[at]))
        stream[_PREVIOUS] = signal
        at += 1
    if stream[_BITS_LEFT]:
        _put_code(state, block, np.int64(_END))
    return at


# Reading. Past the end of the block, every byte reads as zero, and the position shows it afterwards.


@kernel
def _get_byte(stream: Ints1, block: Bytes1) -> Any:
    at = stream[POSITION]
    stream[POSITION] = at + 1
    return np.int64(block[at]) if at < stream[_LIMIT] else np.int64(0)


@kernel
def _get_bits(stream: Ints1, block: Bytes1, count: Any) -> Any:
    """Up to eight. Here `_BIT_BYTE` is the byte itself, and not its place."""
    held, left = stream[_BIT_BYTE], stream[_BITS_LEFT] - count
    if left < 0:
        held = (held & 0xFF) << 8 | _get_byte(stream, block)
        left += 8
    stream[_BIT_BYTE], stream[_BITS_LEFT] = held, left
    return held >> left & (1 << count) - 1


@kernel
def _get_code(state: Tssc, block: Bytes1) -> Any:
    row = state.stream[_PREVIOUS]
    code = np.int64(-1)
    for rank in range(np.int64(state.tables[row, _FAVOURITE_COUNT])):
        if _get_bits(state.stream, block, np.int64(1)):
            code = np.int64(state.tables[row, _FAVOURITES + rank])
            break
    if code < 0:
        code = _get_bits(state.stream, block, np.int64(_CODE_BITS))
    _count_code(state.tables, row, code)
    return code


@kernel
def _get_nibbles(stream: Ints1, block: Bytes1, nibbles: Any) -> Any:
    word = np.int64(0)
    if nibbles & 1:
        word = _get_bits(stream, block, np.int64(4))
    for place in range(nibbles >> 1):
        word |= _get_byte(stream, block) << 8 * place + 4 * (nibbles & 1)
    return word


@kernel
def _get_varint(stream: Ints1, block: Bytes1, most_bytes: Any) -> Any:
    number = np.int64(0)
    for place in range(most_bytes - 1):
        byte = _get_byte(stream, block)
        number |= (byte & 0x7F) << 7 * place
        if byte < 0x80:
            return number
    return number | _get_byte(stream, block) << 7 * (most_bytes - 1)


@kernel
def _get_time(stream: Ints1, block: Bytes1, code: Any) -> None:
    if code < _STEP_BACK:
        ticks = _plus(stream[_TIMES], stream[_STEPS + code - _STEP_FORWARD])
    elif code < _TIME_BEFORE_LAST:
        ticks = _minus(stream[_TIMES], stream[_STEPS + code - _STEP_BACK])
    elif code == _TIME_BEFORE_LAST:
        ticks = stream[_TIMES + 1]
    else:
        ticks = stream[_TIMES] ^ _get_varint(stream, block, np.int64(9))
    _move_time(stream, ticks)


@kernel
def _get_value(state: Tssc, block: Bytes1, signal: Any, code: Any) -> Any:
    bits = np.int64(0)
    if code < _ZERO:
        bits = np.int64(state.recent[signal, _VALUES + code - _VALUE_1])
    elif code > _ZERO:
        bits = np.int64(state.recent[signal, _VALUES]) ^ _get_nibbles(state.stream, block, code - _ZERO)
    _move_value(state.recent, signal, code, bits)
    return bits


@kernel
def _get_changes(state: Tssc, block: Bytes1, code: Any) -> Any:
    """Follow the codes that come before a value's own. Returns that, or an error."""
    stream, recent = state.stream, state.recent
    if code < _STEP_FORWARD:
        change = _get_nibbles(stream, block, code + (code == _SIGNAL_XOR_32))
        recent[stream[_PREVIOUS], _SUCCESSOR] ^= np.uint32(change)
        code = _get_code(state, block)
    signal = np.int64(recent[stream[_PREVIOUS], _SUCCESSOR])
    if signal >= len(recent) - 1:
        return np.int64(UNKNOWN_SIGNAL)
    if _STEP_FORWARD <= code < _FLAGS_BEFORE_LAST:
        _get_time(stream, block, code)
        code = _get_code(state, block)
    if _FLAGS_BEFORE_LAST <= code < _VALUE_1:
        flags = np.int64(recent[signal, _FLAGS + 1])
        if code == _NEW_FLAGS:
            flags = _get_varint(stream, block, np.int64(5)) & _WORD
        _move_flags(recent, signal, flags)
        code = _get_code(state, block)
    return code if code >= _VALUE_1 else np.int64(MISPLACED_CODE)


@entry
def decode_tssc(state: Tssc, batch: Batch, block: Bytes1, size: int, start: int, stop: int) -> int:
    """Read a block into the batch from `start`, and no further than `stop`. Returns where it got to, or an error."""
    stream = state.stream
    stream[POSITION] = stream[_BIT_BYTE] = stream[_BITS_LEFT] = 0
    stream[_LIMIT] = min(size, len(block))
    at = start
    while stream[POSITION] < stream[_LIMIT] or stream[_BITS_LEFT]:
        code = _get_code(state, block)
        if code == _END:
            break
        code = _get_changes(state, block, code)
        if stream[POSITION] > stream[_LIMIT]:
            return CUT_SHORT
        if code < 0:
            return int(code)
        if at >= min(stop, len(batch.signal)):
            return TOO_MANY
        signal = np.int64(state.recent[stream[_PREVIOUS], _SUCCESSOR])
        batch.bits[at] = _get_value(state, block, signal, code)
        batch.signal[at] = signal
        batch.ticks[at] = stream[_TIMES]
        batch.flags[at] = state.recent[signal, _FLAGS]
        stream[_PREVIOUS] = signal
        at += 1
    return CUT_SHORT if stream[POSITION] > stream[_LIMIT] else at


# The compact format.

HAS_BASE_TIME = 0x40  # of a value's first byte, whose top bit then says which


@kernel
def _big_endian(block: Bytes1, at: Any, size: Any) -> Any:
    number = np.int64(0)
    for place in range(size):
        number = number << 8 | np.int64(block[at + place])
    return number


@entry
def decode_compact(
    base_ticks: Ints1, full_flags: Words1, batch: Batch, block: Bytes1, signals: int, size: int, start: int, stop: int
) -> int:
    """As `decode_tssc`. `base_ticks` has two entries, and `full_flags` one for each value of a byte."""
    size = min(size, len(block))
    position, at = 0, start
    while position < size:
        head = np.int64(block[position])
        time_bytes = 4 if head & HAS_BASE_TIME else 8
        if position + 9 + time_bytes > size:
            return CUT_SHORT
        if at >= min(stop, len(batch.signal)):
            return TOO_MANY
        signal = _big_endian(block, position + 1, 4)
        if signal >= signals:
            return UNKNOWN_SIGNAL
        batch.signal[at] = signal
        batch.flags[at] = full_flags[head]
        batch.bits[at] = _big_endian(block, position + 5, 4)
        batch.ticks[at] = _big_endian(block, position + 9, time_bytes)
        if head & HAS_BASE_TIME:
            batch.ticks[at] = _plus(batch.ticks[at], base_ticks[head >> 7])
        position += 9 + time_bytes
        at += 1
    return at
