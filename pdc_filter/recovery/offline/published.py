"""The published offline method: OSVT on each window's matrix, with the samples read back from it."""

from typing import NamedTuple, Self

import numpy as np

from pdc_filter.recovery.channels import Channels, Floats, Mask
from pdc_filter.recovery.offline.gaps import interpolate
from pdc_filter.recovery.published import Prepared, cut, matrix_shape, reference_column, threshold

OFFLINE_ROWS, OFFLINE_WINDOW = 10, 54_000  # the paper's L, and its longest T


class Shape(NamedTuple):
    """The kind and size of the matrices."""

    hankel: bool
    rows: int
    window: int
    single_channel: bool

    @classmethod
    def of(cls, hankel: bool, rows: int | None, window: int | None, single_channel: bool) -> Self:
        return cls(hankel, *matrix_shape(rows, window, hankel, OFFLINE_ROWS, OFFLINE_WINDOW), single_channel)


def reconstruct(series: Floats, channels: Channels, trusted: Mask, shape: Shape) -> Floats:
    """Every sample of (channels, slots) as the method rebuilds it, or interpolated where it has no estimate.

    That is so for the reference angle, the one with most `trusted` samples, and a channel with nothing in a window.
    """
    reference, slots = reference_column(trusted.T, channels), series.shape[1]
    turning = np.zeros(slots) if reference is None else interpolate(series[[reference]], np.array([True]))[0]
    rebuilt = np.full(series.shape, np.nan)
    for start in range(0, slots, shape.window):
        span = slice(max(0, min(start, slots - shape.window)), start + shape.window)  # the last one reaches back
        values = series[:, span].T
        seen = ~np.isnan(values)
        if seen.any():
            prepared = Prepared.of(values, seen, channels, turning[span])
            cleaned = _clean(prepared.series, shape.rows, shape.hankel, shape.single_channel)
            rebuilt[:, start : span.stop] = prepared.restore(cleaned, turning[span]).T[:, start - span.start :]
    holed = np.isnan(rebuilt[:, :: shape.window]).any(1)
    rebuilt[holed] = np.where(
        np.isnan(rebuilt[holed]), interpolate(series[holed], channels.is_angle[holed]), rebuilt[holed]
    )
    if reference is not None:
        rebuilt[reference] = turning
    return rebuilt


def _clean(series: Floats, rows: int, hankel: bool, single_channel: bool) -> Floats:
    """Threshold one window. A recording that ends inside a column has its last sample repeated to complete it."""
    slots = series.shape[1]
    padding = max(0, rows - slots) if hankel else -slots % rows
    if padding:
        series = np.pad(series, ((0, 0), (0, padding)), mode="edge")
    pages, _ = threshold(cut(series, rows, hankel), single_channel)
    if not hankel:
        return pages.reshape(series.shape)[:, :slots]
    total, copies, columns = np.zeros(series.shape), np.zeros(series.shape[1]), pages.shape[1]
    for row in range(rows):  # a Hankel matrix holds each sample up to `rows` times
        total[:, row : row + columns] += pages[:, :, row]
        copies[row : row + columns] += 1
    return (total / copies)[:, :slots]
