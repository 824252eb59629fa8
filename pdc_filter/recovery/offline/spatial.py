"""What the other PMUs say about each channel's motion. Arrays are (channels, slots), with every gap already filled.

Slow motions are shared over a whole grid and fast ones only between neighbours, so the steps are split into bands.
In each band a channel takes the few witnesses that explain it best, from among those that were live during its gaps,
and is regressed on the factors of their matrix that pass the optimal threshold.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from pdc_filter.recovery.channels import Floats, Ints, Mask
from pdc_filter.recovery.offline.gaps import Gaps, median, thinned, typical, unit_steps, widened
from pdc_filter.recovery.osvt import optimal_threshold

WIDTHS = (3, 9, 27)  # slots in the moving averages that part the bands
LEAST_SPANS = 400  # a band is split off only from a recording that is this many of its widths long
WITNESSES = 8
EVIDENCE = 2.0  # times log(candidates) / samples: the gain that the best of them would show by chance
FIT_SLOTS = 2400
LEAST_SAMPLES = 20  # independent ones, for a regression
LOCAL_SLOTS = 121  # how far around a gap a regression is checked against the channel's measurements
EVENT_ENERGY = 30.0  # times the usual
PRIOR = 0.01  # of the usual motion: where there is less than this to check against, the regression stands
NEARBY_SLOTS = 12  # what a witness does this near to a gap also bends the estimate
LOUD_SUSPECTS = 3  # each costs one more fill of the target's gaps
NOBODY = -1


class Shared(NamedTuple):
    """What the witnesses say of some channels, the targets.

    Attributes:
        motion: (targets, slots).
        variance: (targets, slots), that which the witnesses' own gaps put into the motion.
        influence: (targets, channels), how much a unit step of each witness counts.
    """

    motion: Floats
    variance: Floats
    influence: Floats


class Witnesses:
    """Explains the channels that have `wanted` samples by the others.

    `spread` is the standard deviation of the errors in `filled`. `pmu` is (channels,): each one's PMU, or NOBODY if
    it may not be a witness.

    Attributes:
        step_size: (channels, 1), the mean size of each one's steps.
    """

    def __init__(self, filled: Floats, spread: Floats, gaps: Gaps, wanted: Mask, pmu: Ints) -> None:
        self._steps, self.step_size = unit_steps(filled)
        self._steps = self._steps.astype(np.float32)  # its bands are most of the memory, and need few digits
        self._spread = spread
        self._pmu = pmu
        self._bands: list[_Band] = []
        for steps, width in _bands(self._steps):
            blind = gaps.spread(gaps.length >= width)  # a shorter gap hides little of this band
            if not (wanted & blind).any():
                break
            self._bands.append(_Band(steps, width, blind, wanted, pmu != NOBODY))

    def explain(self, targets: Ints, without: Sequence[int]) -> Shared:
        """A target that has no witness gets no motion. No channel of the PMUs `without` is asked."""
        explained = np.zeros((len(targets), self._steps.shape[1]))
        influence = np.zeros((len(targets), len(self._steps)))
        slowest = np.zeros(influence.shape)
        asked = (self._pmu[:, None] != np.array(without)).all(1)
        for band in self._bands:
            weights = band.weights(targets, asked)
            if weights.any():
                explained += band.explained(targets, weights)
                influence += abs(weights)
                slowest = weights
        used = slowest.any(0)
        doubt = (np.nan_to_num(self._spread[used]) / self.step_size[used]) ** 2
        size = self.step_size[targets]
        return Shared(explained.cumsum(1) * size, slowest[:, used] ** 2 @ doubt * size**2, influence)

    def suspects(self, influence: Floats, slots: slice) -> list[int]:
        """The few PMUs that move a target most in and near these slots, and the one that it relies on most.

        `influence` is that target's. A PMU that hides an event moves nothing, and is found by its weight alone.
        """
        near = slice(max(slots.start - NEARBY_SLOTS, 0), slots.stop + NEARBY_SLOTS)
        used = np.flatnonzero(influence)
        if not len(used):
            return []
        pmus, owner = np.unique(self._pmu[used], return_inverse=True)
        loudness = np.bincount(owner, influence[used] * np.linalg.norm(self._steps[used, near], axis=1))
        places = {*np.argsort(-loudness, kind="stable")[:LOUD_SUSPECTS], np.bincount(owner, influence[used]).argmax()}
        return sorted(int(pmus[place]) for place in places)


class _Band:
    """One band of every channel's steps. It takes `width` slots to change, and cannot be seen where `blind`."""

    def __init__(self, steps: Floats, width: int, blind: Mask, wanted: Mask, may_steer: Mask) -> None:
        self._steps = steps
        self._allowed = _mostly_present(wanted & blind, blind) & may_steer
        self._measured = ~widened(blind, width - 1)

        stride = max(1, steps.shape[1] // FIT_SLOTS, width // 2)
        sample, measured = steps[:, ::stride], self._measured[:, ::stride]
        energy = may_steer / _usual_size(sample)[:, 0] ** 2 @ sample**2 / max(may_steer.sum(), 1)
        # An event inside a channel's gap would count against the very witnesses that saw it.
        fair = (energy < EVENT_ENERGY * median(energy) + 1e-12) | measured[self._allowed.any(1)].all(0)
        self._fitted_slots = stride * np.flatnonzero(fair)
        self._damping = np.sqrt(energy[fair] + median(energy) + 1e-12)  # so that a fault does not dominate
        sample = sample.compress(fair, axis=1).astype(float)
        sample /= self._damping
        self._size = _rms(sample)
        sample /= self._size
        self._correlation = sample @ sample.T / sample.shape[1]
        self._independent = min(sample.shape[1], steps.shape[1] / (2 * width))

    def weights(self, targets: Ints, asked: Mask) -> Floats:
        """(targets, channels): each target's weights on its witnesses, which are among those `asked`."""
        allowed = self._allowed[targets] & asked
        weights = np.zeros(allowed.shape)
        if not allowed.any():
            return weights
        for row, witnesses in enumerate(_choose(self._correlation, targets, allowed, self._independent)):
            seen = self._measured[targets[row]][self._fitted_slots]
            if len(witnesses) and self._independent * seen.mean() >= LEAST_SAMPLES:
                rows = np.append(witnesses, targets[row])
                sample = self._steps[rows].take(self._fitted_slots[seen], 1) / self._damping[seen] / self._size[rows]
                weights[row, witnesses] = _on_factors(sample[:-1], sample[-1])
        scaled: Floats = weights * self._size[targets] / self._size.T
        return scaled

    def explained(self, targets: Ints, weights: Floats) -> Floats:
        """(targets, slots), shrunk wherever a target has not been following it, as after its line has tripped."""
        used = weights.any(0)
        explained = weights[:, used] @ self._steps[used]
        seen = explained * self._measured[targets]
        prior = PRIOR * typical(explained**2) + 1e-24
        followed = _smooth(seen * self._steps[targets], LOCAL_SLOTS) + prior
        offered = _smooth(seen * explained, LOCAL_SLOTS) + prior
        shrunk: Floats = explained * np.clip(followed / np.maximum(offered, prior), 0, 1)
        return shrunk


def _mostly_present(needed: Mask, blind: Mask) -> Mask:
    """(targets, witnesses): which channels see over half of the slots that each one needs."""
    slots = needed.any(0)
    counted, absent = needed[:, slots].astype(np.float32), blind[:, slots].astype(np.float32)
    present: Mask = counted @ absent.T < counted.sum(1, keepdims=True) / 2
    return present


def _bands(steps: Floats) -> Iterator[tuple[Floats, int]]:
    """Parts that add up to `steps`, fastest first, each with the slots that it takes to change."""
    width = 1
    for following in WIDTHS:
        if width > 1 and steps.shape[1] < LEAST_SPANS * following:
            break
        slower = _smooth(steps, following)
        yield steps - slower, width
        steps, width = slower, following
    yield steps, width


def _smooth(series: Floats, width: int) -> Floats:
    smoothed: Floats = uniform_filter1d(uniform_filter1d(series, width), width)
    return smoothed


def _usual_size(series: Floats) -> Floats:
    """(channels, 1): about the largest that each channel gets in quiet times."""
    return 4 * typical(abs(thinned(series))) + 0.05 * _rms(series)


def _rms(series: Floats) -> Floats:
    size: Floats = np.sqrt(np.vecdot(series, series)[:, None] / series.shape[1]) + 1e-12
    return size


def _choose(correlation: Floats, targets: Ints, allowed: Mask, independent: float) -> list[Ints]:
    """Each target's witnesses, each the one that explains most of what the earlier ones left. All run at once."""
    every, allowed = np.arange(len(targets)), allowed.copy()
    left, private = correlation[targets], np.tile(np.diag(correlation), (len(every), 1))
    loadings = np.zeros((len(every), WITNESSES, len(correlation)))
    chosen = np.zeros((len(every), WITNESSES), np.int64)
    counts, chance = np.zeros(len(every), int), np.log1p(allowed.sum(1)) / independent
    for turn in range(WITNESSES):
        private = private.clip(0)
        gain = allowed * left**2 / (private + 1e-6)  # a copy of an earlier witness adds nothing
        best = chosen[:, turn] = gain.argmax(1)
        counts += (counts == turn) & (gain[every, best] > EVIDENCE * chance * private[every, targets] + 1e-12)
        if counts.max() <= turn:
            break
        new = correlation[best] - (loadings[every, None, :turn, best] @ loadings[:, :turn])[:, 0]
        new = loadings[:, turn] = new / np.sqrt(private[every, best] + 1e-6)[:, None]
        left -= new * new[every, targets, None]
        private -= new**2
        allowed[every, best] = False
    return [witnesses[:count] for witnesses, count in zip(chosen, counts, strict=True)]


def _on_factors(witnesses: Floats, target: Floats) -> Floats:
    """Regress on the witnesses' singular vectors, discounting the slots that a first regression explains worst.

    The noise is what the regression leaves. A factor is kept if its part in the target passes the optimal threshold.
    """
    weight = np.ones(len(target))
    for _ in range(2):
        weighted = witnesses * weight
        power, basis = np.linalg.eigh(weighted @ witnesses.T)
        power = power.clip(0) + 1e-9 * len(target)
        fitted = basis.T @ (weighted @ target) / power
        squares = (target - basis @ fitted @ witnesses) ** 2
        noise = weight @ squares / weight.sum()
        weight = 1 / (1 + squares / (20 * median(squares) + 1e-24))  # half weight at three standard deviations
    kept = fitted**2 * power > optimal_threshold(len(power) / len(target)) ** 2 * noise
    weights: Floats = basis @ (fitted * kept)
    return weights
