"""Learns the weights w that turn a channel's page into forecasts, by regression on its thresholded Page matrix.

`regression` keeps the moments G = Z'Z and b = Z'y of the Page matrix Z, over n pages. With every feature at a common
scale, G = V diag(s^2) V' gives Z's singular values s. Only those above the optimal threshold are kept:

    w[h] = sum(v (v.b[h]) / s^2)   over   s > optimal_threshold(features / n) * noise

The noise is read from the smallest singular value. With none kept, the forecast is rotating hold.
"""

import math
from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.channels import Channels
from pdc_filter.recovery.history import ColumnMap, row_of
from pdc_filter.recovery.native.calls import Bound
from pdc_filter.recovery.native.marks import Floats1, Singles1, Singles2, Singles3, entry, kernel, sqrt
from pdc_filter.recovery.online.algebra import add_rows, dot
from pdc_filter.recovery.online.forecast import regression
from pdc_filter.recovery.online.forecast.pages import FARTHEST, HORIZON_COUNT, PAGE_SIZE, WEIGHT_COUNT
from pdc_filter.recovery.online.forecast.regression import MOMENT_COLUMNS, Stretch
from pdc_filter.recovery.online.forecast.spectrum import Spectrum, blank_spectrum, decompose
from pdc_filter.recovery.online.forecast.tracker import Tracker, Tracks, ring_row
from pdc_filter.recovery.osvt import optimal_threshold

LEAST_SLOTS = 12  # fewer are not worth a solve
ROUNDING = 1e-5  # a smaller squared singular value is that of features which repeat each other exactly
SQUAREST = 0.7  # the smallest singular value of a matrix that is more nearly square says nothing of its noise


class Moments(NamedTuple):
    """What has been seen of each channel's Page matrix.

    Attributes:
        own: (channels, page, page + horizons), [G | b].
        slots: (channels,), n.
    """

    own: Singles3
    slots: Floats1


class Learner:
    """Owns the `Moments`."""

    def __init__(self, channels: Channels, tracker: Tracker) -> None:
        width = len(channels)
        self._tracker = tracker
        self._seen_to = np.full(width, -1)
        self.moments = Moments(
            own=np.zeros((width, PAGE_SIZE, MOMENT_COLUMNS), np.float32),
            slots=np.zeros(width),
        )
        scratch = np.zeros((3, WEIGHT_COUNT), np.float32)
        weights = np.zeros((HORIZON_COUNT, WEIGHT_COUNT), np.float32)
        stretch = regression.blank_stretch(tracker.depth)
        self._learn = Bound(learn, tracker.tracks, self.moments, stretch, blank_spectrum(), scratch, weights)

    def adopt(self, old: "Learner", columns: ColumnMap) -> None:
        """Copy what another learner knows of some channels."""
        for name in Moments._fields:
            columns.copy(getattr(self.moments, name), getattr(old.moments, name))
        self._seen_to[:] = self._tracker.newest

    def refit(self, span: slice, until: int) -> None:
        """Learn from the slots up to `until` that these channels have not yet been shown. Still ones are skipped."""
        since = max(int(self._seen_to[span.start]), self._tracker.newest - self._tracker.depth + FARTHEST)
        if until - since >= LEAST_SLOTS:
            self._seen_to[span] = until
            self._learn(span.start, min(span.stop, len(self._seen_to)), since, until)


@entry
def learn(
    tracks: Tracks,
    moments: Moments,
    stretch: Stretch,
    spectrum: Spectrum,
    scratch: Singles2,
    weights: Singles2,
    start: int,
    stop: int,
    since: int,
    until: int,
) -> int:
    """Refit the columns from `start` to `stop` on the slots after `since`. Returns how many were solved."""
    length, solved = FARTHEST + until - since, 0
    for k in range(length):
        stretch.history_rows[k] = row_of(tracks.past, until + 1 - length + k)
        stretch.ring_rows[k] = ring_row(tracks, until + 1 - length + k)
    for column in range(start, stop):
        if not regression.gather(tracks, stretch, column, length):
            continue
        for horizon in range(HORIZON_COUNT):
            for k in range(PAGE_SIZE):
                weights[horizon, k] = tracks.weights[horizon, column, k]
        regression.weigh(stretch, length)
        seen = regression.score(stretch, weights, tracks.typical[column], tracks.traits.angle[column], length)
        kept = math.exp(-seen / tracks.timing.memory)
        is_sound = regression.accumulate(stretch, weights, moments.own[column], kept, length)
        moments.slots[column] = moments.slots[column] * kept + seen if is_sound else 0.0
        if moments.slots[column] >= LEAST_SLOTS:
            _solve(tracks, moments, spectrum, scratch, column)
            solved += 1
    return solved


@kernel
def _solve(tracks: Tracks, moments: Moments, spectrum: Spectrum, scratch: Singles2, column: int) -> None:
    """Set a channel's weights."""
    own, powers, vectors = moments.own[column], spectrum.values, spectrum.vectors
    scales, target, shares = scratch[0], scratch[1], scratch[2]
    for k in range(PAGE_SIZE):
        scales[k] = 1 / sqrt(own[k, k]) if own[k, k] > 1e-24 else 0
    for k in range(PAGE_SIZE):
        for j in range(PAGE_SIZE):
            spectrum.matrix[k, j] = own[k, j] * scales[k] * scales[j]
    decompose(spectrum)
    cut = _cut(powers, moments.slots[column]) if tracks.timing.thresholds else ROUNDING
    for horizon in range(HORIZON_COUNT):
        weights = tracks.weights[horizon, column]
        for k in range(PAGE_SIZE):
            target[k] = own[k, PAGE_SIZE + horizon] * scales[k]
        for k in range(PAGE_SIZE):
            shares[k] = dot(vectors[k], target, WEIGHT_COUNT) / powers[k] if powers[k] > cut else 0
        weights[:] = 0
        add_rows(weights, vectors, shares, PAGE_SIZE, 0, WEIGHT_COUNT)
        for k in range(PAGE_SIZE):
            weight = weights[k] * scales[k]
            weights[k] = weight if np.isfinite(weight) else 0


@kernel
def _cut(powers: Singles1, pages: float) -> float:
    """The square of the threshold, for these squared singular values.

    The smallest singular value of pure noise is 1 - sqrt(aspect) times its level (Marchenko and Pastur). But where
    every direction of a page is of some size, as in a random walk, the smallest is not noise. So the noise is taken
    to be at most what one page adds to each feature.
    """
    aspect, smallest = min(PAGE_SIZE / pages, SQUAREST), 1.0
    for power in powers:
        if ROUNDING < power < smallest:
            smallest = float(power)
    noise = min(smallest / (1 - sqrt(aspect)) ** 2, 1 / pages)
    return max(optimal_threshold(aspect) ** 2 * noise, ROUNDING)
