"""Counts each block of each slot of one source, once: for the running filter's summaries and for files alike.

`Continuity` puts the frames in order and leaves out repeats and strays, as it does for `inspect`. Then:

- A block is in the first class that fits: lost, flagged, unsynchronised, modified, good.
- A frame that comes long after its slot was counted as lost, as from a device's buffer, takes that back.
- A source that is silent loses slots as the host's clock runs, so one that is down all day is seen to be.
- Timestamps that run ahead of the arrivals, or go back and carry on from there, are a jump, and lose nothing.
- Slots that fell while the filter itself was away are not counted at all.
"""

import math
from bisect import bisect_right
from collections import deque
from collections.abc import Sequence
from itertools import pairwise
from operator import itemgetter

import numpy as np

from c37118 import Configuration, FrameError, Layout
from c37118.framing import time_of
from c37118.timestamps import Schedule
from pdc_filter.conditioning import stat_policy
from pdc_filter.history import summaries
from pdc_filter.history.continuity import Continuity
from pdc_filter.history.layout import DAY_S, ON_CLOCK_S
from pdc_filter.history.summaries import DELAY_BOUNDS_MS, HOUR_S, Book, Pmus, Sheet, Span
from pdc_filter.recovery.channels import Ints

Arrival = tuple[bytes, float]
"""A frame, and its delay in seconds: NaN if that is not known."""

_SILENT_S = 15.0  # above the stalls of TCP and of an upstream PDC
_JUMP_S = 5.0  # a frame that comes this much sooner than the quickest has is on another clock
_STEP_BACK_S = 2.0  # old slots that come again for this long, with nothing newer between, are on another clock too
_REPEATS_KEPT = 100_000
_BACKFILL_S = HOUR_S
_LONGEST_BLIND_GAP_S = 31 * DAY_S  # with no arrival times to tell, a longer gap is taken for a jump
_HOLES_KEPT = 2000
_BATCH_FRAMES = 1024
_ABSENCES_KEPT = 16


class Accountant:
    """For one source.

    Args:
        began_s: the host's time from which a live source is expected.
        due: the spans of timestamps in which slots were expected, in order, if that is known. Otherwise they are from
            the first frame to the last.
    """

    def __init__(self, source: str, book: Book, began_s: float | None = None, due: Sequence[Span] = ()) -> None:
        self._due = due
        self.source = source
        self._book = book
        self._heard_s = began_s
        self._layout: Layout | None = None
        self._absences: list[Span] = []  # of the filter, by the host's clock
        self._schedule: Schedule
        self._pmus: Pmus = ()
        self._rate = 0.0
        self._next: int | None = None  # the first slot that has not been counted
        self._delay_s = 0.0  # of the newest frame
        self._least_delay_s = math.nan  # since its clock last jumped
        self._behind: list[tuple[int, Arrival]] = []  # a run of frames for slots that have had one
        self._recent: deque[int] = deque(maxlen=_REPEATS_KEPT)  # hashes of frames that came with no arrival time
        self._repeats: set[int] = set()  # the same, as of the start of that run
        self._batch_first = 0
        self._holes: list[tuple[int, int]] = []  # first and stop of the newest runs of lost slots
        self._batch: list[tuple[int, Arrival]] = []  # of one hour, each with the slots that were lost just before it
        self._hour = 0
        self._gap_slots: Ints = np.zeros(0, np.int64)  # by PMU, of the gap that is open

    def describe(self, config: Configuration, is_twin: bool = False) -> None:
        """The frames that follow are of this configuration. A twin's names do not replace its source's."""
        pmus = tuple((pmu.idcode, pmu.station or f"PMU {pmu.idcode}") for pmu in config.pmus)
        try:
            schedule, layout = config.schedule, Layout(config)
        except FrameError:  # it has no rate, and so no slots
            self._count_in_hand()
            self._layout = None
            return
        is_same_layout = self._layout is not None and (schedule, layout.size) == (self._schedule, self._layout.size)
        if is_same_layout and (is_twin or pmus == self._pmus):
            return
        self._count_in_hand()
        if self._next is not None and schedule.rate != self._rate:
            self._next, self._holes = math.floor((self._next - 1) / self._rate * schedule.rate) + 1, []
        self._schedule, self._layout, self._rate, self._pmus = schedule, layout, schedule.rate, pmus
        self._continuity = Continuity[Arrival](schedule.rate, self._enter)
        self._gap_slots = np.zeros(len(pmus), np.int64)
        if self._due and self._next is None:
            self._next = self._slot_from(self._due[0][0])

    def add(self, frame: bytes, arrival_s: float | None) -> None:
        if self._layout and len(frame) == self._layout.size:
            soc, fracsec, _ = time_of(frame)
            delay_s = math.nan if arrival_s is None else arrival_s - soc - fracsec / self._schedule.time_base
            self._heard_s = arrival_s
            self._continuity.add(self._schedule.slot(soc, fracsec), (frame, delay_s))

    def advance(self, now_s: float) -> None:
        """Count all that is settled by this time of the host's."""
        self._lose_silence(now_s, now_s - _SILENT_S)
        self._count_batch()
        self._absences = self._absences[-_ABSENCES_KEPT:]
        if abs(self._least_delay_s) > ON_CLOCK_S:
            self._book.note_off_clock(now_s, self.source, self._least_delay_s)

    def finish(self, now_s: float | None = None) -> None:
        """There will be no more frames. `now_s` is the host's time, for a live source."""
        self._count_in_hand()
        if now_s is not None:
            self._lose_silence(now_s, now_s)
        if self._due and self._layout:
            self._lose_until(self._slot_from(self._due[-1][1]))

    def excuse(self, since_s: float, until_s: float) -> None:
        """The filter was away for this span of the host's clock. Give them in order."""
        self._absences.append((since_s, until_s))

    def _count_in_hand(self) -> None:
        if self._layout:
            self._continuity.finish()
            self._count_batch()

    def _lose_silence(self, now_s: float, until_s: float) -> None:
        if self._layout and self._heard_s is not None and now_s - self._heard_s > _SILENT_S:
            self._continuity.finish()
            if self._next is None:
                self._next, self._least_delay_s = math.ceil(self._heard_s * self._rate), 0.0
            self._lose_until(math.floor((until_s - self._delay_s) * self._rate))

    def note_restored(self, output: str, block: int, time_s: float, blocks: int) -> None:
        if block < len(self._pmus):
            sheet = self._sheet(int(time_s // HOUR_S))
            if output not in sheet.restored:
                sheet.restored[output] = np.zeros(len(self._pmus), np.int64)
            sheet.restored[output][block] += blocks

    def note_suspect(self, block: int, time_s: float) -> None:
        if block < len(self._pmus):
            self._sheet(int(time_s // HOUR_S)).suspect[block] += 1

    def _enter(self, slot: int, arrival: Arrival) -> None:
        """Take the next frame from `Continuity`."""
        lost, delay_s = 0, arrival[1]
        if self._next is not None and slot != self._next:
            if self._is_jump(slot, delay_s):
                self._jump(slot, delay_s)
            elif slot < self._next:
                self._take_old(slot, arrival)
                return
            elif self._hour_of(self._next) == self._hour_of(slot) and not self._excused(slot):
                lost = slot - self._next
                self._note_hole(self._next, slot)
            else:
                self._lose_until(slot)
                self._count_batch()
        if (hour := self._hour_of(slot)) != self._hour or len(self._batch) >= _BATCH_FRAMES:
            self._turn_to(hour)
        if not self._batch:
            self._batch_first = slot - lost
        self._batch.append((lost, arrival))
        self._next, self._delay_s = slot + 1, delay_s
        if not self._least_delay_s <= delay_s:  # or it is not known yet
            self._least_delay_s = delay_s
        if math.isnan(delay_s):
            self._recent.append(hash(arrival[0]))
        if self._behind:
            self._behind = []

    def _is_jump(self, slot: int, delay_s: float) -> bool:
        assert self._next is not None
        ahead_s = (slot - self._next) / self._rate
        if ahead_s < 0:
            return ahead_s < -_BACKFILL_S
        early_s = self._least_delay_s - delay_s  # NaN with no arrival times
        return early_s > _JUMP_S if math.isfinite(early_s) else ahead_s > _LONGEST_BLIND_GAP_S

    def _jump(self, slot: int, delay_s: float) -> None:
        """Count on from this slot. Those that the old clock would have given meanwhile are lost."""
        if math.isfinite(moved_s := delay_s - self._delay_s):
            self._lose_until(slot + round(moved_s * self._rate))
        self._count_batch()
        self._next, self._holes, self._behind, self._least_delay_s = slot, [], [], math.nan

    def _take_old(self, slot: int, arrival: Arrival) -> None:
        """A frame for a slot that has been counted fills a hole, is a repeat, or shows that the clock has gone back."""
        if self._take_back(slot, arrival):
            return
        if not self._behind and math.isnan(arrival[1]):
            self._repeats = set(self._recent)
        if self._behind and slot <= self._behind[-1][0]:
            self._behind = []
        if hash(arrival[0]) in self._repeats:
            return
        self._behind.append((slot, arrival))
        (first, (_, first_delay_s)), behind = self._behind[0], self._behind
        if (span_s := (slot - first) / self._rate) < _STEP_BACK_S:
            return
        self._behind = []
        if not abs(arrival[1] - first_delay_s) > span_s / 2:  # a buffer is emptied faster than real time
            self._jump(first, first_delay_s)
            for old in behind:
                self._enter(*old)

    def _excused(self, stop: int) -> list[tuple[int, int]]:
        """The first and stop of each run of slots that was not expected, of those from the next up to this one."""
        first = self._next or 0
        spans = [(earlier[1], later[0]) for earlier, later in pairwise(self._due)]
        if self._absences and self._absences[-1][1] > first / self._rate + self._delay_s:
            spans += [(since_s - self._delay_s, until_s - self._delay_s) for since_s, until_s in self._absences]
        runs = ((self._slot_from(since_s), self._slot_from(until_s)) for since_s, until_s in spans)
        return sorted((away, back) for away, back in runs if away < stop and back > first)

    def _lose_until(self, stop: int) -> None:
        if self._next is None or stop <= self._next:
            return
        for away, back in self._excused(stop):
            self._lose(away)
            self._next = max(self._next, min(back, stop))
        self._lose(stop)

    def _slot_from(self, time_s: float) -> int:
        """The first at or after a timestamp."""
        return math.ceil(time_s * self._rate - 1e-3)

    def _lose(self, stop: int) -> None:
        assert self._next is not None
        if self._next < stop:
            self._note_hole(self._next, stop)
        while self._next < stop:
            self._turn_to(self._hour_of(self._next))
            end = min(stop, max(self._slot_from((self._hour + 1) * HOUR_S), self._next + 1))
            sheet = self._sheet(self._hour)
            sheet.counts[summaries.LOST] += end - self._next
            sheet.note_counted(self._next, end)
            self._gap_slots += end - self._next
            np.maximum(sheet.longest_gap_s, self._gap_slots / self._rate, out=sheet.longest_gap_s)
            self._next = end

    def _note_hole(self, first: int, stop: int) -> None:
        self._holes.append((first, stop))
        if len(self._holes) > 2 * _HOLES_KEPT:
            del self._holes[:_HOLES_KEPT]

    def _take_back(self, slot: int, arrival: Arrival) -> bool:
        """Count a frame in place of its slot's loss. Returns whether that slot was lost."""
        at = bisect_right(self._holes, slot, key=itemgetter(0)) - 1
        if at < 0 or slot >= self._holes[at][1]:
            return False
        first, stop = self._holes[at]
        self._holes[at : at + 1] = [(a, b) for a, b in ((first, slot), (slot + 1, stop)) if a < b]
        sheet = self._sheet(self._hour_of(slot))
        sheet.counts[summaries.LOST] -= 1
        self._count(sheet, [arrival])
        return True

    def _turn_to(self, hour: int) -> None:
        self._count_batch()
        if hour // 24 != self._hour // 24:
            self._gap_slots[:] = 0
        self._hour = hour

    def _count_batch(self) -> None:
        batch, self._batch = self._batch, []
        if not batch:
            return
        sheet, lost = self._sheet(self._hour), np.array([count for count, _ in batch])
        sheet.counts[summaries.LOST] += lost.sum()
        sheet.note_counted(self._batch_first, self._batch_first + int(lost.sum()) + len(batch))
        is_usable = self._count(sheet, [arrival for _, arrival in batch]) != summaries.FLAGGED
        # Number the slots from the batch's first. A gap runs from just after a PMU's last usable block.
        places = (lost + 1).cumsum()[:, None]
        last_usable = np.maximum.accumulate(
            np.vstack([-self._gap_slots, np.where(is_usable, places, -self._gap_slots)])
        )
        lengths = places - last_usable[:-1] - is_usable
        np.maximum(sheet.longest_gap_s, lengths.max(axis=0) / self._rate, out=sheet.longest_gap_s)
        self._gap_slots = places[-1] - last_usable[-1]

    def _count(self, sheet: Sheet, arrivals: list[Arrival]) -> Ints:
        """Enter frames that came. Returns (frames, pmus) the class of each block."""
        assert self._layout is not None
        stat = self._layout.stats([frame for frame, _ in arrivals])
        tests = [stat_policy.is_flagged(stat), stat & stat_policy.SYNC_LOST != 0, stat & stat_policy.MODIFIED != 0]
        classes = np.select(tests, [summaries.FLAGGED, summaries.UNSYNCHRONISED, summaries.MODIFIED], summaries.GOOD)
        sheet.counts += (classes == np.arange(len(summaries.CLASSES))[:, None, None]).sum(axis=1)
        delays_ms = 1000 * np.array([delay_s for _, delay_s in arrivals])
        bins = DELAY_BOUNDS_MS[:-1].searchsorted(delays_ms[np.isfinite(delays_ms)])
        sheet.delays += np.bincount(bins, minlength=len(DELAY_BOUNDS_MS))
        return classes

    def _hour_of(self, slot: int) -> int:
        return int((slot + 1e-3) / self._rate // HOUR_S)

    def _sheet(self, hour: int) -> Sheet:
        return self._book.sheet(hour, self.source, self._pmus, self._rate)
