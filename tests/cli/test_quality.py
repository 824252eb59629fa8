"""`quality`, on files and on archives: each block counts once, and the filter's own absence is not the PMU's."""

import csv
import json
import shutil
from collections import Counter
from dataclasses import replace
from itertools import groupby, pairwise

import numpy as np
import pytest

from pdc_filter.history.messages import Restored
from pdc_filter.history.summaries import CLASSES
from tests.support.archives import Run, window
from tests.support.recordings import refusal, stream_of, succeed, write_raw
from tests.support.rig import START, Device, schedule

DEVICE = Device(["V", "V"], rate=1)
HOUR_AT, MIDNIGHT_AT = 2800, 6400  # in ticks
STATS = {0: "good", 0x0800: "good", 0x8000: "flagged", 0x6200: "flagged", 0x2200: "unsynchronised", 0x0200: "modified"}


def report(*arguments):
    return json.loads(succeed("quality", *arguments, "--json").out)


def figures(row, names=("expected", "lost", "longest_gap_s")):
    return tuple(row[name] for name in names)


@pytest.mark.parametrize("seed", range(4))
def test_an_archive_a_file_and_inspect_agree_with_a_plain_count(tmp_path, seed):
    rng, ticks = np.random.default_rng(seed), range(MIDNIGHT_AT - 300, MIDNIGHT_AT + 300)
    stats = {tick: rng.choice(list(STATS), 2, p=[0.5, 0.1, 0.2, 0.1, 0.05, 0.05]) for tick in ticks}
    for first in rng.integers(ticks[1], ticks[-70], 10):
        for tick in range(first, first + rng.choice([1, 2, 8, 60])):
            stats.pop(tick, None)
    arrivals = [(tick + rng.choice([0, 0, 0, 1.5]), "a", DEVICE.data(tick, stat)) for tick, stat in stats.items()]
    arrivals += [(at + 0.1, name, frame) for at, name, frame in arrivals[::17]]
    arrivals += [(ticks[100], "a", DEVICE.data(0, shift=10**7))]
    arrivals.sort(key=lambda arrival: arrival[0])
    Run(tmp_path / "archive", ticks[0]).describe("a", DEVICE).play(arrivals).finish()
    path = write_raw(tmp_path / "a.bin", [DEVICE.frame.encode(), *(frame for _, _, frame in arrivals)])

    expected = []
    for day in ticks[:300], ticks[300:]:
        for pmu in 0, 1:
            classes = [STATS[stats[tick][pmu]] if tick in stats else "lost" for tick in day]
            gaps = [len(list(run)) for is_gap, run in groupby(classes, ("lost", "flagged").__contains__) if is_gap]
            expected.append((300, *map(Counter(classes).__getitem__, CLASSES), max(gaps)))
    names = "expected", *CLASSES, "longest_gap_s"
    for arguments in [tmp_path / "archive"], [path], [tmp_path / "archive", *window(ticks[0], ticks[-1] + 1)]:
        assert [figures(row, names) for row in report(*arguments)["days"]] == expected
    (inspected,) = json.loads(succeed("inspect", path, "--json").out)["streams"]
    total = report(path)["total"]
    assert (total["lost"], total["lost"] + total["flagged"]) == (
        2 * inspected["missing_frames"],
        inspected["missing_blocks"],
    )


def test_the_filter_s_downtime_is_shown_apart_and_a_silent_pmu_is_charged(tmp_path):
    silent = Device(["V"], rate=1, idcode=8)
    run = Run(tmp_path).describe("a", DEVICE).describe("b", silent).play(schedule("a", (0, 100), DEVICE))
    run.finish()
    run = Run(tmp_path, 400).describe("a", DEVICE).describe("b", silent).play(schedule("a", (400, 500), DEVICE))
    run.until(500).now_s = 700  # it hangs
    run.play(schedule("a", (701, 800), DEVICE)).finish()
    found = report(tmp_path)
    steady, _, never = found["days"]
    assert figures(steady)[1] <= 1
    assert steady["good"] == 299
    assert (never["good"], never["lost"]) == (0, pytest.approx(300, abs=5))
    assert (len(found["filter_down"]), steady["filter_down_s"]) == (2, pytest.approx(500, abs=3))
    assert report(tmp_path, *window(50, 750), "--pmus", 700)["total"]["lost"] <= 1
    assert report(tmp_path, *window(410, 490), "--source", "b")["total"]["lost"] == 80


def test_twins_backfill_and_a_jump_of_the_clock_lose_nothing(tmp_path):
    run = Run(tmp_path).describe("a", DEVICE).describe("a twin 1", DEVICE, source="a")
    arrivals = schedule("a", (0, 100), DEVICE, range(20, 30)) + schedule("a twin 1", (0, 100), DEVICE, range(50, 60))
    arrivals += schedule("a", (200, 300), DEVICE) + [(250.5, "a", DEVICE.data(tick)) for tick in range(100, 200)]
    arrivals += schedule("a", (300, 400), (DEVICE, {"shift": 10**7}))
    run.play(arrivals).finish()
    assert figures(report(tmp_path, "--pmus", 700)["total"]) == (400, 0, 100)


def test_summaries_outlive_the_frames_with_delays_and_what_the_filter_found_and_did(tmp_path):
    run = Run(tmp_path, HOUR_AT - 60).describe("a", DEVICE)
    run.restored = [Restored(output, "a", 1, START + HOUR_AT, blocks) for output, blocks in (("x", 3), ("y", 2))]
    run.suspects = [("a", 1, START + HOUR_AT)]
    run.play(schedule("a", (HOUR_AT - 60, HOUR_AT + 60), DEVICE, range(HOUR_AT, HOUR_AT + 3))).finish()
    shutil.rmtree(tmp_path / "source-a")
    (row,) = report(tmp_path, "--pmus", 701, *window(HOUR_AT, HOUR_AT + 3600))["days"]
    assert figures(row, ("expected", "lost", "restored", "suspect")) == (60, 3, 3, 1)
    assert 20 <= row["delay_p99_ms"] <= 22.1
    assert "frames are gone" in succeed("quality", tmp_path, *window(HOUR_AT - 30, HOUR_AT + 3600)).err
    assert "runs from 2023-11-14T22:00:00.000Z to 2023-11-15T00:00:00.000Z" in refusal(
        "quality", tmp_path, *window(10**6, 10**7)
    )


@pytest.mark.parametrize("shifts", [(0, 3600, 0), (0, -18, -18), (0, -18, 0), (0, 20, 20), (0, -3000, -3000)])
def test_counting_goes_on_whatever_steps_the_clock_takes(tmp_path, shifts):
    arrivals = []
    for turn, shift in enumerate(shifts):
        how = DEVICE, {"shift": shift, "stat": [0x8000 * (turn == 2), 0]}
        arrivals += schedule("a", (100 * turn, 100 * turn + 100), how, range(250, 255))
    Run(tmp_path).describe("a", DEVICE).play(arrivals).finish()
    assert figures(report(tmp_path, "--pmus", 700)["total"], ("expected", "lost", "flagged")) == (300, 5, 95)


def test_a_file_that_repeats_itself_counts_once_and_one_whose_clock_goes_back_counts_all(tmp_path):
    frames = stream_of(DEVICE, range(100))
    again = write_raw(tmp_path / "again.bin", frames + frames[50:])
    back = write_raw(tmp_path / "back.bin", frames + [DEVICE.data(tick, shift=-50) for tick in range(100, 160)])
    assert [report(path, "--pmus", 700)["total"]["expected"] for path in (again, back)] == [100, 160]


@pytest.mark.parametrize("host_s", [0, 3600])
def test_parts_of_an_hour_add_up_to_the_whole_through_changes_and_restarts(tmp_path, host_s):
    wider = Device(["VI", "V"], rate=1)
    run = Run(tmp_path, host_s=host_s).describe("a", DEVICE).play(schedule("a", (0, 100), DEVICE, range(40, 60)))
    run.describe("a", wider).play(schedule("a", (100, 200), wider)).finish()
    Run(tmp_path, 300, host_s=host_s).describe("a", wider).play(schedule("a", (303, 400), wider)).until(460).finish()
    whole = report(tmp_path, "--pmus", 700)
    parts = [report(tmp_path, "--pmus", 700, *window(*span)) for span in pairwise([-9, 45, 50, 150, 350, 420, 999])]
    assert [part["total"]["lost"] for part in parts] == [5, 5, 10, 0, 20, whole["total"]["lost"] - 40]
    assert sum(part["total"]["expected"] for part in parts) == whole["total"]["expected"]
    assert 78 <= whole["total"]["lost"] <= 81
    assert ["3,600 s behind" in warning for warning in whole["warnings"]] == [True] * bool(host_s)


def test_frames_that_were_deleted_are_not_charged_to_the_pmu(tmp_path):
    Run(tmp_path).describe("a", DEVICE).play(schedule("a", (0, 600), DEVICE)).finish()
    min(tmp_path.glob("source-a/*/*.gz")).unlink()
    assert "frames are gone" in refusal("quality", tmp_path, *window(300, 500))
    assert figures(report(tmp_path, "--pmus", 700, *window(450, 500))["total"]) == (50, 0, 0)


@pytest.mark.parametrize(("span", "lost"), [((50, 70), 10), ((30, 50), 10), ((45, 55), 10), ((-99, 999), 20)])
def test_a_gap_at_the_edge_of_a_period_is_counted(tmp_path, span, lost):
    path = write_raw(tmp_path / "in.bin", stream_of(DEVICE, [*range(40), *range(60, 100)]))
    assert figures(report(path, "--pmus", 700, *window(*span))["total"]) == (min(span[1] - span[0], 100), lost, lost)


def test_an_output_is_not_charged_the_filter_s_downtime_either(tmp_path):
    for span in (0, 100), (200, 300):
        Run(tmp_path, span[0]).describe("out", DEVICE, "output").play(schedule("out", span, DEVICE), "output").finish()
    found = report(tmp_path, "--name", "out")
    assert (found["total"]["lost"], len(found["filter_down"])) == (0, 1)
    assert "downtime counts as lost here" in succeed("quality", tmp_path / "output-out").err


def test_a_file_s_suspect_data_is_found(tmp_path):
    device = Device(["V"] * 3)
    frames, spike = stream_of(device, range(300)), device.truth(200)
    spike[1] *= 1.5
    frames[201] = device.data(200, values=spike)
    rows = report(write_raw(tmp_path / "in.bin", frames))["days"]
    assert [(row["suspect"], row["restored"], row["delay_p50_ms"]) for row in rows] == [
        (k, None, None) for k in (0, 1, 0)
    ]


def test_every_form_leads_with_the_poor_pmu_and_keeps_its_name_as_text(tmp_path):
    device, name = Device(["V", "V"]), "=<b>\x1b(1)"
    device.change(pmus=(replace(device.config.pmus[0], station=name), device.config.pmus[1]))
    path = write_raw(tmp_path / "in.bin", stream_of(device, range(100), flagged=range(40, 45)))
    for suffix in "csv", "html", "txt":
        assert (
            "1 of 2 PMUs were under the target of 99%" in succeed("quality", path, "-o", tmp_path / f"q.{suffix}").out
        )
    rows = list(csv.DictReader((tmp_path / "q.csv").read_text().splitlines()))
    assert [(row["station"], row["availability"]) for row in rows] == [(f"'{name}", "95.0"), ("PMU 701", "100.0")]
    under, _, rest = (tmp_path / "q.html").read_text().partition("Day by day")
    assert ("=&lt;b&gt;" in under, "PMU 701" in under, "<b>" in under + rest) == (True, False, False)
    assert 'title="2023-11-14: 95%"' in rest
    assert "\x1b" not in (tmp_path / "q.txt").read_text()
    assert "0 of 2 PMUs" in succeed("quality", path, "--target", 95).out
    assert "end the name in .csv" in refusal("quality", path, "-o", tmp_path / "q.pdf")
