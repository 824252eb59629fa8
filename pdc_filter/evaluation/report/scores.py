"""The report of `evaluate`. The answer is in view; the evidence behind it is folded away below."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pdc_filter.evaluation import answer, summary
from pdc_filter.evaluation.accuracy import LIMIT_PERCENT, Accuracy
from pdc_filter.evaluation.lengths import LABELS
from pdc_filter.evaluation.losses import Loss
from pdc_filter.evaluation.report import charts, html
from pdc_filter.evaluation.report.availability import AVAILABILITY_NOTE, availability_tables
from pdc_filter.evaluation.report.charts import Curve
from pdc_filter.evaluation.report.html import Markup, tag
from pdc_filter.evaluation.report.log import RepairLog
from pdc_filter.evaluation.report.plots import repair_plots
from pdc_filter.evaluation.stand_ins import StandIns
from pdc_filter.evaluation.study import Evaluation, Result
from pdc_filter.evaluation.wording import duration, moment, some_of

MAX_EVENTS = 20


def write_evaluation_report(
    path: Path,
    title: str,
    evaluation: Evaluation,
    pmu_names: Sequence[str],
    channel_names: Sequence[str],
    first_slot: int = 0,
    warnings: Sequence[str] = (),
) -> None:
    """Write the page, whole or not at all. `first_slot` dates the evaluation's values.

    Raises:
        PdcFilterError: if the file cannot be written.
    """
    slots = first_slot + np.arange(len(evaluation.values))
    own = RepairLog(evaluation.channels, pmu_names, channel_names)
    own.add(slots, evaluation.values, np.zeros(evaluation.values.shape, dtype=bool))
    body = [
        tag("p", f"{summary.scope(evaluation)}, from {moment(own.time_s(0))}."),
        _answer(evaluation, pmu_names),
        html.warnings(warnings),
        html.section("Suggested settings", summary.SETTINGS_NOTE, _table(summary.settings_table(evaluation))),
        _stand_ins(evaluation.stand_ins, pmu_names),
    ]
    if evaluation.applications:
        table = summary.applications_table(evaluation)
        body.append(html.folded_section(table.title, summary.APPLICATIONS_NOTE, _table(table)))
    for accuracy in evaluation.accuracy[1:]:
        note = "A current near zero has a large TVE even when it is measured, so currents do not decide the settings."
        body.append(html.folded_section("Currents", note, _accuracy(accuracy, evaluation)))
    body.append(_methods(evaluation))
    if example := evaluation.example:
        log = RepairLog(evaluation.channels, pmu_names, channel_names)
        estimated = np.isnan(example.given) & ~np.isnan(example.filled.values)
        log.add(slots, example.filled.values, estimated, example.filled.bounds, truth=evaluation.values)
        note = f"The longest by {example.method.label}, under the loss {example.loss}. Point at a plot to read it."
        body.append(html.folded_section("Estimates beside what was withheld", note, *repair_plots(log)))
    body.append(_detection(evaluation, own))
    own_gaps = availability_tables(own, repaired=False)
    body.append(html.folded_section("The recording's own gaps", AVAILABILITY_NOTE, *own_gaps))
    html.write_page(path, title, body)


def _table(table: summary.Table) -> Markup:
    return html.table(table.headings, table.rows, table.is_prose)


def _answer(evaluation: Evaluation, pmu_names: Sequence[str]) -> Markup:
    method = "Measurements were withheld in gaps of many lengths, and estimated."
    return tag(
        "section",
        tag("p", answer.verdict(evaluation), css="verdict"),
        tag("p", f"{method} {answer.worst_case(evaluation, pmu_names)}"),
        *(_accuracy(accuracy, evaluation) for accuracy in evaluation.accuracy[:1]),
        tag("p", tag("small", summary.terms(evaluation.plan.lead))),
    )


def _accuracy(accuracy: Accuracy, evaluation: Evaluation) -> Markup:
    spreads, table = accuracy.by_length.values(), summary.accuracy_table(accuracy, evaluation)
    beside = [accuracy.baseline_by_length.get(index) for index in accuracy.by_length]
    baseline = [spread.p99_percent if spread else None for spread in beside]
    lines = [
        Curve("99th percentile", "measured", [spread.p99_percent for spread in spreads]),
        Curve("median", "tone3", [spread.median_percent for spread in spreads]),
        Curve("worst", "repaired", [spread.worst_percent for spread in spreads]),
        Curve(f"99th percentile of {evaluation.plan.lead.yardstick.label}", "withheld", baseline, is_dashed=True),
    ]
    labels = [duration(spread.longest_slots / evaluation.channels.rate) for spread in spreads]
    keys = html.legend([*((line.colour, line.name) for line in lines), ("down", f"{LIMIT_PERCENT:g}% limit")])
    chart = tag("div", charts.curves("TVE %, in gaps of up to each length", labels, lines, LIMIT_PERCENT), keys)
    return html.join([tag("h3", table.title), tag("div", chart, _table(table), css="beside")])


def _stand_ins(tried: StandIns | None, pmu_names: Sequence[str]) -> Markup:
    if tried is None:
        note = "Add --max-outage 60 to see how long each PMU could be stood in for, and from which neighbours."
        return html.folded_section("Outages", note)
    table = summary.stand_in_table(tried, pmu_names)
    held_s = sorted(result.held_s for result in tried.pmus)  # in the order of the table's rows
    rows = [
        [name, charts.bar(f"held for {held}", min(seconds / (tried.tried_s or 1), 1)), held, *rest]
        for (name, held, *rest), seconds in zip(table.rows, held_s, strict=True)
    ]
    note = (
        "Each PMU was withheld in turn. Held for is how long its best voltage was given without a break, and was seen "
        "to be within the limit, in the median outage. Wrong is the share of its estimates that were past the "
        "limit all the same."
    )
    keys = html.legend([("repaired", "held within the limit"), ("down", "the rest of the outage")])
    headings = ["PMU", "The outage", *table.headings[1:]]
    return html.section(table.title, note, keys, *html.long_table(headings, rows, "PMU"))


def _methods(evaluation: Evaluation) -> Markup:
    matrices = summary.matrices(evaluation)
    return html.folded_section(
        "The methods compared",
        f"Mean errors. {summary.RATIO_NOTE} In bound is the share of phasors within the method's own 95% error bound.",
        _table(summary.overview(evaluation)),
        *(_trial(loss, results) for loss, results in evaluation.trials.items() if results),
        html.folded("Matrix shape and retained rank", _table(matrices)) if matrices.rows else "",
    )


def _trial(loss: Loss, results: Sequence[Result]) -> Markup:
    metrics = summary.measured_metrics(results)
    by_length = [summary.length_table(results, metric) for metric in metrics]
    table = summary.trial_table(loss, results)
    return html.folded(
        table.title,
        _table(table),
        html.legend((f"tone{index}", result.method.label) for index, result in enumerate(results)),
        tag("div", *(_chart(results, metric) for metric in metrics), css="charts"),
        html.folded("The same as numbers", *(html.join([tag("h3", t.title), _table(t)]) for t in by_length)),
    )


def _chart(results: Sequence[Result], metric: str) -> Markup:
    labels = [label for label in LABELS if label in results[0].by_length]
    lines = [
        Curve(result.method.label, f"tone{index}", [getattr(result.by_length[label], metric) for label in labels])
        for index, result in enumerate(results)
    ]
    return charts.curves(f"{summary.METRICS[metric]}, by gap length in slots", labels, lines)


def _detection(evaluation: Evaluation, log: RepairLog) -> Markup:
    table, events = summary.detection_table(evaluation.detection), evaluation.detection.events
    rows = [
        [moment(log.time_s(0) + event.time_s), some_of([log.pmu_names[pmu] for pmu in event.pmus])]
        for event in events[:MAX_EVENTS]
    ]
    heading = "Grid events" if len(events) <= MAX_EVENTS else f"The first {MAX_EVENTS} of {len(events):,} grid events"
    return html.folded_section(
        table.title,
        "Lone spikes of 5% or 5 degrees were added to one phasor or to a whole PMU. Grid events are never replaced.",
        _table(table),
        *([tag("h3", heading), html.table(["At", "Seen by"], rows, is_prose=True)] if rows else []),
    )
