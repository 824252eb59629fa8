"""Learns how the surprises of a group's channels go together: for each tier, their deviations and their correlation C.

    C = sum(g s s') / sum(g)  over the slots, fading with age, and scaled to a unit diagonal
    g = (1 + mean(s^2))^-0.8, so that a violent slot counts little more than an ordinary one

Zeros in the holes of s would weaken every correlation. They are filled with their mean given the rest of the slot, by
the last fit, which is a step of expectation-maximisation. With P = inv(C + nugget I), holes H and known channels K:

    s[H] = -inv(P[H,H]) P[H,K] s[K]
"""

import math
from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.channels import Ints
from pdc_filter.recovery.history import ColumnMap, row_of
from pdc_filter.recovery.native.calls import Bound
from pdc_filter.recovery.native.marks import (
    Floats1,
    Floats2,
    Floats3,
    Ints1,
    Ints2,
    Ints3,
    Singles1,
    Singles2,
    Singles4,
    entry,
    kernel,
    prefetch,
    sqrt,
)
from pdc_filter.recovery.online import algebra
from pdc_filter.recovery.online.algebra import LANES, add_rows, clip, padded
from pdc_filter.recovery.online.forecast.tracker import Tracker, Tracks, prefetch_state, ring_row
from pdc_filter.recovery.online.neighbours.surprises import expected_change, is_barred, span_of, surprise
from pdc_filter.recovery.online.neighbours.witnesses import MOST_WITNESSES
from pdc_filter.recovery.online.timing import Tier, Tiers, tier_for
from pdc_filter.recovery.osvt import optimal_threshold

LEAST_SLOTS = 8  # fewer are not worth a fit
OUTLIER = 8.0  # a surprise is cut to this many times what a third of its group shows, so a wild PMU teaches little
WILDEST = 1e6  # deviations: a greater surprise says no more, and would overflow
ENERGY_POWER = 0.8
FILL_NUGGET = 0.01  # keeps P well conditioned, however few slots C rests on
FIRST_PASSES = 2  # a member that is new has no fit yet to fill its holes
OLD_SHARE = 0.25  # the old slots say nothing of such a member, so they then count for at most this share of the new
NOISE = 0.1  # the noise level given to the threshold for `rank`, as a share of each channel's deviation
STILL = 1e-14  # a smaller deviation is that of a constant


class Fitted(NamedTuple):
    """The groups, and each tier's model of them.

    Attributes:
        members: (groups, size). The first `sizes` of each row count, and a PMU's stand together.
        kinds: (groups, size), each member's `Kind`.
        group, place: (channels,), where each column is in `members`, or -1.
        correlation: (tiers, groups, size, size), C.
        inverse: (tiers, groups, size), 1 / deviation, or 0 for a member of which nothing is known.
        weight: (tiers, groups), sum(g).
        usual: (tiers, channels, MOST_WITNESSES), the witnesses that a channel's PMU has while all are live, best
            first and then -1. `usual_for`, (tiers, channels), names the targets that they are for. A fit clears it.
    """

    members: Ints2
    sizes: Ints1
    kinds: Singles2
    group: Ints1
    place: Ints1
    correlation: Singles4
    inverse: Floats3
    weight: Floats2
    usual: Ints3
    usual_for: Ints2


class Sample(NamedTuple):
    """Scratch space for one refit.

    Attributes:
        surprises: (slots, size), in each channel's own unit, or NaN.
        rows: sqrt(g) s, with the holes filled.
        scale: (size,), the inverse deviations that standardised them.
        unexplained: (size,), the summed variance of what was filled in.
        before, precision, system: (size, size): the old C, P, and the system in hand.
    """

    surprises: Singles2
    rows: Singles2
    scale: Floats1
    unexplained: Floats1
    holes: Ints1
    before: Singles2
    precision: Singles2
    system: Singles2
    scratch: Singles2


class Covariances:
    """Owns what is `Fitted` to these groups of columns."""

    def __init__(self, tracker: Tracker, groups: list[Ints]) -> None:
        self._tracker = tracker
        self.groups = groups
        width, depth = len(tracker.activity), tracker.depth
        sizes = np.array([len(columns) for columns in groups], np.int64)
        size = padded(sizes.max(initial=1))
        each = (len(Tiers._fields), len(groups))
        self.fitted = fitted = Fitted(
            members=np.zeros((len(groups), size), np.int64),
            sizes=sizes,
            kinds=np.zeros((len(groups), size), np.float32),
            group=np.full(width, -1),
            place=np.full(width, -1),
            correlation=np.zeros((*each, size, size), np.float32),
            inverse=np.zeros((*each, size)),
            weight=np.zeros(each),
            usual=np.zeros((each[0], width, MOST_WITNESSES), np.int64),
            usual_for=np.zeros((each[0], width), np.int64),
        )
        for number, columns in enumerate(groups):
            fitted.members[number, : len(columns)] = columns
            fitted.kinds[number, : len(columns)] = tracker.tracks.traits.kind[columns]
            fitted.group[columns] = number
            fitted.place[columns] = np.arange(len(columns))
        self._seen_to = np.full(each, -1)
        self._ranks = [0] * len(groups)
        self._unranked: dict[int, None] = {}  # the groups whose rank is out of date, the oldest first
        sample = Sample(
            surprises=np.zeros((depth, size), np.float32),
            rows=np.zeros((depth, size), np.float32),
            scale=np.zeros(size),
            unexplained=np.zeros(size),
            holes=np.zeros(size, np.int64),
            before=np.zeros((size, size), np.float32),
            precision=np.zeros((size, size), np.float32),
            system=np.zeros((size, size + LANES), np.float32),
            scratch=np.zeros((3, max(size + LANES, depth)), np.float32),
        )
        self._refit = Bound(refit_group, tracker.tracks, fitted, sample)

    def carried_over(self, tracker: Tracker, columns: ColumnMap) -> "Covariances":
        """These groups and their fits for another tracker, without the channels that it lacks."""
        renumbered = np.full(len(self.fitted.group), -1)
        renumbered[columns.old] = columns.new
        places = [np.flatnonzero(renumbered[members] >= 0) for members in self.groups]
        remaining = [number for number, kept in enumerate(places) if len(kept)]
        new = Covariances(tracker, [renumbered[self.groups[number][places[number]]] for number in remaining])
        new._seen_to[:] = tracker.newest
        new._ranks = [self._ranks[number] for number in remaining]
        new.fitted.weight[:] = self.fitted.weight[:, remaining]
        for group, number in enumerate(remaining):
            kept, size = places[number], len(places[number])
            correlation = self.fitted.correlation[:, number]
            if size < len(self.groups[number]):
                correlation = correlation[:, kept][:, :, kept]
            new.fitted.correlation[:, group, :size, :size] = correlation[:, :size, :size]
            new.fitted.inverse[:, group, :size] = self.fitted.inverse[:, number, kept]
        return new

    def are_for(self, groups: list[Ints]) -> bool:
        """Whether these are its groups, in any order."""
        return {members.tobytes() for members in self.groups} == {members.tobytes() for members in groups}

    def refit(self, tier: Tier, group: int, until: int) -> None:
        """Learn from the slots up to `until` that this group has not yet been shown, if there are enough."""
        oldest = int(self._tracker.tracks.ends[0])
        since = max(int(self._seen_to[tier.number, group]), oldest + tier.span)
        if until - since >= LEAST_SLOTS * tier.stride:
            self._seen_to[tier.number, group] = until
            self._refit(tier.first_age, group, since + 1 - tier.span, until - since)
            if tier.number == 0:
                self._unranked[group] = None

    def rank(self) -> int:
        """The motions that the richest group's one-step surprises share: their singular values over the threshold.

        It is only for people to watch, so it is worked out when asked for, one group at a call.
        """
        if self._unranked:
            group = next(iter(self._unranked))
            del self._unranked[group]
            known = np.flatnonzero(self.fitted.inverse[0, group])
            power = np.linalg.eigvalsh(np.nan_to_num(self.fitted.correlation[0, group][np.ix_(known, known)]))
            aspect = min(len(known) / max(self.fitted.weight[0, group], 1), 1)
            self._ranks[group] = int(np.count_nonzero(power > (optimal_threshold(aspect) * NOISE) ** 2))
        return max(self._ranks, default=0)


@entry
def refit_group(tracks: Tracks, fitted: Fitted, sample: Sample, age: int, group: int, first: int, length: int) -> int:
    """Teach the tier for this age the spans that start in the `length` slots from `first`. Returns how many it used."""
    tier, size = tier_for(tracks.timing, age), fitted.sizes[group]
    correlation, inverse = fitted.correlation[tier.number, group], fitted.inverse[tier.number, group]
    slots = _collect(tracks, fitted.members[group, :size], sample, tier, first, length)
    if slots < LEAST_SLOTS:
        return 0
    newcomer = _set_scales(sample, inverse, slots, size)
    for k in range(size):
        for j in range(padded(size)):
            sample.before[k, j] = correlation[k, j]
        sample.before[k, k] = 1
        fitted.usual_for[tier.number, fitted.members[group, k]] = 0
    old_weight = fitted.weight[tier.number, group] * math.exp(-slots * tier.stride / tier.memory)
    for _ in range(FIRST_PASSES if newcomer else 1):
        weight = _standardise(sample, slots, size)
        _fill_holes(sample, correlation, slots, size)
        old_weight = min(old_weight, OLD_SHARE * weight) if newcomer else old_weight
        _sum_up(sample, correlation, inverse, old_weight, old_weight + weight, slots, size)
        fitted.weight[tier.number, group] = old_weight + weight
    return slots


@kernel
def _collect(tracks: Tracks, members: Ints1, sample: Sample, tier: Tier, first: int, length: int) -> int:
    """Fill `sample.surprises`, leaving out slots that are mostly empty. Returns how many there are."""
    count, size, most = (length + tier.stride - 1) // tier.stride, len(members), 0
    for t in range(count):
        if tier.span == 1:
            _copy_misses(tracks, members, sample.surprises[t], first + t * tier.stride)
        else:
            _find_surprises(tracks, members, sample, tier, t, first + t * tier.stride)
        start = row_of(tracks.past, first + t * tier.stride)
        end = row_of(tracks.past, first + t * tier.stride + tier.span)
        for place in range(size):
            if is_barred(tracks, members[place], start) or is_barred(tracks, members[place], end):
                sample.surprises[t, place] = math.nan
        most = max(most, _known(sample.surprises, t, size))
    kept = 0
    for t in range(count):
        if 2 * _known(sample.surprises, t, size) > most:
            for place in range(size):
                sample.surprises[kept, place] = sample.surprises[t, place]
            kept += 1
    return kept


@kernel
def _copy_misses(tracks: Tracks, members: Ints1, found: Singles1, anchor: int) -> None:
    """The tracker has the surprises of one slot already."""
    row = ring_row(tracks, anchor + 1)
    for place in range(len(members)):
        found[place] = tracks.misses[members[place], row] if row >= 0 else math.nan


@kernel
def _find_surprises(tracks: Tracks, members: Ints1, sample: Sample, tier: Tier, t: int, anchor: int) -> None:
    span = span_of(tracks, members, sample.scratch, tier, anchor, tier.span)
    next_row = ring_row(tracks, anchor + tier.stride)
    next_end = tracks.past.values[max(row_of(tracks.past, anchor + tier.stride + tier.span), 0)]
    for place in range(len(members)):
        column = members[place]
        prefetch_state(tracks, next_row, column)
        prefetch(next_end, column)
        sample.surprises[t, place] = surprise(tracks, span, column, expected_change(tracks, span, tier, column))


@kernel
def _known(surprises: Singles2, t: int, size: int) -> int:
    known = 0
    for k in range(size):
        known += not math.isnan(surprises[t, k])
    return known


@kernel
def _set_scales(sample: Sample, inverse: Floats1, slots: int, size: int) -> bool:
    """Each member's scale is that of the last fit, or failing that of these slots. Returns whether any is new."""
    newcomer = False
    for k in range(size):
        sample.scale[k] = inverse[k]
        seen, total = 0, 0.0
        for t in range(0 if inverse[k] > 0 else slots):
            if not math.isnan(sample.surprises[t, k]):
                seen, total = seen + 1, total + float(sample.surprises[t, k]) ** 2
        if seen >= LEAST_SLOTS // 2 and total > seen * STILL**2:
            sample.scale[k], newcomer = sqrt(seen / total), True
    return newcomer


@kernel
def _standardise(sample: Sample, slots: int, size: int) -> float:
    """Set `sample.rows`, with zeros in the holes. Returns sum(g)."""
    total = 0.0
    for t in range(slots):
        row, found = sample.rows[t], sample.surprises[t]
        outliers = 0
        row[:] = 0
        for k in range(size):
            row[k] = 0.0 if math.isnan(found[k]) else clip(found[k] * sample.scale[k], WILDEST)
            outliers += abs(row[k]) > OUTLIER
        if outliers:
            _cut_outliers(sample, t, size)
        energy = np.float32(0)
        for k in range(size):
            energy += row[k] * row[k]
        root = math.pow(1 + energy / _known(sample.surprises, t, size), -ENERGY_POWER / 2)
        for k in range(size):
            row[k] = clip(row[k] * root, OUTLIER)
        total += root * root
    return total


@kernel
def _cut_outliers(sample: Sample, t: int, size: int) -> None:
    row, sizes, count = sample.rows[t], sample.scratch[0], 0
    for k in range(size):
        sizes[count] = abs(row[k])
        count += not math.isnan(sample.surprises[t, k])
    limit = OUTLIER * max(algebra.select(sizes, count, count - 1 - count // 3), 1.0)
    for k in range(size):
        row[k] = clip(row[k], limit)


@kernel
def _fill_holes(sample: Sample, correlation: Singles2, slots: int, size: int) -> None:
    """Fill the holes of `sample.rows`, and set `sample.unexplained`."""
    holes, system, precision = sample.holes, sample.system, sample.precision
    inverted, solution = False, sample.scratch[2]
    sample.unexplained[:] = 0
    for t in range(slots):
        row, count = sample.rows[t], 0
        for k in range(size):
            holes[count] = k
            count += math.isnan(sample.surprises[t, k]) and sample.scale[k] > 0
        if count and not inverted:
            _invert(sample, correlation, size)
            inverted = True
        for k in range(count):
            for j in range(k, count):
                system[k, j] = precision[holes[k], holes[j]]
            system[k, count] = -algebra.dot(precision[holes[k]], row, padded(size))
        algebra.eliminate(system, count, count + 1, sample.scratch)
        algebra.substitute(system, count, count, solution)
        for k in range(count):
            if abs(solution[k]) < math.inf:
                row[holes[k]] = clip(solution[k], OUTLIER)
                sample.unexplained[holes[k]] += max(1 / system[k, k] ** 2 - FILL_NUGGET, 0.0)


@kernel
def _invert(sample: Sample, correlation: Singles2, size: int) -> None:
    """P = inv(U) inv(U'), where C + nugget I = U'U."""
    system, precision, shares = sample.system, sample.precision, sample.scratch[2]
    for k in range(size):
        for j in range(padded(size)):
            system[k, j] = correlation[k, j]
        system[k, k] = 1 + FILL_NUGGET
    algebra.eliminate(system, size, size, sample.scratch)
    algebra.invert_transposed(system, size, precision, sample.scratch)
    for k in range(size):  # row k of P needs only the rows of inv(U') from k on
        for j in range(k, size):
            shares[j - k] = precision[j, k]
        system[k, :] = 0
        add_rows(system[k], precision[k:], shares, size - k, 0, padded(k + 1))
    for k in range(size):
        for j in range(k + 1):
            precision[k, j] = precision[j, k] = system[k, j]


@kernel
def _sum_up(
    sample: Sample, correlation: Singles2, inverse: Floats1, old_weight: float, weight: float, slots: int, size: int
) -> None:
    """Set C and the inverse deviations, from the old C and the new rows."""
    sums, column, rescale = sample.system, sample.scratch[0], sample.scratch[1]
    for k in range(size):
        start = k // LANES * LANES
        for t in range(slots):
            column[t] = sample.rows[t, k]
        for j in range(start, padded(size)):
            sums[k, j] = np.float32(old_weight) * sample.before[k, j]
        add_rows(sums[k], sample.rows, column, slots, start, padded(size))
        sums[k, k] += sample.unexplained[k] * (weight - old_weight) / slots
        scale = sample.scale[k] * sqrt(weight / sums[k, k])
        inverse[k] = scale if scale < 1 / STILL else 0.0
        rescale[k] = 1 / sqrt(sums[k, k]) if inverse[k] > 0 else 0.0
    for k in range(size):
        for j in range(k, size):
            correlation[k, j] = correlation[j, k] = sums[k, j] * rescale[k] * rescale[j]
