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
        longest: the PMUs, start, length in seconds and reason of the longest of those gaps.
    """

    settings: Sequence[tuple[str, str]] = ()
    reasons: Sequence[tuple[str, int, int]] = ()
    longest: Sequence[tuple[str, str, float, str]] = ()


def write_repair_report(
    path: Path, title: str, logs: Sequence[RepairLog], circumstances: Circumstances | None = None
) -> None:
    """Write one page for these streams, whole or not at all.

    Raises:
        PdcFilterError: if the file cannot be written.
    """
    body: list[str] = []
    for number, log in enumerate(logs, start=1):
        if len(logs) > 1:
            body.append(tag("h2", log.name or f"Stream {number}", css="stream"))
        body += _stream(log) if log.slots else [tag("p", "There was no data.")]
    body = body or [tag("p", "There was no data.")]
    html.write_page(Path(path), title, body + _circumstances(circumstances or Circumstances()))


def _circumstances(known: Circumstances) -> list[Markup]:
    parts = []
    if known.reasons:
        counts = [(reason, f"{gaps:,}", f"{blocks:,}") for reason, gaps, blocks in known.reasons]
        longest = [(who, start, duration(length_s), reason) for who, start, length_s, reason in known.longest]
        tables = html.table(["Why", "Gaps", "Blocks"], counts), html.table(["PMU", "From", "Length", "Why"], longest)
        parts.append(html.section("Left empty", "By reason, and then the longest gaps.", *tables))
    if known.settings:
        parts.append(html.section("Settings", "", html.table(["Option", "Value"], known.settings, is_prose=True)))
    return parts


def _stream(log: RepairLog) -> list[Markup]:
    parts = [_answer(log), html.section("Availability and gaps", AVAILABILITY_NOTE, *availability_tables(log))]
    if plots := repair_plots(log):
        legend, longest, *rest = plots
        others = html.folded(f"Show the next {len(rest)}", *rest) if rest else ""
        parts.append(html.section("Longest repairs", "Point at a plot to read it.", legend, longest, others))
    return parts


def _answer(log: RepairLog) -> Markup:
    found, pmus, rate = log.availability(), log.channels.pmu_count, log.channels.rate
    blocks, before, after = log.slots * pmus, int(found.before.sum()), int(found.after.sum())
    span = f"from {moment(log.time_s(0))} to {moment(log.time_s(log.slots - 1))}"
    figures = [
        (percent(before, blocks), "available before"),
        (percent(after, blocks), "available after"),
        (f"{found.gaps.sum():,}", f"gaps, PMU by PMU; the longest {duration(found.longest_gap.max(initial=0) / rate)}"),
    ]
    if log.bounded_voltages:
        label = f"of voltage estimates have a 95% bound within {LIMIT_PERCENT:g}% TVE"
        figures.append((percent(log.sure_voltages, log.bounded_voltages), label))
    return tag(
        "section",
        tag("p", _verdict(blocks - before, after - before), css="verdict"),
        tag("p", f"{duration(log.slots / rate)} of {plural(pmus, 'PMU')} at {rate:g} frames/s, {span}."),
        html.tiles(figures),
    )


def _verdict(needed: int, repaired: int) -> str:
    if not needed:
        return "No PMU block needed repair."
    if repaired == needed:
        return f"{plural(needed, 'PMU block')} needed repair, and none stayed empty."
    return (
        f"Of {plural(needed, 'PMU block')} that needed repair, {repaired:,} got it and {needed - repaired:,} did not."
    )
