"""Configurations and samples that stray from the standard: each reads as the clean record does, or is refused."""

import struct

import numpy as np
import pytest

from pdc_filter.errors import PdcFilterError
from tests.support.comtrade_files import ROWS, config_text, counts, load, opened, read, samples, slot_at, write_record
from tests.support.recordings import refusal, succeed

START = "02/03/2024,10:00:00.000000"
SIZE = 18  # of a BINARY sample


@pytest.fixture
def record(tmp_path):
    def write(config=None, data=None, data_type="BINARY"):
        data = samples(data_type, counts()) if data is None else data
        return write_record(tmp_path / "a.cfg", config or config_text(data_type), data)

    return write


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    path = tmp_path_factory.mktemp("clean") / "a.cfg"
    return read(write_record(path, config_text("BINARY"), samples("BINARY", counts())))[1]


def assert_same(path, clean, rows=ROWS, **options):
    catalog, chunk = read(path, **options)
    np.testing.assert_array_equal(chunk.slots, clean.slots[:rows])
    np.testing.assert_allclose(chunk.values, clean.values[:rows])
    assert catalog.channels.nominal_hz == 50


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("North,Relay 5,", ",,"),
        ("North,", "North, bay 2,"),
        ("5,4A,1D", ",4a, 1d,"),
        ("5,4A", "77,4A"),
        ("Oil temperature", "Oil, top"),
        ("0.01,0,0,-32767,32767,1,1,P", "0.01,,,,,,,"),
        ("0.01,0,0,-32767,32767,1,1,P", "0.01,0,N/A,-1.#INF,1e999,0,0,S"),
        ("-32767,32767", "0,9"),
        ("1,Breaker,,,0", "1,Breaker,,,"),
        *(("\n50\r", f"\n{line}\r") for line in ("", "0", "-1", "60", "1e9", "50 Hz")),
        *(("\n1\r\n25", f"\n{line}\r\n25") for line in ("", "0", "7")),
        *(
            ("25,90", line)
            for line in ("25,0", "25,", ",90", "-25,90", "25.0,90.0", "0.04,90", "33.3333,90", "4800,90")
        ),
        ("25,90\r\n", ""),
        *((f"{START}\r\nBINARY", f"{line}\r\nBINARY") for line in ("", ",", "00/00/0000,00:00:00", "9/99/9,99:99:99")),
        (START, "2024-03-02,10:00:00"),
        (START, "2/3/24,10:00:00,000"),
        *(("BINARY\r\n1\r\n", f"binary\r\n{line}") for line in ("", "\r\n", "0\r\n", "-1\r\n", "none\r\n")),
        ("\r\n0,0\r\n", ""),
        ("\r\n", "\r\r\n"),
        ("\r\n", "\n\n"),
        ("\r\n", "\r"),
        ("\r\n", ",,,,,,\r\n"),
        *(("kV", unit) for unit in ("kVrms", "KV (rms)", "kV L-N", "kVln", "kV_pri", "kilovolts")),
        *(("deg", unit) for unit in ("º", "Â°", "Degrees", "deg.", "[deg]", "Rads", "", "?")),
        (",Hz,", ",,"),
    ],
)
def test_a_blank_or_odd_field_changes_nothing(record, clean, old, new):
    config = config_text("BINARY")
    assert old in config
    assert_same(record(config.replace(old, new)), clean)


@pytest.mark.parametrize(
    ("codes", "zone"),
    [
        *((f"{code},x", "-05:00") for code in ("-5", "-5t", "-5h", "-5h00", "-05:00", "-0500", "UTC-5", " -5 ")),
        *((f"{code},-7", "+05:30") for code in ("5h30", "+5H30T", "+5.5", "+0530")),
        *((f"{code},-7", "Z") for code in ("0", "0h00", "UT", "utc", "Z")),
        ("-0h30", "-00:30"),
        *((codes, "+01:00") for codes in ("x,x", ",", "", ",-7", "CET,CET", "99,99")),
    ],
)
def test_the_time_code_or_else_the_option_gives_the_zone(record, codes, zone):
    config = config_text("BINARY").replace("+5h30,+5h30\r\n0,0", f"{codes}\r\n4,0")
    assert read(record(config), time_zone="+01:00")[1].slots[0] == slot_at(f"2024-03-02T10:00{zone}")


@pytest.mark.parametrize(
    ("old", "new", "remedy", "options"),
    [
        ("+5h30,+5h30", "IST,IST", "give --time-zone", {"time_zone": "+05:30"}),
        ("+5h30,+5h30", "+25,+25", "give --time-zone", {"time_zone": "+05:30"}),
        (START, "31/02/2024,10:00:00.0", "give --start", {"start": "2024-03-02T04:30Z"}),
        ("25,90", "50,90", "with --rate", {"rate": 25}),
    ],
)
def test_a_doubt_about_time_stops_with_the_option_that_settles_it(record, clean, old, new, remedy, options):
    path = record(config_text("BINARY").replace(old, new))
    with pytest.raises(PdcFilterError, match=remedy):
        read(path)
    assert_same(path, clean, **options)


@pytest.mark.parametrize("start", [",", "00/00/0000,00:00:00.000000"])
def test_a_record_with_no_date_says_so(record, start):
    path = record(config_text("BINARY", start=start))
    assert read(path)[1].slots[0] == 0
    assert "--start" in opened(path).warnings[0]


def test_samples_between_reporting_instants_draw_a_warning(record):
    assert "+12 ms" in opened(record(config_text("BINARY", start="02/03/2024,10:00:00.012000"))).warnings[0]


def test_too_many_pmus_are_refused(record):
    analogs = [f"{n},S{n}:f,F,,Hz,1,0" for n in range(8193)]
    with pytest.raises(PdcFilterError, match="8,193 PMUs"):
        read(record(config_text("BINARY", analogs=analogs), samples("BINARY", np.ones((6, 8193)))))


def test_a_date_that_fits_only_the_other_order_is_read_in_it(record):
    path = record(config_text("BINARY", 1999, start="12/31/2023,10:00:00.000000"))
    assert read(path)[1].slots[0] == slot_at("2023-12-31T10:00Z")


@pytest.mark.parametrize(("step_us", "rate"), [(33_000, 30), (17_000, 60), (16_000, 60)])
def test_steps_rounded_to_a_millisecond_give_the_usual_rate(record, step_us, rate):
    path = record(config_text("BINARY", rate="0\r\n0"), samples("BINARY", counts(), step_us * np.arange(ROWS)))
    catalog, chunk = read(path)
    assert (catalog.channels.rate, np.ptp(chunk.slots)) == (rate, ROWS - 1)


@pytest.mark.parametrize("count", ["5,5A,1D", "5,3A,1D", "5,4A,0D", "5,4A,9D", "5,999999A,1D"])
def test_a_wrong_count_of_channels_is_refused(record, count):
    with pytest.raises(PdcFilterError, match="channels"):
        read(record(config_text("BINARY").replace("5,4A,1D", count)))


@pytest.mark.parametrize(
    ("year", "data_type", "marker"),
    [
        (1991, "BINARY", -1),
        (1991, "ASCII", 999_999),
        (1999, "ASCII", -32768),
        (2013, "ASCII", 99_999),
        (2013, "FLOAT32", float(np.finfo(np.float32).tiny)),
    ],
)
def test_each_marker_is_missing_in_a_whole_row_or_in_one_channel(record, clean, year, data_type, marker):
    raw = counts()
    raw[10:13] = raw[30, 0] = raw[48:52, 1] = marker
    config = config_text(data_type, year).replace("-32767,32767", "-500000,500000").replace(",1991", "")
    path = record(config, samples(data_type, raw))
    expected = np.where(raw[:, [0, 1, 3]] == marker, np.nan, clean.values)
    np.testing.assert_allclose(read(path)[1].values, expected)
    if marker == -1:
        np.testing.assert_array_equal(np.isnan(load(path)[1]), raw == marker)


def test_a_count_of_minus_one_that_continues_its_channel_is_a_value_in_1991(record):
    raw = counts()
    raw[:, 1] = 10 * np.arange(ROWS) - 201
    raw[:, 3] = np.arange(ROWS) % 3 - 1
    path = record(config_text("BINARY", 1991).replace(",1991", ""), samples("BINARY", raw))
    assert np.isfinite(read(path)[1].values).all()


def test_the_user_can_name_a_marker(record):
    raw = counts()
    raw[5, 0] = 32767
    values = read(record(data=samples("BINARY", raw)), missing=("32767",))[1].values
    assert np.argwhere(np.isnan(values)).tolist() == [[5, 0]]


@pytest.mark.parametrize("data_type", ["ASCII", "BINARY", "FLOAT32"])
@pytest.mark.parametrize("padding", [b"\x1a", b"\x1a" * 108, b"\0" * 2000, b"\xff" * 512, b" " * 40, b"\r\n"])
@pytest.mark.parametrize("stated", [ROWS, 0])
def test_padding_is_no_sample(record, clean, data_type, padding, stated):
    if data_type == "ASCII":
        padding = padding.replace(b"\xff", b"\n")
    path = record(config_text(data_type, rows=stated), samples(data_type, counts()) + padding)
    assert_same(path, clean)
    assert opened(path).warnings == []


@pytest.mark.parametrize("data_type", ["ASCII", "BINARY"])
def test_litter_after_the_stated_samples_is_left_out_with_a_warning(record, clean, data_type):
    path = record(data=samples(data_type, counts()) + b"the rest of an old disk sector\r\n" * 9, data_type=data_type)
    assert_same(path, clean)
    assert "no sample" in opened(path).warnings[0]


def test_samples_past_the_stated_number_are_read_with_a_warning(record, clean):
    path = record(config_text("BINARY", rows=50))
    assert_same(path, clean)
    assert "not the 50 stated" in opened(path).warnings[0]


@pytest.mark.parametrize("numbers", [range(ROWS), [*range(1, 40), *range(45, ROWS + 6)]], ids=["from 0", "skipping"])
def test_the_stated_number_may_be_that_of_the_last_sample(record, numbers):
    lines = samples("ASCII", counts()).splitlines()
    data = b"\n".join(b"%d,%s" % (n, line.partition(b",")[2]) for n, line in zip(numbers, lines, strict=True))
    path = record(config_text("ASCII", rows=numbers[-1]), data)
    assert (len(read(path)[1]), opened(path).warnings) == (ROWS, [])


@pytest.mark.parametrize("filler", [b"\0", b"\x1a"])
def test_padding_does_not_complete_a_sample_that_was_cut(record, clean, filler):
    path = record(data=samples("BINARY", counts())[: 70 * SIZE + 9] + filler * 500)
    assert_same(path, clean, rows=70)
    assert "truncated" in opened(path).warnings[0]


def test_a_number_that_may_be_cut_is_not_read(record, clean):
    config = config_text("ASCII").replace("5,4A,1D", "4,4A,0D").replace("1,Breaker,,,0\r\n", "")
    lines = samples("ASCII", counts()).replace(b",1\r\n", b"\n").splitlines()
    assert_same(record(config, b"\n".join(lines[:71])[:-1]), clean, rows=70)
    assert_same(record(config, b"\n".join(lines)), clean)


@pytest.mark.parametrize(
    "saved", [lambda data: data.replace(b"\r\n", b"\r"), lambda data: data.decode().encode("utf-16")]
)
def test_text_samples_read_the_same_however_they_were_saved(record, clean, saved):
    assert_same(record(data=saved(samples("ASCII", counts())), data_type="ASCII"), clean)


def _each(change):
    data = samples("BINARY", counts())
    return b"".join(change(data[at : at + SIZE]) for at in range(0, len(data), SIZE))


@pytest.mark.parametrize(
    ("data_type", "data", "cause"),
    [
        ("BINARY", _each(lambda sample: sample + b"\0\0"), "has 20 bytes"),
        ("BINARY", _each(lambda sample: sample[:-2]), "has 16 bytes"),
        ("BINARY", _each(lambda sample: sample + bytes(SIZE)), "has 36 bytes"),
        ("BINARY", samples("FLOAT32", counts()), "has 26 bytes"),
        ("BINARY", _each(lambda sample: struct.pack(">II5h", *struct.unpack("<II5h", sample))), "do not count up"),
        ("BINARY", samples("ASCII", counts()), "do not count up"),
        ("BINARY", np.random.default_rng(0).bytes(ROWS * SIZE), "do not count up"),
        ("ASCII", samples("BINARY", counts()), "is not 7 numbers"),
        ("FLOAT32", samples("BINARY32", counts()), "BINARY32"),
        ("BINARY32", samples("FLOAT32", counts()), "no frequency"),
        ("ASCII", b"1," * 1_000_000, "is not 7 numbers"),
    ],
    ids=range(11),
)
def test_samples_that_do_not_fit_the_configuration_are_refused(record, data_type, data, cause):
    with pytest.raises(PdcFilterError, match=cause):
        read(record(data=data, data_type=data_type))


@pytest.mark.parametrize(
    ("data_type", "cut"),
    [
        ("BINARY", lambda data: [data]),
        ("BINARY", lambda data: [data[:500], data[500:777], data[777:]]),
        ("BINARY", lambda data: [data[: 9 * SIZE] + b"\x1a" * 94, data[9 * SIZE :]]),
        ("ASCII", lambda data: [data[:500], data[500:777], data[777:]]),
        ("ASCII", lambda data: data.split(b"\r\n", 2)),
    ],
)
def test_samples_may_be_cut_into_numbered_parts(tmp_path, clean, data_type, cut):
    (tmp_path / "A.CFG").write_text(config_text(data_type))
    for number, part in enumerate(cut(samples(data_type, counts()))):
        (tmp_path / f"A.D{number:02d}").write_bytes(part)
    assert_same(tmp_path / "A.CFG", clean)
    assert_same(tmp_path / "A.D00", clean)
    succeed("impute", tmp_path, "-o", tmp_path / "out")
    assert_same(tmp_path / "out" / "A.CFG", clean)


def test_a_missing_part_is_named(tmp_path):
    (tmp_path / "a.cfg").write_text(config_text("ASCII"))
    for extension in ("d00", "d02"):
        (tmp_path / f"a.{extension}").write_bytes(samples("ASCII", counts()))
    assert "put a.d01 beside it" in refusal("inspect", tmp_path / "a.cfg")
