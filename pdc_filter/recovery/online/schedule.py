"""Spreads refitting and regrouping over the slots, in small steps and in a fixed order.

No thread and no clock is used, so the same calls always give the same estimates. A round visits every piece of
learning once. However many PMUs there are, a slot gets only a step or two, and the round takes longer instead.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from pdc_filter.recovery.channels import Ints
from pdc_filter.recovery.history import ColumnMap
from pdc_filter.recovery.neighbourhood import Neighbourhood
from pdc_filter.recovery.online.forecast.learner import Learner
from pdc_filter.recovery.online.forecast.tracker import Tracker
from pdc_filter.recovery.online.neighbours.covariance import Covariances
from pdc_filter.recovery.online.neighbours.grouping import SIGNATURE_SLOTS, Grouper

# A round takes a slot for every few channels, within these limits. A fit needs so many samples at any rate.
SHORTEST_ROUND, LONGEST_ROUND, CHANNELS_PER_SLOT = 60, 120, 4
CHANNELS_AT_ONCE = 16
CALM_EVERY = 3  # rounds between refits of groups, and of channels in a large fleet, whose activity has not changed
SMALL_FLEET = 512  # channels: up to so many, every round can afford to refit each one's own weights
FIRST_FITS = 3  # refits that are made whatever the activity
CHANGED = 0.3  # the mean change in the logarithm of activity that calls for a refit at once
MOST_ELAPSED = 4  # slots of work that one call may catch up
MOST_STEPS = 1  # in one call, since the next frame may be waiting
MOST_FIRST_STEPS = 2  # until there are groups, or when slots have been skipped
MOST_LATE = 32  # slots that learning waits for a slow source
REGROUP_IF_CHANGED, REGROUP_ANYWAY = 3600, 36000  # slots: new groups start with little history, so they are rare
APPRENTICE_SLOTS = 900  # for so long, new groups only learn, if the old ones can serve every channel


class Refit:
    """One small piece of learning, which is mostly left out while its channels carry on as they were."""

    def __init__(
        self, work: Callable[[int], None], tracker: Tracker, columns: Ints | slice, turn: int, every: int
    ) -> None:
        """In calm it works at one call in `every`, and `turn` says which."""
        self._work = work
        self._tracker = tracker
        self._columns = columns
        self._calls = turn
        self._every = every
        self._fits = 0
        self._activity = np.zeros_like(tracker.activity[columns])

    @np.errstate(all="ignore")
    def __call__(self, until: int) -> bool:
        """Refit if there is cause to, and say whether there was."""
        activity = np.log(self._tracker.activity[self._columns] + 1e-20)
        self._calls += 1
        is_due = self._fits < FIRST_FITS or self._calls % self._every == 0
        if not (is_due or abs(activity - self._activity).sum() > CHANGED * len(activity)):
            return False
        self._activity = activity
        self._fits += 1
        self._work(until)
        return True


class Schedule:
    """Owns what is learnt, and the timetable for learning it.

    Attributes:
        serving: the groups that estimates use. There are none until the first are ready.
    """

    def __init__(self, neighbourhood: Neighbourhood, tracker: Tracker) -> None:
        channels = neighbourhood.channels
        self._tracker = tracker
        self.learner = Learner(channels, tracker)
        self.serving = self._learning = Covariances(tracker, [])
        self._grouper = Grouper(neighbourhood)
        self._least_round = min(max(len(channels) // CHANNELS_PER_SLOT, SHORTEST_ROUND), LONGEST_ROUND)
        self._round_slots = self._least_round
        spans = [slice(first, first + CHANNELS_AT_ONCE) for first in range(0, len(channels), CHANNELS_AT_ONCE)]
        every = 1 if len(channels) <= SMALL_FLEET else CALM_EVERY
        self._own_refits = [
            Refit(partial(self.learner.refit, span), tracker, span, turn, every) for turn, span in enumerate(spans)
        ]
        self._group_refits: list[Refit] = []
        self._jobs: list[Callable[[int], bool]] = []
        self._rounds = self._clock = self._done = 0
        self._phase = self._round_slots
        self._late = self._late_before = 0
        self._regrouping: Iterator[None] | None = None
        self._grouped_at: int | None = None
        self._wanted = np.zeros(len(channels), bool)
        self._first_grouping = SIGNATURE_SLOTS
        self._change_over_at = 0

    def note_late(self, slots: int) -> None:
        self._late = max(self._late, min(slots, MOST_LATE))

    def adopt(self, old: "Schedule", columns: ColumnMap) -> None:
        """The old groups serve on. They are made again if they lack a channel, or the given groups forbid them."""
        self.learner.adopt(old.learner, columns)
        self._first_grouping = max(old._first_grouping - old._clock, SHORTEST_ROUND // 2)
        carried = old.serving.carried_over(self._tracker, columns)
        if not (carried.groups and self._grouper.allows(carried.groups)):
            return
        self.serving = self._learning = carried
        self._group_refits = self._refits_of(carried)
        columns.copy(self._wanted, old._wanted)
        self._first_grouping = SIGNATURE_SLOTS
        if self._wanted.sum() == len(np.concatenate(carried.groups)) and len(columns.new) == len(self._wanted):
            self._grouped_at = None if old._regrouping or old._grouped_at is None else 0

    def run(self, elapsed: int) -> None:
        """Do the work that falls to this many slots. What does not fit in one call lengthens the round."""
        allowed = MOST_STEPS if self._group_refits and elapsed == 1 else MOST_FIRST_STEPS
        for _ in range(min(elapsed, MOST_ELAPSED)):
            if self._phase >= self._round_slots and self._done == len(self._jobs):
                self._plan_round()
            self._clock += 1
            self._phase += 1
            if self._clock >= self._change_over_at:
                self.serving = self._learning
            if self._regrouping is None and self._regroup_is_due():
                self._regrouping = self._regroup()
            if self._regrouping and allowed:
                allowed -= 1
                with np.errstate(all="ignore"):
                    if next(self._regrouping, True):
                        self._regrouping = None
            due = min(self._phase, self._round_slots) * len(self._jobs) // self._round_slots
            while self._done < due and allowed:
                self._done += 1
                allowed -= self._jobs[self._done - 1](self._settled())

    def _settled(self) -> int:
        """The newest slot that every source has probably delivered."""
        return self._tracker.newest - max(self._late, self._late_before)

    def _plan_round(self) -> None:
        self._jobs = [*self._own_refits, *self._group_refits]
        if self._rounds >= FIRST_FITS:
            self._round_slots = max(self._least_round, len(self._jobs))
        self._done = self._phase = 0
        self._rounds += 1
        self._late, self._late_before = 0, self._late

    def _regroup_is_due(self) -> bool:
        if self._grouped_at is None:
            return self._clock >= self._first_grouping
        waited = self._clock - self._grouped_at
        if self._phase > 1 or waited < REGROUP_IF_CHANGED:
            return False
        return waited >= REGROUP_ANYWAY or bool(((self.learner.moments.slots > 0) & ~self._wanted).any())

    def _regroup(self) -> Iterator[None]:
        """Build new groups beside the old. Channels that stand still are left out, and unheard ones are not."""
        tracker = self._tracker
        self._grouped_at = self._clock
        self._wanted = (self.learner.moments.slots > 0) | (tracker.activity > 0) | tracker.tracks.cold
        groups = yield from self._grouper.groups(tracker.history, self._settled(), self._wanted)
        if self._learning.are_for(groups):
            return
        yield
        fresh = Covariances(tracker, groups)
        yield
        refits = self._refits_of(fresh)
        if not self.serving.groups:  # the first groups serve one by one, as they are fitted
            self.serving = self._learning = fresh
        for refit in refits:
            yield
            refit(self._settled())
        can_wait = (self.serving.fitted.group[self._wanted] >= 0).all()
        self._change_over_at = self._clock + (APPRENTICE_SLOTS if can_wait else 0)
        self._learning = fresh
        self._group_refits = refits

    def _refits_of(self, covariances: Covariances) -> list[Refit]:
        return [
            Refit(partial(covariances.refit, tier, group), self._tracker, columns, tier.number + group, CALM_EVERY)
            for tier in self._tracker.tracks.timing.tiers
            for group, columns in enumerate(covariances.groups)
        ]
