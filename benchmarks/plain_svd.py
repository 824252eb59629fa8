"""The published method written straight from its formulas with `numpy.linalg.svd`, to time and test ours against."""

import numpy as np

from pdc_filter.recovery.channels import Channels, Floats, Kind, wrap
from pdc_filter.recovery.osvt import optimal_threshold


def impute(values: Floats, channels: Channels, rows: int = 10, hankel: bool = False) -> Floats:
    """Every sample of one (slots, channels) window, rebuilt. The first slot must be whole."""
    reference = _reference_angle(values, channels)
    series, offset, unit = _prepare(values, channels, reference)
    columns = np.arange(0, len(values) - rows + 1, 1 if hankel else rows) + np.arange(rows)[:, None]
    cleaned = _osvt(np.hstack([channel[columns] for channel in series.T]))
    parts = np.hsplit(cleaned, len(channels))
    rebuilt = np.array([np.bincount(columns.ravel(), part.ravel()) for part in parts]) / np.bincount(columns.ravel())
    rebuilt = rebuilt.T * unit + offset
    return np.where(channels.is_angle, wrap(rebuilt + reference[:, None]), rebuilt)


def predict(past: Floats, channels: Channels, rows: int = 5) -> Floats:
    """The slot after `past`, which is (window, channels) with a whole first slot."""
    reference = _reference_angle(past, channels)
    series, offset, unit = _prepare(past, channels, reference)
    cleaned = _osvt(series.T.reshape(-1, rows).T)
    weights = np.linalg.lstsq(cleaned[:-1].T, cleaned[-1])[0]
    per_channel = len(past) // rows
    following = weights @ cleaned[1:, per_channel - 1 :: per_channel] * unit + offset
    return np.where(channels.is_angle, wrap(following + reference[-1] + np.diff(reference[-5:]).mean()), following)


def _reference_angle(values: Floats, channels: Channels) -> Floats:
    angles = values[:, channels.kind == Kind.V_ANGLE]
    angle = angles[:, np.isnan(angles).sum(0).argmin()]
    seen = np.flatnonzero(~np.isnan(angle))
    return np.interp(np.arange(len(angle)), seen, np.unwrap(angle[seen]))


def _prepare(values: Floats, channels: Channels, reference: Floats) -> tuple[Floats, Floats, Floats]:
    series = values - channels.is_angle * reference[:, None]
    latest = np.maximum.accumulate(np.where(np.isnan(series), 0, np.arange(len(series))[:, None]))
    series = np.take_along_axis(series, latest, axis=0)
    series[:, channels.is_angle] = np.unwrap(wrap(series[:, channels.is_angle]), axis=0)
    is_freq = channels.kind == Kind.FREQ
    offset, unit = is_freq * channels.nominal_hz, np.where(channels.is_magnitude, series.mean(0), 1 - 0.9 * is_freq)
    return (series - offset) / unit, offset, unit


def _osvt(matrix: Floats) -> Floats:
    middle, half = (matrix.max() + matrix.min()) / 2, np.ptp(matrix) / 2
    u, sigma, vt = np.linalg.svd((matrix - middle) / half, full_matrices=False)
    kept = sigma > optimal_threshold(min(matrix.shape) / max(matrix.shape))
    return np.asarray(u[:, kept] * sigma[kept] @ vt[kept] * half + middle)
