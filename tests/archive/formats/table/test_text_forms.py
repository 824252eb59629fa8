"""One recording, saved in the ways that people and spreadsheets save text."""

import gzip
import pickle

import numpy as np
import pytest

from pdc_filter.archive.formats.table import TableOptions
from pdc_filter.archive.formats.table.kinds import looks_like_table
from pdc_filter.archive.formats.table.read import text as text_source
from pdc_filter.archive.formats.table.recording import TableRecording
from pdc_filter.archive.recording import InputOptions
from pdc_filter.errors import PdcFilterError
from tests.support.table_forms import PLAIN, SAME
from tests.support.tables import HEADER, degrees, numbers, read, text, truth, volts


@pytest.mark.parametrize("form", SAME)
def test_reads_the_same_values(tmp_path, form):
    found = read(tmp_path, SAME[form])
    found.assert_true()
    assert found.catalog.channels.partner.tolist() == [1, 0, -1]
    assert found.catalog.channels.pmu_count == 1
    assert looks_like_table(found.table.path)


@pytest.mark.parametrize("form", ["plain", "decimal comma", "details", "fixed width", "gzip"])
def test_small_blocks_change_nothing(tmp_path, monkeypatch, form):
    monkeypatch.setattr(text_source, "BLOCK_LETTERS", 700)
    read(tmp_path, SAME[form]).assert_true()


MARKERS = ["", "NaN", "n/a", "#N/A", "#DIV/0!", "*", "-", "NULL", "inf", "-9999", "-1.#IND", "Bad Input", "3.4e38"]


@pytest.mark.parametrize("marker", [*MARKERS, "9999", "[-11059] No Good Data"])
@pytest.mark.parametrize("frame", [0, 7])
def test_a_marker_is_a_missing_value(tmp_path, marker, frame):
    expected = truth()
    expected[frame, 0] = np.nan
    np.testing.assert_allclose(read(tmp_path, PLAIN.replace(f"{volts(frame):.2f}", marker)).values, expected)


def test_9999_is_a_value_on_a_10_kv_bus(tmp_path):
    found = read(tmp_path, text(row=lambda frame: f"{9990 + frame},{degrees(frame):.3f},60.01"))
    assert found.values[9, 0] == 9999


def test_a_row_of_zeros_is_a_dropout_but_a_dead_line_is_not(tmp_path):
    found = read(tmp_path, PLAIN.replace(numbers(5), "0,0,0").replace(numbers(6), "0,0,60.01"))
    assert np.isnan(found.values[5]).all()
    assert found.values[6].tolist() == [0, 0, 60.01]


def test_digits_that_are_no_number_are_refused_until_named_as_a_marker(tmp_path):
    odd = PLAIN.replace(f"{volts(3):.2f}", "E 17")
    with pytest.raises(PdcFilterError, match=r"in.csv: row 5, column 2: 'E 17' .*--missing 'E 17'"):
        read(tmp_path, odd)
    assert np.isnan(read(tmp_path, odd, missing=("E 17", "60.01")).values[3]).tolist() == [True, False, True]


def test_a_comma_that_may_group_thousands_needs_the_option(tmp_path):
    content = text(header="Time,V mag", row=lambda frame: f"132;{100 + frame}").replace(",", "\t").replace(";", ",")
    with pytest.raises(PdcFilterError, match="--decimal"):
        read(tmp_path, content)
    assert read(tmp_path, content, decimal=".").values[0, 0] == 132100
    assert read(tmp_path, content, decimal=",").values[0, 0] == 132.1


def test_a_number_cut_by_the_end_of_the_file_is_missing(tmp_path):
    found = read(tmp_path, PLAIN[: PLAIN.rindex(",") - 3])
    np.testing.assert_allclose(found.values[-1], [volts(39), np.nan, np.nan])


def test_a_blank_in_a_fixed_width_row_shifts_nothing(tmp_path):
    found = read(tmp_path, SAME["fixed width"].replace(f"{volts(4):.2f}", " " * 9))
    np.testing.assert_allclose(found.values[4], [np.nan, *truth()[4, 1:]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (HEADER + "\n", "no rows"),
        ("Dear all,\nhere is the data.\n", "no rows"),
        (bytes(range(256)) * 9, "not a text table"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), "save it as plain .xlsx"),
        (gzip.compress(text(range(900)).encode())[:-400], "cut short"),
        (PLAIN.replace(",132008", ",132,008"), "row 8 has 5 cells"),
        (SAME["single spaces"].replace(f" {volts(4):.2f}", ""), "row 6 has 3 cells"),
        ("1," * 600_000, "letters long"),
        ("1," * 20_000 + "\n", "over 16,383 columns"),
    ],
    ids=lambda value: value if isinstance(value, str) and 0 < len(value) < 25 else "",
)
def test_refusals_are_one_line_that_names_the_file(tmp_path, content, message):
    with pytest.raises(PdcFilterError, match=rf"^in\.csv: [^\n]*{message}[^\n]*$"):
        read(tmp_path, content)


def test_a_pickled_table_gives_chunks_of_one_size_and_progress_reaches_the_end(tmp_path):
    path = read(tmp_path, text(range(9000)), angle_unit="deg").table.path
    shares = []
    options = InputOptions(table=TableOptions(angle_unit="deg"))
    list(TableRecording(path, options, lambda _, share: shares.append(share)).chunks())
    assert shares[-1] == 1
    table = pickle.loads(pickle.dumps(TableRecording(path, options)))
    assert list(map(len, table.chunks())) == [table.catalog.chunk_slots, 9000 - table.catalog.chunk_slots]


def test_escape_codes_in_names_are_not_passed_on(tmp_path):
    found = read(
        tmp_path, text(header=HEADER.replace("VA", "\x1b[2J VA") + ",\x1b]0;x", row=lambda n: numbers(n) + ",1")
    )
    assert "\x1b" not in found.described + "".join(found.catalog.channel_names + found.catalog.pmu_names)
