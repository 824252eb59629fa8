"""Giving every row its slot, and one pass over the times to learn the order of the rows."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pdc_filter.archive.formats.table.cells import quoted
from pdc_filter.archive.formats.table.detect.layout import Layout
from pdc_filter.archive.formats.table.grid import NO_SLOT, Placer
from pdc_filter.archive.formats.table.read.blocks import Block, Source
from pdc_filter.archive.formats.table.read.text import TextBlock
from pdc_filter.archive.formats.table.read.times import TimeReader
from pdc_filter.archive.formats.table.stamps import LEAP_SECOND
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Ints

# Footers and a few damaged rows are kept as they are. More than this means that the times were misunderstood.
_STRAY_ROWS, _STRAY_SHARE = 5, 0.02


@dataclass(frozen=True)
class Placed:
    """A block and, per row, its slot (or NO_SLOT), its terminal, and how far its time is ahead of UTC."""

    block: Block
    slots: Ints
    terminals: Ints
    ahead_ns: Ints
    leap_rows: int = 0
    doubtful_rows: int = 0


def _counted(block: Block, terminals: Ints, following: Ints) -> Ints:
    """With no time column, each row is its terminal's next slot. An empty line is no row, but empty cells are."""
    real = terminals >= 0
    if isinstance(block, TextBlock):
        real &= [bool(line.strip("` \t" if block.form.separator != "\t" else "` ")) for line in block.lines]
    slots = np.full(len(block), NO_SLOT)
    for terminal in np.unique(terminals[real]):
        rows = np.flatnonzero(real & (terminals == terminal))
        slots[rows] = following[terminal] + np.arange(len(rows))
        following[terminal] += len(rows)
    return slots


def place_rows(source: Source, layout: Layout) -> Iterator[Placed]:
    reader = TimeReader(layout.time) if layout.time else None
    placer = Placer(layout.grid)
    following = np.full(len(layout.terminals), layout.start_slot)
    for block in source.blocks(layout.header.extent):
        terminals = layout.terminals.of_rows(block)
        if reader is None:
            yield Placed(block, _counted(block, terminals, following), terminals, np.zeros_like(terminals))
            continue
        times, ahead = reader.read(block)
        placer.doubtful = 0
        slots = np.where(terminals >= 0, placer.place(times, terminals), NO_SLOT)
        yield Placed(block, slots, terminals, ahead, int((times == LEAP_SECOND).sum()), placer.doubtful)


@dataclass
class Survey:
    """What the times of a whole table show.

    Attributes:
        rises, falls: how often the slot goes up, and down, from one row to the next.
        switches: how often the terminal changes.
        strays: rows that are not blank but have no slot; `first_stray` is where the first is, and its time.
        last_slots: (terminals,).
    """

    last_slots: Ints
    first_slot: int = np.iinfo(np.int64).max
    rows: int = 0
    rises: int = 0
    falls: int = 0
    switches: int = 0
    repeats: int = 0
    strays: int = 0
    leap_rows: int = 0
    doubtful_rows: int = 0
    first_stray: str = ""

    @property
    def newest_first(self) -> bool:
        return self.falls > self.rises

    @property
    def by_terminal(self) -> bool:
        """Whether each terminal's rows stand together."""
        return 4 * self.switches < self.rows

    def add(self, slots: Ints, terminals: Ints, before: tuple[Ints, Ints]) -> None:
        steps, switched = np.diff(np.r_[before[0], slots]), np.diff(np.r_[before[1], terminals]) != 0
        self.rows += len(slots)
        self.rises += int((steps > 0).sum())
        self.falls += int((steps < 0).sum())
        self.switches += int(switched.sum())
        self.repeats += int(((steps == 0) & ~switched).sum())
        self.first_slot = int(slots.min(initial=self.first_slot))
        np.maximum.at(self.last_slots, terminals, slots)

    def notes(self) -> list[str]:
        order = "newest first" if self.newest_first else "not in time order" if self.falls else "in time order"
        notes = [f"Data: {self.rows:,} rows, {order}"]
        for count, remark in (
            (self.repeats, "Rows that repeat the time before them, of which the first value counts"),
            (self.leap_rows, "Rows in a leap second, kept as they are"),
            (self.doubtful_rows, "Rows that share a time with absent rows, and are taken to come before those"),
        ):
            notes += [f"{remark}: {count:,}"] * bool(count)
        stray = f"Rows with no usable time, kept as they are: {self.strays:,}, the first at {self.first_stray}"
        return notes + [stray] * bool(self.strays)


def take_survey(source: Source, layout: Layout) -> Survey:
    """Raises: PdcFilterError: many rows have no slot."""
    survey = Survey(np.full(len(layout.terminals), NO_SLOT))
    before = (np.empty(0, dtype=np.int64),) * 2
    for placed in place_rows(source, layout):
        block, known = placed.block, placed.slots != NO_SLOT
        survey.add(placed.slots[known], placed.terminals[known], (before[0], before[1]))
        if known.any():
            before = placed.slots[known][-1:], placed.terminals[known][-1:]
        strays = [row for row in np.flatnonzero(~known).tolist() if not block.is_blank(row)]
        survey.strays += len(strays) - placed.leap_rows
        survey.leap_rows += placed.leap_rows
        survey.doubtful_rows += placed.doubtful_rows
        if len(strays) > placed.leap_rows and not survey.first_stray:
            time = block.texts(layout.time.columns[-1] if layout.time else 0)[strays[0]]
            survey.first_stray = f"row {block.first + strays[0] + 1} ({quoted(time)})"
    if not survey.rows or survey.strays > max(_STRAY_ROWS, _STRAY_SHARE * survey.rows):
        raise PdcFilterError(
            f"{survey.strays:,} rows have no time that fits {float(layout.grid.rate):g} rows a second, the first at "
            f"{survey.first_stray}; give --rate, --date-order or --terminal-column, or --time-column none with --rate"
        )
    return survey
