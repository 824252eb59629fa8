"""Writing a table back with its edits: line for line where the text can stay, and cell for cell otherwise."""

import re
from collections.abc import Callable, Iterable, Iterator
from itertools import groupby, islice
from pathlib import Path
from typing import Generic, Protocol, TypeVar

from pdc_filter.archive.formats.table import marks
from pdc_filter.archive.formats.table.read.blocks import BLOCK_CELLS, Block, Source
from pdc_filter.archive.formats.table.read.layout import Layout
from pdc_filter.archive.formats.table.read.placing import place_rows
from pdc_filter.archive.formats.table.read.sorting import Records
from pdc_filter.archive.formats.table.read.survey import Survey
from pdc_filter.archive.formats.table.read.text import TextSource
from pdc_filter.archive.formats.table.read.text_format import TextFormat
from pdc_filter.archive.formats.table.write.cells import CellRows
from pdc_filter.archive.formats.table.write.lines import LineRows
from pdc_filter.archive.formats.table.write.sinks import text_file
from pdc_filter.archive.formats.table.write.spelling import RowEdit, Speller, match_blocks

Row = TypeVar("Row")


class RowMaker(Protocol, Generic[Row]):
    def untouched(self, block: Block) -> list[Row]:
        """The rows of the next block as they are written when nothing in them changes."""

    def edited(self, edit: RowEdit) -> Row:
        """A changed or added row of that block."""


def _merged(maker: RowMaker[Row], block: Block, edits: Iterator[RowEdit], newest_first: bool) -> Iterator[Row]:
    rows, done = maker.untouched(block), 0
    for row, group in groupby(edits, key=lambda edit: edit.row):
        yield from rows[done:row]
        done = row + 1
        own, written = rows[row], False
        ordered: Iterable[RowEdit] = group
        if newest_first:
            latest_first = list(ordered)[::-1]
            ordered = sorted(latest_first, key=lambda edit: not (edit.added and edit.before))
        for edit in ordered:
            if not edit.added:
                own = maker.edited(edit)
                continue
            if not edit.before and not written:
                yield own
                written = True
            yield maker.edited(edit)
        if not written:
            yield own
    yield from rows[done:]


def _keeps_its_lines(source: Source, name: str) -> bool:
    """Text stays as it is unless the new extension promises another separator."""
    if not isinstance(source, TextSource) or name not in ("csv", "tsv", "txt"):
        return False
    same = re.search(rf"(?i)\.{name}(?:\.gz)?$", source.path.name) is not None
    return same or name == "txt" or source.form.separator in {"csv": ",;|", "tsv": "\t"}[name]


def rewrite(source: Source, layout: Layout, edits: Iterable[Records], survey: Survey, path: Path, format: str) -> None:
    name, packed = format.removesuffix(".gz"), format.endswith(".gz")
    header = layout.header
    column = header.extent.width if layout.marks_column is None else layout.marks_column
    label = marks.NAME + "_" * any(known.lower() == marks.NAME for known in header.names)
    size = max(BLOCK_CELLS // (4 * header.extent.width), 1)

    def copy(maker: RowMaker[Row], write: Callable[[list[Row]], object], spaced: bool = False) -> None:
        speller = Speller(layout, column, spaced)
        for placed, own in match_blocks(place_rows(source, layout, survey.moves), edits):
            rows = _merged(maker, placed.block, speller.spell(own, placed), survey.newest_first)
            while some_rows := list(islice(rows, size)):
                write(some_rows)

    if isinstance(source, TextSource) and _keeps_its_lines(source, name):
        form: TextFormat = source.form
        lines = LineRows(source, layout, column)
        with text_file(path, form, packed) as file:
            file.writelines(lines.head(label))
            copy(lines, lambda some: file.write("".join(some)), form.spaced)
    else:
        cells = CellRows(source, layout, column, name)
        with cells.sink(path, label, packed) as write:
            copy(cells, write)
