import numpy as np
import pytest

from pdc_filter.archive import InputOptions, open_recording
from pdc_filter.archive.content import Chunk
from pdc_filter.archive.repair.impute import outages, rereading, windows
from pdc_filter.recovery import impute
from tests.support.network import network, tve, without
from tests.support.recordings import refusal, succeed, write_raw
from tests.support.rig import INVALID, MODIFIED, Device

CHANNELS, TRUTH = network(buses=6, seconds=150)
TICKS = range(len(TRUTH))
DEVICE = Device(["VI"] * 6, rate=10)


@pytest.fixture(autouse=True)
def small_windows(monkeypatch):
    """An outage then spans many of them."""
    monkeypatch.setattr(windows, "_MOST_CORE_SLOTS", 100)
    monkeypatch.setattr(windows, "_CORE_IN_CONTEXTS", 1)
    monkeypatch.setattr(outages, "_PIECE_VALUES", 2000)


def frames(given, ticks, device=DEVICE):
    lost = np.isnan(given[:, -6:])
    data = (device.data(tick, INVALID * lost[tick], values=TRUTH[tick]) for tick in ticks if not lost[tick].all())
    return [device.frame.encode(), *data]


def write(path, given, ticks=TICKS):
    raw = write_raw(path.with_suffix(".bin"), frames(given, ticks))
    if path != raw:
        succeed("convert", raw, "-o", path)
        raw.unlink()
    return path


def read(*paths):
    """Values and STAT by tick."""
    chunk = Chunk.joined(
        [chunk for path in paths for chunk in open_recording(path, InputOptions()).one_stream().chunks()]
    )
    values, stat = np.full(TRUTH.shape, np.nan), np.full((len(TRUTH), 6), INVALID)
    values[chunk.slots - chunk.slots[0]], stat[chunk.slots - chunk.slots[0]] = chunk.values, chunk.stat
    return values, stat


@pytest.mark.parametrize(("kind", "flag"), [("bin", "--max-gap"), ("csv", "--max-outage")])
def test_an_outage_longer_than_a_window_is_filled_as_if_the_file_were_held_whole(tmp_path, kind, flag):
    given = without(CHANNELS, without(CHANNELS, TRUTH, [2], 40, 110), [4], 20, 21)
    succeed("impute", write(tmp_path / f"in.{kind}", given), "-o", tmp_path / f"out.{kind}", flag, 300)
    values, stat = read(tmp_path / f"out.{kind}")
    whole = impute(given, CHANNELS, max_gap_s=300).values
    assert tve(CHANNELS, values, whole, 2).max() < 0.01
    assert tve(CHANNELS, values, TRUTH, 4).max() < 0.3
    assert (stat == MODIFIED * np.isnan(given[:, -6:])).all()


@pytest.mark.parametrize("kind", ["bin", "csv"])
def test_lost_frames_are_rebuilt_under_max_gap_and_not_vouched_for_under_max_outage(tmp_path, kind):
    source = write(tmp_path / f"in.{kind}", without(CHANNELS, TRUTH, range(6), 50, 90))
    assert "400 lost, 400 rebuilt" in succeed("impute", source, "-o", tmp_path / "all.csv", "--max-gap", 40).out
    result = succeed("impute", source, "-o", tmp_path / "some.csv", "--max-outage", 40)
    assert "no estimate stayed within --max-tve" in result.out
    assert np.isnan(read(tmp_path / "some.csv")[0][520:880]).all()


@pytest.mark.parametrize(("kind", "limit_s", "is_filled"), [("bin", 70, True), ("bin", 69, False), ("csv", 70, True)])
def test_an_outage_across_files_is_judged_and_filled_whole(tmp_path, kind, limit_s, is_filled):
    given = without(CHANNELS, TRUTH, [2], 40, 110)
    for part, ticks in enumerate([range(600), range(600, 900), range(900, 1500)]):
        write(tmp_path / "in" / f"{part}.{kind}", given, ticks)
    succeed("impute", tmp_path / "in", "-o", tmp_path / "out", "--max-outage", limit_s)
    errors = tve(CHANNELS, read(*sorted((tmp_path / "out").glob(f"*.{kind}")))[0], TRUTH, 2)[400:1100]
    assert errors.max() < 0.3 if is_filled else np.isnan(errors).all()


def test_an_outage_after_a_change_of_configuration_is_filled(tmp_path):
    given, changed = without(CHANNELS, TRUTH, [2], 80, 120), Device(["VI"] * 6, rate=10, time_base=1_000)
    source = write_raw(tmp_path / "in.bin", frames(given, range(300)) + frames(given, range(300, 1500), changed))
    succeed("impute", source, "-o", tmp_path / "out.bin", "--max-outage", 60)
    assert tve(CHANNELS, read(tmp_path / "out.bin")[0], TRUTH, 2).max() < 0.3


def test_a_recording_with_no_outage_is_read_once(tmp_path, monkeypatch):
    monkeypatch.setattr(rereading, "open_recording", pytest.fail)
    source = write(tmp_path / "in.bin", without(CHANNELS, TRUTH, [2], 20, 21), range(400))
    assert "10 with estimates" in succeed("impute", source, "-o", tmp_path / "out.bin", "--max-outage", 60).out


@pytest.mark.parametrize("method", ["osvt", "linear"])
def test_no_max_gap_is_too_long_for_memory(tmp_path, monkeypatch, method):
    monkeypatch.setattr(windows, "_MOST_CONTEXT_VALUES", 160 * len(CHANNELS))
    source = write(tmp_path / "in.bin", without(CHANNELS, TRUTH, [2], 40, 110))
    succeed("impute", source, "-o", tmp_path / "out.bin", "--max-gap", 3600, "--method", method)
    assert tve(CHANNELS, read(tmp_path / "out.bin")[0], TRUTH, 2).max() < 0.3


def test_a_limit_on_tve_needs_an_outage_to_limit(tmp_path):
    assert "--max-outage" in refusal("impute", tmp_path / "in.bin", "-o", tmp_path / "out.bin", "--max-tve", 1)
