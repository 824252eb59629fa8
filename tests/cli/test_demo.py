import re
import subprocess
import sys
import urllib.request

import pytest

DEMO = [sys.executable, "-m", "pdc_filter", "demo"]


def figures(report, label):
    (line,) = [line.strip() for line in report.splitlines() if line.strip().startswith(label)]
    return [float(text.replace(",", "")) for text in re.findall(r"\d[\d,.]*(?:e-?\d+)?", line)]


def test_the_demo_rebuilds_what_it_lost_and_says_how_well():
    report = subprocess.run([*DEMO, "--speed", "15"], capture_output=True, text=True, check=True).stdout
    for label in "Frames lost", "Blocks flagged", "Good frames":
        harmed, mended = figures(report, label)
        assert harmed == mended > 100
    away, stood_in = figures(report, "Blocks in outage")
    assert away == 12 * 60
    assert stood_in > 0.9 * away
    assert figures(report, "in the outage: pdc-filter")[1] < 1 < figures(report, "in the outage: rotating hold")[0]
    assert 0 < figures(report, "pdc-filter")[0] < 1
    assert len(figures(report, "rotating hold")) == len(figures(report, "good frames")) == 3


@pytest.mark.posix
def test_with_http_it_serves_the_dashboard_until_it_is_stopped():
    with subprocess.Popen([*DEMO, "--http", "127.0.0.1:0"], stderr=subprocess.PIPE, text=True) as process:
        try:
            url = next(line.split()[1] for line in process.stderr if line.startswith("Dashboard:"))
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=30) as page:
                assert b"pdc-filter" in page.read()
        finally:
            process.terminate()
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == 0
