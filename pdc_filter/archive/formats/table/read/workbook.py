"""Reading xlsx workbooks. Formulas are read as the values that were saved with them."""

from collections.abc import Iterator
from itertools import islice, takewhile
from pathlib import Path

from pdc_filter.archive.formats.table.cells import text_of
from pdc_filter.archive.formats.table.read.blocks import (
    BLOCK_CELLS,
    SAMPLE_ROWS,
    Block,
    CellBlock,
    Extent,
    Source,
    require_modest_padding,
)
from pdc_filter.archive.formats.table.read.sheet_xml import Row, Sheet, Workbook
from pdc_filter.archive.formats.table.stamps import is_value
from pdc_filter.archive.labels import quoted
from pdc_filter.errors import PdcFilterError

_ROWS_TO_JUDGE_A_SHEET = 250


class WorkbookSource(Source):
    """One sheet of `book`."""

    def __init__(self, path: Path, sheet: str | None) -> None:
        self.path = path
        self.book = Workbook(path)
        self.sheet = self._choose(sheet)
        self._row_count: int | None = None  # once it is known, the empty rows below the last are not read again
        self._first_rows: list[Row] = []
        cells = 0
        for row in self._rows():
            self._first_rows.append(row)
            cells += len(row.cells)
            if len(self._first_rows) == SAMPLE_ROWS or cells > 2 * BLOCK_CELLS:
                break
        by_place = {row.place: row.cells for row in self._first_rows if row.place < SAMPLE_ROWS}
        self.sample = [by_place.get(place, []) for place in range(max(by_place, default=-1) + 1)]
        if self.book.unsaved:
            self.warnings = [f"formulas with no saved value, such as {self.book.unsaved}, are taken as text"]

    def _holds_data(self, sheet: Sheet) -> bool:
        rows = takewhile(lambda row: row.place < _ROWS_TO_JUDGE_A_SHEET, self.book.rows(sheet))
        return sum(sum(is_value(text_of(cell)) for cell in row.cells if cell is not None) >= 2 for row in rows) >= 2

    def _choose(self, wanted: str | None) -> Sheet:
        sheets = self.book.sheets
        if wanted is not None:
            matching = [sheet for sheet in sheets if sheet.title.strip().casefold() == wanted.strip().casefold()]
            cause = f"no sheet is named {quoted(wanted)}"
        else:
            matching = sheets if len(sheets) == 1 else list(filter(self._holds_data, sheets))
            matching = [sheet for sheet in matching if sheet.state == "visible"] or matching
            cause = "several sheets hold data" if matching else "no sheet seems to hold data"
        if len(matching) == 1:
            return matching[0]
        names = ", ".join(quoted(sheet.title) for sheet in (matching or sheets)[:8])
        raise PdcFilterError(f"{cause}; choose one of {names} with --sheet")

    def formats_at(self, place: int) -> dict[int, str]:
        """The number formats of one of the first rows."""
        return next((row.formats for row in self._first_rows if row.place >= place), {})

    def _rows(self) -> Iterator[Row]:
        if self._row_count == len(self._first_rows):
            yield from self._first_rows
            return
        count = 0
        for row in islice(self.book.rows(self.sheet), self._row_count):
            count += 1
            yield row
        self._row_count = count

    def _data_rows(self, extent: Extent) -> Iterator[Row]:
        following = extent.top
        cells = written = 0
        for row in self._rows():
            if row.place < extent.top:
                continue
            empty = range(following, row.place) if extent.counted else range(0)
            following = row.place + 1
            cells += (len(empty) + 1) * extent.width
            written += len(row.cells) - row.cells.count(None)
            require_modest_padding(cells, written)
            yield from map(Row, empty)
            yield row

    def blocks(self, extent: Extent) -> Iterator[Block]:
        rows = self._data_rows(extent)
        while some := list(islice(rows, max(BLOCK_CELLS // extent.width, 1))):
            block = CellBlock([row.cells for row in some], extent.width, [row.place for row in some])
            block.progress = some[-1].progress
            yield block

    def describe(self) -> str:
        return f"xlsx workbook, sheet {quoted(self.sheet.title)}"
