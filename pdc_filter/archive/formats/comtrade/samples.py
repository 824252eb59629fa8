"""The samples (.dat) of a record as arrays, how each data type lays them out, and how they are written."""

import struct
from typing import Any, NamedTuple

import numpy as np

from pdc_filter.archive.formats.comtrade.header import Header, spell_number
from pdc_filter.recovery.channels import Floats, Ints, Mask

ASCII_MISSING = 99_999
_FIELD_LETTERS = 13
NO_STAMP = 0xFFFFFFFF
LARGEST_COUNT = {"BINARY": 0x7FFF, "BINARY32": 0x7FFFFFFF, "ASCII": ASCII_MISSING - 1}

_COUNT_TYPES = {"BINARY": "<i2", "BINARY32": "<i4", "FLOAT32": "<f4"}


class Rows(NamedTuple):
    """Samples as the file has them, with NaN for its missing-value markers.

    Attributes:
        numbers, stamps: (rows,) sample numbers and timestamps.
        counts: (rows, analogs) unscaled.
        bits: (rows, statuses).
    """

    numbers: Floats
    stamps: Floats
    counts: Floats
    bits: Mask

    def head(self, count: int) -> "Rows":
        return Rows(self.numbers[:count], self.stamps[:count], self.counts[:count], self.bits[:count])


def pack_bits(bits: Mask) -> Ints:
    """(rows, up to 16) to (rows,), the first in the lowest bit."""
    return bits @ (1 << np.arange(bits.shape[1]))


def unpack_bits(words: Ints) -> Mask:
    """(rows, words) to (rows, 16 x words)."""
    return (words[:, :, None] >> np.arange(16) & 1).astype(bool).reshape(len(words), -1)


def sample_type(header: Header) -> np.dtype[Any]:
    """One sample of a binary data type."""
    counts = _COUNT_TYPES[header.data_type], (len(header.analogs),)
    bits = "u1", (2 * -(-len(header.statuses) // 16),)  # in whole words, the first channel in the lowest bit
    return np.dtype([("number", "<u4"), ("stamp", "<u4"), ("counts", *counts), ("bits", *bits)])


def to_fit_a_field(counts: Floats) -> Floats:
    """Counts under a million, rounded to the letters that the standard allows one in ASCII."""
    whole_digits = np.floor(np.log10(np.fmax(abs(counts), 1))) + 1
    scale = 10 ** (_FIELD_LETTERS - 1 - whole_digits - (counts < 0))
    rounded: Floats = np.rint(counts * scale) / scale
    return rounded


def encode_rows(header: Header, rows: Rows) -> bytes:
    """The counts must fit the data type, and the stamps be whole numbers."""
    if header.data_type == "ASCII":
        return _spell_rows(header, rows).encode()
    samples = np.zeros(len(rows.counts), sample_type(header))
    samples["number"] = rows.numbers
    samples["stamp"] = rows.stamps.astype(np.int64) & NO_STAMP
    marker = -1 - LARGEST_COUNT.get(header.data_type, np.nan)
    counts = np.where(np.isnan(rows.counts), marker, rows.counts)
    with np.errstate(over="ignore"):  # a count with no sign keeps its bits
        samples["counts"] = counts if header.data_type == "FLOAT32" else counts.astype(np.int64)
    packed = np.packbits(rows.bits, axis=1, bitorder="little")
    samples["bits"][:, : packed.shape[1]] = packed
    return samples.tobytes()


def _spell_rows(header: Header, rows: Rows) -> str:
    """From 2013, 99999 is a count, so a missing one is NaN. Neither GSF nor python-comtrade reads an empty field."""
    counts = np.where(np.isnan(rows.counts) & (header.revision < 2013), ASCII_MISSING, rows.counts)
    flags = np.full((len(counts), 2 * rows.bits.shape[1]), ord(","), np.uint8)
    flags[:, 1::2] = ord("0") + rows.bits
    lines = zip(np.c_[rows.numbers, rows.stamps, counts].tolist(), flags, strict=True)
    text = "".join(f"{','.join(map(spell_number, numbers))}{bits.tobytes().decode()}\r\n" for numbers, bits in lines)
    return text.replace("nan", "NaN")


def sample_size(data: bytes, stated: int) -> int | None:
    """The distance at which the first sample numbers follow one another, if they do."""
    if len(data) < 8:
        return None
    (first,) = struct.unpack_from("<I", data)
    numbers = [struct.pack("<I", (first + step) & NO_STAMP) for step in range(1, 3 if stated in (3, 4) else 5)]
    size = 7
    while (size := data.find(numbers[0], size + 1, len(data) // len(numbers))) > 0:
        if all(data.startswith(number, size * step) for step, number in enumerate(numbers, start=1)):
            return size
    return None
