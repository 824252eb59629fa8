"""Tells from a frame's bytes alone that all its values are usable, so that a relay can send it before it is decoded.

The frame is read as one long integer, and a few masks test every field at once. For a single PMU's frame this is
many times quicker than numpy, whose cost is per call.
"""

from c37118.config import Configuration, Format
from c37118.framing import PREFIX_SIZE
from c37118.stat import Stat

_DATA_ERROR_BITS = int(Stat.DATA_ERROR_BITS)
_CODE_SHIFT = 14

# The bytes that each kind of field adds to the masks: STAT's code, float exponents, and signs of 16-bit values.
_STAT = _DATA_ERROR_BITS.to_bytes(2), bytes(2), bytes(2)
_FLOAT = bytes(4), b"\x7f\x80\0\0", bytes(4)
_INTEGER = bytes(2), bytes(2), b"\x80\0"
_OTHER = bytes(2), bytes(2), bytes(2)


class QuickCheck:
    def __init__(self, config: Configuration) -> None:
        fields = [_OTHER] * (PREFIX_SIZE // 2)
        for pmu in config.pmus:
            phasor = [_FLOAT, _FLOAT] if Format.FLOAT_PHASORS in pmu.format else [_INTEGER, _INTEGER]
            if pmu.format & (Format.FLOAT_PHASORS | Format.POLAR) == Format.POLAR:
                phasor[0] = _OTHER  # an integer magnitude has no marker
            frequency = _FLOAT if Format.FLOAT_FREQUENCY in pmu.format else _INTEGER
            block = [_STAT, *phasor * len(pmu.phasors), frequency, frequency]
            fields += block + [_OTHER] * ((pmu.block_size - sum(len(field[0]) for field in block)) // 2)
        fields.append(_OTHER)  # the CRC
        masks = (int.from_bytes(b"".join(field[k] for field in fields)) for k in range(3))
        self._codes, self._exponents, self._signs = masks
        self._stats = self._codes // _DATA_ERROR_BITS  # the last bit of each STAT
        self._sync_bits = self._stats * int(Stat.SYNC_LOST)
        self._lowest = self._exponents & ~(self._exponents << 1)  # the last bit of each exponent
        self._carries = self._lowest << 8
        self._digits = self._signs - (self._signs >> 15)  # 0x7FFF in each 16-bit value

    def is_whole(self, raw: bytes) -> bool:
        """Whether every block is usable, with no NaN, infinity or absent marker."""
        bits = int.from_bytes(raw)
        if bits & self._codes:
            return False
        if ((bits & self._exponents) + self._lowest) & self._carries:  # only an exponent of all ones overflows
            return False
        if not self._signs:
            return True
        nonzero = (bits & self._digits) + self._digits  # carries into the sign unless the other 15 bits are zero
        return not bits & self._signs & ~nonzero

    def count_flagged(self, raw: bytes, but_for: frozenset[int]) -> int:
        """How many blocks have a code in STAT bits 15-14, other than these."""
        bits = int.from_bytes(raw) >> _CODE_SHIFT
        high, low = bits >> 1 & self._stats, bits & self._stats
        flagged = high | low
        for code in but_for:
            flagged ^= (0, low & ~high, high & ~low, high & low)[code]
        return flagged.bit_count()

    def has_lost_sync(self, raw: bytes) -> bool:
        """Whether every block has."""
        return bool(self._sync_bits) and int.from_bytes(raw) & self._sync_bits == self._sync_bits
