"""The commonest case, with no solve on the frame's path: a whole PMU missing briefly from a calm group."""

import numpy as np

from pdc_filter.recovery.channels import Floats, Ints, Mask
from pdc_filter.recovery.online.pages import FORECAST, TURN, unwound
from pdc_filter.recovery.online.surprises import OUTDATED, Groups

OLDEST = 3  # the ages up to this have forecasts of their own
CALM_POWER = 10.0  # a group is calm while its mean squared surprise, in standard units, is below this
CALM_ERROR = 5.0  # and a channel, while its recent errors are below this many standard deviations
LARGEST_SURPRISE = 4.0  # in standard units: one wild channel steers no more than this
LEAST_LIVE_SHARE = 0.3  # the gains assume that the others are live, and fall short when few are


class Shortcut:
    """Gains, worked out at each refit, that give a PMU's surprises from those of all the others in its group."""

    def __init__(self, groups: Groups, pmu: Ints) -> None:
        count, size = groups.members.shape
        self._groups, self._pmu, self._pmu_size = groups, pmu, np.bincount(pmu)[pmu]
        self._gains = np.zeros((count, size, size), np.float32)
        self._inverse = np.zeros((count, size))
        self._spot = np.maximum(groups.group, 0) * size + groups.place
        self._power_limit, self._most_missing = np.zeros(count), np.zeros(count)
        # By column: the standard deviation, and the share of it that neighbours leave unexplained.
        self._scale, self._left, self._calm_limit = np.zeros(len(pmu)), np.ones(len(pmu)), np.full(len(pmu), np.inf)

    def refit(self, group: int, correlation: Floats, inverse: Floats) -> None:
        """Take one group's model of one-step surprises."""
        columns, known = self._groups.members[group], inverse > 0
        owner = self._pmu[columns]
        precision = np.linalg.inv(correlation)
        within = np.linalg.inv(precision * (owner[:, None] == owner))
        self._gains[group], self._inverse[group] = np.eye(len(columns)) - within @ precision, inverse
        self._power_limit[group] = CALM_POWER * known.sum()
        self._most_missing[group] = (1 - LEAST_LIVE_SHARE) * known.sum()
        self._scale[columns[known]], self._left[columns[known]] = 1 / inverse[known], np.sqrt(within.diagonal()[known])
        self._calm_limit[columns[known]] = CALM_ERROR / inverse[known]

    def correct(self, slot: int, columns: Ints, age: Ints, change: Floats, spread: Floats) -> Mask:
        """Adjust `change` and `spread` for the columns that it can serve, and say which those are."""
        pmu, scale = self._pmu[columns], self._scale[columns]
        served: Mask = (np.bincount(pmu)[pmu] == self._pmu_size[columns]) & (age <= OLDEST)
        error = self._groups.tracker.latest_error[columns]
        served &= (error <= self._calm_limit[columns]) & (error * OUTDATED >= scale)
        for gap in set(age[served].tolist()):
            chosen = (served & (age == gap)).nonzero()[0]
            shift = self._shifts(slot, gap, columns[chosen]) * scale[chosen]
            served[chosen] = usable = shift == shift
            chosen = chosen[usable]
            change[chosen] += shift[usable]
            spread[chosen] *= self._left[columns[chosen]]
        return served

    def _shifts(self, slot: int, age: int, columns: Ints) -> Floats:
        """These columns' surprises in standard units, or NaN where their group is stirred or has too few live."""
        groups, tracker, anchor = self._groups, self._groups.tracker, slot - age
        history, then = tracker.history, tracker.ring[anchor % tracker.depth]
        if not tracker.top - tracker.depth < anchor <= tracker.top:
            return np.full(len(columns), np.nan)
        expected = age * then[TURN] + then[FORECAST.start + age - 1]
        errors = unwound(history.row(slot) - history.row(anchor) - expected, tracker.turns_per_unit)
        adrift = None
        if history.unsynced_until >= anchor:
            adrift = (history.unsynced_at >= anchor) & (tracker.turns_per_unit > 0)
            errors[adrift] = np.nan
        surprises = (errors.take(groups.members) * self._inverse).astype(np.float32)
        unknown = np.isnan(surprises)
        surprises[unknown] = 0
        unfit = np.vecdot(surprises, surprises) > self._power_limit * age**2
        unfit |= np.vecdot(unknown, self._inverse > 0, dtype=float) > self._most_missing
        limit = LARGEST_SURPRISE * age
        surprises = np.minimum(np.maximum(surprises, -limit), limit)[..., None]
        # A first pass stands in for any other PMU that is missing.
        shifts = self._gains @ np.where(unknown[..., None], self._gains @ surprises, surprises)
        shifts[unfit] = np.nan
        found: Floats = shifts.take(self._spot[columns]).astype(float)
        if adrift is not None:
            found[adrift[columns]] = np.nan
        return found
