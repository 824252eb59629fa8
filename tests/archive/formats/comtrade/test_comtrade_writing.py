from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest

from c37118 import AnalogChannel, Configuration, FrameType, PhasorChannel, PmuConfig
from c37118.config import Component
from c37118.timestamps import TimeQuality
from pdc_filter.archive import Chunk, open_recording
from pdc_filter.archive.formats.comtrade.header import VARIANTS
from tests.support.comtrade_files import ROWS, config_text, counts, load, read, samples, write_record
from tests.support.recordings import refusal, run, stream_of, succeed, without, write_raw
from tests.support.rig import START, Device


@pytest.mark.parametrize(
    ("name", "variant"), [("a.cfg", v) for v in VARIANTS] + [("a.cff", v) for v in ("ascii", "binary", "float32")]
)
def test_an_independent_reader_agrees_with_a_new_record(tmp_path, name, variant):
    device = Device(["VI"])
    source = write_raw(tmp_path / "in.bin", stream_of(device, without(60, {20})))
    succeed("convert", source, "-o", tmp_path / name, "--comtrade", variant)
    record, values, statuses = load(tmp_path / name)
    truth = np.array([device.truth(tick)[[0, 2, 1, 3, 4, 5]] for tick in range(60)])
    truth[20] = np.nan
    np.testing.assert_allclose(values, truth, rtol=1e-5)
    np.testing.assert_allclose(record.time, np.arange(60) / 30, atol=1e-6)
    assert (int(record.rev_year), record.ft) == VARIANTS[variant]
    assert record.start_timestamp.replace(tzinfo=UTC) == datetime.fromtimestamp(START, UTC)
    assert record.analog_phases == ["Pm", "Pa", "Pm", "Pa", "F", "df"]
    assert np.flatnonzero(statuses["PMU 700:DTVLD"]).tolist() == [20]
    ours = Chunk.joined(list(open_recording(tmp_path / name).one_stream().chunks()))
    np.testing.assert_allclose(ours.values, values, rtol=1e-12)


def test_a_long_hole_is_left_to_the_timestamps(tmp_path):
    ticks = [0, 1, 2, 30 * 7200, 30 * 7200 + 1]
    succeed("convert", write_raw(tmp_path / "in.bin", stream_of(Device(), ticks)), "-o", tmp_path / "a.cfg")
    np.testing.assert_allclose(load(tmp_path / "a.cfg")[0].time, np.array(ticks) / 30)


@pytest.mark.parametrize("command", ["condition", "impute"])
def test_estimates_are_marked_in_stat(tmp_path, command):
    source = write_raw(tmp_path / "in.bin", stream_of(Device(), without(60, {20}), flagged={40}))
    succeed("convert", source, "-o", tmp_path / "in.cfg")
    succeed(command, tmp_path / "in.cfg", "-o", tmp_path / "out.cfg")
    (_, before, given), (_, after, statuses) = load(tmp_path / "in.cfg"), load(tmp_path / "out.cfg")
    raised = {name: np.flatnonzero(bits).tolist() for name, bits in statuses.items() if any(bits)}
    assert raised == {"PMU 700:SEC4": [20, 40], "PMU 701:SEC4": [20]}
    assert statuses.keys() == given.keys()
    assert np.flatnonzero((before != after).any(axis=1)).tolist() == [20, 40]
    np.testing.assert_allclose(after[[20, 40], 0], after[[19, 39], 0], rtol=1e-3)


@pytest.mark.parametrize("command", ["condition", "impute"])
@pytest.mark.parametrize(("data_type", "year"), [("ASCII", 1999), ("BINARY", 1999), ("FLOAT32", 2013)])
def test_a_record_written_back_keeps_all_but_its_gaps(tmp_path, command, data_type, year):
    raw, kept = counts(), np.array(without(ROWS, {70}))
    raw[30, 0] = raw[[45, 50], 1] = raw[60, 2] = np.nan
    data = samples(data_type, raw[kept], 40_000 * kept)
    source = write_record(tmp_path / "IN.CFG", config_text(data_type, year, rate="0\r\n0", rows=ROWS - 1), data)
    (tmp_path / "IN.HDR").write_text("Storm night")
    succeed(command, source, "-o", tmp_path / "OUT.CFG")
    record, values, statuses = load(tmp_path / "OUT.CFG")
    expected = counts() * [0.01, 0.02, 0.5, 0.001] + [0, 0, 10, 50]
    expected[[60, 70], 2] = np.nan, expected[69, 2]  # an analog is never estimated, and holds in a rebuilt sample
    untouched = np.isfinite(raw) & (np.arange(ROWS) != 70)[:, None]
    np.testing.assert_array_equal(values[untouched], expected[untouched])
    np.testing.assert_allclose(values, expected, atol=0.1)
    np.testing.assert_allclose(record.time, np.arange(ROWS) / 25)
    assert np.flatnonzero(statuses["North:ESTIMATED"]).tolist() == [30, 45, 50, 70]
    assert all(statuses["Breaker"])
    assert (tmp_path / "OUT.CFG").read_text().splitlines()[2:7] == source.read_text().splitlines()[2:7]
    assert (tmp_path / "OUT.HDR").read_text() == "Storm night"
    assert (record.station_name, record.ft, record.start_timestamp.hour) == ("North", data_type, 10)


@pytest.mark.parametrize("data_type", ["ASCII", "BINARY", "BINARY32"])
def test_a_plain_copy_is_the_same_record(tmp_path, data_type):
    raw = counts()
    raw[5] = np.nan
    config, data = config_text(data_type), samples(data_type, raw, missing="NaN")
    succeed("convert", write_record(tmp_path / "a.cff", config, data), "-o", tmp_path / "b.cfg")
    assert ((tmp_path / "b.cfg").read_bytes(), (tmp_path / "b.dat").read_bytes()) == (config.encode(), data)


def test_a_second_repair_adds_no_second_mark(tmp_path):
    raw = counts()
    raw[10, 0] = raw[40:70, 3] = np.nan
    source = write_record(tmp_path / "a.cfg", config_text("BINARY"), samples("BINARY", raw))
    succeed("impute", source, "-o", tmp_path / "b.cfg", "--max-gap", 0.1)
    succeed("impute", tmp_path / "b.cfg", "-o", tmp_path / "c.cfg")
    record, _, statuses = load(tmp_path / "c.cfg")
    assert record.status_count == 2
    assert np.flatnonzero(statuses["North:ESTIMATED"]).tolist() == [10, *range(40, 70)]


def test_rows_rebuilt_ahead_of_a_record_move_its_start(tmp_path):
    (tmp_path / "in").mkdir()
    for name, start, rows in (("a", "10:00:00.000000", slice(0, 40)), ("b", "10:00:01.720000", slice(43, ROWS))):
        config = config_text("BINARY", rows=len(counts()[rows]), start=f"02/03/2024,{start}")
        write_record(tmp_path / "in" / f"{name}.cfg", config, samples("BINARY", counts()[rows]))
    succeed("impute", tmp_path / "in", "-o", tmp_path / "out")
    record, values, statuses = load(tmp_path / "out" / "b.cfg")
    assert f"{record.start_timestamp:%S.%f} {record.trigger_timestamp:%S.%f}" == "01.600000 01.720000"
    np.testing.assert_allclose(values[:, 0], counts()[40:, 0] / 100)
    assert np.flatnonzero(statuses["North:ESTIMATED"]).tolist() == [0, 1, 2]
    assert np.fromfile(tmp_path / "out" / "b.dat", "<u4,<u4,4<i2,<u2")["f1"].tolist() == list(
        range(0, 2 * 10**6, 40_000)
    )


def test_the_samples_of_an_input_are_never_overwritten(tmp_path):
    source = write_raw(tmp_path / "a.dat", stream_of(Device(), range(3)))
    assert "a.dat is the input" in refusal("convert", source, "-o", tmp_path / "a.cfg")


def test_a_phasor_is_labelled_with_its_phase(tmp_path):
    names = {"VA": "A", "V_BN": "B", "Phase C": "C", "V neg seq": "N", "V zero seq": "Z", "V1": "P", "Bus 2": "P"}
    phasors = (*map(PhasorChannel, names), PhasorChannel("PH8", component=Component.PHASE_B))
    device = Device()
    device.use(Configuration((PmuConfig("North", 1, phasors),), 30))
    device.frame = replace(device.frame, frame_type=FrameType.CFG3, version=2)
    succeed("convert", write_raw(tmp_path / "in.bin", stream_of(device, range(30))), "-o", tmp_path / "a.cfg")
    expected = [letter + part for letter in (*names.values(), "B") for part in "ma"]
    assert load(tmp_path / "a.cfg")[0].analog_phases == [*expected, "F", "df"]
    assert read(tmp_path / "a.cfg")[0].channels.partner.tolist()[:16] == [k ^ 1 for k in range(16)]


@pytest.mark.parametrize(("direction", "shift", "line"), [(0, -30, "0,1"), (TimeQuality.LEAP_DELETED, 30, "0,2")])
def test_a_leap_second_loses_no_sample_and_is_declared(tmp_path, direction, shift, line):
    device = Device(["V"])
    before = [device.data(tick, time_quality=TimeQuality.LEAP_PENDING | direction) for tick in range(60)]
    after = [device.data(k, shift=shift, time_quality=TimeQuality.LEAP_OCCURRED | direction) for k in range(60, 120)]
    source = write_raw(tmp_path / "in.bin", [device.frame.encode(), *before, *after])
    succeed("convert", source, "-o", tmp_path / "a.cfg")
    record, values, _ = load(tmp_path / "a.cfg")
    np.testing.assert_allclose(values, [device.truth(tick) for tick in range(120)], rtol=1e-5)
    np.testing.assert_allclose(record.time, np.arange(120) / 30, atol=1e-6)
    assert (tmp_path / "a.cfg").read_text().splitlines()[-1] == line
    assert "leap second" in open_recording(tmp_path / "a.cfg").warnings[0]


@pytest.mark.parametrize(("stat", "quality", "line"), [(0, 0, "0,0"), (0x2000, 0xA, "A,0"), (0x2000, 0, "F,0")])
def test_a_new_record_gives_the_worst_state_of_the_clock(tmp_path, stat, quality, line):
    device = Device(["V"])
    frames = [*stream_of(device, range(9)), device.data(9, stat, time_quality=quality), device.data(10)]
    succeed("convert", write_raw(tmp_path / "in.bin", frames), "-o", tmp_path / "a.cfg")
    assert (tmp_path / "a.cfg").read_text().splitlines()[-1] == line


def test_a_missing_value_is_never_an_empty_field(tmp_path):
    raw = counts()
    raw[:, 0] += 76_950  # through 99999, which is a count here
    raw[20:80, 0] = np.nan
    config = config_text("ASCII").replace("0.01,0,0,-32767,32767", "0.01,0,0,0,500000")
    succeed(
        "convert", write_record(tmp_path / "a.cfg", config, samples("ASCII", raw, missing="")), "-o", tmp_path / "b.cfg"
    )
    np.testing.assert_allclose(load(tmp_path / "b.cfg")[1][:, 0], raw[:, 0] / 100)
    np.testing.assert_allclose(read(tmp_path / "b.cfg")[1].values[:, 0], raw[:, 0] * 10)


def test_the_samples_of_a_combined_file_lie_where_counting_its_lines_puts_them(tmp_path):
    data = samples("FLOAT32", counts())
    source = write_record(tmp_path / "a.cfg", config_text("FLOAT32", 1999), data)
    (tmp_path / "a.hdr").write_bytes("Storm\nat -5 °C\n\nnight".encode("cp1252"))
    succeed("convert", source, "-o", tmp_path / "b.cff")
    content = (tmp_path / "b.cff").read_bytes()
    lines = content[: -len(data)].decode().splitlines()
    assert content[sum(len(line.encode()) + 2 for line in lines) :] == data
    assert lines[-1] == f"--- file type: DAT BINARY: {len(data)} ---"
    assert lines[1].endswith(",2013")
    assert "at -5 °C" in load(tmp_path / "b.cff")[0].hdr


def test_a_revision_without_time_codes_is_written_in_utc(tmp_path):
    source = write_record(tmp_path / "a.cfg", config_text("ASCII"), samples("ASCII", counts()))
    succeed("convert", source, "-o", tmp_path / "b.cfg", "--comtrade", "ascii-1999")
    assert f"{load(tmp_path / 'b.cfg')[0].start_timestamp:%H:%M}" == "04:30"


def test_holes_are_not_filled_where_they_would_be_nearly_all_of_the_record(tmp_path):
    ticks = [1500 * burst + tick for burst in range(200) for tick in range(3)]
    done = run("convert", write_raw(tmp_path / "in.bin", stream_of(Device(), ticks)), "-o", tmp_path / "a.cfg")
    np.testing.assert_allclose(load(tmp_path / "a.cfg")[0].time, np.array(ticks) / 30)
    assert "time multiplier" in done.err


def test_a_new_record_opens_whatever_its_device_sent(tmp_path):
    device = Device(["V"])
    frames = [device.frame.encode(), *(device.data(k, values=np.array([9.0, 100.0, 27.0, 0.0])) for k in range(30))]
    succeed("convert", write_raw(tmp_path / "in.bin", frames), "-o", tmp_path / "a.cfg")
    np.testing.assert_allclose(read(tmp_path / "a.cfg")[1].values[0], [9, 100 - 32 * np.pi, 27, 0], atol=1e-4)


def test_the_analogs_of_a_new_record_stay_analogs_whatever_they_are_called(tmp_path):
    device = Device(["V"], analogs=tuple(map(AnalogChannel, ["Freq 2", "F", "V1.MAG", "ROCOF"])))
    succeed("convert", write_raw(tmp_path / "in.bin", stream_of(device, range(30))), "-o", tmp_path / "a.cfg")
    catalog, _ = read(tmp_path / "a.cfg")
    assert (len(catalog.channels), len(catalog.extras)) == (4, 4)
