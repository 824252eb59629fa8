"""Frames that are stamped further ahead than the arrival clock explains.

Such a frame might carry a wild timestamp, and believing it would make the good frames after it late. So it is held
until it becomes due, or three frames agree, or the old schedule carries on without it and shows it to be a stray.
"""

import bisect
import math
from itertools import pairwise
from operator import attrgetter

from pdc_filter.conditioning.inputs.epochs import Arrival

AGREEING = 3  # frames that make a new schedule

_MOST_HELD = 16
_UNSUPPORTED_S = 1.0  # live frames can come this far apart among backfill


class EarlyFrames:
    """`near` is how many slots apart two frames can be, and still agree.

    Attributes:
        held: by slot.
    """

    def __init__(self, near: int, rate: float) -> None:
        self._near = near
        self._unsupported_s = max(_UNSUPPORTED_S, AGREEING / rate)
        self.held: list[Arrival] = []

    def repeats(self, arrival: Arrival) -> bool:
        return any(held.link is arrival.link and held.raw == arrival.raw for held in self.held)

    def add(self, arrival: Arrival) -> None:
        bisect.insort(self.held, arrival, key=attrgetter("slot"))

    def overtake(self, arrival: Arrival, carries_on: bool) -> list[Arrival]:
        """Weigh a frame against the held ones that are stamped no earlier. Returns those that it shows to be strays.

        A twin's frame counts only against one that is far ahead, and only if it `carries_on` the stream.
        """
        strays = []
        for held in [held for held in self.held if held.slot >= arrival.slot]:
            is_far = held.slot - arrival.slot > self._near
            if held.link is arrival.link:
                held.overtaken += 1
                is_stray = held.slot == arrival.slot or (is_far and self._is_unsupported(held, arrival.at))
            elif is_far and carries_on:
                held.overtaken += 1
                is_stray = held.overtaken > 1
            else:
                continue
            if is_stray:
                self.held.remove(held)
                strays.append(held)
        return strays

    def agree(self, newest_slot: int) -> bool:
        """Whether enough of them agree. Near the `newest_slot`, frames that were overtaken may only be reordered."""
        slots = [held.slot for held in self.held if not (held.overtaken and held.slot - newest_slot <= self._near)]
        steps = [b - a <= self._near for a, b in pairwise(slots)]
        return len(self.held) > _MOST_HELD or any(a and b for a, b in pairwise(steps))

    def is_lone(self, arrival: Arrival) -> bool:
        return self._supported_at(arrival) == -math.inf

    def _is_unsupported(self, held: Arrival, now: float) -> bool:
        return now - max(held.at, self._supported_at(held)) > self._unsupported_s

    def _supported_at(self, arrival: Arrival) -> float:
        """When another held frame last agreed with this one."""
        others = (held for held in self.held if held is not arrival and abs(held.slot - arrival.slot) <= self._near)
        return max((held.at for held in others), default=-math.inf)
