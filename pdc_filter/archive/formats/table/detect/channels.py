"""From the fields of a table to its channels: roles, phasors, statuses, PMUs and units, in that order."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable

import numpy as np

from c37118 import DigitalWord
from pdc_filter.archive.content import Catalog, Extra
from pdc_filter.archive.formats.table.cells import NumberStyle, is_marker, number_template
from pdc_filter.archive.formats.table.detect.description import describe_columns
from pdc_filter.archive.formats.table.detect.pmus import assign_pmus, pmus_of_extras
from pdc_filter.archive.formats.table.detect.status import count_values, status_scopes, status_style
from pdc_filter.archive.formats.table.options import TableOptions
from pdc_filter.archive.formats.table.own_header import EXTRA, TIME_QUALITY
from pdc_filter.archive.formats.table.read.layout import RowLayout
from pdc_filter.archive.formats.table.read.mapping import ChannelMap, OtherColumns, StatusMap
from pdc_filter.archive.formats.table.read.placing import Placed
from pdc_filter.archive.formats.table.read.times import HOUR
from pdc_filter.archive.formats.table.status import FLAGGED, StatusStyle
from pdc_filter.archive.interpret.checks import check_phasors
from pdc_filter.archive.interpret.fields import MEASURED, STATUSES, Field, channels_of, settle_roles
from pdc_filter.archive.interpret.fillers import HUGE, is_sentinel
from pdc_filter.archive.interpret.names import is_terminal_name
from pdc_filter.archive.interpret.phasors import pair_halves
from pdc_filter.archive.interpret.scales import Said, find_units, settle_differences
from pdc_filter.archive.labels import printable, quoted, unique
from pdc_filter.errors import PdcFilterError

_DATE_NAMES = (("date",), ("year",), ("month",), ("day",))
_SPELLING_ROWS = 200

Scopes = dict[Field, list[Field]]


def _channel_name(field: Field) -> str:
    """A rectangular phasor is read as magnitude and angle, so its channels cannot keep their columns' names."""
    if field.role not in ("real", "imaginary") or field.partner is None:
        return field.name
    real = field if field.role == "real" else field.partner
    stem = re.sub(r"(?i)real(?:teil)?\.?|(?<![a-z])re(?![a-z])|\[.*\]|\(\w*\)", " ", real.name).strip(" _.:-")
    return f"{' '.join(stem.split())} {'magnitude' if field is real else 'angle'}".strip()


def _scopes(fields: list[Field], measured: list[Field]) -> Scopes:
    statuses: dict[int, list[Field]] = defaultdict(list)
    members: dict[int, list[Field]] = defaultdict(list)
    for field in fields:
        if field.role in STATUSES:
            statuses[field.scope].append(field)
    for field in measured:
        members[field.scope].append(field)
        if field.scope == -1:  # each row is a signal, and may have a quality beside its value
            members[-2 - field.terminal].append(field)
    scopes: Scopes = {}
    for scope, some in statuses.items():
        scopes |= status_scopes(some, members[scope]) if members[scope] else {}
    return scopes


def _styles(statuses: list[Field], base: str | None) -> dict[Field, StatusStyle]:
    """One exporter spells all its statuses alike, so those of one kind are judged together."""
    alike: dict[tuple[object, ...], list[Field]] = {}
    for status in statuses:
        kind = tuple(word for word in status.meaning.words if word not in status.meaning.stem)
        alike.setdefault((status.role, status.origin, status.spelling or kind), []).append(status)
    styles: dict[Field, StatusStyle] = {}
    for some in alike.values():
        seen: Counter[str] = Counter()
        for status in some:
            seen.update(status.seen)
        style = status_style(max(some, key=lambda status: len(status.seen)), seen, base)
        styles |= dict.fromkeys(some, style)
    return styles


def _plausible_range(column: Field) -> tuple[float, float]:
    """Within this range a sentinel, such as 9999, may be a real value."""
    known = column.known
    known = known[~is_sentinel(known) & (abs(known) < HUGE)]
    if not len(known):
        return (0.0, np.inf) if column.role == "magnitude" else (0.0, 0.0)
    if column.role in ("real", "imaginary"):  # as a phasor turns they pass through everything; see `is_filler`
        return -np.inf, np.inf
    low, high = float(known.min()), float(known.max())
    if column.role == "magnitude":
        return max(low / 2, 0.0), 2 * high
    return (-np.inf, np.inf) if column.role == "angle" and high - low > 361 else (low - abs(low), high + abs(high))


def _hide_unusable(measured: list[Field], scopes: Scopes, styles: dict[Field, StatusStyle]) -> None:
    """Keep flagged values out of the samples from which units are learnt, unless there are no others."""
    for status, members in scopes.items():
        flags = {text: bool(styles[status].read(text) & FLAGGED) for text in set(status.texts)}
        if any(flags.values()) and not all(flags.values()):
            flagged = [flags[text] for text in status.texts]
            for field in members:
                if field.terminal == status.terminal:
                    field.values[flagged] = np.nan
    for field in measured:
        low, high = _plausible_range(field)
        odd = (field.values < low) | (field.values > high)
        field.values[(odd & is_sentinel(field.values)) | (abs(field.values) >= HUGE)] = np.nan


def _template(field: Field, style: NumberStyle, in_full: bool) -> str:
    if in_full:
        return "%r"
    rows = np.flatnonzero(np.isfinite(field.values))[:_SPELLING_ROWS].tolist()
    texts = list(dict.fromkeys(field.texts[row] for row in rows))
    is_typed = style.decimal == "," and any("." in text and "," not in text for text in texts[:5])
    return number_template(texts, NumberStyle() if is_typed else style)


def _is_counter(field: Field) -> bool:
    """Whether it rises or falls with every row, as a row number or a time of arrival does."""
    steps = np.diff(field.known)
    is_far_from_zero = len(steps) > 2 and abs(field.known[0]) > 1e8
    is_whole = len(steps) > 2 and not (steps % 1).any()
    return (is_far_from_zero or is_whole) and max((steps > 0).mean(), (steps < 0).mean()) > 0.9


def _extra(field: Field, pmu: int, is_covered: bool) -> Extra:
    """A column that we wrote names its PMU, and says if it is a digital word."""
    if not field.name.endswith(EXTRA):
        return Extra(pmu, field.name, is_covered=is_covered and not _is_counter(field))
    name = field.name.removesuffix(EXTRA).strip().removeprefix(f"{field.device}:")
    return Extra(pmu, name, DigitalWord() if re.fullmatch(r"DIGITAL\d+", name) else None)


def _covered(extras: list[Field], measured: list[Field], pmus: list[int]) -> list[bool]:
    """Whether each other column is surely its PMU's: it names the device, or its row has no other PMU."""
    devices = {field.device for field in measured if field.device}
    owners = Counter(terminal for terminal, _ in {(f.terminal, pmu) for f, pmu in zip(measured, pmus, strict=True)})
    return [field.device in devices or owners[field.terminal] == 1 for field in extras]


def _other_columns(
    others: list[Field], extras: list[Field], pmus: list[int], templates: list[str], rows: RowLayout
) -> OtherColumns:
    filled: list[set[int]] = [set() for _ in range(len(rows.terminals))]
    hour = rows.time.columns[0] if rows.time and rows.time.parts[0].unit_ns == HOUR else 0  # the date leads it
    identities, states = set(), set()
    for field in others:
        if 2 * sum(text != "" and not is_marker(text) for text in field.texts) <= len(field.texts):
            continue
        filled[field.terminal].add(field.column)
        if len(set(field.texts)) > max(len(field.texts) / 4, 1):
            continue
        is_date = field.meaning.words in _DATE_NAMES or hour - 3 <= field.column < hour
        if is_date or is_terminal_name(field.name.rpartition(":")[2]):
            identities.add(field.column)
        elif not len(field.known):
            states.add(field.column)
    columns = sorted({field.column for field in extras})
    return OtherColumns(
        columns=columns,
        terminal=np.array([field.terminal for field in extras], dtype=np.int64),
        index=np.searchsorted(columns, [field.column for field in extras]),
        pmu=np.array(pmus, dtype=np.int64),
        templates=[template * (not _is_counter(field)) for field, template in zip(extras, templates, strict=True)],
        identities=sorted(identities),
        states=sorted(states),
        filled=filled,
    )


def _status_maps(
    scopes: Scopes, styles: dict[Field, StatusStyle], measured: list[Field], pmus: list[int]
) -> list[StatusMap]:
    number = {field: index for index, field in enumerate(measured)}
    index = {column: index for index, column in enumerate(sorted({status.column for status in scopes}))}
    owners, sizes = np.array(pmus), np.bincount(pmus)
    maps = []
    for status, members in scopes.items():
        channels = np.array([number[field] for field in members])
        own, counts = np.unique(owners[channels], return_counts=True)
        whole = own[counts == sizes[own]]
        maps.append(StatusMap(status.terminal, index[status.column], styles[status], channels, own, whole))
    return maps


def _measured(fields: list[Field]) -> list[Field]:
    """Raises: PdcFilterError: there are none."""
    measured = [field for field in fields if field.role in MEASURED]
    if not measured:
        numeric = next((field for field in fields if len(field.known)), None)
        if numeric is None:
            raise PdcFilterError("it has no columns of numbers besides the time; check --separator and --decimal")
        label = f"#{numeric.column + 1}" if all(f.scope == f.terminal for f in fields) else numeric.name
        raise PdcFilterError(
            f"no column name, such as {quoted(numeric.name)}, says what it measures; give each a role, as in "
            f"--column '{label}=voltage-magnitude' or --column '*=angle'"
        )
    return measured


def map_channels(
    fields: list[Field], rows: RowLayout, blocks: Iterable[Placed], options: TableOptions, in_full: bool
) -> tuple[ChannelMap, Catalog, list[str]]:
    """The mapping, the catalog, and lines that describe them. `in_full` says that we wrote the table.

    `blocks` are the whole table, which is read only if a status needs it.

    Raises:
        PdcFilterError: a role, a status or a unit is in doubt.
    """
    style, rate = rows.style, float(rows.grid.rate)
    markers = [value for value in map(NumberStyle(style.decimal).parse, options.missing) if value is not None]
    for field in fields if markers else ():
        field.values[np.isin(field.values, markers)] = np.nan
    settle_roles(fields)
    pair_halves(fields)
    measured = _measured(fields)
    count_values(fields, blocks)
    scopes = _scopes(fields, measured)
    styles = _styles(list(scopes), options.status_base)
    _hide_unusable(measured, scopes, styles)
    settle_differences(measured)
    each_terminal_is_a_pmu = bool(rows.terminals.columns) and all(field.scope == field.terminal for field in fields)
    pmus, pmu_names = assign_pmus(measured, scopes, list(map(printable, rows.terminals.names)) * each_terminal_is_a_pmu)
    pmu_names = unique([name or f"PMU {index + 1}" for index, name in enumerate(pmu_names)])
    units = find_units(measured, pmus, rate, Said(options.nominal_hz, options.angle_unit, is_own=in_full))
    check_phasors(fields, measured, pmus, units)

    used = {*measured, *scopes}
    others = [field for field in fields if field not in used]
    extras = [field for field in others if len(field.known) or field.name.endswith(EXTRA)]
    quality = [field for field in extras if field.name == f"{TIME_QUALITY} {EXTRA}"][:1]
    extras = [field for field in extras if field not in quality] + quality
    extra_pmus = pmus_of_extras(extras, measured, pmus)
    extra_templates = [_template(field, style, in_full) for field in extras]
    columns = sorted({field.column for field in measured})
    low, high = np.array([_plausible_range(field) for field in measured]).T
    mapping = ChannelMap(
        channels=channels_of(measured, pmus, rate, units.nominal_hz),
        columns=columns,
        terminal=np.array([field.terminal for field in measured]),
        index=np.searchsorted(columns, [field.column for field in measured]),
        scale=np.array([units.scale[field] for field in measured]),
        offset=np.array([units.offset[field] for field in measured]),
        cell_size=np.array([field.meaning.unit.size for field in measured]),
        low=low,
        high=high,
        real=np.flatnonzero([field.role == "real" for field in measured]),
        templates=[_template(field, style, in_full) for field in measured],
        markers=markers,
        status_columns=sorted({status.column for status in scopes}),
        statuses=_status_maps(scopes, styles, measured, pmus),
        others=_other_columns(others, extras, extra_pmus, extra_templates, rows),
    )
    listed = list(map(_extra, extras[: len(extras) - len(quality)], extra_pmus, _covered(extras, measured, pmus)))
    channel_names = unique([_channel_name(field) for field in measured])
    catalog = Catalog(mapping.channels, channel_names, pmu_names, range(1, len(pmu_names) + 1), listed)
    return mapping, catalog, describe_columns(fields, measured, styles, pmu_names, units)
