"""From the cells of the time columns to Unix nanoseconds and back."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta, tzinfo
from functools import lru_cache

import numpy as np

from pdc_filter.archive.formats.table import stamps
from pdc_filter.archive.formats.table.read.blocks import Block
from pdc_filter.archive.formats.table.stamps import DAY, LEAP_SECOND, NO_OFFSET, SECOND, Shown, StampStyle, Texts
from pdc_filter.recovery.channels import Ints, Mask

MINUTE, HOUR = 60 * SECOND, 3600 * SECOND


@lru_cache(maxsize=16)
def _stated_offset(text: str) -> int:
    if not re.search(r"(?:Z|UTC|GMT|:[\d.,]+ ?[-+][\d:]+)$", text):
        return NO_OFFSET
    return int(stamps.parse_stamps([text], "dmy").offset_ns[0])


@dataclass(frozen=True)
class Part:
    """One column's share of the time.

    Attributes:
        unit_ns: of a count; 0 for a date or a time of day.
        zero: the count at the start of 1970.
        step_ns: it holds only whole steps, such as days.
        cycle_ns: it starts again after this long, or 0.
        base: it counts this many to the second, or 0.
    """

    column: int
    style: StampStyle
    unit_ns: int = 0
    zero: int = 0
    step_ns: int = 1
    cycle_ns: int = 0
    base: float = 0

    def read(self, texts: Texts) -> Shown:
        if not self.unit_ns:
            shown, offset, is_leap = stamps.parse_stamps(texts, self.style.order, self.style.base)
        else:
            shown = stamps.parse_counts(texts, self.unit_ns, self.zero, self.style.base)
            offset = np.full(len(texts), NO_OFFSET)
            is_leap = (self.cycle_ns == MINUTE) & (shown // SECOND == 60)
            shown[is_leap] -= SECOND
        known = shown != stamps.NO_TIME
        if self.base:
            shown[known] = np.rint(shown[known] * (SECOND / self.base))
        shown[known] = self._share(shown[known])
        return Shown(shown, offset, is_leap)

    def _share(self, time_ns: Ints) -> Ints:
        time_ns = time_ns - time_ns % self.step_ns
        return time_ns % self.cycle_ns if self.cycle_ns else time_ns

    def spell(self, time_ns: int, like: str) -> str:
        time_ns -= time_ns % self.step_ns
        if not self.unit_ns:
            return self.style.spell_stamp(time_ns, like)
        time_ns = time_ns % self.cycle_ns if self.cycle_ns else time_ns
        count = round(time_ns * self.base / SECOND) if self.base else time_ns
        return self.style.spell_count(count, self.unit_ns, self.zero, like)


@dataclass(frozen=True)
class TimeColumns:
    """The time of a row is the sum of its parts, plus `origin_ns` if they hold no date.

    Attributes:
        label, spelling: the names of the columns and how they are read, for the user.
        relative: the parts count from an arbitrary zero, so no time zone applies.
        cycle_ns: the parts start again after this long, as a time of day does, or 0.
        only_leap_seconds: read the rows of leap seconds, as the second that each repeats, and no others.
    """

    parts: tuple[Part, ...]
    label: str
    spelling: str
    zone: tzinfo = UTC
    origin_ns: int = 0
    relative: bool = False
    is_dated: bool = False
    cycle_ns: int = 0
    only_leap_seconds: bool = False

    @property
    def columns(self) -> list[int]:
        return [part.column for part in self.parts]

    def ahead_ns(self, time_ns: int, like: Sequence[str]) -> int:
        """How far these columns are ahead of the Unix time `time_ns`, in a row that is spelt like the cells `like`."""
        for text in like:
            if (offset := _stated_offset(text)) != NO_OFFSET:
                return offset - self.origin_ns
        if self.relative or self.zone is UTC:
            return -self.origin_ns
        local = datetime.fromtimestamp(time_ns // SECOND, self.zone)
        return int((local.utcoffset() or timedelta()).total_seconds()) * SECOND - self.origin_ns


@dataclass
class TimeReader:
    """One pass through a table. It remembers midnights, leap seconds, and the hour that summer time repeats."""

    time: TimeColumns
    _last_ns: int | None = None
    _first_ns: int | None = None
    _previous: tuple[int, bool] | None = None  # the last time, and whether it was of a repeated second
    _latest_ns: int = stamps.NO_TIME
    _days_gone_back: set[int] = field(default_factory=set)

    def read(self, block: Block) -> Ints:
        """Each row's Unix nanoseconds, or NO_TIME, or LEAP_SECOND."""
        parts = [part.read(block.stamps(part.column)) for part in self.time.parts]
        times: Ints = np.min([part.time_ns for part in parts], axis=0)
        known = times != stamps.NO_TIME
        shown = np.sum([part.time_ns[known] for part in parts], axis=0)
        stated = np.max([part.offset_ns[known] for part in parts], axis=0)
        local = self._unroll(shown) + self.time.origin_ns
        unix = local - np.where(stated == NO_OFFSET, self._zone_offsets(local), stated)
        is_leap = np.any([part.is_leap[known] for part in parts], axis=0) | self._repeated(unix)
        if self.time.only_leap_seconds:
            times[known] = np.where(is_leap, unix, stamps.NO_TIME)
        else:
            times[known] = np.where(is_leap, LEAP_SECOND, unix)
        return times

    def _repeated(self, unix: Ints) -> Mask:
        """Which times show a second over again as a month ends in UTC. That is how Unix time has a leap second."""
        if not len(unix) or not self.time.is_dated:
            return np.zeros(len(unix), bool)
        self._first_ns = int(unix[0]) if self._first_ns is None else self._first_ns
        before = np.r_[unix[0] if self._previous is None else self._previous[0], unix[:-1]]
        seconds = unix // SECOND
        is_new = seconds != before // SECOND
        starts = ~is_new & (before - unix > SECOND // 2) & (seconds > self._first_ns // SECOND)
        for row in np.flatnonzero(starts):
            day = datetime(1970, 1, 1) + timedelta(seconds=int(seconds[row]) + 1)
            starts[row] = (day.day, day.hour, day.minute) == (1, 0, 0) and day.second <= 1
        starts[0] |= self._previous is not None and self._previous[1] and not is_new[0]
        repeated: Mask = starts
        if starts.any():
            rows = np.arange(1, len(unix) + 1)
            repeated = np.maximum.accumulate(rows * starts) >= np.maximum.accumulate(np.maximum(rows * is_new, 1))
        self._previous = int(unix[-1]), bool(repeated[-1])
        return repeated

    def _unroll(self, shown: Ints) -> Ints:
        cycle = self.time.cycle_ns
        if not cycle or not len(shown):
            return shown
        steps = np.diff(shown, prepend=shown[0] if self._last_ns is None else self._last_ns)
        unrolled: Ints = shown - cycle * np.cumsum((steps + cycle // 2) // cycle)
        self._last_ns = int(unrolled[-1])
        return unrolled

    def _zone_offsets(self, local: Ints) -> Ints | int:
        if self.time.zone is UTC or self.time.relative or not len(local):
            return 0
        minutes, which = np.unique(local // MINUTE, return_inverse=True)
        times = [datetime(1970, 1, 1, tzinfo=self.time.zone) + timedelta(minutes=m) for m in minutes.tolist()]
        seconds = [
            [(t.replace(fold=fold).utcoffset() or timedelta()).total_seconds() for fold in (0, 1)] for t in times
        ]
        first, second = (np.array(seconds, dtype=np.int64)[which] * SECOND).T
        # In the repeated hour, a row belongs to the second round once the clock has been seen to go back.
        repeated = first > second
        latest = np.maximum.accumulate(np.r_[self._latest_ns, np.where(repeated, local, stamps.NO_TIME)])
        went_back = repeated & (latest[1:] - np.where(repeated, local, latest[1:]) > MINUTE)
        days = set((local[went_back] // DAY).tolist()) - self._days_gone_back
        again = repeated & np.isin(local // DAY, list(self._days_gone_back))
        for day in days:
            today = repeated & (local // DAY == day)
            again |= today & (np.cumsum(went_back & today) > 0)
            self._days_gone_back.add(day)
        self._latest_ns = int(latest[-1])
        return np.asarray(np.where(again, second, first))
