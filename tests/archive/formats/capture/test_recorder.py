"""Recording to files, on a fake clock."""

import time
from dataclasses import replace

import pytest

from c37118 import FrameType, StreamInfo, decode_frame
from c37118.capture import CaptureReader
from pdc_filter.archive import open_recording
from pdc_filter.archive.formats.capture.recorder import Recorder
from pdc_filter.errors import PdcFilterError
from pdc_filter.history.keeper import Limits
from tests.support.recordings import data_frames
from tests.support.rig import START, Device
from tests.support.tshark import dissect_file

EXTENSIONS = [kind + packed for kind in (".pcap", ".pcapng", ".PmuCapture") for packed in ("", ".gz")]
DEVICE = Device()
FRAMES = [DEVICE.data(tick) for tick in range(90)]
INFO = StreamInfo(DEVICE.idcode, DEVICE.config)


def recorder_for(path, rotate_s=None, info=INFO, transport="tcp"):
    closed = []
    recorder = Recorder(path, transport, rotate_s, lambda path, frames: closed.append((path.name, frames)))
    recorder.describe(info)
    return recorder, closed


def play(recorder, ticks=range(90)):
    for tick in ticks:
        recorder.add(FRAMES[tick], START + tick / 30)


@pytest.mark.parametrize("extension", EXTENSIONS)
def test_each_rotated_file_opens_alone_and_together_they_hold_every_frame(tmp_path, extension):
    recorder, closed = recorder_for(tmp_path / f"north.v2{extension}", rotate_s=2)
    play(recorder, range(15, 90))
    recorder.close()
    assert closed == [(f"north.v2-20231114T2213{s}Z{extension}", n) for s, n in ((20, 45), (22, 30))]
    files = sorted(tmp_path.iterdir())
    assert [frame for path in files for frame in data_frames(path)] == FRAMES[15:]
    for recording in map(open_recording, files):
        assert (recording.one_stream().config.config, recording.warnings) == (DEVICE.config, [])


@pytest.mark.parametrize("extension", EXTENSIONS)
def test_a_file_cut_off_anywhere_gives_every_whole_frame(tmp_path, extension):
    path, cut = tmp_path / f"a{extension}", tmp_path / f"cut{extension}"
    recorder, _ = recorder_for(path)
    sizes = []
    for tick in range(4):
        play(recorder, [tick])
        sizes.append(path.stat().st_size)
    content = path.read_bytes()
    recorder.close()
    for size in [*sizes, *range(sizes[0], sizes[-1], 7)]:
        cut.write_bytes(content[:size])
        found = [entry.frame for entry in open_recording(cut).one_stream().frames()][1:]
        assert found == FRAMES[: len(found)]
        assert len(found) >= sum(whole <= size for whole in sizes)


def test_nothing_is_overwritten(tmp_path):
    path = tmp_path / "a.pcap"
    late, _ = recorder_for(path)
    path.write_text("made meanwhile")
    with pytest.raises(PdcFilterError, match="never overwritten"):
        recorder_for(path)
    for recorder in (late, recorder_for(path, rotate_s=60)[0], recorder_for(path, rotate_s=60)[0]):
        play(recorder)
        recorder.close()
    assert path.read_text() == "made meanwhile"
    names = ["a-20231114T221320Z.pcap", "a-20231114T221320Z_2.pcap", "a.pcap", "a_2.pcap"]
    assert sorted(file.name for file in tmp_path.iterdir()) == names


@pytest.mark.parametrize("transport", ["tcp", "udp"])
def test_tshark_reads_all_that_the_source_said(tmp_path, transport):
    info = replace(INFO, header="Bay 4", cfg1=DEVICE.config)
    recorder, _ = recorder_for(tmp_path / "a.pcapng", info=info, transport=transport)
    play(recorder, range(3))
    recorder.close()
    dissected = dissect_file(tmp_path / "a.pcapng")
    assert [frame.number("frtype") for frame in dissected] == [3, 2, 1, 0, 0, 0]
    assert all(frame.crc_is_good for frame in dissected)


@pytest.mark.parametrize("extension", [".pcap", ".bin"])
def test_a_change_of_configuration_is_recorded_and_opens_the_next_file(tmp_path, extension):
    wider = Device(["VIV", "VI"])
    recorder, _ = recorder_for(tmp_path / f"a{extension}", rotate_s=2)
    play(recorder, range(30))
    recorder.describe(StreamInfo(wider.idcode, wider.config))
    for tick in range(30, 90):
        recorder.add(wider.data(tick), START + tick / 30)
    recorder.close()
    found = [open_recording(path) for path in sorted(tmp_path.iterdir())]
    configs = [[frame.config for frame in recording.streams[0].configs] for recording in found]
    assert configs == [[DEVICE.config, wider.config], [wider.config]]
    assert [recording.warnings for recording in found] == [[], []]


def test_a_source_with_only_a_cfg3_is_recorded_with_that(tmp_path):
    recorder, _ = recorder_for(tmp_path / "a.bin", info=replace(INFO, cfg3=DEVICE.config))
    play(recorder, range(2))
    recorder.close()
    assert decode_frame(next(iter(CaptureReader(tmp_path / "a.bin"))).raw).frame_type == FrameType.CFG3


@pytest.mark.parametrize("limits", [Limits(keep_s=30), Limits(max_bytes=40_000)])
def test_limits_delete_its_own_oldest_files_even_from_an_earlier_run(tmp_path, limits):
    device = Device()
    (other := tmp_path / "north-20000101T000000Z.pcap").write_bytes(bytes(50_000))
    for ticks in range(900), range(900, 2700):
        recorder = Recorder(tmp_path / "north.pcap", "tcp", 10, lambda *_: None, limits)
        recorder.describe(StreamInfo.from_frame(device.frame))
        for tick in ticks:
            recorder.add(device.data(tick), time.time() + tick / 30)
        recorder.close()
    other.unlink()
    files = list(tmp_path.glob("north*"))
    ticks = sorted(device.tick_of(raw) for path in files for raw in data_frames(path))
    assert ticks == list(range(ticks[0], 2700))
    assert 200 < len(ticks) < 1250
    assert sum(path.stat().st_size for path in files) <= limits.max_bytes
