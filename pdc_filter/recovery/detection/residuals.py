"""How far a slot, and the few after it, are from what the slots before it predict."""

from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.channels import Floats, Mask
from pdc_filter.recovery.detection.columns import Columns
from pdc_filter.recovery.detection.habits import Habits
from pdc_filter.recovery.detection.window import Window

MAX_AGE_SLOTS = 8  # after a longer gap the prediction is too poor to accuse a measurement
SPREAD_PER_SLOT = 0.4  # how much the limits widen for each further slot predicted


class Residuals(NamedTuple):
    """One slot against its prediction. Each array has shape (channels,).

    Attributes:
        values: the measurements.
        error: measurement minus prediction; NaN when either is unknown.
        margin: the error that counts as stirred.
    """

    values: Floats
    error: Floats
    margin: Floats
    loud: Mask
    stirred: Mask


class Forecast:
    """Rotating hold from the last trusted values before the window's cursor.

    Attributes:
        base: (channels,) those values.
    """

    def __init__(self, columns: Columns, habits: Habits, window: Window, ignore: Mask) -> None:
        self._columns, self._habits, self._window, self._ignore = columns, habits, window, ignore
        past = window.values[window.cursor - MAX_AGE_SLOTS : window.cursor][::-1]
        self.base: Floats = past[0].copy()
        self._age = np.zeros(columns.count)
        gaps = np.flatnonzero(np.isnan(self.base))
        back = np.isnan(past[:, gaps]).argmin(axis=0)
        self.base[gaps], self._age[gaps] = past[back, gaps], back
        self._known: dict[int, Residuals] = {}

    def at(self, ahead: int) -> Residuals:
        """The residuals `ahead` slots after the cursor."""
        if ahead not in self._known:
            habits, extra = self._habits, self._age + ahead
            values = np.where(self._ignore, np.nan, self._window.values[self._window.cursor + ahead])
            error = self._columns.wrap(values - self.base - (extra + 1) * habits.drift)
            size, spread = np.abs(error), 1 + SPREAD_PER_SLOT * extra
            margin = habits.stirred * spread
            self._known[ahead] = Residuals(values, error, margin, size > habits.loud * spread, size > margin)
        return self._known[ahead]
