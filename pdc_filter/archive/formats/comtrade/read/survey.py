"""One pass over a record's samples, for the range of each channel. Its units are judged by that."""

import numpy as np

from pdc_filter.archive.content import carried_forward
from pdc_filter.archive.formats.comtrade.header import Header
from pdc_filter.archive.formats.comtrade.read.channels import primary_ratio
from pdc_filter.archive.formats.comtrade.read.pmus import Contents
from pdc_filter.archive.formats.comtrade.samples import Rows
from pdc_filter.archive.interpret.fields import Spread
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Floats, Ints, Mask

_TURN = 2 * np.pi * 1.01  # rounding may put an angle just outside its range
_DENORMAL = 1e-36  # whole numbers that are read as floats come out smaller
_NOISE_COUNTS = 256  # a dead line's magnitude may lie this far below zero


class _Ranges:
    """(analogs,) the least, greatest and a `typical` count that is not 0, and the largest `jump`."""

    def __init__(self, analogs: int) -> None:
        self.low, self.high, self.jump, self.typical = np.full((4, analogs), np.nan)

    def add(self, counts: Floats) -> None:
        self.low = np.fmin(self.low, np.fmin.reduce(counts))
        self.high = np.fmax(self.high, np.fmax.reduce(counts))
        known = ~np.isnan(counts)
        held = counts if known.all() else carried_forward(counts, known, counts[0])  # so a wrap within a gap shows
        self.jump = np.fmax(self.jump, np.fmax.reduce(abs(np.diff(held, axis=0)), initial=0.0))
        unseen = np.flatnonzero(np.isnan(self.typical) & (abs(counts) > 0).any(axis=0))
        if len(unseen):
            self.typical[unseen] = np.nanmedian(np.where(counts[:, unseen] == 0, np.nan, counts[:, unseen]), axis=0)


class Survey:
    """Flagged samples count only for a channel that has no others.

    Attributes:
        whole: (analogs,) the channels whose counts are all whole numbers.
    """

    def __init__(self, header: Header, contents: Contents) -> None:
        self._header = header
        self._contents = contents
        self._usable = _Ranges(len(header.analogs))
        self._flagged = _Ranges(len(header.analogs))
        self.whole = np.ones(len(header.analogs), bool)
        self._stat_of = np.array([-1 if pmu.stat is None else pmu.stat for pmu in contents.pmus])[contents.owners]
        self._first: tuple[Ints, Floats, Mask] | None = None

    def add(self, slots: Ints, rows: Rows) -> None:
        self.whole &= ~(rows.counts % 1 > 0).any(0)
        flagged = np.zeros(rows.counts.shape, bool)
        has_stat = self._stat_of >= 0
        flagged[:, has_stat] = rows.bits[:, self._stat_of[has_stat] + 14] | rows.bits[:, self._stat_of[has_stat] + 15]
        self._first = self._first or (slots, rows.counts, flagged)
        self._usable.add(np.where(flagged, np.nan, rows.counts))
        if flagged.any():
            self._flagged.add(np.where(flagged, rows.counts, np.nan))

    def unsigned(self) -> Mask:
        """(analogs,) the magnitudes that are negative unless their counts have no sign, as GSF's have none."""
        header = self._header
        lowest = np.fmin(self._usable.low, np.where(np.isnan(self._usable.low), self._flagged.low, np.nan))
        offsets = np.array([analog.offset / analog.scale if analog.scale > 0 else np.inf for analog in header.analogs])
        is_magnitude = np.array([field.role == "magnitude" for field in self._contents.fields])
        is_binary = header.data_type.startswith("BINARY") and not self._contents.is_own
        unsigned: Mask = is_magnitude & is_binary & (offsets == 0) & (lowest < -_NOISE_COUNTS)
        return unsigned

    def complete_fields(self, rate: float) -> None:
        """Give each field its values. Raises PdcFilterError if the counts are not of the stated type."""
        assert self._first
        slots, counts, flagged = self._first
        seconds = (slots - slots[0]) / rate
        denormal = 0
        for at, (analog, field) in enumerate(zip(self._header.analogs, self._contents.fields, strict=True)):
            ranges = self._flagged if np.isnan(self._usable.low[at]) else self._usable
            ratio = primary_ratio(analog)
            scale, offset = analog.scale * ratio, analog.offset * ratio
            field.values = np.where(flagged[:, at] & (ranges is self._usable), np.nan, counts[:, at] * scale + offset)
            field.seconds = seconds
            low, high, jump, typical = (
                0.0 if np.isnan(each[at]) else float(each[at])
                for each in (ranges.low, ranges.high, ranges.jump, ranges.typical)
            )
            low, high = sorted((low * scale + offset, high * scale + offset))
            field.surveyed = Spread(low, high, abs(jump * scale)), typical * scale + offset
            denormal += 0 < abs(typical) < _DENORMAL
            if field.role == "angle":  # unwrapped, it starts within a turn, and its stated range lets it leave
                stated_reach = max(abs(end * scale + offset) for end in (analog.low, analog.high))
                field.may_pass_a_turn = not 0 < stated_reach <= _TURN and bool((abs(field.known[:1]) <= _TURN).all())
        if self._header.data_type == "FLOAT32" and 2 * denormal >= len(self._contents.fields):
            raise PdcFilterError("its samples are whole numbers, though it says FLOAT32; change that line to BINARY32")
