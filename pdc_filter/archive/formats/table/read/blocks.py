"""What every type of table offers: its first rows as cells, and then all its rows in blocks.

Blank rows are in no block, so they cost nothing further on. A file that is small but stands for a great deal,
by packing or by leaving cells out, is refused as soon as that shows.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from pdc_filter.archive.formats.table.cells import Cell, NumberStyle, text_of
from pdc_filter.archive.formats.table.read.spans import Spans
from pdc_filter.archive.formats.table.stamps import LONGEST_STAMP, Texts
from pdc_filter.archive.labels import quoted
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Floats, Ints

MAX_COLUMNS = 16_383  # what a worksheet holds, less the column that marks estimates
BLOCK_CELLS = 250_000  # a block of Python objects then takes some tens of megabytes
SAMPLE_ROWS = 4000  # over half a minute at 120 rows a second
FREE_BYTES = 20 << 20  # any file may unpack to this much, which takes a few seconds at worst
MOST_PACKING = 300  # measurements pack 3 to 20 times, and mostly dead channels some 100 times
FREE_CELLS = 4_000_000  # any table may leave out this many
_CELLS_FOR_EACH_WRITTEN = 20


def require_modest_packing(unpacked_bytes: int, file_bytes: int) -> None:
    if unpacked_bytes > max(FREE_BYTES, MOST_PACKING * file_bytes):
        raise PdcFilterError(
            f"it unpacks to over {MOST_PACKING} times its size, which measurements do not; "
            "delete its empty or repeated content, or save it as plain CSV"
        )


def require_modest_padding(cells: int, written_cells: int) -> None:
    if cells > FREE_CELLS + _CELLS_FOR_EACH_WRITTEN * written_cells:
        raise PdcFilterError("millions of its cells are empty; delete the rows and columns that hold no data")


@dataclass(frozen=True)
class Extent:
    """Where the data is.

    Attributes:
        top: the number of rows above it.
        width: its columns.
        needed: how many cells a row needs to reach the last column that is usually filled.
        counted: rows are counted for want of a time, so one of empty cells is no blank row.
    """

    top: int
    width: int
    needed: int
    counted: bool = False


class Block(ABC):
    """Consecutive rows. Wherever several rows or columns are asked for, they must be in rising order.

    Attributes:
        places: (rows,), the index of each in the file.
        progress: the share of the file that has been read after the last.
    """

    places: Ints
    progress: float = 0.0

    def __len__(self) -> int:
        return len(self.places)

    @property
    @abstractmethod
    def spans(self) -> Spans:
        """(rows, columns), every cell as text."""

    @abstractmethod
    def rows(self) -> list[list[Cell]]:
        """The cells of each row, at least as many as the table is wide."""

    def cells(self, rows: Ints, columns: list[int]) -> Spans:
        return self.spans.pick(rows, columns)

    def column(self, column: int) -> Spans:
        return self.cells(np.arange(len(self)), [column])[:, 0]

    def texts(self, column: int) -> list[str]:
        return self.column(column).texts()

    def stamps(self, column: int) -> Texts:
        """A column of times, in the form that is quickest to parse."""
        cells = self.column(column)
        letters = cells.letters(LONGEST_STAMP)
        return letters if letters.view(np.uint8).max(initial=0) < 128 else cells.texts()

    def numbers(
        self, rows: Ints, columns: list[int], style: NumberStyle, scales: Floats | None = None, strict: bool = False
    ) -> Floats:
        """The values (rows, columns), with NaN for a cell that is no number.

        A cell that states its own unit is converted to the unit of size `scales` (rows, columns), if they are given.

        Raises:
            PdcFilterError: a cell holds digits but is no number, and `strict` is set.
        """
        cells = self.cells(rows, columns)
        values, odd = cells.plain_numbers(style.decimal)
        if not odd.any():
            return values
        texts, which = cells[odd].distinct()
        numbers, units = zip(*map(style.parse_with_unit, texts), strict=True)
        unreadable = np.array([number is None for number in numbers])[which]
        if strict and unreadable.any():
            row, index = np.argwhere(odd)[unreadable.argmax()]
            raise _unreadable(self.places[rows[row]], columns[index], texts[which[unreadable.argmax()]], style)
        values[odd] = np.array(numbers, dtype=np.float64)[which]
        if scales is not None:
            sizes = np.array([unit.size if unit.kind else np.nan for unit in units])[which]
            values[odd] *= np.nan_to_num(sizes / scales[odd], nan=1.0)
        return values


def _unreadable(row: int, column: int, text: str, style: NumberStyle) -> PdcFilterError:
    cell = f"row {row + 1}, column {column + 1}: {quoted(text)}"
    if text.startswith("="):
        return PdcFilterError(f"{cell} is a formula with no saved value; open the file in a spreadsheet and save it")
    return PdcFilterError(
        f"{cell} is not a number with the decimal mark '{style.decimal}'; correct it, "
        f"or give --missing {quoted(text)} or --decimal"
    )


class CellBlock(Block):
    """Rows that are already cells."""

    def __init__(self, rows: Sequence[Sequence[Cell]], width: int, places: Sequence[int] = ()) -> None:
        self._rows = [[*row[:width], *[None] * (width - len(row))] for row in rows]
        self._width = width
        self.places = np.array(places or range(len(rows)), dtype=np.int64)

    @cached_property
    def _texts(self) -> list[str]:
        return [text_of(cell) for row in self._rows for cell in row]

    @cached_property
    def spans(self) -> Spans:
        return Spans.of(self._texts, self._width)

    def texts(self, column: int) -> list[str]:
        return self._texts[column :: self._width]

    def rows(self) -> list[list[Cell]]:
        return [list(row) for row in self._rows]


class Source(ABC):
    """A file of rows. It holds nothing open, so it can be pickled.

    Attributes:
        sample: the first rows, from the very top.
        top: the number of rows above the data, where the type of file fixes it.
        warnings: lines for the user.
    """

    path: Path
    sample: list[list[Cell]]
    top: int | None = None
    warnings: Sequence[str] = ()

    @abstractmethod
    def blocks(self, extent: Extent) -> Iterator[Block]:
        """The rows below the header. Every pass cuts them at the same places."""

    @abstractmethod
    def describe(self) -> str: ...
