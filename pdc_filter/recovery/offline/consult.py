"""Fill the longer gaps again with what other PMUs saw, so that no one of them can throw an estimate.

A PMU may send anything under a good STAT. So its word is taken only within limits:

1. An estimate stands if it is within `DOUBT` spreads of what the channel's own two sides give.
2. Otherwise it is made again without the PMU that moved it most. It stands if that second estimate confirms it.
3. Otherwise the second estimate takes its place, and is judged in the same way.

An event that two other PMUs saw is therefore rebuilt, and what only one saw is not. Arrays are (channels, slots).
"""

from collections.abc import Sequence

import numpy as np

from pdc_filter.recovery.channels import Floats, Ints, Mask
from pdc_filter.recovery.offline import temporal
from pdc_filter.recovery.offline.gaps import Gaps, bridge
from pdc_filter.recovery.offline.spatial import NOBODY, Shared, Witnesses
from pdc_filter.recovery.offline.temporal import Fill

LONG_GAP_SLOTS = 4  # in a shorter gap, a PMU's own samples say more than any other PMU does
DOUBT = 3.0  # standard deviations, which an honest difference seldom passes anywhere in a gap
MOST_REFUTED = 2  # PMUs in one gap, after which its own two sides are believed
EVENT_SHARE = 1.0  # of an event's size: how far apart two PMUs' accounts of it may lie


def consult(own: Fill, missing: Mask, endless: Mask, is_angle: Mask, pmu: Ints, groups: Sequence[Ints]) -> None:
    """Improve `own`, the estimates from each channel's own two sides, in place.

    `pmu` is (channels,): each one's PMU, or NOBODY if it may not be a witness. Each of `groups` shares a model in time.
    """
    gaps = Gaps.of(missing)
    long = gaps.spread(gaps.length >= LONG_GAP_SLOTS)
    wanted = long & ~endless
    if not wanted.any():
        return
    witnesses = Witnesses(own.values, own.spread, gaps, wanted, pmu)
    improved = []
    for rows in groups:
        if wanted[rows].any():
            start = Fill(own.values[rows], own.spread[rows])
            improved.append((rows, _Group(witnesses, rows, start, long[rows], endless[rows], is_angle[rows]).fill()))
    for rows, fill in improved:  # only now, since a witness speaks for itself and not for what it was told
        own.values[rows], own.spread[rows] = fill


class _Group:
    def __init__(self, witnesses: Witnesses, rows: Ints, own: Fill, long: Mask, endless: Mask, is_angle: Mask) -> None:
        self._witnesses = witnesses
        self._rows = rows
        self._own = own
        self._long = long
        self._endless = endless
        self._is_angle = is_angle
        self._gaps = Gaps.of(long & ~endless)
        # For a channel that has no model, the error to expect: that of a random walk with its usual steps.
        self._walk = np.zeros(long.shape)
        self._walk[long & ~endless] = np.sqrt(self._gaps.reach())
        self._walk *= witnesses.step_size[rows]

    def fill(self) -> Fill:
        shared = self._witnesses.explain(self._rows, without=())
        return self._judged(self._refilled(shared), shared, np.ones(len(self._gaps.start), bool), without=())

    def _judged(self, first: Fill, shared: Shared, chosen: Mask, without: tuple[int, ...]) -> Fill:
        """`first`, which was made `without` some PMUs, less what fails the rules in the `chosen` gaps."""
        gaps, own = self._gaps, self._own
        doubted = chosen & (self._excess(first, own) > 0)
        if len(without) == MOST_REFUTED:
            return _replaced(first, own, gaps.spread(doubted))
        blamed = np.full(len(doubted), NOBODY)
        for gap in np.flatnonzero(doubted):
            slots = slice(gaps.start[gap], gaps.stop[gap])
            blamed[gap] = self._witnesses.loudest(shared.influence[gaps.channel[gap]], slots)
        for pmu in np.unique(blamed[doubted]).tolist():
            others = self._witnesses.explain(self._rows, (*without, pmu))
            second = self._refilled(others)
            event = gaps.largest(abs(second.values - own.values))
            refuted = (blamed == pmu) & (self._excess(first, second) > EVENT_SHARE * event)
            first = _replaced(first, self._judged(second, others, refuted, (*without, pmu)), gaps.spread(refuted))
        return first

    def _excess(self, fill: Fill, reference: Fill) -> Floats:
        """(gaps,) by how much it is further from the reference than that can be expected to be wrong."""
        error = np.where(np.isnan(reference.spread), self._walk, reference.spread)
        return self._gaps.largest(abs(fill.values - reference.values) - DOUBT * error)

    def _refilled(self, shared: Shared) -> Fill:
        """Take out what the witnesses explain, fill the long gaps in what is left, and put it back."""
        own, long = self._own, self._long
        if not shared.motion.any():
            return own
        unexplained = bridge(own.values - shared.motion, long, self._is_angle)
        rest = temporal.fill(unexplained, long, self._endless, check=False)
        variance = np.nan_to_num(own.spread[long]) ** 2
        # The share of the gap's uncertainty that remains because the witnesses were missing too.
        unwitnessed = np.divide(shared.variance[long], variance, out=np.zeros(len(variance)), where=variance > 0)
        unwitnessed = unwitnessed.clip(0, 1)
        values, spread = own.values.copy(), own.spread.copy()
        values[long] += (1 - unwitnessed) * (shared.motion[long] + rest.values[long] - values[long])
        mixed = np.sqrt(unwitnessed * variance + (1 - unwitnessed) * rest.spread[long] ** 2)
        spread[long] = np.where(mixed > 0, mixed, spread[long])
        return Fill(values, spread)


def _replaced(fill: Fill, other: Fill, where: Mask) -> Fill:
    return Fill(np.where(where, other.values, fill.values), np.where(where, other.spread, fill.spread))
