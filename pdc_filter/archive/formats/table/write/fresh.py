"""Writing a new table from arrays: the time in UTC, each PMU's STAT, the channels, the extras, and the marks."""

import gzip
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pdc_filter.archive.content import Catalog, Chunk
from pdc_filter.archive.formats.table import marks
from pdc_filter.archive.formats.table.arrow import arrow, from_numpy
from pdc_filter.archive.formats.table.cells import guard
from pdc_filter.archive.formats.table.grid import as_rate
from pdc_filter.archive.formats.table.own_header import TIME_QUALITY, spell_header
from pdc_filter.archive.formats.table.read.blocks import BLOCK_CELLS
from pdc_filter.archive.formats.table.read.spans import encoded
from pdc_filter.archive.formats.table.read.text_format import TextFormat
from pdc_filter.archive.formats.table.status import ESTIMATED
from pdc_filter.archive.formats.table.write.parquet import group_rows, parquet_writer
from pdc_filter.archive.formats.table.write.workbook import workbook_sink
from pdc_filter.recovery.channels import Floats, Ints


@dataclass(frozen=True)
class _Columns:
    """What a chunk becomes. `numbers` (rows, columns) holds all between the time and the marks; NaN is no value."""

    times_us: Ints
    numbers: Floats
    marks: list[str]


def _columns(chunk: Chunk, catalog: Catalog, with_quality: bool, spelling: marks.Marks) -> _Columns:
    rate = as_rate(catalog.channels.rate)
    seconds, rest = np.divmod(chunk.slots * rate.denominator, rate.numerator)
    times_us = seconds * 10**6 + (2 * rest * 10**6 + rate.numerator) // (2 * rate.numerator)
    stat = chunk.stat | ESTIMATED * catalog.any_per_pmu(chunk.estimated) if chunk.estimated.any() else chunk.stat
    values = chunk.values * np.where(catalog.channels.is_angle, 180 / np.pi, 1.0)
    numbers = np.hstack([stat, values, chunk.extras, *[chunk.time_quality[:, None]] * with_quality], dtype=np.float64)
    return _Columns(times_us, numbers, spelling.spell(chunk.estimated))


def _texts(texts: Iterable[str]) -> Any:
    pa = arrow()
    pieces = list(map(encoded, texts))
    offsets = np.cumsum([0, *map(len, pieces)], dtype=np.int32)
    return pa.Array.from_buffers(
        pa.string(), len(pieces), [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(pieces))]
    )


def _lines(columns: _Columns, form: TextFormat) -> Any:
    """The bytes of the rows. Arrow spells each number in the fewest digits that give it back exactly."""
    pa = arrow()
    rows, width = columns.numbers.shape
    flat = columns.numbers.ravel()
    spelt = from_numpy(flat, ~np.isnan(flat)).cast(pa.string())
    cells = pa.Array.from_buffers(pa.string(), len(flat), [None, *spelt.buffers()[1:]])  # a null is an empty text
    separator = _texts([form.separator])[0]
    starts = from_numpy(np.arange(rows + 1, dtype=np.int32) * width)
    numbers = pa.compute.binary_join(pa.ListArray.from_arrays(starts, cells), separator)
    times = from_numpy(columns.times_us).cast(pa.timestamp("us")).cast(pa.string())
    times = pa.compute.binary_replace_slice(pa.compute.binary_replace_slice(times, 26, 26, "Z"), 10, 11, "T")
    endings = {mark: f"{form.token(mark)}\n" for mark in set(columns.marks)}
    lines = pa.compute.binary_join_element_wise(
        times, numbers, _texts(map(endings.__getitem__, columns.marks)), separator
    )
    return lines.buffers()[2][: np.frombuffer(lines.buffers()[1], np.int32)[rows]]


def _write_text(path: Path, kind: str, names: list[str], parts: Iterable[_Columns]) -> None:
    form = TextFormat("," if kind.startswith("csv") else "\t")
    with ExitStack() as stack:
        file: Any = stack.enter_context(path.open("wb"))
        if kind.endswith(".gz"):
            file = stack.enter_context(gzip.GzipFile("", "wb", 6, file, mtime=0))
        file.write(encoded(form.join([form.token(guard(name)) for name in names]) + "\n"))
        for columns in parts:
            file.write(memoryview(_lines(columns, form)))


def _write_workbook(path: Path, names: list[str], parts: Iterable[_Columns]) -> None:
    with workbook_sink(path) as write:
        write([names])
        for columns in parts:
            stamps = np.datetime_as_string(columns.times_us.view("datetime64[us]"), timezone="UTC").tolist()
            rows = zip(stamps, columns.numbers.tolist(), columns.marks, strict=True)
            write([[stamp, *numbers, mark] for stamp, numbers, mark in rows])


def _row_groups(parts: Iterable[_Columns], width: int) -> Iterator[_Columns]:
    """The parts, gathered with each column in one piece of memory."""
    groups = filled = 0
    group = None
    for part in parts:
        done = 0
        while done < len(part.marks):
            if group is None:
                size = group_rows(width + 2, groups)
                group = _Columns(np.empty(size, np.int64), np.empty((size, width), order="F"), [])
            count = min(len(part.marks) - done, len(group.times_us) - filled)
            group.times_us[filled : filled + count] = part.times_us[done : done + count]
            group.numbers[filled : filled + count] = part.numbers[done : done + count]
            group.marks.extend(part.marks[done : done + count])
            filled += count
            done += count
            if filled == len(group.times_us):
                yield group
                group, filled, groups = None, 0, groups + 1
    if group is not None:
        yield _Columns(group.times_us[:filled], group.numbers[:filled], group.marks)


def _write_parquet(path: Path, names: list[str], pmus: int, parts: Iterable[_Columns]) -> None:
    pa = arrow()
    kinds = [pa.timestamp("us", "UTC"), *[pa.uint16()] * pmus, *[pa.float64()] * (len(names) - pmus - 2), pa.string()]
    schema = pa.schema(list(map(pa.field, names, kinds)))
    with parquet_writer(path, schema) as write:
        for group in _row_groups(parts, len(names) - 2):
            stat = (from_numpy(column.astype(np.uint16)) for column in group.numbers.T[:pmus])
            values = (from_numpy(column, ~np.isnan(column)) for column in group.numbers.T[pmus:])
            times = from_numpy(group.times_us).cast(kinds[0])
            write(pa.Table.from_arrays([times, *stat, *values, _texts(group.marks)], schema=schema))
            del group  # before the next is gathered


def write_table(path: Path, kind: str, catalog: Catalog, chunks: Iterable[Chunk], with_quality: bool = False) -> None:
    """Write one row per slot, with angles in degrees and every number in full. `kind` is one of `KINDS`.

    Raises:
        PdcFilterError: the rows do not fit a worksheet.
    """
    channels, pmus = catalog.channels, len(catalog.pmu_names)
    extras = [f"{catalog.pmu_names[extra.pmu]}:{extra.name}" for extra in catalog.extras]
    extras += [TIME_QUALITY] * with_quality
    names = spell_header(channels, as_rate(channels.rate), catalog.channel_names, catalog.pmu_names, extras)
    names.append(marks.NAME)
    spelling = marks.Marks(names, range(1 + pmus, 1 + pmus + len(channels)))
    size = max(BLOCK_CELLS // len(names), 1)
    pieces = (chunk[start : start + size] for chunk in chunks for start in range(0, len(chunk), size))
    parts = (_columns(piece, catalog, with_quality, spelling) for piece in pieces)
    if kind == "parquet":
        _write_parquet(path, names, pmus, parts)
    elif kind == "xlsx":
        _write_workbook(path, names, parts)
    else:
        _write_text(path, kind, names, parts)
