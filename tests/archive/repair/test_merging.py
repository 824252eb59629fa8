"""Rows follow the STAT policy of frames."""

import numpy as np
import pytest

from c37118 import AnalogChannel, DigitalWord
from pdc_filter.archive import Chunk, open_recording
from tests.support.recordings import csv_rows, succeed, without, write_raw
from tests.support.rig import MODIFIED, Device

BOTH = pytest.mark.parametrize("command", ["condition", "impute"])
FORMATS = pytest.mark.parametrize("suffix", [".bin", ".csv", ".cff"])


def content(path):
    return Chunk.joined(list(open_recording(path).one_stream().recorded_chunks()))


def recording(path, flagged, lost=(), stat=0x8000):
    """Two PMUs, each with a power that rises and a closed breaker. The first sends zeros in `flagged` ticks."""
    device = Device(analogs=(AnalogChannel("MW"),), digitals=(DigitalWord(),))
    frames = []
    for tick in without(90, lost):
        is_sound = tick not in flagged
        extras = {
            "analogs": np.array([(100 + tick / 4) * is_sound, 50 + tick / 4]),
            "digitals": np.array([is_sound, 1]),
        }
        frames.append(device.data(tick, [stat * (not is_sound), 0], **extras))
    succeed("convert", write_raw(path.with_name("frames.raw"), [device.frame.encode(), *frames]), "-o", path)
    return path


@BOTH
@FORMATS
def test_a_repaired_block_holds_its_analogs_and_digitals(tmp_path, command, suffix):
    source = recording(tmp_path / f"in{suffix}", flagged={40, 41, 60}, lost={61})
    succeed(command, source, "-o", tmp_path / f"out{suffix}")
    out = content(tmp_path / f"out{suffix}")
    assert out.stat[[40, 41, 60, 61]].tolist() == [[MODIFIED, 0]] * 3 + [[MODIFIED] * 2]
    assert out.extras[[41, 61]].tolist() == [[109.75, 60.25, 1, 1], [114.75, 65, 1, 1]]


@FORMATS
def test_with_nothing_to_hold_from_a_block_stays_flagged_and_the_reason_is_given(tmp_path, suffix):
    source = recording(tmp_path / f"in{suffix}", flagged={0, 1})
    result = succeed("impute", source, "-o", tmp_path / f"out{suffix}")
    out = content(tmp_path / f"out{suffix}")
    assert out.stat[:3, 0].tolist() == [0x8000, 0x8000, 0]
    np.testing.assert_array_equal(out.values, content(source).values)
    assert "1 (no earlier usable block to hold" in result.out


@BOTH
@FORMATS
def test_estimates_carry_the_code_that_was_asked_for_and_count_as_repaired(tmp_path, command, suffix):
    source, report = recording(tmp_path / f"in{suffix}", flagged={40}, lost={60}), tmp_path / "r.html"
    result = succeed(command, source, "-o", tmp_path / f"out{suffix}", "--estimate-code", "01", "--report", report)
    out = content(tmp_path / f"out{suffix}")
    assert out.stat[[39, 40, 60]].tolist() == [[0, 0], [0x4200, 0], [0x4200, 0x4200]]
    np.testing.assert_allclose(out.values[[40, 60], 0], 130e3, rtol=0.01)
    assert "blocks: 3 with estimates, 0 left without" in result.out
    assert "none stayed empty" in report.read_text()


def test_a_code_may_be_given_as_a_number_as_in_the_settings(tmp_path):
    source = recording(tmp_path / "in.bin", flagged={40})
    succeed("condition", source, "-o", tmp_path / "out.bin", "--estimate-code", "2")
    assert content(tmp_path / "out.bin").stat[40, 0] == 0x8200


@BOTH
@pytest.mark.parametrize("suffixes", [(".csv", ".cff"), (".csv", ".bin"), (".cff", ".csv"), (".bin", ".csv")])
def test_passed_values_outlast_a_change_of_format(tmp_path, command, suffixes):
    device = Device(["V"])
    frames = [device.data(tick, 0xC000 * (20 <= tick < 30), values=device.truth(tick)) for tick in range(60)]
    source, output = (tmp_path / f"{name}{suffix}" for name, suffix in zip(("in", "out"), suffixes, strict=True))
    succeed("convert", write_raw(tmp_path / "frames.raw", [device.frame.encode(), *frames]), "-o", source)
    result = succeed(command, source, "-o", output, "--pass-code", "11")
    out = content(output)
    assert out.stat[25, 0] == 0xC000
    np.testing.assert_allclose(out.values[25], device.truth(25), rtol=1e-5)
    assert command == "condition" or "1 (passed as it came" in result.out


@BOTH
def test_one_pmus_flag_replaces_nothing_that_may_be_anothers(tmp_path, command):
    device, lines = Device(["V", "V"]), []
    for tick in range(90):
        north, south, north_rad, south_rad, *_ = device.truth(tick)
        pmus = f"{north:.1f},{np.degrees(north_rad):.4f},{0x8000 * (tick == 40)},{tick % 7}.5,{south:.1f}"
        lines.append(f"{1.7e9 + tick / 30:.3f},{pmus},{np.degrees(south_rad):.4f},0\n")
    names = "Time,North V Magnitude,North V Angle,North Status,Tie flow,South V Magnitude,South V Angle,South Status\n"
    (tmp_path / "in.csv").write_text(names + "".join(lines))
    succeed(command, tmp_path / "in.csv", "-o", tmp_path / "out.csv")
    given, got = csv_rows(tmp_path / "in.csv")[40], csv_rows(tmp_path / "out.csv")[40]
    assert got[3:8] == [str(MODIFIED), *given[4:]]


@pytest.mark.parametrize("suffix", [".bin", ".csv"])
def test_a_row_in_which_one_pmu_stays_empty_is_not_called_rebuilt(tmp_path, suffix):
    source = recording(tmp_path / f"in{suffix}", flagged=range(10, 85), lost={50})
    result = succeed("impute", source, "-o", tmp_path / f"out{suffix}")
    assert "1 lost, 0 rebuilt, 1 rebuilt only in part" in result.out
