import os

import numpy as np
import pytest

from pdc_filter.archive.repair.impute import batch
from tests.support.recordings import (
    csv_rows,
    data_frames,
    raw_frames,
    refusal,
    run,
    stream_of,
    succeed,
    without,
    write_csv,
    write_raw,
)
from tests.support.rig import MODIFIED, Device

DEVICE = Device(["V"])


def write_parts(folder, kind, parts):
    """Files whose names sort against their times."""
    paths = [folder / f"{9 - number}.{kind}" for number in range(len(parts))]
    for path, ticks in zip(paths, parts, strict=True):
        _ = write_csv(path, DEVICE, ticks) if kind == "csv" else write_raw(path, stream_of(DEVICE, ticks))
    return paths


def lengths(folder):
    files = sorted(folder.glob("[0-9].*"), reverse=True)
    return [len(csv_rows(path) if path.suffix == ".csv" else data_frames(path)) for path in files]


def written(result):
    return sorted(line.rpartition(os.sep)[2] for line in result.out.splitlines() if line.startswith("wrote"))


def test_a_gap_past_the_limit_is_left_whole_and_listed(tmp_path):
    ticks = without(400, {*range(60, 90), *range(120, 151)})
    frames = stream_of(Device(), ticks, flagged=range(240, 300))
    result = succeed("impute", write_raw(tmp_path / "in.bin", frames), "-o", tmp_path / "out.bin", "--max-gap", 1)
    out = raw_frames(tmp_path / "out.bin")
    assert list(map(DEVICE.tick_of, out[1:])) == without(400, range(120, 151))
    assert set(frames) <= set(out)
    assert "3 (longer than --max-gap)\n    2023-11-14 22:13:24.000 UTC, 1.033 s: PMU 700 and 1 more\n" in result.out
    assert "    2023-11-14 22:13:28.000 UTC, 2.000 s: PMU 700\n" in result.out


def test_denoising_marks_every_block(tmp_path):
    source = write_raw(tmp_path / "in.bin", stream_of(DEVICE, range(200)))
    succeed("impute", source, "-o", tmp_path / "out.bin", "--denoise")
    out = data_frames(tmp_path / "out.bin")
    assert (DEVICE.layout.decode_many(out).stat == MODIFIED).all()
    assert max(map(DEVICE.worst_tve, out)) < 0.05


@pytest.mark.parametrize("kind", ["csv", "bin"])
def test_a_hole_between_files_is_filled_from_both_and_judged_whole(tmp_path, kind):
    write_parts(tmp_path / "in", kind, [range(50), range(55, 70), range(72, 150), range(211, 300)])
    result = succeed("impute", tmp_path / "in", "-o", tmp_path / "out")
    assert lengths(tmp_path / "out") == [50, 20, 80, 89]
    assert "22:13:25.000 UTC, 2.033 s" in result.out


def test_a_flagged_stretch_across_short_files_is_filled_as_in_one_file(tmp_path):
    config, *data = stream_of(DEVICE, range(200), flagged={*range(45, 65), *range(110, 180)})
    for number, cut in enumerate([slice(0, 50), slice(50, 55), slice(55, 150), slice(150, 200)]):
        write_raw(tmp_path / "in" / f"{number}.bin", [config, *data[cut]])
    succeed("impute", tmp_path / "in", "-o", tmp_path / "out")
    succeed("impute", write_raw(tmp_path / "one.bin", [config, *data]), "-o", tmp_path / "whole.bin")
    parts = [raw for number in range(4) for raw in data_frames(tmp_path / "out" / f"{number}.bin")]
    got, whole = DEVICE.layout.decode_many(parts), DEVICE.layout.decode_many(data_frames(tmp_path / "whole.bin"))
    np.testing.assert_array_equal(got.stat, whole.stat)
    np.testing.assert_allclose(got.values, whole.values, rtol=1e-4, atol=1e-4)
    assert np.flatnonzero(got.stat == MODIFIED).tolist() == list(range(45, 65))


@pytest.mark.parametrize("kind", ["csv", "bin"])
def test_files_are_joined_in_time_order_with_a_shared_row_once(tmp_path, kind):
    paths = write_parts(tmp_path / "in", kind, [range(50), range(53, 100), range(99, 150)])
    result = succeed("impute", *sorted(paths), "-o", tmp_path / "all.PmuCapture")
    assert list(map(DEVICE.tick_of, raw_frames(tmp_path / "all.PmuCapture")[1:])) == list(range(150))
    assert "frames left out: 1 (it repeats another)" in result.out


def test_unlike_files_are_not_joined(tmp_path):
    other = write_raw(tmp_path / "other.bin", stream_of(Device(idcode=9), range(9)))
    first = write_parts(tmp_path, "bin", [range(9)])[0]
    assert "give -o a folder" in refusal("impute", first, other, "-o", tmp_path / "all.csv")


def test_sites_with_the_same_columns_do_not_lend_each_other_context(tmp_path):
    write_parts(tmp_path / "in" / "east", "csv", [range(50), range(55, 100)])
    write_parts(tmp_path / "in" / "west", "csv", [range(53), range(200, 250)])
    succeed("impute", tmp_path / "in", "-o", tmp_path / "out")
    assert (lengths(tmp_path / "out" / "east"), lengths(tmp_path / "out" / "west")) == ([50, 50], [53, 50])


def test_one_bad_file_does_not_stop_the_others(tmp_path):
    write_parts(tmp_path / "in", "csv", [range(50), range(50, 100)])
    (tmp_path / "in" / "README.txt").write_text("Exported on Monday")
    (tmp_path / "in" / "broken.pcap").write_bytes(bytes(range(256)))
    result = run("impute", tmp_path / "in", "-o", tmp_path / "out")
    assert (result.status, written(result)) == (1, ["8.csv", "9.csv"])
    assert "passed over README.txt" in result.err
    assert "broken.pcap is in no format" in result.err.splitlines()[-1]


def test_a_folder_is_never_repaired_into_itself(tmp_path):
    write_parts(tmp_path, "csv", [range(50), range(52, 100)])
    assert "is the input" in refusal("impute", tmp_path, "-o", tmp_path)
    for _ in range(2):
        succeed("impute", tmp_path, "-o", tmp_path / "out")
    assert sorted(path.name for path in (tmp_path / "out").glob("[!.]*")) == ["8.csv", "9.csv"]


def test_a_rerun_finishes_what_an_interruption_left(tmp_path, monkeypatch):
    write_parts(tmp_path / "in", "csv", [without(50, {9}), range(53, 100), range(102, 150)])
    succeed("impute", tmp_path / "in", "-o", tmp_path / "whole")
    write = batch.Task.write

    def interrupted(task, *arguments):
        if task.source.name.stem == "8":
            raise KeyboardInterrupt
        return write(task, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(batch.Task, "write", interrupted)
        assert run("impute", tmp_path / "in", "-o", tmp_path / "out").status == 130
    with (tmp_path / "out" / ".pdc-filter-finished.jsonl").open("a") as ledger:
        ledger.write('{"format": 1, "na')
    assert written(succeed("impute", tmp_path / "in", "-o", tmp_path / "out")) == ["8.csv", "9.csv"]
    for path in (tmp_path / "whole").glob("*.csv"):
        assert (tmp_path / "out" / path.name).read_bytes() == path.read_bytes()


def test_a_rerun_redoes_what_an_input_a_neighbour_an_output_or_an_option_changed(tmp_path):
    paths = write_parts(tmp_path / "in", "bin", [range(400 * n, 400 * n + 398) for n in range(3)])

    def rerun(*options):
        return written(succeed("impute", tmp_path / "in", "-o", tmp_path / "out", "--method", "linear", *options))

    assert (len(rerun()), rerun()) == (3, [])
    before = paths[0].stat()
    write_raw(paths[0], stream_of(DEVICE, range(398), flagged={5}))
    os.utime(paths[0], ns=(before.st_atime_ns, before.st_mtime_ns))
    assert rerun() == ["8.bin", "9.bin"]
    (tmp_path / "out" / "7.bin").write_bytes(b"")
    assert rerun() == ["7.bin"]
    assert len(rerun("--max-gap", 1)) == 3
