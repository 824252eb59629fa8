import numpy as np
import pytest

from c37118 import AnalogChannel, DigitalWord, Format, HeaderFrame
from c37118.capture import CaptureReader
from pdc_filter.archive import Chunk, open_recording
from tests.support.recordings import csv_rows, data_frames, refusal, stream_of, succeed, write_pcap, write_raw
from tests.support.rig import START, Device

EXTRAS = {"analogs": (AnalogChannel("MW"),), "digitals": (DigitalWord(tuple(f"bit {k}" for k in range(16))),)}


@pytest.mark.parametrize("name", ["out.pcap", "out.PCAPNG", "out.pcap.gz"])
def test_between_captures_every_frame_and_time_is_kept(tmp_path, name):
    device = Device(form=Format(0))
    frames = [*stream_of(device, [0, 1, 1, 5, 3, 10**6]), HeaderFrame(idcode=7, soc=START).encode()]
    frames.append(frames[0])
    source = write_pcap(tmp_path / "in.pcap", frames, [100.0 + n for n in range(len(frames))])
    succeed("convert", source, "-o", tmp_path / name)
    assert list(CaptureReader(tmp_path / name)) == list(CaptureReader(source))


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx", "a.parquet", "a.tsv.gz", "a.cfg", "a.cff"])
def test_float_frames_survive_a_trip_through_rows(tmp_path, name):
    device, extras = Device(["VII", "V"], idcode=1, **EXTRAS), {"analogs": np.array([1.5, -2]), "digitals": [0x8001, 6]}
    frames = [device.frame.encode(), *(device.data(tick, time_quality=tick % 3, **extras) for tick in range(40))]
    succeed("convert", write_raw(tmp_path / "in.bin", frames), "-o", tmp_path / name)
    succeed("convert", tmp_path / name, "-o", tmp_path / "back.bin")
    assert data_frames(tmp_path / "back.bin") == frames[1:]


def test_comtrade_also_keeps_time_quality_flagged_values_and_identities(tmp_path):
    device = Device(**EXTRAS)
    fields = {"analogs": np.array([1.5, -2.0]), "digitals": [0x8001, 6], "time_quality": 0x15}
    data = [device.data(tick, [0x4000 * (tick == 3), 0x2031], **fields) for tick in range(9)]
    succeed("convert", write_raw(tmp_path / "in.bin", [device.frame.encode(), *data]), "-o", tmp_path / "a.cfg")
    succeed("convert", tmp_path / "a.cfg", "-o", tmp_path / "back.bin")
    assert data_frames(tmp_path / "back.bin") == data
    pmus = open_recording(tmp_path / "back.bin").one_stream().config.config.pmus
    assert [(pmu.station, pmu.idcode, pmu.digitals) for pmu in pmus] == [
        (pmu.station, pmu.idcode, pmu.digitals) for pmu in device.config.pmus
    ]


def test_a_table_gets_every_frame_with_its_extras_and_flagged_values(tmp_path):
    device = Device(["V"], **EXTRAS)
    data = [device.data(t, 0x8000, values=device.truth(t), analogs=np.array([1.5]), digitals=6) for t in (0, 2, 2, 1)]
    succeed("convert", write_raw(tmp_path / "in.bin", [device.frame.encode(), *data]), "-o", tmp_path / "a.csv")
    rows = csv_rows(tmp_path / "a.csv")
    assert [(float(row[-3]), float(row[-2])) for row in rows] == [(1.5, 6)] * 4
    assert [float(row[2]) for row in rows] == pytest.approx([device.truth(tick)[0] for tick in (0, 2, 2, 1)])


def test_comtrade_is_put_in_time_order_and_says_what_it_left_out(tmp_path):
    device, ticks = Device(), [0, 2, 1, 2, 3, 30 * 7200, 30 * 7200 + 1]
    result = succeed("convert", write_raw(tmp_path / "in.bin", stream_of(device, ticks)), "-o", tmp_path / "a.cfg")
    chunk = Chunk.joined(list(open_recording(tmp_path / "a.cfg").one_stream().chunks()))
    assert (chunk.slots - 30 * START).tolist() == sorted(set(ticks))
    assert "timestamp repeats: 1" in result.err


def test_a_change_of_rate_fits_only_a_capture(tmp_path):
    source = write_raw(tmp_path / "in.bin", stream_of(Device(), range(3)) + stream_of(Device(rate=60), range(60, 63)))
    assert "only a capture can hold that" in refusal("convert", source, "-o", tmp_path / "a.csv")
    assert list(tmp_path.iterdir()) == [source]


def test_a_pmu_with_two_frequencies_takes_two_blocks(tmp_path):
    rows = "".join(f"{n / 10},{n},59.9,60.1\n" for n in range(20))
    (tmp_path / "in.csv").write_text("Time (s),VA angle (deg),Frequency A (Hz),Frequency B (Hz)\n" + rows)
    succeed("convert", tmp_path / "in.csv", "-o", tmp_path / "out.bin")
    (chunk,) = open_recording(tmp_path / "out.bin").one_stream().chunks()
    assert sorted(chunk.values[5][np.isfinite(chunk.values[5])]) == pytest.approx([np.radians(5), 1, 59.9, 60.1])
