"""A table as a recording."""

import re
from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path

import numpy as np

from c37118 import DigitalWord
from pdc_filter.archive.content import Catalog, Chunk, Extra
from pdc_filter.archive.formats import table as tables
from pdc_filter.archive.formats.table import TablePatch, table_format
from pdc_filter.archive.formats.table.formats import container
from pdc_filter.archive.recording import InputOptions, Progress, RowRecording

TIME_QUALITY_NAME = "TIME_QUALITY"  # of the column in which our tables keep that byte


class TableRecording(RowRecording):
    """A CSV or similar text table, an xlsx workbook or a Parquet file."""

    def __init__(self, path: Path, options: InputOptions, progress: Progress) -> None:
        self._table, self._progress = tables.open_table(path, options.table), progress
        kind, named = container(path), table_format(path)
        text = named if named not in (None, "xlsx", "parquet") else "csv"
        super().__init__(path, (kind if kind in ("xlsx", "parquet") else text) or "csv", options)
        self._is_quality = np.array([name == TIME_QUALITY_NAME for name in self._table.extra_names], bool)
        self.has_time_quality = bool(self._is_quality.any())

    @cached_property
    def catalog(self) -> Catalog:
        table, numbers = self._table, {name: number for number, name in enumerate(self._table.pmu_names)}
        extras = [_extra(name, numbers) for name in table.extra_names if name != TIME_QUALITY_NAME]
        return Catalog(table.channels, table.channel_names, table.pmu_names, range(1, len(numbers) + 1), extras)

    def describe(self) -> list[str]:
        return self._table.describe()

    def recorded_chunks(self) -> Iterator[Chunk]:
        for part in self._table.chunks(self.catalog.chunk_slots):
            self._progress("reading", part.progress / max(self._table.size, 1))
            bounds, extras = np.zeros(part.values.shape), part.extras[:, ~self._is_quality]
            time_quality = np.nansum(part.extras[:, self._is_quality], axis=1).clip(0, 255).astype(np.uint8)
            yield Chunk(part.slots, part.values, part.stat, part.estimated, bounds, extras, time_quality)

    def rewrite(self, path: Path, format: str, patches: Iterable[TablePatch]) -> None:
        """Write the table back, as any type of table, with these estimates merged in."""
        self._table.rewrite(path, patches, format)


def _extra(name: str, pmus: dict[str, int]) -> Extra:
    """A column that we wrote names its PMU, and says if it is a digital word. Any other goes with the first PMU."""
    station, _, own = name.partition(":")
    if station not in pmus or not own:
        return Extra(0, name)
    return Extra(pmus[station], own, DigitalWord() if re.fullmatch(r"DIGITAL\d+", own) else None)
