"""The recent measurements of every channel, by slot."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdc_filter.recovery.channels import Floats, Ints, Mask
from pdc_filter.recovery.native.marks import Floats2, Ints1, Mask2, kernel

NEVER = 2**61
"""The age of a channel with no measurement; minus this is the slot of that measurement."""

LEAST_RUN = 16  # columns: shorter runs are not worth a copy each
LARGEST = 1e15  # no quantity of a grid is larger, and the square of this still fits a 32-bit float


class Past(NamedTuple):
    """A history as kernels read it. `newest` has one entry."""

    values: Floats2
    barred: Mask2
    unsynced_at: Ints1
    newest: Ints1


@kernel
def row_of(past: Past, slot: int) -> int:
    """The row of `past.values` that holds this slot, or -1."""
    return slot % len(past.values) if 0 <= past.newest[0] - slot < len(past.values) else -1


@kernel
def value_at(past: Past, row: int, column: int) -> float:
    return past.values[row, column] if row >= 0 else math.nan


class ColumnMap:
    """Which of a new model's columns are which of an old one's. Runs of columns are copied whole, which is quick."""

    def __init__(self, new: Ints, old: Ints) -> None:
        self.new, self.old = new, old
        starts = np.r_[0, np.flatnonzero((np.diff(new) != 1) | (np.diff(old) != 1)) + 1]
        self._parts: list[tuple[Ints | slice, Ints | slice]] = [(new, old)]
        if len(starts) * LEAST_RUN <= len(new):
            runs = zip(new[starts], old[starts], np.diff(starts, append=len(new)), strict=True)
            self._parts = [(slice(to, to + size), slice(start, start + size)) for to, start, size in runs]

    def copy(self, new: NDArray[Any], old: NDArray[Any], axis: int = 0) -> None:
        """`axis` is the one that runs along the columns."""
        before = (slice(None),) * axis
        for to, source in self._parts:
            new[(*before, to)] = old[(*before, source)]


class History:
    """A ring of the newest `capacity` slots, with NaN for whatever was not measured. Slots are not negative.

    Attributes:
        newest: the highest slot put, or -1.
        barred: (capacity, channels), the values that may not testify, as `Neighbourhood` says.
        unsynced_at: (channels,), the last slot at which each channel's clock was off.
        past: the same arrays, for kernels.
    """

    def __init__(self, width: int, capacity: int) -> None:
        self.capacity = capacity
        self.values = np.full((capacity, width), np.nan)
        self.barred = np.zeros((capacity, width), bool)
        self.newest = -1
        self.unsynced_at = np.full(width, -NEVER)
        self.past = Past(self.values, self.barred, self.unsynced_at, np.full(1, self.newest))

    @property
    def oldest(self) -> int:
        return self.newest - self.capacity + 1

    def put(self, slot: int, values: Floats, start: int, unsynced: Mask | None = None) -> None:
        """Store values from column `start` on, at a slot no older than `oldest`. NaN and infinity store nothing."""
        stop = start + len(values)
        row = self.values[slot % self.capacity, start:stop]
        if np.count_nonzero(abs(values) >= LARGEST):
            values = np.where(abs(values) < LARGEST, values, np.nan)
        if slot > self.newest:
            for entering in range(max(self.newest, slot - self.capacity) + 1, slot + 1):
                self.values[entering % self.capacity] = np.nan
                self.barred[entering % self.capacity] = False
            self.newest = self.past.newest[0] = slot
            row[:] = values
        else:
            np.copyto(row, values, where=values == values)  # NaN differs from itself
        if unsynced is not None and unsynced.any():
            marks = self.unsynced_at[start:stop]
            np.maximum(marks, slot, out=marks, where=unsynced)

    def bar(self, slot: int, barred: Mask) -> None:
        """Keep these values of a slot, (channels,), from testifying."""
        if self.oldest <= slot <= self.newest:
            self.barred[slot % self.capacity] |= barred

    def adopt(self, old: "History", new_columns: Ints, old_columns: Ints) -> None:
        """Copy some of another history's columns into this empty one."""
        self.newest = self.past.newest[0] = old.newest
        self.unsynced_at[new_columns] = old.unsynced_at[old_columns]
        columns, slot = ColumnMap(new_columns, old_columns), max(self.oldest, old.oldest)
        while slot <= self.newest:  # as many slots at once as lie side by side in both rings
            row, old_row = slot % self.capacity, slot % old.capacity
            count = min(self.newest + 1 - slot, self.capacity - row, old.capacity - old_row)
            columns.copy(self.values[row : row + count], old.values[old_row : old_row + count], axis=1)
            columns.copy(self.barred[row : row + count], old.barred[old_row : old_row + count], axis=1)
            slot += count

    def row(self, slot: int) -> Floats:
        """One slot, (channels,). It may be a view: do not write to it."""
        if self.oldest <= slot <= self.newest:
            row: Floats = self.values[slot % self.capacity]
            return row
        return np.full(self.values.shape[1], np.nan)

    def window(self, first: int, count: int, columns: Ints | slice = slice(None)) -> Floats:
        """A copy of `count` slots from `first`, (count, columns)."""
        low = min(max(first, self.oldest), first + count)
        high = max(min(first + count, self.newest + 1), low)
        rows = np.arange(low, high) % self.capacity
        if isinstance(columns, slice):
            held = self.values[rows, columns]
        else:
            held = self.values.take(rows[:, None] * self.values.shape[1] + columns)
        if len(held) == count:
            return held
        window = np.full((count, held.shape[1]), np.nan)
        window[low - first : high - first] = held
        return window

    def at(self, slots: Ints, columns: Ints) -> Floats:
        """The value of each column at its own slot. The two arrays broadcast."""
        held = (slots >= self.oldest) & (slots <= self.newest)
        return np.where(held, self.values[slots % self.capacity, columns], np.nan)

    def is_barred(self, slots: Ints | int, columns: Ints) -> Mask:
        """As `at`, for whether each value is barred."""
        barred: Mask = self.barred[slots % self.capacity, columns] & (slots >= self.oldest) & (slots <= self.newest)
        return barred

    def before(self, slot: int) -> Floats:
        """(channels,), the measurement before this slot's own, for each column that has both."""
        previous = self.row(slot - 1).copy()
        returned = np.flatnonzero(np.isnan(previous) & ~np.isnan(self.row(slot)))
        if len(returned):
            previous[returned] = self.at(slot - self.distance(slot, returned, -1), returned)
        return previous

    def distance(self, slot: int, columns: Ints, direction: int) -> Ints:
        """Slots from `slot` to each column's nearest measurement after (+1) or before (-1) it, or NEVER."""
        found, left = np.full(len(columns), NEVER), np.arange(len(columns))
        ends = direction * (self.oldest - slot), direction * (self.newest - slot)
        near, limit, span = max(min(ends), 1), max(ends), 4
        while len(left) and near <= limit:
            steps = np.arange(near, min(near + span, limit + 1))
            seen = ~np.isnan(self.values[((slot + direction * steps) % self.capacity)[:, None], columns[left]])
            hit = seen.any(0)
            found[left[hit]] = steps[seen.argmax(0)[hit]]
            left, near, span = left[~hit], near + span, 4 * span
        return found
