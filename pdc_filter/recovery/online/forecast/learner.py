"""Learns the weights w that turn a channel's page into forecasts.

With the moments G and b of `regression` at a common scale, and n the slots that they rest on:

    (G + (RIDGE_SLOTS / n) I) w[h] = b[h]

With no weights the forecast is rotating hold, so that is what the ridge pulls towards.
"""

import math
from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.channels import Channels
from pdc_filter.recovery.history import ColumnMap, row_of
from pdc_filter.recovery.native.calls import Bound
from pdc_filter.recovery.native.marks import Floats1, Singles2, Singles3, entry, kernel, sqrt
from pdc_filter.recovery.online import algebra
from pdc_filter.recovery.online.forecast import regression
from pdc_filter.recovery.online.forecast.pages import AHEAD, FARTHEST, HORIZON_COUNT, PAGE_SIZE
from pdc_filter.recovery.online.forecast.regression import MOMENT_COLUMNS, OWN, Stretch
from pdc_filter.recovery.online.forecast.tracker import Tracker, Tracks, ring_row

LEAST_SLOTS = 12  # fewer are not worth a solve
RIDGE_SLOTS = 2.0  # the pull towards rotating hold counts as much as this many slots


class Moments(NamedTuple):
    """What has been seen of each channel's Page matrix.

    Attributes:
        own: (channels, page, page + horizons), [G | b].
        slots: (channels,), n.
        typical: (channels, horizons), the mean residual relative to the size of the page.
    """

    own: Singles3
    slots: Floats1
    typical: Singles2


class Learner:
    """Owns the `Moments`."""

    def __init__(self, channels: Channels, tracker: Tracker) -> None:
        width, shape = len(channels), (PAGE_SIZE, MOMENT_COLUMNS)
        self._tracker = tracker
        self._seen_to = np.full(width, -1)
        self.moments = Moments(
            own=np.zeros((width, *shape), np.float32),
            slots=np.zeros(width),
            typical=(AHEAD ** np.where(channels.is_angle, 1.0, 0.5)[:, None]).astype(np.float32),
        )
        system = np.zeros((PAGE_SIZE + 3, algebra.padded(MOMENT_COLUMNS)), np.float32)
        weights = np.zeros((HORIZON_COUNT, algebra.padded(PAGE_SIZE)), np.float32)
        stretch = regression.blank_stretch(tracker.depth)
        self._learn = Bound(learn, tracker.tracks, self.moments, stretch, system, weights)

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
    system: Singles2,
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
        seen = regression.score(stretch, weights, moments.typical[column], tracks.traits.angle[column], length)
        kept = math.exp(-seen / tracks.timing.memory)
        is_sound = regression.accumulate(stretch, weights, moments.own[column], kept, length)
        moments.slots[column] = moments.slots[column] * kept + seen if is_sound else 0.0
        if moments.slots[column] >= LEAST_SLOTS:
            _solve(tracks, moments, system, column)
            solved += 1
    return solved


@kernel
def _solve(tracks: Tracks, moments: Moments, system: Singles2, column: int) -> None:
    """Set a channel's weights. `system` has a row for each feature, and three of scratch."""
    own, slots = moments.own[column], moments.slots[column]
    inverse = system[PAGE_SIZE + 2]
    for k in range(PAGE_SIZE):
        inverse[k] = 1 / sqrt(own[k, k]) if own[k, k] > 1e-24 else 0
    for k in range(PAGE_SIZE, MOMENT_COLUMNS):
        inverse[k] = inverse[OWN]
    for k in range(PAGE_SIZE):
        for j in range(MOMENT_COLUMNS):
            system[k, j] = own[k, j] * inverse[k] * inverse[j]
        for j in range(MOMENT_COLUMNS, system.shape[1]):
            system[k, j] = 0
        system[k, k] += RIDGE_SLOTS / slots
    algebra.eliminate(system, PAGE_SIZE, MOMENT_COLUMNS, system[PAGE_SIZE:])
    for horizon in range(HORIZON_COUNT):
        weights = tracks.weights[horizon, column]
        algebra.substitute(system, PAGE_SIZE, PAGE_SIZE + horizon, weights)
        for k in range(PAGE_SIZE):
            weight = weights[k] * inverse[k] * sqrt(own[OWN, OWN])
            weights[k] = weight if np.isfinite(weight) else 0
