"""How a table was read, in a few lines for the user."""

from pdc_filter.archive.formats.table.read.layout import RowLayout
from pdc_filter.archive.formats.table.stamps import SECOND
from pdc_filter.archive.formats.table.status import StatusStyle
from pdc_filter.archive.interpret.description import describe_fields
from pdc_filter.archive.interpret.fields import Field
from pdc_filter.archive.interpret.scales import Units
from pdc_filter.archive.labels import listing, quoted

_LISTED = 6  # names in one line


def _rate(layout: RowLayout) -> str:
    grid = layout.grid
    line = f"Rate: {float(grid.rate):g} rows a second"
    if grid.step_ns:
        line += f"; times add {grid.step_ns / SECOND:.7g} s a row, which is taken for its period"
    if grid.coarse:
        line += f"; times seem {'rounded' if grid.rounded else 'cut'} to {grid.resolution_ns / SECOND:g} s"
        line += ", so rows that share one are taken in turn"
    if abs(grid.phase) > 0.1 and abs(grid.phase) * SECOND / grid.rate > grid.resolution_ns:
        line += f"; times lie {1000 * grid.phase / grid.rate:+.1f} ms from their slots"
    return line


def describe_rows(layout: RowLayout, start: str | None) -> list[str]:
    time = f"none; rows are counted from {start or '1970-01-01 (see --start)'}"
    if layout.time:
        time = f"{layout.time.label}: {layout.time.spelling}"
    if layout.other_clocks:
        time += f"; also kept in {', '.join(clock.time.label for clock in layout.other_clocks[:_LISTED])}"
    notes = [f"Time: {time}", _rate(layout)]
    if len(layout.terminals) > 1:
        columns = " and ".join(quoted(layout.header.names[column]) for column in layout.terminals.columns)
        notes.append(f"Rows: one for each of the {len(layout.terminals)} values of {columns}")
    if layout.marks_column is not None:
        notes.append(f"Earlier estimates: marked in {quoted(layout.header.names[layout.marks_column])}")
    return notes


def describe_columns(
    fields: list[Field], measured: list[Field], styles: dict[Field, StatusStyle], pmu_names: list[str], units: Units
) -> list[str]:
    spellings: dict[str, list[str]] = {}
    for status, style in styles.items():
        spellings.setdefault(style.describe(), []).append(status.name)
    statuses = [f"{listing(names)}: {said}" for said, names in spellings.items()]
    used = {*measured, *styles}
    others = [field for field in fields if field not in used and any(field.texts)]
    return describe_fields(measured, others, pmu_names, statuses, units)
