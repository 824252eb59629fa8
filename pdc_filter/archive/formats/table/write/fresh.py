"""Writing a new table from arrays."""

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path

import numpy as np

from pdc_filter.archive.formats.table import marks
from pdc_filter.archive.formats.table.cells import Cell
from pdc_filter.archive.formats.table.chunks import FreshChunk
from pdc_filter.archive.formats.table.detect.status import ESTIMATED
from pdc_filter.archive.formats.table.formats import check_format
from pdc_filter.archive.formats.table.grid import Grid, as_rate
from pdc_filter.archive.formats.table.own_header import spell_header
from pdc_filter.archive.formats.table.read.blocks import BLOCK_CELLS
from pdc_filter.archive.formats.table.read.parquet import arrow
from pdc_filter.archive.formats.table.read.text_format import TextFormat
from pdc_filter.archive.formats.table.write.sinks import Sink, parquet_sink, text_sink, workbook_sink
from pdc_filter.recovery.channels import Channels


def _open(path: Path, format: str, names: list[str], pmus: int) -> AbstractContextManager[Sink]:
    if format == "xlsx":
        return workbook_sink(path)
    if format == "parquet":
        pa = arrow()
        numbers = [pa.uint16()] * pmus + [pa.float64()] * (len(names) - pmus - 2)
        return parquet_sink(path, list(map(pa.field, names, [pa.timestamp("us", "UTC"), *numbers, pa.string()])))
    return text_sink(path, TextFormat("," if format.startswith("csv") else "\t"), format.endswith(".gz"))


def _cells(chunk: FreshChunk, channels: Channels, pmus: int, extras: int, spelling: marks.Marks) -> np.ndarray:
    rows, grid = len(chunk.slots), Grid(as_rate(channels.rate), resolution_ns=1000)
    times = np.array([grid.shown_ns(slot, 0) // 1000 for slot in chunk.slots.tolist()], dtype="datetime64[us]")
    estimated = np.zeros(chunk.values.shape, dtype=bool) if chunk.estimated is None else chunk.estimated
    stat = np.zeros((rows, pmus), dtype=np.int64) if chunk.stat is None else chunk.stat.astype(np.int64)
    stat[estimated @ (channels.pmu[:, None] == np.arange(pmus))] |= ESTIMATED
    more = np.full((rows, extras), np.nan) if chunk.extras is None else chunk.extras
    numbers = np.c_[np.where(channels.is_angle, np.degrees(chunk.values), chunk.values), more]
    cells = np.empty((rows, 2 + pmus + numbers.shape[1]), dtype=object)
    cells[:, 0], cells[:, -1] = np.datetime_as_string(times, timezone="UTC").tolist(), spelling.spell(estimated)
    cells[:, 1 : 1 + pmus], cells[:, 1 + pmus : -1] = stat, np.where(np.isnan(numbers), np.array(None), numbers)
    return cells


def write_table(
    path: Path,
    format: str,
    channels: Channels,
    channel_names: Sequence[str],
    pmu_names: Sequence[str],
    chunks: Iterable[FreshChunk],
    extra_names: Sequence[str] = (),
) -> None:
    """Write one row per slot: the time in UTC, each PMU's STAT, the channels, the extras, and what was estimated.

    Angles are written in degrees, and every number in full. `format` is one that `table_format` returns.

    Raises:
        PdcFilterError: the rows do not fit a worksheet, or Parquet is not installed.
    """
    check_format(format)
    names = [*spell_header(channels, as_rate(channels.rate), channel_names, pmu_names, extra_names), marks.NAME]
    pmus = len(pmu_names)
    spelling = marks.Marks(names, range(1 + pmus, 1 + pmus + len(channels)))
    size = max(BLOCK_CELLS // len(names), 1)
    with _open(path, format, names, pmus) as write:
        if format != "parquet":
            write([names])
        for chunk in chunks:
            for start in range(0, len(chunk.slots), size):
                arrays = {name: array[start : start + size] for name, array in vars(chunk).items() if array is not None}
                part = FreshChunk(**arrays)
                rows: list[list[Cell]] = _cells(part, channels, pmus, len(extra_names), spelling).tolist()
                write(rows)
