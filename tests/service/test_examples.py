"""The metrics page, the alert rules and the unit file, as Prometheus's and systemd's own checkers read them."""

import asyncio
import configparser
import re
import subprocess
import sys
from pathlib import Path

import aiohttp
import pytest
import yaml

from pdc_filter.service.settings import load_settings
from tests.support.live import HOST

pytestmark = pytest.mark.posix

EXAMPLES = Path(__file__).parents[2] / "examples"
ALERTS, UNIT = EXAMPLES / "alerts.yml", EXAMPLES / "pdc-filter.service"
KEEPALIVED = EXAMPLES / "keepalived.conf"


def complaints(*command, given=""):
    """What a checker prints, if it fails."""
    done = subprocess.run(command, input=given, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    return done.stdout if done.returncode else ""


async def test_promtool_accepts_the_metrics_of_a_running_filter(bench, tmp_path):
    pmu = await bench.pmu()
    service = await bench.service(
        pmu, http=f"{HOST}:0", journal={"folder": tmp_path}, archive={"folder": tmp_path / "a"}
    )
    historian = await bench.historian(service)
    await pmu.play(range(120), {20: None})
    await historian.through(119)
    async with aiohttp.request("GET", service.http_url + "metrics") as response:
        page = await response.text()
    assert "pdc_filter_added_latency_seconds_bucket{" in page
    assert complaints("promtool", "check", "metrics", given=page) == ""
    assert "_total" in complaints("promtool", "check", "metrics", given=page + "# TYPE frames counter\nframes 1\n")


async def test_the_pair_s_health_check_fails_just_after_a_start(bench):
    pmu, check = await bench.pmu(), re.search(r"http://127.0.0.1:8080/([^\"]+)", KEEPALIVED.read_text())[1]
    assert load_settings(EXAMPLES / "pair.toml").http == (HOST, 8080)
    service = await bench.service(pmu, http=f"{HOST}:0")
    playing = asyncio.create_task(pmu.play(range(3000)))
    bench.callback(playing.cancel)
    await (await bench.historian(service)).through(30)
    for path, status in (f"{check}000", 503), ("healthz?up_for_s=0.1", 200), ("healthz?up_for_s=soon", 400):
        async with aiohttp.request("GET", service.http_url + path) as response:
            assert response.status == status


def test_promtool_accepts_the_alert_rules():
    assert complaints("promtool", "check", "rules", "--lint-fatal", ALERTS) == ""


@pytest.mark.parametrize(
    ("alert", "series"),
    [
        ("PdcFilterSourceDown", {"pdc_filter_source_up": "1x10 0x20"}),
        ("PdcFilterArchiveIncomplete", {"pdc_filter_archive_drops_total": "0x10 0+60x20"}),
        ("PdcFilterOverloaded", {"pdc_filter_work_shed": "1x10 3x20"}),
        ("PdcFilterNoClients", {"pdc_filter_clients": "1x10 0x20"}),
        (
            "PdcFilterFrameLoss",
            {"pdc_filter_frames_lost_total": "0x10 0+360x20", "pdc_filter_slots_total": "0+3600x31"},
        ),
    ],
)
def test_an_alert_is_quiet_while_all_is_well_and_then_fires(tmp_path, alert, series):
    firing = f'count(ALERTS{{alertname="{alert}", alertstate="firing"}})'
    case = {
        "interval": "1m",
        "input_series": [{"series": f'{name}{{source="a"}}', "values": values} for name, values in series.items()],
        "promql_expr_test": [
            {"expr": firing, "eval_time": "10m", "exp_samples": []},
            {"expr": firing, "eval_time": "30m", "exp_samples": [{"labels": "{}", "value": 1}]},
        ],
    }
    (tmp_path / "test.yml").write_text(yaml.safe_dump({"rule_files": [str(ALERTS)], "tests": [case]}))
    assert complaints("promtool", "test", "rules", tmp_path / "test.yml") == ""


def verify(unit, folder):
    """systemd-analyze only warns of a bad line, so all that it says of this unit counts. It wants a real program."""
    path = folder / UNIT.name
    path.write_text(unit.replace("/opt/pdc-filter/bin/pdc-filter", sys.executable))
    done = subprocess.run(["systemd-analyze", "verify", "--man=no", path], capture_output=True, text=True)
    return done.returncode, [line for line in done.stderr.splitlines() if UNIT.name in line]


def test_systemd_accepts_the_unit_file(tmp_path):
    assert verify(UNIT.read_text(), tmp_path) == (0, [])
    assert verify(UNIT.read_text().replace("RestartSec", "RestartSeconds"), tmp_path)[1]


def test_systemd_never_gives_up_restarting():
    unit = configparser.ConfigParser(strict=False, interpolation=None)
    unit.read(UNIT)
    assert (unit["Service"]["Restart"], unit["Unit"]["StartLimitIntervalSec"]) == ("always", "0")
