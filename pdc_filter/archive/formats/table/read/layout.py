"""All that is needed to read a table. `detect` works it out."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pdc_filter.archive.content import Catalog
from pdc_filter.archive.formats.table.cells import NumberStyle, unguard
from pdc_filter.archive.formats.table.grid import Grid
from pdc_filter.archive.formats.table.read.blocks import Block, Extent
from pdc_filter.archive.formats.table.read.mapping import ChannelMap
from pdc_filter.archive.formats.table.read.times import TimeColumns
from pdc_filter.archive.labels import printable
from pdc_filter.recovery.channels import Ints


@dataclass(frozen=True)
class Header:
    """The rows above the data.

    Attributes:
        names: per column, its header cells joined from top to bottom; "" if it has none.
        headings: per column, those cells as they are, one a line.
        name_row: the row that holds most of the names, or None.
        rows: every row that contributes to a name.
    """

    extent: Extent
    names: list[str]
    headings: list[str]
    name_row: int | None
    rows: list[int]


@dataclass(frozen=True)
class Terminals:
    """The columns that tell the terminals apart, and each terminal's cells in them. A wide table has one terminal."""

    columns: tuple[int, ...] = ()
    keys: tuple[tuple[str, ...], ...] = ((),)

    def __len__(self) -> int:
        return len(self.keys)

    @cached_property
    def names(self) -> list[str]:
        return [" ".join(map(unguard, key)) for key in self.keys]

    def of_rows(self, block: Block) -> Ints:
        """The terminal of each row, or -1."""
        if not self.columns:
            return np.zeros(len(block), dtype=np.int64)
        numbers = {key: number for number, key in enumerate(self.keys)}
        keys, which = keys_of(block, self.columns)
        return np.array([numbers.get(key, -1) for key in keys], dtype=np.int64)[which]


def keys_of(block: Block, columns: tuple[int, ...]) -> tuple[list[tuple[str, ...]], Ints]:
    """The different combinations of cells in these columns, and which of them each row has."""
    keys: list[tuple[str, ...]] = [()]
    which = np.zeros(len(block), dtype=np.int64)
    for column in columns:
        texts, own = block.column(column).distinct()
        pairs, which = np.unique(which * len(texts) + own, return_inverse=True)
        keys = [(*keys[pair // len(texts)], texts[pair % len(texts)]) for pair in pairs.tolist()]
    return keys, which


@dataclass(frozen=True)
class Clock:
    """Columns of times, and the slots that they keep to."""

    time: TimeColumns
    grid: Grid


@dataclass(frozen=True)
class RowLayout:
    """Where the rows of a table are, and which slot and terminal each belongs to.

    Attributes:
        time: None if the rows are counted from `start_slot`.
        other_clocks: other columns that hold each row's time, such as a local time beside UTC.
        is_rate_given: the rate comes from the user or from our own header, so the times need not bear it out.
        marks_column: the column in which an earlier run marked its estimates, or None.
        sound_slots: if it has wild times, the first and the last slot of the others.
    """

    header: Header
    style: NumberStyle
    time: TimeColumns | None
    grid: Grid
    other_clocks: list[Clock]
    is_rate_given: bool
    start_slot: int
    terminals: Terminals
    marks_column: int | None
    sound_slots: tuple[int, int] | None


@dataclass(frozen=True)
class Layout(RowLayout):
    """Also what the columns hold. For the user, `form` says how the file was read, and `notes` its columns."""

    mapping: ChannelMap
    catalog: Catalog
    form: str
    notes: list[str]

    @property
    def unfilled_columns(self) -> list[str]:
        """The names of the columns that rows usually fill but an added one cannot, such as notes and counters."""
        others = self.mapping.others
        times = [*filter(None, [self.time]), *(clock.time for clock in self.other_clocks)]
        written = {column for time in times for column in time.columns}
        written.update(self.terminals.columns, others.identities, others.states)
        written.update(others.columns[at] for at, spelt in zip(others.index, others.templates, strict=True) if spelt)
        names = self.header.names
        return [
            printable(names[column]) or f"#{column + 1}" for column in sorted(set().union(*others.filled) - written)
        ]
