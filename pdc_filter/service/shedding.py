"""Which work a filter leaves out while it is behind, so that measurements come first.

- A filter that will soon catch up by itself, as after one short pause, sheds only the dashboard.
- Otherwise it sheds one more kind of work at each review, in the order of `STEPS`.
- Once it has been on time for a while, it takes them up again one by one. A step that puts it behind again waits
  twice as long before its next try, so a host that is too small is seldom made late by trying.
"""

import math
from typing import NamedTuple

from pdc_filter.recovery.effort import Effort

_LATE_S = 0.1  # several frame periods, so that no single slow step counts
_REVIEW_S = 0.5
_CATCH_UP_WITHIN_S = 5.0
_FIRST_PATIENCE_S = 2.0
_LONGEST_PATIENCE_S = 300.0
_RELAPSE_S = 30.0  # work that must be shed again within this time was taken up too soon


class Shed(NamedTuple):
    """The `work` that is left out last, and the effort that remains for estimates."""

    work: str
    effort: Effort


STEPS = (
    Shed("nothing", Effort.FULL),
    Shed("the dashboard's plots", Effort.FULL),
    Shed("refits", Effort.NO_REFITS),
    Shed("stand-ins", Effort.NO_STAND_INS),
    Shed("neighbours", Effort.NO_NEIGHBOURS),
    Shed("forecasts", Effort.HOLD),
)


class Shedder:
    """Told how far behind the filter is, it sets `step`: a place in `STEPS`."""

    def __init__(self, now: float) -> None:
        self.step = 0
        self._reviewed_at = self._calm_since = now
        self._least_s = math.inf  # the least that it has been behind since the last review
        self._least_before_s = 0.0
        self._patience_s = [_FIRST_PATIENCE_S] * len(STEPS)
        self._taken_up_at = [-math.inf] * len(STEPS)

    def note(self, behind_s: float, now: float) -> None:
        """Call it many times a second, each time after doing what work there is time for."""
        self._least_s = min(self._least_s, behind_s)
        if now - self._reviewed_at < _REVIEW_S:
            return
        if self._least_s > _LATE_S:
            self._calm_since = now
            gain = (self._least_before_s - self._least_s) / (now - self._reviewed_at)
            is_too_slow = self._least_before_s > _LATE_S and gain * _CATCH_UP_WITHIN_S < self._least_s
            if self.step == 0 or is_too_slow:
                self._shed(now)
        elif self.step and now - self._calm_since >= self._patience_s[self.step]:
            self._calm_since = self._taken_up_at[self.step] = now
            self.step -= 1
        self._reviewed_at = now
        self._least_before_s, self._least_s = self._least_s, math.inf

    def _shed(self, now: float) -> None:
        if self.step == len(STEPS) - 1:
            return
        self.step += 1
        if now - self._taken_up_at[self.step] < _RELAPSE_S:
            self._patience_s[self.step] = min(2 * self._patience_s[self.step], _LONGEST_PATIENCE_S)
        else:
            self._patience_s[self.step] = _FIRST_PATIENCE_S
