"""An opened table."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from pdc_filter.archive.formats.table.cells import printable
from pdc_filter.archive.formats.table.chunks import TableChunk, TablePatch
from pdc_filter.archive.formats.table.detect.layout import Layout, find_layout
from pdc_filter.archive.formats.table.formats import check_format, container
from pdc_filter.archive.formats.table.options import TableOptions
from pdc_filter.archive.formats.table.read.blocks import Source
from pdc_filter.archive.formats.table.read.frames import Frames, read_frames
from pdc_filter.archive.formats.table.read.parquet import ParquetSource
from pdc_filter.archive.formats.table.read.survey import Survey, take_survey
from pdc_filter.archive.formats.table.read.text import TextSource
from pdc_filter.archive.formats.table.read.workbook import WorkbookSource
from pdc_filter.archive.formats.table.write.edits import make_edits
from pdc_filter.archive.formats.table.write.rewrite import rewrite
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Channels


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Start each refusal with the name of the file."""
    try:
        yield
    except PdcFilterError as error:
        raise PdcFilterError(f"{printable(path.name)}: {error}") from None
    except OSError as error:
        raise PdcFilterError(f"cannot read {printable(str(path))}: {error.strerror}; check the path") from None


class Table:
    """A table that has been understood. It holds no file open, and can be pickled.

    Attributes:
        channels: what each column of a chunk's values measures.
        channel_names, pmu_names, extra_names: unique and printable.
        rate: slots per second.
        size: what `TableChunk.progress` counts up to: bytes of text, or else rows.
    """

    def __init__(self, source: Source, layout: Layout) -> None:
        self._source, self._layout = source, layout
        self.path: Path = source.path
        self.channels: Channels = layout.mapping.channels
        self.channel_names: list[str] = layout.channel_names
        self.pmu_names: list[str] = layout.pmu_names
        self.extra_names: list[str] = layout.extra_names
        self.rate: float = self.channels.rate
        self.size: int = source.size

    @cached_property
    def _survey(self) -> Survey:
        with _naming(self.path):
            return take_survey(self._source, self._layout)

    @property
    def first_slot(self) -> int:
        return self._survey.first_slot

    @property
    def last_slot(self) -> int:
        return int(self._survey.last_slots.max())

    def describe(self) -> list[str]:
        """Lines of plain text that say how the file was understood."""
        return self._layout.notes + self._survey.notes()

    def _frames(self, extras: bool = False) -> Iterator[Frames]:
        survey = self._survey
        with _naming(self.path):
            yield from read_frames(self._source, self._layout, survey, extras)

    def chunks(self, rows: int = 10_000, extras: bool = True) -> Iterator[TableChunk]:
        """The whole table in time order, `rows` slots at a time and then the rest.

        With `extras` false the other columns of numbers are not parsed, and each chunk has none.

        Raises:
            PdcFilterError: a cell cannot be read, or the times make no sense.
        """
        held: list[TableChunk] = []
        for frames in self._frames(extras):
            if sum(len(chunk.slots) for chunk in held) >= rows:
                *full, rest = _recut(held, rows)
                yield from full
                held = [rest]
            held.append(frames.chunk(self._layout.mapping))
        *full, last = _recut(held, rows)
        yield from full
        yield replace(last, progress=self.size)

    def rewrite(self, path: Path, patches: Iterable[TablePatch], format: str) -> None:
        """Write this table to `path` with the estimates merged in, its absent rows added, and a last column of marks.

        A hole of over 60 s gains only the rows that have estimates. `format` is one that `table_format` returns.

        Raises:
            PdcFilterError: as for `chunks`; or the table does not fit the format; or `path` is the table itself.
        """
        check_format(format)
        if path.exists() and path.samefile(self.path):
            raise PdcFilterError(f"{printable(path.name)} is the input; write to another file")
        edits = make_edits(self._frames(), patches, self._layout, self._survey)
        rewrite(self._source, self._layout, edits, self._survey.newest_first, path, format)


def _recut(chunks: list[TableChunk], rows: int) -> list[TableChunk]:
    names = ("slots", "values", "stat", "estimated", "extras")
    arrays = {name: np.concatenate([getattr(chunk, name) for chunk in chunks]) for name in names}
    progress = np.repeat([chunk.progress for chunk in chunks], [len(chunk.slots) for chunk in chunks])
    cuts = (slice(start, start + rows) for start in range(0, len(progress), rows))
    return [
        TableChunk(progress=int(progress[cut][-1]), **{n: array[cut] for n, array in arrays.items()}) for cut in cuts
    ]


def _open_source(path: Path, options: TableOptions) -> Source:
    kind = container(path)
    if kind == "xlsx":
        return WorkbookSource(path, options.sheet)
    if kind == "parquet":
        return ParquetSource(path)
    if kind == "xls":
        raise PdcFilterError("it is an old or password-protected Excel file; save it as plain .xlsx or .csv")
    if not path.stat().st_size:
        raise PdcFilterError("the file is empty; export it again")
    if kind is None and options.encoding is None:
        raise PdcFilterError("it is not a text table, xlsx or Parquet; if it is text, give --encoding")
    return TextSource(path, options)


def open_table(path: Path, options: TableOptions | None = None) -> Table:
    """Work out a table from its first rows. One with a terminal column is read through, to find all its terminals.

    Raises:
        PdcFilterError: it cannot be read, or is ambiguous; the message names the option that settles it.
    """
    options = options or TableOptions()
    with _naming(path):
        source = _open_source(path, options)
        return Table(source, find_layout(source, options))
