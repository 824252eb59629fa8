"""Reading Parquet, which needs the `parquet` extra."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from pdc_filter.archive.formats.table.cells import Cell, NumberStyle, quoted
from pdc_filter.archive.formats.table.read.blocks import BLOCK_CELLS, SAMPLE_ROWS, Block, Extent, Source
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Floats


def arrow() -> Any:
    """The pyarrow package, with its Parquet module loaded."""
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise PdcFilterError("Parquet needs pyarrow; install it with: pip install 'pdc-filter[parquet]'") from None
    return pyarrow


def _cells(array: Any) -> list[Cell]:
    """Timestamps become text, because Python's own stop at microseconds; durations become their counts."""
    pa = arrow()
    if pa.types.is_timestamp(array.type):
        array = array.cast(pa.string())
    elif pa.types.is_duration(array.type):
        array = array.cast(pa.int64())
    cells: list[Cell] = array.to_pylist()
    return cells


class ArrowBlock(Block):
    def __init__(self, batch: Any, first: int) -> None:
        self.batch, self.first, self.progress = batch, first, first - 1 + batch.num_rows

    def __len__(self) -> int:
        return int(self.batch.num_rows)

    def column(self, column: int) -> Sequence[Cell]:
        return _cells(self.batch.column(column))

    def rows(self) -> list[list[Cell]]:
        return [list(row) for row in zip(*map(_cells, self.batch.columns), strict=True)]

    def numbers(self, columns: Sequence[int], style: NumberStyle, wanted: np.ndarray) -> Floats:
        types = arrow().types
        arrays = [self.batch.column(column) for column in columns]
        if not all(types.is_floating(array.type) or types.is_integer(array.type) for array in arrays):
            return super().numbers(columns, style, wanted)
        return np.column_stack([array.to_numpy(zero_copy_only=False).astype(np.float64)[wanted] for array in arrays])


class ParquetSource(Source):
    """The column names count as row 0. `size` counts rows."""

    top = 1

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._open() as file:
            self.schema, self.size = file.schema_arrow, file.metadata.num_rows
            rows = min(SAMPLE_ROWS, max(BLOCK_CELLS // max(len(self.schema), 1), 100))
            batch = next(file.iter_batches(rows), None)
            self.sample = [list(self.schema.names), *([] if batch is None else ArrowBlock(batch, 1).rows())]

    @contextmanager
    def _open(self) -> Iterator[Any]:
        pa = arrow()
        with self.path.open("rb") as raw:
            try:
                yield pa.parquet.ParquetFile(raw, buffer_size=1 << 16, pre_buffer=False)
            except (pa.ArrowException, OSError) as error:
                raise PdcFilterError(f"the Parquet file is damaged ({quoted(str(error))}); copy it again") from None

    def blocks(self, extent: Extent) -> Iterator[Block]:
        first = 1
        with self._open() as file:
            for batch in file.iter_batches(max(BLOCK_CELLS // extent.width, 1), use_threads=False):
                yield ArrowBlock(batch, first)
                first += batch.num_rows

    def describe(self) -> str:
        return "Parquet"
