"""Each PMU's availability and gaps, as a table that both reports show."""

import numpy as np

from pdc_filter.evaluation.lengths import LONGEST_SLOTS
from pdc_filter.evaluation.report import charts, html
from pdc_filter.evaluation.report.html import Markup, tag
from pdc_filter.evaluation.report.log import Availability, RepairLog
from pdc_filter.evaluation.wording import duration, percent

AVAILABILITY_NOTE = (
    "A block, one PMU's part of a frame, is available when it has every value that the PMU reports. Gaps are those of "
    "the recording as it came. The least available PMUs come first."
)


def availability_tables(log: RepairLog, repaired: bool = True) -> list[Markup]:
    """A row per PMU. With `repaired` False, of a recording that was left as it is."""
    found, rate = log.availability(), log.channels.rate
    headings = ["PMU", *(["Available before", "Available after"] if repaired else ["Available"])]
    headings += ["Timeline", "Longest gap", *(f"Gaps up to {duration(slots / rate)}" for slots in LONGEST_SLOTS)]
    headings.append("Longer gaps")
    rows = [_row(log, found, int(pmu), repaired) for pmu in np.lexsort((found.after, found.before))]
    keys = [("good", "measured"), *([("repaired", "repaired")] if repaired else []), ("down", "missing")]
    return [html.legend(keys), *html.long_table(headings, rows, "PMU")]


def _row(log: RepairLog, found: Availability, pmu: int, repaired: bool) -> list[str]:
    before, after = found.timeline_before[:, pmu], found.timeline_after[:, pmu]
    nothing = tag("i", "0")
    return [
        log.pmu_names[pmu],
        percent(int(found.before[pmu]), log.slots),
        *([percent(int(found.after[pmu]), log.slots)] if repaired else []),
        charts.strip(after - before, 1 - after),
        duration(found.longest_gap[pmu] / log.channels.rate) if found.longest_gap[pmu] else nothing,
        *(f"{count:,}" if count else nothing for count in found.gaps[pmu]),
    ]
