"""Take the noise out of measured samples, by OSVT on each channel's Page matrix. Arrays are (channels, slots)."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pdc_filter.recovery.channels import Floats, Mask
from pdc_filter.recovery.offline.gaps import unit_steps
from pdc_filter.recovery.osvt import median_threshold

ROWS = 12
FIT_COLUMNS = 4000
LARGEST_CHANGE = 3.0  # standard deviations of the noise: anything larger is an event, and stays

_LEVEL_AND_SLOPE = np.linalg.qr(np.vander(np.arange(ROWS), 2, increasing=True), mode="complete")[0]
_BENDS = _LEVEL_AND_SLOPE[:, 2:]  # a column's level and slope are never noise


def noise_in(filled: Floats, missing: Mask) -> tuple[Floats, Floats]:
    """The noise in each sample, and its (channels, 1) standard deviation. Both are 0 with too little to go on.

    The result is averaged over every alignment of the pages, so there is no seam between them.
    """
    noise, levels = np.zeros(filled.shape), np.zeros((len(filled), 1))
    for channel in np.flatnonzero((~missing).sum(1) >= 4 * ROWS):
        steps, scale = unit_steps(filled[[channel]])
        series = steps[0].cumsum()
        projection, level = _noise_space(series, missing[channel])
        total, copies = np.zeros(len(series)), np.convolve(np.ones(len(series) - ROWS + 1), np.ones(ROWS))
        for row, taps in enumerate(projection):
            total[row : len(series) - ROWS + 1 + row] += np.correlate(series, taps)
        noise[channel] = np.clip(total / copies, -LARGEST_CHANGE * level, LARGEST_CHANGE * level) * scale[0]
        levels[channel] = level * scale[0]
    return noise, levels


def _noise_space(series: Floats, missing: Mask) -> tuple[Floats, float]:
    """The projection of a column onto the singular vectors under the threshold, and the level of the noise."""
    lost = np.convolve(missing, np.ones(ROWS), "valid")
    starts = np.flatnonzero(lost <= np.quantile(lost[lost < ROWS], 0.25))  # estimates carry no noise
    page = sliding_window_view(series, ROWS)[starts[:: 1 + len(starts) // FIT_COLUMNS]] @ _BENDS
    energy = (page**2).sum(1, keepdims=True)
    page *= np.sqrt(np.minimum(1, 9 * np.median(energy) / (energy + 1e-300)))  # so that a fault does not dominate
    power, basis = np.linalg.eigh(page.T @ page / len(page))
    sigma = np.sqrt(power.clip(0))
    under = sigma <= median_threshold(min(page.shape) / max(page.shape)) * np.median(sigma)
    vectors = _BENDS @ basis[:, under]
    return vectors @ vectors.T, float(np.median(sigma))
