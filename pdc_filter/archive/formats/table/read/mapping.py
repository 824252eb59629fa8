"""Between the cells of a table and channels in SI units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pdc_filter.archive.formats.table.detect.status import StatusStyle
from pdc_filter.archive.formats.table.detect.units import is_filler
from pdc_filter.recovery.channels import Channels, Floats, Ints, Kind, wrap


@dataclass(frozen=True)
class StatusMap:
    """One terminal's status column, and the channels that it speaks for. `index` is into `status_columns`."""

    terminal: int
    index: int
    style: StatusStyle
    channels: Ints


@dataclass(frozen=True, eq=False)
class ChannelMap:
    """Each channel is one cell. A rectangular phasor's magnitude takes the real cell, and its angle the imaginary.

    Attributes:
        columns, status_columns: the columns of the table that hold measurements, and statuses.
        terminal, index: (channels,), whose row a channel is in, and where in `columns`.
        scale, offset: (channels,); SI value = cell x scale + offset.
        low, high: (channels,), the range in which a sentinel may be a real value.
        real: the channels whose cell is a real part.
        templates: per channel, how to spell a number.
        markers: the numbers that the user says mean "no value".
        extra_columns, extra_places: the other columns of numbers; each extra's terminal and place among them.
    """

    channels: Channels
    columns: list[int]
    terminal: Ints
    index: Ints
    scale: Floats
    offset: Floats
    low: Floats
    high: Floats
    real: Ints
    templates: list[str]
    markers: list[float]
    status_columns: list[int]
    statuses: list[StatusMap]
    extra_columns: list[int]
    extra_places: tuple[Ints, Ints]

    @cached_property
    def imaginary(self) -> Ints:
        return self.channels.partner[self.real]

    @cached_property
    def polar_angles(self) -> Ints:
        return np.setdiff1d(np.flatnonzero(self.channels.is_angle), self.imaginary)

    def without_fillers(self, cells: Floats) -> Floats:
        """The cells (rows, channels), with NaN for infinities and for numbers that stand for "no value"."""
        missing = is_filler(cells, self.low, self.high, (self.real, self.imaginary))
        if self.markers:
            missing |= np.isin(cells, self.markers)
        # No PMU measures 0 Hz. With nothing but zeros beside it, the row is an exporter's filling for a dropout.
        absolute = np.flatnonzero((self.channels.kind == Kind.FREQ) & (self.offset == 0))
        for channel in absolute[(cells[:, absolute] == 0).any(axis=0)]:
            own = self.channels.pmu == self.channels.pmu[channel]
            missing[np.ix_((cells[:, channel] == 0) & ~np.nan_to_num(cells[:, own]).any(axis=1), own)] = True
        return np.where(missing, np.nan, cells)

    def to_values(self, cells: Floats) -> Floats:
        values = cells * self.scale + self.offset
        real, imaginary = values[:, self.real], values[:, self.imaginary]
        values[:, self.real], values[:, self.imaginary] = np.hypot(real, imaginary), np.arctan2(imaginary, real)
        angles = values[:, self.polar_angles]
        values[:, self.polar_angles] = np.where(abs(angles) > np.pi, wrap(angles), angles)
        return values

    def to_cells(self, values: Floats) -> Floats:
        """The reverse of `to_values`, with angles within half a turn of zero."""
        values = values.copy()
        size, angle = values[:, self.real], values[:, self.imaginary]
        values[:, self.real], values[:, self.imaginary] = size * np.cos(angle), size * np.sin(angle)
        values[:, self.polar_angles] = wrap(values[:, self.polar_angles])
        return (values - self.offset) / self.scale
