"""Count the gaps and the disorder in a sequence of slots, in bounded memory."""

import heapq
import math
from collections.abc import Callable
from typing import Generic, TypeVar

Content = TypeVar("Content")

_REORDER_S, _REORDER_SLOTS = 5.0, 10  # further from its neighbours than both, a frame is a stray or a jump
_GAPS_KEPT = 5


class PmuGaps:
    """Gaps as the reports count them: PMU by PMU, each run of slots in which its block is absent or lacks a value.

    Attributes:
        count: such runs.
        blocks: the blocks in them.
    """

    def __init__(self, pmus: int) -> None:
        self.count = 0
        self.blocks = 0
        self._everyone = (1 << pmus) - 1
        self._lacking = 0
        self._slot: int | None = None

    def add(self, slot: int, lacking: int) -> None:
        """Take the next slot that has a frame. `lacking` has a bit for each PMU."""
        if self._slot is not None and slot > self._slot + 1:
            self._note(self._everyone, slot - self._slot - 1)
        self._note(lacking, 1)
        self._slot = slot

    def _note(self, lacking: int, slots: int) -> None:
        self.count += (lacking & ~self._lacking).bit_count()
        self.blocks += lacking.bit_count() * slots
        self._lacking = lacking


class Continuity(Generic[Content]):
    """Call `add` for each frame as it came, then `finish`. `in_order` is given each slot and its content, once.

    Attributes:
        first, last: the slots at the two ends.
        present, missing: slots with a frame, and slots between them without.
        gaps: runs of missing slots.
        longest: the length and first slot of the few longest gaps, longest first.
        duplicates: frames for a slot that had one.
        out_of_order: frames that filled a gap behind a later frame.
        strays: lone frames far from both neighbours.
        restarts: times that the slots began again, at a leap second or when the clock went back.
    """

    def __init__(self, rate: float, in_order: Callable[[int, Content], None] | None = None) -> None:
        self.first: int | None = None
        self.last: int | None = None
        self.present = self.missing = self.gaps = 0
        self.duplicates = self.out_of_order = self.strays = self.restarts = 0
        self.longest: list[tuple[int, int]] = []
        self._reach = max(_REORDER_SLOTS, math.ceil(_REORDER_S * rate))
        self._waiting: list[int] = []  # a heap of the slots that a late frame may still come between
        self._in_order = in_order
        self._seen: dict[int, Content] = {}  # of each of those slots
        self._newest: int | None = None
        self._settled: int | None = None
        self._doubtful: tuple[int, Content] | None = None

    def add(self, slot: int, content: Content) -> None:
        if self._doubtful is not None:
            (doubtful, its_content), self._doubtful = self._doubtful, None
            # Two far frames are a jump if they agree, or if they go on forwards as a sparse record does.
            onwards = self._newest is not None and self._newest < doubtful < slot
            if abs(slot - doubtful) <= self._reach or onwards:
                self._jump(doubtful, its_content)
            else:
                self.strays += 1
        if self._newest is not None and abs(slot - self._newest) <= self._reach:
            self._accept(slot, content)
        else:
            self._doubtful = slot, content

    def restart(self) -> None:
        """The slots that follow are not to be compared with those so far."""
        self._settle(math.inf)
        self._newest = self._settled = None
        self.restarts += 1

    def finish(self) -> None:
        if self._doubtful is not None and self._newest is None:
            self._accept(*self._doubtful)
        elif self._doubtful is not None:
            self.strays += 1
        self._doubtful = None
        self._settle(math.inf)

    def _jump(self, slot: int, content: Content) -> None:
        if self._newest is not None and slot < self._newest:
            self.restart()
        self._accept(slot, content)

    def _accept(self, slot: int, content: Content) -> None:
        if slot in self._seen:
            self.duplicates += 1
            return
        self._seen[slot] = content
        heapq.heappush(self._waiting, slot)
        if self._newest is not None and slot < self._newest:
            self.out_of_order += 1
        else:
            self._newest = slot
            self._settle(slot - self._reach)

    def _settle(self, before: float) -> None:
        while self._waiting and self._waiting[0] < before:
            slot = heapq.heappop(self._waiting)
            content = self._seen.pop(slot)
            if self._in_order:
                self._in_order(slot, content)
            if self._settled is not None and slot > self._settled + 1:
                length = slot - self._settled - 1
                self.missing, self.gaps = self.missing + length, self.gaps + 1
                self.longest = sorted([*self.longest, (length, slot - length)], key=lambda gap: -gap[0])[:_GAPS_KEPT]
            self.first = slot if self.first is None else self.first
            self.last = self._settled = slot
            self.present += 1
