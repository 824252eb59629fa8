"""Working out a table from its first rows: the steps in order, and their result."""

from collections import Counter
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from pdc_filter.archive.formats.table import marks, own_header
from pdc_filter.archive.formats.table.cells import (
    NumberStyle,
    detect_decimal,
    is_marker,
    is_numberlike,
    printable,
    quoted,
    text_of,
)
from pdc_filter.archive.formats.table.detect.channels import FoundChannels, map_channels
from pdc_filter.archive.formats.table.detect.fields import STATUSES, Field, apply_given_roles
from pdc_filter.archive.formats.table.detect.header import Header, find_header
from pdc_filter.archive.formats.table.detect.names import meaning_of
from pdc_filter.archive.formats.table.detect.terminals import Terminals, find_terminal_columns, scan_terminals
from pdc_filter.archive.formats.table.detect.times import find_time
from pdc_filter.archive.formats.table.grid import Grid, as_rate, find_grid
from pdc_filter.archive.formats.table.options import TableOptions, selects
from pdc_filter.archive.formats.table.read.blocks import Block, CellBlock, Source
from pdc_filter.archive.formats.table.read.text import TextSource
from pdc_filter.archive.formats.table.read.times import TimeColumns, TimeReader
from pdc_filter.archive.formats.table.stamps import LEAP_SECOND, SECOND
from pdc_filter.errors import PdcFilterError

_STUDIED_CELLS = 150_000  # of the sample; a wide table shows its units in fewer rows


@dataclass(frozen=True)
class RowLayout:
    """Where the rows of a table are, and which slot and terminal each belongs to.

    Attributes:
        time: None if the rows are counted from `start_slot`.
        marks_column: the column in which an earlier run marked its estimates, or None.
    """

    header: Header
    style: NumberStyle
    time: TimeColumns | None
    grid: Grid
    start_slot: int
    terminals: Terminals
    marks_column: int | None


@dataclass(frozen=True)
class Layout(RowLayout, FoundChannels):
    """All that is needed to read a table. `notes` says what was decided, for the user."""


def _marks_column(names: list[str], sample: Block, options: TableOptions) -> int | None:
    for column, name in reversed(list(enumerate(names))):
        ignored = any(role == "other" and selects(pattern, name, column) for pattern, role in options.roles)
        if name.lower().rstrip("_") == marks.NAME and not ignored:
            texts = set(sample.texts(column)) - {"0", "1"}
            return None if any(map(is_numberlike, texts)) else column
    return None


def _number_style(source: Source, sample: Block, columns: list[int], options: TableOptions) -> NumberStyle:
    separator = source.form.separator if isinstance(source, TextSource) else None
    cells = (cell.strip() for column in columns for cell in sample.column(column)[:300] if isinstance(cell, str))
    return NumberStyle(options.decimal or detect_decimal(cells, separator), tuple(map(str.strip, options.missing)))


def _timed_sample(
    source: Source, header: Header, options: TableOptions
) -> tuple[Block, TimeColumns | None, list[int] | None]:
    """The first rows of data, the time columns, and the time of each of those rows."""
    extent = header.extent
    data = [row for row in source.sample[extent.top :] if not all(is_marker(text_of(cell)) for cell in row)]
    sample = CellBlock(data, extent.width)
    time = find_time(header.names, sample, options)
    if time is None:
        return sample, None, None
    times = TimeReader(time).read(sample)[0]
    timed = np.flatnonzero(times > LEAP_SECOND)
    if not len(timed):
        raise PdcFilterError("no row has a whole, valid time; check --time-column and --date-order")
    sample = sample if len(timed) == len(data) else CellBlock([data[row] for row in timed], extent.width)
    return sample, time, times[timed].tolist()


def _grid(time: TimeColumns | None, samples: list[Block], free: list[int], options: TableOptions) -> Grid:
    if time is None:
        if options.rate is None:
            raise PdcFilterError(
                "no column holds the time; give --rate to count the rows, or name one with --time-column"
            )
        return Grid(as_rate(options.rate))
    sample = max(samples, key=len)
    times = TimeReader(time).read(sample)[0]
    rows = list(zip(times.tolist(), *(sample.texts(column) for column in free[:40]), strict=True))
    repeats_differ = len(set(rows)) > 1.05 * len(set(times.tolist()))
    return find_grid(times, repeats_differ, options.rate)


def _is_signal_list(names: list[str], free: list[int], terminals: Terminals) -> int | None:
    """The column of values, if each row is one signal and its name, not the column's, says what it is."""
    roles = {column: meaning_of(names[column]).role for column in free}
    valued = [column for column in free if set(meaning_of(names[column]).words) & {"value", "val", "reading", "wert"}]
    if terminals.columns and valued and all(role in ("", "other", *STATUSES) for role in roles.values()):
        return valued[0]
    return None


def _fields(layout: RowLayout, samples: list[Block], free: list[int], own: bool) -> list[Field]:
    names, terminals = layout.header.names, layout.terminals
    value_column = _is_signal_list(names, free, terminals)
    rows = max(_STUDIED_CELLS // (len(samples) * max(len(free), 1)), 100)
    fields = []
    for terminal, whole in enumerate(samples):
        sample = whole if len(whole) <= rows else CellBlock(whole.rows()[:rows], len(names))
        seconds = np.arange(len(sample)) / float(layout.grid.rate)
        if layout.time is not None and not layout.grid.coarse:
            times = TimeReader(layout.time).read(sample)[0]
            seconds = np.where(times > LEAP_SECOND, (times - times.max()) / SECOND, np.nan)
        label = printable(terminals.names[terminal])
        for column in free:
            name = names[column] or f"column {column + 1}"
            meaning = meaning_of(label if column == value_column else names[column])
            if column == value_column:
                name = label
            elif len(terminals) > 1:
                name = f"{label}:{name}"
            texts = sample.texts(column)
            values = sample.any_numbers([column], layout.style, np.arange(len(sample)))[:, 0]
            field = Field(terminal, column, name, meaning, texts, values, seconds, terminal)
            if value_column is not None:
                field.scope = -1 if column == value_column else -2 - terminal
            if own and (stated := own_header.read_column_name(name)):
                field.pmu_name, field.meaning, field.given = *stated, True
            fields.append(field)
    return fields


def _check_hidden_terminals(layout: RowLayout, sample: Block, free: list[int], options: TableOptions) -> None:
    """Rows that share a time are taken in turn, which is wrong if some column numbers their terminals."""
    if (
        not layout.grid.coarse
        or layout.time is None
        or options.rate
        or options.terminal_column
        or len(layout.terminals) > 1
    ):
        return
    times = TimeReader(layout.time).read(sample)[0].tolist()
    sharing = max(Counter(times).values())
    for column in free:
        texts = sample.texts(column)
        if len(set(texts)) <= sharing and len(set(zip(times, texts, strict=True))) == len(times):
            raise PdcFilterError(
                f"rows share their times, and {quoted(layout.header.names[column])} tells them apart; give "
                f"--terminal-column '#{column + 1}' if it names terminals, or --rate if the rows follow one another"
            )


def _time_notes(layout: RowLayout, options: TableOptions) -> list[str]:
    grid = layout.grid
    counted = f"none; rows are counted from {options.start or '1970-01-01 (see --start)'}"
    notes = [
        f"Time: {layout.time.description if layout.time else counted}",
        f"Rate: {float(grid.rate):g} rows a second",
    ]
    if grid.coarse:
        notes[1] += f"; times seem {'rounded' if grid.rounded else 'cut'} to {grid.resolution_ns / SECOND:g} s"
        notes[1] += ", so rows that share one are taken in turn"
    if abs(grid.phase) > 0.1 and abs(grid.phase) * SECOND / grid.rate > grid.resolution_ns:
        notes[1] += f"; times lie {1000 * grid.phase / grid.rate:+.1f} ms from their slots"
    if len(layout.terminals) > 1:
        columns = " and ".join(quoted(layout.header.names[column]) for column in layout.terminals.columns)
        notes.append(f"Rows: one for each of the {len(layout.terminals)} values of {columns}")
    if layout.marks_column is not None:
        notes.append(f"Earlier estimates: marked in '{marks.NAME}'")
    return notes


def find_layout(source: Source, options: TableOptions) -> Layout:
    """Raises: PdcFilterError: the table is not one of synchrophasors, or is ambiguous."""
    header = find_header(source.sample, source.top if source.top is not None else options.header_rows)
    names, extent = header.names, header.extent
    if stated := own_header.read_time_name(names):
        rate, nominal_hz = options.rate or stated[0], options.nominal_hz or stated[1]
        options = replace(options, rate=rate, nominal_hz=nominal_hz, terminal_column="none")
    sample, time, times = _timed_sample(source, header, options)
    marks_column = _marks_column(names, sample, options)
    free = [column for column in range(extent.width) if column not in (*(time.columns if time else ()), marks_column)]
    columns = find_terminal_columns(names, sample, times, free, options.terminal_column)
    terminals, samples = scan_terminals(source, extent, columns, time) if columns else (Terminals(), [sample])
    free = [column for column in free if column not in columns]
    grid = _grid(time, samples, free, options)
    start_slot = round(Fraction(options.start_ns() or 0, SECOND) * grid.rate)
    style = _number_style(source, sample, free, options)
    rows = RowLayout(header, style, time, grid, start_slot, terminals, marks_column)
    _check_hidden_terminals(rows, sample, free, options)

    fields = _fields(rows, samples, free, own=stated is not None)
    apply_given_roles(fields, options.roles, names)
    signals = any(field.scope != field.terminal for field in fields)
    labels = [printable(name) for name in terminals.names] if columns and not signals else []
    found = map_channels(fields, labels, float(grid.rate), style, options)

    above = f"; {extent.top} row{'s' * (extent.top != 1)} above the data" * (source.top is None)
    notes = [f"Format: {source.describe()}{'; decimal comma' * (style.decimal == ',')}{above}"]
    return Layout(**vars(rows), **vars(replace(found, notes=notes + _time_notes(rows, options) + found.notes)))
