"""Tables behind the interface of all formats."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from pdc_filter.archive.content import Chunk
from pdc_filter.archive.formats import table as tables
from pdc_filter.archive.formats.interface import Format, Payload, Target
from pdc_filter.archive.formats.table import FreshChunk, TablePatch
from pdc_filter.archive.formats.table.formats import FORMATS, looks_like_table, table_format
from pdc_filter.archive.formats.table.recording import TIME_QUALITY_NAME, TableRecording
from pdc_filter.archive.recording import InputOptions, Progress, Recording
from pdc_filter.archive.staging import staged


class Tables(Format):
    kinds = FORMATS

    def recognises(self, path: Path, options: InputOptions) -> bool:
        return looks_like_table(path) or bool(options.table.encoding)

    def open(self, path: Path, options: InputOptions, progress: Progress) -> Recording:
        return TableRecording(path, options, progress)

    def kind_named(self, path: Path) -> str | None:
        return table_format(path)

    def write(self, target: Target, payload: Payload) -> list[str]:
        with staged(target.path) as part:
            if isinstance(payload.original, TableRecording):
                payload.original.rewrite(part, target.kind, _patches(payload.chunks() if payload.is_repaired else ()))
            else:
                _write_new(part, target.kind, payload)
        return []


def _patches(chunks: Iterable[Chunk]) -> Iterator[TablePatch]:
    for chunk in chunks:
        # With the last row too, the table's writer never has to read far ahead for the next patch.
        rows = chunk.estimated.any(axis=1) | (chunk.slots == chunk.slots[-1])
        yield TablePatch(chunk.slots[rows], chunk.values[rows], chunk.estimated[rows])


def _write_new(path: Path, kind: str, payload: Payload) -> None:
    catalog = payload.catalog
    extras = [f"{catalog.pmu_names[extra.pmu]}:{extra.name}" for extra in catalog.extras]
    extras += [TIME_QUALITY_NAME] * payload.has_time_quality
    rows = (
        FreshChunk(c.slots, c.values, c.stat, c.estimated, np.c_[c.extras, c.time_quality][:, : len(extras)])
        for c in payload.chunks()
    )
    tables.write_table(path, kind, catalog.channels, catalog.channel_names, catalog.pmu_names, rows, extras)
