"""Recordings that are rows of numbers: tables and COMTRADE. Each holds one stream."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from c37118 import ConfigFrame, DigitalWord
from c37118.capture import StreamKey
from c37118.framing import time_of
from pdc_filter.archive.content import Catalog, Chunk, Entry, Extra
from pdc_filter.archive.encoding import FrameEncoder, data_rate_of
from pdc_filter.archive.formats import table as tables
from pdc_filter.archive.formats.table import TablePatch, table_format
from pdc_filter.archive.formats.table.formats import container
from pdc_filter.archive.recording import InputOptions, Progress, RecordedStream, Recording
from pdc_filter.errors import PdcFilterError

TIME_QUALITY_NAME = "TIME_QUALITY"  # of the column in which our tables keep that byte


class TabularRecording(Recording, RecordedStream):
    """Its frames are float polar, so they round its values to 32 bits. Its chunks are exact."""

    def __init__(self, path: Path, format: str, options: InputOptions, idcode: int = 1) -> None:
        self.path, self.format, self.files, self.streams, self.warnings = path, format, [path], [self], []
        self.key, self.label = StreamKey(idcode), str(idcode)
        if options.stream is not None and options.stream.strip() != self.label:
            raise PdcFilterError(f"{path.name} is no capture and holds one stream; leave out --stream")
        if options.config_from is not None:
            raise PdcFilterError(f"{path.name} is no capture and needs no configuration; leave out --config-from")

    @cached_property
    def encoder(self) -> FrameEncoder:
        rate = self.catalog.channels.rate
        data_rate = data_rate_of(rate)
        if data_rate is None:
            raise PdcFilterError(
                f"{self.path.name} has {rate:g} rows a second, which no C37.118 stream can have; "
                "correct it with --rate, or write a table"
            )
        return FrameEncoder(self.catalog, data_rate, self.key.idcode)

    @property
    def config(self) -> ConfigFrame:
        return self.encoder.frame

    def frames(self) -> Iterator[Entry]:
        return self.encoded(self.recorded_chunks())

    def encoded(self, chunks: Iterable[Chunk]) -> Iterator[Entry]:
        """The configuration, dated as the first row is, and then these chunks as frames."""
        for number, chunk in enumerate(chunks):
            frames = self.encoder.encode(chunk)
            if not number:
                soc, fracsec, _ = time_of(frames[0])
                yield Entry(self.key, None, replace(self.config, soc=soc, fracsec=fracsec))
            yield from (Entry(self.key, None, raw) for raw in frames)

    def entries(self) -> Iterator[Entry]:
        return self.frames()


class TableRecording(TabularRecording):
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
