"""Who fills which window. A wide one is split by PMU, so that its parts fit in memory and keep every core busy."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from pdc_filter.archive.repair.impute.windows import Filled, OfflinePlan, Samples, Window, Windower, fill
from pdc_filter.archive.repair.impute.workers import Workers
from pdc_filter.archive.repair.merging import Fills
from pdc_filter.recovery.channels import Channels, Ints
from pdc_filter.recovery.offline.pools import pmu_pools

_WIDE_CHANNELS = 600  # the estimator keeps about eight copies of what it is given
_PIECE_VALUES = 500_000  # of the arrays in which estimates are handed on


def estimates(samples: Iterable[Samples], channels: Channels, plan: OfflinePlan, workers: Workers) -> Iterator[Fills]:
    """The estimates for one stream, in order, a few rows at a time."""
    windows, width = Windower(channels, plan).cut(samples), len(channels)
    # The published methods are defined on all channels together.
    if width <= _WIDE_CHANNELS or plan.method in ("paper", "hankel"):
        jobs = ((window.copy(), window.own_slots) for window in windows)
        for filled, slots in workers.map(fill, jobs, _needs_work, _is_slow):
            yield from _pieces(slots, width, [(filled, np.arange(width))])
        return
    for window in windows:  # one at a time: reading the next meanwhile would double the memory
        pools = pmu_pools(window.values, channels) if window.needs_work else []
        parts = ((window.only(columns), columns) for columns in pools)
        yield from _pieces(window.own_slots, width, list(workers.map(fill, parts, _needs_work, _is_slow)))


def _pieces(slots: Ints, width: int, parts: Sequence[tuple[Filled, Ints]]) -> Iterator[Fills]:
    """Each of `parts` is a result and the columns that it is for."""
    starts = [np.r_[0, np.count_nonzero(part.estimated, axis=1).cumsum()] for part, _ in parts]
    is_filled = sum((np.diff(start) for start in starts), np.zeros(len(slots))) > 0
    has_bounds = any(part.bounds is not None for part, _ in parts)
    step = max(_PIECE_VALUES // max(width, 1), 1)
    for first in range(0, len(slots), step):
        stop = min(first + step, len(slots))
        rows = first + np.flatnonzero(is_filled[first:stop])
        values = np.full((len(rows), width), np.nan)
        bounds = np.zeros(values.shape) if has_bounds else None
        for (part, columns), start in zip(parts, starts, strict=True):
            row, column = np.nonzero(part.estimated[rows])
            values[row, columns[column]] = part.values[start[first] : start[stop]]
            if bounds is not None and part.bounds is not None:
                bounds[row, columns[column]] = part.bounds[start[first] : start[stop]]
        yield Fills(slots[rows], values, bounds, upto=int(slots[stop - 1]))


def _needs_work(window: Window) -> bool:
    return window.needs_work


def _is_slow(window: Window) -> bool:
    return window.is_slow
