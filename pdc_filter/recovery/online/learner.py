"""Learns the weights that turn a channel's page into forecasts."""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from pdc_filter.recovery.channels import Channels, Ints, Kind, Mask
from pdc_filter.recovery.online.pages import (
    FEATURE_COUNT,
    FEATURES,
    HORIZONS,
    STEP,
    TOP,
    TURN,
    Singles,
    unwound,
)
from pdc_filter.recovery.online.tracker import Tracker
from pdc_filter.recovery.osvt import optimal_threshold

MEMORY_SLOTS = 600  # on field data, anything from 400 to 2400 does about as well
LEAST_SLOTS = 12  # fewer are not worth a solve
STACK_SLOTS = 30.0  # what all channels of a kind share counts as much as this many of a channel's own slots
RIDGE_SLOTS = 0.3  # and the pull towards rotating hold, as this many
ENERGY_POWER = 0.85  # pages are weighted by energy to minus this, so a fault counts little more than a quiet slot
OUTLIER = 3.0  # a residual is cut to this many typical ones, so that a step that nothing foretold teaches little
TYPICAL_SLOTS = 20  # the weight of the old typical residual in the new
AHEAD = np.array(HORIZONS)
EACH_HORIZON = np.arange(len(HORIZONS))[:, None]
DIAGONAL = np.arange(FEATURE_COUNT)
OWN = STEP + 1 - FEATURES.start  # the feature that gives a channel its scale

Real = TypeVar("Real", np.float32, np.float64)


class Learner:
    """Running Gram matrices of each channel's Page matrix, and of the stacked matrix of each kind of channel.

    Every horizon is regressed directly, from pages as they stood at the time, so no forecast is iterated.

    Attributes:
        count: (channels,), the slots that each channel's weights rest on.
        typical: (channels, horizons), the mean residual relative to the size of the page.
    """

    def __init__(self, channels: Channels, tracker: Tracker) -> None:
        width, shape = len(channels), (FEATURE_COUNT, FEATURE_COUNT + len(HORIZONS))
        self._tracker, self._kind = tracker, channels.kind
        self.count = np.zeros(width, np.float32)
        self.typical = (AHEAD ** np.where(channels.is_angle, 1.0, 0.5)[:, None]).astype(np.float32)
        self._moments = np.zeros((width, *shape), np.float32)  # the Gram matrix, then a column for each horizon
        self._seen_to = np.full(width, -1)
        self._stack, self._stacked = np.zeros((len(Kind), *shape)), np.zeros((2, len(Kind)))
        self._prior = np.tile(np.eye(*shape, dtype=np.float32), (len(Kind), 1, 1))

    def adopt(self, old: "Learner", new_columns: Ints, old_columns: Ints) -> None:
        """Copy what another learner knows of some channels."""
        for name in ("_moments", "count", "typical"):
            getattr(self, name)[new_columns] = getattr(old, name)[old_columns]
        self._prior[:], self._seen_to[:] = old._prior, self._tracker.top

    def refit(self, span: slice, until: int) -> None:
        """Learn from the slots up to `until` that these channels have not yet been shown. Still ones are skipped."""
        tracker = self._tracker
        since = max(int(self._seen_to[span.start]), tracker.top - tracker.depth + TOP)
        first, count = since + 1 - TOP, until - since
        if count < LEAST_SLOTS:
            return
        self._seen_to[span] = until
        states = tracker.ring[np.arange(first, until) % tracker.depth, :, span]
        anchored = ~np.isnan(states[:, TURN])
        moving = ((states[:, STEP] != 0) & anchored)[-count:].any(0).nonzero()[0]
        if not len(moving):
            return
        columns, turn = moving + span.start, states[:, TURN].T[moving]
        features = np.ascontiguousarray(states[:, FEATURES].T)[moving]
        levels = tracker.history.window(first, TOP + count, span).T[moving]
        change = levels[:, None, TOP:] - _at_anchors(levels, count) - _at_anchors(turn, count) * AHEAD[:, None]
        departures = unwound(change, tracker.turns_per_unit[columns, None, None]).astype(np.float32)
        self._accumulate(columns, features, anchored.T[moving], departures)
        self._solve(columns[self.count[columns] >= LEAST_SLOTS])

    def restack(self) -> None:
        """OSVT on each kind's stacked Page matrix. What is kept becomes the prior of each channel of that kind."""
        for kind in np.flatnonzero(self._stacked[0]):
            members, slots = self._stacked[:, kind]
            stack = self._stack[kind] / members
            power, basis = np.linalg.eigh(stack[:, :FEATURE_COUNT])
            alive = power[power > 1e-5]  # the rest are features that a kind lacks, or sums of others
            if len(alive):
                noise = alive[0]  # the median would cut too deep: most singular values here are signal
                kept = basis[:, power > optimal_threshold(min(1, len(alive) / slots)) ** 2 * noise]
                self._prior[kind] = kept @ (kept.T @ stack)
        self._stack[:], self._stacked[:] = 0, 0

    def _accumulate(self, columns: Ints, features: Singles, anchored: Mask, departures: Singles) -> None:
        """Add pages (channels, features, slots) and departures from rotating hold (channels, horizons, new slots).

        Each target enters as the present forecast plus the clipped residual. That is a robust regression in which
        all horizons share one Gram matrix.
        """
        count = departures.shape[2]
        energy = _energy(features, anchored, count)
        weight, size = anchored / energy**ENERGY_POWER, _at_anchors(np.sqrt(energy), count)
        weights = self._tracker.weights[..., columns].transpose(2, 0, 1)
        starts = (TOP - AHEAD)[:, None] + np.arange(count)
        residual = (departures - (weights @ features)[:, EACH_HORIZON, starts]) / size
        known = np.isfinite(residual)
        typical, seen = self.typical[columns], known.sum(2, dtype=np.float32)
        limit = OUTLIER * typical[..., None]
        residual = np.where(known, np.minimum(np.maximum(residual, -limit), limit), 0)
        self.typical[columns] = (abs(residual).sum(2) + TYPICAL_SLOTS * typical) / (seen + TYPICAL_SLOTS) + 1e-3
        score = np.zeros((*departures.shape[:2], features.shape[2]), np.float32)
        score[:, EACH_HORIZON, starts] = residual * size
        new = features[..., -count:]
        gram = (new * weight[:, None, -count:]) @ new.mT
        keep = np.exp(-seen[:, 0] / MEMORY_SLOTS)
        moments = self._moments[columns] * keep[:, None, None]
        moments[..., :FEATURE_COUNT] += gram
        moments[..., FEATURE_COUNT:] += gram @ weights.mT + features @ (score * weight[:, None]).mT
        sound = np.isfinite(moments.sum((1, 2)))  # absurd data may overflow: such a channel starts again
        moments[~sound] = 0
        self._moments[columns], self.count[columns] = moments, (self.count[columns] * keep + seen[:, 0]) * sound

    def _solve(self, columns: Ints) -> None:
        """Set each channel's weights from its own moments and its kind's prior, with features at a common scale."""
        moments, count, kind = self._moments[columns], self.count[columns], self._kind[columns]
        scale = np.sqrt(moments[:, DIAGONAL, DIAGONAL])
        inverse = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 1e-12)
        moments *= inverse[..., None]
        moments[..., :FEATURE_COUNT] *= inverse[:, None]
        moments[..., FEATURE_COUNT:] *= inverse[:, OWN, None, None]
        member = (kind == np.arange(len(Kind))[:, None]).astype(np.float32)
        self._stack += (member @ moments.reshape(len(columns), self._stack[0].size)).reshape(self._stack.shape)
        self._stacked += member.sum(1), member @ count
        moments += self._prior[kind] * (STACK_SLOTS / count)[:, None, None]
        moments[:, DIAGONAL, DIAGONAL] += (RIDGE_SLOTS / count)[:, None]
        weights = np.linalg.solve(moments[..., :FEATURE_COUNT], moments[..., FEATURE_COUNT:])
        weights *= (inverse * scale[:, OWN, None])[..., None]
        self._tracker.weights[..., columns] = np.where(np.isfinite(weights), weights, 0).transpose(2, 1, 0)


def _at_anchors(series: NDArray[Real], count: int) -> NDArray[Real]:
    """(channels, horizons, count): a series that starts TOP slots before the new ones, read each horizon earlier."""
    return np.stack([series[:, TOP - ahead : TOP - ahead + count] for ahead in HORIZONS], axis=1)


def _energy(features: Singles, anchored: Mask, count: int) -> Singles:
    """(channels, slots): each page's mean square, in the channel's own unit, plus the median of the newest."""
    squares, present = features * features, anchored.astype(np.float32)
    mean = (squares @ present[..., None])[..., 0] / (present.sum(1, keepdims=True) + 1) + 1e-30
    energy: Singles = ((1 / mean)[:, None] @ squares)[:, 0] * (mean[:, OWN, None] / FEATURE_COUNT)
    newest = energy[:, -count:]
    median = np.partition(newest, count // 2, axis=1)[:, count // 2, None]
    energy += median + 1e-4 * newest.mean(1, keepdims=True) + 1e-30  # the median may be 0 on a quantised channel
    return energy
