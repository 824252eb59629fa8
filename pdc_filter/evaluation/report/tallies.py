"""Running counts over a stream of (slots, pmus) masks, in memory that does not grow.

A *position* counts slots from the start of the recording.
"""

from bisect import bisect_right
from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.channels import Floats, Ints, Mask

MAX_BUCKETS = 240  # a timeline is drawn about this many pixels wide


class Spans(NamedTuple):
    """Runs of one PMU each, from position `start` up to but not including `stop`."""

    pmu: Ints
    start: Ints
    stop: Ints


class Calendar:
    """The recording's own slot at each position. The two keep step, except where its clock goes back."""

    def __init__(self) -> None:
        self._starts: list[int] = []
        self._offsets: list[int] = []

    def add(self, positions: Ints, slots: Ints) -> None:
        offsets = slots - positions
        changes = np.diff(offsets, prepend=self._offsets[-1] if self._offsets else offsets[0] - 1) != 0
        self._starts += positions[changes].tolist()
        self._offsets += offsets[changes].tolist()

    def slot(self, position: int) -> int:
        return position + self._offsets[bisect_right(self._starts, position) - 1]


class Runs:
    """Finds each PMU's runs of True, across chunks."""

    def __init__(self, pmus: int) -> None:
        self._since = np.full(pmus, -1)

    def add(self, positions: Ints, mask: Mask) -> Spans:
        """Return the runs that end in this chunk. A row stands for every position up to the next row's."""
        before = np.vstack([self._since >= 0, mask[:-1]])
        pmu, row = np.nonzero((mask != before).T)
        at, ends = positions[row], ~mask[row, pmu]
        start = np.where(np.diff(pmu, prepend=-1) == 0, np.roll(at, 1), self._since[pmu])
        last = np.diff(pmu, append=-1) != 0
        self._since[pmu[last]] = np.where(ends[last], -1, at[last])
        return Spans(pmu[ends], start[ends], at[ends])

    def unfinished(self, end: int) -> Spans:
        """The runs still open, as if the recording ended at position `end`."""
        pmu = np.flatnonzero(self._since >= 0)
        return Spans(pmu, self._since[pmu], np.full(len(pmu), end))


class Timeline:
    """Counts True per PMU in equal stretches of time, which double in length as the recording grows."""

    def __init__(self, pmus: int) -> None:
        self._counts = np.zeros((MAX_BUCKETS, pmus), dtype=np.int64)
        self._width = 1

    def add(self, positions: Ints, mask: Mask) -> None:
        while positions[-1] >= MAX_BUCKETS * self._width:
            halved = self._counts[::2] + self._counts[1::2]
            self._counts, self._width = np.vstack([halved, np.zeros_like(halved)]), 2 * self._width
        buckets, first = np.unique(positions // self._width, return_index=True)
        self._counts[buckets] += np.add.reduceat(mask, first, axis=0, dtype=np.int64)

    def totals(self) -> Ints:
        """(pmus,)"""
        totals: Ints = self._counts.sum(axis=0)
        return totals

    def shares(self, end: int) -> Floats:
        """(stretches, pmus) the share of True in each stretch of a recording that ends at position `end`."""
        starts = np.arange(0, end, self._width)
        shares: Floats = self._counts[: len(starts)] / np.minimum(self._width, end - starts)[:, None]
        return shares
