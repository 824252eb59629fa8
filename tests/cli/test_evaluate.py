import json
import shutil
from pathlib import Path

import pytest

from pdc_filter.cli import main

CAPTURE = Path(__file__).parents[2] / "captures" / "ieee39-lossy.pcap"
QUICK = ("--seconds", "4", "--loss", "bursts:0.2")


@pytest.fixture
def evaluate(capsys):
    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(["evaluate", *map(str, arguments)])
        return stop.value.code, *capsys.readouterr()

    return run


def test_tables_go_to_standard_output_and_the_cap_is_stated_on_standard_error(evaluate):
    status, out, err = evaluate(CAPTURE, *QUICK)
    assert status == 0
    assert out.startswith("4 s of 10 PMUs at 60 frames/s")
    assert "voltage estimates were within the 1% TVE limit" in out.splitlines()[2]
    assert out.splitlines()[-2] == out.splitlines()[2]
    assert out.splitlines()[-1].startswith("Suggested: --max-gap 0.")
    assert out.index("99th pct") < out.index("Suggested settings") < out.index("Ratio")
    for text in (
        "osvt",
        "paper",
        "hankel",
        "plain hold",
        "quadratic",
        "by gap length",
        "Usual rank",
        "spikes replaced",
    ):
        assert text in out
    assert "Using 4 s from 0 s into a longer recording" in err


def test_json_is_strict_and_follows_the_options(evaluate, tmp_path):
    options = "--json --method paper -L 4 -T 24 --offline --noise 0.1 --seed 3 --skip 17"
    status, out, _ = evaluate(CAPTURE, *QUICK, *options.split(), "--report", tmp_path / "page.html")
    data = json.loads(out, parse_constant=pytest.fail)
    assert status == 0
    assert (data["format"], data["seed"], data["noise_percent"], data["cut"]) == (1, 3, 0.1, True)
    assert data["start_s"] == pytest.approx(17, abs=0.1)
    assert [(m["method"], m["rows"], m["window"]) for m in data["methods"] if "paper" in m["method"]] == [
        ("paper", 4, 24),
        ("offline paper", 4, 24),
    ]
    assert data["trials"][0]["results"][0]["by_gap_slots"]["11-30"]["voltage_tve_percent"] > 0
    assert data["accuracy"]["voltage"]["by_gap_slots"]["11-30"]["p99_percent"] > 0
    assert data["suggestions"][0]["flag"] == "--max-gap"
    assert [event["time_s"] for event in data["detection"]["events"]] == [pytest.approx(1.33, abs=0.1)]
    assert "<h1>Evaluation of ieee39-lossy.pcap, from 17" in (tmp_path / "page.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("arguments", "remedy"),
    [
        (["--loss", "random"], "like random:10"),
        (["-L", "5", "-T", "31"], "use 35"),
        (["--seconds", "nan"], "not a number"),
        (["--seconds", "1e9"], "or less"),
        (["--seconds", "1"], "at least 100"),
        (["--skip", "1000"], "lower --skip"),
        (["--report", "nowhere/page.html"], "there is no folder"),
        (["--report", "input.pcap"], "should end in .html"),
    ],
)
def test_a_mistake_gets_one_line_with_the_remedy_and_changes_no_file(
    evaluate, tmp_path, monkeypatch, arguments, remedy
):
    monkeypatch.chdir(tmp_path)
    shutil.copy(CAPTURE, "input.pcap")
    status, out, err = evaluate("input.pcap", *arguments)
    assert (status != 0, out) == (True, "")
    assert remedy in err.splitlines()[-1]
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [CAPTURE.read_bytes()]


def test_the_report_never_replaces_an_input_that_is_named_like_a_page(evaluate, tmp_path):
    path = shutil.copy(CAPTURE, tmp_path / "input.html")
    status, _, err = evaluate(path, "--report", path)
    assert status == 1
    assert "write to another file" in err


def test_max_outage_says_how_long_each_pmu_could_be_stood_in_for(evaluate):
    status, out, _ = evaluate(CAPTURE, *QUICK, "--method", "osvt", "--max-outage", 1.5, "--max-tve", 2)
    assert status == 0
    assert "Standing in for each PMU within 2% TVE, for 1.5 s from 1 s, 1.5 s, 2 s" in out
