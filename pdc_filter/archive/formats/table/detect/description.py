"""How a table was read, in a few lines for the user."""

from collections import Counter

from pdc_filter.archive.formats.table.cells import quoted
from pdc_filter.archive.formats.table.detect.fields import Field
from pdc_filter.archive.formats.table.detect.units import DEGREE, Units
from pdc_filter.archive.formats.table.read.layout import RowLayout
from pdc_filter.archive.formats.table.stamps import SECOND
from pdc_filter.archive.formats.table.status import StatusStyle

_LISTED = 6  # names in one line
_PREFIXES = {1e-3: "m", 1e3: "k", 1e6: "M"}


def _listing(names: list[str]) -> str:
    names = list(dict.fromkeys(names))
    return ", ".join(map(quoted, names[:_LISTED])) + f" and {len(names) - _LISTED} more" * (len(names) > _LISTED)


def _rate(layout: RowLayout) -> str:
    grid = layout.grid
    line = f"Rate: {float(grid.rate):g} rows a second"
    if grid.step_ns:
        line += f"; times add {grid.step_ns / SECOND:g} s a row, which is taken for a rounded period"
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


def _kind(field: Field) -> str:
    if field.role in ("frequency", "rocof"):
        return "ROCOF" if field.role == "rocof" else "frequency"
    quantity = field.meaning.quantity or "voltage"
    if field.partner:
        return f"{quantity} phasor{' (rectangular)' * (field.role == 'real')}"
    return f"lone {quantity} {field.role}"


def _level_unit(field: Field, units: Units) -> str:
    unit = field.meaning.unit
    if unit.kind == "pu":
        return "per unit"
    symbol = _PREFIXES.get(units.scale[field], "") + ("A" if field.meaning.quantity == "current" else "V")
    return symbol if unit.kind else f"{symbol} (assumed)"


def _units(measured: list[Field], units: Units) -> str:
    levels = {_level_unit(field, units) for field in measured if field.role in ("magnitude", "real")}
    angles = {"degrees" if units.scale[field] == DEGREE else "radians" for field in measured if field.role == "angle"}
    parts = [
        f"magnitudes in {', '.join(sorted(levels))}" * bool(levels),
        f"angles in {' and '.join(sorted(angles))}" * bool(angles),
        *(f"frequency {spelling}" for spelling in sorted(units.frequency_spellings - {""})),
        f"nominal {units.nominal_hz:g} Hz" + ", assumed from the rate (see --nominal-hz)" * units.is_nominal_assumed,
    ]
    return f"Units: {'; '.join(filter(None, parts))}"


def describe_columns(
    fields: list[Field], measured: list[Field], styles: dict[Field, StatusStyle], pmu_names: list[str], units: Units
) -> list[str]:
    counts = Counter(_kind(field) for field in measured if not field.partner or field.role in ("magnitude", "real"))
    notes = [
        f"PMUs: {len(pmu_names)}: {_listing(pmu_names)}",
        f"Channels: {', '.join(f'{count} x {kind}' for kind, count in counts.items())}",
    ]
    unsure = [f.name for f in measured if f.role in ("magnitude", "real") and not f.meaning.quantity]
    if unsure:
        notes.append(f"Taken as voltages, for want of a name or unit (see --column): {_listing(unsure)}")
    spellings: dict[str, list[str]] = {}
    for status, style in styles.items():
        spellings.setdefault(style.describe(), []).append(status.name)
    notes += [f"Status: {_listing(names)}: {said}" for said, names in spellings.items()] or ["Status: none"]
    notes += [_units(measured, units), *units.notes]
    used = {*measured, *styles}
    others = [field.name for field in fields if field not in used and any(field.texts)]
    return notes + [f"Left alone, never estimated (see --column): {_listing(others)}"] * bool(others)
