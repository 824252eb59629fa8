"""Writing rows of cells as text, xlsx or Parquet."""

import gzip
import io
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import Any

from pdc_filter.archive.formats.table.cells import Cell, guard, is_numberlike, quoted, text_of
from pdc_filter.archive.formats.table.read.parquet import arrow
from pdc_filter.archive.formats.table.read.text import error_handler
from pdc_filter.archive.formats.table.read.text_format import TextFormat
from pdc_filter.archive.formats.table.read.workbook import open_workbook, sheet_rows
from pdc_filter.errors import PdcFilterError

Rows = Sequence[Sequence[Cell]]
Sink = Callable[[Rows], None]
MAX_SHEET_ROWS, MAX_SHEET_COLUMNS = 1_048_576, 16_384
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_ROW_GROUP_CELLS = 2_000_000


@contextmanager
def text_file(path: Path, form: TextFormat, packed: bool) -> Iterator[io.TextIOWrapper]:
    with path.open("wb") as raw:
        binary: Any = gzip.GzipFile("", "wb", 6, raw, mtime=0) if packed else raw
        with io.TextIOWrapper(binary, form.encoding, error_handler(form.encoding), form.newline) as file:
            file.write("\ufeff" * form.bom)
            yield file


@contextmanager
def text_sink(path: Path, form: TextFormat, packed: bool) -> Iterator[Sink]:
    def spell(cell: Cell) -> str:
        if isinstance(cell, float):
            return "" if math.isnan(cell) else repr(cell)
        if isinstance(cell, datetime | time):
            return cell.isoformat(timespec="microseconds" if cell.microsecond % 1000 else "milliseconds")
        text = text_of(cell)
        return text if isinstance(cell, int) or not text else form.token(guard(text))

    with text_file(path, form, packed) as file:
        yield lambda rows: file.writelines(form.separator.join(map(spell, row)) + "\n" for row in rows)


def _sheet_cell(sheet: Any, value: Any, number_format: str | None) -> Any:
    from openpyxl.cell import WriteOnlyCell

    if value is None or value == "" or (isinstance(value, float) and not math.isfinite(value)):
        return None
    if isinstance(value, str) or (isinstance(value, int) and abs(value) >= 10**15):  # a sheet keeps 15 digits
        cell = WriteOnlyCell(sheet, _NOT_IN_XML.sub("?", str(value)))
        cell.data_type = "s"  # never a formula
        return cell
    if isinstance(value, float) and float(f"{value:.16g}") != value:
        cell = WriteOnlyCell(sheet, repr(value))
        cell.data_type = "n"  # openpyxl would drop the seventeenth digit
    elif number_format or isinstance(value, datetime):
        cell = WriteOnlyCell(sheet, value)
        number_format = number_format or "yyyy-mm-dd hh:mm:ss.000"
    else:
        return (
            value if isinstance(value, int | float | date | time | timedelta) else _sheet_cell(sheet, str(value), None)
        )
    cell.number_format = number_format or "General"
    return cell


def _formats(row: Sequence[Any]) -> dict[int, str]:
    return {
        column: cell.number_format for column, cell in enumerate(row) if cell.number_format not in (None, "General")
    }


@contextmanager
def workbook_sink(path: Path, original: tuple[Path, str, int] | None = None) -> Iterator[Sink]:
    """`original` is a workbook, the sheet that is being replaced, and its first row of data.

    Its other sheets and the number formats of that row are carried over.
    """
    import openpyxl

    book: Any = openpyxl.Workbook(write_only=True)
    formats: dict[int, str] = {}
    written, top = 0, original[2] if original else 0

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
        sheet = book.create_sheet("Data") if original is None else _copy_sheets(book, original, formats)
        yield write
        with path.open("wb") as file:
            book.save(file)
    finally:
        for part in book.worksheets:
            if not part.closed:
                part.close()


def _copy_sheets(book: Any, original: tuple[Path, str, int], formats: dict[int, str]) -> Any:
    path, title, top = original
    with open_workbook(path) as source:
        for old in source.worksheets:
            new = book.create_sheet(old.title)
            for index, row in enumerate(sheet_rows(old, values_only=False)):
                if old.title != title:
                    shown = _formats(row)
                    new.append([_sheet_cell(new, cell.value, shown.get(column)) for column, cell in enumerate(row)])
                elif index == top:
                    formats.update(_formats(row))
                    break
    return book[title]


def _arrow_column(cells: Sequence[Cell], field: Any) -> Any:
    pa = arrow()
    kind = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
    if pa.types.is_string(kind) or pa.types.is_large_string(kind):
        texts = [None if cell is None else _NOT_IN_XML.sub("?", str(cell)) for cell in cells]
        return pa.array(texts, kind).cast(field.type)
    cells = [None if cell == "" else cell for cell in cells]
    if pa.types.is_integer(kind):
        cells = [round(cell) if isinstance(cell, float) else cell for cell in cells]
    try:
        if pa.types.is_timestamp(kind) or pa.types.is_decimal(kind):
            return pa.array([None if cell is None else str(cell) for cell in cells], pa.string()).cast(kind, safe=False)
        return pa.array(cells, kind, from_pandas=False).cast(field.type)
    except (pa.ArrowException, OverflowError):
        odd = next((cell for cell in cells if isinstance(cell, str) and not is_numberlike(cell)), "a value")
        raise PdcFilterError(
            f"{quoted(str(odd))} does not fit {quoted(field.name)}, a Parquet column of {kind}; write .csv instead"
        ) from None


@contextmanager
def parquet_sink(path: Path, fields: Sequence[Any], metadata: Mapping[Any, Any] | None = None) -> Iterator[Sink]:
    pa = arrow()
    schema = pa.schema([field.with_nullable(True) for field in fields], metadata)
    batches: list[Any] = []

    def flush() -> None:
        writer.write_table(pa.Table.from_batches(batches, schema))
        batches.clear()

    def write(rows: Rows) -> None:
        if rows:
            columns = list(zip(*rows, strict=False))
            batches.append(pa.record_batch(list(map(_arrow_column, columns, schema)), schema=schema))
        if sum(batch.num_rows for batch in batches) * len(schema) >= _ROW_GROUP_CELLS:
            flush()

    with path.open("wb") as file, pa.parquet.ParquetWriter(file, schema) as writer:
        yield write
        if batches:
            flush()
