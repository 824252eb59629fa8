"""Gathers values, in whatever packets they come, into whole instants. The rules, and their reasons:

- Instants close in order, as soon as nothing more can be expected: each signal has come, has sent a later value, or is
  no longer awaited. So a complete instant leaves at once, and a device that is steadily late loses nothing.
- A signal stops being awaited when it has been silent for the wait. So one dead device delays the others once.
  It is awaited again when it returns. An analog must first come twice in a row, as it may have a slower rate.
  With a wait that the user has set, it must also be within that of the others, or the engine would give up on them all.
- Unless the user has set a wait, time here is counted in rounds: one passes when a signal comes again, and opens an
  instant. So silence of the whole stream is delay and not loss, and a pause of this process loses nothing.
- An instant is overdue once most signals are the longest delay past it, and none opens much further ahead than that.
  So one device's wrong clock costs only its own values.
- When most devices have gone astray, the stream's time has moved, and is followed. The host's clock breaks a tie.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pdc_filter.conditioning.plan import MAX_DELAY_MS, TCP_WAIT_MS, OutputPlan
from sttpwire.errors import SttpError
from sttpwire.values import TICKS_PER_S, TIME_BITS, UNIX_EPOCH_TICKS, Flags, Ints, Mask, Singles, Values

MOST_AT_ONCE = 2_000  # instants in one call, whose values a subscriber's session keeps to some hundred packets

_LAST_SECOND = 2**32 - 2  # of a frame's SOC
_NEVER = -1  # as a slot
_LEAST_REACH = 2  # slots
_TIE = 1e-9  # in votes, which are sums of fractions
_AGREES_WITH_HOST_S = 5
_MOST_HELD_VALUES = 16 << 20  # in open instants, of 16 bytes each


class Patience(NamedTuple):
    """`is_by_clock` where the user has set a wait. It is half the engine's, so that a frame is in time for that."""

    wait_s: float = TCP_WAIT_MS / 2000
    longest_delay_s: float = MAX_DELAY_MS / 1000
    is_by_clock: bool = False

    @classmethod
    def of(cls, outputs: Sequence[OutputPlan]) -> "Patience":
        """What suits the least patient of the outputs that carry a source."""
        waits_ms = [TCP_WAIT_MS if output.wait_ms is None else output.wait_ms for output in outputs]
        if not outputs:
            return cls()
        is_by_clock = any(output.wait_ms is not None for output in outputs)
        wait_s = min(waits_ms) / 2000
        return cls(wait_s, max(min(output.longest_delay_s for output in outputs), wait_s), is_by_clock)


@dataclass(slots=True)
class Instant:
    """Each array is (signals,). One that did not come has NaN, and a time of 0."""

    slot: int
    value: Singles
    flags: Flags
    ticks: Ints
    began_at: float


def slots_of(ticks: Ints, rate: int) -> Ints:
    """The nearest, as Unix second x rate + frame number. A time that no frame can have is `_NEVER`."""
    seconds, rest = np.divmod((ticks & TIME_BITS) - UNIX_EPOCH_TICKS, TICKS_PER_S)
    slots = seconds * rate + (rest * rate + TICKS_PER_S // 2) // TICKS_PER_S
    return np.where((seconds >= 0) & (seconds <= _LAST_SECOND), slots, _NEVER)


class Instants:
    """For one connection and one list of signals.

    Args:
        expected: (signals,) those that are subscribed.
        is_steady: (signals,) those that surely come at every instant.
        device_of: (signals,) the number of each one's device.

    Attributes:
        late, astray, crowded: (signals,) values that were dropped: for an instant that had closed, for a time far from
            the others', and for an instant that already had a value of another time.
    """

    def __init__(
        self,
        expected: Mask,
        is_steady: Mask,
        device_of: Ints,
        rate: int,
        patience: Patience,
        unix_s: Callable[[], float] = time.time,
    ) -> None:
        self.patience, self._unix_s = patience, unix_s
        self._votes = expected / np.maximum(np.bincount(device_of, expected), 1)[device_of]  # a device has one in all
        self._rate, self._is_steady = rate, is_steady
        size = len(expected)
        self.late, self.astray, self.crowded = np.zeros((3, size), np.int64)
        self._open: dict[int, Instant] = {}
        self._closed_upto: int | None = None
        self._anchor: int | None = None  # a slot of the stream's present
        self._now = 0.0
        self._rounds_left = 0  # by which the values in hand may move that
        self._newest = np.full(size, _NEVER)
        self._heard_at = np.full(size, -math.inf)
        self._is_awaited = expected.copy()
        self._is_astray = np.zeros(size, bool)
        self._strays = Values.empty(size)._replace(signal=np.arange(size))  # the last of each, in case time has moved
        self._most_open = max(_MOST_HELD_VALUES // max(size, 1), _LEAST_REACH)

    @property
    def deadline(self) -> float:
        """When to call `tick`."""
        if not (self._open and self.patience.is_by_clock):
            return math.inf
        first = self._open[min(self._open)]
        heard_at = self._heard_at.max(where=self._lacking(first), initial=first.began_at)
        return float(heard_at) + self.patience.wait_s

    def add(self, values: Values, now: float) -> Iterator[Instant]:
        """Gives those that close. Raises SttpError if the values are of too many times to be any stream's."""
        parts = self._by_slot(values)
        if self.patience.is_by_clock:
            self._now = now
        else:
            self._rounds_left = int(np.bincount(values.signal).max()) if len(parts) > 1 else 1
        for slot, part in parts:
            if self._place(slot, part):
                yield from self._close()
            elif self._strays_win():
                yield from self._follow_strays()
        if len(parts) > 1:
            self._heard_at[values.signal[self._newest[values.signal] != _NEVER]] = self._now
        yield from self.tick(now)

    def tick(self, now: float) -> Iterator[Instant]:
        """Gives those whose wait has run out."""
        if self.patience.is_by_clock:
            self._now = now
        return self._close(gives_up=True)

    def flush(self) -> Iterator[Instant]:
        for slot in sorted(self._open):
            self._closed_upto = self._anchor = slot
            yield self._open.pop(slot)

    def _by_slot(self, values: Values) -> list[tuple[int, Values]]:
        """In ascending order, which is each signal's own order."""
        if not values.size:
            return []
        if not np.count_nonzero(values.ticks != values.ticks[0]):
            return [(int(slots_of(values.ticks[:1], self._rate)[0]), values)]
        slots = slots_of(values.ticks, self._rate)
        order = slots.argsort(kind="stable")
        slots, values = slots[order], values.only(order)
        edges = [0, *(np.flatnonzero(slots[1:] != slots[:-1]) + 1).tolist(), len(slots)]
        if len(edges) - 1 > MOST_AT_ONCE:
            raise SttpError(f"its packets span more than the limit of {MOST_AT_ONCE:,} instants at once")
        return [(int(slots[start]), values.only(slice(start, end))) for start, end in pairwise(edges)]

    def _place(self, slot: int, part: Values) -> bool:
        """Returns whether the values had a place."""
        signals = part.signal
        if self._anchor is None and slot != _NEVER:
            self._anchor = slot
        before = self._newest[signals]
        reach = max((self.patience.longest_delay_s + self.patience.wait_s) * self._rate, _LEAST_REACH)
        is_far = slot == _NEVER or self._anchor is None or abs(slot - self._anchor) > reach
        behind = 0 if self._closed_upto is None else self._closed_upto + 1 - slot
        is_overdue = self._anchor is not None and slot <= self._anchor and self._is_overdue(slot)
        is_late = behind > 0 or (is_overdue and slot not in self._open)
        self._newest[signals] = _NEVER if is_far else slot
        if is_far or is_late:
            has_strayed = is_far | (slot < before) | self._is_astray[signals]
            self._note_strays(part.only(has_strayed), slot)
            self.late[signals[~has_strayed & (slot > before)]] += 1  # an exact repeat is no loss
            signals, before = signals[~has_strayed], before[~has_strayed]
        else:
            self._store(slot, part)
            self._is_astray[signals] = False
        self._heard_at[signals] = self._now
        breaks_the_wait = self.patience.is_by_clock and behind > max(self.patience.wait_s * self._rate, 1)
        if not (breaks_the_wait or is_overdue):
            self._is_awaited[signals] |= self._is_steady[signals] | (slot == before + 1)
        return not (is_far or is_late)

    def _store(self, slot: int, part: Values) -> None:
        if (instant := self._open.get(slot)) is None:
            if self._rounds_left and self._heard_at[part.signal].max() == self._now:
                self._rounds_left -= 1
                self._now += 1 / self._rate
            size = len(self._newest)
            blank = np.full(size, np.nan, np.float32), np.zeros(size, np.uint32), np.zeros(size, np.int64)
            instant = self._open[slot] = Instant(slot, *blank, self._now)
        elif np.count_nonzero(had := instant.ticks[part.signal]):
            self.crowded[part.signal[(had != 0) & (had != part.ticks)]] += 1
            part = part.only(had == 0)
        instant.value[part.signal] = part.value
        instant.flags[part.signal] = part.flags
        instant.ticks[part.signal] = part.ticks

    def _note_strays(self, part: Values, slot: int) -> None:
        self.astray[part.signal] += 1
        if slot != _NEVER:
            self._is_astray[part.signal] = True
            self._strays.put(part.signal, part)

    def _strays_win(self) -> bool:
        if not np.count_nonzero(self._is_astray):
            return False
        lead = self._votes[self._is_astray].sum() - self._votes[self._is_awaited & ~self._is_astray].sum()
        if abs(lead) > _TIE or self._anchor is None:
            return bool(lead > 0)
        host = self._unix_s() * self._rate
        return abs(self._middle_stray() - host) < min(abs(self._anchor - host), _AGREES_WITH_HOST_S * self._rate)

    def _middle_stray(self) -> int:
        slots = slots_of(self._strays.ticks[self._is_astray], self._rate)
        return int(np.sort(slots)[len(slots) // 2])

    def _is_overdue(self, slot: int) -> bool:
        is_past = self._is_awaited & (self._newest >= slot + self.patience.longest_delay_s * self._rate)
        return bool(2 * np.count_nonzero(is_past) > np.count_nonzero(self._is_awaited))

    def _follow_strays(self) -> Iterator[Instant]:
        yield from self.flush()
        strays = self._strays.only(self._is_astray)
        self.astray[strays.signal] -= 1
        self._anchor = self._middle_stray()
        self._closed_upto = None
        self._newest.fill(_NEVER)
        self._is_astray.fill(False)
        for slot, part in self._by_slot(strays):
            self._place(slot, part)
        yield from self._close()

    def _lacking(self, instant: Instant) -> Mask:
        lacking: Mask = self._is_awaited & (self._newest < instant.slot) & (instant.ticks == 0)
        return lacking

    def _close(self, gives_up: bool = False) -> Iterator[Instant]:
        """It gives up only after all that has been read is in its place."""
        while self._open:
            first = self._open[min(self._open)]
            lacking = self._lacking(first)
            if self._now - first.began_at >= self.patience.wait_s and gives_up:
                silent = lacking & (self._heard_at <= self._now - self.patience.wait_s)
                self._is_awaited &= ~silent
                lacking &= ~silent
            if np.count_nonzero(lacking):
                if len(self._open) <= self._most_open and not self._is_overdue(first.slot):
                    return
                self._is_awaited &= ~lacking
            self._closed_upto = self._anchor = first.slot
            yield self._open.pop(first.slot)
