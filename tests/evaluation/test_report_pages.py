"""The reports, as a real browser shows them."""

import numpy as np
import pytest

from pdc_filter.errors import PdcFilterError
from pdc_filter.evaluation.losses import Loss
from pdc_filter.evaluation.methods import Method
from pdc_filter.evaluation.report import RepairLog, write_repair_report
from pdc_filter.evaluation.report.scores import write_evaluation_report
from pdc_filter.evaluation.study import Plan, evaluate
from tests.support.ambient import ambient, columns_of
from tests.support.browser import HOSTILE_NAME, browser, page  # noqa: F401

METHODS = tuple(Method(name, offline) for offline in (False, True) for name in ("osvt", "paper", "hankel"))


@pytest.fixture
def show(page, tmp_path):  # noqa: F811
    """Writes a report and opens it. No report may fetch, run, overflow or draw nonsense."""

    def open_report(write, *arguments):
        path, requests, complaints = tmp_path / "report.html", [], []
        write(path, HOSTILE_NAME, *arguments)
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: complaints.append(message.text))
        page.goto(path.as_uri())
        assert (requests, complaints) == ([path.as_uri()], [])
        assert page.title() == page.inner_text("h1") == HOSTILE_NAME
        assert page.locator("script, img").count() == 0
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
    log.add(np.arange(400), values, estimated, 0.05 * estimated)
    return log


def test_a_repair_report_shows_availability_gaps_and_plots_with_names_as_text(show):
    shown = show(write_repair_report, [repair_log()])
    cells = shown.locator("tbody tr").first.locator("td").all_inner_texts()
    assert cells == [HOSTILE_NAME, "90.00%", "97.50%", "", "500 ms", "0", "0", "1", "1", "0", "0"]
    assert shown.inner_text("h3").startswith(f"{HOSTILE_NAME} 30 slots")
    assert shown.locator("figcaption").first.inner_text() == f"Voltage magnitude: {HOSTILE_NAME}"
    for mark in (".line.measured", ".line.estimate", ".area.band"):
        boxes = [element.bounding_box() for element in shown.locator(f"figure {mark}").all()]
        assert [box["width"] > 50 for box in boxes] == [True] * 3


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


def test_an_evaluation_report_adds_error_by_method_and_gap_length(show):
    channels, values = ambient(("VI",) * 2, slots=700)
    values[600:, channels.is_magnitude] *= 0.9
    evaluation = evaluate(values, channels, Plan((Loss("bursts", 0.5),), METHODS))
    shown = show(write_evaluation_report, evaluation, [HOSTILE_NAME, "B"], ["C"] * len(channels))
    overview, trial, repairs, detection, availability = shown.locator("section").all()
    assert overview.locator("tbody tr").nth(3).locator("td").all_inner_texts() == ["rotating hold", "1.00", "1.00"]
    assert trial.locator("figure").first.locator(".line").count() == 10
    colours = trial.locator(".legend span").evaluate_all(
        "s => s.map(e => getComputedStyle(e, ':before').backgroundColor)"
    )
    assert len(set(colours) - {"rgba(0, 0, 0, 0)"}) == 10
    assert repairs.locator(".line.truth").count() > 0
    assert f"{HOSTILE_NAME}, B" in detection.inner_text()
    assert availability.locator("tbody td").all_inner_texts()[:2] == [HOSTILE_NAME, "100%"]


@pytest.mark.parametrize("name", ["taken", "nowhere/report.html"])
def test_a_report_that_cannot_be_written_leaves_nothing_behind(tmp_path, name):
    (tmp_path / "taken").mkdir()
    with pytest.raises(PdcFilterError, match="cannot write the report"):
        write_repair_report(tmp_path / name, "title", [repair_log()])
    assert [path.name for path in tmp_path.rglob("*")] == ["taken"]
