"""Reading xlsx workbooks. Formulas are read as the values that were saved with them."""

import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

from pdc_filter.archive.formats.table.cells import Cell, quoted, text_of
from pdc_filter.archive.formats.table.detect.header import is_value
from pdc_filter.archive.formats.table.read.blocks import BLOCK_CELLS, SAMPLE_ROWS, Block, CellBlock, Extent, Source
from pdc_filter.errors import PdcFilterError

MAX_UNPACKED_BYTES = 2 << 30  # a full sheet of 40 columns
MAX_STRING_BYTES = 200 << 20  # the shared strings are held in memory
_DAMAGE = (zipfile.BadZipFile, zlib.error, KeyError, ValueError, SyntaxError, EOFError, TypeError, IndexError)


@contextmanager
def open_workbook(path: Path) -> Iterator[Any]:
    import openpyxl

    try:
        with path.open("rb") as file:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about styles and extensions that hold no data
                book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            yield book
    except _DAMAGE as error:
        raise PdcFilterError(f"the workbook is damaged ({quoted(str(error))}); save it again") from None


def sheet_rows(sheet: Any, values_only: bool = True) -> Iterator[Any]:
    sheet.reset_dimensions()  # some programs declare a size of one cell
    rows: Iterator[Any] = sheet.iter_rows(values_only=values_only)
    return rows


def _holds_data(sheet: Any) -> bool:
    rows = islice(sheet_rows(sheet), 250)
    return sum(sum(is_value(text_of(cell)) for cell in row) >= 2 for row in rows) >= 2


def _check_size(path: Path) -> None:
    try:
        with zipfile.ZipFile(path) as archive:
            sizes = {item.filename: item.file_size for item in archive.infolist()}
    except zipfile.BadZipFile:
        raise PdcFilterError("the workbook is damaged or cut short; save it again") from None
    if sum(sizes.values()) > MAX_UNPACKED_BYTES or sizes.get("xl/sharedStrings.xml", 0) > MAX_STRING_BYTES:
        raise PdcFilterError("the workbook unpacks to over 2 GB, or 200 MB of text; save the sheet as CSV")


class WorkbookSource(Source):
    """One sheet. `size` counts rows."""

    def __init__(self, path: Path, sheet: str | None) -> None:
        _check_size(path)
        self.path = path
        with open_workbook(path) as book:
            chosen = self._choose(book.worksheets, sheet)
            self.sheet: str = chosen.title
            declared = chosen.max_row or 0
            self.sample, cells = [], 0
            self._whole = True
            for row in sheet_rows(chosen):
                if len(self.sample) == SAMPLE_ROWS or cells > 2 * BLOCK_CELLS:
                    self._whole = False
                    break
                self.sample.append(list(row))
                cells += len(row)
            self.size = len(self.sample) if self._whole else declared
            if self.size < len(self.sample):
                self.size = sum(1 for _ in sheet_rows(chosen))

    @staticmethod
    def _choose(sheets: list[Any], wanted: str | None) -> Any:
        if wanted is not None:
            matching = [sheet for sheet in sheets if sheet.title.strip().casefold() == wanted.strip().casefold()]
        else:
            matching = sheets if len(sheets) == 1 else [sheet for sheet in sheets if _holds_data(sheet)]
        if len(matching) == 1:
            return matching[0]
        cause = "several sheets hold data" if matching else f"no sheet is named {quoted(wanted)}" if wanted else ""
        names = ", ".join(quoted(sheet.title) for sheet in (matching or sheets)[:8])
        raise PdcFilterError(f"{cause or 'no sheet seems to hold data'}; choose one of {names} with --sheet")

    def _rows(self) -> Iterator[list[Cell]]:
        if self._whole:
            yield from self.sample
            return
        with open_workbook(self.path) as book:
            yield from sheet_rows(book[self.sheet])

    def blocks(self, extent: Extent) -> Iterator[Block]:
        rows, first = islice(self._rows(), extent.top, None), extent.top
        while some := list(islice(rows, max(BLOCK_CELLS // extent.width, 1))):
            yield CellBlock(some, extent.width, first, min(first + len(some), self.size))
            first += len(some)

    def describe(self) -> str:
        return f"xlsx workbook, sheet {quoted(self.sheet)}"
