"""A text file or a workbook as rows of text. Which separator or sheet is the right one is left to the headings."""

import csv
import io
import unicodedata
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from pdc_filter.archive.formats.table.cells import text_of
from pdc_filter.archive.formats.table.kinds import container
from pdc_filter.archive.formats.table.read.sheet_xml import Workbook
from pdc_filter.archive.formats.table.read.text_format import GZIP_MAGIC, detect_encoding
from pdc_filter.archive.labels import quoted
from pdc_filter.errors import PdcFilterError

# Several times the largest fleet that one filter carries.
MOST_ROWS = 20_000
MOST_TEXT_BYTES = 8 << 20
_SEPARATORS = ",;\t| "


class Row(NamedTuple):
    """`number` is the one that an editor or a spreadsheet shows."""

    number: int
    cells: list[str]


class Grid(NamedTuple):
    """One reading of a file: a sheet, or the text split at one separator. Its rows are read as they are asked for."""

    sheet: str | None
    rows: Iterator[Row]


def grids(path: Path, sheet: str | None) -> list[Grid]:
    """Raises OSError, or PdcFilterError if it is neither text nor an xlsx workbook."""
    kind = container(path)
    if kind == "xlsx":
        return _sheets(path, sheet)
    if kind != "text":
        cause = "is an old or a password-protected workbook" if kind == "xls" else "is empty, or is not a list of PMUs"
        raise PdcFilterError(f"it {cause}; save the list as CSV or xlsx")
    if sheet is not None:
        raise PdcFilterError("it is text, and has no sheets; leave out --sheet")
    text = _text(path)
    return [Grid(None, _filled(_split(text, separator))) for separator in _SEPARATORS]


def _sheets(path: Path, wanted: str | None) -> list[Grid]:
    book = Workbook(path)
    if wanted is None:
        sheets = [sheet for sheet in book.sheets if sheet.state == "visible"]
    else:
        sheets = [sheet for sheet in book.sheets if sheet.title.strip().casefold() == wanted.strip().casefold()]
    if not sheets:
        titles = ", ".join(quoted(sheet.title) for sheet in book.sheets[:8])
        raise PdcFilterError(f"it has no such sheet; choose one of {titles} with --sheet")
    return [
        Grid(sheet.title, _filled(Row(row.place + 1, list(map(text_of, row.cells))) for row in book.rows(sheet)))
        for sheet in sheets
    ]


def _text(path: Path) -> str:
    with path.open("rb") as file:
        content = file.read(MOST_TEXT_BYTES + 1)
    if content.startswith(GZIP_MAGIC):
        raise PdcFilterError("it is compressed; unpack it first")
    if len(content) > MOST_TEXT_BYTES:
        raise PdcFilterError(f"it is over {MOST_TEXT_BYTES >> 20} MB, which no list of PMUs is; give the list")
    return content.decode(detect_encoding(content), "replace").lstrip("\ufeff").rstrip("\x1a\0")


def _split(text: str, separator: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    first_line = 1
    try:
        for cells in reader:
            yield Row(first_line, cells)
            first_line = reader.line_num + 1
    except csv.Error:
        raise PdcFilterError(f"row {first_line} has a cell that does not end; close its quotes") from None


def _filled(rows: Iterator[Row]) -> Iterator[Row]:
    """The rows that hold something, with their cells tidied."""
    tidied = (Row(row.number, list(map(_tidy, row.cells))) for row in rows)
    filled = (row for row in tidied if any(row.cells))
    yield from islice(filled, MOST_ROWS)
    if next(filled, None):
        raise PdcFilterError(f"it has over {MOST_ROWS:,} rows; split the list between several filters")


def _tidy(cell: str) -> str:
    """Without invisible marks, runs of blanks, or the wrappers that make a spreadsheet keep a number as text."""
    text = unicodedata.normalize("NFC", cell)
    if not text.isprintable():
        text = "".join(letter for letter in text if unicodedata.category(letter) != "Cf")
    text = " ".join(text.split())
    if text.startswith('="') and text.endswith('"'):
        return text[2:-1]
    return text[1:].removesuffix("'") if text.startswith("'") else text
