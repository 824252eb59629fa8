"""The last two minutes of every channel, five times a second: what a relation is learnt from."""

import numpy as np
from numpy.typing import NDArray

from pdc_filter.recovery.channels import Channels, Floats, Ints, Mask
from pdc_filter.recovery.history import LARGEST

ROWS_PER_S = 5.0  # over twice the frequency of a grid's swings
KEPT_S = 120.0

Singles = NDArray[np.float32]


class CoarseHistory:
    """A ring of every `stride`th slot. Its size depends only on the number of channels.

    Attributes:
        step_s: the time between rows.
    """

    def __init__(self, channels: Channels) -> None:
        self.stride = max(1, round(channels.rate / ROWS_PER_S))
        self.step_s = self.stride / channels.rate
        self._capacity = max(16, round(KEPT_S / self.step_s))
        self._values = np.full((len(channels) + 1, self._capacity), np.nan, np.float32)  # column -1 stays NaN
        self._slots = np.full(self._capacity, np.iinfo(np.int64).min)

    def put(self, slot: int, values: Floats, start: int = 0, barred: Mask | None = None) -> None:
        """Store values from column `start` on, if this slot is one that is kept. Those that are `barred` are not."""
        if slot % self.stride:
            return
        place = slot // self.stride % self._capacity
        if slot < self._slots[place]:
            return
        if slot > self._slots[place]:
            self._slots[place] = slot
            self._values[:, place] = np.nan
        span = slice(start, start + len(values))
        sound = abs(values) < LARGEST
        if barred is not None:
            sound &= ~barred
        np.copyto(self._values[span, place], values, where=sound, casting="same_kind")

    def slots_within(self, first: int, last: int) -> Ints:
        """The kept slots from `first` to `last`, evenly spaced: one between them that never came is included."""
        held = self._slots[(self._slots >= first) & (self._slots <= last)]
        if not len(held):
            return held
        oldest = max(held.min(), held.max() - (self._capacity - 1) * self.stride)
        return np.arange(oldest, held.max() + 1, self.stride)

    def read(self, slots: Ints, columns: Ints) -> Singles:
        """(slots, columns), with NaN for what is not held."""
        places = slots // self.stride % self._capacity
        rows = self._values[columns].T[places]
        rows[self._slots[places] != slots] = np.nan
        return rows

    def adopt(self, old: "CoarseHistory", new_columns: Ints, old_columns: Ints) -> None:
        if old.stride == self.stride and old._capacity == self._capacity:
            self._slots[:] = old._slots
            self._values[new_columns] = old._values[old_columns]
