"""One accountant: either command, on frames or on rows, explains the same damage in the same way."""

import re

import numpy as np
import pytest

from c37118.framing import seal, set_time, time_of
from pdc_filter.archive.recording import InputOptions
from pdc_filter.archive.repair.impute import Batch, Workers, find_inputs
from pdc_filter.archive.repair.impute.windows import OfflinePlan
from tests.support.recordings import stream_of, succeed, without, write_raw
from tests.support.rig import Device

FORMS = pytest.mark.parametrize("name", ["a.pcap", "a.csv", "a.cfg"])


def made(folder, name, frames):
    succeed("convert", write_raw(folder / "in.bin", frames), "-o", folder / name)
    return folder / name


def summary(command, path, *options):
    printed = succeed(command, path, "-o", path.with_stem("out"), "--method", "hold", *options).out
    return re.search(r"(?s)frames read.*(?=wrote)", printed)[0]


@pytest.mark.parametrize("command", ["condition", "impute"])
def test_frames_and_rows_have_the_same_summary(tmp_path, command):
    frames = stream_of(Device(), without(400, [50, 51, *range(100, 200)]), flagged=[0, 1, *range(300, 380)])
    assert summary(command, made(tmp_path, "a.pcap", frames)) == summary(command, made(tmp_path, "a.csv", frames))


@FORMS
@pytest.mark.parametrize(
    ("command", "flagged", "options", "reason"),
    [
        ("condition", range(100, 200), (), "longer than --max-gap"),
        ("impute", range(100, 200), (), "longer than --max-gap"),
        ("impute", range(100, 200), ("--max-outage", 3), "longer than --max-outage"),
        ("condition", range(5), (), "before the PMU's first usable block"),
        ("condition", range(300), (), "no measurement to estimate from"),
        ("impute", range(100, 105), ("--pass-code", "10"), "passed as it came, by --pass-code"),
    ],
)
def test_a_gap_that_stays_empty_has_its_one_reason(tmp_path, name, command, flagged, options, reason):
    path = made(tmp_path, name, stream_of(Device(), range(300), flagged=flagged))
    assert re.findall(r"left empty, PMU by PMU: (.*)", summary(command, path, *options)) == [f"1 ({reason})"]


@pytest.mark.parametrize("command", ["condition", "impute"])
def test_a_gap_within_the_longest_outage_is_not_called_too_long(tmp_path, command):
    path = made(tmp_path, "a.pcap", stream_of(Device(), without(500, range(300, 420))))
    assert "(no estimate stayed within --max-tve)" in summary(command, path, "--max-outage", 60, "--max-tve", 0.001)


@FORMS
def test_denoised_values_are_no_repairs(tmp_path, name):
    path, seen = made(tmp_path, name, stream_of(Device(), without(200, [90]))), []
    batch = Batch(
        find_inputs([path], tmp_path),
        InputOptions(),
        OfflinePlan(denoise=True),
        Workers(),
        observer=lambda *shown: seen.append(shown[2]),
    )
    ((_, done, _, _),) = batch.run(path.with_stem("out"))
    pmus = len(Device().config.pmus)
    assert (done.outcomes[0].estimated, done.outcomes[0].denoised) == (pmus, 199 * pmus)
    assert np.flatnonzero(np.concatenate([chunk.estimated.any(axis=1) for chunk in seen])).tolist() == [90]
    assert np.count_nonzero(np.concatenate([chunk.stat for chunk in seen])) == pmus


def restamped(raw, stamp):
    frame = bytearray(raw)
    set_time(frame, *stamp(*time_of(raw)[:2]), 0)
    return seal(frame)


@pytest.mark.parametrize("command", ["condition", "impute"])
@pytest.mark.parametrize(
    "stamp",
    [lambda soc, fracsec: (soc, fracsec // 17), lambda soc, fracsec: (soc - 3600 * (soc % 20 > 9), fracsec)],
    ids=["wrong time base", "clock set back"],
)
def test_odd_timestamps_are_no_losses(tmp_path, command, stamp):
    config, *frames = stream_of(Device(), range(450))
    first = time_of(frames[0])[0]
    frames = [
        restamped(raw, lambda soc, fracsec: np.add(stamp(soc - first, fracsec), (first, 0)).tolist()) for raw in frames
    ]
    assert ", 0 lost, 0 rebuilt" in summary(command, write_raw(tmp_path / "a.bin", [config, *frames]))


@pytest.mark.parametrize("command", ["condition", "impute"])
def test_a_gap_keeps_its_time_when_the_clock_is_later_set_back(tmp_path, command):
    config, *frames = stream_of(Device(), without(400, range(90, 180)))
    steady = summary(command, write_raw(tmp_path / "a.bin", [config, *frames]), "--max-gap", 0)
    frames[200:] = [restamped(raw, lambda soc, fracsec: (soc - 3600, fracsec)) for raw in frames[200:]]
    reset = summary(command, write_raw(tmp_path / "a.bin", [config, *frames]), "--max-gap", 0)
    assert steady.splitlines()[-1] == reset.splitlines()[-1]
    assert "22:13:23.000 UTC, 3.000 s" in reset


@FORMS
@pytest.mark.parametrize(("rows", "outage_s"), [(1, 70), (3, 70), (3, 7200)])
def test_a_few_frames_beside_an_outage_are_not_wild(tmp_path, name, rows, outage_s):
    after = rows + 30 * outage_s
    ticks = [*range(rows), *range(after, after + 50), *range(2 * after + 50 - rows, 2 * after + 53 - rows)]
    said = summary("impute", made(tmp_path, name, stream_of(Device(), ticks)))
    assert f"frames read, {60 * outage_s:,} lost" in said
    assert "left out" not in said
