"""A table as a recording."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from pdc_filter.archive.content import Catalog, Chunk
from pdc_filter.archive.formats.table.detect.description import describe_rows
from pdc_filter.archive.formats.table.detect.layout import find_layout
from pdc_filter.archive.formats.table.kinds import container, kind_named
from pdc_filter.archive.formats.table.options import TableOptions
from pdc_filter.archive.formats.table.read.blocks import Source
from pdc_filter.archive.formats.table.read.frames import Frames, read_frames
from pdc_filter.archive.formats.table.read.mapping import ChannelMap
from pdc_filter.archive.formats.table.read.parquet import ParquetSource
from pdc_filter.archive.formats.table.read.survey import Survey, take_survey
from pdc_filter.archive.formats.table.read.text import TextSource
from pdc_filter.archive.formats.table.read.workbook import WorkbookSource
from pdc_filter.archive.formats.table.write.edits import make_edits
from pdc_filter.archive.formats.table.write.rewrite import rewrite
from pdc_filter.archive.labels import printable
from pdc_filter.archive.recording import InputOptions, Progress, RowRecording, no_progress
from pdc_filter.errors import PdcFilterError


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Start each refusal with the name of the file."""
    try:
        yield
    except PdcFilterError as error:
        raise PdcFilterError(f"{printable(path.name)}: {error}") from None
    except OSError as error:
        raise PdcFilterError(f"cannot read {printable(str(path))}: {error.strerror}; check the path") from None


def _open_source(path: Path, options: TableOptions) -> tuple[Source, str]:
    """The rows of the file, and its kind."""
    content = container(path)
    if content == "xlsx":
        return WorkbookSource(path, options.sheet), content
    if content == "parquet":
        return ParquetSource(path), content
    if content == "xls":
        raise PdcFilterError("it is an old or password-protected Excel file; save it as plain .xlsx or .csv")
    if not path.stat().st_size:
        raise PdcFilterError("the file is empty; export it again")
    if content is None and options.encoding is None:
        raise PdcFilterError("it is not a text table, xlsx or Parquet; if it is text, give --encoding")
    named = kind_named(path) or "csv"
    return TextSource(path, options), "csv" if named in ("xlsx", "parquet") else named


class TableRecording(RowRecording):
    """A CSV or similar text table, an xlsx workbook or a Parquet file. It holds no file open, and can be pickled.

    It is worked out from its first rows, but is read through if it has a terminal column or an undecided status.
    Every method raises PdcFilterError if the table cannot be read or is ambiguous, and names the option that helps.
    """

    def __init__(self, path: Path, options: InputOptions, progress: Progress = no_progress) -> None:
        self._progress, self._start = progress, options.table.start
        with _naming(path):
            self._source, kind = _open_source(path, options.table)
            self._layout = find_layout(self._source, options.table)
        super().__init__(path, kind, options)
        self.warnings += self._source.warnings
        self.unfilled_columns = self._layout.unfilled_columns
        if self._layout.time:
            self.timed_by = f"its times in {self._layout.time.label}"
        self.has_time_quality = len(self._layout.mapping.others.pmu) > len(self.catalog.extras)

    @property
    def catalog(self) -> Catalog:
        return self._layout.catalog

    @property
    def mapping(self) -> ChannelMap:
        return self._layout.mapping

    @cached_property
    def _survey(self) -> Survey:
        with _naming(self.path):
            self._layout, survey = take_survey(self._source, self._layout)
        return survey

    def describe(self) -> list[str]:
        """This reads the times of the whole table, once."""
        survey = self._survey
        return [self._layout.form, *describe_rows(self._layout, self._start), *self._layout.notes, *survey.notes()]

    def frames_in_order(self) -> Iterator[Frames]:
        """Its cells as the file has them, and where in the file each row is."""
        survey = self._survey
        with _naming(self.path):
            yield from read_frames(self._source, self._layout, survey)

    def recorded_chunks(self) -> Iterator[Chunk]:
        """In time order, whatever the order of the file."""
        size = self.catalog.chunk_slots
        held: list[Chunk] = []
        for frames in self.frames_in_order():
            self._progress("reading", frames.progress)
            held.append(frames.chunk(self._layout.mapping, self.catalog))
            if sum(map(len, held)) >= size:
                rows = Chunk.joined(held)
                whole = len(rows) - len(rows) % size
                yield from (rows[start : start + size] for start in range(0, whole, size))
                held = [rows[whole:]]
        if sum(map(len, held)):
            yield Chunk.joined(held)

    def leap_rows(self) -> Iterator[Chunk]:
        survey, layout = self._survey, self._layout
        if survey.leap_rows and layout.time:
            layout = replace(layout, time=replace(layout.time, only_leap_seconds=True))
            with _naming(self.path):
                for frames in read_frames(self._source, layout, replace(survey, moves={})):
                    yield frames.chunk(layout.mapping, self.catalog)

    def rewrite(self, path: Path, kind: str, repaired: Iterable[Chunk]) -> None:
        """Write the table back, as any kind of table, with its absent rows, the estimates, and a column of marks."""
        survey = self._survey
        edits = make_edits(self.frames_in_order(), repaired, self._layout, survey)
        rewrite(self._source, self._layout, edits, survey, path, kind)
