"""What every type of table offers: its first rows as cells, and then all its rows in blocks."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pdc_filter.archive.formats.table.cells import Cell, NumberStyle, UnreadableCell, quoted, text_of
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Floats

MAX_COLUMNS = 16_383  # what a worksheet holds, less the column that marks estimates
BLOCK_CELLS = 250_000  # a block of Python objects then takes some tens of megabytes
SAMPLE_ROWS = 4000  # over half a minute at 120 rows a second


@dataclass(frozen=True)
class Extent:
    """Where the data is.

    Attributes:
        top: the number of rows above it.
        width: its columns.
        needed: how many cells a row needs to reach the last column that is usually filled.
    """

    top: int
    width: int
    needed: int


class Block(ABC):
    """Consecutive rows. `first` is the index of the first in the file, and `progress` the size read after the last."""

    first: int
    progress: int

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def column(self, column: int) -> Sequence[Cell]: ...

    @abstractmethod
    def rows(self) -> list[list[Cell]]:
        """The cells of each row, as many as the table is wide."""

    def is_blank(self, row: int) -> bool:
        return False

    def texts(self, column: int) -> list[str]:
        return [text_of(cell) for cell in self.column(column)]

    def numbers(self, columns: Sequence[int], style: NumberStyle, wanted: np.ndarray) -> Floats:
        """The values (rows, columns) of the rows whose indices are `wanted`.

        Raises:
            PdcFilterError: a cell holds digits but is no number.
        """
        values = np.empty((len(wanted), len(columns)))
        picks = None if len(wanted) == len(self) else wanted.tolist()
        for index, column in enumerate(columns):
            cells = self.column(column)
            try:
                values[:, index] = style.parse_all(cells if picks is None else [cells[row] for row in picks])
            except UnreadableCell as bad:
                raise PdcFilterError(
                    f"row {self.first + wanted[bad.index] + 1}, column {column + 1}: {quoted(bad.text)} is not "
                    f"a number with the decimal mark '{style.decimal}'; correct it, "
                    f"or give --missing {quoted(bad.text)} or --decimal"
                ) from None
        return values

    def any_numbers(self, columns: Sequence[int], style: NumberStyle, wanted: np.ndarray) -> Floats:
        """As `numbers`, but with NaN for a cell that is no number."""
        try:
            return self.numbers(columns, style, wanted)
        except PdcFilterError:
            values = [[style.parse(text) for text in self.texts(column)] for column in columns]
            return np.take(np.array(values, dtype=np.float64).T, wanted, axis=0)


class CellBlock(Block):
    """Rows that are already cells."""

    def __init__(self, rows: Sequence[Sequence[Cell]], width: int, first: int = 0, progress: int = 0) -> None:
        self._rows = [[*row[:width], *[None] * (width - len(row))] for row in rows]
        self.first, self.progress = first, progress
        self._texts: dict[int, list[str]] = {}

    def __len__(self) -> int:
        return len(self._rows)

    def column(self, column: int) -> Sequence[Cell]:
        return [row[column] for row in self._rows]

    def texts(self, column: int) -> list[str]:
        if column not in self._texts:
            self._texts[column] = super().texts(column)
        return self._texts[column]

    def is_blank(self, row: int) -> bool:
        return not any(map(text_of, self._rows[row]))

    def rows(self) -> list[list[Cell]]:
        return [list(row) for row in self._rows]


class Source(ABC):
    """A file of rows. It holds nothing open, so it can be pickled.

    Attributes:
        sample: the first rows, from the very top.
        size: what `Block.progress` counts up to.
        top: the number of rows above the data, where the type of file fixes it.
    """

    path: Path
    sample: list[list[Cell]]
    size: int
    top: int | None = None

    @abstractmethod
    def blocks(self, extent: Extent) -> Iterator[Block]:
        """The rows below the header. Every pass cuts them at the same places."""

    @abstractmethod
    def describe(self) -> str: ...
