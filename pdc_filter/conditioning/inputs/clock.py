"""Gives each frame of a source its position, whatever the source's clock does.

The rules, and their reasons:

- The next slot is believed, and so is one that is due by the arrival clock. Those frames wait for nothing.
- A frame that is further ahead is held, as `early` describes. One that is older is judged as `backfill` describes.
- A leap second announces itself in the time-quality byte, so it starts its epoch at once.
- Among twins, only the link that `twin_clocks` lets lead can change the schedule. The others' frames are copies, or
  carry it on.
- When timestamps do not fit the declared rate, slots mean nothing, and frames are placed as they come.

`RowWriter` stores what is decided here, and begins the epochs.
"""

import math
from operator import attrgetter

from c37118 import TimeQuality
from c37118.framing import time_of
from pdc_filter.conditioning.frames.stream import Stream
from pdc_filter.conditioning.inputs.backfill import OldFrames
from pdc_filter.conditioning.inputs.early import AGREEING, EarlyFrames
from pdc_filter.conditioning.inputs.epochs import Arrival, Epoch
from pdc_filter.conditioning.inputs.numbering import Numbering
from pdc_filter.conditioning.inputs.rate_fit import RateFit
from pdc_filter.conditioning.inputs.twin_clocks import Role
from pdc_filter.conditioning.inputs.writer import RowWriter
from pdc_filter.conditioning.plan import MAX_GAP_S, SourcePlan, slots_in

_EARLY_SLOTS = 0.75  # how far ahead of the arrival clock a frame may be
_LAST_WORD_S = 60  # with nothing after it to tell, a frame this far ahead is taken for a stray
_PACE_FRAMES = 16  # the pace is a running mean of so many steps
_REAL_TIME_PACE = 0.5  # a source that is quicker is a replay, whose arrival times show no clock jump
_OCCURRED = int(TimeQuality.LEAP_OCCURRED)
_AHEAD = "its timestamp is ahead of its neighbours"
_DISAGREES = "its timestamp disagrees with its twin's"


class SourceClock:
    """One source at one rate.

    Attributes:
        time_quality: that of the last frame.
        max_gap_s: a step forward of up to this long is a hole, even if no time has passed.
    """

    def __init__(self, plan: SourcePlan, stream: Stream, numbering: Numbering, writer: RowWriter) -> None:
        self._timed = plan.timed
        self._never_jumps_forward = plan.recorded or not plan.timed
        self.numbering = numbering
        self.writer = writer
        self._rate = stream.channels.rate
        self._near = max(AGREEING, round(self._rate))
        self._early = EarlyFrames(self._near, self._rate)
        self._old = OldFrames(self._near, self._rate)
        self._pace = 1.0  # arrival time over stream time
        self.time_quality = 0
        self.max_gap_s = MAX_GAP_S
        self._schedule = stream.schedule
        self._fit = RateFit(stream.config, stream.schedule)
        self._has_warned = False

    @property
    def deadline(self) -> float:
        """When a held frame becomes due, and `tick` will let it go."""
        screened_at = self.writer.screen.deadline if self.writer.screen else math.inf
        if not self._early.held or (first := self._early.held[0]).overtaken or not first.fits:
            return screened_at
        return min(screened_at, first.link.earliest_at(self._epoch.position(first)))

    @property
    def _epoch(self) -> Epoch:
        assert self.numbering.epoch is not None
        return self.numbering.epoch

    @property
    def has_slots(self) -> bool:
        """Whether timestamps fit the rate."""
        return not self._fit.broken

    @property
    def is_calm(self) -> bool:
        """Whether the next frame on the grid would only be appended, so that it can be placed by `InStep`."""
        epoch = self.numbering.epoch
        if epoch is None or epoch.loose or self.writer.screen or self.numbering.earlier or self.numbering.is_adrift:
            return False
        return self._timed and self._fit.is_settled and not self.holds_frames

    @property
    def holds_frames(self) -> bool:
        """Whether any frames are still in doubt."""
        return bool(self._early.held or self._old.count)

    def reschedule(self, stream: Stream) -> None:
        """Take a configuration with the same rate. Frames of the old one must be settled first."""
        if not self._fit.is_for(stream.config):
            self._schedule = stream.schedule
            self._fit = RateFit(stream.config, stream.schedule)
            self._has_warned = False

    def offer(self, arrival: Arrival, role: Role = Role.LEADS) -> None:
        """Place a frame. One from a twin that does not lead may fill slots, but never changes the schedule."""
        numbering = self.numbering
        soc, fracsec, quality = time_of(arrival.raw)
        arrival.slot, arrival.residue = self._schedule.locate(soc, fracsec)
        if role is not Role.LEADS:
            self._take_twins(arrival, role)
            return
        if numbering.earlier is not None and self._took_straggler(arrival):
            return
        epoch = numbering.epoch
        position = epoch.position(arrival) if epoch else 0
        newest, has_twins = numbering.newest, self.writer.has_twins
        if not has_twins:
            self._fit.step_from(arrival)
        is_bridged = has_twins and position <= newest + 1 and not self._fit.broken
        arrival.fits = self._fit.judge(arrival, fracsec, position == newest, is_bridged)
        if epoch is None or epoch.loose != self._fit.broken:
            self._change_mode(arrival)
        elif epoch.loose:
            self._advance(numbering.by_arrival(arrival), arrival)
        else:
            if quality & ~self.time_quality & _OCCURRED and (leapt := numbering.after_leap(arrival, quality)):
                self.settle()
                position = numbering.leap(leapt, arrival)
            if position == numbering.newest + 1 and not (self._early.held or self._old.count):
                self._advance(position, arrival)
            else:
                self._place(position, arrival)
        self.time_quality = quality

    def tick(self, now: float) -> None:
        self._release(now)
        if self.writer.screen and now >= self.writer.screen.deadline:
            self.writer.flush_screen(now)

    def settle(self) -> None:
        """Decide on every held frame now, because no more will come to tell."""
        self._end_old_run()
        lone = [held for held in self._early.held if self._early.is_lone(held)]
        while self._early.held:
            first = self._early.held[0]
            limit = AGREEING if first.overtaken else _LAST_WORD_S * self._rate
            if self._epoch.position(first) - self.numbering.newest <= limit:
                self._take_first_early()
            elif first in lone:
                self.writer.reject(self._early.held.pop(0), _AHEAD)
            else:
                self.writer.pass_on(self._early.held.pop(0))

    def _place(self, position: int, arrival: Arrival) -> None:
        newest = self.numbering.newest
        if arrival.link.newest < position <= newest and self.writer.may_be_copy(position):  # its twin was quicker
            self._note_live(0)
            self._follow(arrival)
        elif position <= newest:
            self._step_back(position, arrival)
        elif self._old.leads_into(arrival):
            self._old.hold(arrival, is_repeat=False)
            self._restart(self._old.end())
        else:
            self._step_forward(position, arrival)

    def _advance(self, position: int, arrival: Arrival) -> None:
        slots = position - self.numbering.newest
        if 0 < slots <= self._near:
            pace = (arrival.at - self.writer.newest_at) * self._rate / slots
            self._pace += ((pace if pace < _PACE_FRAMES else _PACE_FRAMES) - self._pace) / _PACE_FRAMES
        self.writer.append(self.numbering.advance(position, arrival), arrival)

    def _restart(self, arrivals: list[Arrival]) -> None:
        """Begin an epoch on a new clock, with these frames."""
        self.settle()
        first, *rest = sorted(arrivals, key=attrgetter("slot"))
        self._advance(self.numbering.jump(first), first)
        self._early.held = rest
        while self._early.held:
            self._take_first_early()

    def _change_mode(self, arrival: Arrival) -> None:
        """Start, or go from slots to placing frames as they come, or back."""
        held = sorted([*self._old.end(), *self._early.held], key=attrgetter("at", "slot", "residue"))
        self._early.held = []
        if self._fit.broken and not self._has_warned:
            self._has_warned = True
            self.writer.remark(self._fit.warning)
        first, *rest = *held, arrival
        self._advance(self.numbering.jump(first, loose=self._fit.broken), first)
        for later in rest:
            self._advance(self.numbering.newest + 1, later)

    # Frames that are ahead.

    def _step_forward(self, position: int, arrival: Arrival) -> None:
        if self._early.repeats(arrival):
            self.writer.repeat()
            return
        self._note_live(position - self.numbering.newest - 1)
        self._overtake_early(arrival, carries_on=True)
        self._early.add(arrival)
        self._release(arrival.at)

    def _release(self, now: float) -> None:
        """Let go of the held frames that can now be believed."""
        while self._early.held and self._is_believed(self._early.held[0], now):
            self._take_first_early()

    def _overtake_early(self, arrival: Arrival, carries_on: bool) -> None:
        for stray in self._early.overtake(arrival, carries_on):
            self.writer.reject(stray, _AHEAD)

    def _is_due(self, position: int, arrival: Arrival, now: float) -> bool:
        is_next = position == self.numbering.newest + 1
        return is_next or (self._timed and arrival.link.earliest_at(position) - now <= _EARLY_SLOTS / self._rate)

    def _is_believed(self, first: Arrival, now: float) -> bool:
        position, newest = self._epoch.position(first), self.numbering.newest
        if first.overtaken:  # reordered or wild: wait to see whether another frame claims its slot
            if position == newest + 1 and any(not later.overtaken for later in self._early.held):
                return True
        elif (first.fits or position == newest + 1) and self._is_due(position, first, now):
            return True
        return self._early.agree(newest - self._epoch.offset)

    def _take_first_early(self) -> None:
        arrival = self._early.held.pop(0)
        position = self._epoch.position(arrival)
        hole = position - self.numbering.newest - 1
        is_another_stream = hole > self._near and arrival.overtaken  # live frames, among the backfill that came first
        if hole < 0:
            self.writer.insert(position, arrival, "its slot is taken")
        elif is_another_stream and self._early.is_lone(arrival):
            self.writer.reject(arrival, _AHEAD)
        elif is_another_stream or self._is_clock_jump(position, hole, arrival):
            self._advance(self.numbering.jump(arrival), arrival)
        else:
            self._advance(position, arrival)

    def _is_clock_jump(self, position: int, hole: int, arrival: Arrival) -> bool:
        """A source that runs in real time has skipped far more time than has passed."""
        if self._never_jumps_forward or self._pace < _REAL_TIME_PACE or hole <= self._longest_hole():
            return False
        return arrival.link.earliest_at(position) - arrival.at > 0.75 * hole / self._rate

    def _longest_hole(self) -> int:
        return max(self._near, slots_in(min(self.max_gap_s, MAX_GAP_S), self._rate))

    # Frames that are behind.

    def _step_back(self, position: int, arrival: Arrival) -> None:
        old, writer = self._old, self.writer
        if old.repeats(arrival):
            writer.repeat()
            return
        old.note(arrival)
        if writer.is_missing(position, arrival.link) and not old.novel:
            writer.backfill(position, arrival)
        else:
            old.hold(arrival, writer.is_repeat(position, arrival))
        if old.is_step_back(1.0 if arrival.link.keeps_real_time() else self._pace, self._timed):
            if held := old.end():
                self._restart(held)
            else:  # these frames have all gone into holes, so the new epoch begins after them
                self.numbering.jump(arrival, is_spent=True)
        elif old.count >= AGREEING and self._timed:
            self._release_backfill(arrival)
        if old.is_overfull:
            self._end_old_run()

    def _release_backfill(self, newest: Arrival) -> None:
        """Pass on what a quick run brings that is new. What collides is held, in case it is a step back after all."""
        old = self._old
        if old.count == AGREEING:
            undecided = list(old.held)
        elif old.held and old.held[-1] is newest:
            undecided = [newest]
        else:  # it went straight into a hole
            return
        for held in undecided:
            position = self._epoch.position(held)
            if self.writer.is_unmeasured(position) and not self.writer.is_repeat(position, held):
                old.held.remove(held)
                old.novel -= 1
                self.writer.backfill(position, held)

    def _note_live(self, skipped: int) -> None:
        if self._old.count and not self._old.outlasts(skipped):
            self._end_old_run()

    def _end_old_run(self) -> None:
        are_wild = self._old.are_wild()
        if not are_wild and self._old.novel + (self._old.count >= AGREEING):
            self._old.backfilled(self.writer.newest_at)
        for held in self._old.end():
            position = self._epoch.position(held)
            if self.writer.is_repeat(position, held):
                self.writer.repeat()
            elif self.writer.is_missing(position, held.link) or (self.writer.is_unmeasured(position) and not are_wild):
                self.writer.backfill(position, held)
            else:
                self.writer.reject(held, "its timestamp is behind its neighbours")

    def _took_straggler(self, arrival: Arrival) -> bool:
        """Place a frame that was stamped before the schedule changed, and was reordered or took a slower link."""
        position = self.numbering.as_straggler(arrival)
        if position is None or self.writer.has_passed(arrival.link, position):
            return False
        if not (self.writer.lacks(position, arrival.link) or self.writer.is_repeat(position, arrival)):
            return False
        self.writer.insert(position, arrival, _DISAGREES)
        return True

    # Twins.

    def _take_twins(self, arrival: Arrival, role: Role) -> None:
        if role is Role.STRAY:
            self.writer.reject(arrival, _DISAGREES)
        elif role is Role.REPLACES:
            self._restart([arrival])
        elif self.numbering.earlier is None or not self._took_straggler(arrival):
            self._follow(arrival)

    def _follow(self, arrival: Arrival) -> None:
        """Place a twin's frame on the schedule as it is."""
        epoch, newest = self.numbering.epoch, self.numbering.newest
        if epoch is None or epoch.loose:
            self.writer.repeat()
            return
        position = epoch.position(arrival)
        is_short_step = self.numbering.earlier is None and position - newest <= self._longest_hole()
        if position <= newest:
            self._overtake_early(arrival, carries_on=False)
            self.writer.insert(position, arrival, _DISAGREES)
        elif is_short_step or self._is_due(position, arrival, arrival.at):
            self._step_forward(position, arrival)
        else:
            self.writer.reject(arrival, _DISAGREES)
