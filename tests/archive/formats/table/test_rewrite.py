"""Writing a table back."""

import gzip
import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pdc_filter.archive.formats.table.read import frames
from pdc_filter.archive.formats.table.read import text as text_source
from pdc_filter.archive.formats.table.write import edits
from tests.support.table_forms import BY_TIME, SAME, by_terminal, rectangular, with_status
from tests.support.tables import (
    FIRST_SLOT,
    FRAMES,
    HEADER,
    degrees,
    impute,
    iso,
    numbers,
    patch,
    read,
    read_path,
    rewrite,
    text,
    truth,
    volts,
    without,
)


def lines_of(path):
    return path.read_text().splitlines()


def test_only_estimates_change_and_the_last_column_names_them(tmp_path):
    found = read(tmp_path, text(without(2, 3)).replace(f"{degrees(1):.3f}", "NaN"))
    assert lines_of(rewrite(found, patch([1], [1]), patch([2])))[:6] == [
        f"{HEADER},estimated",
        "2024-03-14 10:00:00.000,132000.50,10.250,60.010,",
        "2024-03-14 10:00:00.033,132001.75,10.370,60.010,VA Angle",
        "2024-03-14 10:00:00.067,132003.00,10.490,60.010,all",
        "2024-03-14 10:00:00.100,,,,",
        "2024-03-14 10:00:00.133,132005.50,10.730,60.010,",
    ]


@pytest.mark.parametrize("form", SAME)
def test_every_form_of_text_keeps_its_letters_and_reads_back(tmp_path, form):
    found = read(tmp_path, SAME[form])
    output = rewrite(found, patch([3], [0], truth([50])), patch([40]))
    again = read_path(output)
    expected = truth(range(41))
    expected[3, 0] = volts(50)
    np.testing.assert_allclose(again.values, expected, rtol=1e-6)
    assert np.argwhere(again.estimated).tolist() == [[3, 0], [40, 0], [40, 1], [40, 2]]
    assert again.table.describe()[0] == found.table.describe()[0]
    original = found.table.path.read_bytes()
    if form != "gzip" and "utf-16" not in form:
        kept = [line for line in original.splitlines() if line not in output.read_bytes()]
        assert len(kept) == 1


@pytest.mark.parametrize("name", ["out.xlsx", "out.parquet", "out.tsv", "out.csv.gz"])
@pytest.mark.parametrize("form", ["decimal comma", "details", "fixed width", "totals", "names, types and units"])
def test_text_becomes_any_other_type(tmp_path, form, name):
    again = read_path(rewrite(read(tmp_path, SAME[form]), patch([40]), name=name))
    again.assert_true(range(41))
    assert again.estimated.sum() == again.estimated[40].sum() == 3


def test_encoding_mark_line_ends_and_undecodable_bytes_survive(tmp_path):
    content = ("Prüfung\n" + text()).replace("\n", "\r\n")
    expected = content.replace("010\r\n", "010,\r\n").replace("Frequency", "Frequency,estimated")
    for encoding in ("utf-16", "utf-8-sig", "cp1252"):
        assert rewrite(read(tmp_path, content.encode(encoding))).read_bytes() == expected.encode(encoding)
    packed = rewrite(read(tmp_path, b"\x81" + content.encode("cp1252")), name="out.csv.gz")
    assert gzip.decompress(packed.read_bytes()) == b"\x81" + expected.encode("cp1252")


@pytest.mark.parametrize(
    ("names", "row"),
    [
        ("V mag [kV],V ang [rad],f", lambda n: f"{volts(n) / 1000:.5f},{np.radians(degrees(n)):.7f},10"),
        ("V mag,V ang,f", lambda n: f"{volts(n):.7E},{(degrees(n) + 347) % 360:.2f},0.0100"),
        ("V mag,V ang,f", lambda n: f"{volts(n):.2f},{(degrees(n) + 347) % 360 - 180:.2f},60010"),
        ("V mag,V ang,f", lambda n: f"{volts(n):.2f},{degrees(n) + 887:.2f},60.01"),
        ("V real,V imag,f", rectangular),
    ],
)
def test_an_estimate_is_spelt_in_the_unit_range_and_precision_of_its_column(tmp_path, names, row):
    whole = text(header=f"Time,{names}", row=row)
    absent = [5, 22, 23, 24, 35]
    values = read(tmp_path, whole).values[absent]
    found = read(tmp_path, text(without(*absent), f"Time,{names}", row=row))
    assert [
        line.rpartition(",")[0] for line in lines_of(rewrite(found, patch(absent, values=values)))
    ] == whole.splitlines()


def test_the_measured_half_of_a_rectangular_phasor_stays(tmp_path):
    real = rectangular(5).split(",")[0]
    found = read(
        tmp_path, text(header="Time,V real,V imag,f", row=rectangular).replace(rectangular(5), f"{real},,60.01")
    )
    line = lines_of(rewrite(found, patch([5], [0, 1], truth([6]))))[6]
    assert line == f"{iso(5)},{real},{rectangular(6).split(',')[1]},60.01,V imag"


@pytest.mark.parametrize(
    ("name", "good", "bad", "mended", "added"),
    [
        ("STAT", 0x0800 + 0x40, 0x8000 + 1, "513", "576"),
        ("STAT", 0x40, 0xFFFF, "576", "576"),
        ("Status", "0x0000", "0xc000", "0x0200", "0x0200"),
        ("Status", "21F0", "A1F0", "23F0", "23F0"),
        ("Status", "30", "4030", "230", "230"),
        ("Status", 0x42000, 0xCA000, str(0x242200), str(0x242200)),
        ("Status", "Good", "Bad", "Estimated", "Estimated"),
        ("Quality", 192, 0, "216", "216"),
        ("Valid", "TRUE", "FALSE", "TRUE", "TRUE"),
        ("Missing", "", "*", "", ""),
    ],
)
def test_an_estimate_is_no_longer_flagged_and_is_marked(tmp_path, name, good, bad, mended, added):
    content = with_status(name, good, bad).replace(f"{iso(20)},{numbers(20)},{good}\n", "")
    rows = impute(read(tmp_path, content))
    assert (rows[6][-2:], rows[21][-2:]) == ([mended, "all"], [added, "all"])
    again = read_path(tmp_path / "out.csv")
    assert np.isfinite(again.values).all()
    assert np.flatnonzero(again.stat & 0x0200).tolist() == [5, 20]


def test_clearing_a_flag_does_not_pass_off_the_values_that_were_not_estimated(tmp_path):
    found = read(tmp_path, with_status("STAT", 0, 32768))
    assert lines_of(rewrite(found, patch([5], [2])))[6] == f"{iso(5)},,,60.010,512,Frequency"
    assert lines_of(rewrite(found))[6] == f"{iso(5)},{numbers(5)},32768,"


def test_a_fixed_width_table_with_a_mostly_blank_flag_reads_back(tmp_path):
    rows = [
        f"{n / 30:8.4f}{volts(n):12.2f}{degrees(n):9.3f}   60.010" + "        *" * (n in (5, 30)) for n in without(8)
    ]
    found = read(tmp_path, "    Time       V_mag    V_ang     Freq  Missing\n" + "\n".join(rows) + "\n", "in.txt")
    output = rewrite(found, patch([5, 8], first_slot=0), name="out.txt")
    assert lines_of(output)[6].startswith(rows[5][:-1] + "- ")
    again = read_path(output)
    assert np.flatnonzero(again.estimated.all(axis=1)).tolist() == [5, 8]
    assert np.flatnonzero(np.isnan(again.values).any(axis=1)).tolist() == [30]


def test_a_second_run_keeps_the_marks_of_the_first(tmp_path):
    first = read_path(rewrite(read(tmp_path, text()), patch([1, 2], [0])))
    lines = lines_of(rewrite(first, patch([2, 3], [2]), name="again.csv"))
    assert lines[0] == f"{HEADER},estimated"
    assert [line.split(",")[4] for line in lines[1:5]] == ["", "VA Magnitude", "VA Magnitude|Frequency", "Frequency"]


def test_newest_first_stays_newest_first(tmp_path):
    found = read(tmp_path, text(without(0, 7, 8, 39)[::-1]))
    lines = lines_of(rewrite(found, patch([0, 7, 8, 39])))
    assert [line.rpartition(",")[0] for line in lines] == text(FRAMES[::-1]).splitlines()


@pytest.mark.parametrize("key", [None, lambda pair: pair[::-1]])
def test_a_terminal_gains_its_row_in_its_place(tmp_path, key):
    found = read(tmp_path, by_terminal("TermID", sorted(BY_TIME, key=key)))
    lines = lines_of(rewrite(found, patch([5], [3, 4, 5], np.c_[truth([5]), truth([105])])))
    assert [line.rpartition(",")[0] for line in lines] == by_terminal(
        "TermID", sorted([*BY_TIME, (5, 1)], key=key)
    ).splitlines()
    assert [line for line in lines if line.endswith("all")] == [f"{iso(5)},9,{numbers(105)},all"]


def test_a_wild_time_or_a_long_hole_adds_only_estimated_rows(tmp_path):
    content = text([*range(20), 30 * 86400 * 400, *range(21, 40), *range(5000, 5010)], row=lambda n: numbers(n % 50))
    assert len(lines_of(rewrite(read(tmp_path, content), patch([20, 40, 41])))) == 1 + 50 + 3


def test_names_that_look_like_formulas_stay_text(tmp_path):
    header = "Time,=2+5 V mag,=2+5 V ang,@f,Note"
    output = rewrite(read(tmp_path, text(header=header, row=lambda n: numbers(n) + ",=A1")), patch([0], [0]))
    assert lines_of(output)[:2] == [
        "Time,'=2+5 V mag,'=2+5 V ang,'@f,Note,estimated",
        f"{iso(0)},{numbers(0)},'=A1,#2",
    ]
    assert read_path(output).catalog.channel_names[0] == "=2+5 V mag"


def test_a_cut_last_line_is_not_made_to_look_whole(tmp_path):
    found = read(tmp_path, text()[: text().rindex(",") - 3])
    for patches in ([], [patch([39], [2])], [patch([40])]):
        assert np.isnan(read_path(rewrite(found, *patches)).values[39, 1])


@settings(max_examples=25)
@given(
    absent=st.sets(st.integers(1, 118), max_size=40),
    emptied=st.sets(st.integers(0, 119), max_size=20),
    order=st.sampled_from(["oldest first", "newest first", "shuffled"]),
    separator=st.sampled_from(",;\t"),
    name=st.sampled_from(["out.csv", "out.txt", "out.parquet"]),
    cut=st.integers(1, 50),
)
def test_patching_every_gap_gives_the_whole_table(tmp_path_factory, absent, emptied, order, separator, name, cut):
    present = [frame for frame in range(120) if frame not in absent][:: -1 if order == "newest first" else 1]
    if order == "shuffled":
        random.Random(cut).shuffle(present)
    content = text(present, row=lambda n: numbers(n).replace(f"{volts(n):.2f}", "") if n in emptied else numbers(n))
    with pytest.MonkeyPatch.context() as small:
        small.setattr(text_source, "BLOCK_LETTERS", 2500)
        small.setattr(edits, "BLOCK_CELLS", 1)
        small.setattr(frames, "BLOCK_CELLS", 30)
        found = read(tmp_path_factory.mktemp("round"), content.replace(",", separator))
        lost = np.ones((120, 3), dtype=bool)
        lost[found.slots - FIRST_SLOT] = np.isnan(found.values)
        patches = [patch(range(start, min(start + cut, 120))) for start in range(0, 120, cut)]
        for one in patches:
            one.estimated[:] = lost[one.slots - FIRST_SLOT]
        again = read_path(rewrite(found, *patches, name=name))
    again.assert_true(range(120))
    assert (again.estimated == lost).all()
