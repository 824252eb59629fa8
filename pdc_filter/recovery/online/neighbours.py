"""Moves a missing channel's forecast to match what the live channels of its group did."""

from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.channels import Floats, Ints, Mask, wrap
from pdc_filter.recovery.online.factors import Factors
from pdc_filter.recovery.online.pages import MISS, unwound
from pdc_filter.recovery.online.shortcut import Shortcut
from pdc_filter.recovery.online.surprises import OUTDATED, TIERS, Groups

RECENT_SLOTS = 16  # long enough to show the shape of a swing, short enough to follow it
RECENT_NUGGET = 0.2  # so few slots say little about correlation: this much more is taken as each channel's own
IGNORED = 1e9  # multiplying a channel's variance by this takes it out of the solve, and keeps all solves one size


class Jobs(NamedTuple):
    """One solve for each distinct group, slot and age.

    Attributes:
        group, anchor, age: (jobs,).
        job, place: for each column asked for, its job and its place in the group.
    """

    group: Ints
    anchor: Ints
    age: Ints
    job: Ints
    place: Ints


class Neighbours:
    """The conditional mean of the missing channels' surprises, given those of the live ones."""

    def __init__(self, groups: Groups, pmu: Ints) -> None:
        self.groups, self.shortcut = groups, Shortcut(groups, pmu)
        self.factors = [Factors(groups, tier) for tier in TIERS]
        self._first_ages = np.array([tier.first_age for tier in TIERS])
        self._back = np.arange(RECENT_SLOTS)
        fading = np.exp(-2 * self._back / RECENT_SLOTS)
        self._fading = np.sqrt(fading / fading.sum())[:, None]

    def refit(self, tier: int, group: int, until: int) -> None:
        factors = self.factors[tier]
        if factors.refit(group, until) and tier == 0:
            self.shortcut.refit(group, factors.correlation[group], factors.inverse[group])

    def correct(self, slots: Ints, columns: Ints, age: Ints, wanted: Mask, change: Floats, spread: Floats) -> Mask:
        """Overwrite `change` and `spread` for `wanted` columns with live neighbours at their slot, and say which."""
        served = wanted & (self.groups.group[columns] >= 0) & (age < self.groups.tracker.history.capacity)
        tiers = self._first_ages.searchsorted(age, "right") * served
        corrected = np.zeros(len(columns), bool)
        for tier in set(tiers.tolist()) - {0}:
            chosen = (tiers == tier).nonzero()[0]
            if found := self._infer(self.factors[tier - 1], self._jobs(slots[chosen], columns[chosen], age[chosen])):
                good = ~np.isnan(found[0])
                chosen = chosen[good]
                change[chosen], spread[chosen], corrected[chosen] = found[0][good], found[1][good], True
        return corrected

    def _jobs(self, slots: Ints, columns: Ints, age: Ints) -> Jobs:
        groups, history = self.groups, self.groups.tracker.history
        keys = ((history.newest - slots) * history.capacity + age) * len(groups) + groups.group[columns]
        distinct = np.array(sorted(set(keys.tolist())))
        times, group = np.divmod(distinct, len(groups))
        back, age = np.divmod(times, history.capacity)
        return Jobs(group, history.newest - back - age, age, distinct.searchsorted(keys), groups.place[columns])

    def _infer(self, factors: Factors, jobs: Jobs) -> tuple[Floats, Floats] | None:
        """Each column's change since its anchor and the size of its error, NaN where the group cannot tell."""
        groups, tier, (group, anchor, age, job, place) = self.groups, factors.tier, jobs
        levels = groups.tracker.history.at(np.array([anchor, anchor + age])[..., None], groups.members[group])
        inverse = factors.inverse[group] * groups.synced(anchor, group)
        expected = groups.expected(tier, anchor, age, group)
        errors = unwound(levels[1] - levels[0] - expected, groups.turns_per_unit[group])
        errors[job, place] = np.nan
        live = (errors == errors) & (inverse > 0)
        alive = live.sum(1)
        if not alive.any():
            return None
        if not tier.reliance:  # the common rotation may have strayed by half a turn: count all turns alike
            first = errors[np.arange(len(group)), (live & groups.angle[group]).argmax(1), None]
            errors = np.where(groups.angle[group], first + wrap(errors - first), errors)
        errors = np.where(live, errors * inverse, 0)
        shift, variance = _condition(self._covariance(factors, jobs, inverse > 0), errors, live, jobs, tier.doubt)
        inverse = inverse[job, place] * (alive[job] > 0)
        scale = np.where(inverse > 0, self._freshness(group)[job, place] / inverse, np.nan)
        return expected[job, place] + scale * shift, tier.size * scale * np.sqrt(variance * age[job] / tier.span)

    def _freshness(self, group: Ints) -> Floats:
        """(jobs, size): 1, or less for a channel that has become far quieter since the fit than its group has."""
        inverse = self.factors[0].inverse[group]
        ratio = np.minimum(self.groups.tracker.latest_error[self.groups.members[group]] * inverse, 1)
        usual = ratio.sum(1, keepdims=True) / (inverse > 0).sum(1, keepdims=True)
        freshness: Floats = np.fmin(OUTDATED * ratio / usual, 1)
        return freshness

    def _covariance(self, factors: Factors, jobs: Jobs, trusted: Mask) -> Floats:
        """(jobs, size, size) in standard units: the fitted model, plus the one-step errors just before the gap."""
        matrix: Floats = factors.correlation[jobs.group]
        if factors.tier.recency:
            places = self.groups.places(jobs.anchor[:, None] - self._back, jobs.group[:, None])
            scale = self.factors[0].inverse[jobs.group] * trusted * factors.tier.recency**0.5
            recent = self.groups.read(places, MISS) * scale[:, None] * self._fading
            gram = recent.mT @ recent
            _diagonal(gram)[:] *= 1 + RECENT_NUGGET
            matrix += gram
        return matrix


def _diagonal(matrices: Floats) -> Floats:
    """A view that can be written to."""
    return matrices.reshape(len(matrices), -1)[:, :: matrices.shape[1] + 1]


def _condition(matrix: Floats, errors: Floats, live: Mask, jobs: Jobs, doubt: float) -> tuple[Floats, Floats]:
    """The mean and variance of each column asked for, given the live `errors`. It spoils `matrix`."""
    job, place, diagonal, squares = jobs.job, jobs.place, _diagonal(matrix), errors * errors
    upper_quartile = np.sort(squares / diagonal)[np.arange(len(live)), -1 - live.sum(1) // 4]
    stir = np.maximum(upper_quartile, 1)  # when the whole group is surprised, nobody is an outlier
    cross, variance = matrix[job, place], diagonal[job, place]
    diagonal += np.where(live, squares * (doubt / stir)[:, None], IGNORED * diagonal)
    wanted = np.zeros(live.shape, bool)
    wanted[job, place] = True
    ordinal = wanted.cumsum(1)[job, place] - 1
    targets = np.zeros((*live.shape, ordinal.max() + 1))
    targets[job, :, ordinal] = cross
    weights = np.linalg.solve(matrix, targets)[job, :, ordinal]
    return np.vecdot(weights, errors[job]), (variance - np.vecdot(weights, cross)) * stir[job]
