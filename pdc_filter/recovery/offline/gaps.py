"""Where the gaps are, and the simple ways across them. Arrays are (channels, slots) with NaN for missing."""

from dataclasses import dataclass
from typing import Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from pdc_filter.recovery.channels import Floats, Ints, Mask, wrap
from pdc_filter.recovery.hold import HOLD_STEPS, rotating_hold

Number = TypeVar("Number", bound=np.generic)

MARGIN_SLOTS = 128  # measurements further than this from a gap no longer shape its estimates
TURN_STEPS = 8  # steps on each side whose median gives the rotation inside a gap; a fault spoils fewer than half
WILD_STEP = 1e5  # times a large ordinary step: past any fault, and short of drowning the others in rounding error


@dataclass(frozen=True)
class Gaps:
    """Every run of missing samples, channel by channel in time order. Each array has shape (gaps,).

    Attributes:
        start: the first missing slot.
        stop: the slot after the last missing one.
    """

    channel: Ints
    start: Ints
    stop: Ints
    shape: tuple[int, ...]

    @classmethod
    def of(cls, missing: Mask) -> Self:
        width = missing.shape[1] + 1
        changes = np.zeros((len(missing), width), bool)
        changes[:, :-1] = missing
        changes[:, 1:] ^= missing
        edges = np.flatnonzero(changes)
        channel = edges[::2] // width
        return cls(channel, edges[::2] - channel * width, edges[1::2] - channel * width, missing.shape)

    @property
    def length(self) -> Ints:
        return self.stop - self.start

    @property
    def is_open(self) -> Mask:
        """Which gaps touch the first or the last slot, and so have one side at most."""
        is_open: Mask = (self.start == 0) | (self.stop == self.shape[1])
        return is_open

    def within(self, span: slice) -> Self:
        """The same gaps, with slots counted from the start of `span`. Only those inside it can be spread."""
        shape = self.shape[0], span.stop - span.start
        return type(self)(self.channel, self.start - span.start, self.stop - span.start, shape)

    def spread(self, per_gap: Mask) -> Mask:
        """The samples of the chosen gaps, as (channels, slots)."""
        edges = self._edges()[per_gap].ravel()
        lengths = np.diff(np.concatenate(([0], edges, [self.shape[0] * self.shape[1]])))
        is_gap = np.zeros(len(lengths), bool)
        is_gap[1::2] = True
        return is_gap.repeat(lengths).reshape(self.shape)

    def largest(self, values: Floats) -> Floats:
        """(gaps,) the largest of the (channels, slots) values inside each."""
        largest: Floats = np.maximum.reduceat(np.append(values, 0), self._edges().ravel())[::2]
        return largest

    def _edges(self) -> Ints:
        """(gaps, 2) where each starts and stops, with the channels laid end to end."""
        edges: Ints = np.column_stack((self.start, self.stop)) + (self.channel * self.shape[1])[:, None]
        return edges

    def reach(self) -> Floats:
        """How far each missing sample, in C order, is from its measurements: 1 for a lone one.

        It is the harmonic mean of the two distances, so that a random walk's variance grows in proportion to it.
        """
        length = self.length
        before = np.arange(1.0, length.sum() + 1) - np.repeat(length.cumsum() - length, length)
        after = np.repeat(length + 1, length) - before
        has_before = (self.start > 0) | (length == self.shape[1])
        has_after = self.stop < self.shape[1]
        reach: Floats = 2 / (np.repeat(has_before, length) / before + np.repeat(has_after, length) / after)
        return reach


def longer_gaps(missing: Mask, slots: float) -> Mask:
    """The samples of the gaps that are longer than `slots`."""
    longer, piece = np.zeros(missing.shape, bool), max(1, int(slots) // 2)
    pieces = missing[:, : missing.shape[1] // piece * piece].reshape(len(missing), missing.shape[1] // piece, piece)
    suspect = np.any(pieces.all(2), axis=1)  # any such gap holds a whole piece, and most channels have none
    gaps = Gaps.of(missing[suspect])
    longer[suspect] = gaps.spread(gaps.length > slots)
    return longer


def interpolate(series: Floats, is_angle: Mask) -> Floats:
    """Straight lines across gaps, with angles unwrapped. At either end values hold, and angles keep turning."""
    series, missing = series.copy(), np.isnan(series)
    for channel in np.flatnonzero(is_angle):
        seen = np.flatnonzero(~missing[channel])
        if len(seen) > 1:
            series[channel, seen] = _unwrap(series[channel, seen], seen)
    return bridge(series, missing, is_angle)


def bridge(series: Floats, missing: Mask, is_angle: Mask) -> Floats:
    """`interpolate` for angles that are already unwrapped, replacing the samples marked `missing`."""
    filled = np.array(series, float)
    slots = np.arange(series.shape[1], dtype=float)
    for line, values, gone, angle in zip(filled, series, missing, is_angle, strict=True):
        seen, unseen = np.flatnonzero(~gone), np.flatnonzero(gone)
        line[unseen] = np.interp(unseen, seen, values[seen]) if len(seen) else np.nan
        if angle and len(seen) > 1:
            first, last, steps = seen[0], seen[-1], min(HOLD_STEPS, seen[-1] - seen[0])
            line[:first] += (slots[:first] - first) * (line[first + steps] - line[first]) / steps
            line[last:] += (slots[last:] - last) * (line[last] - line[last - steps]) / steps
    return filled


def unit_steps(filled: Floats) -> tuple[Floats, Floats]:
    """Each slot's step less the usual one, scaled to a mean size of 1; and the (channels, 1) scale, 0 if none."""
    steps = np.empty(filled.shape)
    np.subtract(filled[:, 1:], filled[:, :-1], out=steps[:, 1:])
    steps[:, 0] = steps[:, 1]
    steps -= typical(steps)
    limit = WILD_STEP * typical(abs(thinned(steps)), 0.9)
    limit[limit == 0] = np.inf
    np.maximum(np.minimum(steps, limit, out=steps), -limit, out=steps)
    scale = abs(steps).sum(1, keepdims=True) / filled.shape[1]
    steps /= np.where(scale > 0, scale, 1)
    return steps, scale


def widened(marked: Mask, slots: int) -> Mask:
    """Also mark whatever lies within so many slots of a mark."""
    wide, reach = marked.copy(), 0
    while reach < slots:
        step = min(reach + 1, slots - reach)
        wide[..., step:] |= wide[..., :-step]
        wide[..., :-step] |= wide[..., step:]
        reach += step
    return wide


def clear_spans(marked: Mask, span: int) -> Mask:
    """(slots - span + 1,) whether each run of `span` slots is free of marks. `marked` is (slots,)."""
    touched, reach = marked, 1
    while reach < span:
        step = min(reach, span - reach)
        touched = touched[:-step] | touched[step:]
        reach += step
    return ~touched


def windows(series: NDArray[Number], width: int) -> NDArray[Number]:
    """A sliding window over the last axis, to be read only. numpy's own takes longer to check than this to use."""
    series = np.ascontiguousarray(series)
    shape = *series.shape[:-1], series.shape[-1] - width + 1, width
    return np.ndarray(shape, series.dtype, series, 0, (*series.strides[:-1], series.itemsize, series.itemsize))


def thinned(series: Floats) -> Floats:
    """Enough slots, evenly spread, for a quantile of each channel."""
    return series[:, :: 1 + series.shape[1] // 512]


def typical(series: Floats, share: float = 0.5) -> Floats:
    """(channels, 1) medians, or another quantile."""
    few = np.sort(thinned(series), axis=1)
    return few[:, int(few.shape[1] * share), None]


def median(values: Floats) -> float:
    """The upper median of one row. numpy's own takes several times as long on the sizes met here."""
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


def _unwrap(angle_rad: Floats, slots: Ints) -> Floats:
    """Unwrap measured angles, counting the whole turns inside each gap from the rotation around it."""
    change, span = np.diff(angle_rad), np.diff(slots)
    shortest = np.flatnonzero(span == span.min())
    rate = wrap(change[shortest]) / span.min()
    wide = np.flatnonzero(span * abs(rate).max() > 1)  # in the others, even the fastest rotation is far from a turn
    around = np.searchsorted(shortest, wide)[:, None] + np.arange(-TURN_STEPS, TURN_STEPS)
    nearby = np.sort(rate[around.clip(0, len(rate) - 1)].reshape(len(wide), 2, TURN_STEPS), axis=2)
    change[wide] -= span[wide] * nearby[:, :, TURN_STEPS // 2 - 1 : TURN_STEPS // 2 + 1].mean((1, 2))
    unwrapped = angle_rad.copy()
    unwrapped[1:] -= 2 * np.pi * np.rint(change / (2 * np.pi)).cumsum()
    return unwrapped


def hold(series: Floats, is_angle: Mask) -> Floats:
    """Rotating hold. A gap at the very start, which has no last value, is filled as `interpolate` fills it."""
    before_first = np.arange(series.shape[1]) < np.isnan(series).argmin(1)[:, None]
    return rotating_hold(np.where(before_first, interpolate(series, is_angle), series).T, is_angle).T
