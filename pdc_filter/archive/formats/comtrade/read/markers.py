"""Which counts stand for "no value".

Each revision has its own marker, and some of them are also counts that a channel can have: 1991's binary 0xFFFF is -1,
which an angle or a ROCOF often is. Such a count is a value only where it continues the samples on both sides of it.
"""

import numpy as np

from pdc_filter.archive.formats.comtrade.header import Header
from pdc_filter.archive.formats.comtrade.samples import ASCII_MISSING, LARGEST_COUNT, marked_by_99999
from pdc_filter.recovery.channels import Floats, Mask

_FLOAT_MISSING = 3.4e38  # the ends of the range mark a missing float, as does NaN
_SMALLEST_FLOAT = float(np.finfo(np.float32).tiny)  # what C calls FLT_MIN, which writers take for the range's end
_ASCII_MISSING_1991 = 999_999
_BINARY_MISSING = -0x8000  # a record that was converted to ASCII keeps it


class Markers:
    """`given` are counts that the user says are missing."""

    def __init__(self, header: Header, given: list[float]) -> None:
        is_text = header.data_type == "ASCII"
        self._largest = _FLOAT_MISSING if is_text else LARGEST_COUNT.get(header.data_type, _FLOAT_MISSING)
        self._certain = [*given, _SMALLEST_FLOAT]
        self._reserves_99999 = marked_by_99999(header) & is_text
        self._doubtful: list[int] = []
        if is_text:
            self._doubtful = [ASCII_MISSING, _ASCII_MISSING_1991, _BINARY_MISSING]
        elif header.revision < 1999:
            self._doubtful = [-1]

    def blank(self, counts: Floats) -> None:
        """Put NaN for the markers among `counts` (rows, analogs)."""
        missing = (abs(counts) > self._largest) | self._reserves_99999 & (counts == ASCII_MISSING)
        for marker in self._certain:
            missing |= counts == marker
        counts[missing] = np.nan
        for marker in self._doubtful:
            found = counts == marker
            if counts.shape[1] > 1:
                counts[found.all(axis=1)] = np.nan
            for column in np.flatnonzero(found.any(axis=0)):
                counts[_stands_out(counts[:, column], marker), column] = np.nan


def _stands_out(counts: Floats, marker: int) -> Mask:
    """(rows,) where a channel has the marker, and a sample beside it is further off than the channel ever steps."""
    found: Mask = counts == marker
    others = np.flatnonzero(~found & ~np.isnan(counts))
    if len(others) < 2:
        return found
    reach = 2 * np.quantile(abs(np.diff(counts[others])), 0.95) + 1
    following = others.searchsorted(np.arange(len(counts)))
    before = counts[others[np.maximum(following - 1, 0)]]
    after = counts[others[np.minimum(following, len(others) - 1)]]
    standing_out: Mask = found & (np.maximum(abs(before - marker), abs(after - marker)) > reach)
    return standing_out
