"""The samples (.dat) of a record, both ways, a block at a time."""

import re
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from pdc_filter.archive.formats.comtrade.files import Parts
from pdc_filter.archive.formats.comtrade.header import Header, spell_number
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Floats, Mask

ASCII_MISSING = 99_999
NO_STAMP = 0xFFFFFFFF
LARGEST_COUNT = {"BINARY": 0x7FFF, "BINARY32": 0x7FFFFFFF, "ASCII": ASCII_MISSING - 1}

_COUNT_TYPES = {"BINARY": "<i2", "BINARY32": "<i4", "FLOAT32": "<f4"}
_FLOAT_MISSING = 3.4e38  # the ends of the range mark a missing float, as does NaN
_BLOCK_BYTES = 1 << 20
_EMPTY_FIELD = re.compile(rb"(?m),[ \t]*(?=,|\r?$)")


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


def _record_type(header: Header) -> np.dtype[Any]:
    counts = _COUNT_TYPES[header.data_type], (len(header.analogs),)
    bits = "u1", (2 * -(-len(header.statuses) // 16),)  # in whole words, the first channel in the lowest bit
    return np.dtype([("number", "<u4"), ("stamp", "<u4"), ("counts", *counts), ("bits", *bits)])


def _marked_by_99999(header: Header) -> Mask:
    """(analogs,). 2013 leaves a missing value's field empty, and 99999 is a count if the channel's range has it."""
    return np.array([header.revision < 2013 or analog.high <= ASCII_MISSING for analog in header.analogs], bool)


class SampleReader:
    """Iterate for blocks of rows. Raises PdcFilterError at a line that is not a sample.

    Attributes:
        share: how much has been read.
        cut_short: the file ended within a sample.
    """

    def __init__(self, parts: Parts, header: Header) -> None:
        self._parts, self._header = parts, header
        self.share, self.cut_short = 0.0, False

    def __iter__(self) -> Iterator[Rows]:
        with self._parts.data.open("rb") as file:
            file.seek(self._parts.offset)
            for rows in self._text(file) if self._header.data_type == "ASCII" else self._binary(file):
                self.share = (file.tell() - self._parts.offset) / self._parts.size
                yield rows

    def _binary(self, file: BinaryIO) -> Iterator[Rows]:
        header, record = self._header, _record_type(self._header)
        total, block = self._parts.size // record.itemsize, max(_BLOCK_BYTES // record.itemsize, 2)
        for start in range(0, total, block):
            records = np.frombuffer(file.read(min(block, total - start) * record.itemsize), record)
            with np.errstate(invalid="ignore"):  # widening a signalling NaN is no error
                counts = records["counts"].astype(float)
            counts[abs(counts) > LARGEST_COUNT.get(header.data_type, _FLOAT_MISSING)] = np.nan
            stamps = np.where(records["stamp"] == NO_STAMP, np.nan, records["stamp"])
            bits = np.unpackbits(records["bits"], axis=1, count=len(header.statuses), bitorder="little")
            yield Rows(records["number"].astype(float), stamps, counts, bits.astype(bool))
        self.cut_short = bool(file.read(self._parts.size % record.itemsize).strip(b"\r\n\x1a"))

    def _text(self, file: BinaryIO) -> Iterator[Rows]:
        analogs = len(self._header.analogs)
        width, marked = 2 + analogs + len(self._header.statuses), _marked_by_99999(self._header)
        while block := file.readlines(_BLOCK_BYTES):
            text = b"".join(block).replace(b"\x1a", b"").removeprefix(b"\xef\xbb\xbf")
            lines = [line for line in _EMPTY_FIELD.sub(b",nan", text).splitlines() if line.strip()]
            if lines and not block[-1].endswith(b"\n") and lines[-1].count(b",") + 1 < width:
                self.cut_short = bool(lines.pop())
            if lines:
                numbers = _numbers(lines, width)
                counts = numbers[:, 2 : 2 + analogs]
                counts[marked & (counts == ASCII_MISSING) | np.isinf(counts)] = np.nan
                yield Rows(numbers[:, 0], numbers[:, 1], counts, numbers[:, 2 + analogs :] > 0)


def _numbers(lines: list[bytes], width: int) -> Floats:
    try:
        numbers: Floats = np.loadtxt(lines, delimiter=",", comments=None, ndmin=2, encoding="latin-1")
        if numbers.shape[1] >= width and np.isnan(numbers[:, width:]).all():  # some writers end a line with a comma
            return numbers[:, :width]
    except ValueError:
        if len(lines) > 1:
            return np.concatenate([_numbers([line], width) for line in lines])
    raise PdcFilterError(
        f"the sample that starts {lines[0][:30].decode('latin-1')!r} is not {width} numbers, as the configuration "
        "says; check that the two belong together"
    )


def encode_rows(header: Header, rows: Rows) -> bytes:
    """The counts must fit the data type, and the stamps be whole numbers."""
    if header.data_type == "ASCII":
        return _spell_rows(header, rows).encode()
    records = np.zeros(len(rows.counts), _record_type(header))
    records["number"], records["stamp"] = rows.numbers, rows.stamps.astype(np.int64) & NO_STAMP
    marker = -1 - LARGEST_COUNT.get(header.data_type, np.nan)
    with np.errstate(over="ignore"):
        records["counts"] = np.where(np.isnan(rows.counts), marker, rows.counts)
    packed = np.packbits(rows.bits, axis=1, bitorder="little")
    records["bits"][:, : packed.shape[1]] = packed
    return records.tobytes()


def _spell_rows(header: Header, rows: Rows) -> str:
    counts = np.where(np.isnan(rows.counts) & _marked_by_99999(header), ASCII_MISSING, rows.counts)
    flags = np.full((len(counts), 2 * rows.bits.shape[1]), ord(","), np.uint8)
    flags[:, 1::2] = ord("0") + rows.bits
    lines = zip(np.c_[rows.numbers, rows.stamps, counts].tolist(), flags, strict=True)
    text = "".join(f"{','.join(map(spell_number, numbers))}{bits.tobytes().decode()}\r\n" for numbers, bits in lines)
    return text.replace("nan", "")
