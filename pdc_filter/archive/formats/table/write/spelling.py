"""Edits as text: each changed cell, spelt as its column spells it, matched to the blocks of the table."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from pdc_filter.archive.formats.table.grid import NO_SLOT, Grid
from pdc_filter.archive.formats.table.marks import Marks
from pdc_filter.archive.formats.table.read.layout import Clock, Layout
from pdc_filter.archive.formats.table.read.placing import Placed, Placer
from pdc_filter.archive.formats.table.read.sorting import Records
from pdc_filter.archive.formats.table.read.times import MINUTE, TimeColumns, TimeReader
from pdc_filter.recovery.channels import Ints

_CLOCK_CHANGES_NS = 30 * MINUTE  # summer time starts and ends on a whole or half hour of UTC


@dataclass(frozen=True, slots=True)
class RowEdit:
    """New text for some columns of the row `row` of a block, or of a row that is `added` just `before` or after it."""

    row: int
    added: bool
    before: bool
    texts: dict[int, str]


def _by_terminal(layout: Layout, terminal: Ints, index: Ints, width: int, templates: list[str]) -> list[list[str]]:
    table = [[""] * width for _ in range(len(layout.terminals))]
    for row, column, template in zip(terminal.tolist(), index.tolist(), templates, strict=True):
        table[row][column] = template
    return table


def _time_texts(time: TimeColumns, grid: Grid, slot: int, like: dict[int, list[str]], row: int) -> dict[int, str]:
    """The cells of these time columns at a slot, spelt as those of `row` are."""
    cells = [like[column][row] for column in time.columns]
    time_ns = grid.time_ns(slot)
    shown_ns = grid.shown_ns(time_ns + time.ahead_ns(grid.shown_ns(time_ns), cells))
    return {part.column: part.spell(shown_ns, cell) for part, cell in zip(time.parts, cells, strict=True)}


class _AddedRows:
    """The times and other repeated cells of the rows that are added to one block. Each is spelt like a row near it."""

    def __init__(self, layout: Layout, placed: Placed) -> None:
        self._layout = layout
        self._placed = placed
        others = layout.mapping.others
        self._clocks = [(clock, self._slots_by(clock)) for clock in layout.other_clocks]
        times = [*filter(None, [layout.time]), *(clock.time for clock in layout.other_clocks)]
        columns = [*(column for time in times for column in time.columns), *others.identities, *others.states]
        self._like = {column: placed.block.texts(column) for column in columns}
        self._rows_of: dict[int, Ints] = {}

    def _slots_by(self, clock: Clock) -> Ints:
        return Placer(clock.grid).place(TimeReader(clock.time).read(self._placed.block), self._placed.terminals)

    def _across_clock_change(self, row: int, slot: int) -> int:
        """`row`, or its neighbour if the clocks may have changed between `row` and `slot` but not after."""
        slots, grid = self._placed.slots, self._layout.grid

        def half_hour(slot: int) -> int:
            return grid.shown_ns(grid.time_ns(slot)) // _CLOCK_CHANGES_NS

        near = (each for each in (row, row + 1, row - 1) if 0 <= each < len(slots) and slots[each] != NO_SLOT)
        return next((each for each in near if half_hour(int(slots[each])) == half_hour(slot)), row)

    def _of_terminal(self, row: int, terminal: int) -> int | None:
        if terminal not in self._rows_of:
            self._rows_of[terminal] = np.flatnonzero(self._placed.terminals == terminal)
        rows = self._rows_of[terminal]
        return int(rows[max(int(rows.searchsorted(row, "right")) - 1, 0)]) if len(rows) else None

    def texts(self, row: int, slot: int, terminal: int, has_estimates: bool) -> dict[int, str]:
        layout, others = self._layout, self._layout.mapping.others
        texts = {}
        if (own := self._of_terminal(row, terminal)) is not None:
            texts = {column: self._like[column][own] for column in others.identities + others.states * has_estimates}
        row = self._across_clock_change(row, slot)
        for clock, slots in self._clocks:
            if slots[row] != NO_SLOT:
                ahead = int(slots[row] - self._placed.slots[row])
                texts |= _time_texts(clock.time, clock.grid, slot + ahead, self._like, row)
        if layout.time:
            texts |= _time_texts(layout.time, layout.grid, slot, self._like, row)
        return texts | dict(zip(layout.terminals.columns, layout.terminals.keys[terminal], strict=True))


class Speller:
    """`marks_column` is where the marks go, and `spaced` says that a cell there may hold no blank."""

    def __init__(self, layout: Layout, marks_column: int, spaced: bool) -> None:
        self._layout = layout
        self._marks_column = marks_column
        mapping, others = layout.mapping, layout.mapping.others
        self._marks = Marks(layout.header.names, mapping.columns, spaced)
        self._columns = mapping.columns + others.columns
        measured = _by_terminal(layout, mapping.terminal, mapping.index, len(mapping.columns), mapping.templates)
        extras = _by_terminal(layout, others.terminal, others.index, len(others.columns), others.templates)
        self._templates = [one + other for one, other in zip(measured, extras, strict=True)]
        self._spell_status = {(status.terminal, status.index): cache(status.style.spell) for status in mapping.statuses}

    def _numbers(self, edits: Records) -> list[dict[int, str]]:
        """The new numbers and status words of each edit."""
        mapping, decimal = self._layout.mapping, self._layout.style.decimal
        terminals = edits["terminal"].tolist()
        texts: list[dict[int, str]] = [{} for _ in terminals]
        numbers = np.c_[edits["cells"], edits["extras"]]
        where = np.nonzero(np.isfinite(numbers))
        for edit, index, number in zip(*(each.tolist() for each in (*where, numbers[where])), strict=True):
            if template := self._templates[terminals[edit]][index]:
                texts[edit][self._columns[index]] = (template % number).replace(".", decimal, 1)
        for edit, index in np.argwhere(edits["cleared"]).tolist():
            texts[edit][mapping.columns[index]] = ""
        where = np.nonzero(edits["words"] >= 0)
        for edit, index, word in zip(*(each.tolist() for each in (*where, edits["words"][where])), strict=True):
            texts[edit][mapping.status_columns[index]] = self._spell_status[terminals[edit], index](word)
        return texts

    def spell(self, blocks_edits: Iterable[Records], placed: Placed) -> Iterator[RowEdit]:
        """The edits of one block."""
        added_rows = None
        filled = self._layout.mapping.others.filled
        for edits in blocks_edits:
            rows = np.searchsorted(placed.block.places, edits["row"]).tolist()
            texts = self._numbers(edits)
            is_whole = np.ones(len(edits), bool)
            has_estimates = np.asarray(edits["marked"].any(axis=1))
            for index in np.flatnonzero(edits["added"]).tolist():
                added_rows = added_rows or _AddedRows(self._layout, placed)
                slot, terminal = int(edits["slot"][index]), int(edits["terminal"][index])
                texts[index] |= added_rows.texts(rows[index], slot, terminal, bool(has_estimates[index]))
                is_whole[index] = filled[terminal] <= texts[index].keys()
            for own, mark in zip(texts, self._marks.spell(edits["marked"], is_whole), strict=True):
                own[self._marks_column] = mark
            yield from map(RowEdit, rows, edits["added"].tolist(), edits["before"].tolist(), texts)


def match_blocks(blocks: Iterable[Placed], edits: Iterable[Records]) -> Iterator[tuple[Placed, Iterator[Records]]]:
    """Each block with its edits, which must be used up before the next block is asked for."""
    stream = iter(edits)
    held: list[Records] = []

    def within(end: int) -> Iterator[Records]:
        while (some := held.pop() if held else next(stream, None)) is not None:
            cut = int(np.searchsorted(some["row"], end))
            if cut:
                yield some[:cut]
            if cut < len(some):
                held.append(some[cut:])
                return

    for placed in blocks:
        yield placed, within(int(placed.block.places[-1]) + 1)
