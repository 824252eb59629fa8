"""The quick ways of reading frames agree with decoding each one."""

import numpy as np
import pytest

from c37118 import AnalogChannel, DigitalWord, Format
from pdc_filter.conditioning.frames.stream import Stream
from tests.support.rig import Device


@pytest.mark.parametrize("form", range(16))
def test_a_frame_is_left_undecoded_only_if_nothing_is_wrong_with_it(form):
    device = Device(["VI", "V"], form=Format(form), analogs=(AnalogChannel("MW"),), digitals=(DigitalWord(),))
    stream, clean = Stream(device.frame), device.data(0)
    for at in range(14, len(clean) - 2, 2):
        for word in (0x8000, 0x8001, 0x4000, 0x2000, 0x1FFF, 0x7F80, 0x7F7F, 0xFFFF, 0):
            raw = clean[:at] + word.to_bytes(2) + clean[at + 2 :]
            reading = stream.read(raw)
            assert stream.quick_check.is_whole(raw) == reading.is_whole
            assert stream.quick_check.count_flagged(raw, frozenset({2})) == np.isin(reading.stat >> 14, [1, 3]).sum()


def facts(reading):
    masks = reading.wanted, reading.flagged, reading.unsynced
    listed = [mask if mask is None else mask.tolist() for mask in masks]
    return listed, reading.incomplete, reading.stat.tolist(), reading.values.tobytes()


@pytest.mark.parametrize("pass_codes", [frozenset(), frozenset({2})])
@pytest.mark.parametrize("form", [0, 1, 6, 15])
def test_reading_frames_together_changes_no_reading(form, pass_codes):
    device, rng = Device(["VI", "V"], form=Format(form)), np.random.default_rng(form)
    frames = []
    for slot in range(200):
        stat = rng.choice([0, 0, 0, 0x2000, 0x4000, 0x8000, 0xFFFF], 2)
        raw = bytearray(device.data(slot, stat, deviation=rng.random(2) < 0.2 * (form == 15)))
        if slot % 3 == 0:
            at = 2 * rng.integers(8, len(raw) // 2 - 1)
            raw[at : at + 2] = int(rng.choice([0x8000, 0x7F80, 0xFFFF])).to_bytes(2)
        frames.append(bytes(raw))
    stream = Stream(device.frame, pass_codes)
    assert [facts(reading) for reading in stream.read_all(frames)] == [facts(stream.read(raw)) for raw in frames]
