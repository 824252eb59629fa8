"""From the fields of a table to its channels: roles, statuses, PMUs and units, in that order."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from pdc_filter.archive.formats.table.cells import NumberStyle, number_template, quoted
from pdc_filter.archive.formats.table.detect.fields import STATUSES, Field, settle_roles
from pdc_filter.archive.formats.table.detect.pmus import assign_pmus
from pdc_filter.archive.formats.table.detect.status import FLAGGED, StatusStyle, status_scopes, status_style
from pdc_filter.archive.formats.table.detect.units import SENTINELS, find_units, plausible_range, settle_differences
from pdc_filter.archive.formats.table.options import TableOptions
from pdc_filter.archive.formats.table.own_header import EXTRA, unique
from pdc_filter.archive.formats.table.read.mapping import ChannelMap, StatusMap
from pdc_filter.recovery.channels import Channels, Kind

_KINDS = {"frequency": Kind.FREQ, "rocof": Kind.DFREQ}
_LISTED = 6  # names in one line of the description


@dataclass(frozen=True)
class FoundChannels:
    mapping: ChannelMap
    channel_names: list[str]
    pmu_names: list[str]
    extra_names: list[str]
    notes: list[str]


def _kind(field: Field) -> int:
    phasor = Kind.V_MAG if field.role in ("magnitude", "real") else Kind.V_ANGLE
    return _KINDS.get(field.role, phasor + (field.meaning.quantity == "current"))


def _channel_name(field: Field) -> str:
    """A rectangular phasor is read as magnitude and angle, so its channels cannot keep their columns' names."""
    if field.role not in ("real", "imaginary") or field.partner is None:
        return field.name
    real = field if field.role == "real" else field.partner
    stem = re.sub(r"(?i)real(?:teil)?\.?|(?<![a-z])re(?![a-z])|\[.*\]|\(\w*\)", " ", real.name).strip(" _.:-")
    return f"{' '.join(stem.split())} {'magnitude' if field is real else 'angle'}".strip()


def _listing(names: list[str]) -> str:
    names = list(dict.fromkeys(names))
    return ", ".join(map(quoted, names[:_LISTED])) + f" and {len(names) - _LISTED} more" * (len(names) > _LISTED)


def _scopes(fields: list[Field], measured: list[Field]) -> dict[Field, list[Field]]:
    statuses: dict[int, list[Field]] = {}
    for field in fields:
        if field.role in STATUSES:
            statuses.setdefault(field.scope, []).append(field)
    scopes: dict[Field, list[Field]] = {}
    for scope, some in statuses.items():
        # A scope under -1 is a quality beside each value, in a table with one signal a row.
        members = [f for f in measured if (f.scope == scope if scope >= -1 else f.terminal == some[0].terminal)]
        scopes |= status_scopes(some, members) if members else {}
    return scopes


def _styles(statuses: list[Field], base: str | None) -> dict[Field, StatusStyle]:
    """A column has one style for all its terminals, except where it holds every kind of signal."""
    alike: dict[tuple[int, tuple[str, ...]], list[Field]] = {}
    for status in statuses:
        alike.setdefault((status.column, status.meaning.words), []).append(status)
    styles: dict[Field, StatusStyle] = {}
    for some in alike.values():
        styles |= dict.fromkeys(some, status_style(some[0], [text for field in some for text in field.texts], base))
    return styles


def _hide_unusable(measured: list[Field], scopes: dict[Field, list[Field]], styles: dict[Field, StatusStyle]) -> None:
    """Keep flagged values out of the samples from which units are learnt."""
    for status, members in scopes.items():
        flagged = styles[status].read(status.texts) & FLAGGED != 0
        for field in members:
            if field.terminal == status.terminal:
                field.values[flagged] = np.nan
    for field in measured:
        low, high = plausible_range(field)
        odd = (field.values < low) | (field.values > high)
        field.values[(np.isin(field.values, SENTINELS) & odd) | (abs(field.values) >= 1e30)] = np.nan


def _notes(fields: list[Field], measured: list[Field], styles: dict[Field, StatusStyle], pmus: int) -> list[str]:
    def label(field: Field) -> str:
        quantity = f"{field.meaning.quantity or 'voltage'} "
        if field.partner:
            return f"{quantity}phasor{' (rectangular)' * (field.role == 'real')}"
        return {"frequency": "frequency", "rocof": "ROCOF"}.get(field.role, f"lone {quantity}{field.role}")

    counts = Counter(label(field) for field in measured if not field.partner or field.role in ("magnitude", "real"))
    notes = [
        f"Channels: {len(measured)} in {pmus} PMU{'s' * (pmus > 1)}: "
        + ", ".join(f"{n} x {k}" for k, n in counts.items())
    ]
    unsure = [f.name for f in measured if f.role not in _KINDS and not f.meaning.quantity and f.pmu_name is None]
    if unsure:
        notes.append(f"Taken as voltages, for want of a name or unit (see --column): {_listing(unsure)}")
    for said in dict.fromkeys(style.describe() for style in styles.values()):
        notes.append(f"Status: {_listing([s.name for s, style in styles.items() if style.describe() == said])}: {said}")
    used = {*measured, *styles}
    others = [field.name for field in fields if field not in used and any(field.texts)]
    return notes + [f"Kept as they are, never estimated (see --column): {_listing(others)}"] * bool(others)


def map_channels(
    fields: list[Field], terminal_names: list[str], rate: float, style: NumberStyle, options: TableOptions
) -> FoundChannels:
    """`terminal_names` is empty unless each terminal is a PMU.

    Raises:
        PdcFilterError: a role, a status or a unit is in doubt.
    """
    markers = [value for value in map(NumberStyle(style.decimal).parse, options.missing) if value is not None]
    for field in fields:
        field.values[np.isin(field.values, markers)] = np.nan
    measured = settle_roles(fields)
    scopes = _scopes(fields, measured)
    styles = _styles(list(scopes), options.status_base)
    _hide_unusable(measured, scopes, styles)
    settle_differences(measured)
    pmus, pmu_names = assign_pmus(measured, list(scopes), terminal_names)
    units = find_units(measured, pmus, rate, options.nominal_hz, options.angle_unit)
    number = {field: index for index, field in enumerate(measured)}
    columns, status_columns = sorted({f.column for f in measured}), sorted({status.column for status in scopes})
    partners = [number[field.partner] if field.partner else -1 for field in measured]
    low, high = np.array([plausible_range(field) for field in measured]).T
    extras = [f for f in fields if f not in number and f not in scopes and (len(f.known) or f.name.endswith(EXTRA))]
    extra_columns = sorted({field.column for field in extras})
    extra_terminals = np.array([field.terminal for field in extras], dtype=np.int64)
    mapping = ChannelMap(
        extra_columns=extra_columns,
        extra_places=(extra_terminals, np.searchsorted(extra_columns, [field.column for field in extras])),
        channels=Channels(
            np.array([_kind(f) for f in measured]), np.array(pmus), np.array(partners), rate, units.nominal_hz
        ),
        columns=columns,
        terminal=np.array([field.terminal for field in measured]),
        index=np.searchsorted(columns, [field.column for field in measured]),
        scale=np.array([units.scale[field] for field in measured]),
        offset=np.array([units.offset[field] for field in measured]),
        low=low,
        high=high,
        real=np.flatnonzero([field.role == "real" for field in measured]),
        templates=[_template(field, style) for field in measured],
        markers=markers,
        status_columns=status_columns,
        statuses=[
            StatusMap(s.terminal, status_columns.index(s.column), styles[s], np.array([number[f] for f in members]))
            for s, members in scopes.items()
        ],
    )
    names = unique([name or f"PMU {index + 1}" for index, name in enumerate(pmu_names)])
    notes = _notes(fields, measured, styles, len(names))
    channel_names = unique([_channel_name(field) for field in measured])
    extra_names = unique([field.name.removesuffix(EXTRA).strip() for field in extras])
    return FoundChannels(mapping, channel_names, names, extra_names, notes[:1] + units.notes + notes[1:])


def _template(field: Field, style: NumberStyle) -> str:
    if field.pmu_name is not None:
        return "%r"
    usable = np.flatnonzero(np.isfinite(field.values))[:200]
    typed = any("." in field.texts[row] and style.decimal == "," and "," not in field.texts[row] for row in usable[:5])
    return number_template([field.texts[row] for row in usable], NumberStyle() if typed else style)
