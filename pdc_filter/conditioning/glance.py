"""Tells from a frame's bytes alone that it needs no repair, so that it can leave before it is decoded.

The frame is read as one long integer, and a few masks test every field at once. For a single PMU's frame this is
many times quicker than numpy, whose cost is per call.
"""

from c37118 import Configuration, Format, Stat
from c37118.framing import PREFIX_SIZE

# The bytes that each kind of field adds to the masks: STAT faults, float exponents, and signs of 16-bit values.
_STAT = int(Stat.DATA_ERROR_BITS | Stat.SYNC_LOST).to_bytes(2), bytes(2), bytes(2)
_FLOAT = bytes(4), b"\x7f\x80\0\0", bytes(4)
_INTEGER = bytes(2), bytes(2), b"\x80\0"
_OTHER = bytes(2), bytes(2), bytes(2)


class Glance:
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
        self._faults, self._exponents, self._signs = masks
        self._lowest = self._exponents & ~(self._exponents << 1)  # the last bit of each exponent
        self._carries = self._lowest << 8
        self._digits = self._signs - (self._signs >> 15)  # 0x7FFF in each 16-bit value

    def is_clean(self, raw: bytes) -> bool:
        """Whether every block is usable and synchronised, with no NaN, infinity or absent marker."""
        bits = int.from_bytes(raw)
        if bits & self._faults:
            return False
        if ((bits & self._exponents) + self._lowest) & self._carries:  # only an exponent of all ones overflows
            return False
        nonzero = (bits & self._digits) + self._digits  # carries into the sign unless the other 15 bits are zero
        return not bits & self._signs & ~nonzero
