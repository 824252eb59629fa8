"""Fill the longer gaps again with what other PMUs saw, so that no one of them can throw an estimate.

A PMU that is barred for long in or near a gap is not asked about it. The others may still send anything, so their word
is taken by the rules of `finishing.quorum`:

1. An estimate stands if it is within the tolerance of what the channel's own two sides give, and within their bound.
2. Otherwise it is made again without each of the few PMUs that bear on it most. It stands if it is within the limit
   of every such answer. One that does not show the same event is first judged in the same way.
3. Otherwise the answer that it is furthest from takes its place. If that shows the event too, the estimate is only
   brought within the limit of it.

An event that two other PMUs saw is therefore rebuilt, and what only one saw is not. Arrays are (channels, slots).
"""

from collections.abc import Sequence

import numpy as np

from pdc_filter.recovery.channels import Floats, Ints, Kind, Mask
from pdc_filter.recovery.finishing.quorum import held_to, tolerance
from pdc_filter.recovery.offline import temporal
from pdc_filter.recovery.offline.bounds import SPREADS_PER_BOUND
from pdc_filter.recovery.offline.gaps import Gaps, bridge, longer_gaps, widened
from pdc_filter.recovery.offline.spatial import NEARBY_SLOTS, NOBODY, Shared, Witnesses
from pdc_filter.recovery.offline.temporal import Fill

LONG_GAP_SLOTS = 4  # in a shorter gap, a PMU's own samples say more than any other PMU does
DOUBT = 3.0  # standard deviations, which an honest difference seldom passes anywhere in a gap
MOST_REFUTED = 2  # PMUs in one gap, after which its own two sides are believed
EVENT_SHARE = 1.0  # of an event's size: how far apart two PMUs' accounts of it may lie


def consult(
    own: Fill, missing: Mask, endless: Mask, barred: Mask, kind: Ints, pmu: Ints, groups: Sequence[Ints]
) -> None:
    """Improve `own`, the estimates from each channel's own two sides, in place.

    `kind` and `pmu` are (channels,). Each of `groups` shares a model in time.
    """
    gaps = Gaps.of(missing)
    long = gaps.spread(gaps.length >= LONG_GAP_SLOTS)
    wanted = long & ~endless
    if not wanted.any():
        return
    is_angle = (kind == Kind.V_ANGLE) | (kind == Kind.I_ANGLE)
    testimony, silenced = own.values, np.zeros(barred.shape, bool)
    if barred.any():  # to the others, what is barred is a gap
        hit = barred.any(1) & ~barred.all(1)
        testimony = own.values.copy()
        testimony[hit] = bridge(own.values[hit], barred[hit], is_angle[hit])
        silenced = longer_gaps(barred | missing, LONG_GAP_SLOTS - 1) & barred
        gaps = Gaps.of(missing | barred)
    witnesses = Witnesses(testimony, own.spread, gaps, wanted, np.where((barred | missing).all(1), NOBODY, pmu))
    improved = []
    for rows in groups:
        if wanted[rows].any():
            start = Fill(own.values[rows], own.spread[rows])
            near = widened(np.any(wanted[rows], axis=0), NEARBY_SLOTS)
            unasked = tuple(np.unique(pmu[silenced[:, near].any(1)]).tolist()) if barred.any() else ()
            group = _Group(witnesses, rows, start, long[rows], endless[rows], kind[rows], unasked)
            improved.append((rows, group.fill()))
    for rows, fill in improved:  # only now, since a witness speaks for itself and not for what it was told
        own.values[rows], own.spread[rows] = fill


class _Group:
    def __init__(
        self,
        witnesses: Witnesses,
        rows: Ints,
        own: Fill,
        long: Mask,
        endless: Mask,
        kind: Ints,
        unasked: tuple[int, ...],
    ) -> None:
        self._witnesses = witnesses
        self._unasked = unasked
        self._answers: dict[frozenset[int], tuple[Fill, Floats]] = {}
        self._rows = rows
        self._own = own
        self._long = long
        self._endless = endless
        self._is_angle = (kind == Kind.V_ANGLE) | (kind == Kind.I_ANGLE)
        self._tolerance = np.where(kind[:, None] == Kind.DFREQ, np.inf, tolerance(kind[:, None], own.values))
        self._gaps = Gaps.of(long & ~endless)
        # For a channel that has no model, the error to expect: that of a random walk with its usual steps.
        self._walk = np.zeros(long.shape)
        self._walk[long & ~endless] = np.sqrt(self._gaps.reach())
        self._walk *= witnesses.step_size[rows]

    def fill(self) -> Fill:
        return self._judged(np.ones(len(self._gaps.start), bool), without=frozenset())

    def _answer(self, without: frozenset[int]) -> tuple[Fill, Floats]:
        """The estimates without these PMUs, and the influence of each witness on them."""
        if without not in self._answers:
            shared = self._witnesses.explain(self._rows, (*self._unasked, *without))
            self._answers[without] = self._refilled(shared), shared.influence
        return self._answers[without]

    def _judged(self, chosen: Mask, without: frozenset[int]) -> Fill:
        """The answer `without` some PMUs, less what fails the rules in the `chosen` gaps."""
        gaps, own = self._gaps, self._own
        first, influence = self._answer(without)
        apart, allowed = abs(first.values - own.values), DOUBT * self._error(own)
        if len(without) == MOST_REFUTED:
            return _replaced(first, own, gaps.spread(chosen & (gaps.largest(apart - allowed) > 0)))
        suspected: dict[int, list[int]] = {}
        for gap in np.flatnonzero(chosen & (gaps.largest(apart - np.minimum(allowed, self._tolerance)) > 0)):
            slots = slice(gaps.start[gap], gaps.stop[gap])
            for pmu in self._witnesses.suspects(influence[gaps.channel[gap]], slots):
                suspected.setdefault(pmu, []).append(int(gap))
        found, worst = first, np.ones(len(chosen))
        for pmu, its_gaps in suspected.items():
            doubted = np.isin(np.arange(len(chosen)), its_gaps)
            unjudged = self._answer(without | {pmu})[0]
            doubted &= self._over_limit(first, unjudged) > 1
            if doubted.any():  # the fault may lie with a PMU that has taken this one's place
                agree = np.fmax(self._unconfirmed(first, unjudged), self._unconfirmed(unjudged, first)) <= 1
                second = self._judged(doubted & ~agree, without | {pmu})
                excess = np.where(doubted, self._over_limit(first, second), 0)
                found = _replaced(found, self._pulled(second, first), gaps.spread(excess > worst))
                worst = np.fmax(excess, worst)
        return found

    @np.errstate(all="ignore")
    def _over_limit(self, first: Fill, second: Fill) -> Floats:
        """(gaps,) how far one PMU has moved the `first` answer from the `second`, made without it, over the limit."""
        over = self._gaps.largest(abs(first.values - second.values) / self._limit(second))
        return np.fmax(self._unconfirmed(first, second), over)

    @np.errstate(all="ignore")
    def _unconfirmed(self, first: Fill, second: Fill) -> Floats:
        """(gaps,) above 1 where the `second` answer shows too little of the event that the `first` does."""
        gaps, apart = self._gaps, abs(first.values - second.values)
        event = gaps.largest(abs(second.values - self._own.values))
        return gaps.largest(apart - DOUBT * self._error(second)) / (EVENT_SHARE * event + 1e-300)

    def _limit(self, fill: Fill) -> Floats:
        return np.maximum(SPREADS_PER_BOUND * self._error(fill), self._tolerance)

    def _pulled(self, second: Fill, first: Fill) -> Fill:
        """The `second` answer, moved within its limit towards the `first` where it confirms that one's event."""
        held = Fill(held_to(first.values, second.values, self._limit(second)), second.spread)
        return _replaced(second, held, self._gaps.spread(self._unconfirmed(first, second) <= 1))

    def _error(self, fill: Fill) -> Floats:
        return np.where(np.isnan(fill.spread), self._walk, fill.spread)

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
