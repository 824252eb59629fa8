"""The published offline method: OSVT on each window's matrix, with the samples read back from it."""

import numpy as np

from pdc_filter.recovery.channels import Channels, Floats, Mask
from pdc_filter.recovery.offline.gaps import interpolate
from pdc_filter.recovery.published import Prepared, cut, reference_column, threshold

OFFLINE_ROWS, OFFLINE_WINDOW = 10, 54_000  # the paper's L, and its longest T


def reconstruct(
    series: Floats, channels: Channels, trusted: Mask, *, hankel: bool, rows: int, window: int, single_channel: bool
) -> Floats:
    """Every sample of (channels, slots) as the method rebuilds it; NaN for a channel with nothing in a window.

    The reference angle is the one with most `trusted` samples. The paper has no estimate for it, so it is interpolated.
    """
    reference = reference_column(trusted.T, channels)
    slots = series.shape[1]
    turning = np.zeros(slots) if reference is None else interpolate(series[[reference]], np.array([True]))[0]
    rebuilt = np.full(series.shape, np.nan)
    for start in range(0, slots, window):
        span = slice(max(0, min(start, slots - window)), start + window)  # the last window reaches back to be whole
        values = series[:, span].T
        seen = ~np.isnan(values)
        if seen.any():
            prepared = Prepared.of(values, seen, channels, turning[span])
            cleaned = _clean(prepared.series, rows, hankel, single_channel)
            rebuilt[:, start : span.stop] = prepared.restore(cleaned, turning[span]).T[:, start - span.start :]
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
