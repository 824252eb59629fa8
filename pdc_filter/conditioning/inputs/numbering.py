"""One source's epochs: where each begins, and how it lies on the time axis.

Positions run straight on through a leap second, and through a jump of a clock that the other sources do not share.
They move only when the axis places a source afresh. If that is backwards, the frames in the way are erased.
"""

import math
from dataclasses import replace

from c37118 import TimeQuality
from c37118.framing import time_quality_of
from pdc_filter.conditioning.frames.stream import Stream
from pdc_filter.conditioning.inputs.axis import TimeAxis
from pdc_filter.conditioning.inputs.epochs import Arrival, Epoch
from pdc_filter.conditioning.inputs.links import NO_POSITION
from pdc_filter.conditioning.inputs.store import Row
from pdc_filter.conditioning.inputs.writer import RowWriter

_PHASE_GAIN = 0.2
_DRIFTED_SLOTS = 0.6  # past half a slot, with room for jitter
_UNBROKEN_S = 0.25  # a jump after no longer a silence than this follows straight on from the last frame
_DAY_S = 86_400
_DELETED = int(TimeQuality.LEAP_DELETED)


class Numbering:
    """The methods that begin an epoch return the position of the frame that begins it.

    Attributes:
        epoch: the newest; None until a frame has come.
        earlier: the one before the clock last changed, while frames may still come for it.
        is_adrift: have the next frame placed afresh among the other sources.
    """

    def __init__(self, row: Row, writer: RowWriter, axis: TimeAxis) -> None:
        self._row = row
        self._writer = writer
        self._axis = axis
        self._rate = row.rate
        self._second = max(1, round(row.rate))
        self.epoch: Epoch | None = None
        self.earlier: Epoch | None = None
        self.is_adrift = False
        self._changed_at = NO_POSITION  # the first position since `earlier`
        self._leapt_at = NO_POSITION

    @property
    def newest(self) -> int:
        """The highest position that has been given out."""
        newest: int = self._row.store.numbered.item(self._row.number)
        return newest

    def configure(self, stream: Stream, shared: Stream) -> None:
        """A configuration at the same rate applies from the next position on."""
        if self.epoch is not None:
            first = max(self.newest + 1, self.epoch.first)
            void_from = self.epoch.void_from if first == self.epoch.first else first
            self.epoch = replace(self.epoch, stream=stream, shared=shared, first=first, void_from=void_from)
            self.earlier = None
            self._writer.begin(self.epoch)

    def advance(self, position: int, arrival: Arrival) -> int:
        """Take the next newest frame. Returns its position, which is another if the source had to be placed afresh."""
        epoch = self.epoch
        assert epoch is not None
        if arrival.fits and not epoch.loose:
            epoch.phase += _PHASE_GAIN * (arrival.slot + epoch.offset - position + arrival.residue - epoch.phase)
        position_s = position / self._rate
        is_back = position - self.newest > self._second and position > epoch.first
        is_back_astray = is_back and not self._axis.is_common(epoch.skew_s)  # it may have missed a leap second
        if self.is_adrift or is_back_astray or self._axis.is_far_ahead(self._row, position_s, arrival.at):
            position = self._move(arrival, self._place(arrival, None), epoch.loose)
        elif abs(epoch.phase) > _DRIFTED_SLOTS and position == self.newest + 1:
            skew_s = self._axis.after_drift(epoch.skew_s, (position - arrival.slot) / self._rate)
            position = self._move(arrival, skew_s, epoch.loose)
        return position

    def by_arrival(self, arrival: Arrival) -> int:
        """The position for a frame whose timestamp means nothing. A source that is slow leaves holes, not a backlog."""
        due = math.floor((arrival.at - self._axis.origin_s) * self._rate) if self._row.timed else NO_POSITION
        return max(self.newest + 1, due)

    def jump(self, arrival: Arrival, loose: bool = False, is_spent: bool = False) -> int:
        """Begin an epoch on a new clock. If the frame `is_spent` already, the epoch begins with the one after it."""
        before = self.epoch
        continuing_s = None
        if before is not None:
            due = arrival.link.due_position(arrival.at) if self._row.timed else -math.inf
            is_unbroken = due - self.newest <= 1 + _UNBROKEN_S * self._rate
            continuing_s = (self.newest + (not is_spent) if is_unbroken else round(due)) / self._rate
        position = self._move(arrival, self._place(arrival, continuing_s, jumped=True), loose, is_spent)
        if before is not None and continuing_s is not None and not (loose or before.loose):
            self._writer.clock_moved(before.position(arrival) / self._rate - continuing_s, "a clock jump", warning=True)
        return position

    def after_leap(self, arrival: Arrival, quality: int) -> int | None:
        """The position of a frame that says a leap second has occurred, if that can be so.

        An added second repeats a SOC and a deleted one skips a SOC. Either way, the positions run on.
        """
        assert self.epoch is not None
        position = self.epoch.position(arrival) + (-self._second if quality & _DELETED else self._second)
        if self._rate < 1 or self.newest - self._leapt_at < self._row.reach or position <= self.newest:
            return None
        is_due = self._row.timed and abs(position - arrival.link.due_position(arrival.at)) < self._second / 2
        return position if position - self.newest <= self._second or is_due else None

    def leap(self, position: int, arrival: Arrival) -> int:
        """Begin the epoch that follows a leap second. Lost slots are stamped on their own side of it."""
        before = self.epoch
        assert before is not None
        into_day = arrival.slot % (_DAY_S * self._second)  # a leap second ends a day; a simulated one may not
        since = into_day if into_day < position - self.newest else arrival.slot % self._second
        self._writer.clock_moved((before.position(arrival) - position) / self._rate, "a leap second", warning=False)
        skew_s = self._place(arrival, position / self._rate)
        if arrival.slot + round(skew_s * self._rate) == position:
            first = max(self.newest + 1, position - since)
            self._begin(arrival, skew_s, first, void_from=first, leap=True)
        else:
            position = self._move(arrival, skew_s, loose=False)
        self._leapt_at = position
        return position

    def as_straggler(self, arrival: Arrival) -> int | None:
        """A frame's position by the `earlier` epoch, if it belongs there more likely than in the newest."""
        assert self.epoch is not None
        assert self.earlier is not None
        if self.newest - self._changed_at >= self._row.reach:
            self.earlier = None
            return None
        reached = self.newest if arrival.link.newest == NO_POSITION else arrival.link.newest
        position, as_current = self.earlier.position(arrival), self.epoch.position(arrival)
        is_nearer = abs(position - reached) < abs(as_current - reached)
        is_kept = max(self.earlier.first, self.newest - self._row.reach + 1) <= position < self._changed_at
        return position if is_nearer and is_kept else None

    def _place(self, arrival: Arrival, continuing_s: float | None, jumped: bool = False) -> float:
        return self._axis.place(self._row, arrival.slot / self._rate, arrival.at, continuing_s, jumped)

    def _move(self, arrival: Arrival, skew_s: float, loose: bool, is_spent: bool = False) -> int:
        """Begin an epoch with this frame, wherever the skew puts it."""
        first = arrival.slot + round(skew_s * self._rate) + is_spent
        following = self.newest + 1
        runs_on = first == following
        self._writer.renumber(first, arrival, runs_on)
        self._begin(arrival, skew_s, first, void_from=min(first, following), loose=loose)
        if not runs_on:
            self.earlier = None
        return first

    def _begin(
        self, arrival: Arrival, skew_s: float, first: int, void_from: int, loose: bool = False, leap: bool = False
    ) -> None:
        stream, shared, before = self._row.stream, self._row.shared, self.epoch
        assert stream is not None
        assert shared is not None
        offset, quality = round(skew_s * self._rate), time_quality_of(arrival.raw)
        phase = 0.0 if loose else arrival.residue
        self.epoch = Epoch(stream, shared, first, void_from, skew_s, offset, phase, quality, loose, leap)
        self.earlier = None if loose or before is None or before.loose else before
        self._changed_at = first
        self.is_adrift = False
        self._writer.begin(self.epoch, arrival)
