from dataclasses import replace

import numpy as np
import pytest

from c37118 import HeaderFrame
from c37118.capture import CaptureReader
from tests.support.recordings import (
    csv_rows,
    data_frames,
    raw_frames,
    refusal,
    stream_of,
    succeed,
    without,
    write_csv,
    write_pcap,
    write_raw,
)
from tests.support.rig import MODIFIED, START, Device

BOTH = pytest.mark.parametrize("command", ["condition", "impute"])


@BOTH
def test_a_clean_capture_comes_through_byte_for_byte(tmp_path, command):
    frames = stream_of(Device(), range(50))
    source = write_pcap(tmp_path / "in.pcap", [HeaderFrame(idcode=7, soc=START).encode(), *frames, frames[0]])
    succeed(command, source, "-o", tmp_path / "out.PmuCapture")
    assert (tmp_path / "out.PmuCapture").read_bytes() == b"".join(frames)


@BOTH
def test_lost_and_flagged_blocks_are_estimated_and_marked(tmp_path, command):
    device = Device()
    frames = stream_of(device, without(90, {40, 41}), flagged={60})
    result = succeed(command, write_raw(tmp_path / "in.bin", frames), "-o", tmp_path / "out.bin")
    out = data_frames(tmp_path / "out.bin")
    marked = {tick: stat for tick, raw in enumerate(out) if any(stat := device.layout.stat(raw).tolist())}
    assert marked == {40: [MODIFIED] * 2, 41: [MODIFIED] * 2, 60: [MODIFIED, 0]}
    assert len(set(out) - set(frames)) == 3
    assert max(map(device.worst_tve, out)) < 0.1
    assert "88 frames read, 2 lost, 2 rebuilt\n  blocks: 5 with estimates, 0 left without" in result.out


@BOTH
def test_a_passed_code_is_left_alone(tmp_path, command):
    frames = stream_of(Device(), range(40), flagged={20})
    succeed(command, write_raw(tmp_path / "in.bin", frames), "-o", tmp_path / "out.bin", "--pass-code", "10")
    assert raw_frames(tmp_path / "out.bin") == frames


@BOTH
def test_every_stream_is_repaired_into_a_pcap_and_keeps_its_arrival_times(tmp_path, command):
    devices = Device(idcode=7), Device(idcode=9)
    timed = [(500.0, device.frame.encode()) for device in devices]
    timed += [(501 + t / 32, d.data(t)) for t in range(300) for d in devices if t != 10 * d.idcode]
    source = write_pcap(tmp_path / "in.pcap", [raw for _, raw in timed], [time_s for time_s, _ in timed])
    succeed(command, source, "-o", tmp_path / "out.pcapng")
    for device in devices:
        assert list(map(device.tick_of, data_frames(tmp_path / "out.pcapng", device.idcode))) == list(range(300))
    assert {(frame.time_s, frame.raw) for frame in CaptureReader(tmp_path / "out.pcapng")} >= set(timed)
    assert "--stream 7" in refusal(command, source, "-o", tmp_path / "out.csv")


@BOTH
def test_a_stream_with_no_configuration_is_copied_beside_the_others(tmp_path, command):
    bare = stream_of(Device(idcode=9), [0, 1, 3])[1:]
    source = write_pcap(tmp_path / "in.pcap", stream_of(Device(), range(9)) + bare)
    assert "IDCODE 9 has no configuration" in succeed(command, source, "-o", tmp_path / "out.pcap").err
    assert data_frames(tmp_path / "out.pcap", 9) == bare
    assert "--config-from" in refusal(command, source, "-o", tmp_path / "out.bin", "--stream", 9)
    assert not (tmp_path / "out.bin").exists()


@BOTH
@pytest.mark.parametrize("rate", [30, 60])
def test_a_configuration_change_comes_before_its_data(tmp_path, command, rate):
    old, new = Device(["V"]), Device(["VI", "V"], rate=rate)
    second = [tick for tick in range(2 * rate, 4 * rate) if tick != 3 * rate]
    frames = stream_of(old, without(60, {30})) + stream_of(new, second)
    succeed(command, write_raw(tmp_path / "in.bin", frames), "-o", tmp_path / "out.bin")
    out = raw_frames(tmp_path / "out.bin")
    assert [raw for raw in out if raw in frames] == frames
    assert list(map(old.tick_of, out[1:61])) == list(range(60))
    assert list(map(new.tick_of, out[62:])) == list(range(2 * rate, 4 * rate))


@BOTH
def test_frames_with_no_place_are_reported(tmp_path, command):
    device = Device()
    frames = stream_of(device, range(40))
    odd = [device.data(20, shift=10**6), frames[20], Device(["V"]).data(20)]
    source = write_raw(tmp_path / "in.bin", frames[:21] + odd + frames[21:])
    result = succeed(command, source, "-o", tmp_path / "out.bin")
    assert raw_frames(tmp_path / "out.bin") == frames
    assert result.out.count("frames left out: 1 (") == 3


@BOTH
def test_a_table_keeps_its_text_and_gains_rows_and_marks(tmp_path, command):
    device = Device(["V"])
    source = write_csv(tmp_path / "in.csv", device, without(90, {50}), blank={(70, 1)})
    result = succeed(command, source, "-o", tmp_path / "out.csv")
    given, got = csv_rows(source), csv_rows(tmp_path / "out.csv")
    truth = csv_rows(write_csv(tmp_path / "truth.csv", device, range(90)))
    assert [tick for tick, row in enumerate(got) if row[-1]] == [50, 70]
    assert [row[:-1] for row in got if not row[-1]] == [row for row in given if row[2]]
    assert got[70][1] == truth[70][1], "the measured half of a phasor stays"
    for tick in (50, 70):
        np.testing.assert_allclose(np.array(got[tick][1:4], float), np.array(truth[tick][1:4], float), rtol=2e-3)
    assert "1 lost, 0 rebuilt, 1 rebuilt only in part\n  blocks: 2 with estimates, 0 left without" in result.out
    assert "added rows are empty in: Note" in result.out


@BOTH
def test_a_table_of_lone_angles_from_before_time_zero_at_an_odd_rate(tmp_path, command):
    rows = (f"{(n - 20) / 12.5},{'' if n == 40 else 10 + n / 4}\n" for n in range(60))
    (tmp_path / "in.csv").write_text("Time (s),Bus angle (deg)\n" + "".join(rows))
    succeed(command, tmp_path / "in.csv", "-o", tmp_path / "out.csv", "--rate", 12.5)
    assert float(csv_rows(tmp_path / "out.csv")[40][1]) == pytest.approx(20, abs=0.05)


@BOTH
def test_rows_are_marked_as_frames_are(tmp_path, command):
    device = Device()
    stats = {19: [0x29C1, 0], 30: [0x4831, 0], 39: [0x0430, 0], 40: [0xFFFF, 0]}
    frames = [device.frame.encode(), *(device.data(t, stats.get(t, 0), time_quality=5) for t in without(60, {20}))]
    succeed(command, write_raw(tmp_path / "in.bin", frames), "-o", tmp_path / "direct.bin")
    succeed("convert", tmp_path / "in.bin", "-o", tmp_path / "in.cff")
    succeed(command, tmp_path / "in.cff", "-o", tmp_path / "rows.bin")
    direct, rows = (device.layout.decode_many(data_frames(tmp_path / f"{n}.bin")).stat for n in ("direct", "rows"))
    assert direct[[20, 30, 40], 0].tolist() == [0x23C0, 0x0A31, 0x0630]
    np.testing.assert_array_equal(rows, direct)


@BOTH
def test_a_spike_is_replaced_only_on_request(tmp_path, command):
    device = Device(["VI"] * 3)
    frames = stream_of(device, range(200))
    frames[151] = device.data(150, values=device.truth(150) * np.r_[1.2, np.ones(17)])
    source = write_raw(tmp_path / "in.bin", frames)
    succeed(command, source, "-o", tmp_path / "kept.bin")
    succeed(command, source, "-o", tmp_path / "out.bin", "--replace-suspect")
    out = data_frames(tmp_path / "out.bin")
    assert raw_frames(tmp_path / "kept.bin") == frames
    assert [tick for tick, raw in enumerate(out) if raw not in frames] == [150]
    assert device.worst_tve(out[150]) < 0.1
    assert device.layout.stat(out[150]).tolist() == [MODIFIED, 0, 0]


@BOTH
def test_the_report_shows_the_repair_and_names_stay_text(tmp_path, command):
    device = Device(["V"])
    device.change(pmus=(replace(device.config.pmus[0], station="<b>\x1b[31m"),))
    source = write_raw(tmp_path / "in.bin", stream_of(device, without(300, {50, *range(100, 200)})))
    result = succeed(command, source, "-o", tmp_path / "out.csv", "--report", tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text()
    assert "&lt;b&gt;" in page
    assert f" {61 if command == 'condition' else 1} got it" in page, "the blocks made whole"
    assert "\x1b" not in result.out
    assert "<code>--max-gap 2</code>" in page
    assert ("<td>1</td><td>100</td><td>longer than --max-gap</td>" in page) == (command == "impute")
    assert "should end in .html" in refusal(command, source, "-o", tmp_path / "out.csv", "--report", source)


def test_only_the_start_of_a_long_hole_is_filled(tmp_path):
    device = Device()
    source = write_raw(tmp_path / "in.bin", stream_of(device, without(200, range(50, 150))))
    succeed("condition", source, "-o", tmp_path / "out.bin", "--max-gap", 0.5)
    assert list(map(device.tick_of, data_frames(tmp_path / "out.bin"))) == without(200, range(65, 150))


def test_with_a_wait_a_delayed_frame_is_late(tmp_path):
    device = Device()
    frames = stream_of(device, range(150))
    times = [100.0, *(100 + max(tick, 112 * (100 <= tick < 112)) / 30 for tick in range(150))]
    source = write_pcap(tmp_path / "in.pcap", frames, times)
    succeed("condition", source, "-o", tmp_path / "patient.bin")
    result = succeed("condition", source, "-o", tmp_path / "live.bin", "--wait-ms", 50)
    assert raw_frames(tmp_path / "patient.bin") == frames
    assert device.layout.stat(data_frames(tmp_path / "live.bin")[100]).tolist() == [MODIFIED] * 2
    assert "after its slot had left" in result.out
    assert "no arrival times" in refusal("condition", tmp_path / "live.bin", "-o", source, "--wait-ms", 50)


@BOTH
@pytest.mark.parametrize("gap", ["nan", "-1", "inf"])
def test_a_senseless_gap_is_refused(tmp_path, command, gap):
    assert "--max-gap" in refusal(command, tmp_path / "in.bin", "-o", tmp_path / "out.bin", "--max-gap", gap)


@BOTH
def test_a_capture_in_which_no_frame_fits_its_configuration_is_refused(tmp_path, command):
    source = write_raw(tmp_path / "in.bin", [Device().frame.encode(), *stream_of(Device(["V"]), range(5))[1:]])
    assert "frames of 34 bytes, but its configuration describes 68" in refusal(
        command, source, "-o", tmp_path / "o.bin"
    )
