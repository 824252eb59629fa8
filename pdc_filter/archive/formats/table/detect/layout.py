"""Working out a table from its first rows: the steps in order, and their result."""

import re
from collections import Counter
from dataclasses import replace
from fractions import Fraction
from itertools import islice

import numpy as np

from pdc_filter.archive.formats.table import marks, own_header
from pdc_filter.archive.formats.table.cells import (
    Cell,
    NumberStyle,
    detect_decimal,
    is_marker,
    is_numberlike,
    split_unit,
    text_of,
)
from pdc_filter.archive.formats.table.detect.channels import map_channels
from pdc_filter.archive.formats.table.detect.clocks import find_time
from pdc_filter.archive.formats.table.detect.header import find_header
from pdc_filter.archive.formats.table.detect.rate import find_grid
from pdc_filter.archive.formats.table.detect.terminals import find_terminal_columns, scan_terminals
from pdc_filter.archive.formats.table.grid import Grid, as_rate
from pdc_filter.archive.formats.table.options import TableOptions
from pdc_filter.archive.formats.table.read.blocks import Block, CellBlock, Source
from pdc_filter.archive.formats.table.read.layout import Header, Layout, RowLayout, Terminals
from pdc_filter.archive.formats.table.read.placing import place_rows
from pdc_filter.archive.formats.table.read.text import TextSource
from pdc_filter.archive.formats.table.read.times import TimeColumns, TimeReader
from pdc_filter.archive.formats.table.stamps import LEAP_SECOND, SECOND
from pdc_filter.archive.interpret.dialects import Dialect, read_headings
from pdc_filter.archive.interpret.fields import STATUSES, Field, apply_dialect, apply_given_roles
from pdc_filter.archive.interpret.names import meaning_of
from pdc_filter.archive.interpret.units import NO_UNIT, Unit, unit_of
from pdc_filter.archive.labels import printable, quoted, selects
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Floats

_SAMPLE_CELLS = 1_000_000
_STUDIED_CELLS = 150_000  # of the sample; a wide table shows its units in fewer rows
_UNIT_ROWS = 50

Rows = list[list[Cell]]


def _marks_column(names: list[str], sample: Block, options: TableOptions) -> int | None:
    for column, name in reversed(list(enumerate(names))):
        ignored = any(role == "other" and selects(pattern, name, column) for pattern, role in options.roles)
        if name.lower().rstrip("_") == marks.NAME and not ignored:
            texts = set(sample.texts(column)) - {"0", "1"}
            return None if any(map(is_numberlike, texts)) else column
    return None


def _number_style(source: Source, rows: Rows, columns: list[int], options: TableOptions) -> NumberStyle:
    separator = source.form.separator if isinstance(source, TextSource) else None
    cells = (row[column] for row in rows[:300] for column in columns if column < len(row))
    texts = (cell.strip() for cell in cells if isinstance(cell, str))
    return NumberStyle(options.decimal or detect_decimal(texts, separator), tuple(map(str.strip, options.missing)))


def _first_rows(source: Source, header: Header) -> Rows:
    rows = [row for row in source.sample[header.extent.top :] if not all(is_marker(text_of(cell)) for cell in row)]
    return rows[: max(_SAMPLE_CELLS // header.extent.width, 1)]


def _timed(rows: Rows, sample: CellBlock, time: TimeColumns | None, width: int) -> tuple[CellBlock, list[int] | None]:
    """Those of the first rows that have a time, and their times."""
    if time is None:
        return sample, None
    times = TimeReader(time).read(sample)
    timed = np.flatnonzero(times > LEAP_SECOND)
    if not len(timed):
        raise PdcFilterError(f"no row has a whole, valid time in {time.label}; check --time-column and --date-order")
    if len(timed) < len(rows):
        sample = CellBlock([rows[row] for row in timed], width)
    return sample, times[timed].tolist()


def _grid(time: TimeColumns | None, samples: list[Block], free: list[int], options: TableOptions) -> Grid:
    if time is None:
        if options.rate is None:
            raise PdcFilterError(
                "no column holds the time; give --rate to count the rows, which hides absent ones, "
                "or name one with --time-column"
            )
        return Grid(as_rate(options.rate))
    sample = max(samples, key=len)
    times = TimeReader(time).read(sample)
    rows = list(zip(times.tolist(), *(sample.texts(column) for column in free[:40]), strict=True))
    repeats_differ = len(set(rows)) > 1.05 * len(set(times.tolist()))
    try:
        return find_grid(times, repeats_differ, options.rate)
    except PdcFilterError as error:
        raise PdcFilterError(f"in {time.label}, {error}") from None


def _is_signal_list(names: list[str], free: list[int], terminals: Terminals) -> int | None:
    """The column of values, if each row is one signal and its name, not the column's, says what it is."""
    roles = {column: meaning_of(names[column]).role for column in free}
    valued = [column for column in free if set(meaning_of(names[column]).words) & {"value", "val", "reading", "wert"}]
    if terminals.columns and valued and all(role in ("", "other", *STATUSES) for role in roles.values()):
        return valued[0]
    return None


def _unit_in_cells(texts: list[str]) -> Unit:
    """The unit that most of the filled cells end in."""
    if all(text[-1:].isdigit() for text in texts[:3]) and texts[-1][-1:].isdigit():
        return NO_UNIT
    filled = islice((text for text in texts if text[-1:].isdigit() or not is_marker(text)), _UNIT_ROWS)
    endings = Counter(split_unit(text)[1] for text in filled)
    return unit_of(endings.most_common(1)[0][0] if endings else "") or NO_UNIT


def _is_word(text: str) -> bool:
    return not is_marker(text) and not re.search(r"\d", text)


def _seconds(layout: RowLayout, sample: Block) -> Floats:
    if layout.time is None or layout.grid.coarse:
        return np.arange(len(sample)) / float(layout.grid.rate)
    times = TimeReader(layout.time).read(sample)
    return np.where(times > LEAP_SECOND, (times - times.max()) / SECOND, np.nan)


def _fields(layout: RowLayout, samples: list[Block], free: list[int]) -> tuple[list[Field], list[str]]:
    """A field for each terminal's cells in each free column, and the heading of each."""
    names, terminals = layout.header.names, layout.terminals
    value_column = _is_signal_list(names, free, terminals)
    most_rows = max(_STUDIED_CELLS // (len(samples) * max(len(free), 1)), 100)
    fields, headings = [], []
    for terminal, whole in enumerate(samples):
        sample = whole if len(whole) <= most_rows else CellBlock(whole.rows()[:most_rows], len(names))
        label = printable(terminals.names[terminal])
        texts = [sample.texts(column) for column in free]
        own_names = [label if column == value_column else names[column] for column in free]
        meanings = list(map(meaning_of, own_names, map(_unit_in_cells, texts)))
        sizes = np.broadcast_to([meaning.unit.size for meaning in meanings], (len(sample), len(free)))
        values = np.ascontiguousarray(sample.numbers(np.arange(len(sample)), free, layout.style, sizes).T)
        seconds = _seconds(layout, sample)
        for index, column in enumerate(free):
            name = own_names[index] or f"column {column + 1}"
            scope = terminal
            if value_column is not None:
                scope = -1 if column == value_column else -2 - terminal
            if column != value_column and len(terminals) > 1:
                name = f"{label}:{name}"
            field = Field(terminal, column, name, meanings[index], values[index], seconds, scope, texts=texts[index])
            field.holds_words = not len(field.known) and any(map(_is_word, field.texts[:200]))
            field.has_unit_in_cells = bool(split_unit(field.texts[0])[1])
            fields.append(field)
            headings.append(label if column == value_column else layout.header.headings[column])
    return fields, headings


def _read_dialect(fields: list[Field], headings: list[str], all_headings: list[str]) -> Dialect | None:
    """Where each row is a signal, only the signals' names are headings."""
    named = [index for index, field in enumerate(fields) if field.scope >= -1]
    dialect, signals = read_headings([headings[index] for index in named], all_headings)
    if dialect:
        apply_dialect([fields[index] for index in named], dialect, signals)
    return dialect


def _check_hidden_terminals(layout: RowLayout, sample: Block, free: list[int], options: TableOptions) -> None:
    """Rows that share a time are taken in turn, which is wrong if some column numbers their terminals."""
    is_settled = options.rate or options.terminal_column or len(layout.terminals) > 1
    if is_settled or not layout.grid.coarse or layout.time is None:
        return
    times = TimeReader(layout.time).read(sample).tolist()
    sharing = max(Counter(times).values())
    for column in free:
        texts = sample.texts(column)
        if len(set(texts)) <= sharing and len(set(zip(times, texts, strict=True))) == len(times):
            with_time = "+".join(f"#{each + 1}" for each in (*layout.time.columns, column))
            raise PdcFilterError(
                f"rows share their times, and {quoted(layout.header.names[column])} tells them apart; give "
                f"--terminal-column '#{column + 1}' if it names terminals, --time-column '{with_time}' if it counts "
                "frames, or --rate if the rows follow one another"
            )


def _find_rows(source: Source, header: Header, options: TableOptions) -> tuple[RowLayout, list[Block], list[int]]:
    """The layout of the rows, the first rows of each terminal, and the columns that are left for values."""
    names = header.names
    first_rows = _first_rows(source, header)
    sample = CellBlock(first_rows, header.extent.width)
    time, other_clocks = find_time(names, sample, options)
    header = replace(header, extent=replace(header.extent, counted=time is None))
    sample, times = _timed(first_rows, sample, time, header.extent.width)
    marks_column = _marks_column(names, sample, options)
    taken = {marks_column, *(time.columns if time else ()), *(c for clock in other_clocks for c in clock.time.columns)}
    free = [column for column in range(len(names)) if column not in taken]
    columns = find_terminal_columns(names, sample, times, free, options.terminal_column)
    terminals, samples = Terminals(), list[Block]([sample])
    if columns:
        terminals, samples = scan_terminals(source, header.extent, columns, time)
    free = [column for column in free if column not in columns]
    grid = _grid(time, samples, free, options)
    rows = RowLayout(
        header=header,
        style=_number_style(source, first_rows, free, options),
        time=time,
        grid=grid,
        other_clocks=other_clocks,
        is_rate_given=options.rate is not None,
        start_slot=round(Fraction(options.start_ns() or 0, SECOND) * grid.rate),
        terminals=terminals,
        marks_column=marks_column,
        sound_slots=None,
    )
    _check_hidden_terminals(rows, sample, free, options)
    return rows, samples, free


def find_layout(source: Source, options: TableOptions) -> Layout:
    """Raises: PdcFilterError: the table is not one of synchrophasors, or is ambiguous."""
    header = find_header(source.sample, source.top if source.top is not None else options.header_rows)
    if stated := own_header.read_time_name(header.names):
        rate, nominal_hz = options.rate or stated[0], options.nominal_hz or stated[1]
        options = replace(options, rate=rate, nominal_hz=nominal_hz, terminal_column="none")
    rows, samples, free = _find_rows(source, header, options)
    fields, headings = _fields(rows, samples, free)
    dialect = _read_dialect(fields, headings, header.headings)
    apply_given_roles(fields, options.roles, header.names)
    in_full = dialect is not None and dialect.in_full
    mapping, catalog, notes = map_channels(fields, rows, place_rows(source, rows, {}), options, in_full)
    top = header.extent.top
    form = [
        source.describe(),
        "decimal comma" * (rows.style.decimal == ","),
        f"{top} row{'s' * (top != 1)} above the data" * (source.top is None),
        f"named as by {dialect.name}" if dialect else "",
    ]
    said = f"Format: {'; '.join(filter(None, form))}"
    return Layout(**vars(rows), mapping=mapping, catalog=catalog, form=said, notes=notes)
