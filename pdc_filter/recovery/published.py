"""The method as Biswas and Centeno published it: preparation, Page or Hankel matrices, OSVT and prediction.

Every matrix here is held transposed, one row per column of the paper's, so that it is a view of the samples. Its
singular values come from the L x L Gram matrix. The paper has no estimate for the reference angle and no DFREQ:
the first is the caller's to supply, and the second joins the matrix as it is.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Channels, Floats, Ints, Kind, Mask, wrap
from pdc_filter.recovery.hold import rotating_hold
from pdc_filter.recovery.osvt import optimal_threshold

__all__ = ["PublishedPredictor"]

ONLINE_ROWS, ONLINE_WINDOW = 5, 30  # the paper's L and T
FREQ_UNIT_HZ = 0.1  # the paper works in 10 x (f - nominal)
GRAM_PRECISION = 1e-13  # smaller eigenvalues of a Gram matrix, relative to its largest, are rounding error


class PublishedPredictor:
    """Predicts the next slot of every channel from the last `window` slots.

    Args:
        channels: what the columns measure.
        hankel: overlap the matrix's columns, instead of cutting a Page matrix.
        rows: the paper's L, 5 by default.
        window: the paper's T, by default 30 or the next multiple of `rows`. A Page matrix needs a multiple.
        single_channel: give each channel a matrix of its own, instead of stacking them.

    Attributes:
        rank: singular values kept in the last prediction; with `single_channel`, the most that any channel kept.

    Raises:
        PdcFilterError: if `rows` and `window` give no matrix.
    """

    def __init__(
        self,
        channels: Channels,
        hankel: bool,
        rows: int | None = None,
        window: int | None = None,
        single_channel: bool = False,
    ) -> None:
        self.rows, self.window = matrix_shape(rows, window, hankel, ONLINE_ROWS, ONLINE_WINDOW)
        self.rank = 0
        self._channels, self._hankel, self._single_channel = channels, hankel, single_channel

    def predict(self, past: Floats) -> Floats:
        """The slot after `past`, which is (window, channels) with NaN for missing samples and wrapped angles.

        The result is (channels,), and NaN only for channels with nothing in `past`.
        """
        if past.shape != (self.window, len(self._channels)):
            raise ValueError(f"past must have shape {(self.window, len(self._channels))}, not {past.shape}")
        seen = np.isfinite(past)
        if not seen.any():
            return np.full(past.shape[1], np.nan)
        reference = reference_column(seen, self._channels)
        turning = np.zeros(self.window + 1) if reference is None else _turning(past[:, reference])
        prepared = Prepared.of(past, seen, self._channels, turning[:-1])
        pages = cut(prepared.series, self.rows, self._hankel)
        cleaned, ranks = threshold(pages, self._single_channel)
        self.rank = int(ranks.max())
        weights = _regress_last_row(cleaned if self._single_channel else cleaned.reshape(1, -1, self.rows))
        following = (cleaned[:, -1, 1:] * weights).sum(1)
        predicted = prepared.restore(following[:, None], turning[-1:])[0]
        if reference is not None:
            predicted[reference] = turning[-1]
        return np.where(self._channels.is_angle, wrap(predicted), predicted)


def matrix_shape(
    rows: int | None, window: int | None, hankel: bool, usual_rows: int, usual_window: int
) -> tuple[int, int]:
    """L and T with their defaults applied, or a `PdcFilterError` if they give no matrix."""
    rows = usual_rows if rows is None else rows
    if rows < 2:
        raise PdcFilterError(f"a matrix needs at least 2 rows, not {rows}: raise the number of rows")
    window = max(2, -(-usual_window // rows)) * rows if window is None else window
    if window <= rows:
        raise PdcFilterError(f"a window of {window} slots is too short for {rows} rows: use {2 * rows} or more")
    if window % rows and not hankel:
        fitting = -(-window // rows) * rows
        raise PdcFilterError(f"a Page matrix needs a window that is a multiple of its {rows} rows: use {fitting}")
    return rows, window


def reference_column(seen: Mask, channels: Channels) -> int | None:
    """The voltage angle with least missing, else such a current angle, else None. `seen` is (slots, channels)."""
    counts = seen.sum(0)
    for kind in (Kind.V_ANGLE, Kind.I_ANGLE):
        of_kind = counts * (channels.kind == kind.value)
        if of_kind.any():
            return int(of_kind.argmax())
    return None


@dataclass(frozen=True)
class Prepared:
    """Samples in the paper's units, and the way back.

    Attributes:
        series: (live channels, slots), with every missing sample set to the last one observed.
        live: (channels,), those with any sample.
    """

    series: Floats
    live: Mask
    _is_angle: Mask
    _offset: Floats
    _unit: Floats

    @classmethod
    def of(cls, values: Floats, seen: Mask, channels: Channels, reference_rad: Floats) -> Self:
        """Prepare (slots, channels) values. One per unit is a channel's mean; `reference_rad` has no holes."""
        live = np.asarray(seen.any(0))
        is_angle, is_freq = channels.is_angle[live], channels.kind[live] == Kind.FREQ.value
        series, seen = values.T[live], seen.T[live]
        series[is_angle] -= reference_rad
        if not seen.all():
            position = np.arange(series.size).reshape(series.shape)
            position *= seen
            position[:, 0] = np.arange(0, series.size, len(values)) + seen.argmax(1)  # a leading gap takes the first
            series = series.take(np.maximum.accumulate(position, axis=1, out=position))
        angles = series[is_angle]
        turns = np.rint(np.diff(angles, axis=1, prepend=0.0) / (2 * np.pi)).cumsum(1)
        series[is_angle] = angles - 2 * np.pi * turns
        level = abs(series.mean(1))
        unit = np.where(channels.is_magnitude[live] & (level > 0), level, np.where(is_freq, FREQ_UNIT_HZ, 1.0))
        offset = is_freq * channels.nominal_hz
        series -= offset[:, None]
        series /= unit[:, None]
        return cls(series, live, is_angle, offset, unit)

    def restore(self, series: Floats, reference_rad: Floats) -> Floats:
        """Turn (live channels, slots) in the paper's units into (slots, channels), NaN where not live, unwrapped."""
        series = series * self._unit[:, None]
        series += self._offset[:, None]
        series[self._is_angle] += reference_rad
        if self.live.all():
            return series.T
        values = np.full((len(self.live), series.shape[1]), np.nan)
        values[self.live] = series
        return values.T


def cut(series: Floats, rows: int, hankel: bool) -> Floats:
    """Each channel's matrix, transposed: (channels, slots) becomes (channels, columns, rows)."""
    return sliding_window_view(series, rows, axis=1) if hankel else series.reshape(len(series), -1, rows)


def threshold(pages: Floats, single_channel: bool) -> tuple[Floats, Ints]:
    """OSVT on (channels, columns, rows), stacked or one by one. Returns the same shape, and each matrix's rank."""
    rows = pages.shape[2]
    matrices = pages if single_channel else pages.reshape(1, -1, rows)
    low, high = matrices.min((1, 2), keepdims=True), matrices.max((1, 2), keepdims=True)
    middle, half = (high + low) / 2, (high - low) / 2
    centred = matrices - middle
    power, basis = np.linalg.eigh(centred.mT @ centred)
    shorter, longer = sorted(matrices.shape[1:])
    kept = power > (optimal_threshold(shorter / longer) * half[:, 0]) ** 2  # the same as mapping onto [-1, 1]
    cleaned = centred @ ((basis * kept[:, None]) @ basis.mT)
    cleaned += middle
    return cleaned.reshape(pages.shape), kept.sum(1)


def _regress_last_row(matrices: Floats) -> Floats:
    """Least-squares weights of least norm, (matrices, rows - 1), that give the last row from the others."""
    gram = matrices.mT @ matrices
    power, basis = np.linalg.eigh(gram[:, :-1, :-1])
    inverse = np.divide(1, power, out=np.zeros_like(power), where=power > GRAM_PRECISION * power[:, -1:])
    weights: Floats = (basis @ (inverse[..., None] * (basis.mT @ gram[:, :-1, -1:])))[..., 0]
    return weights


def _turning(angle_rad: Floats) -> Floats:
    """One angle, unwrapped, with its holes and one more slot filled by rotating hold."""
    measured = np.append(np.where(np.isfinite(angle_rad), angle_rad, np.nan), np.nan)
    filled = rotating_hold(measured[:, None], np.array([True]))[:, 0]
    first = int(np.isfinite(filled).argmax())
    filled[:first] = filled[first]
    filled[1:] = filled[0] + wrap(filled[1:] - filled[:-1]).cumsum()
    return filled
