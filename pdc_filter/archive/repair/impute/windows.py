"""Repair that looks ahead: a recording cut into overlapping windows.

A window is all that its worker needs, so windows can be filled anywhere and in any order. Where they are cut
depends only on the data, so the result does not depend on who fills them.
"""

import importlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from pdc_filter.archive.content import Fills
from pdc_filter.conditioning.plan import MAX_GAP_S
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Channels, Floats, Ints, Mask
from pdc_filter.recovery.detection import Detector
from pdc_filter.recovery.offline import context_slots, impute

_CORE_VALUES = 1_000_000  # the estimator works on a few copies of these, at 8 MB each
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

    def context(self, rate: float) -> int:
        """Slots that a window needs on each side of those that it fills."""
        return context_slots(rate, self.max_gap_s, self.method) + _DETECTOR_WARM_UP_SLOTS * self.replace_suspect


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

    @property
    def last_slot(self) -> int:
        return int(self.slots[self.stop - 1])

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


def fill(window: Window) -> Fills:
    """The estimates for a window's own rows."""
    plan, values, own = window.plan, window.values, slice(window.start, window.stop)
    if not window.needs_work:
        return Fills(window.slots[:0], values[:0], values[:0])
    with _blas(plan.method).limit(limits=1):  # threads would sum in another order, and change the last digits
        if plan.replace_suspect:
            values = _without_suspects(values, window.channels)
        unsynced = window.unsynced if window.unsynced.any() else None
        result = impute(
            values,
            window.channels,
            method=plan.method,
            max_gap_s=plan.max_gap_s,
            denoise=plan.denoise,
            unsynced=unsynced,
        )
    rows = window.start + np.flatnonzero(result.estimated[own].any(axis=1))
    estimates = np.where(result.estimated[rows], result.values[rows], np.nan)
    return Fills(window.slots[rows], estimates, result.bounds[rows] if plan.bounds else None)


@cache
def _blas(method: str) -> Any:
    """The thread pools that a method uses. Finding them is slow, and sees only the libraries already loaded."""
    from threadpoolctl import ThreadpoolController

    if method == "osvt":
        importlib.import_module("scipy.linalg")  # it has a BLAS of its own
    return ThreadpoolController()


def _without_suspects(values: Floats, channels: Channels) -> Floats:
    detector, cleaned = Detector(channels), values.copy()
    for verdict in detector.scan(0, values) + detector.flush():
        if verdict.suspect is not None:
            cleaned[verdict.slot, verdict.suspect] = np.nan
    return cleaned


class Windower:
    """Cuts one stream's rows into windows. Raises PdcFilterError if the longest gap makes them too large."""

    def __init__(self, channels: Channels, plan: OfflinePlan) -> None:
        self._channels, self._plan, width = channels, plan, max(len(channels), 1)
        self._context = plan.context(channels.rate)
        if self._context * width > _MOST_CONTEXT_VALUES:
            raise PdcFilterError(
                f"--max-gap {plan.max_gap_s:g} is too long to hold in memory for {width:,} channels at "
                f"{channels.rate:g} frames/s; shorten it, or split the file by PMU"
            )
        self._core = max(min(_CORE_VALUES // width, _MOST_CORE_SLOTS), _CORE_IN_CONTEXTS * self._context)
        self._parts: list[tuple[Ints, Floats, Mask]] = []
        self._rows = self._start = 0
        self._previous: int | None = None

    def add(self, slots: Ints, values: Floats, unsynced: Mask) -> Iterator[Window]:
        """Take increasing slots, and give the windows that they complete."""
        steps = np.diff(slots, prepend=slots[0] - 1 if self._previous is None else self._previous)
        self._previous = int(slots[-1])
        ends = np.cumsum(np.minimum(steps, self._context + 1)) - 1  # a hole as long as the context is too long to fill
        for first in range(0, ends[-1] + 1, self._core):
            places = np.arange(first, min(first + self._core, ends[-1] + 1))
            following = ends.searchsorted(places)
            early = ends[following] - places
            dense = slots[following] - early, values[following], unsynced[following]
            dense[1][early > 0], dense[2][early > 0] = np.nan, False
            self._parts.append(dense)
            self._rows += len(places)
            while self._rows >= self._start + self._core + self._context:
                yield self._cut(final=False)

    def finish(self) -> Iterator[Window]:
        if self._rows > self._start:
            yield self._cut(final=True)

    def _cut(self, final: bool) -> Window:
        slots, values, unsynced = (np.concatenate(arrays) for arrays in zip(*self._parts, strict=True))
        start, stop = self._start, self._rows if final else self._best_stop(values)
        end, kept = stop + self._context, max(stop - self._context, 0)
        self._parts = [(slots[kept:], values[kept:], unsynced[kept:])]
        self._rows, self._start = self._rows - kept, stop - kept
        return Window(self._plan, self._channels, slots[:end], values[:end], unsynced[:end], start, stop)

    def _best_stop(self, values: Floats) -> int:
        """Near the end of the core, the row with the least missing, so that few gaps are shared by two windows."""
        latest = self._start + self._core
        return latest - int(np.isnan(values[latest : latest - self._core // 8 : -1]).sum(axis=1).argmin())
