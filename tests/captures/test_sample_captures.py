from pathlib import Path

import numpy as np
import pytest

from c37118 import Layout, decode_frame
from c37118.capture import CaptureReader
from captures.simulation import simulate
from pdc_filter.recovery.channels import Channels
from pdc_filter.recovery.detection import Cause, Detector

ROOT = Path(__file__).parents[2]


def read(path):
    config, *frames = (frame.raw for frame in CaptureReader(ROOT / path))
    return Layout(decode_frame(config).config), frames


@pytest.fixture(scope="module")
def clean():
    return read("captures/ieee39-clean.pcap")


def test_the_clean_capture_has_every_slot_and_a_fault(clean):
    layout, frames = clean
    stat, values, _ = layout.decode_many(frames)
    assert values.shape == (25 * 60, 60)
    assert not stat.any()
    assert 18.33 < (values[:, :20:2] / values[0, :20:2]).min(1).argmin() / 60 < 18.45


def test_the_demo_loops_with_its_fault_as_the_only_finding():
    layout, frames = read("pdc_filter/data/demo.PmuCapture")
    values = layout.decode_many(frames).values
    detector = Detector(Channels.of_pmus(["VI"] * 10, 60))
    verdicts = detector.scan(0, np.vstack([values, values[:300]])) + detector.flush()
    findings = [(finding.cause, finding.slot / 60) for verdict in verdicts for finding in verdict.findings]
    assert findings == [(Cause.EVENT, pytest.approx(13.33, abs=0.1))]


def test_the_lossy_capture_only_lacks_frames(clean):
    frames = read("captures/ieee39-lossy.pcap")[1]
    assert set(frames) < set(clean[1])
    assert 0.9 < len(frames) / len(clean[1]) < 0.95


def test_the_flagged_capture_differs_only_where_it_says_so(clean):
    layout, frames = read("captures/ieee39-flagged.pcap")
    stat, values, _ = layout.decode_many(frames)
    assert set(np.unique(stat)) == {0, 0x2000, 0x8000, 0xA000, 0xC000}
    np.testing.assert_array_equal(values != layout.decode_many(clean[1]).values, stat[:, layout.pmu_of] >= 0x4000)


def test_the_integer_capture_is_the_same_run_at_50_hz(clean):
    layout, frames = read("captures/ieee39-integer-50hz.pcap")
    values, truth = layout.decode_many(frames[::5]).values, clean[0].decode_many(clean[1][::6]).values
    np.testing.assert_allclose(values[:, layout.magnitudes], truth[:, layout.magnitudes], rtol=5e-3)
    np.testing.assert_allclose(values[:, layout.frequencies], truth[:, layout.frequencies] - 10, atol=5e-3)


def test_the_simulation_starts_as_the_captures_do(clean):
    layout, frames = clean
    values = layout.decode(frames[0]).values
    measured = values[layout.magnitudes] * np.exp(1j * values[layout.angles])
    np.testing.assert_allclose(simulate(0.01)[0], measured, rtol=2e-3)
