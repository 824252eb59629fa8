"""The slot store: every source's recent frames, by position. Inputs write it; models and outputs read it.

Each source has a *row*, which is a ring of *cells*, one per position at that source's rate. The rings lie end to end in
the same arrays, so one index finds a slot in hundreds of sources. A cell is tagged with its position, so it is never
cleared for its next turn, and a hole of years costs nothing. A ring turns only with its own source's frames, so no
source can push out another's.

The store is passive: it calls no reader. It lists its `changes`, and is told which frames the readers are done with.
A ring grows rather than overwrite any other frame, so a write never has to wait for a reader.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pdc_filter.conditioning.frames.stream import Reading, Stream
from pdc_filter.conditioning.inputs.changes import Backfilled, Change, Placed, Renumbered
from pdc_filter.conditioning.inputs.epochs import Epoch
from pdc_filter.conditioning.inputs.links import NO_POSITION, LinkTable
from pdc_filter.recovery.channels import Floats, Ints, Mask

NO_ROW = 0  # the number of a row that never has a frame
_FAR_AHEAD = 2**62
_SPARE_CELLS = 8  # at slow rates, room for the frames that a clock holds
_FILLING = 0.8  # of a ring; the rest is over a second, so that batches fit until the source's next turn
_CROWDED = 0.7  # a ring with so many needed frames would be filling again at once
_EPOCHS_BYTES = 1 << 20  # of one frame from each: a wide configuration is large, and one that churns makes many
_DECODED_TOGETHER_BYTES = 1 << 17  # decoded, so many frames still fit the processor's cache


@dataclass(eq=False, slots=True)
class Row:
    """One source in the store.

    Attributes:
        idcode: the one in its address, if that has one.
        stream: its newest configuration, if it has one.
        shared: as in `Epoch`.
        epochs: those that still matter, oldest first.
        links: their numbers in the `LinkTable`, each with its bit in `SlotStore.copies`.
        timed: its arrival times mean something.
        reach: how many positions are kept, back from the newest, even if no reader needs them.
        start, size: its cells. There are more than `reach` only while readers are far behind.
    """

    name: str
    number: int
    store: "SlotStore"
    idcode: int | None = None
    stream: Stream | None = None
    shared: Stream | None = None
    rate: float = 1.0
    epochs: list[Epoch] = field(default_factory=list)
    links: dict[int, int] = field(default_factory=dict)
    timed: bool = True
    reach: int = 1
    start: int = 0
    size: int = 1
    readings: dict[int, Reading] = field(default_factory=dict)  # by position modulo the size; some are out of date

    @property
    def newest(self) -> int:
        """The highest position that has a frame."""
        newest: int = self.store.newest.item(self.number)
        return newest

    def epoch_at(self, position: int) -> Epoch | None:
        """None for a position that belongs to no slot."""
        for epoch in reversed(self.epochs):
            if position >= epoch.first:
                return epoch
            if position >= epoch.void_from:
                break
        return None


class Cells(NamedTuple):
    """One slot across some rows. Each array has an entry per row.

    Attributes:
        at: the cells, as indices into the store's arrays.
        present: it has a frame for the slot.
        whole: and that frame needs no repair.
    """

    rows: Ints
    positions: Ints
    at: Ints
    present: Mask
    whole: Mask


class Epochs(NamedTuple):
    """The epochs of some `Cells`. Where there is none, the signature is 0 and the cell counts as loose."""

    signature: Ints
    skew_s: Floats
    loose: Mask


class SlotStore:
    """The arrays are replaced when they grow, so do not keep them.

    Attributes:
        rows: by source name.
        links: when each link's frames are expected.

    By cell:
        positions: what it holds, or `NO_POSITION`.
        frames: the bytes.
        whole: they need no repair.
        arrived_at: when the first copy came.
        copies: the bits of the links that have delivered it.

    By row number:
        newest, reaches: as in `Row`.
        numbered, numbered_at: the highest position that its clock has given out, and when that frame came. It is past
            `newest` while frames await a verdict from detection.
        received, last_frames: how many frames it has sent, and the last of them.
        skew_s: that of its newest epoch.
        common_origin_s: its origin when it last had the common skew, or NaN once it has been placed afresh.
        synced: its clock claims to be locked.
        hold_s: the longest that any output which concentrates it holds a slot for a late source.
        held_from: frames from this position on have come, and await a verdict from detection.
    """

    _BY_CELL = ("positions", "frames", "whole", "arrived_at", "copies")
    _BY_ROW = (
        *("newest", "reaches", "numbered", "numbered_at", "received", "last_frames", "synced", "hold_s", "held_from"),
        *("skew_s", "common_origin_s", "_start", "_sizes", "_needed_from", "_since", "_signature", "_loose"),
    )

    def __init__(self) -> None:
        self.rows: dict[str, Row] = {}
        self.links = LinkTable()
        self.positions = np.full(1, NO_POSITION)
        self.frames = np.empty(1, object)
        self.whole = np.zeros(1, bool)
        self.arrived_at = np.zeros(1)
        self.copies = np.zeros(1, np.int64)
        self._used = 1
        self._numbered: dict[int, Row] = {NO_ROW: Row("", NO_ROW, self)}
        self.newest = np.full(1, NO_POSITION)
        self.synced = np.zeros(1, bool)
        self.hold_s = np.zeros(1)
        self.common_origin_s = np.full(1, math.nan)
        self.held_from = np.full(1, _FAR_AHEAD)
        self._start = np.zeros(1, np.int64)
        self._sizes = np.ones(1, np.int64)
        self.reaches = np.ones(1, np.int64)
        self.numbered = np.full(1, NO_POSITION)
        self.numbered_at = np.zeros(1)
        self.received = np.zeros(1, np.int64)
        self.last_frames = np.empty(1, object)
        self._needed_from = np.full(1, _FAR_AHEAD)  # no reader needs an older frame; some may not need this one
        self._changes: list[Change] = []
        # The newest epoch of each row, which nearly every question is about.
        self._since = np.full(1, NO_POSITION)
        self._signature = np.zeros(1, np.int64)
        self.skew_s = np.zeros(1)
        self._loose = np.ones(1, bool)

    # Writing.

    def add(self, name: str) -> Row:
        number = len(self._numbered)
        if number in self._numbered:
            number = min(set(range(number)) - self._numbered.keys())
        if number == len(self.newest):
            for array_name in self._BY_ROW:
                array = getattr(self, array_name)
                setattr(self, array_name, np.r_[array, np.full_like(array, array[NO_ROW])])
        row = self.rows[name] = self._numbered[number] = Row(name, number, self)
        return row

    def remove(self, row: Row) -> None:
        """Leave it as the empty row, since a model reads it until that is rebuilt."""
        self.frames[row.start : row.start + row.size] = None
        row.epochs = []
        for name in self._BY_ROW:
            getattr(self, name)[row.number] = getattr(self, name)[NO_ROW]
        del self.rows[row.name], self._numbered[row.number]

    def keep(self, row: Row, seconds: float) -> None:
        """Have a row's ring reach back this long."""
        reach = math.ceil(seconds * row.rate) + _SPARE_CELLS
        if reach != row.reach:
            row.reach = self.reaches[row.number] = reach
            self._resize(row, reach)

    def put(self, row: Row, position: int, raw: bytes, whole: bool, at: float, copies: int) -> None:
        assert row.stream is not None
        needed_from, newest = self._needed_from.item(row.number), self.newest.item(row.number)
        cell = row.start + position % row.size
        if position != self.positions.item(cell) >= needed_from:
            self._resize(row, 2 * row.size, coming=position)
            cell = row.start + position % row.size
        self.positions[cell] = position
        self.frames[cell] = raw
        self.whole[cell] = whole
        self.arrived_at[cell] = at
        self.copies[cell] = copies
        if position > newest:
            self.newest[row.number] = position
        if position < needed_from:
            self._needed_from[row.number] = position
        self._changes.append(Placed(row, position, raw, at, row.stream, newest))

    def put_newest(self, rows: Ints, positions: Ints, frames: list[bytes], whole: Mask, at: float) -> None:
        """Store the next frame of each of some rows that have one link, and room for it. No change is listed."""
        cells = self._start[rows] + positions % self._sizes[rows]
        self.positions[cells] = self.newest[rows] = self.numbered[rows] = positions
        self.frames[cells] = self.last_frames[rows] = np.fromiter(frames, object, len(frames))
        self.whole[cells] = whole
        self.arrived_at[cells] = self.numbered_at[rows] = at
        self.copies[cells] = 1
        self.received[rows] += 1

    def pass_on(self, row: Row, raw: bytes) -> None:
        """List a measurement that has no place here."""
        assert row.stream is not None
        self._changes.append(Backfilled(row, raw, row.stream, row.newest))

    def hold(self, row: Row, position: int | None) -> None:
        self.held_from[row.number] = _FAR_AHEAD if position is None else position

    def begin(self, row: Row, epoch: Epoch) -> None:
        """Start an epoch, in place of any that it leaves no position. Older ones go when their frames have."""
        epochs = [older for older in row.epochs if older.first < epoch.first] + [epoch]
        oldest = min(row.newest - row.size, self._needed_from.item(row.number))
        while len(epochs) > 1 and epochs[1].first <= oldest:
            del epochs[0]
        row.epochs = epochs[-max(_SPARE_CELLS, _EPOCHS_BYTES // epoch.stream.layout.size) :]
        self._describe(row.number, epoch)

    def renumber(self, row: Row, first: int, now: float) -> None:
        """Have a row's positions start again at `first`. With `NO_POSITION`, nothing of it is kept."""
        if row.epochs:
            self._changes.append(Renumbered(row, first, now, self._copy_of(row) if first <= row.newest else None))
        ring = self.positions[row.start : row.start + row.size]
        ring[ring >= first] = NO_POSITION
        self.newest[row.number] = min(row.newest, max(first - 1, NO_POSITION))
        self.numbered[row.number] = max(first - 1, NO_POSITION)
        if first == NO_POSITION:
            self._needed_from[row.number] = _FAR_AHEAD
            row.epochs = []
            self._describe(row.number, None)

    # What readers have yet to hear of, and to read.

    def take_changes(self) -> list[Change]:
        changes, self._changes = self._changes, []
        return changes

    def is_filling(self, row: Row) -> bool:
        """Whether it is time to `release` a row's older frames."""
        unreleased: int = self.newest.item(row.number) - self._needed_from.item(row.number)
        return unreleased >= _FILLING * row.size

    def has_room(self, rows: Ints, positions: Ints) -> Mask:
        """Which of these next frames would overwrite none that is needed."""
        has_room: Mask = positions - self._sizes[rows] < self._needed_from[rows]
        return has_room

    def release(self, row: Row, needed_from: float) -> None:
        """No reader needs the row's frames before this position. Its ring is sized for the rest."""
        needed = self.stored(row, int(min(max(needed_from, NO_POSITION), row.newest + 1)))
        self._needed_from[row.number] = needed[0] if len(needed) else row.newest + 1
        if len(needed) >= _CROWDED * row.size:
            self._resize(row, 2 * row.size)
        elif row.size > row.reach and 4 * len(needed) <= row.reach:
            self._resize(row, row.reach)

    # Reading one row.

    def row(self, number: int) -> Row:
        return self._numbered[number]

    def cell(self, row: Row, position: int) -> int | None:
        """The cell of a position that has a frame."""
        cell = row.start + position % row.size
        return cell if self.positions[cell] == position else None

    def frame(self, row: Row, position: int) -> bytes | None:
        cell = self.cell(row, position)
        return None if cell is None else self.frames[cell]

    def stored(self, row: Row, first: int) -> Ints:
        """The positions from `first` on that have a frame, in order."""
        ring = self.positions[row.start : row.start + row.size]
        return np.sort(ring[ring >= max(first, NO_POSITION + 1)])

    def newest_between(self, row: Row, first: float, stop: float) -> int:
        """The highest position in this range that has a frame, or `NO_POSITION`."""
        if first >= stop:
            return NO_POSITION
        ring = self.positions[row.start : row.start + row.size]
        return int(ring[(ring >= first) & (ring < stop)].max(initial=NO_POSITION))

    def reading(self, row: Row, position: int) -> Reading:
        """A stored frame, decoded. The frames that follow it, as in a file, are decoded in the same pass."""
        raw = self.frames[row.start + position % row.size]
        known = row.readings.get(position % row.size)
        if known is not None and known.raw is raw:
            return known
        epoch = row.epoch_at(position)
        assert epoch is not None
        frames = [raw]
        if position < row.newest and epoch is row.epochs[-1]:
            later = range(position + 1, min(row.newest, position + _DECODED_TOGETHER_BYTES // len(raw)) + 1)
            for following in later:
                frame = self.frame(row, following)
                if frame is None or self._is_decoded(row, following, frame):
                    break
                frames.append(frame)
        for k, reading in enumerate(epoch.stream.read_all(frames)):
            row.readings[(position + k) % row.size] = reading
        return row.readings[position % row.size]

    # Reading across rows.

    def cells(self, rows: Ints, positions: Ints) -> Cells:
        at = self._start[rows] + positions % self._sizes[rows]
        present = self.positions[at] == positions
        return Cells(rows, positions, at, present, present & self.whole[at])

    def epochs(self, cells: Cells) -> Epochs:
        rows = cells.rows
        found = Epochs(self._signature[rows], self.skew_s[rows], self._loose[rows])
        for k in (cells.positions < self._since[rows]).nonzero()[0].tolist():
            epoch = self._numbered[rows[k]].epoch_at(int(cells.positions[k]))
            found.signature[k], found.skew_s[k], found.loose[k] = _facts(epoch)
        return found

    def suspects(self, cells: Cells, among: Mask) -> dict[int, Mask]:
        """By place in `cells`, the channels that detection has objected to."""
        found = {}
        for k in (among & ~cells.whole).nonzero()[0].tolist():
            row = self._numbered[cells.rows[k]]
            reading = row.readings.get(cells.at[k] - row.start)
            if reading is not None and reading.suspect is not None and reading.raw is self.frames[cells.at[k]]:
                found[k] = reading.suspect
        return found

    def _is_decoded(self, row: Row, position: int, raw: bytes) -> bool:
        known = row.readings.get(position % row.size)
        return known is not None and known.raw is raw

    def _describe(self, number: int, epoch: Epoch | None) -> None:
        self._since[number] = epoch.first if epoch else NO_POSITION
        self._signature[number], self.skew_s[number], self._loose[number] = _facts(epoch)

    def _resize(self, row: Row, size: int, coming: int | None = None) -> None:
        """Give a row a ring of at least this size, in which each needed position has a cell of its own."""
        needed_from = self._needed_from.item(row.number)
        needed = np.union1d(self.stored(row, needed_from), np.array([] if coming is None else [coming], np.int64))
        while len(np.unique(needed % size)) < len(needed):
            size += 1 + size // 4
        if size == row.size:
            return
        if self._used + size > len(self.positions):
            self._repack(size)
        kept = self.stored(row, min(needed_from, row.newest - size + 1))
        old, new = row.start + kept % row.size, self._used + kept % size
        for name in self._BY_CELL:
            getattr(self, name)[new] = getattr(self, name)[old]
        self.frames[row.start : row.start + row.size] = None
        row.readings = {k % size: row.readings[k % row.size] for k in kept.tolist() if k % row.size in row.readings}
        row.start = self._start[row.number] = self._used
        row.size = self._sizes[row.number] = size
        self._used += size

    def _copy_of(self, row: Row) -> Row:
        """A row in a store of its own. Like a file's, it has no links and no arrival times to wait for."""
        store = SlotStore()
        copy = store.add(row.name)
        store._resize(copy, row.size)
        for name in self._BY_CELL:
            cells = getattr(self, name)[row.start : row.start + row.size]
            getattr(store, name)[copy.start : copy.start + row.size] = cells
        store.newest[copy.number] = row.newest
        copy = replace(row, number=copy.number, store=store, start=copy.start, links={}, timed=False)
        copy.epochs = list(row.epochs)
        copy.readings = dict(row.readings)
        return copy

    def _repack(self, spare: int) -> None:
        """Close up the rings, in arrays with room for half as much again."""
        rows = [row for row in self._numbered.values() if row.start or row.number == NO_ROW]
        kept = np.concatenate([np.arange(row.start, row.start + row.size) for row in rows])
        room = np.zeros(spare + (len(kept) + spare) // 2, np.int64)  # copies of the empty row's cell
        for name in self._BY_CELL:
            setattr(self, name, getattr(self, name)[np.r_[kept, room]])
        self._used = 0
        for row in rows:
            row.start = self._start[row.number] = self._used
            self._used += row.size


def _facts(epoch: Epoch | None) -> tuple[int, float, bool]:
    return (epoch.stream.signature, epoch.skew_s, epoch.loose) if epoch else (0, 0.0, True)
