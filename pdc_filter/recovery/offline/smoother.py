"""The most likely values for the missing samples of a few channels, given a linear model of their motion.

The model is a filter, `taps`, of shape (span, channels, channels), that turns the channels into independent
innovations of unit variance. The missing samples that make the innovations smallest solve a banded system with one
unknown per missing sample, so both sides of every gap count and the cost is linear. Arrays are (channels, slots).
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pdc_filter.recovery.channels import Floats, Mask
from pdc_filter.recovery.offline.gaps import typical, windows

RIDGE = 1e-11  # keeps the middle of an endless gap, which nothing determines, on its starting values


class Weights(NamedTuple):
    """What each slot's innovation counts for, and what a change to its starting step costs."""

    innovation: Floats
    step: Floats


def innovations(taps: Floats, series: Floats) -> Floats:
    """What the model could not predict at each slot, and 0 until it has a full span. A steady drift is no surprise."""
    result = np.zeros(series.shape)
    body = result[:, len(taps) - 1 :]
    body[:] = _filtered(taps, series)
    body -= typical(body)
    return result


class Smoother:
    """Solves for the samples marked in `unknown`, none of which may lie in the first `span` - 1 slots.

    Attributes:
        places: where they are in a flattened (channels, slots) array, slot by slot.
    """

    def __init__(self, unknown: Mask, span: int) -> None:
        position = np.flatnonzero(unknown.T).astype(np.int32)  # slot by slot, so that only neighbours interact
        self._slot, self._channel = np.divmod(position, len(unknown))
        self._reach = span * len(unknown)
        width = (np.searchsorted(position, position + self._reach) - np.arange(len(position))).max(initial=1)
        padded = np.concatenate((position, np.full(width, unknown.size + self._reach, np.int32)))
        self._distance = windows(padded, width)[:-1] - position[:, None]
        np.minimum(self._distance, self._reach, out=self._distance)
        self.places = self._channel.astype(np.int64) * unknown.shape[1] + self._slot
        self._factor: Floats | None = None

    def solve(self, taps: Floats, start: Floats, weights: Weights | None = None) -> Floats:
        """`start` with its unknown samples replaced; unchanged if rounding leaves the system without a solution."""
        solved, self._factor = start.copy(), None
        if not len(self._slot):
            return solved
        errors = innovations(taps, start)
        if weights is None:
            band, gradient = self._even_band(taps), _gradient(taps, errors)
        else:
            band, gradient = self._weighted_band(taps, weights), _gradient(taps, errors * weights.innovation)
        band[:, 0] += RIDGE * (1 + band[:, 0])
        factor, failed = lapack.dpbtrf(band.T, lower=1, overwrite_ab=1)
        if not failed:
            self._factor = factor
            solved.ravel()[self.places] -= lapack.dpbtrs(factor, gradient.take(self.places), lower=1)[0]
        return solved

    def errors(self, rng: np.random.Generator, count: int) -> Floats:
        """(places, count): random errors such as the model expects of the last solution."""
        if self._factor is None:
            return np.zeros((len(self._slot), count))
        noise = rng.standard_normal((count, len(self._slot))).T
        drawn: Floats = lapack.dtbtrs(self._factor, noise, uplo="L", trans="T", overwrite_b=1)[0]
        return drawn

    def _products(self, taps: Floats) -> Floats:
        """(innovation, lag, channel, distance): each tap times the tap that many positions later."""
        span, count, _ = taps.shape
        flat = np.zeros((count, 2 * self._reach))
        flat[:, : self._reach] = taps.transpose(1, 0, 2).reshape(count, -1)
        products: Floats = windows(flat, self._reach + 1) * flat[:, : self._reach, None]
        return products.reshape(count, span, count, -1)

    def _even_band(self, taps: Floats) -> Floats:
        table: Floats = self._products(taps).sum((0, 1))
        band: Floats = table.take(self._distance + np.int32(self._reach + 1) * self._channel[:, None])
        return band

    def _weighted_band(self, taps: Floats, weights: Weights) -> Floats:
        span, count, _ = taps.shape
        products, band = self._products(taps), np.empty(self._distance.shape)
        ahead = windows(np.hstack((weights.innovation, np.zeros((count, span - 1)))), span)[:, :, ::-1]
        step = np.hstack((weights.step, np.zeros((count, 1))))
        for channel in range(count):
            rows = self._channel == channel
            slot = self._slot[rows]
            reached = ahead[:, slot].transpose(1, 0, 2).reshape(-1, self._reach)
            table = reached @ products[:, :, channel].reshape(self._reach, -1)
            table[:, 0] += step[channel, slot] + step[channel, slot + 1]
            table[:, count] -= step[channel, slot + 1]
            band[rows] = np.take_along_axis(table, self._distance[rows], axis=1)
        return band


def _gradient(taps: Floats, errors: Floats) -> Floats:
    """The gradient, at every sample, of half the sum of the squared innovations."""
    lead, slots = len(taps) - 1, errors.shape[1]
    padded = np.zeros((len(errors), slots + lead))
    padded[:, lead:slots] = errors[:, lead:]
    return _filtered(taps[::-1].transpose(0, 2, 1), padded)


def _filtered(taps: Floats, series: Floats) -> Floats:
    """The sum of each tap times its lag of the series, as one product: (channels, slots - span + 1)."""
    slots = series.shape[1] - len(taps) + 1
    lagged = windows(series, slots).reshape(-1, slots)
    return taps.transpose(1, 2, 0).reshape(len(series), -1) @ lagged
