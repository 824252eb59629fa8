"""Frames that are stamped no later than the newest: backfill, a clock that has stepped back, or a wild timestamp.

A *run* is the old frames that have come since the last live one. The rules, and their reasons:

- A clock that has stepped back goes on at the source's usual pace, with no live frames between. Three frames show it.
  It takes a second of them if they are exact repeats, as when a source loops, or if there is any sign of backfill.
- Old frames that come faster than that, or between live ones, are a device emptying its buffer.
- One or two that came in place of live frames, and not besides them, are those frames with wild timestamps.
  After an outage of over a second, they are more likely the start of backfill.
"""

import bisect
import math
from array import array
from collections import deque

from pdc_filter.conditioning.inputs.early import AGREEING
from pdc_filter.conditioning.inputs.epochs import Arrival
from pdc_filter.conditioning.inputs.links import NO_POSITION

_PACED = 0.75  # of the source's usual pace
_RECENT_S = 2.0  # how long backfill makes more of it likely
_HELD_S = 15.0  # a stall can hide a step back for as long as a link may be silent
_MOST_EDGES = 1024  # 8 kB for a source


class PositionSet:
    """Positions, as ranges. When there are too many, the oldest two are joined, so it errs towards yes."""

    def __init__(self) -> None:
        self._edges = array("q")  # each range's first position and the one after its last

    def __contains__(self, position: int) -> bool:
        return bisect.bisect_right(self._edges, position) % 2 == 1

    def append(self, first: int, stop: int) -> None:
        """Add a range that is later than all the others."""
        edges = self._edges
        if edges and edges[-1] >= first:
            edges[-1] = stop
        else:
            edges.extend((first, stop))
            self._trim()

    def discard(self, position: int) -> None:
        edges = self._edges
        at = bisect.bisect_right(edges, position)
        if at % 2:
            first, stop = edges[at - 1 : at + 1]
            ranges = (first, position), (position + 1, stop)
            edges[at - 1 : at + 1] = array("q", [edge for pair in ranges if pair[0] < pair[1] for edge in pair])
            self._trim()

    def _trim(self) -> None:
        if len(self._edges) > _MOST_EDGES:
            del self._edges[1:3]


class Holes:
    """What a source has not delivered, further back than the store keeps frames.

    Attributes:
        empty: positions since `first` that have had no frame.
        unmeasured: those, and the ones whose frame needed repair, and all before `first`.
    """

    def __init__(self, first: int) -> None:
        self.empty = PositionSet()
        self.unmeasured = PositionSet()
        self.unmeasured.append(NO_POSITION, first)

    def skip(self, first: int, stop: int) -> None:
        self.empty.append(first, stop)
        self.unmeasured.append(first, stop)

    def fill(self, position: int, is_whole: bool) -> None:
        self.empty.discard(position)
        if is_whole:
            self.unmeasured.discard(position)


class OldFrames:
    """The present run. `near` is how many frames make a second's worth.

    Attributes:
        count: frames in it.
        held: those of them that are still undecided, as they came.
        novel: how many of those are no exact repeats.
    """

    def __init__(self, near: int, rate: float) -> None:
        self._near = near
        self._rate = rate
        self._recent: deque[Arrival] = deque(maxlen=near)
        self._backfill_at = -math.inf
        self.count = 0
        self.held: deque[Arrival] = deque()
        self.novel = 0
        self._missed = 0  # live slots that have been skipped since it began

    @property
    def is_overfull(self) -> bool:
        return len(self.held) > _HELD_S * self._rate + AGREEING

    def repeats(self, arrival: Arrival) -> bool:
        return bool(self.held) and self.held[-1].raw == arrival.raw

    def note(self, arrival: Arrival) -> None:
        """Count a frame, whether it is held or not."""
        if self._recent and not 0 < arrival.slot - self._recent[-1].slot <= self._near:
            self._recent.clear()  # a clock goes forward
        self._recent.append(arrival)
        self.count += 1

    def hold(self, arrival: Arrival, is_repeat: bool) -> None:
        self.held.append(arrival)
        self.novel += not is_repeat

    def is_step_back(self, pace: float, timed: bool) -> bool:
        """Whether the run shows a new clock. `pace` is the source's usual arrival time over stream time."""
        first, last = self._recent[0], self._recent[-1]
        if last.at - first.at < _PACED * min(pace, 1) * (last.slot - first.slot) / self._rate:
            return False
        if len(self._recent) == self._near:
            return bool(self.held) or timed
        is_plain = min(self.novel, len(self._recent)) >= AGREEING and last.at - self._backfill_at > _RECENT_S
        return timed and is_plain

    def leads_into(self, arrival: Arrival) -> bool:
        """Whether a frame that looks live only carries on a step back of a few slots, or one hidden by a stall."""
        return self.novel >= AGREEING - 1 and self.novel == len(self.held) and arrival.slot == self.held[-1].slot + 1

    def outlasts(self, skipped: int) -> bool:
        """Take a live frame. Where frames can be reordered, the first may be a straggler from before a step back."""
        self._missed += max(skipped, 0)
        if not self.novel or self.held[0].link.ordered or self.held[0].overtaken:
            return False
        self.held[0].overtaken = 1
        return True

    def are_wild(self) -> bool:
        """Whether the held frames came in place of live ones. With no live frame to tell, they did not."""
        is_unexpected = bool(self.held) and self.held[0].at - self._backfill_at > _RECENT_S
        return is_unexpected and self.count < AGREEING and self.count <= self._missed <= self._near

    def backfilled(self, at: float) -> None:
        self._backfill_at = at

    def end(self) -> list[Arrival]:
        """Returns the frames that were still held."""
        held = list(self.held)
        self.held.clear()
        self._recent.clear()
        self.count = self.novel = self._missed = 0
        return held
