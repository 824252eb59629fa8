"""Measurements as parallel arrays, with STTP's time and state flags."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Ints = NDArray[np.int64]
Flags = NDArray[np.uint32]
Singles = NDArray[np.float32]
Mask = NDArray[np.bool_]

TICKS_PER_S = 10_000_000
UNIX_EPOCH_TICKS = 62_135_596_800 * TICKS_PER_S  # ticks count from the year 1
TIME_BITS = (1 << 62) - 1  # the two above mark a leap second

# Of the 32 state flags, those that have a use here.
BAD_DATA = 0x0000_0001
CALCULATED_VALUE = 0x0000_1000
BAD_TIME = 0x0001_0000
DISCARDED_VALUE = 0x0040_0000
SYSTEM_ERROR = 0x2000_0000


class Values(NamedTuple):
    """Each array is (values,). `signal` is a place in whatever list of signals goes with them."""

    signal: Ints
    ticks: Ints
    flags: Flags
    value: Singles

    @classmethod
    def empty(cls, count: int = 0) -> "Values":
        """With room for this many."""
        return cls(np.zeros(count, "i8"), np.zeros(count, "i8"), np.zeros(count, "u4"), np.zeros(count, "f4"))

    @classmethod
    def join(cls, parts: Sequence["Values"]) -> "Values":
        return parts[0] if len(parts) == 1 else cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def size(self) -> int:
        return len(self.signal)

    def only(self, chosen: Mask | Ints | slice) -> "Values":
        return Values(self.signal[chosen], self.ticks[chosen], self.flags[chosen], self.value[chosen])

    def put(self, places: Ints | slice, given: "Values") -> None:
        self.signal[places] = given.signal
        self.ticks[places] = given.ticks
        self.flags[places] = given.flags
        self.value[places] = given.value

    def copy(self) -> "Values":
        return Values(self.signal.copy(), self.ticks.copy(), self.flags.copy(), self.value.copy())

    def renumbered(self, places: Ints) -> "Values":
        """For another list. `places` has each signal's place in that, or -1 to leave it out."""
        moved = self._replace(signal=places.take(self.signal))
        return moved if not self.size or moved.signal.min() >= 0 else moved.only(moved.signal >= 0)
