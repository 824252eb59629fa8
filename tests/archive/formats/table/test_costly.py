"""Small files that stand for a great deal. Each is read, or refused before the work is done."""

import gzip
import zipfile

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pdc_filter.errors import PdcFilterError
from tests.support.tables import (
    FRAMES,
    HEADER,
    SECOND,
    degrees,
    iso,
    numbers,
    patch,
    read,
    read_path,
    rewrite,
    text,
    volts,
)


@pytest.mark.parametrize("blank", ["\n", ",,,\n"])
def test_a_million_blank_lines_are_kept_and_are_no_rows(tmp_path, blank):
    content = text(range(20)) + blank * 1_000_000 + text(range(20, 40)).partition("\n")[2]
    found = read(tmp_path, gzip.compress(content.encode()))
    found.assert_true()
    assert blank * 1_000_000 + iso(20) in rewrite(found, patch([19, 40])).read_text()


def test_a_message_counts_blank_lines_too(tmp_path):
    with pytest.raises(PdcFilterError, match="row 10, column 2"):
        read(tmp_path, text().replace(f"{iso(5)},{volts(5):.2f}", f"\n\n\n{iso(5)},E 17"))


def test_text_that_packs_too_well_is_refused(tmp_path):
    with pytest.raises(PdcFilterError, match="unpacks to over 300 times"):
        read(tmp_path, gzip.compress(text().encode() + b"\n" * 25_000_000, 6))


def test_short_rows_under_a_very_wide_header_are_refused(tmp_path):
    with pytest.raises(PdcFilterError, match="millions of its cells are empty"):
        read(tmp_path, text(range(4000), HEADER + ",note" * 2000, row=lambda n: numbers(n % 50)))


def sheet_with(folder, xml):
    book = openpyxl.Workbook()
    for row in [HEADER.split(","), *([iso(n), volts(n), degrees(n), 60.01] for n in FRAMES)]:
        book.active.append(row)
    book.save(folder / "plain.xlsx")
    with zipfile.ZipFile(folder / "plain.xlsx") as old, zipfile.ZipFile(folder / "in.xlsx", "w", 8) as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"</sheetData>", xml + b"</sheetData>"))
    return folder / "in.xlsx"


def test_a_far_off_cell_costs_nothing(tmp_path):
    read_path(sheet_with(tmp_path, b'<row r="1048576"><c r="XFD1048576"><v>1</v></c></row>')).assert_true()


def test_a_row_of_endless_empty_cells_is_refused(tmp_path):
    with pytest.raises(PdcFilterError, match="row 42 has over 16,383 cells"):
        read_path(sheet_with(tmp_path, b"<row>" + b"<c/>" * 1_000_000 + b"</row>"))


def test_one_long_text_in_every_row_of_parquet_is_refused(tmp_path):
    note = pa.DictionaryArray.from_arrays(np.zeros(3000, np.int32), ["x" * 1_000_000])
    columns = {"Time": SECOND + np.arange(3000) / 25, "V mag": np.full(3000, 1e5), "Note": note}
    pq.write_table(pa.table(columns), tmp_path / "in.parquet", compression="zstd", store_schema=False)
    with pytest.raises(PdcFilterError, match="unpacks to over 300 times"):
        read_path(tmp_path / "in.parquet")
