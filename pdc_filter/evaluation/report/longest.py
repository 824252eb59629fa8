"""Keeps the samples around the few longest repairs of a stream."""

from collections import deque
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from pdc_filter.evaluation.report.tallies import Runs, Spans
from pdc_filter.recovery.channels import Channels, Floats, Ints, Mask

KEPT = 6
CONTEXT_SLOTS = 60  # the most measurements shown on each side
SHOWN_SLOTS = 480  # 2 s at 240 frames/s; of a longer repair only the end is shown


class Samples(NamedTuple):
    """Rows of a stream. `positions` is (slots,), and the rest are (slots, channels)."""

    positions: Ints
    values: Floats
    estimated: Mask
    bounds: Floats | None
    truth: Floats | None

    def part(self, start: int, stop: int, columns: Ints | slice) -> Self:
        """A copy of some columns from position `start` up to `stop`."""
        rows = slice(*np.searchsorted(self.positions, (start, stop)))
        bounds, truth = (None if x is None else x[rows, columns].copy() for x in (self.bounds, self.truth))
        values, estimated = self.values[rows, columns].copy(), self.estimated[rows, columns].copy()
        return type(self)(self.positions[rows].copy(), values, estimated, bounds, truth)


@dataclass
class Repair:
    """One PMU's run of slots with estimates, and the samples of its channels `columns` around it."""

    pmu: int
    start: int
    stop: int
    columns: Ints
    samples: Samples | None = None

    @property
    def slots(self) -> int:
        return self.stop - self.start


class LongestRepairs:
    """Of repairs that span the same slots only one is kept, since a lost frame is the same repair in every PMU."""

    def __init__(self, channels: Channels) -> None:
        self._channels = channels
        self._runs = Runs(channels.pmu_count)
        self._recent: deque[Samples] = deque()
        self._kept: list[Repair] = []

    def track(self, positions: Ints, repaired: Mask) -> None:
        """Note which blocks (slots, pmus) hold estimates; rows are as in `Runs.add`."""
        self._kept = self._with(self._runs.add(positions, repaired))

    def keep(self, chunk: Samples) -> None:
        """Take what is needed from the chunk just tracked."""
        end = int(chunk.positions[-1]) + 1
        for repair in self._kept:
            if repair.samples is None and repair.stop + CONTEXT_SLOTS <= end:
                repair.samples = self._around(repair, [*self._recent, chunk])
        oldest = end - SHOWN_SLOTS - 2 * CONTEXT_SLOTS
        self._recent.append(chunk.part(oldest, end, slice(None)))
        while self._recent[0].positions[-1] < oldest:
            self._recent.popleft()

    def repairs(self, end: int) -> list[Repair]:
        """Longest first, as if the recording ended at position `end`."""
        return [
            repair if repair.samples else replace(repair, samples=self._around(repair, list(self._recent)))
            for repair in self._with(self._runs.unfinished(end))
        ]

    def _with(self, spans: Spans) -> list[Repair]:
        lengths = spans.stop - spans.start
        longer = np.flatnonzero(lengths > (self._kept[-1].slots if len(self._kept) == KEPT else 0))
        _, first = np.unique(np.c_[-lengths[longer], spans.start[longer]], axis=0, return_index=True)
        new = [
            Repair(int(pmu), int(start), int(stop), np.flatnonzero(self._channels.pmu == pmu))
            for pmu, start, stop in zip(*(column[longer[first[:KEPT]]] for column in spans), strict=True)
        ]
        return sorted(self._kept + new, key=lambda repair: (-repair.slots, repair.start))[:KEPT]

    @staticmethod
    def _around(repair: Repair, chunks: list[Samples]) -> Samples:
        context = min(max(repair.slots, 10), CONTEXT_SLOTS)
        start = max(repair.start, repair.stop - SHOWN_SLOTS) - context
        parts = [chunk.part(start, repair.stop + context, repair.columns) for chunk in chunks]
        return Samples(
            np.concatenate([part.positions for part in parts]),
            np.vstack([part.values for part in parts]),
            np.vstack([part.estimated for part in parts]),
            np.vstack([np.full_like(part.values, np.nan) if part.bounds is None else part.bounds for part in parts]),
            np.vstack([np.full_like(part.values, np.nan) if part.truth is None else part.truth for part in parts]),
        )
