"""The default method: joins the tracker, what is learnt, and the kernel that estimates from them."""

from collections.abc import Sequence

import numpy as np

from pdc_filter.recovery.channels import Channels, Ints
from pdc_filter.recovery.effort import Effort
from pdc_filter.recovery.estimates import Estimate, Guess
from pdc_filter.recovery.history import ColumnMap, History
from pdc_filter.recovery.native.calls import Bound
from pdc_filter.recovery.online.forecast.pages import FARTHEST, KEPT_ROWS, LAGS, SPREAD
from pdc_filter.recovery.online.forecast.tracker import Tracker
from pdc_filter.recovery.online.gaps import blank_gaps, estimate
from pdc_filter.recovery.online.neighbours.covariance import Covariances
from pdc_filter.recovery.online.neighbours.influence import blank_forecasts, neighbours_of
from pdc_filter.recovery.online.schedule import LONGEST_ROUND, Schedule

RING_BYTES = 100e6  # the most that is spent on keeping states for long gaps and slow outputs
MOST_PENDING = 1024  # slots that may wait to be taken in


class Estimator:
    """`reach` and `lag` are in slots. The rest is as for `Model`."""

    def __init__(
        self,
        channels: Channels,
        history: History,
        reach: int,
        lag: int,
        groups: Sequence[Sequence[int]],
        source_sizes: Sequence[int],
    ) -> None:
        width = len(channels)
        affordable = int(RING_BYTES / (4 * (KEPT_ROWS + 1) * max(width, 1)))
        depth = max(LONGEST_ROUND + FARTHEST + 8, min(reach + lag + LAGS, affordable, history.capacity))
        self._history = history
        self._reach = reach
        self._most_pending = min(MOST_PENDING, history.capacity // 2)
        self._tracker = Tracker(channels, history, depth, source_sizes)
        self._schedule = Schedule(channels, self._tracker, groups)
        self._gaps = blank_gaps(width)
        self._forecasts = blank_forecasts(width)
        self._no_groups = Covariances(self._tracker, [])
        self.effort = Effort.FULL
        self._bind()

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

    def estimate(self, slot: int, columns: Ints) -> Estimate | None:
        """As `Model.estimate`, or None if the arithmetic fails."""
        self._tracker.catch_up(slot - 1)
        if self._groups is not self._wanted_groups():
            self._bind()
        gaps = self._gaps
        gaps.asked[columns] = True
        if self._estimate(slot, self._reach):
            return None
        return Estimate(gaps.values[columns], gaps.bounds[columns], gaps.age[columns])

    def _wanted_groups(self) -> Covariances:
        return self._schedule.serving if self.effort > Effort.NO_NEIGHBOURS else self._no_groups

    def _bind(self) -> None:
        """Point the kernel at the present groups."""
        self._groups = self._wanted_groups()
        learnt = self._schedule.learner.moments.typical, neighbours_of(self._groups.fitted)
        self._estimate = Bound(estimate, self._tracker.tracks, *learnt, self._forecasts, self._gaps)
