"""One path from a source: when its frames are expected, and when one of them counts as lost."""

import math

from pdc_filter.conditioning.plan import TCP_WAIT_MS, UDP_WAIT_MS, LinkPlan

AT_ONCE = -math.inf
NEVER = math.inf

# Delay only ever adds to a frame's travel time, so the quickest recent frame shows the true delay. The window is
# long enough to hold a device's batch, and short enough that a lasting change is learnt in half a second.
_WINDOW_S = 0.25
_WINDOW_FRAMES = 3
_FORGETTING = 0.01  # seconds per second by which the least delay ever seen is let rise; well above any clock drift


class Link:
    """Learns the arrival time of index 0, from which every index's expected arrival follows."""

    def __init__(self, plan: LinkPlan, rate: float) -> None:
        self.name, self.ordered = plan.name, plan.ordered
        self._default_wait_s = (TCP_WAIT_MS if plan.ordered else UDP_WAIT_MS) / 1000
        self.up = False
        self.newest: int | None = None
        self.heard_at = -math.inf
        self._period_s = 1 / rate
        self._origin = self._quickest = self._previous = self._least = math.inf
        self._window_opened, self._window_frames = -math.inf, 0
        self._steady = False  # the last two windows showed the same delay

    def relearn(self) -> None:
        """The source's clock has jumped, so the next frame sets the delay."""
        self.newest = None
        self._origin = self._quickest = self._least = math.inf
        self._steady, self._window_frames = False, 0

    def heard(self, index: int, at: float, max_gap_s: float) -> None:
        """After a silence too long to fill, the delay is learnt afresh: a backlog must not look overdue."""
        silence_s = at - self.heard_at
        if silence_s > _WINDOW_S and silence_s > max(max_gap_s, _WINDOW_FRAMES * self._period_s):
            self._origin = self._quickest = math.inf
            self._steady, self._window_frames = False, 0
        origin = at - index * self._period_s
        if self._window_frames >= _WINDOW_FRAMES and at - self._window_opened >= _WINDOW_S:
            self._steady = abs(self._quickest - self._previous) < _WINDOW_S / 2
            self._origin = self._previous = self._quickest
            self._quickest = math.inf
            self._window_frames = 0
        if not self._window_frames:
            self._window_opened = at
        self._window_frames += 1
        if origin < self._quickest:
            self._quickest = origin
            self._origin = min(self._origin, origin)
        risen = self._least + _FORGETTING * (silence_s if 0 <= silence_s < 1 else 1)
        self._least = origin if origin < risen else risen
        self.heard_at = at
        if self.newest is None or index > self.newest:
            self.newest = index

    def expected_at(self, index: int) -> float:
        return self._origin + index * self._period_s

    def early_by_s(self, index: int, at: float) -> float:
        """How much quicker than any frame before this one seems to have travelled. A backlog does not fool it."""
        return self._least + index * self._period_s - at

    def due_index(self, now: float) -> float:
        """The index that should be arriving now; minus infinity until a frame has come."""
        return (now - self._origin) / self._period_s

    def wait_s(self, chosen_s: float | None) -> float:
        """An output's wait, or failing that the transport's."""
        return self._default_wait_s if chosen_s is None else chosen_s

    def lost_at(self, index: int, wait_s: float | None, patience: int) -> float:
        """When to stop waiting for this link's copy of a slot.

        A link that has fallen silent is awaited for `patience` slots, and then holds nobody up. One that is further
        behind than that is awaited only if its delay is steady: it is distant, not working off a backlog.
        """
        if self.newest is None or (self.ordered and self.newest >= index):
            return AT_ONCE
        if index > self.newest + patience and not self._steady:
            return AT_ONCE
        return self.expected_at(min(index, self.newest + patience)) + (self.wait_s(wait_s) if self.up else 0)
