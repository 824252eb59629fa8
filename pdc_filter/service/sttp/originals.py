"""A source's recent instants as they came, for an output that is STTP too.

A frame has no room for a value's own flags and time, and degrees do not survive radians to the last bit.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from pdc_filter.service.sttp.instants import Instant
from pdc_filter.service.sttp.intake import Intake
from sttpwire.values import Flags, Ints, Mask, Singles

_NO_FLAGS = np.zeros(1, np.uint32)


class Original(NamedTuple):
    """Each array is (columns,) of its intake, or has one entry that stands for all."""

    intake: Intake
    value: Singles
    came: Mask
    flags: Flags
    ticks: Ints


class Originals:
    """`keep_s` is how long an output may hold a slot. At 0, nothing is kept."""

    def __init__(self) -> None:
        self.keep_s = 0.0
        self._rate = 1
        self._by_slot: dict[int, Original] = {}
        self._order: deque[tuple[int, Original]] = deque()

    def add(self, intake: Intake, instant: Instant) -> None:
        if intake.config.data_rate != self._rate:
            self._rate = intake.config.data_rate
            self._by_slot.clear()
        if self.keep_s:
            came = instant.ticks != 0
            latest = instant.ticks.max(keepdims=True)
            ticks = instant.ticks if np.count_nonzero(came & (instant.ticks != latest)) else latest
            flags = instant.flags if np.count_nonzero(instant.flags) else _NO_FLAGS
            self._by_slot[instant.slot] = original = Original(intake, instant.value, came, flags, ticks)
            self._order.append((instant.slot, original))
        while len(self._order) > self.keep_s * self._rate:
            slot, oldest = self._order.popleft()
            if self._by_slot.get(slot) is oldest:
                del self._by_slot[slot]

    def at(self, soc: int, fraction: float) -> Original | None:
        return self._by_slot.get(soc * self._rate + round(fraction * self._rate))
