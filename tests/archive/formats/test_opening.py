from dataclasses import replace

import numpy as np
import pytest

from c37118 import ConfigFrame, FrameType, HeaderFrame, PhasorChannel
from c37118.capture import CaptureFormat, CaptureWriter, Endpoint, StreamKey
from c37118.fragments import fragment_config
from pdc_filter.archive import Chunk, InputOptions, open_recording
from pdc_filter.errors import PdcFilterError
from tests.support.recordings import stream_of, write_csv, write_pcap, write_raw
from tests.support.rig import START, Device


def frames_of(path, **options):
    return [entry.frame for entry in open_recording(path, InputOptions(**options)).one_stream().frames()]


def test_the_format_comes_from_the_content(tmp_path):
    device = Device()
    frames = stream_of(device, range(5))
    files = write_raw(tmp_path / "a.csv", frames), write_pcap(tmp_path / "b.txt", frames)
    assert [open_recording(path).format for path in files] == ["raw", "pcap"]
    assert open_recording(write_csv(tmp_path / "c.pcap", device, range(20))).format == "csv"


@pytest.mark.parametrize(("content", "cause"), [(b"", "is empty"), (bytes(range(256)) * 9, "no format")])
def test_a_file_that_is_no_recording_is_refused(tmp_path, content, cause):
    with pytest.raises(PdcFilterError, match=cause):
        open_recording(write_raw(tmp_path / "a.pcap", [content]))


def test_data_before_the_configuration_is_kept(tmp_path):
    device = Device()
    config, *data = stream_of(device, range(6))
    assert frames_of(write_raw(tmp_path / "a.bin", [*data[:4], config, *data[4:]])) == [device.frame, *data]


def test_repeats_capabilities_and_the_same_layout_as_cfg3_are_no_change(tmp_path):
    device = Device()
    config, *data = stream_of(device, range(3))
    others = [
        *fragment_config(replace(device.frame, frame_type=FrameType.CFG3, version=2), max_size=100),
        replace(Device(["VIII"]).frame, frame_type=FrameType.CFG1).encode(),
        HeaderFrame(idcode=7, text="hello").encode(),
    ]
    later = replace(device.frame, soc=START + 60).encode()
    path = write_raw(tmp_path / "a.bin", [*others, config, data[0], later, *others, *data[1:]])
    assert frames_of(path) == [device.frame, *data]


def test_a_cfg1_that_fits_stands_in_for_a_missing_cfg2(tmp_path):
    device = Device()
    path = write_raw(tmp_path / "a.bin", [replace(device.frame, frame_type=FrameType.CFG1).encode(), device.data(0)])
    assert frames_of(path) == [device.frame, device.data(0)]


def test_a_missing_configuration_is_named_and_can_be_borrowed(tmp_path):
    device = Device()
    config, *data = stream_of(device, range(3))
    bare = write_raw(tmp_path / "bare.bin", data)
    with pytest.raises(PdcFilterError, match=r"no configuration frame.*--config-from"):
        frames_of(bare)
    assert frames_of(bare, config_from=write_raw(tmp_path / "cfg.bin", [config])) == [device.frame, *data]
    with pytest.raises(PdcFilterError, match="a capture of the same stream"):
        frames_of(bare, config_from=write_raw(tmp_path / "other.bin", [Device(["V"]).frame.encode()]))


def test_several_streams_are_listed_and_one_can_be_chosen(tmp_path):
    one, other = Device(idcode=7), Device(idcode=9)
    path = write_pcap(tmp_path / "a.pcap", stream_of(one, range(3)) + stream_of(other, range(3)))
    with pytest.raises(PdcFilterError, match=r"2 streams.*--stream 7 \(PMU 700.*--stream 9 \(PMU 900"):
        frames_of(path)
    assert frames_of(path, stream="9")[1:] == [other.data(tick) for tick in range(3)]
    with pytest.raises(PdcFilterError, match="no stream '8'; give --stream 7"):
        frames_of(path, stream="8")


def test_a_truncated_capture_gives_what_it_has_with_a_warning(tmp_path):
    path = write_pcap(tmp_path / "a.pcap", stream_of(Device(), range(10)))
    path.write_bytes(path.read_bytes()[:-20])
    assert "truncated" in open_recording(path).warnings[0]
    assert len(frames_of(path)) == 10


def test_chunks_have_the_channels_of_every_configuration(tmp_path):
    device = Device(["V"])
    frames, first = stream_of(device, range(2)), device.truth(0)
    pmu = device.config.pmus[0]
    device.change(pmus=(replace(pmu, phasors=(PhasorChannel("new", True), *pmu.phasors)),))
    stream = open_recording(write_raw(tmp_path / "a.bin", frames + stream_of(device, [2], flagged=[]))).one_stream()
    values = Chunk.joined(list(stream.chunks())).values
    assert list(stream.catalog.channel_names[:2]) == ["V0", "new"]
    np.testing.assert_allclose(values[0, :2], [first[0], np.nan], rtol=1e-6)
    np.testing.assert_allclose(values[2, :2], device.truth(2)[[1, 0]], rtol=1e-6)


def test_flagged_values_are_missing_in_chunks(tmp_path):
    stream = open_recording(write_raw(tmp_path / "a.bin", stream_of(Device(), range(3), flagged=[1]))).one_stream()
    (chunk,) = stream.chunks()
    assert np.isnan(chunk.values).tolist() == [[False] * 12, (stream.catalog.channels.pmu == 0).tolist(), [False] * 12]


def test_a_table_is_a_stream_of_frames(tmp_path):
    device = Device(["V"])
    config, *data = frames_of(write_csv(tmp_path / "a.csv", device, range(40)))
    assert isinstance(config, ConfigFrame)
    assert config.config.data_rate == 30
    assert [device.tick_of(raw) for raw in data] == list(range(40))
    assert max(map(device.worst_tve, data)) < 1e-4


def test_a_configuration_that_is_another_connection_s_is_borrowed_with_a_warning(tmp_path):
    frames = stream_of(Device(), range(5))
    with (tmp_path / "a.pcap").open("wb") as file:
        writer = CaptureWriter(file, CaptureFormat.PCAP)
        for port, raw in [(4712, frames[0]), *((port, raw) for raw in frames[1:] for port in (4712, 4722))]:
            key = StreamKey(Device().frame.idcode, "tcp", Endpoint("192.0.2.1", port), Endpoint("192.0.2.2", 5000))
            writer.write(key, START, raw)
    (warning,) = open_recording(tmp_path / "a.pcap").warnings
    assert "/2: it has no configuration frame, so it borrows" in warning
