"""What a new record says of its clock.

A record counts elapsed time, while C37.118 repeats a SOC for an added leap second and skips one for a deleted one. So
the frames after a leap are moved by a second, and the configuration says that there was one.
"""

import numpy as np

from c37118 import Stat
from c37118.timestamps import TimeQuality
from pdc_filter.archive.content import Chunk
from pdc_filter.conditioning.stat_policy import is_flagged
from pdc_filter.recovery.channels import Ints

_UNRELIABLE = 0xF
_NO_LEAP, _ADDED, _DELETED = 0, 1, 2


class RecordClock:
    """Follows the time-quality byte and STAT through the chunks of one stream."""

    def __init__(self, rate: float) -> None:
        self._second = int(rate)  # in slots; a slower stream has no slot to repeat
        self._worst_code = 0
        self._leap = _NO_LEAP
        self._leap_slot = 0
        self._shift = 0
        self._last: tuple[int, bool] | None = None  # a slot, and whether it said that a leap had occurred

    @property
    def line(self) -> str:
        """The configuration's last: the worst time quality, and the leap second."""
        return f"{self._worst_code:X},{self._leap}"

    def elapsed_slots(self, chunk: Chunk) -> Ints:
        self._note_quality(chunk)
        occurred = chunk.time_quality & int(TimeQuality.LEAP_OCCURRED) != 0
        last_slot, had_occurred = self._last or (int(chunk.slots[0]), bool(occurred[0]))
        self._last = int(chunk.slots[-1]), bool(occurred[-1])
        rises = np.flatnonzero(occurred & ~np.r_[had_occurred, occurred[:-1]])
        if len(rises) and self._leap == _NO_LEAP:
            at = rises[0]
            self._leap_slot = int(chunk.slots[at])
            step = self._leap_slot - int(np.r_[last_slot, chunk.slots][at])
            self._note_leap(bool(chunk.time_quality[at] & int(TimeQuality.LEAP_DELETED)), step)
        is_after = occurred | (chunk.slots >= self._leap_slot + self._second)  # the flag is dropped after a day
        slots: Ints = chunk.slots + self._shift * is_after
        return slots

    def _note_leap(self, is_deleted: bool, step: int) -> None:
        """Slots that run on through the leap count elapsed time already."""
        if is_deleted:
            self._leap = _DELETED
            self._shift = -self._second * (step > self._second)
        else:
            self._leap = _ADDED
            self._shift = self._second * (step != 1)

    def _note_quality(self, chunk: Chunk) -> None:
        """A table has only STAT to say that its clock was lost."""
        codes = chunk.time_quality & int(TimeQuality.CODE_BITS)
        usable = ~is_flagged(chunk.stat)
        synchronised = usable & (chunk.stat & int(Stat.SYNC_LOST) == 0)
        is_lost = usable.any(axis=1) & ~synchronised.any(axis=1) & (codes == 0)
        self._worst_code = max(self._worst_code, int(np.where(is_lost, _UNRELIABLE, codes).max()))
