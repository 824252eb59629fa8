"""95% error bounds, from how far each channel's own measurements lie from a line or a hold of the same reach."""

import numpy as np

from pdc_filter.recovery.channels import Channels, Floats, Mask
from pdc_filter.recovery.offline.gaps import Gaps


def line_bounds(line: Floats, missing: Mask) -> Floats:
    """(channels, slots): the bound of linear interpolation at each missing sample, in the channel's own unit."""
    before, after = Gaps.of(missing).distances()
    bounds = np.zeros(line.shape)
    bounds[missing] = np.sqrt(np.minimum(before, after))
    if line.shape[1] > 2:
        bounds *= np.quantile(abs(np.diff(line, 2, axis=1)), 0.95, axis=1)[:, None]
    return bounds


def as_tve(bounds: Floats, values: Floats, channels: Channels) -> Floats:
    """Give both halves of a phasor their joint bound, in percent TVE. Arrays are (channels, slots)."""
    bounds = bounds.copy()
    bounds[channels.is_magnitude] /= np.maximum(abs(values[channels.is_magnitude]), 1e-12)
    bounds[channels.is_magnitude | channels.is_angle] *= 100
    paired = channels.partner >= 0
    bounds[paired] = np.hypot(bounds[paired], np.nan_to_num(bounds[channels.partner[paired]]))
    return bounds
