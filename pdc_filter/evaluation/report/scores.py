"""The report of `evaluate`: error by method and gap length, detection, and the recording's own gaps."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pdc_filter.evaluation import summary
from pdc_filter.evaluation.lengths import LABELS
from pdc_filter.evaluation.losses import Loss
from pdc_filter.evaluation.report import html
from pdc_filter.evaluation.report.html import Markup, tag
from pdc_filter.evaluation.report.log import RepairLog
from pdc_filter.evaluation.report.plots import repair_plots
from pdc_filter.evaluation.report.repairs import availability_section
from pdc_filter.evaluation.report.svg import Axis, Chart, log_axis
from pdc_filter.evaluation.scores import geometric_mean
from pdc_filter.evaluation.study import Evaluation, Result
from pdc_filter.evaluation.wording import duration, figure, percent, plural

MAX_DECADES = 3  # a diverging baseline would otherwise flatten every other line
MAX_EVENTS, MAX_NAMES = 20, 3


def write_evaluation_report(
    path: Path, title: str, evaluation: Evaluation, pmu_names: Sequence[str], channel_names: Sequence[str]
) -> None:
    """Write the page, whole or not at all.

    Raises:
        PdcFilterError: if the file cannot be written.
    """
    slots = np.arange(len(evaluation.values))
    own = RepairLog(evaluation.channels, pmu_names, channel_names)
    own.add(slots, evaluation.values, np.zeros(evaluation.values.shape, dtype=bool))
    body = [tag("p", f"{summary.scope(evaluation)}."), _headlines(evaluation), _overview(evaluation)]
    body += [_trial(loss, results) for loss, results in evaluation.trials.items() if results]
    if example := evaluation.example:
        log = RepairLog(evaluation.channels, pmu_names, channel_names)
        estimated = np.isnan(example.given) & ~np.isnan(example.filled.values)
        log.add(slots, example.filled.values, estimated, example.filled.bounds, truth=evaluation.values)
        body.append(repair_plots(log, f"By {example.method.label}, under the loss {example.loss}."))
    body += [_detection(evaluation, pmu_names), availability_section(own, repaired=False)]
    html.write_page(path, title, body)


def _table(table: summary.Table) -> Markup:
    return html.table(table.headings, table.rows)


def _headlines(evaluation: Evaluation) -> Markup:
    method, found = evaluation.plan.contenders()[0], evaluation.detection
    ratios = evaluation.ratios(method)
    yardstick = "linear interpolation" if method.offline else "rotating hold"
    return html.tiles(
        [
            (figure(geometric_mean(ratios)), f"{method.label}'s error over that of {yardstick}"),
            (figure(max(ratios, default=None)), "the same, in its worst case"),
            (percent(found.spikes_replaced, found.spikes), "of injected spikes replaced"),
            (f"{found.blocks_replaced:,}", f"of {found.blocks:,} undamaged blocks replaced"),
        ]
    )


def _overview(evaluation: Evaluation) -> Markup:
    matrices = summary.matrices(evaluation)
    return html.section(
        "Error by method",
        f"Measurements were withheld, then compared with each method's estimates. {summary.RATIO_NOTE}",
        _table(summary.overview(evaluation)),
        html.folded("Matrix shape and retained rank", _table(matrices)) if matrices.rows else "",
    )


def _trial(loss: Loss, results: Sequence[Result]) -> Markup:
    metrics = summary.measured_metrics(results)
    by_length = [summary.length_table(results, metric) for metric in metrics]
    table = summary.trial_table(loss, results)
    return html.section(
        table.title,
        "Mean errors. In bound is the share of phasors within the method's own 95% error bound.",
        _table(table),
        tag("h3", "Error by gap length"),
        html.legend((f"tone{index}", result.method.label) for index, result in enumerate(results)),
        tag("div", *(_chart(results, metric) for metric in metrics), css="charts"),
        html.folded("The same as numbers", *(html.join([tag("h3", t.title), _table(t)]) for t in by_length)),
    )


def _chart(results: Sequence[Result], metric: str) -> Markup:
    labels = [label for label in LABELS if label in results[0].by_length]
    errors = np.array([[getattr(r.by_length[label], metric) or np.nan for label in labels] for r in results])
    logarithms, x = np.log10(errors), np.arange(len(labels), dtype=float)
    y_axis = log_axis(np.minimum(logarithms, np.fmin.reduce(logarithms, axis=None) + MAX_DECADES))
    x_axis = Axis(-0.3, len(labels) - 0.7, list(enumerate(labels)))
    chart = Chart(summary.METRICS[metric], x_axis, y_axis, "gap length in slots")
    for index in reversed(range(len(results))):
        chart.line(x, logarithms[index], f"tone{index}")
        chart.dots(x, logarithms[index], f"tone{index}")
    return chart.figure()


def _detection(evaluation: Evaluation, pmu_names: Sequence[str]) -> Markup:
    table, events = summary.detection_table(evaluation.detection), evaluation.detection.events
    rows = []
    for event in events[:MAX_EVENTS]:
        names = [pmu_names[pmu] for pmu in event.pmus]
        seen_by = ", ".join(names) if len(names) <= MAX_NAMES else plural(len(names), "PMU")
        rows.append([seen_by, duration(event.time_s), str(event.rank)])
    heading = "Grid events" if len(events) <= MAX_EVENTS else f"The first {MAX_EVENTS} of {len(events):,} grid events"
    return html.section(
        table.title,
        "Lone spikes of 5% or 5 degrees were added to one phasor or to a whole PMU. Grid events are never replaced.",
        _table(table),
        *([tag("h3", heading), html.table(["Seen by", "At", "Retained rank"], rows)] if rows else []),
    )
