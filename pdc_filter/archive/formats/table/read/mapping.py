"""Between the cells of a table and channels in SI units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pdc_filter.archive.formats.table.status import StatusStyle
from pdc_filter.archive.interpret.fillers import HUGE, is_sentinel
from pdc_filter.recovery.channels import Channels, Floats, Ints, Mask, wrap


@dataclass(frozen=True)
class StatusMap:
    """One terminal's status column.

    Attributes:
        index: its place in `status_columns`.
        channels, pmus: those that it speaks for, and their PMUs.
        whole_pmus: the PMUs of which it speaks for every channel, so that it is their STAT.
    """

    terminal: int
    index: int
    style: StatusStyle
    channels: Ints
    pmus: Ints
    whole_pmus: Ints


@dataclass(frozen=True, eq=False)
class OtherColumns:
    """The columns that are never estimated. Those of numbers are the extras of a chunk, and last its time quality.

    Attributes:
        columns: those that hold extras.
        terminal, index, pmu: (extras,), whose row each is in, where in `columns`, and whose STAT covers it.
        templates: per extra, how to spell a number; "" for a counter, whose last value says nothing of the next.
        identities: columns that an added row repeats, such as the station and the date.
        states: columns of text that a row with estimates repeats, as it does the extras.
        filled: per terminal, the columns that its rows usually fill.
    """

    columns: list[int]
    terminal: Ints
    index: Ints
    pmu: Ints
    templates: list[str]
    identities: list[int]
    states: list[int]
    filled: list[set[int]]


@dataclass(frozen=True, eq=False)
class ChannelMap:
    """Each channel is one cell. A rectangular phasor's magnitude takes the real cell, and its angle the imaginary.

    Attributes:
        columns, status_columns: the columns of the table that hold measurements, and statuses.
        terminal, index: (channels,), whose row a channel is in, and where in `columns`.
        scale, offset: (channels,); SI value = cell x scale + offset.
        cell_size: (channels,), the size of the unit that the file states, to which a cell with another is converted.
        low, high: (channels,), the range in which a sentinel may be a real value.
        real: the channels whose cell is a real part.
        templates: per channel, how to spell a number.
        markers: the numbers that the user says mean "no value".
    """

    channels: Channels
    columns: list[int]
    terminal: Ints
    index: Ints
    scale: Floats
    offset: Floats
    cell_size: Floats
    low: Floats
    high: Floats
    real: Ints
    templates: list[str]
    markers: list[float]
    status_columns: list[int]
    statuses: list[StatusMap]
    others: OtherColumns

    @cached_property
    def cell_scales(self) -> Floats:
        """(terminals, columns), the `cell_size` of each measured cell."""
        scales = np.ones((len(self.others.filled), len(self.columns)))
        scales[self.terminal, self.index] = self.cell_size
        return scales

    @cached_property
    def statuses_by_style(self) -> dict[StatusStyle, Mask]:
        """(terminals, status columns), the cells that have each style."""
        cells: dict[StatusStyle, Mask] = {}
        for status in self.statuses:
            if status.style not in cells:
                cells[status.style] = np.zeros((len(self.others.filled), len(self.status_columns)), bool)
            cells[status.style][status.terminal, status.index] = True
        return cells

    @cached_property
    def imaginary(self) -> Ints:
        return self.channels.partner[self.real]

    @cached_property
    def polar_angles(self) -> Ints:
        return np.setdiff1d(np.flatnonzero(self.channels.is_angle), self.imaginary)

    def _sentinels(self, cells: Floats) -> Mask:
        """Which cells (rows, channels) hold a run of nines or the like that cannot be a value."""
        odd = (cells < self.low) | (cells > self.high)
        odd[:, self.real] = odd[:, self.imaginary] = True
        sentinel = np.zeros(cells.shape, dtype=bool)
        if odd.any():
            sentinel[odd] = is_sentinel(cells[odd])
        filler = sentinel.copy()
        # Half a phasor is filler if its other half is too, or if it is round where the other has decimals.
        for one, other in ((self.real, self.imaginary), (self.imaginary, self.real)):
            beside = np.nan_to_num(cells[:, other], nan=0.5, posinf=0.5, neginf=0.5)
            filler[:, one] = sentinel[:, one] & (sentinel[:, other] | ((cells[:, one] <= -9999) & (beside % 1 != 0)))
        return filler

    def drop_fillers(self, cells: Floats) -> None:
        """Set to NaN the cells (rows, channels) that hold infinities, or numbers that stand for "no value"."""
        missing = self._sentinels(cells) | (abs(cells) >= HUGE)
        if self.markers:
            missing |= np.isin(cells, self.markers)
        cells[missing] = np.nan

    def to_values(self, cells: Floats) -> Floats:
        values = cells * self.scale
        values += self.offset
        real, imaginary = values[:, self.real], values[:, self.imaginary]
        values[:, self.real], values[:, self.imaginary] = np.hypot(real, imaginary), np.arctan2(imaginary, real)
        beyond = (abs(values) > np.pi) & self.channels.is_angle
        values[beyond] = wrap(values[beyond])
        return values

    def to_cells(self, values: Floats) -> Floats:
        """The reverse of `to_values`, with angles within half a turn of zero."""
        values = values.copy()
        size, angle = values[:, self.real], values[:, self.imaginary]
        values[:, self.real], values[:, self.imaginary] = size * np.cos(angle), size * np.sin(angle)
        values[:, self.polar_angles] = wrap(values[:, self.polar_angles])
        return (values - self.offset) / self.scale
