"""The default method: joins the tracker, what is learnt, and the kernel that estimates from them."""

import numpy as np

from pdc_filter.recovery.blackout import Blackout
from pdc_filter.recovery.channels import Ints
from pdc_filter.recovery.effort import Effort
from pdc_filter.recovery.estimates import Estimate, Guess
from pdc_filter.recovery.history import ColumnMap, History
from pdc_filter.recovery.native.calls import Bound
from pdc_filter.recovery.neighbourhood import Neighbourhood
from pdc_filter.recovery.online.forecast.ahead import Outlook, blank_outlook
from pdc_filter.recovery.online.forecast.pages import FARTHEST, KEPT_ROWS, LAGS, SPREAD
from pdc_filter.recovery.online.forecast.tracker import Tracker
from pdc_filter.recovery.online.gaps import blank_gaps, estimate
from pdc_filter.recovery.online.neighbours.covariance import Covariances
from pdc_filter.recovery.online.neighbours.influence import blank_forecasts, neighbours_of
from pdc_filter.recovery.online.schedule import LONGEST_ROUND, Schedule

RING_BYTES = 100e6  # the most that is spent on keeping states for long gaps and slow outputs
MOST_PENDING = 1024  # slots that may wait to be taken in


class Estimator:
    """`reach` and `lag` are in slots."""

    def __init__(self, neighbourhood: Neighbourhood, history: History, reach: int, lag: int) -> None:
        width = len(neighbourhood.channels)
        affordable = int(RING_BYTES / (4 * (KEPT_ROWS + 1) * max(width, 1)))
        depth = max(LONGEST_ROUND + FARTHEST + 8, min(reach + lag + LAGS, affordable, history.capacity))
        self._history = history
        self._reach = reach
        self._most_pending = min(MOST_PENDING, history.capacity // 2)
        self._tracker = Tracker(neighbourhood, history, depth)
        self._schedule = Schedule(neighbourhood, self._tracker)
        self._gaps = blank_gaps(width)
        self._forecasts = blank_forecasts(width)
        self._blackout = Blackout(neighbourhood, self._tracker, reach)
        self.effort = Effort.FULL
        self._groups = self._schedule.serving
        self._with_neighbours = self._bound_to(self._groups, self._blackout.outlook)
        self._alone = self._bound_to(Covariances(self._tracker, []), blank_outlook(width, 1, reach, np.zeros(2)))

    @property
    def rank(self) -> int:
        return self._schedule.serving.rank()

    def notice(self, slot: int) -> None:
        """Something has been put at this slot."""
        pending = self._tracker.pending
        pending.add(slot)
        if slot < self._history.newest:
            self._schedule.note_late(self._history.newest - slot)
        if len(pending) > self._most_pending:  # nobody is calling `housekeep`
            self._tracker.catch_up(min(pending))

    def housekeep(self, slot: int, elapsed: int) -> None:
        """Do the share of background work that falls to `elapsed` slots, the last of which is `slot`."""
        self._tracker.catch_up(slot)
        if self.effort > Effort.NO_REFITS:
            self._schedule.run(elapsed)

    def adopt(self, old: "Estimator", new_columns: Ints, old_columns: Ints) -> None:
        columns = ColumnMap(new_columns, old_columns)
        self._tracker.adopt(old._tracker, columns)
        self._schedule.adopt(old._schedule, columns)

    def latest(self) -> Guess:
        """For every channel: its latest value, its recent one-step error, and the slots since it was measured."""
        tracks = self._tracker.tracks
        spread = np.where(tracks.cold, np.nan, tracks.state[:, SPREAD].astype(float))
        return Guess(tracks.level, spread, self._tracker.newest - tracks.last)

    def estimate(self, slot: int, columns: Ints, alone: bool = False) -> Estimate | None:
        """As `Model.estimate`, or None if the arithmetic fails. If `alone`, no other PMU is asked."""
        self._tracker.catch_up(slot - 1)
        if self._groups is not self._schedule.serving:
            self._groups = self._schedule.serving
            self._with_neighbours = self._bound_to(self._groups, self._blackout.outlook)
        gaps = self._gaps
        gaps.asked[columns] = True
        kernel = self._alone if alone or self.effort <= Effort.NO_NEIGHBOURS else self._with_neighbours
        failed = kernel(slot, self._reach)
        if self._blackout.is_wanted():
            self._blackout.forecast()
            gaps.asked[columns] = True
            failed = kernel(slot, self._reach)
        if failed:
            return None
        return Estimate(gaps.values[columns], gaps.bounds[columns], gaps.age[columns])

    def _bound_to(self, groups: Covariances, outlook: Outlook) -> Bound:
        """The kernel, pointed at these groups."""
        return Bound(estimate, self._tracker.tracks, neighbours_of(groups.fitted), outlook, self._forecasts, self._gaps)
