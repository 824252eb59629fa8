"""The reports, as a real browser shows them."""

import io
import re
import unicodedata

import numpy as np
import pypdf
import pytest

from pdc_filter.errors import PdcFilterError
from pdc_filter.evaluation import answer
from pdc_filter.evaluation.losses import Loss
from pdc_filter.evaluation.methods import Method
from pdc_filter.evaluation.report import Circumstances, RepairLog, write_repair_report
from pdc_filter.evaluation.report.scores import write_evaluation_report
from pdc_filter.evaluation.study import Plan, evaluate
from tests.support.ambient import ambient, columns_of
from tests.support.browser import HOSTILE_NAME, browser, page, shows_colour  # noqa: F401

FIRST_SLOT = 60 * 1_700_000_000
METHODS = tuple(Method(name, offline) for offline in (False, True) for name in ("osvt", "paper", "hankel"))


@pytest.fixture
def show(page, tmp_path):  # noqa: F811
    """Writes a report and opens it. No report may fetch, run any script but its own, overflow or draw nonsense."""

    def open_report(write, *arguments):
        path, requests, complaints = tmp_path / "report.html", [], []
        write(path, HOSTILE_NAME, *arguments)
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: complaints.append(message.text))
        page.goto(path.as_uri())
        assert (requests, complaints) == ([path.as_uri()], [])
        assert page.title() == page.inner_text("h1") == HOSTILE_NAME
        assert page.locator("script, img").count() == 1
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
        return page

    return open_report


def repair_log(pmus=4, name="", fill=None):
    channels, values = ambient(("VI",) * pmus)
    if fill is not None:
        values[:] = fill
    estimated = np.zeros(values.shape, dtype=bool)
    estimated[100:130, columns_of(channels, 1)] = True
    values[200:210, columns_of(channels, 1)] = np.nan
    names = [HOSTILE_NAME if number == 1 else f"Station {number}" for number in range(pmus)]
    log = RepairLog(channels, names, [HOSTILE_NAME] * len(channels), name)
    log.add(FIRST_SLOT + np.arange(400), values, estimated, 0.05 * estimated)
    return log


def test_a_repair_report_shows_availability_gaps_and_plots_with_names_as_text(show):
    shown = show(write_repair_report, [repair_log()])
    cells = shown.locator("tbody tr").first.locator("td").all_inner_texts()
    assert cells == [HOSTILE_NAME, "90.00%", "97.50%", "", "500 ms", "0", "0", "1", "1", "0", "0"]
    assert shown.inner_text(".verdict") == "Of 40 PMU blocks that needed repair, 30 got it and 10 did not."
    assert shown.inner_text("h3") == f"{HOSTILE_NAME} 30 slots (500 ms), from 2023-11-14 22:13:21.667 UTC"
    assert shown.locator("figcaption").first.inner_text() == f"Voltage magnitude, kV: {HOSTILE_NAME}"
    for canvas in shown.locator("figure canvas").all():
        assert all(shows_colour(canvas, name) for name in ("measured", "repaired", "band"))
    assert all(shows_colour(shown.locator("td canvas").first, name) for name in ("repaired", "down"))
    shown.locator("figure canvas").last.hover(position={"x": 215, "y": 50})
    assert re.fullmatch(r"22:13:21\.\d+ · estimate 60\.03\d+ ± 0\.0500 Hz", shown.locator("output").last.inner_text())


def test_what_stayed_empty_and_why_and_the_settings_follow_the_answer(show):
    why = "longer than --max-gap"
    known = Circumstances([("--column", HOSTILE_NAME)], [(why, 1, 10)], [("North", 1.7e9, 3, why), ("X", 2.5, 1, why)])
    _, empty, settings, *_ = show(write_repair_report, [repair_log()], known).locator("section").all()
    assert empty.locator("td").all_inner_texts() == [
        *("1", "10", why),
        *("North", "2023-11-14 22:13:20.000 UTC", "3 s", why),
        *("X", "2.500 s", "1 s", why),
    ]
    assert settings.locator("code").all_inner_texts() == [f"--column {HOSTILE_NAME}"]


def test_magnitudes_that_a_file_gave_per_unit_are_not_called_volts(show):
    shown = show(write_repair_report, [repair_log(fill=1.02)])
    assert shown.locator("figcaption").first.inner_text().startswith("Voltage magnitude, pu")


def test_with_500_pmus_the_worst_are_in_view_and_the_rest_a_click_away(show):
    shown = show(write_repair_report, [repair_log(500)])
    assert shown.locator("tbody tr:visible").count() == 20
    shown.get_by_text("Show the other 480 PMUs").click()
    assert shown.locator("tbody tr:visible").count() == 500


def test_several_streams_empty_and_extreme_ones_too_share_a_page(show):
    empty = RepairLog(ambient()[0], ["A"] * 4, ["B"] * 32, "empty")
    logs = [repair_log(name="north\x1b\udc80"), empty, repair_log(fill=0.0), repair_log(fill=3e38)]
    headings = show(write_repair_report, logs).locator("h2.stream").all_inner_texts()
    assert headings == ["north\ufffd\ufffd", "empty", "Stream 3", "Stream 4"]


def test_an_evaluation_report_leads_with_the_answer_and_folds_the_evidence(show):
    channels, values = ambient(("VI",) * 3, slots=700)
    values[600:, channels.is_magnitude] *= 0.9
    evaluation = evaluate(values, channels, Plan((Loss("bursts", 0.5),), METHODS, max_outage_s=3))
    shown = show(write_evaluation_report, evaluation, [HOSTILE_NAME, "B", "D"], ["C"] * len(channels), FIRST_SLOT)
    lead, settings, outages, derived, _, methods, repairs, detection, availability = shown.locator("section").all()
    assert shown.evaluate("document.documentElement.scrollHeight") < 2 * shown.viewport_size["height"]
    assert shown.inner_text(".verdict") == answer.verdict(evaluation)
    assert lead.locator("th").all_inner_texts()[:4] == ["Gap", "Median", "99th pct", "Worst"]
    assert "Rotating hold is the simple alternative" in lead.inner_text()
    assert all(shows_colour(lead.locator("canvas"), name) for name in ("measured", "tone3", "down"))
    assert "--max-gap" in settings.inner_text()
    cells = {row[0]: row for row in (tr.locator("td").all_inner_texts() for tr in outages.locator("tbody tr").all())}
    assert cells["B"][2] == "3 s"
    assert HOSTILE_NAME in cells["B"][-1]
    assert shows_colour(outages.locator("canvas").last, "repaired")

    shown.locator("details").evaluate_all("all => all.forEach(fold => fold.open = true)")
    assert "Active power, MW" in derived.inner_text()
    assert methods.locator("tbody tr").nth(3).locator("td").all_inner_texts() == ["rotating hold", "1.00", "1.00"]
    assert all(shows_colour(methods.locator("canvas").first, f"tone{index}") for index in (0, 1, 4, 5, 6))
    assert shows_colour(repairs.locator("canvas").nth(2), "withheld")
    assert detection.locator("td").all_inner_texts()[-2:] == ["2023-11-14 22:13:30.000 UTC", f"{HOSTILE_NAME}, B, D"]
    assert availability.locator("tbody td").all_inner_texts()[:2] == [HOSTILE_NAME, "100%"]


@pytest.mark.parametrize("name", ["taken", "nowhere/report.html"])
def test_a_report_that_cannot_be_written_leaves_nothing_behind(tmp_path, name):
    (tmp_path / "taken").mkdir()
    with pytest.raises(PdcFilterError, match="cannot write the report"):
        write_repair_report(tmp_path / name, "title", [repair_log()])
    assert [path.name for path in tmp_path.rglob("*")] == ["taken"]


@pytest.mark.parametrize("paper", ["A4", "Letter"])
@pytest.mark.parametrize("command", ["repair", "evaluate"])
def test_a_printed_report_has_every_column_and_every_pmu(show, paper, command):
    if command == "repair":
        shown = show(write_repair_report, [repair_log(30)])
    else:
        channels, values = ambient(("V",) * 22)
        plan = Plan((Loss("random", 10),), (Method("osvt"),), max_outage_s=1)
        names = [f"Station {number}" for number in range(22)]
        shown = show(write_evaluation_report, evaluate(values[:200], channels, plan), names, ["V"] * len(channels))
    pages = pypdf.PdfReader(io.BytesIO(shown.pdf(format=paper))).pages
    printed = re.sub(r"\s", "", "".join(sheet.extract_text() for sheet in pages))
    cells = shown.locator("th, td:first-child, td:last-child").all_text_contents()
    assert len(cells) > 60
    assert [cell for cell in cells if re.sub(r"\s", "", cell) not in unicodedata.normalize("NFKC", printed)] == []
    assert shown.locator("details[open]").count() == 0
