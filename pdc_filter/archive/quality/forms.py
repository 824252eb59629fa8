"""The report as text, CSV and JSON."""

import csv
import io
import json
from collections.abc import Iterator, Sequence

from pdc_filter.archive.formats.table.cells import guard
from pdc_filter.archive.quality.table import COLUMNS, Row, Table
from pdc_filter.archive.selection import iso

JSON_VERSION = 1

HEADINGS = {
    "date": "Date",
    "source": "Source",
    "station": "Station",
    "idcode": "IDCODE",
    "availability": "Available %",
    "expected": "Expected",
    "good": "Good",
    "lost": "Lost",
    "flagged": "Flagged",
    "unsynchronised": "No sync",
    "modified": "Modified",
    "longest_gap_s": "Longest gap s",
    "suspect": "Suspect",
    "restored": "Restored",
    "delay_p50_ms": "Delay p50 ms",
    "delay_p95_ms": "p95",
    "delay_p99_ms": "p99",
}
NAMES = ("date", "source", "station")


def as_json(table: Table, target: float) -> str:
    down = [{"since": iso(since_s), "until": iso(until_s)} for since_s, until_s in table.filter_down]
    parts = {
        "total": table.total,
        "filter_down": down,
        "warnings": table.warnings,
        "pmus": table.pmus,
        "days": table.days,
    }
    return json.dumps({"version": JSON_VERSION, "target": target} | parts, indent=1) + "\n"


def as_csv(table: Table, _target: float) -> str:
    """It has no totals, so that a spreadsheet can sum any column."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(COLUMNS)
    for row in table.days:
        writer.writerow(guard(row[name]) if name in NAMES else row[name] for name in COLUMNS)
    return text.getvalue()


def as_text(table: Table, target: float) -> str:
    has_days = len({row["date"] for row in table.days}) > 1
    totals = [row | {"date": "all"} for row in table.pmus] * has_days
    rows = [*table.days, *totals, table.total | {"date": "all", "source": "all", "station": "", "idcode": ""}]
    return "\n".join([verdict(table, target), *downtime(table), "", *_aligned(rows)]) + "\n"


def under_target(table: Table, target: float) -> list[Row]:
    return [row for row in table.pmus if row["availability"] < target]


def verdict(table: Table, target: float) -> str:
    first, last = table.days[0]["date"], table.days[-1]["date"]
    period = f"On {first}" if first == last else f"From {first} to {last}"
    under = f"{len(under_target(table, target)):,} of {len(table.pmus):,} PMUs were under the target of {target:g}%"
    return f"{period}, {table.total['availability']:g}% of the expected blocks came good. {under}."


def downtime(table: Table) -> Iterator[str]:
    if table.filter_down:
        yield f"The filter itself was down for {table.total['filter_down_s']:,} s, which is not charged to the PMUs:"
        yield from (f"  {iso(since_s)} to {iso(until_s)}" for since_s, until_s in table.filter_down)


def shown(name: str, value: object) -> str:
    """A cell, for people. Control codes from a device are spelt out."""
    if value is None:
        return "-"
    if isinstance(value, str):
        return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in value)
    if name == "availability":
        return f"{value:.4f}"[:-1]  # not rounded up to 100
    return str(value) if name == "idcode" else f"{value:,}"


def _aligned(rows: Sequence[Row]) -> Iterator[str]:
    lines = [list(HEADINGS.values()), *([shown(name, row[name]) for name in HEADINGS] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = zip(HEADINGS, line, widths, strict=True)
        yield "  ".join(cell.ljust(width) if name in NAMES else cell.rjust(width) for name, cell, width in cells)
