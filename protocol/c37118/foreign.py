"""Tells the neighbouring protocols from noise, so that they can be refused by name."""

from c37118.framing import crc

IEEE_1344 = "this is IEEE 1344, not C37.118; set the device to IEEE C37.118 (2005 or 2011)"
VERSION_3 = "this is version 3 (IEEE C37.118.2-2024); set the device to 2005 or 2011"

_HEAD_SIZE = 8  # SOC, sample count, and a status word that ends in the frame's size
_SIZE_BITS = 0x07FF
SAMPLE_SIZE = 3 * _SIZE_BITS  # the tail of one frame, and two whole ones


def is_version_3(kind: int) -> bool:
    """Whether the second SYNC byte is one of the 2024 edition's."""
    return kind & 0x8F == 0x83


def is_ieee_1344(sample: bytes) -> bool:
    """IEEE 1344 has no sync byte, so look for two frames in a row, close in time, whose sizes and CRCs fit."""
    for start in range(min(len(sample), _SIZE_BITS)):
        second = start + _size_at(sample, start)
        if second - start <= _HEAD_SIZE or sample[start : start + 3] != sample[second : second + 3]:
            continue
        end = second + _size_at(sample, second)
        if second + _HEAD_SIZE < end <= len(sample) and not (crc(sample[start:second]) or crc(sample[second:end])):
            return True
    return False


def _size_at(sample: bytes, start: int) -> int:
    return int.from_bytes(sample[start + _HEAD_SIZE - 2 : start + _HEAD_SIZE]) & _SIZE_BITS
