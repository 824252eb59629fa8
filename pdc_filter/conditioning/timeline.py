"""Gives each frame of a source an index: a slot count that only goes forward, whatever the source's clock does.

The rules, and their reasons:

- The next slot is believed, and so is one that is due by the arrival clock. Those frames wait for nothing.
- Any other frame might carry a wild timestamp. Believing it would make the good frames after it late, so it is held
  until three frames agree, or until the old schedule carries on and shows it to be a stray.
- A step back into a slot that is still empty is a late frame. Three that collide with other data are a new epoch.
- A leap second announces itself in the time-quality byte, so it starts its epoch at once.
- When timestamps do not fit the declared rate, slots mean nothing, and frames are numbered as they come.
"""

import bisect
import math
from dataclasses import dataclass
from enum import Enum, auto
from itertools import pairwise
from typing import Protocol

from c37118 import Configuration, FrameError, Schedule, TimeQuality
from c37118.framing import time_of
from pdc_filter.conditioning.fit import Fit
from pdc_filter.conditioning.link import Link

_AGREEING = 3
_MAX_HELD = 16
_EARLY_SLOTS = 0.75  # how far ahead of the arrival clock a frame may be
_LAST_WORD_S = 60  # with nothing after it to tell, a frame this far ahead is taken for a stray
_PHASE_GAIN = 0.2
_ON_GRID_SLOTS = 0.1
_OCCURRED, _DELETED = int(TimeQuality.LEAP_OCCURRED), int(TimeQuality.LEAP_DELETED)


class Turn(Enum):
    """Why an epoch begins."""

    START = auto()
    HOLE = auto()  # the same schedule after a long silence
    JUMP = auto()
    LEAP = auto()


@dataclass(slots=True)
class Epoch:
    """A run of indices on one schedule.

    Attributes:
        first: its first index.
        offset: index minus slot.
        phase: how far past its slot a timestamp usually lies, in slots.
        loose: timestamps do not fit the rate, so frames pass untouched.
        time_quality: that of the frame which began it.
        skew_s, shift: where it lies among other sources; see `alignment`.
    """

    first: int
    offset: int
    phase: float
    time_quality: int
    loose: bool = False
    skew_s: float = 0.0
    shift: int = 0


@dataclass(slots=True)
class Arrival:
    raw: bytes
    link: Link
    at: float
    slot: int = 0
    residue: float = 0.0  # past the slot, in slots
    fits: bool = True
    overtaken: int = 0


class Listener(Protocol):
    issued: int  # the highest index that any output has passed
    max_gap: int
    horizon: int  # how many slots back frames are stored

    def stored(self, index: int) -> bytes | None: ...
    def begin(self, epoch: Epoch, turn: Turn, index: int, at: float) -> None: ...
    def accept(self, index: int, arrival: Arrival) -> None: ...
    def reject(self, arrival: Arrival, cause: str) -> None: ...
    def remark(self, message: str, warning: bool = True) -> None: ...


class Timeline:
    """With `every_hole`, no forward step is taken for a clock jump."""

    def __init__(self, config: Configuration, listener: Listener, *, timed: bool, every_hole: bool) -> None:
        self._listener, self._timed, self._every_hole = listener, timed, every_hole
        self.epoch: Epoch | None = None
        self.newest = -1
        self._floor = 0  # the first index that is numbered as the newest is
        self._ahead: list[Arrival] = []
        self._behind: list[Arrival] = []
        self._newest_at, self._pace = 0.0, 1.0  # the pace is arrival time over stream time
        self._quality, self._realign = 0, False
        self.reschedule(config)

    def reschedule(self, config: Configuration) -> None:
        """Take a configuration with the same rate. Frames of the old one must be settled first."""
        self._config, self._warned = config, False
        try:
            self.schedule, self._unscheduled = config.schedule, False
        except FrameError:
            self.schedule, self._unscheduled = Schedule(config.time_base or 1, config.data_rate or 1), True
        self._fit = Fit(self.schedule)
        self._second = max(1, round(self.schedule.rate))
        self._near = max(_AGREEING, self._second)

    def realign(self) -> None:
        """Have the next frame begin an epoch on the same schedule, so that it is placed afresh among other sources."""
        self._realign = True

    def stamp(self, index: int, epoch: Epoch) -> tuple[int, int]:
        """The SOC and FRACSEC that the source would have given this index."""
        return self.schedule.stamp(index - epoch.offset, epoch.phase if abs(epoch.phase) > _ON_GRID_SLOTS else 0.0)

    def offer(self, arrival: Arrival, leads: bool = True) -> None:
        """Place a frame. One from a twin that does not lead may fill slots, but never changes the schedule."""
        soc, fracsec, quality = time_of(arrival.raw)
        arrival.slot, arrival.residue = self.schedule.locate(soc, fracsec)
        if not leads:
            self._follow(arrival)
            return
        collides = self.epoch is not None and self._index(arrival) == self.newest
        arrival.fits = self._fit.judge(arrival.slot, arrival.residue, fracsec, arrival.raw, collides)
        epoch, loose = self.epoch, self._fit.broken or self._unscheduled
        if epoch is None or loose != epoch.loose:
            self._change_mode(arrival, loose)
        elif loose:
            self._advance(self.newest + 1, arrival)
        else:
            if quality & ~self._quality & _OCCURRED:
                self._leap(arrival, quality)
            index = self._index(arrival)
            if index == self.newest + 1 and not self._ahead and not self._behind:
                self._advance(index, arrival)
            elif index <= self.newest or self._completes_step_back(arrival):
                self._step_back(index, arrival)
            else:
                self._step_forward(arrival)
        self._quality = quality

    def release(self, now: float) -> None:
        """Let go of the held frames that can now be believed."""
        while self._ahead and self._believed(now):
            self._take_first_held()

    def settle(self) -> None:
        """Decide on every held frame now, because no more will come to tell."""
        self._dismiss_behind()
        while self._ahead:
            first = self._ahead[0]
            if self._index(first) - self.newest <= _LAST_WORD_S * self._second and not first.overtaken:
                self._take_first_held()
            else:
                self._listener.reject(self._ahead.pop(0), "its timestamp is far ahead of its neighbours")

    def _index(self, arrival: Arrival) -> int:
        assert self.epoch is not None
        return arrival.slot + round(arrival.residue - self.epoch.phase) + self.epoch.offset

    def _advance(self, index: int, arrival: Arrival) -> None:
        epoch = self.epoch
        assert epoch is not None
        if self._timed and index - self.newest <= self._near:
            pace = (arrival.at - self._newest_at) * self.schedule.rate / max(1, index - self.newest)
            self._pace += (min(pace, _MAX_HELD) - self._pace) / _MAX_HELD
        if arrival.fits and not epoch.loose:
            epoch.phase += _PHASE_GAIN * (arrival.slot - index + epoch.offset + arrival.residue - epoch.phase)
        if self._realign or (abs(epoch.phase) > 0.6 and not epoch.loose):  # drifted nearer to another slot
            self._begin(Turn.HOLE, index, index, arrival, epoch.loose)
        self.newest, self._newest_at = index, arrival.at
        self._listener.accept(index, arrival)

    def _begin(self, turn: Turn, first: int, index: int, arrival: Arrival, loose: bool = False) -> None:
        if self.epoch is None or self.epoch.offset != index - arrival.slot:
            self._floor = first
        self.epoch = Epoch(first, index - arrival.slot, arrival.residue, time_of(arrival.raw)[2], loose)
        self._realign = False
        self._listener.begin(self.epoch, turn, index, arrival.at)

    def _restart(self, arrival: Arrival, loose: bool = False) -> None:
        """Begin an epoch with this frame, straight after whatever has arrived or left."""
        turn = Turn.START if self.epoch is None else Turn.JUMP
        index = max(self.newest, self._listener.issued) + 1
        self._begin(turn, index, index, arrival, loose)
        self._advance(index, arrival)

    def _change_mode(self, arrival: Arrival, loose: bool) -> None:
        held = sorted([*self._behind, *self._ahead], key=lambda a: (a.at, a.slot, a.residue))
        self._ahead, self._behind = [], []
        if loose and not self._warned:
            self._warned = True
            declared = f"DATA_RATE {self._config.data_rate} and TIME_BASE {self._config.time_base}"
            seen = "" if self._unscheduled else f" (one step was {self._fit.step_slots:.3g} slots)"
            self._listener.remark(
                f"timestamps do not fit {declared}{seen}, so frames pass untouched; check the device's settings"
            )
        first, *rest = *held, arrival
        self._restart(first, loose)
        for later in rest:
            self._advance(self.newest + 1, later)

    def _leap(self, arrival: Arrival, quality: int) -> None:
        """An added second repeats a SOC and a deleted one skips a SOC. Either way, the indices run on."""
        step = self._index(arrival) - self.newest
        change = -self._second if quality & _DELETED else self._second
        if self.schedule.data_rate < 0 or not 0 < step + change <= self._second:
            return
        index = self._index(arrival) + change
        self.settle()
        first = max(self.newest + 1, index - arrival.slot % self._second)
        self._begin(Turn.LEAP, first, index, arrival)

    def _follow(self, arrival: Arrival) -> None:
        if self.epoch is None or self.epoch.loose:
            return
        index = self._index(arrival)
        if self._in_reach(index):
            self._listener.accept(index, arrival)
        elif index > self.newest and self._is_due(index, arrival.link, arrival.at):
            self._step_forward(arrival)

    def _in_reach(self, index: int) -> bool:
        return max(self._floor, self.newest - self._listener.horizon) <= index <= self.newest

    def _is_due(self, index: int, link: Link, now: float) -> bool:
        return index == self.newest + 1 or (self._timed and index <= link.due_index(now) + _EARLY_SLOTS)

    def _step_forward(self, arrival: Arrival) -> None:
        self._dismiss_behind()
        for held in [held for held in self._ahead if held.slot >= arrival.slot]:
            if held.raw == arrival.raw:
                self._ahead.remove(held)
                arrival = Arrival(held.raw, arrival.link, held.at, held.slot, held.residue, held.fits, held.overtaken)
                self._listener.reject(held, "")
                continue
            held.overtaken += 1
            far = held.slot - arrival.slot > self._near and held.overtaken >= _AGREEING
            if far or held.slot == arrival.slot or (self._timed and held.link.ordered):
                self._ahead.remove(held)
                self._listener.reject(held, "its timestamp is ahead of its neighbours")
        bisect.insort(self._ahead, arrival, key=lambda a: a.slot)
        self.release(arrival.at)

    def _believed(self, now: float) -> bool:
        ahead, first = self._ahead, self._ahead[0]
        index = self._index(first)
        if first.overtaken:  # reordered or wild: wait to see whether another frame claims its slot
            if index == self.newest + 1 and any(not later.overtaken for later in ahead):
                return True
        elif (first.fits or index == self.newest + 1) and self._is_due(index, first.link, now):
            return True
        steps = [b.slot - a.slot <= self._near for a, b in pairwise(ahead)]
        return len(ahead) > _MAX_HELD or any(a and b for a, b in pairwise(steps))

    def _take_first_held(self) -> None:
        arrival = self._ahead.pop(0)
        index = self._index(arrival)
        hole = index - self.newest - 1
        if hole < 0:
            self._listener.reject(arrival, "another frame has its slot")
        elif self._is_clock_jump(hole, arrival):
            self._restart(arrival)
        else:
            if hole > self._second:
                self._begin(Turn.HOLE, index, index, arrival)
            self._advance(index, arrival)

    def _is_clock_jump(self, hole: int, arrival: Arrival) -> bool:
        """A source that runs in real time has skipped far more time than has passed."""
        if self._every_hole or not self._timed or self._pace < 0.5 or hole <= max(self._listener.max_gap, self._near):
            return False
        return arrival.link.early_by_s(self.newest + hole + 1, arrival.at) > 0.75 * hole / self.schedule.rate

    def _completes_step_back(self, arrival: Arrival) -> bool:
        """After a step back of two slots, the third frame is new to both schedules."""
        return self._collisions() == _AGREEING - 1 and arrival.slot == self._behind[-1].slot + 1

    def _collisions(self) -> int:
        return sum(self._listener.stored(self._index(held)) != held.raw for held in self._behind)

    def _step_back(self, index: int, arrival: Arrival) -> None:
        if any(held.raw == arrival.raw for held in self._behind):
            self._listener.reject(arrival, "")
            return
        if self._behind and abs(arrival.slot - self._behind[-1].slot) > self._near:
            self._dismiss_behind()
        if self._in_reach(index) and self._listener.stored(index) is None and not self._collisions():
            self._listener.accept(index, arrival)
            return
        self._behind.append(arrival)
        # Exact repeats are duplicates, unless they go on for a second, as when a source loops.
        if self._collisions() >= _AGREEING or len(self._behind) >= self._near:
            (first, *rest), self._behind = sorted(self._behind, key=lambda a: a.slot), []
            self.settle()
            self._restart(first)
            self._ahead = rest
            while self._ahead:
                self._take_first_held()

    def _dismiss_behind(self) -> None:
        behind, self._behind = self._behind, []
        for held in behind:
            index = self._index(held)
            stored = self._listener.stored(index)
            if stored is None and self._in_reach(index):
                self._listener.accept(index, held)
            else:
                self._listener.reject(held, "" if stored == held.raw else "its timestamp is behind its neighbours")


def slots_in(seconds: float, rate: float) -> int:
    """How many whole slots fit, allowing for the rounding of a decimal such as 0.1."""
    return math.floor(seconds * rate + 1e-6)
