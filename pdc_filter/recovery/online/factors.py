"""Learns which part of their surprises a group's channels share."""

import math
from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.channels import Ints
from pdc_filter.recovery.history import Past
from pdc_filter.recovery.native.calls import Bound
from pdc_filter.recovery.native.marks import Floats1, Floats2, Floats3, Ints1, Singles2, Singles4, entry, kernel
from pdc_filter.recovery.online.algebra import LANES, add_rows, clip, padded, select
from pdc_filter.recovery.online.surprises import (
    TIERS,
    Groups,
    Survey,
    Tier,
    blank_survey,
    grouped,
    is_adrift,
    survey,
)
from pdc_filter.recovery.online.tracker import Tracker, Tracks, Traits
from pdc_filter.recovery.osvt import optimal_threshold

MEMORY_SLOTS = 900  # many times a group's size, so that its correlations are steady
LEAST_SLOTS = 8  # fewer are not worth a decomposition
NOISE = 0.1  # the noise level given to the threshold, as a share of each channel's standard deviation
ACROSS_KINDS = 0.95  # links between kinds of channel change more in an event than links within a kind
FILL_ROUNDS = 4  # each round shrinks a hole's error by about the share of the group that is missing
OUTLIER = 8.0  # a surprise is cut to this many times what a third of its group shows, so a wild PMU teaches little
WILDEST = 1e6  # deviations: a greater surprise says no more, and would overflow
ENERGY_POWER = 0.8  # slots are weighted by energy to minus this


class Fitted(NamedTuple):
    """Each tier's model of every group: common factors that pass the optimal threshold, and private variances.

    Attributes:
        correlation: (tiers, groups, size, size).
        inverse: (tiers, groups, size), 1 / standard deviation, or 0 for a member of which nothing is known.
    """

    correlation: Singles4
    inverse: Floats3


class Sample(NamedTuple):
    """Scratch space for one group's refit.

    Attributes:
        errors: (slots, size), the surprises, or NaN.
        rows: the same, standardised and weighted, with their holes filled.
        tallies: (3, size), by member: its known slots, its scale, and what the factors leave of it.
        sums: (size, size), the result. `weight` has one entry, the summed weight of its slots.
    """

    errors: Floats2
    rows: Singles2
    tallies: Floats2
    scratch: Singles2
    holes: Ints1
    sums: Floats2
    weight: Floats1


class Factors:
    """Owns the `Groups` and what is `Fitted` to them.

    Attributes:
        ranks: (tiers, groups), the number of factors kept.
    """

    def __init__(self, tracker: Tracker, lists: list[Ints]) -> None:
        self._tracker, self.lists = tracker, lists
        self.groups = grouped(len(tracker.traits.kind), lists)
        count, size = self.groups.members.shape
        each, wide = (len(TIERS), count), padded(size)
        self.fitted = Fitted(np.zeros((*each, size, size), np.float32), np.zeros((*each, size)))
        self.ranks, self._seen_to = np.zeros(each, np.int64), np.full(each, -1)
        self._sums = np.zeros((*each, size, size))
        self._totals = np.zeros((*each, 2))  # slots, and their summed weight
        self._smoothers = np.zeros((*each, wide, wide), np.float32)
        self._sample = sample = Sample(
            errors=np.zeros((tracker.depth, size)),
            rows=np.zeros((tracker.depth, wide), np.float32),
            tallies=np.zeros((3, size)),
            scratch=np.zeros((2, max(wide, tracker.depth)), np.float32),
            holes=np.zeros(size, np.int64),
            sums=np.zeros((size, size)),
            weight=np.zeros(1),
        )
        past, found = tracker.history.past, blank_survey(size)
        self._collect = Bound(collect, past, tracker.traits, tracker.tracks, self.groups, found, sample.errors)
        self._sum_up = Bound(sum_up, sample, self.fitted.inverse, self._smoothers)

    def are_for(self, lists: list[Ints]) -> bool:
        """Whether these are its groups, in any order."""
        return set(map(tuple, self.lists)) == set(map(tuple, lists))

    def refit(self, tier: Tier, group: int, until: int) -> None:
        """Learn from the slots up to `until` that this group has not yet been shown, if there are enough."""
        which, size = (tier.number, group), len(self.lists[group])
        since = max(int(self._seen_to[which]), self._tracker.top - self._tracker.depth + tier.span)
        if until - since < LEAST_SLOTS:
            return
        self._seen_to[which] = until
        slots = self._collect(group, since + 1 - tier.span, until - since, tier.span, tier.stride)
        if slots < LEAST_SLOTS:
            return
        keep, sums = math.exp(-slots * tier.stride / MEMORY_SLOTS), self._sums[which][:size, :size]
        before, (slots_before, weight_before) = keep * sums, keep * self._totals[which]
        for _ in range(1 if slots_before else 2):  # a first fit has no factors yet to fill its holes
            self._sum_up(*which, slots, size)
            totals = slots_before + slots, weight_before + self._sample.weight[0]
            self._threshold(tier, group, before + self._sample.sums[:size, :size], *totals)
        sums[:], self._totals[which] = before + self._sample.sums[:size, :size], totals

    def _threshold(self, tier: Tier, group: int, sums: Floats2, slots: float, weight: float) -> None:
        """OSVT on the standardised matrix of surprises, through its Gram matrix."""
        which, size = (tier.number, group), len(sums)
        scale = np.sqrt(sums.diagonal())
        inverse = (scale > 1e-14) / np.maximum(scale, 1e-14)
        power, basis = np.linalg.eigh(sums * inverse * inverse[:, None])
        shorter, longer = sorted((float(np.count_nonzero(inverse)), slots))
        noise = np.count_nonzero(power <= (optimal_threshold(shorter / longer) * NOISE) ** 2)
        power, basis, kind = power[noise:], basis[:, noise:], self._tracker.traits.kind[self.lists[group]]
        correlation = (basis * power) @ basis.T * np.where(kind[:, None] == kind, 1, ACROSS_KINDS)
        correlation.flat[:: size + 1] = 1 + tier.nugget
        self.fitted.correlation[which][:size, :size] = correlation
        self.fitted.inverse[which][:size] = inverse * math.sqrt(weight)
        self._smoothers[which][:size, :size] = (basis * (power / (power + 1))) @ basis.T
        self.ranks[which] = len(power)


@entry
def collect(
    past: Past,
    traits: Traits,
    tracks: Tracks,
    groups: Groups,
    found: Survey,
    errors: Floats2,
    group: int,
    first: int,
    length: int,
    span: int,
    stride: int,
) -> int:
    """Fill `errors` with a group's surprises, from anchors on from `first`, and return how many slots there are.

    Mostly empty slots are left out.
    """
    members, count, most, kept = groups.members[group, : groups.sizes[group]], (length + stride - 1) // stride, 0, 0
    for t in range(count):
        anchor = first + t * stride
        survey(past, traits, tracks, members, found, anchor, span)
        for place in range(len(members)):
            usable = abs(found.errors[place]) < math.inf and not is_adrift(past, traits, members[place], anchor)
            errors[t, place] = found.errors[place] if usable else math.nan
        most = max(most, _known(errors[t], len(members)))
    for t in range(count):
        if 2 * _known(errors[t], len(members)) > most:
            for place in range(len(members)):
                errors[kept, place] = errors[t, place]
            kept += 1
    return kept


@entry
def sum_up(sample: Sample, inverse: Floats3, smoothers: Singles4, tier: int, group: int, slots: int, size: int) -> int:
    """Set `sample.sums` and `sample.weight`. A violent slot counts little more than an ordinary one."""
    seen, scale, left = sample.tallies[0], sample.tallies[1], sample.tallies[2]
    _measure(sample.errors, inverse[tier, group], seen, scale, slots, size)
    left[:], sample.weight[0], whole = 0, 0, True
    for place in range(size):
        whole &= seen[place] == slots
    for t in range(slots):
        sample.weight[0] += _standardise(sample, scale, t, size)
        if not whole:  # zeros in the holes would weaken every correlation
            _fill(sample, smoothers[tier, group], left, t, size)
    column, products = sample.scratch[0], sample.scratch[1]
    for k in range(size):
        for t in range(slots):
            column[t] = sample.rows[t, k]
        products[: padded(size)] = 0
        add_rows(products, sample.rows, column, slots, k // LANES * LANES, padded(size))
        products[k] += (left[k] + NOISE**2 * sample.weight[0] / slots) / (seen[k] + 1) * (slots - seen[k])
        for j in range(k, size):
            sample.sums[k, j] = sample.sums[j, k] = products[j] * scale[k] * scale[j]
    return slots


@kernel
def _known(values: Floats1, count: int) -> int:
    known = 0
    for k in range(count):
        known += not math.isnan(values[k])
    return known


@kernel
def _measure(errors: Floats2, inverse: Floats1, seen: Floats1, scale: Floats1, slots: int, size: int) -> None:
    """Count each member's known slots, and take its scale from the last fit or, failing that, from these."""
    seen[:], scale[:] = 0, 0
    for t in range(slots):
        for k in range(size):
            known = not math.isnan(errors[t, k])
            seen[k] += known
            scale[k] += errors[t, k] ** 2 if known else 0.0
    for k in range(size):
        scale[k] = (1 / inverse[k] if inverse[k] > 0 else math.sqrt(scale[k] / max(seen[k], 1))) + 1e-30


@kernel
def _standardise(sample: Sample, scale: Floats1, t: int, size: int) -> float:
    """Set one of `sample.rows`, with zeros in its holes, and return its weight."""
    errors, row, sizes, count, largest = sample.errors[t], sample.rows[t], sample.scratch[0], 0, 0.0
    for k in range(size):
        if not math.isnan(errors[k]):
            sizes[count] = min(abs(errors[k] / scale[k]), WILDEST)
            count, largest = count + 1, max(largest, sizes[count])
    limit, energy = WILDEST, 0.0
    if largest > OUTLIER:
        limit = OUTLIER * max(select(sizes, count, count - 1 - count // 3), 1.0)
    for k in range(count):
        energy += min(sizes[k], limit) ** 2
    root = math.pow(1 + energy / count, -ENERGY_POWER / 2)
    row[:] = 0
    for k in range(size):
        row[k] = 0.0 if math.isnan(errors[k]) else clip(clip(errors[k] / scale[k], limit) * root, OUTLIER)
    return root * root


@kernel
def _fill(sample: Sample, smoother: Singles2, left: Floats1, t: int, size: int) -> None:
    """Fill one row's holes from the last fit's factors, and add to `left` what those do not explain."""
    row, smooth, holes, count, stop = sample.rows[t], sample.scratch[0], sample.holes, 0, padded(size)
    for k in range(size):
        if math.isnan(sample.errors[t, k]):
            holes[count], count = k, count + 1
    smooth[:stop] = 0
    add_rows(smooth, smoother, row, size, 0, stop)
    change = sample.scratch[1]
    for round_ in range(FILL_ROUNDS):
        for k in holes[:count]:
            change[k], row[k] = smooth[k] - row[k], smooth[k]
        for k in holes[: count if round_ < FILL_ROUNDS - 1 else 0]:
            for j in range(stop):
                smooth[j] += change[k] * smoother[k, j]
    for k in range(size):
        left[k] += (row[k] - smooth[k]) ** 2
