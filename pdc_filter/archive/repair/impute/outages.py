"""Fills the gaps that are too long for a window, from bridges that a second reading of the recording makes.

That reading runs ahead of the repair, only as far as the end of the outages at hand, and starts only if there is one.
So no outage is ever held in memory, and a recording that has none is read once.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from pdc_filter.archive.repair.impute.filling import estimates
from pdc_filter.archive.repair.impute.windows import OfflinePlan, Samples, one_thread
from pdc_filter.archive.repair.impute.workers import Workers
from pdc_filter.archive.repair.merging import Fills
from pdc_filter.recovery.channels import Channels, Ints
from pdc_filter.recovery.offline.imputer import division_of_gaps
from pdc_filter.recovery.outage.bridges import Bridge, cross
from pdc_filter.recovery.outage.scanner import OutageScanner

Reread = Callable[[], Iterable[Samples]]
"""Gives a stream's samples once more, with the same slots, and with those of the neighbouring files around them."""

_PIECE_VALUES = 500_000


def estimates_with_outages(
    samples: Iterable[Samples], reread: Reread, channels: Channels, plan: OfflinePlan, workers: Workers
) -> Iterator[Fills]:
    """As `estimates`, for gaps of any length that the plan allows."""
    own_s, shortest_s = division_of_gaps(plan.method, plan.limits)
    own_s = min(own_s, plan.affordable_gap_s(channels))
    shortest_s = min(shortest_s, own_s)
    if plan.limits.longest_s <= shortest_s:
        yield from estimates(samples, channels, plan, workers)
        return
    ahead = _BridgesAhead(OutageScanner(channels, shortest_s, plan.limits.longest_s), reread)
    held: deque[Samples] = deque()
    done = None
    for fills in estimates(_holding(samples, held), channels, replace(plan, max_gap_s=own_s), workers):
        rows = _release(held, fills.upto, len(channels))
        first = int(rows.slots[0]) if done is None else done + 1
        done = fills.upto
        short = _overlaid(rows, fills, np.union1d(rows.slots, fills.slots))
        is_whole = len(short.slots) == done - first + 1 and not np.isnan(short.values).any()
        if is_whole and (own_s == shortest_s or not len(fills.slots)):
            yield fills
            continue
        bridges = ahead.between(first, done)
        for slots in _pieces(short.slots, bridges, first, done, len(channels)):
            yield _bridged(_overlaid(rows, fills, slots), fills, bridges, channels, plan)
        yield fills.only(np.zeros(len(fills.slots), bool))


class _BridgesAhead:
    """Drives a scanner, and keeps the bridges that are still to be crossed."""

    def __init__(self, scanner: OutageScanner, reread: Reread) -> None:
        self._scanner = scanner
        self._steps = self._scanning(reread)
        self._bridges: list[Bridge] = []

    def between(self, first: int, last: int) -> list[Bridge]:
        """The bridges that span any of these slots. A later call may not ask about earlier ones."""
        self._bridges = [bridge for bridge in self._bridges if bridge.stop > first]
        with one_thread():
            while self._scanner.settled <= last and (made := next(self._steps, None)) is not None:
                self._bridges += (bridge for bridge in made if bridge.stop > first)
        return [bridge for bridge in self._bridges if bridge.first <= last]

    def _scanning(self, reread: Reread) -> Iterator[Iterator[Bridge]]:
        for samples in reread():
            yield self._scanner.add(*samples)
        yield self._scanner.finish()


def _holding(samples: Iterable[Samples], held: deque[Samples]) -> Iterator[Samples]:
    for some in samples:
        held.append(some)
        yield some


def _release(held: deque[Samples], upto: int, width: int) -> Samples:
    """Take out the rows up to this slot."""
    parts = [Samples(np.zeros(0, np.int64), np.zeros((0, width)), np.zeros((0, width), bool))]
    while held and held[0].slots[0] <= upto:
        some = held.popleft()
        cut = int(some.slots.searchsorted(upto, "right"))
        parts.append(some.only(slice(cut)))
        if cut < len(some.slots):
            held.appendleft(some.only(slice(cut, None)))
    return Samples(*map(np.concatenate, zip(*parts, strict=True)))


def _pieces(slots: Ints, bridges: list[Bridge], first: int, last: int, width: int) -> Iterator[Ints]:
    """These slots and those of the bridges from `first` to `last`, a few at a time."""
    spans = {(max(bridge.first, first), min(bridge.stop, last + 1)) for bridge in bridges}
    slots = np.unique(np.concatenate([slots, *(np.arange(*span) for span in spans)]))
    step = max(_PIECE_VALUES // max(width, 1), 1)
    return (slots[start : start + step] for start in range(0, len(slots), step))


def _overlaid(rows: Samples, fills: Fills, slots: Ints) -> Samples:
    """What is known at these slots: the measurements, and over them the estimates for short gaps."""
    shape = len(slots), rows.values.shape[1]
    found = Samples(slots, np.full(shape, np.nan), np.zeros(shape, bool))
    _, places, taken = np.intersect1d(slots, rows.slots, assume_unique=True, return_indices=True)
    found.values[places], found.unsynced[places] = rows.values[taken], rows.unsynced[taken]
    _, places, taken = np.intersect1d(slots, fills.slots, assume_unique=True, return_indices=True)
    found.values[places] = np.where(np.isnan(fills.values[taken]), found.values[places], fills.values[taken])
    return found


def _bridged(known: Samples, fills: Fills, bridges: list[Bridge], channels: Channels, plan: OfflinePlan) -> Fills:
    """The estimates for the slots of `known`: those of the bridges, and elsewhere those of `fills`."""
    with one_thread():
        values, bounds = cross(bridges, channels, plan.limits, *known)
    _, places, taken = np.intersect1d(known.slots, fills.slots, assume_unique=True, return_indices=True)
    is_short = np.isnan(values[places])
    values[places] = np.where(is_short, fills.values[taken], values[places])
    if fills.bounds is not None:
        bounds[places] = np.where(is_short, fills.bounds[taken], bounds[places])
    found = Fills(
        known.slots, values, np.nan_to_num(bounds, posinf=np.inf) if plan.bounds else None, int(known.slots[-1])
    )
    return found.only(np.any(~np.isnan(values), axis=1))
