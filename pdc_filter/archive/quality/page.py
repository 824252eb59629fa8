"""The report as one web page, with no script and nothing to fetch."""

from collections.abc import Iterator, Sequence
from datetime import date, timedelta
from html import escape

from pdc_filter.archive.quality.forms import HEADINGS, NAMES, downtime, shown, under_target, verdict
from pdc_filter.archive.quality.table import Row, Table

_POOR_PERCENT = 90
_LONGEST_BLANK_DAYS = 62  # days with no data are drawn too, unless a wrong clock has put years between them
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2330; margin: 2rem auto; max-width: 84rem; padding: 0 1rem }
h2 { margin-top: 2rem; font-size: 1.15rem }
.lead { font-size: 1.15rem }
.wide { overflow-x: auto }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .55rem; text-align: right; white-space: nowrap; border-bottom: 1px solid #dde1e8 }
.name { text-align: left }
tfoot { font-weight: 600 }
.calendar td, .calendar thead th { padding: .15rem; min-width: 1.9rem; text-align: center; font-size: 11px }
.calendar td { border: 2px solid #fff }
.met { background: #bfe3cb } .under { background: #f7d27a } .poor { background: #b3261e; color: #fff }
.none { background: #eceef2 }
.key span { padding: .1rem .5rem; margin-right: .4rem }
@media print { * { print-color-adjust: exact } }
"""


def as_page(table: Table, target: float) -> str:
    under = under_target(table, target)
    parts = [
        '<!DOCTYPE html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">""",
        f"<title>PMU data quality</title><style>{_STYLE}</style><h1>PMU data quality</h1>",
        f'<p class="lead">{escape(verdict(table, target))}</p>',
        *(f'<p class="under">Note: {escape(shown("", warning))}.</p>' for warning in table.warnings),
        *(["<h2>Under the target</h2>", *_figures(under, None)] if under else ()),
        *_downtime(table),
        "<h2>Day by day</h2>",
        *_calendar(table, target),
        "<h2>All PMUs</h2>",
        *_figures(table.pmus, table.total | {"source": "All", "station": "", "idcode": ""}),
        "<p>Days are UTC. Each expected block is counted once, as the first of lost, flagged, no sync, modified and"
        " good that fits. Suspect counts episodes, and restored the blocks that the filter estimated.</p></html>",
    ]
    return "\n".join(parts) + "\n"


def _figures(rows: Sequence[Row], total: Row | None) -> Iterator[str]:
    names = [name for name in HEADINGS if name != "date"]

    def line(tag: str, cells: Sequence[str]) -> str:
        kinds = (' class="name"' * (name in NAMES) for name in names)
        return "".join(
            ["<tr>", *(f"<{tag}{kind}>{escape(cell)}</{tag}>" for kind, cell in zip(kinds, cells, strict=True))]
        )

    yield f'<div class="wide"><table><thead>{line("th", [HEADINGS[name] for name in names])}<tbody>'
    yield from (line("td", [shown(name, row[name]) for name in names]) for row in rows)
    if total:
        yield "<tfoot>" + line("td", [shown(name, total[name]) for name in names])
    yield "</table></div>"


def _downtime(table: Table) -> Iterator[str]:
    if lines := list(downtime(table)):
        yield f"<h2>The filter's own downtime</h2><p>{escape(lines[0])}</p><ul>"
        yield from (f"<li>{escape(line.strip())}" for line in lines[1:])
        yield "</ul>"


def _calendar(table: Table, target: float) -> Iterator[str]:
    found = {(row["date"], *_identity(row)): row["availability"] for row in table.days}
    dates = list(_dates(sorted({row["date"] for row in table.days})))
    poor = min(target, _POOR_PERCENT)
    yield (
        f'<p class="key"><span class="met">{target:g}% or more</span><span class="under">under {target:g}%</span>'
        f'<span class="poor">under {poor:g}%</span><span class="none">nothing expected</span></p>'
    )
    yield '<div class="wide"><table class="calendar"><thead><tr><th>'
    yield "".join(f'<th title="{day}">{day[5:7]}<br>{day[8:]}' for day in dates) + "<tbody>"
    for pmu in table.pmus:
        cells = [f'<tr><th class="name">{escape(shown("station", pmu["station"]))} ({pmu["idcode"]})']
        for day in dates:
            share = found.get((day, *_identity(pmu)))
            if share is None:
                cells.append('<td class="none">')
            else:
                kind = "met" if share >= target else "under" if share >= poor else "poor"
                figure = "" if kind == "met" else int(10 * share) / 10
                cells.append(f'<td class="{kind}" title="{day}: {share:g}%">{figure}')
        yield "".join(cells)
    yield "</table></div>"


def _identity(row: Row) -> tuple[str, int, str]:
    return row["source"], row["idcode"], row["station"]


def _dates(known: Sequence[str]) -> Iterator[str]:
    days = [date.fromisoformat(day) for day in known]
    for day, following in zip(days, [*days[1:], days[-1] + timedelta(1)], strict=True):
        count = (following - day).days
        yield from (str(day + timedelta(k)) for k in range(count if count <= _LONGEST_BLANK_DAYS else 1))
