"""The `impute` function: its arguments, the choice of method, and what is filled and what is left."""

import math
from dataclasses import dataclass

import numpy as np

from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Channels, Floats, Mask, wrap
from pdc_filter.recovery.offline import published
from pdc_filter.recovery.offline.bounds import as_tve, line_bounds
from pdc_filter.recovery.offline.gaps import Gaps, interpolate, rotating_hold
from pdc_filter.recovery.published import matrix_shape

METHODS = ("osvt", "hold", "linear", "paper", "hankel")
MARGIN_SLOTS = 64  # measurements further than this from a gap no longer shape its estimates


@dataclass(frozen=True)
class Imputation:
    """The result of `impute`. Each array has shape (slots, channels).

    Attributes:
        values: the input with estimates in place, their angles wrapped; NaN where `unfilled`.
        estimated: the samples that are estimates.
        bounds: 95% error bounds: percent TVE for both halves of a phasor, Hz for FREQ and Hz/s for DFREQ.
            0 for a measurement and NaN where `unfilled`.
        unfilled: the missing samples that have no estimate.
    """

    values: Floats
    estimated: Mask
    bounds: Floats
    unfilled: Mask


def impute(
    values: Floats,
    channels: Channels,
    *,
    method: str = "osvt",
    max_gap_s: float = 2.0,
    denoise: bool = False,
    unsynced: Mask | None = None,
    rows: int | None = None,
    window: int | None = None,
    single_channel: bool = False,
) -> Imputation:
    """Fill the gaps of a recording."""
    if method not in METHODS:
        raise PdcFilterError(f"there is no method {method!r}: choose from {', '.join(METHODS)}")
    series = np.array(values.T, float, order="C")
    missing = ~np.isfinite(series)
    series[missing] = np.nan
    gaps = Gaps.of(missing)
    unfilled = gaps.spread((gaps.length > max_gap_s * channels.rate + 1e-6) | (gaps.length == len(values)))
    line = interpolate(series, channels.is_angle)
    if method in ("paper", "hankel"):
        hankel = method == "hankel"
        rows, window = matrix_shape(rows, window, hankel, published.OFFLINE_ROWS, published.OFFLINE_WINDOW)
        filled = published.reconstruct(
            series, channels, ~missing, hankel=hankel, rows=rows, window=window, single_channel=single_channel
        )
        filled = np.where(np.isnan(filled), line, filled)
    else:
        filled = rotating_hold(series, channels.is_angle) if method == "hold" else line.copy()
    filled[channels.is_angle] = wrap(filled[channels.is_angle])
    estimated = ~unfilled & (missing | denoise)
    bounds = np.where(unfilled, np.nan, estimated * as_tve(line_bounds(line, missing), line, channels))
    return Imputation(np.where(estimated, filled, series).T, estimated.T, bounds.T, unfilled.T)


def context_slots(rate: float, max_gap_s: float, method: str = "osvt") -> int:
    """Slots of overlap to give on each side of a chunk, so that its edges are filled as its middle is."""
    return math.ceil(max_gap_s * rate) + MARGIN_SLOTS
