"""The report of `condition` and `impute`: availability and gaps per PMU, and the longest repairs."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pdc_filter.evaluation.lengths import LABELS
from pdc_filter.evaluation.report import html, svg
from pdc_filter.evaluation.report.html import Markup, tag
from pdc_filter.evaluation.report.log import Availability, RepairLog
from pdc_filter.evaluation.report.plots import repair_plots
from pdc_filter.evaluation.wording import duration, percent, plural

OPEN_ROWS = 20  # further PMUs are folded away, so that the plots stay within reach


def write_repair_report(path: Path, title: str, logs: Sequence[RepairLog]) -> None:
    """Write one page for these streams, whole or not at all.

    Raises:
        PdcFilterError: if the file cannot be written.
    """
    body: list[str] = []
    for number, log in enumerate(logs, start=1):
        if len(logs) > 1:
            body.append(tag("h2", log.name or f"Stream {number}", css="stream"))
        plots = repair_plots(log, "Times count from the first slot of the recording.")
        body += [_headlines(log), availability_section(log), plots]
    html.write_page(Path(path), title, body or [tag("p", "There was no data.")])


def _headlines(log: RepairLog) -> Markup:
    found, pmus, rate = log.availability(), log.channels.pmu_count, log.channels.rate
    before, after = int(found.before.sum()), int(found.after.sum())
    return html.tiles(
        [
            (duration(log.slots / rate), f"{plural(pmus, 'PMU')} at {rate:g} frames/s"),
            (percent(before, log.slots * pmus), "available before"),
            (percent(after, log.slots * pmus), "available after"),
            (f"{after - before:,}", "blocks made whole"),
            (f"{found.gaps.sum():,}", f"gaps; the longest {duration(found.longest_gap.max(initial=0) / rate)}"),
        ]
    )


def availability_section(log: RepairLog, repaired: bool = True) -> Markup:
    """A row per PMU, the least available first. With `repaired` False, of a recording that was left as it is."""
    if not log.slots:
        return html.section("Availability and gaps", "There was no data.")
    found = log.availability()
    headings = [
        "PMU",
        *(["Available before", "Available after"] if repaired else ["Available"]),
        "Timeline",
        "Longest gap",
    ]
    headings += [f"Gaps of {label} slot{'s' * (label != '1')}" for label in LABELS]
    rows = [_row(log, found, int(pmu), repaired) for pmu in np.lexsort((found.after, found.before))]
    tables = [html.table(headings, rows[:OPEN_ROWS])]
    if rest := rows[OPEN_ROWS:]:
        tables.append(html.folded(f"Show the other {plural(len(rest), 'PMU')}", html.table(headings, rest)))
    return html.section(
        "Availability and gaps",
        "A block counts as available when it has every value that its PMU reports. Gaps are those of the recording as "
        "it came. The least available PMUs come first.",
        html.legend([("good", "measured"), *([("estimate", "repaired")] if repaired else []), ("missing", "missing")]),
        *tables,
    )


def _row(log: RepairLog, found: Availability, pmu: int, repaired: bool) -> list[str]:
    before, after = found.timeline_before[:, pmu], found.timeline_after[:, pmu]
    nothing = tag("i", "0")
    return [
        log.pmu_names[pmu],
        percent(int(found.before[pmu]), log.slots),
        *([percent(int(found.after[pmu]), log.slots)] if repaired else []),
        svg.timeline(after - before, 1 - after),
        duration(found.longest_gap[pmu] / log.channels.rate) if found.longest_gap[pmu] else nothing,
        *(f"{count:,}" if count else nothing for count in found.gaps[pmu]),
    ]
