"""Places a batch of frames from many sources at once, in arrays.

Nearly every frame is the next of its source, on its clock's grid and in time for every output. Taking hundreds of those
through their sources' own objects costs far more in memory traffic than in arithmetic. So a source with nothing in
doubt is *in step*: it leaves here the few numbers that tell such a frame, and its frames go straight to the store.

Nothing is decided here. Any other frame goes to its source, and so does one in every second, from which the source
keeps learning its clock and its delay. What a frame changes is kept in the store's arrays alone, for both ways.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from c37118.many import times_of
from c37118.quick_check import QuickCheck
from pdc_filter.conditioning.inputs.epochs import Epoch
from pdc_filter.conditioning.inputs.store import Row, SlotStore
from pdc_filter.recovery.channels import Ints

LEAST_BATCH = 4  # fewer frames are quicker one by one

_ON_GRID_SLOTS = 0.1  # a timestamp this near to where the last ones lay cannot have drifted into another slot
_LONGEST_SILENCE_S = 0.25  # after a longer one, a link's delay may have to be learnt afresh
_SAMPLE_S = 1.0  # a frame that goes to its source costs as much as twenty that do not


class NextFrame(NamedTuple):
    """What a source with nothing in doubt expects."""

    link: int
    epoch: Epoch
    time_quality: int


class InStep:
    """`on_flawed` is told of each frame placed that needs repair, with its row's number and its position."""

    def __init__(self, store: SlotStore, on_flawed: Callable[[int, int, bytes], None]) -> None:
        self._store = store
        self._on_flawed = on_flawed
        self._members: set[int] = set()
        # By row number: frame size, link, TIME_BASE, rate, offset, time quality, and the position to sample.
        self._facts = np.zeros((0, 7), np.int64)
        self._checks = np.empty(0, object)
        self._phases = np.zeros(0)

    def __len__(self) -> int:
        return len(self._members)

    def expect(self, row: Row, expected: NextFrame | None) -> None:
        """Call it after each step of a source. With None, the source is not in step."""
        number = row.number
        if expected is None or expected.epoch.stream.schedule.data_rate < 0:
            if number in self._members:
                self._members.remove(number)
                self._facts[number, 0] = 0  # no frame has that size
            return
        link, epoch, time_quality = expected
        newest, schedule = row.newest, epoch.stream.schedule
        self._make_room(number)
        every = math.ceil(_SAMPLE_S * row.rate)
        sample = newest + every - (newest + number) % every  # so that the sources take turns
        facts = epoch.stream.layout.size, link, schedule.time_base, schedule.data_rate, epoch.offset, time_quality
        self._facts[number] = *facts, sample
        self._phases[number] = epoch.phase
        self._checks[number] = epoch.stream.quick_check
        self._members.add(number)

    def usual(self, rows: Ints, frames: Sequence[bytes], now: float) -> tuple[Ints, Ints]:
        """Of frames of different rows: the indices of those that are what their sources expect, and their positions."""
        store, links = self._store, self._store.links
        self._make_room(int(rows.max()))
        size, link, time_base, rate, offset, time_quality, sample = self._facts[rows].T
        soc, fracsec, quality = times_of(frames)
        positions = store.newest[rows] + 1
        usual = size == np.fromiter(map(len, frames), np.int64, len(frames))
        usual &= (positions < sample) & (quality == time_quality) & (links.heard_at[link] > now - _LONGEST_SILENCE_S)
        off = soc * rate + offset - positions + fracsec * rate / time_base - self._phases[rows]
        usual &= abs(off) < _ON_GRID_SLOTS
        return usual.nonzero()[0], positions[usual]

    def place(self, rows: Ints, positions: Ints, frames: list[bytes], now: float) -> None:
        """Store frames that are `usual`."""
        whole = np.fromiter(map(QuickCheck.is_whole, self._checks[rows], frames), bool, len(frames))
        self._store.put_newest(rows, positions, frames, whole, now)
        self._store.links.heard(self._facts[rows, 1], positions, now)
        for k in (~whole).nonzero()[0].tolist():
            self._on_flawed(rows.item(k), positions.item(k), frames[k])

    def _make_room(self, number: int) -> None:
        if (more := number + 1 - len(self._phases)) > 0:
            more += number
            self._facts = np.r_[self._facts, np.tile([0, 0, 1, 1, 0, 0, 0], (more, 1))]
            self._checks = np.r_[self._checks, np.empty(more, object)]
            self._phases = np.r_[self._phases, np.zeros(more)]
