"""Which counts stand for "no value".

Each revision has its own marker, and some of them are also counts that a channel can have: 1991's binary 0xFFFF is -1,
which an angle or a ROCOF often is. Such a count is a value only where it continues the samples on both sides of it.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from pdc_filter.archive.formats.comtrade.header import Header
from pdc_filter.archive.formats.comtrade.read.pmus import Contents
from pdc_filter.archive.formats.comtrade.samples import ASCII_MISSING, LARGEST_COUNT, Rows
from pdc_filter.archive.interpret.fillers import Zeros, find_dropouts
from pdc_filter.recovery.channels import Floats, Ints, Mask

_FLOAT_MISSING = 3.4e38  # the ends of the range mark a missing float, as does NaN
_SMALLEST_FLOAT = float(np.finfo(np.float32).tiny)  # what C calls FLT_MIN, which writers take for the range's end
_ASCII_MISSING_1991 = 999_999
_BINARY_MISSING = -0x8000  # a record that was converted to ASCII keeps it


class Markers:
    """`given` are counts that the user says are missing. `unsigned` (analogs,) are the channels with no sign bit."""

    def __init__(self, header: Header, given: list[float]) -> None:
        is_text = header.data_type == "ASCII"
        self._largest = _FLOAT_MISSING if is_text else LARGEST_COUNT.get(header.data_type, _FLOAT_MISSING)
        is_1999 = 1991 < header.revision < 2013  # the only revision that reserves 99999, though writers go on using it
        self._certain = [*given, _SMALLEST_FLOAT]
        self._reserves_99999 = np.array(
            [is_text and (is_1999 or a.high <= ASCII_MISSING) for a in header.analogs], bool
        )
        self.unsigned = np.zeros(len(header.analogs), bool)
        self._doubtful: list[int] = []
        if is_text:
            self._doubtful = [ASCII_MISSING, _ASCII_MISSING_1991, _BINARY_MISSING]
        elif header.revision < 1999:
            self._doubtful = [-1]

    def blank(self, counts: Floats) -> None:
        """Put NaN for the markers among `counts` (rows, analogs)."""
        missing = (abs(counts) > self._largest) | self._reserves_99999 & (counts == ASCII_MISSING)
        for column in np.flatnonzero(self.unsigned):  # there the marker is also a count, in the middle of the range
            counts[:, column] %= 2 * (self._largest + 1)
            missing[:, column] = _stands_out(counts[:, column], self._largest + 1)
        for marker in self._certain:
            missing |= counts == marker
        counts[missing] = np.nan
        for marker in self._doubtful:
            found = counts == marker
            if counts.shape[1] > 1:
                counts[found.all(axis=1)] = np.nan
            for column in np.flatnonzero(found.any(axis=0)):
                counts[_stands_out(counts[:, column], marker), column] = np.nan


def _stands_out(counts: Floats, marker: float) -> Mask:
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


def without_dropouts(
    blocks: Iterable[tuple[Ints, Rows]], header: Header, contents: Contents, rate: float
) -> Iterator[tuple[Ints, Rows]]:
    """The same blocks, with NaN where all the counts of a PMU are briefly 0.

    openHistorian has NaN for what it lacks, and GSF casts that to a count of 0 in a binary record, under a good STAT.
    A lone channel may simply pass through 0, and a magnitude with an offset has that count in its range.
    """
    owners, measured = np.array(contents.measured_pmus), np.array([field.column for field in contents.measured])
    is_telling = np.bincount(owners) > 1
    for field, pmu in zip(contents.measured, owners, strict=True):
        is_telling[pmu] &= field.role != "magnitude" or not header.analogs[field.column].offset
    is_telling &= np.bincount(owners, [field.role in ("magnitude", "real") for field in contents.measured]) > 0
    if contents.is_own or not header.data_type.startswith("BINARY") or not is_telling.any():
        yield from blocks
        return
    by_pmu = measured[np.argsort(owners, kind="stable")]
    firsts = np.sort(owners).searchsorted(np.arange(len(is_telling)))

    def zeros(block: tuple[Ints, Rows]) -> Zeros[tuple[Ints, Rows]]:
        counts = block[1].counts[:, by_pmu]
        is_zero = np.logical_and.reduceat(counts == 0, firsts, axis=1) & is_telling
        return Zeros(block, block[0], is_zero, np.logical_or.reduceat(abs(counts) > 0, firsts, axis=1))

    for (slots, rows), dropouts in find_dropouts(map(zeros, blocks), rate):
        if dropouts.any():
            rows.counts[:, measured] = np.where(dropouts[:, owners], np.nan, rows.counts[:, measured])
        yield slots, rows
