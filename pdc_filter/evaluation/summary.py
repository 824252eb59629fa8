"""An evaluation as plain tables, for the terminal and the report alike, and as data for JSON."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

from pdc_filter.evaluation.excerpt import Excerpt
from pdc_filter.evaluation.lengths import LABELS
from pdc_filter.evaluation.losses import Loss
from pdc_filter.evaluation.scores import Score, geometric_mean
from pdc_filter.evaluation.spikes import Detection
from pdc_filter.evaluation.study import Evaluation, Result
from pdc_filter.evaluation.wording import duration, figure, percent, plural

JSON_FORMAT = 1
METRICS = {
    "voltage_tve_percent": "V TVE %",
    "current_tve_percent": "I TVE %",
    "magnitude_mape_percent": "MAPE %",
    "angle_error_deg": "Angle deg",
    "frequency_error_mhz": "Freq mHz",
}
RATIO_NOTE = (
    "Ratio is the error over that of rotating hold (offline, of linear interpolation), as a geometric mean of "
    "voltage TVE, current TVE and frequency error. Below 1 is better."
)


class Table(NamedTuple):
    title: str
    headings: list[str]
    rows: list[list[str]]


def scope(evaluation: Evaluation) -> str:
    channels, plan = evaluation.channels, evaluation.plan
    noise = f", {plan.noise_percent:g}% noise added" if plan.noise_percent else ""
    length = duration(len(evaluation.values) / channels.rate)
    return f"{length} of {plural(channels.pmu_count, 'PMU')} at {channels.rate:g} frames/s{noise}, seed {plan.seed}"


def cut_note(excerpt: Excerpt, rate: float) -> str:
    length, start = duration(len(excerpt.values) / rate), duration(excerpt.start_s)
    return f"Using {length} from {start} into a longer recording; --seconds and --skip choose another part."


def tables(evaluation: Evaluation) -> list[Table]:
    """Those for a terminal, which ends on the overview."""
    found = []
    for loss, results in evaluation.trials.items():
        if results:
            found += [trial_table(loss, results), *(length_table(results, m) for m in measured_metrics(results)[:1])]
    found += [matrices(evaluation), detection_table(evaluation.detection), overview(evaluation)]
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
        "methods": methods,
        "trials": trials,
        "detection": asdict(evaluation.detection),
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
