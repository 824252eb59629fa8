"""The recent measurements of every channel, by slot."""

import numpy as np

from pdc_filter.recovery.channels import Floats


class History:
    """A ring of the newest `capacity` slots, with NaN for whatever was not measured."""

    def __init__(self, width: int, capacity: int) -> None:
        self.capacity = capacity
        self.values = np.full((capacity, width), np.nan)
        self.newest: int | None = None

    def put(self, slot: int, values: Floats, start: int) -> None:
        if self.newest is None or slot <= self.newest - self.capacity or slot >= self.newest + self.capacity:
            self.values[:] = np.nan
            self.newest = slot
        while self.newest < slot:
            self.newest += 1
            self.values[self.newest % self.capacity] = np.nan
        np.copyto(self.values[slot % self.capacity, start : start + len(values)], values, where=np.isfinite(values))

    def window(self, first: int, count: int) -> Floats:
        """A copy of `count` slots from `first`, shape (count, channels)."""
        out = np.full((count, self.values.shape[1]), np.nan)
        if self.newest is not None:
            low, high = max(first, self.newest - self.capacity + 1), min(first + count, self.newest + 1)
            if low < high:
                out[low - first : high - first] = self.values[np.arange(low, high) % self.capacity]
        return out
