"""A dead line is a state in every format, and a gap's frequency follows the samples around it."""

import numpy as np
import pytest

from pdc_filter.archive import Chunk, open_recording
from tests.support.recordings import csv_rows, data_frames, succeed, without, write_csv, write_raw
from tests.support.rig import Device

DEVICE = Device(["V"])
LOST = {*range(100, 105), *range(252, 256), *range(280, 285)}


def table(path, dead, lost=LOST):
    lines = write_csv(path, DEVICE, range(300)).read_text().splitlines()
    for tick in dead:
        time, *_, note = lines[tick + 1].split(",")
        lines[tick + 1] = f"{time},0,0,0,{note}"
    path.write_text("".join(f"{line}\n" for number, line in enumerate(lines) if number - 1 not in lost))
    return path


def capture(path):
    frames = [DEVICE.data(tick) for tick in range(250)]
    blank = DEVICE.layout.decode(frames[0]).values * 0
    frames += [DEVICE.data(tick, values=blank) for tick in range(250, 300)]
    return write_raw(path, [DEVICE.frame.encode(), *(frames[tick] for tick in without(300, LOST))]), frames


@pytest.mark.parametrize("suffix", [".bin", ".csv", ".cff"])
def test_a_line_that_dies_later_is_imputed_live_and_then_dead(tmp_path, suffix):
    source, _ = capture(tmp_path / "frames.bin")
    succeed("convert", source, "-o", tmp_path / f"in{suffix}")
    succeed("impute", tmp_path / f"in{suffix}", "-o", tmp_path / f"out{suffix}")
    values = Chunk.joined(list(open_recording(tmp_path / f"out{suffix}").one_stream().chunks())).values
    np.testing.assert_allclose(values[102, [0, 2]], DEVICE.truth(102)[[0, 2]], rtol=1e-3)
    np.testing.assert_array_equal(values[250:], np.zeros((50, 4)))


def test_a_dead_frame_is_rebuilt_to_the_byte_but_for_its_mark(tmp_path):
    source, frames = capture(tmp_path / "in.bin")
    succeed("impute", source, "-o", tmp_path / "out.bin")
    out = data_frames(tmp_path / "out.bin")
    assert [out[tick][16:-2] for tick in (253, 282)] == [frames[tick][16:-2] for tick in (253, 282)]


@pytest.mark.parametrize("dead", [range(250, 300), range(150, 290)])
def test_a_table_without_a_status_keeps_lasting_zeros_and_fills_between_them(tmp_path, dead):
    succeed("impute", table(tmp_path / "in.csv", dead), "-o", tmp_path / "out.csv")
    rows = csv_rows(tmp_path / "out.csv")
    assert {float(cell) for tick in dead for cell in rows[tick][1:4]} == {0}
    assert [tick for tick, row in enumerate(rows) if row[-1]] == sorted(LOST)
    assert float(rows[102][3]) == pytest.approx(DEVICE.truth(102)[2], abs=0.01)


def test_brief_zeros_with_no_status_are_a_dropout(tmp_path):
    succeed("impute", table(tmp_path / "in.csv", range(150, 160), lost=()), "-o", tmp_path / "out.csv")
    row = csv_rows(tmp_path / "out.csv")[155]
    assert row[-1]
    assert float(row[1]) == pytest.approx(DEVICE.truth(155)[0], rel=0.01)
