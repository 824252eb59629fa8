"""What opening a capture says of it."""

from dataclasses import replace

from pdc_filter.archive import open_recording
from tests.support.recordings import refusal, stream_of, write_raw
from tests.support.rig import Device


def test_the_reading_is_described(tmp_path):
    first, second = Device(), Device(["V"])
    path = write_raw(tmp_path / "a.bin", [*stream_of(first, range(30)), *stream_of(second, range(30, 40))])
    assert open_recording(path).describe() == [
        "Format: frames back to back; times, units and STAT are the frames' own",
        "IDCODE 7: 40 data frames, 30 a second; PMUs: 2, phasors: 4; changes of configuration: 1",
    ]


def test_timestamps_that_belie_the_declared_rate_draw_a_warning(tmp_path):
    slow = write_raw(tmp_path / "a.bin", stream_of(Device(), range(0, 180, 6)))
    lossy = write_raw(tmp_path / "b.bin", stream_of(Device(), [tick for tick in range(180) if tick % 5 < 2]))
    assert "only one slot in 6" in open_recording(slow).warnings[0]
    assert open_recording(lossy).warnings == []


def test_a_configuration_that_changes_with_every_frame_is_refused(tmp_path):
    device = Device(["V"])
    other = replace(device.frame, config=Device(["V"], config_count=1).config)
    path = write_raw(tmp_path / "a.bin", [device.frame.encode(), device.data(0), other.encode(), device.data(1)] * 1100)
    assert "changes 2,199 times" in refusal("convert", path, "-o", tmp_path / "a.csv")
