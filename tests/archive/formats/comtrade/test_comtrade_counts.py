"""Counts that are not what they seem: unsigned, zeros for a dropout, waveforms, and markers in ASCII."""

import numpy as np
import pytest

from pdc_filter.errors import PdcFilterError
from tests.support.comtrade_files import ROWS, config_text, counts, load, opened, read, samples, slot_at, write_record
from tests.support.recordings import refusal, stream_of, succeed, write_raw
from tests.support.rig import Device

GSF = (
    "1,N:V,Pm,,V,5.77362,0,0,-32767,32767,1,1,P",
    "2,N:V,Pa,,deg,0.01,0,0,-32767,32767,1,1,P",
    "3,N:f,F,,Hz,0.001,50",
)


def as_gsf_writes(folder, magnitudes, zeros=()):
    """The counts are cast to 16 bits with no sign."""
    raw = np.c_[magnitudes, 900 + 20 * np.arange(ROWS), np.full(ROWS, 14)]
    raw[list(zeros)] = 0
    data = samples("BINARY", np.where(np.isnan(raw), np.nan, (np.nan_to_num(raw) + 2**15) % 2**16 - 2**15))
    return write_record(folder / "a.cfg", config_text("BINARY", analogs=GSF), data)


@pytest.mark.parametrize("first", [34_500, 32_720, 50_000])
def test_a_magnitude_past_the_sign_bit_is_read_and_estimated_without_a_sign(tmp_path, first):
    true = first + np.arange(ROWS, dtype=float)
    path = as_gsf_writes(tmp_path, true)
    np.testing.assert_allclose(read(path)[1].values[:, 0], true * 5.77362)
    succeed("impute", as_gsf_writes(tmp_path, true, zeros=range(70, 74)), "-o", tmp_path / "b.cfg")
    np.testing.assert_allclose(read(tmp_path / "b.cfg")[1].values[:, 0], true * 5.77362, rtol=1e-4)


def test_noise_below_zero_on_a_dead_line_keeps_its_sign(tmp_path):
    noise = np.arange(ROWS) % 5 - 2.0
    np.testing.assert_allclose(read(as_gsf_writes(tmp_path, noise))[1].values[:, 0], noise * 5.77362)


def test_a_negative_magnitude_that_no_sign_bit_explains_stops_until_the_user_says(tmp_path):
    path = write_record(tmp_path / "a.cfg", config_text("ASCII"), samples("ASCII", counts() * [-1, 1, 1, 1]))
    with pytest.raises(PdcFilterError, match=r"'VA mag' .* about -230.*--column '#1=magnitude'"):
        read(path)
    assert read(path, roles=(("#1", "magnitude"),))[1].values[0, 0] == -230_000


@pytest.mark.parametrize(("zeros", "is_hole"), [(range(40, 46), True), (range(10, 80), False), (range(85, 90), False)])
def test_zeros_are_a_dropout_only_briefly_and_between_live_samples(tmp_path, zeros, is_hole):
    values = read(as_gsf_writes(tmp_path, np.full(ROWS, 23_000.0), zeros))[1].values
    assert np.flatnonzero(np.isnan(values).any(axis=1)).tolist() == list(zeros) * is_hole


@pytest.mark.parametrize("name", ["Raw IA", "IA mag", "I1"])
def test_a_waveform_is_left_alone(tmp_path, name):
    raw = counts()
    raw[:, 2] = np.rint(2000 * np.sin(np.arange(ROWS) * np.pi / 8))
    analogs = ["1,Bay VA,,,kV,0.01,0", "2,Bay VA Angle,,,deg,0.02,0", f"3,{name},,,A,0.1,0", "4,Freq,,,Hz,0.001,50"]
    record = opened(write_record(tmp_path / "a.cfg", config_text("ASCII", analogs=analogs), samples("ASCII", raw)))
    assert [extra.name for extra in record.catalog.extras if not extra.word] == [name]
    assert record.catalog.channels.partner.tolist() == [1, 0, -1]


def test_a_station_that_starts_with_i_has_no_currents(tmp_path):
    analogs = [
        "1,Ipswich VA mag,,,pu,0.0001,0",
        "2,Ipswich VA ang,,,deg,0.02,0",
        "3,Oil,,,C,1,0",
        "4,Freq,,,Hz,0.001,50",
    ]
    record = opened(write_record(tmp_path / "a.cfg", config_text("ASCII", analogs=analogs), samples("ASCII", counts())))
    assert "Channels: 1 x voltage phasor, 1 x frequency" in record.describe()


@pytest.mark.parametrize(("variant", "marker"), [("ascii", "NaN"), ("ascii-1999", "99999")])
def test_ascii_has_its_revision_s_marker_and_no_field_over_13_letters(tmp_path, variant, marker):
    source = write_raw(tmp_path / "a.bin", stream_of(Device(), [0, 1, 2, 4, 5]))
    succeed("convert", source, "-o", tmp_path / "b.cfg", "--comtrade", variant)
    lines = [line.split(",") for line in (tmp_path / "b.dat").read_text().splitlines()]
    assert lines[3][2] == marker
    assert max(len(field) for line in lines for field in line) <= 13
    np.testing.assert_allclose(load(tmp_path / "b.cfg")[1][0, 0], read(source)[1].values[0, 0], rtol=1e-6)


def test_a_start_may_have_a_colon_before_its_fraction(tmp_path):
    config = config_text("BINARY", 1999, start="02/03/2024,10:00:00:040")
    path = write_record(tmp_path / "a.cfg", config, samples("BINARY", counts()))
    assert read(path)[1].slots[0] == slot_at("2024-03-02T10:00Z") + 1


@pytest.mark.parametrize("data_type", ["ASCII", "BINARY", "FLOAT32"])
@pytest.mark.parametrize(("name", "wanted"), [("north.dat", "north.cfg"), ("NORTH.D00", "NORTH.CFG")])
def test_samples_without_their_configuration_are_told_so(tmp_path, data_type, name, wanted):
    assert f"put {wanted} beside it" in refusal("inspect", write_raw(tmp_path / name, [samples(data_type, counts())]))


def test_a_plain_table_named_dat_is_read_as_that_message_says(tmp_path):
    path = write_raw(tmp_path / "a.dat", [samples("ASCII", counts())])
    _, chunk = read(path, time_column="#2", time_unit="us", roles=(("#3", "magnitude"),))
    assert chunk.values[:, 0].tolist() == counts()[:, 0].tolist()
