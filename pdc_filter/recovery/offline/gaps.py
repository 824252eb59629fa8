"""Where the gaps are, and the simple ways across them. Arrays are (channels, slots) with NaN for missing."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pdc_filter.recovery.channels import Floats, Ints, Mask, wrap

HOLD_STEPS = 4
TURN_STEPS = 8  # steps on each side whose median gives the rotation inside a gap; a fault spoils fewer than half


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
        edges = np.flatnonzero(np.diff(missing, axis=1, prepend=False, append=False))
        channel = edges[::2] // width
        return cls(channel, edges[::2] - channel * width, edges[1::2] - channel * width, missing.shape)

    @property
    def length(self) -> Ints:
        return self.stop - self.start

    def spread(self, per_gap: Mask) -> Mask:
        """The samples of the chosen gaps, as (channels, slots)."""
        edges = np.zeros((self.shape[0], self.shape[1] + 1), np.int8)
        edges[self.channel[per_gap], self.start[per_gap]] = 1
        edges[self.channel[per_gap], self.stop[per_gap]] = -1
        return edges.cumsum(1, dtype=np.int8)[:, :-1].astype(bool)

    def distances(self) -> tuple[Floats, Floats]:
        """Slots from each missing sample, in C order, to the measurement before and after it; infinite if none."""
        length = self.length
        before = np.arange(1.0, length.sum() + 1) - np.repeat(length.cumsum() - length, length)
        after = np.repeat(length + 1, length) - before
        before[np.repeat(self.start == 0, length)] = np.inf
        after[np.repeat(self.stop == self.shape[1], length)] = np.inf
        return before, after


def interpolate(series: Floats, is_angle: Mask) -> Floats:
    """Straight lines across gaps, with angles unwrapped. At either end values hold, and angles keep turning."""
    filled = np.empty(series.shape)
    slots = np.arange(series.shape[1], dtype=float)
    for line, values, angle in zip(filled, series, is_angle, strict=True):
        seen = np.flatnonzero(~np.isnan(values))
        if len(seen) < 2:
            line[:] = values[seen[0]] if len(seen) else np.nan
            continue
        known = _unwrap(values[seen], seen) if angle else values[seen]
        line[:] = np.interp(slots, seen, known)
        if angle:
            first, last, steps = seen[0], seen[-1], min(HOLD_STEPS, seen[-1] - seen[0])
            line[:first] += (slots[:first] - first) * (line[first + steps] - line[first]) / steps
            line[last:] += (slots[last:] - last) * (line[last] - line[last - steps]) / steps
    return filled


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


def rotating_hold(series: Floats, is_angle: Mask) -> Floats:
    """Repeat the last value; angles, unwrapped, keep turning at the mean rate of their last four steps.

    A gap at the very start, which has no last value, is filled as `interpolate` fills it.
    """
    seen, line = ~np.isnan(series), interpolate(series, is_angle)
    slots = np.arange(series.shape[1])
    latest = np.maximum.accumulate(np.where(seen | (slots < seen.argmax(1)[:, None]), slots, 0), axis=1)
    held = np.take_along_axis(line, latest, axis=1)
    angles, lost = held[is_angle].T.copy(), (latest < slots)[is_angle].T
    for slot in np.flatnonzero(lost.any(1)):
        steps = min(HOLD_STEPS, slot - 1)
        rate = wrap(np.diff(angles[slot - 1 - steps : slot], axis=0)).sum(0) / max(steps, 1)
        np.copyto(angles[slot], angles[slot - 1] + rate, where=lost[slot])
    held[is_angle] = angles.T
    return held
