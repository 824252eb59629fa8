"""How far a slot, and the few after it, are from what the slots before it predict."""

from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.channels import Floats, Mask
from pdc_filter.recovery.detection.columns import Columns
from pdc_filter.recovery.detection.habits import Habits, recent_step
from pdc_filter.recovery.detection.window import Window

MAX_AGE_SLOTS = 8  # after a longer gap the prediction is too poor to accuse a measurement
SPREAD_PER_SLOT = 0.4  # how much the limits widen for each further slot predicted
TREND_SIGMAS = 2.0  # a smaller step, or change of step, is noise and says nothing of the next
UNREST_STEPS = 4  # a swing is measured over this many steps, so limits are back to normal soon after it
UNREST_MARGIN = 3.0  # a smooth swing departs from its trend by less than this many times its latest departures


class Residuals(NamedTuple):
    """One slot against its prediction. Each array has shape (channels,).

    Attributes:
        values: the measurements.
        error: measurement minus prediction; NaN when either is unknown.
        margin: the error that counts as stirred.
        loud, stirred: where the error passes those limits.
    """

    values: Floats
    error: Floats
    margin: Floats
    loud: Mask
    stirred: Mask


class Forecast:
    """Carries the last trusted values on along their trend, with limits that widen while a channel swings.

    Attributes:
        base: (channels,) those values.
        unit: (channels,) what turns an error into a share: the magnitude itself, or 1.
        drift: (channels,) the trend of the angles alone.
    """

    def __init__(self, columns: Columns, habits: Habits, window: Window, ignore: Mask) -> None:
        self._columns, self._habits, self._window, self._ignore = columns, habits, window, ignore
        past = window.values[window.cursor - MAX_AGE_SLOTS : window.cursor]
        self.base: Floats = past[-1].copy()
        self._age = np.zeros(columns.count)
        gaps = np.flatnonzero(np.isnan(self.base))
        back = np.isnan(past[::-1, gaps]).argmin(axis=0)
        self.base[gaps], self._age[gaps] = past[-1 - back, gaps], back
        self.unit: Floats = np.where(columns.is_magnitude, np.abs(self.base), 1.0)

        steps = columns.steps(past)
        step, slack = recent_step(steps), TREND_SIGMAS * habits.noise
        self.drift: Floats = np.where(columns.is_angle & ~np.isnan(step), step, habits.drift)
        self._trend = np.where(np.abs(step) > slack, step, self.drift)
        departures = np.abs(columns.wrap(steps[-UNREST_STEPS:] - self._trend))
        self._unrest = UNREST_MARGIN * (np.fmax.reduce(departures) - slack)
        # An angle cannot be predicted if its phasor is dead, or if its rotation has not been seen of late.
        blind = columns.is_angle & ((self.unit <= habits.dead)[columns.partner] | np.isnan(step))
        self._blind = np.where(blind, np.inf, 0.0)
        self._known: dict[int, Residuals] = {}

    def at(self, ahead: int) -> Residuals:
        """The residuals `ahead` slots after the cursor."""
        if ahead not in self._known:
            self._known[ahead] = self._residuals(ahead, self._trend, np.fmax(self._unrest, self._blind))
        return self._known[ahead]

    def against_habit(self) -> Residuals:
        """The cursor's residuals as if the grid had been quiet, so that a change which builds up slowly counts too."""
        return self._residuals(0, self.drift, self._blind)

    def _residuals(self, ahead: int, trend: Floats, least: Floats) -> Residuals:
        habits, extra = self._habits, self._age + ahead
        values = np.where(self._ignore, np.nan, self._window.values[self._window.cursor + ahead])
        error = self._columns.wrap(values - self.base - (extra + 1) * trend)
        size, margin = np.abs(error), np.maximum(habits.stirred, least) * (1 + SPREAD_PER_SLOT * extra)
        stirred = size > margin
        return Residuals(values, error, margin, stirred & (size > habits.loud), stirred)
