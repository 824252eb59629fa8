"""The rows of a table that is written cell by cell: a workbook, Parquet, or text that changes type."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import Any

from pdc_filter.archive.formats.table.arrow import arrow
from pdc_filter.archive.formats.table.cells import Cell, NumberStyle, is_marker, split_unit, text_of
from pdc_filter.archive.formats.table.read.blocks import BLOCK_CELLS, Block, Source
from pdc_filter.archive.formats.table.read.layout import Layout
from pdc_filter.archive.formats.table.read.parquet import ParquetSource
from pdc_filter.archive.formats.table.read.text import TextSource
from pdc_filter.archive.formats.table.read.text_format import TextFormat
from pdc_filter.archive.formats.table.read.workbook import WorkbookSource
from pdc_filter.archive.formats.table.stamps import is_value
from pdc_filter.archive.formats.table.write.parquet import parquet_sink
from pdc_filter.archive.formats.table.write.sinks import Rows, Sink, text_sink
from pdc_filter.archive.formats.table.write.spelling import RowEdit
from pdc_filter.archive.formats.table.write.workbook import workbook_sink
from pdc_filter.archive.labels import unique


def _like(text: str, model: Cell) -> Cell:
    """The text as a cell of the same type as `model`, where it is one."""
    try:
        if isinstance(model, bool):
            return text.lower() in ("true", "1")
        if isinstance(model, int | float):
            return int(text) if re.fullmatch(r"-?\d+", text) else float(text.replace(",", "."))
        if isinstance(model, timedelta):
            return timedelta(seconds=float(text))
        if isinstance(model, datetime | date | time):
            return type(model).fromisoformat(text)
    except ValueError:
        pass
    return text


def _as_number(cell: Cell, style: NumberStyle) -> Cell:
    """A number in place of text that is one. Leading zeros and long fractions are spelling that a number would lose."""
    if not isinstance(cell, str):
        return cell
    if re.fullmatch(r"-?[1-9]\d{0,18}|0", cell):
        return int(cell)
    number = style.parse(cell)
    return cell if number is None or number != number or re.match(r"0\d", cell) else number


def _has_unit(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(split_unit(cell)[1])


def _mostly_numbers(cells: list[Cell], style: NumberStyle) -> bool:
    """All but a footer or a repeated header."""
    others = sum(type(_as_number(cell, style)) not in (int, float) for cell in cells)
    return others <= 2 and 2 * others < len(cells)


class CellRows:
    """Makes lists of cells for an output of type `format`. The marks go in `marks_column`."""

    def __init__(self, source: Source, layout: Layout, marks_column: int, format: str) -> None:
        self._source, self._layout, self._format = source, layout, format
        self._width = max(layout.header.extent.width, marks_column + 1)
        self._marks_column = marks_column
        self._sample: list[list[Cell]] = [[] for _ in range(self._width)]
        for row in source.sample[layout.header.extent.top :][: 4 * BLOCK_CELLS // self._width]:
            for cells, cell in zip(self._sample, row, strict=False):
                if cell is not None and not is_marker(text_of(cell)):
                    cells.append(cell)
        self._models = [cells[0] if cells else None for cells in self._sample]
        for column in layout.mapping.columns:
            self._models[column] = self._models[column] if isinstance(self._models[column], str) else 0.0
        for column in layout.mapping.status_columns:
            self._models[column] = "" if self._models[column] is None else self._models[column]
        times = [*filter(None, [layout.time]), *(clock.time for clock in layout.other_clocks)]
        self._time_columns = [column for time in times for column in time.columns]
        self._numeric = self._numeric_columns()
        self._rows: list[list[Cell]] = []

    def _numeric_columns(self) -> list[int]:
        """The columns whose text becomes numbers on the way."""
        source, layout, mapping = self._source, self._layout, self._layout.mapping
        if isinstance(source, TextSource) and self._format not in ("xlsx", "parquet"):
            return []
        if isinstance(source, ParquetSource) or (isinstance(source, WorkbookSource) and self._format == "xlsx"):
            return []
        spelt = {mapping.status_columns[s.index] for s in mapping.statuses if s.style.base == 16} | {self._marks_column}
        for column in self._time_columns:
            if any(re.fullmatch(r"(?=.{17})\d+[.,]\d+", text_of(cell)) for cell in self._sample[column]):
                spelt.add(column)
        spelt |= {part.column for part in layout.time.parts if part.style.base} if layout.time else set()
        numeric = {column for column, cells in enumerate(self._sample) if _mostly_numbers(cells[:200], layout.style)}
        with_units = {column for column in mapping.columns if any(_has_unit(cell) for cell in self._sample[column])}
        return sorted((numeric - spelt - set(layout.terminals.columns) | set(mapping.columns)) - with_units)

    def _converted(self, row: list[Cell]) -> list[Cell]:
        for column in self._numeric:
            row[column] = _as_number(row[column], self._layout.style)
        return row

    def untouched(self, block: Block) -> list[list[Cell]]:
        self._rows = [[*row[: self._width], *[None] * (self._width - len(row))] for row in block.rows()]
        return [self._converted(row) for row in self._rows]

    def edited(self, edit: RowEdit) -> list[Cell]:
        row: list[Cell] = [None] * self._width if edit.added else list(self._rows[edit.row])
        for column, text in edit.texts.items():
            row[column] = _like(text, self._models[column]) if text else None
        return self._converted(row)

    def _head(self, label: str) -> list[list[Cell]]:
        header = self._layout.header
        rows = [list(row) for row in self._source.sample[: header.extent.top]]
        if self._layout.marks_column is None:
            if header.name_row is None:
                return [*rows, [*(f"column_{column + 1}" for column in range(self._width - 1)), label]]
            named = rows[header.name_row][: self._width - 1]
            rows[header.name_row] = [*named, *[None] * (self._width - 1 - len(named)), label]
        return [row for row in rows if not (row and str(row[0]).startswith("sep="))]

    def _parquet_fields(self, label: str) -> list[Any]:
        pa, layout = arrow(), self._layout
        if isinstance(self._source, ParquetSource):
            return [*self._source.schema, *[pa.field(label, pa.string())] * (layout.marks_column is None)]
        names = unique(
            [name or f"column_{c + 1}" for c, name in enumerate([*layout.header.names, label][: self._width])]
        )
        whole = {*layout.mapping.status_columns, *self._time_columns} - {*layout.mapping.columns}
        numeric = set(self._numeric)
        kinds = []
        for column, cells in enumerate(self._sample):
            integers = column in whole and all(re.fullmatch(r"[^.,]*", text_of(cell)) for cell in cells)
            if column in numeric:
                kinds.append(pa.int64() if integers else pa.float64())
            else:
                kinds.append(
                    pa.timestamp("us") if cells and all(isinstance(c, datetime) for c in cells) else pa.string()
                )
        return list(map(pa.field, names, kinds))

    def _for_parquet(self, rows: Rows) -> Rows:
        """Parquet has no place for blank rows and footers, nor for markers among numbers."""
        if isinstance(self._source, ParquetSource):
            return rows
        columns = self._layout.time.columns if self._layout.time else self._layout.mapping.columns
        kept = [list(row) for row in rows if self._layout.time is None or is_value(text_of(row[columns[0]]))]
        measured = set(self._layout.mapping.columns)
        for row in kept:
            for column in self._numeric:
                cell = row[column]
                if isinstance(cell, str) and (is_marker(cell) or (column in measured and not _has_unit(cell))):
                    row[column] = None
        return kept

    @contextmanager
    def sink(self, path: Path, label: str, packed: bool) -> Iterator[Sink]:
        """Open the output, write what stands above the data, and take the rows."""
        source = self._source
        if self._format == "parquet":
            titles = "\n".join(" ".join(map(text_of, row)) for row in self._head(label)).encode(errors="replace")
            metadata = source.schema.metadata if isinstance(source, ParquetSource) else {"original header": titles}
            int96 = isinstance(source, ParquetSource) and source.has_int96  # Spark refuses nanoseconds
            with parquet_sink(path, self._parquet_fields(label), metadata, int96) as write:
                yield lambda rows: write(self._for_parquet(rows))
            return
        if self._format == "xlsx":
            original = source if isinstance(source, WorkbookSource) else None
            opened = workbook_sink(path, original, self._layout.header.extent.top)
        else:
            form = source.form if isinstance(source, TextSource) else TextFormat()
            comma = ";" if isinstance(source, TextSource) and self._layout.style.decimal == "," else ","
            separator = comma if self._format == "csv" else "\t"
            opened = text_sink(path, replace(form, separator=separator, quote='"', whole_stamps=False), packed)
        with opened as write:
            write(self._head(label))
            yield write
