"""Workbooks, Parquet, new tables and the command-line options."""

import csv
import re
import zipfile
from dataclasses import replace
from datetime import UTC, datetime

import click
import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

from pdc_filter.archive.content import Catalog, Extra
from pdc_filter.archive.formats.table import TableOptions
from pdc_filter.archive.formats.table.write import parquet as parquet_writing
from pdc_filter.archive.formats.table.write import workbook as sinks
from pdc_filter.archive.formats.table.write.fresh import write_table
from pdc_filter.cli.table_options import table_options
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Channels, Kind
from tests.support.recordings import succeed
from tests.support.tables import (
    FRAMES,
    HEADER,
    SECOND,
    START,
    degrees,
    iso,
    numbers,
    patch,
    read,
    read_path,
    rewrite,
    text,
    time_of,
    truth,
    volts,
    without,
)


def loaded(path):
    """Given a path, openpyxl 3.1.0 leaves the file open."""
    with path.open("rb") as file:
        return openpyxl.load_workbook(file)


def typed(frame):
    return [datetime.fromisoformat(iso(frame)), *map(float, numbers(frame).split(","))]


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
        if isinstance(sheet["B2"].value, float):
            sheet["B2"].number_format = "#,##0.00"
    book.save(folder / "in.xlsx")
    return folder / "in.xlsx"


def sheet_of(row=typed, frames=FRAMES):
    return [HEADER.split(","), *map(row, frames)]


@pytest.mark.parametrize(
    "rows",
    [
        sheet_of(),
        sheet_of(lambda frame: [iso(frame), *numbers(frame).split(",")]),
        sheet_of(lambda frame: [iso(frame), *numbers(frame).replace(",", ";").replace(".", ",").split(";")]),
        [[], [None, "North bus"], [], *([None, *row] for row in sheet_of())],
        [["Date", "Time", *HEADER.split(",")[1:]], *([r[0].date(), r[0].time(), *r[1:]] for r in map(typed, FRAMES))],
    ],
)
@pytest.mark.parametrize("name", ["out.xlsx", "out.csv", "out.parquet"])
def test_a_sheet_is_read_and_written_back(tmp_path, rows, name):
    found = read_path(workbook(tmp_path, Notes=[["Taken by the night shift"]], Data=rows))
    found.assert_true()
    read_path(rewrite(found, patch([40]), name=name)).assert_true(range(41))


def test_a_workbook_keeps_its_sheets_types_and_number_formats(tmp_path):
    found = read_path(workbook(tmp_path, Notes=[["Third", 1 / 3 + 1e-16]], Data=sheet_of(frames=without(2))))
    book = loaded(rewrite(found, patch([2]), name="out.xlsx"))
    assert book.sheetnames == ["Notes", "Data"]
    assert book["Notes"]["A1"].value == "Third"
    assert [cell.value for cell in book["Data"][4]] == [*typed(2), "all"]
    assert book["Data"]["B4"].number_format == "#,##0.00"


def test_a_hidden_sheet_stays_hidden(tmp_path):
    path = workbook(tmp_path, Keys=[["secret"]], Data=sheet_of())
    book = loaded(path)
    book["Keys"].sheet_state, book.active = "veryHidden", 1
    book.save(path)
    written = loaded(rewrite(read_path(path), name="out.xlsx"))
    assert ([sheet.sheet_state for sheet in written], written.active.title) == (["veryHidden", "visible"], "Data")


def test_times_in_a_sheet_keep_their_microseconds(tmp_path):
    def serials(path):
        with zipfile.ZipFile(path) as archive:
            return np.array(
                re.findall(rb'r="A\d+"[^>]*><v>(\d+\.\d+)', archive.read("xl/worksheets/sheet1.xml")), float
            )

    whole = serials(workbook(tmp_path, Data=sheet_of(lambda n: [time_of(n, 60), *typed(n)[1:]])))
    found = read_path(workbook(tmp_path, Data=sheet_of(lambda n: [time_of(n, 60), *typed(n)[1:]], without(7))))
    written = serials(rewrite(found, patch([7], first_slot=SECOND * 60), name="out.xlsx"))
    assert len(written) == len(FRAMES)
    np.testing.assert_allclose(written, whole, rtol=0, atol=2e-6 / 86_400)


def test_a_formula_with_no_saved_value_is_neither_estimated_nor_erased(tmp_path):
    rows = sheet_of()
    rows[6][1] = "=B6+1.25"
    with pytest.raises(PdcFilterError, match=r"row 7, column 2: '=B6\+1.25' is a formula with no saved value"):
        read_path(workbook(tmp_path, Data=rows))
    found = read_path(workbook(tmp_path, Data=[*sheet_of(), ["Mean", "=AVERAGE(B2:B41)"]]))
    assert "B42 of 'Data'" in found.table.warnings[0]
    assert loaded(rewrite(found, name="out.xlsx")).active["B42"].value == "=AVERAGE(B2:B41)"


def test_two_sheets_of_data_need_the_option(tmp_path):
    path = workbook(tmp_path, North=sheet_of(frames=range(9)), South=sheet_of())
    with pytest.raises(PdcFilterError, match="'North', 'South' with --sheet"):
        read_path(path)
    read_path(path, sheet="south").assert_true()


def test_a_name_is_never_a_formula_in_a_workbook(tmp_path):
    found = read(tmp_path, text(header=HEADER.replace("VA", "=1+1 VA")))
    cell = loaded(rewrite(found, name="out.xlsx")).active["B1"]
    assert (cell.value, cell.data_type) == ("=1+1 VA Magnitude", "s")


def test_more_rows_than_a_sheet_holds_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(sinks, "MAX_SHEET_ROWS", 30)
    with pytest.raises(PdcFilterError, match=r"write \.csv or \.parquet"):
        rewrite(read(tmp_path, text()), name="out.xlsx")


def parquet(folder, frames):
    frames = np.array(frames)
    columns = {
        "time": pa.array(SECOND * 10**9 + np.rint(frames * 1e9 / 30).astype(int), pa.timestamp("ns", "+05:30")),
        "station": pa.array(["North"] * len(frames)).dictionary_encode(),
        "V mag": pa.array(volts(frames), pa.float32()),
        "V ang": degrees(frames),
        "f": np.full(len(frames), 60.01),
        "STAT": pa.array(frames * 0, pa.uint16()),
    }
    pq.write_table(pa.table(columns), folder / "in.parquet")
    return folder / "in.parquet"


def test_parquet_keeps_its_types_and_nanoseconds(tmp_path):
    whole = pq.read_table(parquet(tmp_path, FRAMES))
    found = read_path(parquet(tmp_path, without(4)))
    found.assert_true(without(4))
    written = pq.read_table(rewrite(found, patch([4]), name="out.parquet"))
    assert written.schema.types[:-1] == whole.schema.types
    for name in ("time", "station", "V mag"):
        assert written[name].equals(whole[name])
    assert (written["STAT"][4].as_py(), written["estimated"][4].as_py()) == (0x0200, "all")
    for name in ("out.csv", "out.xlsx"):
        read_path(rewrite(found, patch([4]), name=name)).assert_true()


def test_parquet_keeps_a_date_and_a_time_of_day_in_nanoseconds(tmp_path):
    def save(frames):
        frames = np.array(frames)
        clock = pa.array(36_000 * 10**9 + np.rint(frames * 1e9 / 30).astype(int)).cast(pa.time64("ns"))
        columns = {"Date": [START.date()] * len(frames), "Time": clock, "V mag": volts(frames)}
        pq.write_table(pa.table(columns), tmp_path / "in.parquet")
        return tmp_path / "in.parquet"

    whole = pq.read_table(save(FRAMES))
    written = rewrite(read_path(save(without(4))), patch([4], values=[[volts(4)]]), name="out.parquet")
    assert pq.read_table(written).drop_columns("estimated").equals(whole)


def test_parquet_row_groups_grow_so_that_their_notes_stay_few(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet_writing, "_SMALLEST_GROUP_CELLS", 700)
    catalog = Catalog(Channels.of_pmus(["V"], 30), list("MAFD"), ["North"], [1])
    chunk = catalog.absent(SECOND * 30 + np.arange(20_000))
    chunk.values[:], chunk.stat[:] = np.c_[truth(np.arange(20_000) % 50), np.zeros(20_000)], 0
    write_table(tmp_path / "new.parquet", "parquet", catalog, [chunk])
    assert pq.read_metadata(tmp_path / "new.parquet").num_row_groups == 20  # 200 if they kept their first size
    np.testing.assert_allclose(read_path(tmp_path / "new.parquet").values, chunk.values)


@pytest.mark.parametrize(
    "make", [lambda folder: parquet(folder, FRAMES), lambda folder: workbook(folder, A=sheet_of())]
)
def test_a_file_cut_short_is_refused(tmp_path, make):
    path = make(tmp_path)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(PdcFilterError, match="damaged"):
        read_path(path)


NAMES = st.text("aV =,;\t\"'|:[]#-é", max_size=6) | st.sampled_from(["Power status", "time", "12", "I current"])


@settings(max_examples=40)
@given(
    data=st.data(),
    phasors=st.lists(st.sampled_from(["V", "IV", ""]), min_size=1, max_size=3),
    rate=st.sampled_from([0.5, 25, 30, 120]),
    nominal=st.sampled_from([50.0, 60.0]),
    frames=st.sets(st.integers(0, 300), min_size=1, max_size=12).map(sorted),
    format=st.sampled_from(["csv", "tsv", "xlsx", "parquet", "csv.gz"]),
)
def test_a_new_table_reads_back_with_no_options_and_no_loss(
    tmp_path_factory, data, phasors, rate, nominal, frames, format
):
    channels, rng = Channels.of_pmus(phasors, rate, nominal), np.random.default_rng(frames)
    names = [data.draw(st.lists(NAMES, min_size=size, max_size=size)) for size in (len(channels), len(phasors), 1)]
    values = rng.uniform(0.01, 3, (len(frames), len(channels))) + nominal * (channels.kind == Kind.FREQ)
    values[rng.random(values.shape) < 0.2] = np.nan
    estimated = (rng.random(values.shape) < 0.2) & np.isfinite(values)
    stat = rng.choice([0, 0x21F0, 4000], (len(frames), len(phasors))).astype(np.uint16)
    slots, path = round(SECOND * rate) + np.array(frames), tmp_path_factory.mktemp("fresh") / "table"
    catalog = Catalog(channels, names[0], names[1], range(len(phasors)), [Extra(0, names[2][0])])
    chunk = replace(catalog.absent(slots), values=values, stat=stat, estimated=estimated)
    chunk.extras[:] = rng.random(chunk.extras.shape)
    write_table(path, format, catalog, [chunk])
    found = read_path(path)
    assert found.slots.tolist() == slots.tolist()
    assert (found.catalog.channels.rate, found.catalog.channels.nominal_hz) == (rate, nominal)
    for name in ("kind", "pmu", "partner"):
        assert getattr(found.catalog.channels, name).tolist() == getattr(channels, name).tolist()
    np.testing.assert_allclose(found.values, values, rtol=1e-15)
    assert (found.estimated == estimated).all()
    assert (found.extras == chunk.extras).all()
    assert (found.stat | 0x0200 == stat | 0x0200).all()


def test_a_new_table_is_plain_csv(tmp_path):
    names = ["North VA magnitude", "North VA angle", "FREQ", "DFREQ"]
    catalog = Catalog(Channels.of_pmus(["V"], 30), names, ["North"], [1])
    chunk = catalog.absent(np.array([SECOND * 30 + 1]))
    chunk.values[:], chunk.stat[:] = [230.5, np.pi / 2, 60.0, np.nan], 0
    write_table(tmp_path / "new.csv", "csv", catalog, [chunk])
    header, row = csv.reader((tmp_path / "new.csv").read_text().splitlines())
    assert header[:4] == [
        "Time [UTC 30/s 60Hz v1]",
        "North:STAT [dec]",
        "North:VA magnitude [V]",
        "North:VA angle [deg]",
    ]
    assert datetime.fromisoformat(row[0]) == datetime(2024, 3, 14, 10, 0, 0, 33333, UTC)
    assert row[1:] == ["0", "230.5", "90", "60", "", ""]


def test_the_decorator_hands_over_table_options():
    received = []

    @click.command()
    @table_options
    @click.argument("name")
    def command(name, table_options):
        received.append((name, table_options))

    CliRunner().invoke(command, ["x", "--rate", "25", "--missing", "-1", "--column", "a=b*=Angle"])
    assert received == [("x", TableOptions(rate=25, missing=("-1",), roles=(("a=b*", "angle"),)))]


@pytest.mark.parametrize(
    "options",
    [{"encoding": "nope"}, {"rate": 0}, {"time_zone": "Mars/Base"}, {"start": "noon"}, {"roles": (("a", "b"),)}],
)
def test_a_bad_option_is_refused_at_once(options):
    with pytest.raises(PdcFilterError, match="--"):
        TableOptions(**options)


def test_spark_s_times_stay_in_their_type(tmp_path):
    columns = {"Time": pa.array(map(time_of, without(7))), "V mag": [volts(frame) for frame in without(7)]}
    pq.write_table(pa.table(columns), tmp_path / "in.parquet", use_deprecated_int96_timestamps=True)
    succeed("impute", tmp_path / "in.parquet", "-o", tmp_path / "out.parquet")
    assert pq.ParquetFile(tmp_path / "out.parquet").schema.column(0).physical_type == "INT96"
    assert len(read_path(tmp_path / "out.parquet").slots) == 40


@pytest.mark.parametrize("name", ["x;=2+2;", "x,@SUM(1)", "x; -cmd|y", 'x;"=2+2";'])
def test_no_separator_that_a_spreadsheet_splits_at_starts_a_formula(tmp_path, name):
    cell = '"' + name.replace('"', '""') + '"'
    found = read(tmp_path, text(header=f"{HEADER},{cell}", row=lambda n: f"{numbers(n)},7"))
    succeed("convert", found.table.path, "-o", tmp_path / "mid.PmuCapture")
    for source in (found.table.path, tmp_path / "mid.PmuCapture"):
        succeed("convert", source, "-o", tmp_path / "out.csv")
        assert not re.search(r'[;,][ "]*[-=@]', (tmp_path / "out.csv").read_text())
        assert read_path(tmp_path / "out.csv").catalog.extras[0].name == name
