"""Repair that looks ahead: a recording cut into overlapping windows.

A window is all that its worker needs, so windows can be filled anywhere and in any order. Where they are cut
depends only on the data, so the result does not depend on who fills them.
"""

import importlib
import math
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdc_filter.conditioning.plan import MAX_GAP_S
from pdc_filter.recovery.channels import Channels, Floats, Ints, Mask
from pdc_filter.recovery.detection import Detector
from pdc_filter.recovery.finishing.limits import Limits
from pdc_filter.recovery.offline import context_slots
from pdc_filter.recovery.offline.imputer import division_of_gaps, fill_gaps
from pdc_filter.recovery.offline.pools import some_channels
from pdc_filter.recovery.outage.coarse import KEPT_S

_CORE_VALUES = 1_000_000  # the estimator works on a few copies of these, at 8 MB each
_AMPLE_CORE_SLOTS = 3840  # in a shorter window, learning the models costs more than using them
_MOST_CORE_VALUES = 16_000_000  # of a wide window, which is kept once and filled in parts
_MOST_CORE_SLOTS = 16_384  # frames wait in memory until their window is back
_CORE_IN_CONTEXTS = 4  # so that overlap adds at most half to the work
_MOST_CONTEXT_VALUES = 4_000_000
_DETECTOR_WARM_UP_SLOTS = 256
_SLOW_VALUES = 500_000


@dataclass(frozen=True)
class OfflinePlan:
    """`pass_codes` are values of STAT bits 15-14 whose blocks pass as they came. Only a report needs `bounds`."""

    method: str = "osvt"
    max_gap_s: float = MAX_GAP_S
    denoise: bool = False
    replace_suspect: bool = False
    pass_codes: frozenset[int] = frozenset()
    bounds: bool = field(default=True, repr=False)  # they change no output, and so are no part of a rerun's key
    max_outage_s: float = 0.0
    max_tve: float | None = None
    estimate_code: int = 0

    @property
    def limits(self) -> Limits:
        return Limits(self.max_gap_s, self.max_outage_s, self.max_tve)

    def context(self, rate: float) -> int:
        """Slots that a window needs on each side of those that it fills."""
        own_s, _ = division_of_gaps(self.method, self.limits)
        return context_slots(rate, own_s, self.method) + _DETECTOR_WARM_UP_SLOTS * self.replace_suspect

    def reach(self, rate: float) -> int:
        """Slots on each side of a file that may bear on its outages."""
        _, shortest_s = division_of_gaps(self.method, self.limits)
        if self.limits.longest_s <= shortest_s:
            return 0
        return math.ceil((self.limits.longest_s + KEPT_S) * rate)

    def affordable_gap_s(self, channels: Channels) -> float:
        """The longest gap that a window of these channels can hold, if that is more than the usual one."""
        spare = _MOST_CONTEXT_VALUES // max(len(channels), 1) - replace(self, max_gap_s=0).context(channels.rate)
        return max((spare - 1) / channels.rate, MAX_GAP_S)


class Samples(NamedTuple):
    """Increasing `slots` (slots,), their `values` (slots, channels), and those of them that have lost time sync."""

    slots: Ints
    values: NDArray[Any]  # in single or double precision
    unsynced: Mask

    def only(self, rows: Mask | slice) -> "Samples":
        return Samples(self.slots[rows], self.values[rows], self.unsynced[rows])


class Filled(NamedTuple):
    """(own rows, channels) which samples of a window are `estimated`; and their values and bounds, row by row."""

    estimated: Mask
    values: Floats
    bounds: Floats | None


class Window(NamedTuple):
    """Consecutive rows, in which a long hole is cut short. Only those from `start` up to `stop` are to be filled.

    Attributes:
        slots: (rows,).
        values: (rows, channels), NaN where missing.
        unsynced: (rows, channels), the values of blocks that have lost time sync.
    """

    plan: OfflinePlan
    channels: Channels
    slots: Ints
    values: Floats
    unsynced: Mask
    start: int
    stop: int

    def copy(self) -> "Window":
        return self._replace(slots=self.slots.copy(), values=self.values.copy(), unsynced=self.unsynced.copy())

    def only(self, columns: Ints) -> "Window":
        """A copy with some of the channels."""
        values, unsynced = self.values.take(columns, 1), self.unsynced.take(columns, 1)
        channels = some_channels(self.channels, columns)
        return self._replace(channels=channels, slots=self.slots.copy(), values=values, unsynced=unsynced)

    @property
    def own_slots(self) -> Ints:
        return self.slots[self.start : self.stop].copy()

    @property
    def is_slow(self) -> bool:
        """Whether filling it is sure to take longer than starting a process does."""
        return self.plan.method == "osvt" and self.values.size >= _SLOW_VALUES and self.needs_work

    @property
    def needs_work(self) -> bool:
        """False if there is nothing to estimate. A channel with no value at all cannot be."""
        missing = np.isnan(self.values)
        gaps = missing[self.start : self.stop].any(axis=0) & ~missing.all(axis=0)
        return self.plan.denoise or self.plan.replace_suspect or bool(gaps.any())


def fill(window: Window) -> Filled:
    """The estimates for a window's own rows."""
    plan, values, own = window.plan, window.values, slice(window.start, window.stop)
    if not window.needs_work:
        return Filled(np.zeros(values[own].shape, bool), np.zeros(0), None)
    with one_thread(plan.method):
        if plan.replace_suspect:
            values = _without_suspects(values, window.channels)
        unsynced = window.unsynced if window.unsynced.any() else None
        result = fill_gaps(
            values,
            window.channels,
            method=plan.method,
            max_gap_s=plan.max_gap_s,
            denoise=plan.denoise,
            unsynced=unsynced,
        )
    estimated = np.ascontiguousarray(result.estimated[own])
    return Filled(estimated, result.values[own][estimated], result.bounds[own][estimated] if plan.bounds else None)


def one_thread(method: str = "") -> AbstractContextManager[object]:
    """Threads would sum in another order, and change the last digits."""
    limit: AbstractContextManager[object] = _blas(method).limit(limits=1)
    return limit


@cache
def _blas(method: str) -> Any:
    """The thread pools that a method uses. Finding them is slow, and sees only the libraries already loaded."""
    from threadpoolctl import ThreadpoolController

    if method == "osvt":
        importlib.import_module("scipy.linalg")  # it has a BLAS of its own
    return ThreadpoolController()


def _without_suspects(values: Floats, channels: Channels) -> Floats:
    detector, cleaned = Detector(channels), values.astype(float)
    for verdict in detector.scan(0, cleaned.copy()) + detector.flush():
        if verdict.suspect is not None:
            cleaned[verdict.slot, verdict.suspect] = np.nan
    return cleaned


class Windower:
    """Cuts one stream's rows into windows, which keep the precision that the values come in."""

    def __init__(self, channels: Channels, plan: OfflinePlan) -> None:
        self._channels, self._plan, width = channels, plan, max(len(channels), 1)
        self._context = plan.context(channels.rate)
        core = max(_CORE_VALUES // width, min(_AMPLE_CORE_SLOTS, _MOST_CORE_VALUES // width))
        self._core = max(min(core, _MOST_CORE_SLOTS), _CORE_IN_CONTEXTS * self._context)
        self._kept = self._room(np.dtype(float))
        self._rows = 0
        self._start = 0
        self._previous: int | None = None

    def cut(self, samples: Iterable[Samples]) -> Iterator[Window]:
        """The windows share their arrays, so each holds only until the next is asked for."""
        for some in samples:
            if self._previous is None:
                self._kept = self._room(some.values.dtype)
            yield from self._add(some)
        if self._rows > self._start:
            yield self._window(self._rows)

    def _room(self, precision: np.dtype[Any]) -> Samples:
        shape = self._core + 2 * self._context, len(self._channels)
        return Samples(np.empty(shape[0], np.int64), np.empty(shape, precision), np.empty(shape, bool))

    def _add(self, new: Samples) -> Iterator[Window]:
        steps = np.diff(new.slots, prepend=new.slots[0] - 1 if self._previous is None else self._previous)
        self._previous = int(new.slots[-1])
        ends = np.cumsum(np.minimum(steps, self._context + 1)) - 1  # a hole as long as the context is too long to fill
        first = 0
        while first <= ends[-1]:
            full = self._start + self._core + self._context
            places = np.arange(first, min(first + full - self._rows, ends[-1] + 1))
            following = ends.searchsorted(places)
            self._keep(new, following, ends[following] - places)
            first += len(places)
            if self._rows == full:
                stop = self._best_stop(self._kept.values)
                yield self._window(stop)
                self._move_on(stop)

    def _keep(self, new: Samples, rows: Ints, early: Ints) -> None:
        """Keep these rows; or in the place of one, if `early` is not 0, an empty row so many slots before it."""
        slots, values, unsynced = (array[self._rows : self._rows + len(rows)] for array in self._kept)
        slots[:] = new.slots[rows] - early
        values[:] = new.values[rows]
        unsynced[:] = new.unsynced[rows]
        values[early > 0] = np.nan
        unsynced[early > 0] = False
        self._rows += len(rows)

    def _window(self, stop: int) -> Window:
        slots, values, unsynced = self._kept
        end = min(stop + self._context, self._rows)
        return Window(self._plan, self._channels, slots[:end], values[:end], unsynced[:end], self._start, stop)

    def _move_on(self, stop: int) -> None:
        dropped = max(stop - self._context, 0)
        for array in self._kept:
            array[: self._rows - dropped] = array[dropped : self._rows]
        self._rows -= dropped
        self._start = stop - dropped

    def _best_stop(self, values: Floats) -> int:
        """Near the end of the core, the row with the least missing, so that few gaps are shared by two windows."""
        latest = self._start + self._core
        return latest - int(np.isnan(values[latest : latest - self._core // 8 : -1]).sum(axis=1).argmin())
