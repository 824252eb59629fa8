"""What every recording offers. Each is either a `FrameRecording` or a `RowRecording`, and can be read as both."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from c37118 import ConfigFrame
from c37118.capture import StreamKey
from c37118.framing import time_of
from pdc_filter.archive.content import Catalog, Chunk, Entry
from pdc_filter.archive.density import Density
from pdc_filter.archive.formats.table import TableOptions
from pdc_filter.archive.frames.encoding import FrameEncoder, data_rate_of
from pdc_filter.archive.selection import Selection
from pdc_filter.conditioning.plan import SourceCorrections
from pdc_filter.errors import PdcFilterError

Progress = Callable[[str, float], None]
"""Is told what is being done, and the share of it that is done."""

_MOST_LISTED = 12  # a message is one line
_SAMPLE_ROWS = 50  # if so many fit the rate, it was not misread


def no_progress(_activity: str, _share: float) -> None:
    """The `Progress` that shows nothing."""


@dataclass(frozen=True)
class InputOptions:
    """What the user can say about an input.

    Attributes:
        stream: the `label` of the one stream to read.
        config_from: a capture that has the configuration frame which the input lacks.
        corrections: what to put right in its PMUs, as it is read.
        selection: the part of it to read.
    """

    stream: str | None = None
    config_from: Path | None = None
    table: TableOptions = field(default_factory=TableOptions)
    corrections: tuple[SourceCorrections, ...] = ()
    selection: Selection = field(default_factory=Selection)


class RecordedStream(ABC):
    """One stream of a recording.

    Attributes:
        key: its IDCODE and, in a pcap, its addresses.
        label: what chooses it: the IDCODE, or "IDCODE/2" for the second of several that share one.
        crc_errors: frames that were dropped for a bad CRC.
        has_time_quality: its time-quality byte may be other than 0.
    """

    key: StreamKey
    label: str
    crc_errors: int = 0
    has_time_quality: bool = False

    @property
    def has_config(self) -> bool:
        return True

    @property
    @abstractmethod
    def config(self) -> ConfigFrame:
        """The first configuration. Raises PdcFilterError if there is none."""

    @property
    @abstractmethod
    def catalog(self) -> Catalog:
        """Every channel that the stream has at any time. Raises PdcFilterError if its rate changes."""

    @abstractmethod
    def frames(self) -> Iterator[Entry]:
        """The configuration, then the data frames in file order, and a configuration wherever it changes."""

    @abstractmethod
    def recorded_chunks(self) -> Iterator[Chunk]:
        """Arrays with a row for each frame or row of the file, with flagged values kept where the reader has them."""

    def chunks(self) -> Iterator[Chunk]:
        """Arrays with NaN wherever a value is missing or flagged.

        The slots of a table increase. Those of a capture are as its frames are stamped, so may repeat or go back.
        """
        for chunk in self.recorded_chunks():
            yield replace(chunk, values=self.catalog.trusted(chunk))


class Recording(ABC):
    """An opened file. It holds nothing open between iterations.

    Attributes:
        format: such as "pcap", "raw", "csv" or "comtrade".
        files: every file that is read for it.
        streams: those with data, or the one that the options choose. Never empty.
        warnings: lines for the user, about damage and about what was left out.
    """

    path: Path
    format: str
    files: Sequence[Path]
    streams: Sequence[RecordedStream]
    warnings: list[str]

    @abstractmethod
    def describe(self) -> list[str]:
        """Lines of plain text that say how the file was understood."""

    @abstractmethod
    def entries(self) -> Iterator[Entry]:
        """The `frames` of all `streams` in file order, and among them their header and repeated CFG frames."""

    def require_plausible(self) -> None:
        """Raises PdcFilterError if what was guessed about the file cannot be right."""
        return

    def uncut_span_s(self) -> tuple[float, float] | None:
        """If it was cut from more, the first and last timestamps of the whole."""
        return None

    def one_stream(self, other_remedy: str = "") -> RecordedStream:
        """Raises PdcFilterError, listing the streams, if there are several."""
        if len(self.streams) > 1:
            raise PdcFilterError(
                f"{self.path.name} has {len(self.streams)} streams; choose one with {choices(self.streams)}"
                + (f"; or {other_remedy}" if other_remedy else "")
            )
        return self.streams[0]


class FrameStream(RecordedStream):
    """One stream of frames. `configs` are its distinct configurations, the first one first."""

    configs: list[ConfigFrame]


class FrameRecording(Recording):
    """A file whose content is C37.118 frames, which are exact to the byte."""

    streams: Sequence[FrameStream]

    @property
    @abstractmethod
    def has_arrival_times(self) -> bool:
        """Whether its entries have a `time_s`."""

    @abstractmethod
    def configured(self) -> Sequence[FrameStream]:
        """The streams that can be decoded. Raises PdcFilterError if none can."""

    @abstractmethod
    def unconfigured(self) -> list[str]:
        """A warning for each of the others."""


class RowRecording(Recording, RecordedStream):
    """A file of one stream whose content is rows of numbers. Its chunks are exact; its frames round to 32 bits.

    Attributes:
        timed_by: what in the file gives each row's time, as a message should name it.
        unfilled_columns: the names of those that stay empty in a row that repair adds.
    """

    timed_by: str = "its times"
    unfilled_columns: Sequence[str] = ()

    def __init__(self, path: Path, format: str, options: InputOptions, idcode: int = 1) -> None:
        self.path, self.format, self.files, self.streams, self.warnings = path, format, [path], [self], []
        self.key, self.label = StreamKey(idcode), str(idcode)
        self._rate_is_given = options.table.rate is not None
        if options.stream is not None and options.stream.strip() != self.label:
            raise PdcFilterError(f"{path.name} is no capture and holds one stream; leave out --stream")
        if options.config_from is not None:
            raise PdcFilterError(f"{path.name} is no capture and needs no configuration; leave out --config-from")

    def leap_rows(self) -> Iterator[Chunk]:
        """The rows of leap seconds, which `recorded_chunks` lacks, with the slots of the second that each repeats."""
        return iter(())

    def require_plausible(self) -> None:
        """It reads on only while the rows so far do not fit the rate."""
        density = Density(self.catalog.channels.rate)
        for chunk in self.recorded_chunks():
            density.add(chunk.slots)
            if density.is_plausible and density.rows >= _SAMPLE_ROWS:
                break
        self.require_dense(density)

    def require_dense(self, density: Density) -> None:
        """Raises PdcFilterError if nearly every slot lacks a row, unless the user has said what the rate is."""
        if not density.is_plausible and not self._rate_is_given:
            raise PdcFilterError(
                f"{self.path.name}: by {self.timed_by}, {density.missing:,} slots would be invented around "
                f"{density.rows:,} rows at {self.catalog.channels.rate:g} a second; "
                "give --rate if that is right, or other times with --time-unit, --time-column, or --time-column none "
                "and the true --rate"
            )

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


def choices(streams: Sequence[RecordedStream]) -> str:
    """The option that chooses each stream, and what it would choose."""
    listed = [f"--stream {stream.label} ({_portrait(stream)})" for stream in streams[:_MOST_LISTED]]
    more = len(streams) - len(listed)
    return " or ".join(listed) + (f", or {more} more that 'pdc-filter inspect' lists" if more else "")


def _portrait(stream: RecordedStream) -> str:
    pmus = stream.config.config.pmus if stream.has_config else ()
    parts = [pmus[0].station + (f" and {len(pmus) - 1} more" if pmus[1:] else "") if pmus else "no configuration"]
    if stream.key.source:
        parts.append(f"{stream.key.transport} {stream.key.source} to {stream.key.destination}")
    return ", ".join(parts)
