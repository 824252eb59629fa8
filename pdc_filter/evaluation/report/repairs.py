"""The report of `condition` and `impute`: what was repaired, what stayed empty and why, and with which settings."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from pdc_filter.evaluation.accuracy import LIMIT_PERCENT
from pdc_filter.evaluation.report import html
from pdc_filter.evaluation.report.availability import AVAILABILITY_NOTE, availability_tables
from pdc_filter.evaluation.report.html import Markup, tag
from pdc_filter.evaluation.report.log import RepairLog
from pdc_filter.evaluation.report.plots import repair_plots
from pdc_filter.evaluation.wording import duration, moment, percent, plural


class Circumstances(NamedTuple):
    """What only the command knows.

    Attributes:
        settings: each option and its value.
        reasons: why gaps stayed empty, each with how many did, PMU by PMU, and the blocks in them.
        longest: the PMUs, Unix time, length in seconds and reason of the longest of those gaps.
        warnings: lines for the user, such as the files that could not be read.
    """

    settings: Sequence[tuple[str, str]] = ()
    reasons: Sequence[tuple[str, int, int]] = ()
    longest: Sequence[tuple[str, float, float, str]] = ()
    warnings: Sequence[str] = ()


def write_repair_report(
    path: Path, title: str, logs: Sequence[RepairLog], circumstances: Circumstances | None = None
) -> None:
    """Write one page for these streams, whole or not at all.

    Raises:
        PdcFilterError: if the file cannot be written.
    """
    known = circumstances or Circumstances()
    answers, details = [], []
    for number, log in enumerate(logs, start=1):
        name = log.name or f"Stream {number}"
        if len(logs) > 1 or log.files:
            answers.append(tag("h2", name, css="stream"))
        if log.files:
            answers += html.long_table(["Files, in time order"], [[file] for file in log.files], "file", is_prose=True)
        answers.append(_answer(log) if log.slots else tag("p", "There was no data."))
        if log.slots:
            details += _details(log, f": {name}" * (len(logs) > 1))
    nothing = tag("p", "No file was repaired in this run." if known.warnings else "There was no data.")
    body = [html.warnings(known.warnings), *(answers or [nothing]), _left_empty(known), _settings(known), *details]
    html.write_page(Path(path), title, body)


def _left_empty(known: Circumstances) -> Markup:
    if not known.reasons:
        return Markup()
    counts = [(f"{gaps:,}", f"{blocks:,}", reason) for reason, gaps, blocks in known.reasons]
    rows = [(who, moment(start_s), duration(length_s), reason) for who, start_s, length_s, reason in known.longest]
    return html.section(
        "Gaps that stayed empty, wholly or in part",
        "Counted PMU by PMU for each reason, and then listed, longest first. A very long list is cut short.",
        html.table(["Gaps", "Blocks", "Why"], counts, is_prose=True),
        *html.long_table(["PMU", "Start", "Length", "Why"], rows, "gap", is_prose=True),
    )


def _settings(known: Circumstances) -> Markup:
    if not known.settings:
        return Markup()
    options = (tag("code", f"{option} {value}") for option, value in known.settings)
    return html.section("Settings used", "Defaults are included.", tag("div", *options, css="options"))


def _details(log: RepairLog, suffix: str) -> list[Markup]:
    parts = [html.section(f"Availability and gaps{suffix}", AVAILABILITY_NOTE, *availability_tables(log))]
    if plots := repair_plots(log):
        legend, longest, *rest = plots
        others = html.folded(f"Show the next {len(rest)}", *rest) if rest else ""
        parts.append(html.section(f"Longest repairs{suffix}", "Point at a plot to read it.", legend, longest, others))
    return parts


def _answer(log: RepairLog) -> Markup:
    found, pmus, rate = log.availability(), log.channels.pmu_count, log.channels.rate
    blocks, before, after = log.slots * pmus, int(found.before.sum()), int(found.after.sum())
    measured_or_modified = before + log.came_modified
    span = f"from {moment(log.time_s(0))} to {moment(log.time_s(log.slots - 1))}"
    figures = [
        (percent(before, blocks), "available before"),
        (percent(after, blocks), "available after"),
        (f"{found.gaps.sum():,}", f"gaps, PMU by PMU; the longest {duration(found.longest_gap.max(initial=0) / rate)}"),
    ]
    if log.came_modified:
        figures.insert(1, (percent(log.came_modified, blocks), "came with STAT bit 9, as earlier estimates do"))
    if log.bounded_voltages:
        label = f"of voltage estimates have a 95% bound within {LIMIT_PERCENT:g}% TVE"
        figures.append((percent(log.sure_voltages, log.bounded_voltages), label))
    return tag(
        "section",
        tag(
            "p",
            _verdict(blocks - measured_or_modified, after - measured_or_modified, log.filled_in_part),
            css="verdict",
        ),
        tag("p", f"{duration(log.slots / rate)} of {plural(pmus, 'PMU')} at {rate:g} frames/s, {span}."),
        html.tiles(figures),
    )


def _verdict(needed: int, repaired: int, in_part: int) -> str:
    if not needed:
        return "No PMU block needed repair."
    if repaired == needed:
        return f"{plural(needed, 'PMU block')} needed repair, and none stayed empty."
    if in_part:
        empty = needed - repaired - in_part
        outcome = f"{repaired:,} were made whole, {in_part:,} were filled in part, and {empty:,} not at all"
        return f"Of {plural(needed, 'PMU block')} that needed repair, {outcome}."
    return (
        f"Of {plural(needed, 'PMU block')} that needed repair, {repaired:,} got it and {needed - repaired:,} did not."
    )
