"""What the fields were taken to be, in a few lines for the user."""

from collections import Counter
from collections.abc import Sequence

from pdc_filter.archive.interpret.fields import Field
from pdc_filter.archive.interpret.scales import DEGREE, Units
from pdc_filter.archive.labels import listing

_PREFIXES = {1e-3: "m", 1e3: "k", 1e6: "M"}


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
    return symbol if unit.kind in ("voltage", "current") else f"{symbol} (assumed)"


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


def describe_fields(
    measured: list[Field], others: list[Field], pmu_names: Sequence[str], statuses: list[str], units: Units
) -> list[str]:
    """`others` are never estimated. `statuses` say how the file flags its values."""
    counts = Counter(_kind(field) for field in measured if not field.partner or field.role in ("magnitude", "real"))
    notes = [
        f"PMUs: {len(pmu_names)}: {listing(pmu_names)}",
        f"Channels: {', '.join(f'{count} x {kind}' for kind, count in counts.items())}",
    ]
    if unsure := [f.name for f in measured if f.role in ("magnitude", "real") and not f.meaning.quantity]:
        notes.append(f"Taken as voltages, for want of a name or unit (see --column): {listing(unsure)}")
    notes += [f"Status: {status}" for status in statuses or ["none"]]
    notes += [_units(measured, units), *units.notes]
    if others:
        notes.append(f"Left alone, never estimated (see --column): {listing(field.name for field in others)}")
    return notes
