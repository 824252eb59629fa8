"""Skimming a frame agrees with decoding it."""

import numpy as np
import pytest

from c37118 import AnalogChannel, DigitalWord, Format
from pdc_filter.conditioning.stream import Stream
from tests.support.rig import Device


@pytest.mark.parametrize("form", range(16))
def test_a_frame_is_left_undecoded_only_if_nothing_is_wrong_with_it(form):
    device = Device(["VI", "V"], form=Format(form), analogs=(AnalogChannel("MW"),), digitals=(DigitalWord(),))
    stream, clean = Stream(device.frame), device.data(0)
    for at in range(14, len(clean) - 2, 2):
        for word in (0x8000, 0x8001, 0x2000, 0x1FFF, 0x7F80, 0x7F7F, 0xFFFF, 0):
            raw = clean[:at] + word.to_bytes(2) + clean[at + 2 :]
            read = stream.read(raw)
            assert (stream.skim(raw).decoded is None) == (read.wanted is None and read.unsynced is None)


def test_readings_decoded_together_keep_their_own_scales_and_encodings():
    devices = [Device(idcode=k, form=Format(form)) for k, form in enumerate([15, 15, 0, 0, 1], 1)]
    streams = [Stream(device.frame) for device in devices]
    frames = [device.data(3, 0x0800, deviation=np.array([k == 1, False])) for k, device in enumerate(devices)]
    readings = [stream.skim(raw) for stream, raw in zip(streams, frames, strict=True)]
    Stream.decode_together(readings)
    for device, reading in zip(devices, readings, strict=True):
        assert reading.values.tolist() == device.layout.decode(reading.raw).values.tolist()
        assert reading.stat.tolist() == [0x0800] * 2
    assert [stream.deviation.any() for stream in streams] == [False, True, False, False, False]
