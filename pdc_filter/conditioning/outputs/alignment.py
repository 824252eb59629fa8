"""Where the sources of a concentrated output lie against its slots.

Each *part* of the output's frame is one source, whose position for a slot is `slot * stride + shift`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pdc_filter.conditioning.frames.joining import Part
from pdc_filter.conditioning.inputs.links import NO_POSITION
from pdc_filter.conditioning.inputs.store import NO_ROW, Cells, Row, SlotStore
from pdc_filter.recovery.channels import Floats, Ints, Mask


class Place(NamedTuple):
    """Where one source lies."""

    part: int
    stride: int
    shift: int

    def position(self, slot: int) -> int:
        return slot * self.stride + self.shift

    def slot(self, position: int) -> int:
        """The slot at or before a position."""
        return (position - self.shift) // self.stride

    def is_slot(self, position: int) -> bool:
        """Whether the output carries this position, and does not skip it for its lower rate."""
        return not (position - self.shift) % self.stride


class Alignment:
    """For one layout. It has the `before` one's memory of each source's last frame.

    Attributes:
        names, rows: by part. A source that has gone on to a rate that the layout lacks has the empty row.
        rates: (parts,) their frames per second.
        places: of the other rows.
    """

    def __init__(
        self, store: SlotStore, parts: Sequence[Part], strides: Sequence[int], skew_s: float, before: "Alignment | None"
    ) -> None:
        self._store = store
        self._parts = parts
        self.names = [part.source for part in parts]
        self.rows = self._readable_rows()
        self.rates: Floats = np.array([part.stream.channels.rate for part in parts])
        self.places: dict[Row, Place] = {}
        self._numbers = np.array([row.number for row in self.rows], np.int64)
        self._strides = np.array(strides, np.int64)
        self._part_of_row = np.full(self._numbers.max(initial=0) + 2, -1)  # -1 for any that it does not carry
        self._part_of_row[self._numbers] = np.arange(len(parts))
        known = {row: before._last_frame[place.part] for row, place in before.places.items()} if before else {}
        last_frames = [known.get(row, NO_POSITION) if row.epochs else NO_POSITION for row in self.rows]
        self._last_frame: Ints = np.array(last_frames, np.int64)
        self.shift(skew_s)

    @property
    def is_outdated(self) -> bool:
        """Whether a source has left the layout's rate, or come back to it."""
        return self._readable_rows() != self.rows

    def shift(self, skew_s: float) -> None:
        """Line the parts up with the output's clock."""
        self._shifts = np.rint(skew_s * self.rates).astype(np.int64)
        facts = enumerate(zip(self.rows, self._strides.tolist(), self._shifts.tolist(), strict=True))
        self.places = {row: Place(part, stride, shift) for part, (row, stride, shift) in facts if row.number != NO_ROW}

    def cells(self, slot: int) -> Cells:
        return self._store.cells(self._numbers, slot * self._strides + self._shifts)

    def is_kept(self, slot: int) -> bool:
        """Whether every source's frame for a slot is still in the store, if it had one."""
        cells = self.cells(slot)
        return bool((self._store.newest[cells.rows] - cells.positions < self._store.reaches[cells.rows]).all())

    def carries_any(self, rows: Ints) -> bool:
        return bool((self._part_of_row.take(rows, mode="clip") >= 0).any())

    def are_before(self, slot: int, rows: Ints, positions: Ints) -> Mask:
        """Which of these rows it carries, at positions before a slot's."""
        parts = self._part_of_row.take(rows, mode="clip")
        are_before: Mask = (parts >= 0) & (positions < (slot * self._strides + self._shifts)[parts])
        return are_before

    def following(self, slot: int | None) -> list[tuple[int, int]]:
        """For each source that has a frame for a later slot: the first such slot, and its cell."""
        found = []
        for row, place in self.places.items():
            first = NO_POSITION if slot is None else place.position(slot + 1)
            if row.newest >= first:
                positions = self._store.stored(row, first)
                for position in positions[(positions - place.shift) % place.stride == 0][:1].tolist():
                    found.append((place.slot(position), row.start + position % row.size))
        return found

    def had_frame_within(self, cells: Cells, seconds: float) -> Mask:
        """(parts,) which have had a frame leave no longer than this before."""
        is_within: Mask = cells.positions - self._last_frame <= seconds * self.rates + 1e-6
        return is_within

    def passed(self, cells: Cells) -> None:
        np.copyto(self._last_frame, cells.positions, where=cells.present)

    def renumbered(self, place: Place, first: int) -> None:
        """A source's positions start again at `first`."""
        self._last_frame[place.part] = min(self._last_frame[place.part], max(first - 1, NO_POSITION))

    def _readable_rows(self) -> list[Row]:
        rows = [(self._store.rows[part.source], part.stream.channels.rate) for part in self._parts]
        return [row if row.rate == rate else self._store.row(NO_ROW) for row, rate in rows]
