"""Edits as text: each changed cell, spelt as its column spells it, matched to the blocks of the table."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from pdc_filter.archive.formats.table.detect.layout import Layout
from pdc_filter.archive.formats.table.detect.names import is_terminal_name, split_words
from pdc_filter.archive.formats.table.marks import Marks
from pdc_filter.archive.formats.table.read.blocks import Block
from pdc_filter.archive.formats.table.read.sorting import Records


@dataclass(frozen=True, slots=True)
class RowEdit:
    """New text for some columns of the row `row` of a block, or of a row that is `added` just `before` or after it."""

    row: int
    added: bool
    before: bool
    texts: dict[int, str]


class Speller:
    """`marks_column` is where the marks go, and `spaced` says that a cell there may hold no blank."""

    def __init__(self, layout: Layout, marks_column: int, spaced: bool) -> None:
        self._layout, self._marks_column = layout, marks_column
        mapping, names = layout.mapping, layout.header.names
        self._marks = Marks(names, mapping.columns, spaced)
        self._templates = [["%r"] * len(mapping.columns) for _ in range(len(layout.terminals))]
        for terminal, index, template in zip(mapping.terminal, mapping.index, mapping.templates, strict=True):
            self._templates[terminal][index] = template
        self._spell_status = {(status.terminal, status.index): cache(status.style.spell) for status in mapping.statuses}
        used = {*mapping.columns, *mapping.status_columns, *(layout.time.columns if layout.time else ())}
        # An added row repeats the date and the name of the station, where the table has those besides.
        self._repeated = [
            column
            for column, name in enumerate(names)
            if column not in used
            and len(layout.terminals) == 1
            and (is_terminal_name(name) or split_words(name) in (["date"], ["year"], ["month"], ["day"]))
        ]

    def spell(self, edits: Records, block: Block) -> Iterator[RowEdit]:
        layout, mapping = self._layout, self._layout.mapping
        parts = layout.time.parts if layout.time else ()
        wanted = [*(part.column for part in parts), *self._repeated] if edits["added"].any() else []
        near = {column: block.texts(column) for column in wanted}
        repeated = [column for column in self._repeated if column in near and len(set(near[column])) <= len(block) / 2]
        columns, decimal = mapping.columns, layout.style.decimal
        lists = [
            edits[name].tolist()
            for name in ("row", "slot", "terminal", "ahead_ns", "added", "before", "cells", "words")
        ]
        clears: list[bool] = np.asarray(edits["cleared"].any(axis=1)).tolist()
        for index, (mark, *edit) in enumerate(zip(self._marks.spell(edits["marked"]), *lists, strict=True)):
            row, slot, terminal, ahead_ns, added, before, cells, words = edit
            row -= block.first
            spelt = zip(columns, self._templates[terminal], cells, strict=True)
            texts = {column: template % value for column, template, value in spelt if value == value}
            if decimal != ".":
                texts = {column: text.replace(".", decimal) for column, text in texts.items()}
            if clears[index]:
                texts |= {columns[cleared]: "" for cleared in np.flatnonzero(edits["cleared"][index])}
            for place, word in enumerate(words):
                if word >= 0:
                    texts[mapping.status_columns[place]] = self._spell_status[terminal, place](word)
            if added:
                shown_ns = layout.grid.shown_ns(slot, ahead_ns)
                texts |= {column: near[column][row] for column in repeated}
                texts |= {part.column: part.spell(shown_ns, near[part.column][row]) for part in parts}
                texts |= zip(layout.terminals.columns, layout.terminals.keys[terminal], strict=True)
            texts[self._marks_column] = mark
            yield RowEdit(row, added, before, texts)


def match_blocks(blocks: Iterable[Block], edits: Iterable[Records]) -> Iterator[tuple[Block, Iterator[Records]]]:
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

    for block in blocks:
        yield block, within(block.first + len(block))
