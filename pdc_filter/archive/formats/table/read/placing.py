"""Giving every row its slot."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from pdc_filter.archive.formats.table.grid import NO_SLOT, Grid
from pdc_filter.archive.formats.table.read.blocks import Block, Source
from pdc_filter.archive.formats.table.read.layout import RowLayout
from pdc_filter.archive.formats.table.read.times import TimeReader
from pdc_filter.archive.formats.table.stamps import LEAP_SECOND, NO_TIME
from pdc_filter.recovery.channels import Ints


@dataclass
class Placer:
    """One pass through a table."""

    grid: Grid
    _state: dict[int, tuple[int, int]] = field(default_factory=dict)  # terminal -> its last time and next slot

    def place(self, time_ns: Ints, terminals: Ints) -> Ints:
        slots = np.full(len(time_ns), NO_SLOT)
        known = time_ns > LEAP_SECOND
        if not self.grid.coarse:
            slots[known] = self.grid.nearest(time_ns[known])
            return slots
        for terminal in np.unique(terminals[known]).tolist():
            rows = known & (terminals == terminal)
            slots[rows] = self._in_order(time_ns[rows], terminal)
        return slots

    def _in_order(self, time_ns: Ints, terminal: int) -> Ints:
        """Give the rows of each time its slots in turn. After a hole, a short group takes the last of them."""
        starts = np.flatnonzero(np.r_[True, time_ns[1:] != time_ns[:-1]])
        counts = np.diff(starts, append=len(time_ns))
        lows, highs = self.grid.span(time_ns[starts])
        sign = -1 if self.grid.backwards else 1
        lows, highs = (-highs, -lows) if self.grid.backwards else (lows, highs)
        times, step = (sign * time_ns[starts]).tolist(), self.grid.resolution_ns
        last_time, following = self._state.get(terminal, (NO_SLOT, NO_SLOT))
        firsts = []
        for group, (low, high, count) in enumerate(zip(lows.tolist(), highs.tolist(), counts.tolist(), strict=True)):
            continued = group + 1 < len(times) and times[group + 1] - times[group] == step
            if 0 <= times[group] - last_time <= step:
                first = max(following, low)
            else:
                first = max(low, int(lows[group + 1]) - count) if continued else low
            firsts.append(first)
            last_time, following = times[group], min(first + count, high + 1)
        self._state[terminal] = last_time, following
        slots = np.repeat(firsts - starts, counts) + np.arange(len(time_ns))
        return np.where(slots <= np.repeat(highs, counts), sign * slots, NO_SLOT)


@dataclass(frozen=True)
class Placed:
    """A block and, for each of its rows, the slot or NO_SLOT, the terminal or -1, and the time or NO_TIME."""

    block: Block
    slots: Ints
    terminals: Ints
    times_ns: Ints


def _counted(terminals: Ints, following: Ints) -> Ints:
    """With no time column, each row is its terminal's next slot."""
    slots = np.full(len(terminals), NO_SLOT)
    for terminal in np.unique(terminals[terminals >= 0]):
        rows = np.flatnonzero(terminals == terminal)
        slots[rows] = following[terminal] + np.arange(len(rows))
        following[terminal] += len(rows)
    return slots


def place_rows(source: Source, layout: RowLayout, moves: Mapping[int, int]) -> Iterator[Placed]:
    """`moves` has the slots by which to move a row from where its time puts it, by the row's place."""
    reader = TimeReader(layout.time) if layout.time else None
    placer = Placer(layout.grid)
    following = np.full(len(layout.terminals), layout.start_slot)
    for block in source.blocks(layout.header.extent):
        terminals = layout.terminals.of_rows(block)
        if reader is None:
            yield Placed(block, _counted(terminals, following), terminals, np.full(len(block), NO_TIME))
            continue
        times = reader.read(block)
        slots = np.where(terminals >= 0, placer.place(times, terminals), NO_SLOT)
        if layout.sound_slots:
            slots[(slots < layout.sound_slots[0]) | (slots > layout.sound_slots[1])] = NO_SLOT
        if moves:
            slots += [moves.get(place, 0) for place in block.places.tolist()]
        yield Placed(block, slots, terminals, times)
