"""Writing Parquet.

The writer keeps a note on each column of each row group until the file is closed, so small groups cost memory as
surely as large ones. Each group is therefore made as large as those notes have become. Memory then grows only with
the square root of the length.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pdc_filter.archive.formats.table.arrow import arrow, from_numpy
from pdc_filter.archive.formats.table.cells import Cell, is_numberlike
from pdc_filter.archive.formats.table.stamps import LEAP_SECOND, parse_stamps
from pdc_filter.archive.formats.table.write.sinks import NOT_IN_XML, Rows, Sink
from pdc_filter.archive.labels import quoted
from pdc_filter.errors import PdcFilterError

_SMALLEST_GROUP_CELLS = 2_000_000
_CELLS_FOR_EACH_NOTE = 110  # a note takes about 860 bytes, and a cell 8
_NS_PER_UNIT = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}


def group_rows(columns: int, groups_written: int) -> int:
    """How many rows to gather for the next row group."""
    return max(_SMALLEST_GROUP_CELLS // columns, _CELLS_FOR_EACH_NOTE * groups_written, 1)


def _times_of_day(cells: Sequence[Cell], kind: Any) -> Any:
    pa = arrow()
    shown = parse_stamps(["" if cell is None else str(cell) for cell in cells], "dmy").time_ns
    counts = from_numpy(shown // _NS_PER_UNIT[kind.unit], shown > LEAP_SECOND)
    return counts.cast(pa.int64() if kind.bit_width == 64 else pa.int32(), safe=False).cast(kind)


def _arrow_column(cells: Sequence[Cell], field: Any) -> Any:
    pa = arrow()
    kind = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
    if pa.types.is_string(kind) or pa.types.is_large_string(kind):
        texts = [None if cell is None else NOT_IN_XML.sub("?", str(cell)) for cell in cells]
        return pa.array(texts, kind).cast(field.type)
    if pa.types.is_time(kind):
        return _times_of_day(cells, kind)
    cells = [None if cell == "" else cell for cell in cells]
    if pa.types.is_integer(kind):
        cells = [round(cell) if isinstance(cell, float) else cell for cell in cells]
    try:
        if pa.types.is_timestamp(kind) or pa.types.is_decimal(kind):
            return pa.array([None if cell is None else str(cell) for cell in cells], pa.string()).cast(kind, safe=False)
        return pa.array(cells, kind, from_pandas=False).cast(field.type)
    except (pa.ArrowException, OverflowError):
        odd = next((cell for cell in cells if isinstance(cell, str) and not is_numberlike(cell)), "a value")
        raise PdcFilterError(
            f"{quoted(str(odd))} does not fit {quoted(field.name)}, a Parquet column of {kind}; write .csv instead"
        ) from None


@contextmanager
def parquet_writer(path: Path, schema: Any, int96: bool = False) -> Iterator[Callable[[Any], None]]:
    """Takes a table for each row group. Only the first column, the time, gets statistics for readers to seek by."""
    arrow()
    from pyarrow import parquet

    texts = [field.name for field in schema if not arrow().types.is_floating(field.type)]
    with (
        path.open("wb") as file,
        parquet.ParquetWriter(
            file, schema, write_statistics=schema.names[:1], use_dictionary=texts, use_deprecated_int96_timestamps=int96
        ) as writer,
    ):
        yield writer.write_table


@contextmanager
def parquet_sink(path: Path, fields: Sequence[Any], metadata: Mapping[Any, Any] | None, int96: bool) -> Iterator[Sink]:
    pa = arrow()
    schema = pa.schema([field.with_nullable(True) for field in fields], metadata)
    waiting: list[Sequence[Cell]] = []
    batches: list[Any] = []
    groups = 0

    def convert() -> None:
        if waiting:
            batches.append(
                pa.record_batch(list(map(_arrow_column, zip(*waiting, strict=False), schema)), schema=schema)
            )
            waiting.clear()

    def write(rows: Rows) -> None:
        nonlocal groups
        waiting.extend(rows)
        if len(waiting) * len(schema) >= _SMALLEST_GROUP_CELLS // 4:  # an array of a few rows is mostly overhead
            convert()
        if sum(batch.num_rows for batch in batches) >= group_rows(len(schema), groups):
            write_group(pa.Table.from_batches(batches, schema))
            batches.clear()
            groups += 1

    with parquet_writer(path, schema, int96) as write_group:
        yield write
        convert()
        if batches:
            write_group(pa.Table.from_batches(batches, schema))
