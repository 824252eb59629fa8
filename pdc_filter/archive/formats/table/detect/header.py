"""Where the data starts, and what its columns are called."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import islice
from typing import Self

from pdc_filter.archive.formats.table import marks
from pdc_filter.archive.formats.table.cells import Cell, is_marker, is_numberlike, text_of, unguard
from pdc_filter.archive.formats.table.read.blocks import MAX_COLUMNS, Extent
from pdc_filter.archive.formats.table.read.layout import Header
from pdc_filter.archive.formats.table.stamps import is_stamplike, is_value
from pdc_filter.archive.interpret.names import is_time_name
from pdc_filter.archive.interpret.units import unit_of
from pdc_filter.archive.labels import printable
from pdc_filter.errors import PdcFilterError

MAX_ROWS_ABOVE = 1000  # some exports list every signal above the table
_JUDGED_COLUMNS = 300
_RUN = 5  # a title block may hold a few rows of numbers; the data is the first run this long
Rows = list[list[str]]


def _is_word(text: str) -> bool:
    return not (is_marker(text) or is_value(text))


def _length(row: list[str]) -> int:
    """The cells up to the last that is filled."""
    return next((len(row) - back for back, cell in enumerate(reversed(row)) if cell), 0)


@dataclass(frozen=True)
class _Body:
    """What the rows of data look like, by some rows well below the top.

    Attributes:
        columns: those that hold values; of a wide table, the first few hundred.
        lead: the first that holds times as text if `is_stamped`, and otherwise the first of all.
    """

    columns: list[int]
    lead: int
    is_stamped: bool

    @classmethod
    def of(cls, rows: Rows) -> Self:
        counts: Counter[int] = Counter()
        for row in rows:
            counts.update(islice((column for column, cell in enumerate(row) if is_value(cell)), _JUDGED_COLUMNS))
        if not counts:
            raise PdcFilterError("it has no rows of numbers; export the data again, or check --separator and --sheet")
        most = max(counts.values())
        columns = sorted(column for column, count in counts.items() if 3 * count >= most)
        stamped = [c for c in columns if any(is_stamplike(row[c]) for row in rows if len(row) > c)]
        return cls(columns, (stamped or columns)[0], bool(stamped))

    def is_data(self, row: list[str]) -> bool:
        if len(row) > self.lead and self.is_stamped and is_stamplike(row[self.lead]):
            return True
        cells = [row[column] for column in self.columns if column < len(row)]
        return 2 * sum(map(_is_word, cells)) < len(cells) or not any(cells)

    def is_names(self, row: list[str]) -> bool:
        return not self.is_data(row) and 2 * sum(map(_is_word, row)) >= max(len(self.columns), 3)

    def lacks_only_a_time(self, row: list[str]) -> bool:
        """Whether it is a row of data with a damaged time, such as "####" or "2024-0?-14"."""
        values = [row[column] if column < len(row) else "" for column in self.columns if column != self.lead]
        time = row[self.lead] if len(row) > self.lead else ""
        return bool(time and values) and (is_marker(time) or time[0].isdigit()) and all(map(is_value, values))

    def can_start(self, row: list[str]) -> bool:
        if len(row) > 2 and all(cell == str(number) for number, cell in enumerate(row)):
            return False  # pandas numbers columns that have no names
        if len(row) <= self.lead or _is_word(row[self.lead]):
            return False
        if self.is_stamped:
            return is_stamplike(row[self.lead])
        return any(map(is_value, row)) and (bool(row[self.lead]) or self.lead > 0)


def _find_top(rows: Rows) -> int:
    filled = [index for index, row in enumerate(rows) if any(row)]
    body = _Body.of([rows[index] for index in filled[len(filled) // 2 :][-30:]])
    for position, index in enumerate(filled[:MAX_ROWS_ABOVE]):
        run = [rows[later] for later in filled[position : position + _RUN]]
        if body.can_start(run[0]) and body.is_data(run[0]) and not any(map(body.is_names, run)):
            while index > 1 and body.lacks_only_a_time(rows[index - 1]):
                index -= 1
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


def _labels(rows: Rows, index: int, width: int, spanning: bool) -> list[str]:
    """One header row's label for each column. If it is `spanning`, a label also covers the empty cells after it."""
    row = [printable(unguard(cell)) for cell in rows[index][:width]] + [""] * (width - len(rows[index]))
    if len(row[0]) > 1:
        row[0] = row[0].lstrip("#%/ ")
    row = ["" if re.fullmatch(r"Unnamed: \d+\w*", cell) else cell for cell in row]
    carried = ""
    for column, cell in enumerate(row if spanning else ()):
        if cell:
            carried = "" if is_time_name(cell) else cell
        row[column] = cell or carried
    return row


def _names(labels: Rows, width: int) -> list[str]:
    """Each column's labels on one line, with those of a row of units in brackets."""
    parts: Rows = [[] for _ in range(width)]
    for index, row in enumerate(labels):
        filled = [label for label in row if label]
        is_units = index > 0 and 2 * sum(unit_of(label) is not None for label in filled) > len(filled)
        for column, label in enumerate(row):
            if label:
                parts[column].append(f"[{label.strip('[]()')}]" if is_units else label)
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
    headings = [*header.headings, *names[len(header.headings) :]]
    return replace(header, extent=replace(header.extent, width=width + 1), names=names, headings=headings)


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
    labels = [_labels(rows, index, width, spanning=index < (name_row or 0)) for index in header_rows]
    headings = ["\n".join(row[column] for row in labels) for column in range(width)]
    return Header(Extent(top, width, needed), _names(labels, width), headings, name_row, header_rows)
