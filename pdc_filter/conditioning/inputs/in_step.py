"""Places a batch of frames from many sources at once, in arrays.

Nearly every frame is the next of its source, on its clock's grid and in time for every output. Taking hundreds of those
through their sources' own objects costs far more in memory traffic than in arithmetic. So a source with nothing in
doubt is *in step*: it leaves here the few numbers that tell such a frame, and its frames go straight to the store.

Nothing is decided here. Any other frame goes to its source, and so does one in every second, from which the source
keeps learning its clock and its delay. Before a source does anything, it takes back what was placed for it.
"""

import math
from collections.abc import Callable, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from c37118.many import times_of
from c37118.quick_check import QuickCheck
from pdc_filter.conditioning.inputs.epochs import Epoch
from pdc_filter.conditioning.inputs.store import BatchReader, Row, SlotStore

LEAST_BATCH = 4  # fewer frames are quicker one by one

_ON_GRID_SLOTS = 0.1  # a timestamp this near to where the last ones lay cannot have drifted into another slot
_LONGEST_SILENCE_S = 0.25  # after a longer one, a link's delay may have to be learnt afresh
_SAMPLE_S = 1.0  # a frame that goes to its source costs as much as twenty that do not


class Placed(NamedTuple):
    """What was placed for a source: how many frames, and the origin of the quickest."""

    frames: int
    origin_s: float


class InStep:
    """`on_flawed` is told of each frame placed that needs repair, with its row's number and its position."""

    def __init__(self, store: SlotStore, on_flawed: Callable[[int, int, bytes], None]) -> None:
        self._store = store
        self._on_flawed = on_flawed
        self._since: dict[int, int] = {}  # by row number, the newest position that it placed itself
        # By row number: frame size, link, TIME_BASE, rate, offset, time quality, and the position to sample.
        self._facts = np.zeros((0, 7), np.int64)
        self._checks = np.empty(0, object)
        self._phases = np.zeros(0)
        self._origins_s = np.zeros(0)

    def __len__(self) -> int:
        return len(self._since)

    def enlist(self, row: Row, link: int, epoch: Epoch, time_quality: int) -> None:
        """A source is in step from its next frame on."""
        number, newest, schedule = row.number, row.newest, epoch.stream.schedule
        if schedule.data_rate < 0:
            return
        self._make_room(number)
        every = math.ceil(_SAMPLE_S * row.rate)
        sample = newest + every - (newest + number) % every  # so that the sources take turns
        facts = epoch.stream.layout.size, link, schedule.time_base, schedule.data_rate, epoch.offset, time_quality
        self._facts[number] = *facts, sample
        self._phases[number] = epoch.phase
        self._origins_s[number] = math.inf
        self._checks[number] = epoch.stream.quick_check
        self._since[number] = newest

    def withdraw(self, row: Row) -> Placed | None:
        """A source is no longer in step. Returns what was placed for it, if anything."""
        since = self._since.pop(row.number, None)
        if since is None:
            return None
        self._facts[row.number, 0] = 0  # no frame has that size
        return Placed(row.newest - since, self._origins_s.item(row.number)) if row.newest > since else None

    def placed(self, row: Row) -> int:
        """How many frames a source has yet to take back."""
        return row.newest - self._since.get(row.number, row.newest)

    def place(
        self, numbers: list[int], frames: Sequence[bytes], now: float, readers: Sequence[BatchReader]
    ) -> list[int]:
        """Take frames of different rows. Returns the indices of those that are left for their sources."""
        store, links = self._store, self._store.links
        self._make_room(max(numbers))
        rows = np.array(numbers)
        size, link, time_base, rate, offset, time_quality, sample = self._facts[rows].T
        soc, fracsec, quality = times_of(frames)
        positions = store.newest[rows] + 1
        usual = size == np.fromiter(map(len, frames), np.int64, len(frames))
        usual &= (positions < sample) & (quality == time_quality) & (links.heard_at[link] > now - _LONGEST_SILENCE_S)
        off = soc * rate + offset - positions + fracsec * rate / time_base - self._phases[rows]
        usual &= abs(off) < _ON_GRID_SLOTS
        for reader in readers:
            usual &= reader.admits(rows, positions, usual, now)
        taken = usual.nonzero()[0]
        rows, link, positions = rows[taken], link[taken], positions[taken]
        chosen = list(compress(frames, usual.tolist()))
        whole = np.fromiter(map(QuickCheck.is_whole, self._checks[rows], chosen), bool, len(chosen))
        store.put_newest(rows, positions, chosen, whole, now)
        links.newest[link] = positions
        links.heard_at[link] = now
        self._origins_s[rows] = np.minimum(self._origins_s[rows], now - positions / rate[taken])
        for k in (~whole).nonzero()[0].tolist():
            self._on_flawed(rows.item(k), positions.item(k), chosen[k])
        left: list[int] = (~usual).nonzero()[0].tolist()
        return left

    def _make_room(self, number: int) -> None:
        if (more := number + 1 - len(self._phases)) > 0:
            more += number
            self._facts = np.r_[self._facts, np.tile([0, 0, 1, 1, 0, 0, 0], (more, 1))]
            self._checks = np.r_[self._checks, np.empty(more, object)]
            self._phases = np.r_[self._phases, np.zeros(more)]
            self._origins_s = np.r_[self._origins_s, np.zeros(more)]
