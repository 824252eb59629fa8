"""Many cells as spans of one string of bytes, so that they are parsed with no Python object for each.

Arrow sees the spans as an array of texts in which every second element, the separator, is null. All columns are
then converted in one call, and a wide table costs no more for each cell than a narrow one.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pdc_filter.archive.formats.table.arrow import arrow, to_numpy, validity
from pdc_filter.recovery.channels import Floats, Ints, Mask

_PLAIN_NUMBER = r"^-?\d+\.?\d*([eE][-+]?\d\d?)?$"
_COMMA_TO_POINT = bytes.maketrans(b",.", b".?")
_NEWLINE, _SPACE, _ZERO = b"\n 0"


def encoded(text: str) -> bytes:
    return text.encode("utf-8", "surrogatepass")


@dataclass(frozen=True)
class Spans:
    """`starts` and `ends` have one shape, and rise in the order of their elements. `data` ends with a line end."""

    data: bytes
    starts: np.ndarray
    ends: np.ndarray

    @classmethod
    def of(cls, cells: list[str], width: int) -> Self:
        """(rows, width) from the cells, row after row."""
        text = "\n".join(cells) + "\n"
        sizes = map(len, cells if text.isascii() else map(encoded, cells))
        lengths = np.fromiter(sizes, np.int32, len(cells)).reshape(-1, width)
        ends = np.cumsum(lengths + 1, dtype=np.int32).reshape(-1, width) - 1
        return cls(encoded(text), ends - lengths, ends)

    @classmethod
    def split(cls, data: bytes, separator: int, rows: int, width: int) -> Self | None:
        """(rows, width) from lines that all have `width` cells; otherwise None. A space stands for any blanks."""
        letters = np.frombuffer(data, np.uint8)
        if separator == _SPACE:
            edges = np.flatnonzero(np.diff(letters > _SPACE, prepend=False)).astype(np.int32)
            starts, ends = edges[0::2], edges[1::2]
            cells_so_far = np.searchsorted(starts, np.flatnonzero(letters == _NEWLINE))
            is_even = np.array_equal(cells_so_far, width * np.arange(1, rows + 1))
        else:
            ends = np.flatnonzero((letters == separator) | (letters == _NEWLINE)).astype(np.int32)
            starts = np.r_[np.int32(0), ends[:-1] + 1]
            is_even = len(ends) == rows * width and bool((letters[ends[width - 1 :: width]] == _NEWLINE).all())
        return cls(data, starts.reshape(rows, width), ends.reshape(rows, width)) if is_even else None

    def __getitem__(self, index: Any) -> Self:
        return type(self)(self.data, self.starts[index], self.ends[index])

    def pick(self, rows: Ints, columns: list[int]) -> Self:
        """Both must rise."""
        some = self if len(rows) == len(self.starts) else self[rows]
        if columns and columns[-1] - columns[0] + 1 == len(columns):
            return some[:, columns[0] : columns[-1] + 1]
        return type(self)(self.data, some.starts.take(columns, axis=1), some.ends.take(columns, axis=1))

    def texts(self) -> list[str]:
        """Without their padding."""
        spans = zip(self.starts.ravel().tolist(), self.ends.ravel().tolist(), strict=True)
        return [self.data[start:end].decode("utf-8", "surrogatepass").strip() for start, end in spans]

    def letters(self, most: int) -> np.ndarray:
        """(cells,) byte strings without their padding. One of over `most` letters is cut to one more."""
        lengths = self.ends - self.starts
        size = int(np.clip(lengths.max(initial=0), 1, most + 1))
        matrix = sliding_window_view(np.frombuffer(self.data + bytes(size), np.uint8), size)[self.starts]
        if lengths.min(initial=size) < size:
            matrix *= np.arange(size) < lengths[:, None]
        return np.asarray(np.strings.strip(matrix.view(f"S{size}").ravel()))

    def _as_arrow(self, data: bytes, wanted: Mask | bool = True) -> Any:
        pa = arrow()
        offsets = np.empty((*self.starts.shape, 2), np.int32)
        offsets[..., 0] = self.starts
        offsets[..., 1] = self.ends
        present = np.zeros(offsets.shape, bool)
        present[..., 0] = wanted
        buffers = [validity(present.ravel()), pa.py_buffer(offsets.ravel()), pa.py_buffer(data)]
        return pa.Array.from_buffers(pa.binary(), offsets.size - 1, buffers)

    def distinct(self) -> tuple[list[str], Ints]:
        """The different texts, and which of them each cell holds."""
        if not self.starts.size:
            return [], np.zeros(self.starts.shape, np.int64)
        coded = self._as_arrow(self.data).dictionary_encode()
        texts = [raw.decode("utf-8", "surrogatepass").strip() for raw in coded.dictionary.to_pylist()]
        return texts, to_numpy(coded.indices, np.int32)[::2].reshape(self.starts.shape).astype(np.int64)

    def plain_numbers(self, decimal: str) -> tuple[Floats, Mask]:
        """The values of the cells that are plainly numbers, NaN for the rest; and which of the rest are not empty."""
        filled = self.ends > self.starts
        if not filled.any():
            return np.full(filled.shape, np.nan), filled
        pa = arrow()
        data = self.data if decimal == "." else self.data.translate(_COMMA_TO_POINT)
        plain = filled & (np.frombuffer(data, np.uint8).take(self.ends - 1) - np.uint8(_ZERO) < 10)
        try:
            numbers = self._as_arrow(data, plain).cast(pa.float64())
        except pa.ArrowInvalid:
            bare = self._without_indent()
            matches = pa.compute.match_substring_regex(bare._as_arrow(data, plain), _PLAIN_NUMBER).cast(pa.uint8())
            plain &= to_numpy(matches, np.uint8)[::2].reshape(plain.shape) == 1
            numbers = bare._as_arrow(data, plain).cast(pa.float64())
        return np.where(plain, to_numpy(numbers, np.float64)[::2].reshape(plain.shape), np.nan), filled & ~plain

    def _without_indent(self) -> Self:
        inked = np.flatnonzero(np.frombuffer(self.data, np.uint8) != _SPACE)
        return type(self)(self.data, np.minimum(inked[np.searchsorted(inked, self.starts)], self.ends), self.ends)
