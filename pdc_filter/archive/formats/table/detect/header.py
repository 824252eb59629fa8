"""Where the data starts, and what its columns are called."""

import re
from collections import Counter
from dataclasses import dataclass, replace

from pdc_filter.archive.formats.table import marks
from pdc_filter.archive.formats.table.cells import Cell, is_marker, is_numberlike, printable, text_of, unguard
from pdc_filter.archive.formats.table.detect.names import is_time_name, unit_of
from pdc_filter.archive.formats.table.read.blocks import MAX_COLUMNS, Extent
from pdc_filter.archive.formats.table.stamps import is_stamplike
from pdc_filter.errors import PdcFilterError

MAX_ROWS_ABOVE = 1000  # some exports list every signal above the table
_RUN = 5  # a title block may hold a few rows of numbers; the data is the first run this long
Rows = list[list[str]]


@dataclass(frozen=True)
class Header:
    """The rows above the data.

    Attributes:
        names: per column, its header cells joined from top to bottom; "" if it has none.
        name_row: the row that holds most of the names, or None.
        rows: every row that contributes to a name.
    """

    extent: Extent
    names: list[str]
    name_row: int | None
    rows: list[int]


def is_value(text: str) -> bool:
    return is_numberlike(text) or is_stamplike(text)


def _is_word(text: str) -> bool:
    return not (is_marker(text) or is_value(text))


def _length(row: list[str]) -> int:
    """The cells up to the last that is filled."""
    return next((len(row) - back for back, cell in enumerate(reversed(row)) if cell), 0)


def _find_top(rows: Rows) -> int:
    filled = [index for index, row in enumerate(rows) if any(row)]
    body = [rows[index] for index in filled[len(filled) // 2 :][-30:]]
    counts = Counter(column for row in body for column, cell in enumerate(row) if is_value(cell))
    if not counts:
        raise PdcFilterError("it has no rows of numbers; export the data again, or check --separator and --sheet")
    columns = sorted(column for column, count in counts.items() if 3 * count >= max(counts.values()))
    stamped = [c for c in columns if any(is_stamplike(row[c]) for row in body if len(row) > c)]
    lead = (stamped or columns)[0]

    def is_data(row: list[str]) -> bool:
        if len(row) > lead and stamped and is_stamplike(row[lead]):
            return True
        cells = [row[column] for column in columns if column < len(row)]
        return 2 * sum(map(_is_word, cells)) < len(cells) or not any(cells)

    def can_start(row: list[str]) -> bool:
        if row == [str(number) for number in range(len(row))] and len(row) > 2:
            return False  # pandas numbers columns that have no names
        if len(row) <= lead or _is_word(row[lead]):
            return False
        return is_stamplike(row[lead]) if stamped else any(map(is_value, row)) and (bool(row[lead]) or lead > 0)

    for position, index in enumerate(filled[:MAX_ROWS_ABOVE]):
        run = [rows[later] for later in filled[position : position + _RUN]]
        named_below = any(not is_data(row) and 2 * sum(map(_is_word, row)) >= max(len(columns), 3) for row in run)
        if can_start(run[0]) and is_data(run[0]) and not named_below:
            return index
    raise PdcFilterError(f"no data starts within {MAX_ROWS_ABOVE} rows; give --header-rows, or check --separator")


def _header_rows(rows: Rows, top: int, width: int) -> list[int]:
    """The rows just above the data that label columns, as opposed to titles and notes."""
    found: list[int] = []
    for index in reversed(range(top)):
        row = rows[index]
        labels = [column for column, cell in enumerate(row) if re.search(r"[\w°]", cell)]
        if not labels:
            if found and not any(row):
                break
            continue  # a rule of dashes, or a blank row under the names
        if labels == [0] and width > 1:
            if found or top - index > 2:
                break
            found.append(index)  # pandas puts the name of the index on a row of its own
        elif found and (_length(row) > width + 1 or _is_note(row, labels, width)):
            break
        else:
            found.append(index)
    lone = len(found) == 1 and width > 1 and _length(rows[found[0]]) == 1
    return [] if lone else found[::-1]


def _is_note(row: list[str], labels: list[int], width: int) -> bool:
    """Whether a row above the names is a key and its value, or a title with separators in it."""
    if labels[0] != 0 or labels != list(range(len(labels))) or len(labels) >= width:
        return False
    return not (is_time_name(row[0]) and len(row) >= width and not is_value(row[1]))


def _names(rows: Rows, header_rows: list[int], name_row: int | None, width: int) -> list[str]:
    parts: Rows = [[] for _ in range(width)]
    for index in header_rows:
        row = [printable(unguard(cell)) for cell in rows[index][:width]] + [""] * (width - len(rows[index]))
        row[0] = row[0].lstrip("#%/ ") if len(row[0]) > 1 else row[0]
        row = ["" if re.fullmatch(r"Unnamed: \d+\w*", cell) else cell for cell in row]
        labels = [cell for cell in row if cell]
        units = index != header_rows[0] and 2 * sum(unit_of(cell) is not None for cell in labels) > len(labels)
        spanning = name_row is not None and index < name_row
        label = ""
        for column, cell in enumerate(row):
            label = cell or (label if spanning else "")
            if label and (cell or not is_time_name(label)):
                parts[column].append(f"[{label.strip('[]()')}]" if units else label)
    return [" ".join(dict.fromkeys(part)) for part in parts]


def find_header(sample: list[list[Cell]], top: int | None) -> Header:
    """Split the first rows of a table into titles, header and data. `top` is the number above the data, if known.

    Raises:
        PdcFilterError: there is no data, or it is too wide.
    """
    if max(map(len, sample), default=0) > MAX_COLUMNS + 1:
        raise PdcFilterError(f"it has over {MAX_COLUMNS:,} columns; split it, with one row per time")
    rows = [[text_of(cell) for cell in row] for row in sample[: (top or 0) + 2 * MAX_ROWS_ABOVE + _RUN]]
    top = _find_top(rows) if top is None else top
    marked = next((row for row in reversed(rows[:top]) if len(row) > 1 and row[-1].rstrip("_") == marks.NAME), None)
    if marked is None:
        return _header(rows, top)
    # Our own last column has a name in one row only, and must not change how the other rows are understood.
    width = len(marked) - 1
    header = _header([row[:width] for row in rows], top)
    names = [*header.names, *[""] * (width - len(header.names)), marked[-1]]
    return replace(header, extent=replace(header.extent, width=width + 1), names=names)


def _header(rows: Rows, top: int) -> Header:
    data = [row for row in rows[top:] if any(row)]
    if not data:
        raise PdcFilterError("it has no rows of data; export it again, or check --header-rows")
    usual = Counter(map(len, data)).most_common(1)[0][0]
    needed = Counter(map(_length, data)).most_common(1)[0][0]
    header_rows = _header_rows(rows, top, max(needed, min(usual, max(map(_length, data)))))
    noted = (len(row) for row in data if not any(map(is_numberlike, row[usual:])))
    width = max(usual, *noted, *(len(rows[index]) for index in header_rows[-2:]))

    def naming(index: int) -> tuple[int, int]:
        names = {cell for cell in rows[index] if cell and unit_of(cell) is None}
        return sum(map(bool, rows[index][1:])) * (len(names) > 1), len(names)

    name_row = max(header_rows, key=naming, default=None)
    if name_row is not None and needed > len(rows[name_row]) > 1:
        raise PdcFilterError(
            f"row {name_row + 1} names {len(rows[name_row])} columns but the data has {needed}; "
            "name every column, or give --separator or --decimal"
        )
    return Header(Extent(top, width, needed), _names(rows, header_rows, name_row, width), name_row, header_rows)
