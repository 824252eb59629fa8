"""95% error bounds. Arrays are (channels, slots)."""

import numpy as np

from pdc_filter.recovery.channels import Channels, Floats, Ints, Mask, wrap
from pdc_filter.recovery.finishing.bounds import Bounds
from pdc_filter.recovery.offline.gaps import Gaps, interpolate

SPREADS_PER_BOUND = 2.0  # 95% of a normal error
PIECE_VALUES = 250_000  # turned into TVE at a time, which bounds the working memory
TRIALS = 1024  # places at which each length of gap is tried


def error_bounds(series: Floats, filled: Floats, spread: Floats | None, estimated: Mask, channels: Channels) -> Floats:
    """The bound of each estimate in `filled`, 0 for the rest of `series`, and NaN where that is missing.

    Where a method gives no `spread`, the bound is that of a line plus the estimate's distance from that line.
    """
    bounds = (
        np.zeros(series.shape) if spread is None else np.nan_to_num(spread.astype(float), copy=False, posinf=np.inf)
    )
    bounds *= SPREADS_PER_BOUND
    for channel, (row, angle) in enumerate(zip(bounds, channels.is_angle, strict=True)):
        unbounded = estimated[channel] & (row == 0)
        if unbounded.any():
            line, missing = interpolate(series[[channel]], angle[None])[0], np.isnan(series[channel])
            row[unbounded & missing] = _line_bounds(line, missing, unbounded)
            apart = filled[channel, unbounded] - line[unbounded]
            row[unbounded] += abs(wrap(apart) if angle else apart)
    _to_tve(bounds, filled, channels)
    bounds[~estimated] = 0
    bounds[~estimated & np.isnan(series)] = np.nan
    return bounds


def _line_bounds(line: Floats, missing: Mask, wanted: Mask) -> Floats:
    """The bound of linear interpolation at one channel's `wanted` samples, in its own unit. Arrays are (slots,).

    It is how far the channel's own measurements lie from lines of the same reach.
    """
    reach, seen = Gaps.of(missing[None]).reach()[wanted[missing]], np.flatnonzero(~missing)
    tried, errors = _trials(line[seen], seen, reach.max(initial=0))
    beyond = np.maximum(reach / tried[-1], 1)  # past the longest trial, the error is taken to grow in proportion
    bounds: Floats = np.interp(reach, tried, errors) * beyond
    return bounds


def _trials(known: Floats, slots: Ints, longest: float) -> tuple[Floats, Floats]:
    """Rising reaches, and the 95th percentile of the error at each. Infinite with too few measurements."""
    if len(known) < 3:
        return np.ones(1), np.full(1, np.inf)
    tried: list[float] = []
    errors, skip = [], 1
    while 2 * skip < len(known) and (not tried or tried[-1] < longest):
        middle = np.arange(skip, len(known) - skip, 1 + len(known) // TRIALS)
        before, after = slots[middle] - slots[middle - skip], slots[middle + skip] - slots[middle]
        line = (known[middle - skip] * after + known[middle + skip] * before) / (before + after)
        tried.append(float(np.mean(2 * before * after / (before + after))))
        errors.append(np.quantile(abs(known[middle] - line), 0.95))
        skip *= 2
    return np.maximum.accumulate(tried), np.maximum.accumulate(errors)


def _to_tve(bounds: Floats, values: Floats, channels: Channels) -> None:
    """Give both halves of each phasor their joint bound, in percent TVE, in place."""
    standard, columns = Bounds(channels), np.arange(len(channels))
    step = max(PIECE_VALUES // max(len(channels), 1), 1)
    for piece in (slice(first, first + step) for first in range(0, bounds.shape[1], step)):
        sizes = np.fmax(abs(values[:, piece]), 1e-12)  # a dead phasor has a huge TVE, but a finite one
        bounds[:, piece] = standard.size(columns, sizes.T, bounds[:, piece].T).T
