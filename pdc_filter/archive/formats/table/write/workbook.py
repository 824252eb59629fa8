"""Writing rows of cells as xlsx."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import Any

from pdc_filter.archive.formats.table.cells import Cell
from pdc_filter.archive.formats.table.read.sheet_xml import Sheet, Workbook
from pdc_filter.archive.formats.table.read.workbook import WorkbookSource
from pdc_filter.archive.formats.table.write.sinks import NOT_IN_XML, Rows, Sink
from pdc_filter.archive.labels import quoted
from pdc_filter.errors import PdcFilterError

MAX_SHEET_ROWS, MAX_SHEET_COLUMNS = 1_048_576, 16_384
_MOST_BLANK_ROWS = 100_000  # of the other sheets; each has to be written out
_TIME_FORMATS = {
    datetime: "yyyy-mm-dd hh:mm:ss.000",
    date: "yyyy-mm-dd",
    time: "hh:mm:ss.000",
    timedelta: "[h]:mm:ss.000",
}


def _sheet_cell(sheet: Any, value: Cell, number_format: str | None) -> Any:
    """What to give openpyxl so that it writes this very value. Left alone it runs formulas, and drops a digit."""
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.utils.datetime import to_excel

    if value is None or value == "" or (isinstance(value, float) and not math.isfinite(value)):
        return None
    if isinstance(value, date | time | timedelta):
        number_format = number_format or _TIME_FORMATS[type(value)]
        value = float(to_excel(value))  # type: ignore[no-untyped-call]
    is_text = not isinstance(value, int | float) or (isinstance(value, int) and abs(value) >= 10**15)  # 15 digits stay
    is_long = isinstance(value, float) and float(f"{value:.16g}") != value
    if not (is_text or is_long or number_format):
        return value
    cell = WriteOnlyCell(sheet, NOT_IN_XML.sub("?", str(value)) if is_text or is_long else value)
    if is_text or is_long:
        cell.data_type = "s" if is_text else "n"
    if number_format:
        cell.number_format = number_format
    return cell


def _copy(book: Workbook, old: Sheet, new: Any) -> None:
    following = blanks = 0
    for row in book.rows(old):
        blanks += row.place - following
        if blanks > _MOST_BLANK_ROWS:
            raise PdcFilterError(
                f"the sheet {quoted(old.title)} has a cell far below the others; delete it, or write .csv instead"
            )
        for _ in range(following, row.place):
            new.append([])
        new.append([_sheet_cell(new, cell, row.formats.get(column)) for column, cell in enumerate(row.cells)])
        following = row.place + 1


def _with_other_sheets(book: Any, original: WorkbookSource) -> Any:
    """Copy all sheets but the table's, which is returned empty."""
    for old in original.book.sheets:
        new = book.create_sheet(old.title)
        new.sheet_state = old.state
        if old == original.sheet:
            table = new
        else:
            _copy(original.book, old, new)
    book.active = next((index for index, old in enumerate(original.book.sheets) if old.state == "visible"), 0)
    return table


@contextmanager
def workbook_sink(path: Path, original: WorkbookSource | None = None, top: int = 0) -> Iterator[Sink]:
    """The other sheets of an `original` are carried over, and the number formats of its row `top` from there on."""
    import openpyxl

    book: Any = openpyxl.Workbook(write_only=True)
    written = 0

    def write(rows: Rows) -> None:
        nonlocal written
        if written + len(rows) > MAX_SHEET_ROWS or max(map(len, rows), default=0) > MAX_SHEET_COLUMNS:
            raise PdcFilterError(
                "a sheet holds 1,048,576 rows of 16,384 columns at most; write .csv or .parquet instead"
            )
        for row in rows:
            shown = formats if written >= top else {}
            sheet.append([_sheet_cell(sheet, value, shown.get(column)) for column, value in enumerate(row)])
            written += 1

    try:
        formats = original.formats_at(top) if original else {}
        sheet = _with_other_sheets(book, original) if original else book.create_sheet("Data")
        yield write
        with path.open("wb") as file:
            book.save(file)
    finally:
        for part in book.worksheets:
            if not part.closed:
                part.close()
