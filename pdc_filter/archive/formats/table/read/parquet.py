"""Reading Parquet."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, reduce
from pathlib import Path
from typing import Any

import numpy as np

from pdc_filter.archive.formats.table.arrow import arrow, to_numpy
from pdc_filter.archive.formats.table.cells import Cell, NumberStyle, text_of
from pdc_filter.archive.formats.table.read.blocks import (
    BLOCK_CELLS,
    MAX_COLUMNS,
    SAMPLE_ROWS,
    Block,
    Extent,
    Source,
    require_modest_packing,
)
from pdc_filter.archive.formats.table.read.spans import Spans
from pdc_filter.archive.labels import quoted
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Floats, Ints

_BYTES_A_VALUE = 4  # what a value counts for in the limit on packing, however it is stored
_ROWS_OF_DELTAS = 128  # text stored as differences shows its length only when it has been unpacked


def _cells(array: Any) -> list[Cell]:
    """Times become text, because Python's own stop at microseconds; durations become their counts.

    A time with a zone is given in UTC, as it is stored. Its local time would need a zone database.
    """
    pa = arrow()
    kind = array.type
    if pa.types.is_timestamp(kind):
        texts = array.cast(pa.timestamp(kind.unit)).cast(pa.string()).to_pylist()
        return [text and text + "Z" * bool(kind.tz) for text in texts]
    if pa.types.is_time(kind):
        array = array.cast(pa.string())
    elif pa.types.is_duration(kind):
        array = array.cast(pa.int64())
    cells: list[Cell] = array.to_pylist()
    return cells


def _text_bytes(array: Any) -> int:
    """The size of an array of anything but numbers, if each of its texts were stored apart."""
    pa = arrow()
    if pa.types.is_primitive(array.type):
        return 0
    if pa.types.is_dictionary(array.type) and not pa.types.is_primitive(array.type.value_type):
        return int(pa.compute.sum(pa.compute.binary_length(array.dictionary).take(array.indices)).as_py() or 0)
    if pa.types.is_struct(array.type):
        return sum(map(_text_bytes, array.flatten()))
    if hasattr(array, "values"):  # lists and maps
        return _text_bytes(array.values)
    return int(array.nbytes)


class ArrowBlock(Block):
    """Columns of numbers are used as they are. Only those that are asked for as text become text."""

    def __init__(self, batch: Any, first: int, keeps_blank_rows: bool) -> None:
        self._batch = batch
        self.places = first + np.arange(batch.num_rows)
        if not keeps_blank_rows and all(array.null_count for array in batch.columns):
            is_filled = reduce(arrow().compute.or_, (array.is_valid() for array in batch.columns))
            self._batch = batch.filter(is_filled)
            self.places = self.places[to_numpy(is_filled.cast(arrow().uint8()), np.uint8) == 1]

    @cached_property
    def spans(self) -> Spans:
        return self.cells(np.arange(len(self)), list(range(self._batch.num_columns)))

    def cells(self, rows: Ints, columns: list[int]) -> Spans:
        by_row = zip(*(_cells(self._batch.column(column)) for column in columns), strict=True)
        return Spans.of([text_of(cell) for row in by_row for cell in row], len(columns))[rows]

    def rows(self) -> list[list[Cell]]:
        return [list(row) for row in zip(*map(_cells, self._batch.columns), strict=True)]

    def numbers(
        self, rows: Ints, columns: list[int], style: NumberStyle, scales: Floats | None = None, strict: bool = False
    ) -> Floats:
        pa = arrow()
        arrays = [self._batch.column(column) for column in columns]
        if not all(pa.types.is_floating(array.type) or pa.types.is_integer(array.type) for array in arrays):
            return super().numbers(rows, columns, style, scales, strict)
        joined = pa.concat_arrays([array.cast(pa.float64(), safe=False) for array in arrays])
        is_null = to_numpy(joined.is_null().cast(pa.uint8()), np.uint8)
        values: Floats = np.where(is_null, np.nan, to_numpy(joined, np.float64)).reshape(len(columns), -1).T[rows]
        return values


class ParquetSource(Source):
    """The column names count as row 0. `has_int96` says that its times are Spark's, which Arrow's schema hides."""

    top = 1

    def __init__(self, path: Path) -> None:
        self.path = path
        self._texts: list[str] = []
        with self._open() as file:
            self.schema = file.schema_arrow
            self.has_int96 = any(column.physical_type == "INT96" for column in file.schema)
            self._row_count = file.metadata.num_rows
            if len(self.schema) > MAX_COLUMNS + 1:
                raise PdcFilterError(f"it has over {MAX_COLUMNS:,} columns; split it, with one row per time")
            self._study(file.metadata)
        rows = min(SAMPLE_ROWS, max(BLOCK_CELLS // max(len(self.schema), 1), 100))
        self.sample = [list(self.schema.names)]
        for block in self._blocks(rows, keeps_blank_rows=False):
            self.sample += block.rows()
            if len(self.sample) > rows:
                break

    def _study(self, metadata: Any) -> None:
        """Refuse a file that stands for too much, and choose the columns of text to read without repeating any."""
        unpacked = 0
        texts, deltas = set[str](), set[str]()
        for group in map(metadata.row_group, range(metadata.num_row_groups)):
            for chunk in map(group.column, range(group.num_columns)):
                unpacked += max(chunk.total_uncompressed_size, _BYTES_A_VALUE * chunk.num_values)
                if chunk.physical_type == "BYTE_ARRAY":
                    is_delta = any(encoding.startswith("DELTA") for encoding in chunk.encodings)
                    (deltas if is_delta else texts).add(chunk.path_in_schema)
        require_modest_packing(unpacked, self.path.stat().st_size)
        self._texts = sorted(texts - deltas)
        self._most_rows = _ROWS_OF_DELTAS if deltas else BLOCK_CELLS

    @contextmanager
    def _open(self) -> Iterator[Any]:
        pa = arrow()
        from pyarrow import parquet

        with self.path.open("rb") as raw:
            try:
                yield parquet.ParquetFile(raw, buffer_size=1 << 14, pre_buffer=False, read_dictionary=self._texts)
            except (pa.ArrowException, OSError) as error:
                raise PdcFilterError(f"the Parquet file is damaged ({quoted(str(error))}); copy it again") from None

    def _blocks(self, rows: int, keeps_blank_rows: bool) -> Iterator[Block]:
        first, unpacked = 1, 0
        with self._open() as file:
            for batch in file.iter_batches(min(rows, self._most_rows), use_threads=False):
                unpacked += sum(map(_text_bytes, batch.columns))
                require_modest_packing(unpacked, self.path.stat().st_size)
                block = ArrowBlock(batch, first, keeps_blank_rows)
                first += batch.num_rows
                block.progress = (first - 1) / self._row_count
                if len(block):
                    yield block

    def blocks(self, extent: Extent) -> Iterator[Block]:
        return self._blocks(max(BLOCK_CELLS // extent.width, 1), extent.counted)

    def describe(self) -> str:
        return "Parquet"
