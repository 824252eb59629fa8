"""An evaluation as plain tables, for the terminal and the report alike, and as data for JSON."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

from pdc_filter.evaluation import answer
from pdc_filter.evaluation.accuracy import LIMIT_PERCENT, Accuracy, Spread
from pdc_filter.evaluation.excerpt import Excerpt
from pdc_filter.evaluation.lengths import LABELS
from pdc_filter.evaluation.losses import Loss
from pdc_filter.evaluation.methods import OFFLINE_YARDSTICK, YARDSTICK, Method
from pdc_filter.evaluation.scores import Score, geometric_mean
from pdc_filter.evaluation.spikes import Detection
from pdc_filter.evaluation.stand_ins import StandIns
from pdc_filter.evaluation.study import Evaluation, Result
from pdc_filter.evaluation.wording import duration, figure, percent, plural, some_of

JSON_FORMAT = 1
METRICS = {
    "voltage_tve_percent": "V TVE %",
    "current_tve_percent": "I TVE %",
    "magnitude_mape_percent": "MAPE %",
    "angle_error_deg": "Angle deg",
    "frequency_error_mhz": "Freq mHz",
}
BASELINE_NOTES = {
    YARDSTICK: "Rotating hold is the simple alternative: it repeats the last measurement, and keeps its angle turning "
    "at the mean rate of its last four steps.",
    OFFLINE_YARDSTICK: "Offline linear is the simple alternative: a straight line across the gap.",
}
TVE_NOTE = (
    "TVE, the total vector error, is the distance from an estimated phasor to the measurement that was withheld, as a "
    f"share of its magnitude. IEEE C37.118.1 allows a PMU {LIMIT_PERCENT:g}% in steady state."
)
APPLICATIONS_NOTE = (
    "Power, unbalance and angle differences are scored wherever a phasor that they need was withheld. Last value is "
    "the error of an application that keeps its last result. Each PMU's angle is taken to the PMU that it follows best."
)
RATIO_NOTE = (
    "Ratio is the error over that of rotating hold (offline, of linear interpolation), as a geometric mean of "
    "voltage TVE, current TVE and frequency error. Below 1 is better."
)


class Table(NamedTuple):
    """`is_prose` if its cells are sentences rather than figures."""

    title: str
    headings: list[str]
    rows: list[list[str]]
    is_prose: bool = False


def scope(evaluation: Evaluation) -> str:
    channels, plan = evaluation.channels, evaluation.plan
    noise = f", {plan.noise_percent:g}% noise added" if plan.noise_percent else ""
    length = duration(len(evaluation.values) / channels.rate)
    return f"{length} of {plural(channels.pmu_count, 'PMU')} at {channels.rate:g} frames/s{noise}, seed {plan.seed}"


def cut_note(excerpt: Excerpt, rate: float) -> str:
    length, start = duration(len(excerpt.values) / rate), duration(excerpt.start_s)
    return f"Using {length} from {start} into a longer recording; --seconds and --skip choose another part."


def terms(lead: Method) -> str:
    """Defines what the accuracy tables use."""
    return f"{TVE_NOTE} {BASELINE_NOTES[lead.yardstick.name]}"


def accuracy_table(accuracy: Accuracy, evaluation: Evaluation) -> Table:
    lead, rows = evaluation.plan.lead, []
    for index, spread in accuracy.by_length.items():
        baseline = accuracy.baseline_by_length.get(index)
        beside = figure(baseline.p99_percent if baseline else None)
        rows.append([gap_label(spread, evaluation.channels.rate), *_spread_cells(spread), beside])
    rows.append(["All", *_spread_cells(accuracy.overall), ""])
    headings = ["Gap", "Median", "99th pct", "Worst", f"Within {LIMIT_PERCENT:g}%", "Estimates"]
    title = f"{accuracy.quantity.capitalize()} TVE in percent, by length of gap ({lead.label})"
    return Table(title, [*headings, f"99th pct, {lead.yardstick.label}"], rows)


def gap_label(spread: Spread, rate: float) -> str:
    longest = duration(spread.longest_slots / rate)
    if spread.shortest_slots == spread.longest_slots:
        return longest
    return f"{duration(spread.shortest_slots / rate)} to {longest}"


def _spread_cells(spread: Spread) -> list[str]:
    figures = map(figure, (spread.median_percent, spread.p99_percent, spread.worst_percent))
    return [*figures, percent(spread.phasors - spread.over_limit, spread.phasors), f"{spread.phasors:,}"]


def applications_table(evaluation: Evaluation) -> Table:
    lead, rows = evaluation.plan.lead, []
    for found in evaluation.applications:
        errors = map(figure, (found.mean, found.p99, found.baseline_mean, found.last_value_mean))
        rows.append([found.label, *errors, f"{found.places:,}"])
    headings = ["Error in", "Mean", "99th pct", f"Mean, {lead.yardstick.label}", "Mean, last value", "Places"]
    return Table(f"What applications compute, over all gaps ({lead.label})", headings, rows)


SETTINGS_NOTE = (
    "To be used together, with `run` or `condition`. `impute` looks ahead, and takes only --max-outage from here."
)


def settings_table(evaluation: Evaluation) -> Table:
    rows = [[suggestion.setting, suggestion.reason] for suggestion in answer.suggestions(evaluation)]
    return Table("Suggested settings, for run and condition", ["Setting", "Why"], rows, is_prose=True)


def stand_in_table(stand_ins: StandIns, pmu_names: Sequence[str]) -> Table:
    """The PMUs that could be stood in for least come first."""
    rows = []
    for result in sorted(stand_ins.pmus, key=lambda result: (result.held_s, result.filled_percent)):
        shares = map(_share, (result.filled_percent, result.wrong_percent, result.currents_filled_percent))
        errors = map(figure, (result.median_tve_percent, result.worst_tve_percent))
        witnesses = some_of([pmu_names[pmu] for pmu in result.witnesses]) or "none"
        rows.append([pmu_names[result.pmu], duration(result.held_s), *shares, *errors, result.stop, witnesses])
    headings = ["PMU", "Held for", "Filled", "Wrong", "Currents filled", "Median TVE %", "Worst TVE %", "Then", "From"]
    starts = ", ".join(map(duration, stand_ins.starts_s or [stand_ins.start_s]))
    outage = f"{duration(stand_ins.tried_s)} from {starts}"
    if stand_ins.together > 1:
        outage += f", {stand_ins.together} PMUs at a time"
    return Table(f"Standing in for each PMU within {stand_ins.limit_percent:g}% TVE, for {outage}", headings, rows)


def _share(share_percent: float | None) -> str:
    return "-" if share_percent is None else f"{share_percent:.1f}%"


def answer_tables(evaluation: Evaluation) -> list[Table]:
    """What a terminal leads with."""
    found = [accuracy_table(accuracy, evaluation) for accuracy in evaluation.accuracy]
    found += [applications_table(evaluation), settings_table(evaluation)]
    return [table for table in found if table.rows]


def detail_tables(evaluation: Evaluation) -> list[Table]:
    """The comparison of methods, by mean errors."""
    found = [overview(evaluation)]
    for loss, results in evaluation.trials.items():
        if results:
            found += [trial_table(loss, results), *(length_table(results, m) for m in measured_metrics(results)[:1])]
    found += [matrices(evaluation), detection_table(evaluation.detection)]
    return [table for table in found if table.rows]


def overview(evaluation: Evaluation) -> Table:
    """Each method's ratio under each loss."""
    trials = {loss: results for loss, results in evaluation.trials.items() if results}
    rows = []
    for index, method in enumerate(evaluation.plan.contenders()):
        results = [trial[index] for trial in trials.values()]
        ratios = [geometric_mean(evaluation.ratios(method)), *(result.ratio for result in results)]
        rows.append([method.label, *map(_ratio, ratios)])
    return Table("Ratio by loss", ["Method", "All", *map(str, trials)], rows)


def matrices(evaluation: Evaluation) -> Table:
    """L, T and the rank retained, for the methods that tell."""
    results = [result for trial in evaluation.trials.values() for result in trial]
    rows = []
    for method in evaluation.plan.methods:
        if ranks := [result.rank for result in results if result.method == method and result.rank]:
            shape = [str(size or "auto") for size in method.shape()]
            median = sorted(rank[0] for rank in ranks)[len(ranks) // 2]
            rows.append([method.label, *shape, str(median), str(max(rank[1] for rank in ranks))])
    return Table("Matrices", ["Method", "L", "T", "Usual rank", "Highest rank"], rows)


def trial_table(loss: Loss, results: Sequence[Result]) -> Table:
    """Each method's errors over all the gaps of one loss."""
    metrics = measured_metrics(results)
    headings = ["Method", *(METRICS[name] for name in metrics), "In bound"]
    rows = [[result.method.label, *_errors(result.overall, metrics)] for result in results]
    if any(result.overall.unfilled for result in results):
        headings.append("Unfilled")
        rows = [[*row, f"{result.overall.unfilled:,}"] for row, result in zip(rows, results, strict=True)]
    return Table(f"{loss.describe()} ({loss})", headings, rows)


def length_table(results: Sequence[Result], metric: str) -> Table:
    """One kind of error, by method and gap length."""
    labels = [label for label in LABELS if label in results[0].by_length]
    rows = [[r.method.label, *(figure(getattr(r.by_length[label], metric)) for label in labels)] for r in results]
    rows.append(["values withheld", *(f"{results[0].by_length[label].samples:,}" for label in labels)])
    return Table(f"{METRICS[metric]} by gap length in slots", ["Method", *labels], rows)


def measured_metrics(results: Sequence[Result]) -> list[str]:
    """The keys of `METRICS` for which the recording has channels."""
    return [name for name in METRICS if any(getattr(result.overall, name) is not None for result in results)]


def detection_table(found: Detection) -> Table:
    causes = ", ".join(f"{cause.replace('_', ' ')} {count:,}" for cause, count in found.findings.items() if count)
    spikes = f"{found.spikes_replaced:,} of {found.spikes:,} ({percent(found.spikes_replaced, found.spikes)})"
    rows = [
        ["Injected spikes replaced", spikes],
        ["Blocks replaced in the undamaged data", f"{found.blocks_replaced:,} of {found.blocks:,}"],
        ["Found in the undamaged data", causes or "nothing"],
    ]
    return Table("Bad-data detection", ["With --replace-suspect", "Result"], rows)


def as_data(evaluation: Evaluation, pmu_names: Sequence[str]) -> dict[str, Any]:
    """Everything, in types that strict JSON allows."""
    plan, channels = evaluation.plan, evaluation.channels
    methods = [
        {
            "method": method.label,
            **dict(zip(("rows", "window"), method.shape(), strict=True)),
            "ratio": geometric_mean(evaluation.ratios(method)),
            "worst_ratio": max(evaluation.ratios(method), default=None),
        }
        for method in plan.contenders()
    ]
    trials = [
        {"loss": str(loss), "results": [_result_data(result) for result in results]}
        for loss, results in evaluation.trials.items()
    ]
    return {
        "format": JSON_FORMAT,
        "slots": len(evaluation.values),
        "rate": channels.rate,
        "pmus": list(pmu_names),
        "seed": plan.seed,
        "noise_percent": plan.noise_percent,
        "max_gap_s": plan.max_gap_s,
        "verdict": answer.verdict(evaluation),
        "accuracy": {accuracy.quantity: _accuracy_data(accuracy) for accuracy in evaluation.accuracy},
        "applications": [asdict(found) for found in evaluation.applications],
        "suggestions": [suggestion._asdict() for suggestion in answer.suggestions(evaluation)],
        "stand_ins": evaluation.stand_ins and _stand_in_data(evaluation.stand_ins, pmu_names),
        "methods": methods,
        "trials": trials,
        "detection": asdict(evaluation.detection),
    }


def _stand_in_data(stand_ins: StandIns, pmu_names: Sequence[str]) -> dict[str, Any]:
    return asdict(stand_ins) | {
        "pmus": [
            asdict(result) | {"pmu": pmu_names[result.pmu], "witnesses": [pmu_names[pmu] for pmu in result.witnesses]}
            for result in stand_ins.pmus
        ]
    }


def _accuracy_data(accuracy: Accuracy) -> dict[str, Any]:
    def by_label(spreads: dict[int, Spread]) -> dict[str, Any]:
        return {LABELS[index]: asdict(spread) for index, spread in spreads.items()}

    return asdict(accuracy.overall) | {
        "by_gap_slots": by_label(accuracy.by_length),
        "baseline_by_gap_slots": by_label(accuracy.baseline_by_length),
    }


def _result_data(result: Result) -> dict[str, Any]:
    return {
        "method": result.method.label,
        "ratio": result.ratio,
        "rank": result.rank and {"median": result.rank[0], "max": result.rank[1]},
        **asdict(result.overall),
        "by_gap_slots": {label: asdict(score) for label, score in result.by_length.items()},
    }


def _errors(score: Score, metrics: Sequence[str]) -> list[str]:
    coverage = "-" if score.coverage_percent is None else f"{score.coverage_percent:.1f}%"
    return [*(figure(getattr(score, name)) for name in metrics), coverage]


def _ratio(ratio: float | None) -> str:
    return f"{ratio:.2f}" if ratio is not None and ratio < 10 else figure(ratio)
