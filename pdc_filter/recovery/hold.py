"""Rotating hold, the yardstick: repeat the last value, and keep each angle turning at the mean of its last four steps.

`held` is the rule. `rotating_hold` applies it to a recording, and `RotatingHold` to a stream.
"""

import numpy as np

from pdc_filter.recovery.channels import Channels, Floats, Ints, Mask, wrap
from pdc_filter.recovery.estimates import Guess
from pdc_filter.recovery.history import NEVER, History

HOLD_STEPS = 4
MISS_GAIN = 0.05  # the recent error is a mean over about 20 slots
ANGLE_GROWTH, OTHER_GROWTH = 1.0, 0.5  # an error grows as the gap's length to these powers


def held(recent: Floats, is_angle: Mask, ahead: Ints | int = 1) -> Floats:
    """The values `ahead` slots after `recent`, (HOLD_STEPS + 1, channels). Steps that are not known do not count."""
    steps = wrap(recent[1:] - recent[:-1])
    turn = steps.sum(0) / HOLD_STEPS
    if np.isnan(turn.sum()):
        known = ~np.isnan(steps)
        turn = steps.sum(0, where=known) / np.maximum(known.sum(0), 1)
    return np.where(is_angle, wrap(recent[-1] + ahead * turn), recent[-1])


def rotating_hold(values: Floats, is_angle: Mask) -> Floats:
    """A copy of (slots, channels), with each NaN filled from the slots before it. No start is invented."""
    filled = np.vstack([np.full((HOLD_STEPS + 1, values.shape[1]), np.nan), values])
    missing = np.isnan(values)
    for slot in np.flatnonzero(missing.any(1)).tolist():
        row = slot + HOLD_STEPS + 1
        np.copyto(filled[row], held(filled[slot:row], is_angle), where=missing[slot])
    return filled[HOLD_STEPS + 1 :]


class RotatingHold:
    """Rotating hold on a history that is still growing, with a rough expected error.

    Slots are filled in order and only when needed. A late measurement sends the filling back to its slot.
    """

    rank = 0

    def __init__(self, channels: Channels, history: History, reach: int) -> None:
        self._history, self._reach, self._angle = history, reach, channels.is_angle
        self._filled = np.full_like(history.values, np.nan)
        self._anchor = np.full(history.values.shape, -NEVER)
        self._miss = np.full(len(channels), np.nan)
        self._growth = np.where(channels.is_angle, ANGLE_GROWTH, OTHER_GROWTH)
        self._done = self._top = self._scored = -1

    def notice(self, slot: int) -> None:
        if self._top < 0 or slot > self._top + self._reach + self._history.capacity:
            self._begin_at(slot)
        self._done = min(self._done, slot - 1)

    def guess(self, slot: int, columns: Ints) -> Guess:
        if self._history.oldest <= slot <= self._history.newest + self._reach:
            self._fill_to(slot)
        if not self._top - self._history.capacity < slot <= self._done:
            return Guess(np.full(len(columns), np.nan), np.zeros(len(columns)), np.full(len(columns), NEVER))
        row = slot % self._history.capacity
        age = slot - self._anchor[row, columns]
        return Guess(self._filled[row, columns], self._miss[columns] * age ** self._growth[columns], age)

    def housekeep(self, slot: int, elapsed: int) -> None:
        with np.errstate(all="ignore"):
            self._fill_to(min(slot, self._history.newest))

    def latest(self) -> Guess:
        row = self._done % self._history.capacity
        return Guess(self._filled[row], self._miss, self._done - self._anchor[row])

    def _begin_at(self, slot: int) -> None:
        self._filled[:], self._anchor[:] = np.nan, -NEVER
        self._done = self._top = slot - 1

    def _fill_to(self, until: int) -> None:
        filled, anchor, size = self._filled, self._anchor, self._history.capacity
        if self._done - HOLD_STEPS <= self._top - size:
            self._begin_at(self._done + 1)
        for slot in range(self._done + 1, until + 1):
            measured = self._history.row(slot)
            seen = ~np.isnan(measured)
            expected = held(filled[np.arange(slot - HOLD_STEPS - 1, slot) % size], self._angle)
            if slot > self._scored and seen.any():
                miss = np.where(self._angle, wrap(measured - expected), measured - expected)
                self._score(slot, abs(miss), seen & (anchor[(slot - 1) % size] == slot - 1))
            filled[slot % size] = np.where(seen, measured, expected)
            anchor[slot % size] = np.where(seen, slot, anchor[(slot - 1) % size])
        self._done = max(self._done, until)
        self._top = max(self._top, until)

    def _score(self, slot: int, miss: Floats, known: Mask) -> None:
        self._scored = slot
        blended = np.where(np.isnan(self._miss), miss, self._miss + MISS_GAIN * (miss - self._miss))
        np.copyto(self._miss, blended, where=known)
