"""The default method: each channel's own forecast, moved to match its neighbours and the far side of the gap."""

from collections.abc import Sequence

import numpy as np

from pdc_filter.recovery.channels import Channels, Floats, Ints, Mask
from pdc_filter.recovery.history import History
from pdc_filter.recovery.method import Guess
from pdc_filter.recovery.online import pages
from pdc_filter.recovery.online.pages import FORECAST, HORIZONS, KEPT_ROWS, SPREAD, TOP, TURN, Singles
from pdc_filter.recovery.online.tracker import Tracker
from pdc_filter.recovery.online.upkeep import LONGEST_ROUND, Upkeep

RING_BYTES = 100e6  # the most that is spent on keeping states for long gaps and slow outputs
MOST_PENDING = 1024  # slots that may wait to be taken in
MAGNITUDE_LIMIT = 0.3  # a magnitude moves by at most this share of itself, so that a dead line stays dead
ANGLE_GROWTH, OTHER_GROWTH = 1.5, 0.5  # past the last horizon, an error grows as the gap's length to these powers


class Estimator:
    """Implements `Method` for "osvt". `reach` and `lag` are in slots."""

    def __init__(
        self, channels: Channels, history: History, reach: int, lag: int, groups: Sequence[Sequence[int]]
    ) -> None:
        affordable = int(RING_BYTES / (4 * KEPT_ROWS * max(len(channels), 1)))
        depth = max(LONGEST_ROUND + TOP + 8, min(reach + lag + pages.LAGS, affordable, history.capacity))
        self._channels, self._history, self._reach = channels, history, reach
        self._tracker = Tracker(channels, history, depth)
        self._upkeep = Upkeep(channels, self._tracker, groups)
        self._interpolation = pages.interpolation()

    @property
    def rank(self) -> int:
        return self._upkeep.rank

    def notice(self, slot: int) -> None:
        pending = self._tracker.pending
        pending.add(slot)
        if slot < self._history.newest:
            self._upkeep.note_late(self._history.newest - slot)
        if len(pending) > min(MOST_PENDING, self._history.capacity // 2):  # nobody is calling `housekeep`
            with np.errstate(all="ignore"):
                self._tracker.catch_up(min(pending))

    def housekeep(self, slot: int, elapsed: int) -> None:
        self._tracker.catch_up(slot)
        self._upkeep.run(elapsed)

    def adopt(self, old: "Estimator", new_columns: Ints, old_columns: Ints) -> None:
        self._tracker.adopt(old._tracker, new_columns, old_columns)
        self._upkeep.adopt(old._upkeep, new_columns, old_columns)

    def latest(self) -> Guess:
        tracker = self._tracker
        spread = np.where(tracker.cold, np.nan, tracker.state[SPREAD].astype(float))
        return Guess(tracker.level, spread, tracker.top - tracker.last)

    def guess(self, slot: int, columns: Ints) -> Guess:
        self._tracker.catch_up(slot - 1)
        age, level, states = self._anchors(slot, columns)
        change, spread = self._forecast(columns, age, states)
        helped = self._ask_neighbours(slot, columns, age, change, spread)
        guess = Guess(self._moved(columns, level, change), spread, age)
        if slot < self._history.newest:
            self._meet_far_side(slot, columns, guess, level, states, helped)
        return guess

    def _anchors(self, slot: int, columns: Ints) -> tuple[Ints, Floats, Singles]:
        """Each column's last measurement before `slot`: its age, its value, and the state that it left."""
        tracker = self._tracker
        age, level = slot - tracker.last[columns], tracker.level[columns]
        states = tracker.state[:KEPT_ROWS].take(columns, axis=1)
        states[SPREAD, tracker.cold[columns]] = np.nan
        if age.min() <= 0:
            passed = (age <= 0).nonzero()[0]
            behind = columns[passed]
            age[passed] = self._history.distance(slot, behind, -1)
            anchor = slot - age[passed]
            level[passed] = self._history.at(anchor, behind)
            then = tracker.ring[anchor % tracker.depth, :, behind].T
            states[FORECAST, passed] = 0
            states[:, passed] = np.where(tracker.holds(anchor) & ~np.isnan(then[TURN]), then, states[:, passed])
        return age, level, states

    def _forecast(self, columns: Ints, age: Ints, states: Singles) -> tuple[Floats, Floats]:
        """Each column's change over `age` slots by its own forecast, and the expected size of the error."""
        blend, typical = self._interpolation[np.minimum(age, TOP)], self._upkeep.learner.typical[columns]
        change = age * states[TURN] + np.vecdot(blend, states[FORECAST].T)
        spread = states[SPREAD] * np.vecdot(blend, typical) / typical[:, 0]
        if age.max() > TOP:
            angle, (before, last) = self._channels.is_angle[columns], states[FORECAST][-2:]
            change += angle * np.maximum(age - TOP, 0) * (last - before) / (TOP - HORIZONS[-2])
            spread *= np.maximum(age / TOP, 1) ** np.where(angle, ANGLE_GROWTH, OTHER_GROWTH)
        return change, spread

    def _ask_neighbours(self, slot: int, columns: Ints, age: Ints, change: Floats, spread: Floats) -> Mask:
        """Improve `change` and `spread` from the live channels, and say for which columns that could be done."""
        neighbours, history = self._upkeep.neighbours, self._history
        if neighbours is None or len(columns) == len(self._channels) or not history.oldest <= slot <= history.newest:
            return np.zeros(len(columns), bool)
        helped = neighbours.shortcut.correct(slot, columns, age, change, spread)
        rest = ~helped & (age <= self._reach)
        if rest.any():
            helped |= neighbours.correct(np.full(len(columns), slot), columns, age, rest, change, spread)
        return helped

    def _moved(self, columns: Ints, level: Floats, change: Floats) -> Floats:
        limit = np.where(self._channels.is_magnitude[columns], MAGNITUDE_LIMIT * abs(level), np.inf)
        return level + np.minimum(np.maximum(change, -limit), limit)

    def _meet_far_side(
        self, slot: int, columns: Ints, guess: Guess, level: Floats, states: Singles, helped: Mask
    ) -> None:
        """Where the gap has already closed, bend the estimate by its share of the error at the far end."""
        ahead = self._history.distance(slot, columns, +1)
        closed = ((ahead <= self._history.capacity) & (guess.age <= self._reach)).nonzero()[0]
        if not len(closed):
            return
        columns, far, total = columns[closed], slot + ahead[closed], (guess.age + ahead)[closed]
        change, spread = self._forecast(columns, total, states[:, closed])
        if self._upkeep.neighbours:
            self._upkeep.neighbours.correct(far, columns, total, helped[closed], change, spread)
        surprise = self._history.at(far, columns) - self._moved(columns, level[closed], change)
        surprise = pages.unwound(surprise, self._tracker.turns_per_unit[columns])
        share = (guess.age[closed] / total) ** pages.BEND
        guess.values[closed] += share * surprise
        guess.spread[closed] = np.hypot(guess.spread[closed] * np.sqrt(1 - share), share * (1 - share) * surprise)
