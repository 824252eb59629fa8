import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pdc_filter.archive import open_recording
from pdc_filter.archive.formats.comtrade.header import spell_header
from pdc_filter.archive.formats.comtrade.read.header import parse_header
from pdc_filter.archive.formats.table import TableOptions
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Kind, wrap
from tests.support.comtrade_files import ROWS, config_text, counts, read, samples, slot_at, write_record

TYPES = [("ASCII", 1999), ("BINARY", 1999), ("ASCII", 2013), ("BINARY", 2013), ("BINARY32", 2013), ("FLOAT32", 2013)]


@pytest.mark.parametrize(
    ("name", "data_type", "year"),
    [("a.cfg", *kind) for kind in TYPES]
    + [("A.CFG", "BINARY", 1999), ("a.cff", "ASCII", 2013), ("A.CFF", "FLOAT32", 2013)],
)
def test_every_type_gives_the_same_values_and_missing_ones(tmp_path, name, data_type, year):
    raw = counts()
    raw[7, 0] = np.nan
    catalog, chunk = read(write_record(tmp_path / name, config_text(data_type, year), samples(data_type, raw)))
    expected = np.c_[raw[:, 0] * 10, wrap(np.radians(raw[:, 1] * 0.02)), np.full(ROWS, 50.014)]
    np.testing.assert_allclose(chunk.values, expected, atol=1e-9)
    np.testing.assert_allclose(chunk.extras, np.c_[raw[:, 2] / 2 + 10, np.ones(ROWS)])
    assert catalog.channels.kind.tolist() == [Kind.V_MAG, Kind.V_ANGLE, Kind.FREQ]
    assert catalog.channels.partner.tolist() == [1, 0, -1]
    first = slot_at("2024-03-02T10:00" + ("+05:30" if year == 2013 else "Z"))
    assert chunk.slots.tolist() == list(range(first, first + ROWS))


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.replace("\r\n", "\n").encode(),
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("deg", "°").replace("ASCII", "ascii").encode("cp1252") + b"\x1a",
        lambda text: text.replace(",", " , ").encode(),
    ],
)
def test_however_it_was_saved_it_reads_the_same(tmp_path, saved):
    raw = counts()
    raw[3, 3] = np.nan
    clean = write_record(tmp_path / "a.cfg", config_text("ASCII"), samples("ASCII", raw))
    data = samples("ASCII", raw, missing="").replace(b"\r\n", b",\n") + b"\n\x1a"
    other = write_record(tmp_path / "b.cfg", saved(config_text("ASCII")), data)
    np.testing.assert_array_equal(read(other.with_suffix(".dat"))[1].values, read(clean)[1].values)


def test_rectangular_secondary_and_deviation_values_become_primary_polar_and_absolute(tmp_path):
    analogs = (
        "1,East:I1,Pr,,A,1,0,0,-99,99,2000,5,S",
        "2,East:I1,Pi,,A,1,0,0,-99,99,2000,5,S",
        "3,West:f,F,,mHz,1,0,0,-99,99,1,1,P",
        "4,West:ROCOF,df,,Hz/s,0.01,0,0,-99,99,1,1,P",
    )
    data = samples("BINARY", np.tile([3, 4, -20, 5], (ROWS, 1)))
    catalog, chunk = read(write_record(tmp_path / "a.cfg", config_text("BINARY", analogs=analogs), data))
    np.testing.assert_allclose(chunk.values[0], [2000, np.arctan2(4, 3), 49.98, 0.05])
    assert catalog.channels.kind.tolist() == [Kind.I_MAG, Kind.I_ANGLE, Kind.FREQ, Kind.DFREQ]
    assert (list(catalog.pmu_names), catalog.channels.pmu.tolist()) == (["East", "West"], [0, 0, 1, 1])


def test_halves_pair_by_name_wherever_they_stand(tmp_path):
    names = [("S-PM1", "Pm", "V"), ("S-PM2", "Pm", "A"), ("S-PA1", "Pa", "Rads"), ("S-PA2", "Pa", "Rads")]
    analogs = [f"{n},{name},{phase},,{unit},1,0,0,0,9,1,1,P" for n, (name, phase, unit) in enumerate(names, start=1)]
    record = write_record(
        tmp_path / "a.cfg", config_text("ASCII", analogs=analogs), samples("ASCII", np.ones((ROWS, 4)))
    )
    assert read(record)[0].channels.partner.tolist() == [2, 3, 0, 1]


@pytest.mark.parametrize("rate", ["0\r\n0", "1\r\n25"])
def test_timestamps_show_absent_rows_and_may_overflow(tmp_path, rate):
    ticks = np.r_[0:40, 45:70, 107_370:107_395]
    record = write_record(
        tmp_path / "a.cfg", config_text("BINARY", rate=rate), samples("BINARY", counts(), 40_000 * ticks)
    )
    slots = read(record)[1].slots
    np.testing.assert_array_equal(slots - slots[0], ticks)


def test_a_record_with_no_zone_takes_the_option(tmp_path):
    config = config_text("ASCII", 1999, start="12/01/2023,10:00:00.000000")
    record = write_record(tmp_path / "a.cfg", config, samples("ASCII", counts()))
    assert read(record, date_order="mdy", time_zone="-03:00")[1].slots[0] == slot_at("2023-12-01T13:00Z")


@pytest.mark.parametrize("data_type", ["ASCII", "BINARY"])
def test_a_truncated_record_gives_what_it_has_with_a_warning(tmp_path, data_type):
    record = write_record(tmp_path / "a.cfg", config_text(data_type), samples(data_type, counts())[:-9])
    assert open_recording(record).warnings == ["a.dat is truncated: it has 89 of 90 samples"]
    assert len(read(record)[1]) == ROWS - 1


@pytest.mark.parametrize(("rate", "step_us"), [("1\r\n4800", 208), ("0\r\n0", 208), ("1\r\n200", 5000)])
def test_waveforms_are_refused(tmp_path, rate, step_us):
    analogs = [f"{n},V{p},{p},,kV,1,0,0,-9,9,1,1,P" for n, p in enumerate(["A", "B", "C", "CA"], start=1)]
    data = samples("BINARY", counts(), step_us * np.arange(ROWS))
    with pytest.raises(PdcFilterError, match=r"a\.cfg: it holds point-on-wave samples"):
        read(write_record(tmp_path / "a.cfg", config_text("BINARY", analogs=analogs, rate=rate), data))


@pytest.mark.parametrize(
    ("config", "data", "cause"),
    [
        (config_text("ASCII").replace("0.02", "x"), samples("ASCII", counts()), "line 4"),
        (config_text("ASCII"), samples("ASCII", counts()[:, :3]), "is not 7 numbers"),
        (config_text("ASCII"), b"", "no samples"),
        (config_text("ASCII"), samples("ASCII", counts(), 40_000 * np.r_[0:50, 10:50]), "time of sample 51"),
    ],
)
def test_a_malformed_record_is_refused_with_its_cause(tmp_path, config, data, cause):
    with pytest.raises(PdcFilterError, match=cause):
        read(write_record(tmp_path / "a.cfg", config, data))


def test_a_configuration_without_its_samples_says_which_file_is_missing(tmp_path):
    (tmp_path / "A.CFG").write_text(config_text("ASCII"))
    with pytest.raises(PdcFilterError, match=r"put A\.DAT beside it"):
        read(tmp_path / "A.CFG")


@given(st.integers(0, 330), st.integers(0, 5), st.text("0123456789,.-/:eAh\n", max_size=6))
def test_a_damaged_configuration_is_read_or_refused(at, cut, inserted):
    text = config_text("ASCII")
    try:
        header = parse_header(text[:at] + inserted + text[at + cut :], TableOptions(), [])
    except PdcFilterError:
        return
    assert f"{len(header.analogs)}A" in spell_header(header)


def test_samples_can_be_counted_where_their_timestamps_are_wrong(tmp_path):
    data = samples("ASCII", counts(), 40_000 * np.r_[0:50, 10:50])
    slots = read(write_record(tmp_path / "a.cfg", config_text("ASCII"), data), time_column="none")[1].slots
    assert (slots - slots[0]).tolist() == list(range(ROWS))


def test_a_record_of_1991_has_short_lines_and_the_month_first(tmp_path):
    lines = ["North,5", "3,2A,1D", "1,BusMag,,,V,2,0,0,0,99", "2,BusAngle,,,rad,1,0,0,0,3", "1,Breaker,0", "50", "1"]
    config = "\n".join([*lines, "25,2", *["03/02/94,10:00:00.000000"] * 2, "ASCII"])
    catalog, chunk = read(write_record(tmp_path / "a.cfg", config, b"1,0,7,1,0\n2,40000,8,2,1\n"))
    assert (chunk.values.tolist(), catalog.channels.partner.tolist()) == ([[14, 1], [16, 2]], [1, 0])
    assert chunk.slots[0] == slot_at("1994-03-02T10:00Z")
