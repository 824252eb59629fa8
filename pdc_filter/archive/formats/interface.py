"""What each format offers, and what it is given to write.

Any format can write any recording, because a payload gives its data either as frames or as rows. A format that is
given a recording of its own kind keeps that recording's layout.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from pdc_filter.archive.content import Catalog, Chunk, Entry
from pdc_filter.archive.frames.decoding import FrameDecoder
from pdc_filter.archive.leap_seconds import with_leap_rows
from pdc_filter.archive.recording import FrameRecording, InputOptions, Progress, Recording, RowRecording
from pdc_filter.archive.staging import require_writable
from pdc_filter.errors import PdcFilterError


class Payload(ABC):
    """The data of one output. Take it once, through `entries`, `chunks` or `repaired`.

    Attributes:
        original: the recording whose layout may be kept; None where several were joined.
        repaired: for a format that keeps that layout, the repaired rows; or None if the original may be copied.
        idcode: that of the first stream.
        has_time_quality: the time-quality byte may be other than 0.
    """

    original: Recording | None = None
    repaired: Iterable[Chunk] | None = None
    idcode: int
    has_time_quality: bool

    @property
    @abstractmethod
    def catalog(self) -> Catalog:
        """The columns of `chunks`. Raises PdcFilterError if the frames make no rows of one rate."""

    @abstractmethod
    def entries(self) -> Iterable[Entry]:
        """As frames, each stream's configuration first."""

    @abstractmethod
    def chunks(self) -> Iterable[Chunk]:
        """As rows. There is only one stream."""

    def warnings(self) -> list[str]:
        """Once it has been taken, what could not be given in that form."""
        return []


class FramePayload(Payload):
    """Frames that come from these recordings."""

    def __init__(self, recordings: Sequence[FrameRecording], entries: Iterable[Entry]) -> None:
        self._recordings = recordings
        self._entries = entries
        self._is_decoded = False
        streams = [stream for recording in recordings for stream in recording.streams]
        self.idcode = streams[0].key.idcode
        self.has_time_quality = any(stream.has_time_quality for stream in streams)

    @cached_property
    def _decoder(self) -> FrameDecoder:
        streams = [stream for recording in self._recordings for stream in recording.configured()]
        return FrameDecoder([config for stream in streams for config in stream.configs])

    @property
    def catalog(self) -> Catalog:
        return self._decoder.catalog

    def entries(self) -> Iterable[Entry]:
        return self._entries

    def chunks(self) -> Iterator[Chunk]:
        self._is_decoded = True
        return self._decoder.chunks(self._entries)

    def warnings(self) -> list[str]:
        warnings = []
        if self._is_decoded and self._decoder.misfits:
            warnings.append(f"frames left out because no configuration decodes them: {self._decoder.misfits:,}")
        if self._is_decoded and self._decoder.off_grid:
            warnings.append(f"frames whose time was moved to the nearest reporting instant: {self._decoder.off_grid:,}")
        return warnings + [line for recording in self._recordings for line in recording.unconfigured()]


class RowPayload(Payload):
    """Rows with this recording's columns: the `repaired` ones, which include all of its own, or else just those.

    `sequels` are the further recordings whose rows are among the repaired ones.
    """

    def __init__(
        self, recording: RowRecording, repaired: Iterable[Chunk] | None = None, sequels: Sequence[RowRecording] = ()
    ) -> None:
        self._recording = recording
        self._all = recording, *sequels
        self.repaired = repaired
        self.original = None if sequels else recording
        self.idcode = recording.key.idcode
        self.has_time_quality = recording.has_time_quality

    @property
    def catalog(self) -> Catalog:
        return self._recording.catalog

    def entries(self) -> Iterator[Entry]:
        return self._recording.encoded(self.chunks())

    def chunks(self) -> Iterable[Chunk]:
        chunks = self._recording.recorded_chunks() if self.repaired is None else self.repaired
        leap_rows = (chunk for recording in self._all for chunk in recording.leap_rows())
        return with_leap_rows(chunks, leap_rows, self.catalog.channels.rate)


def payload_of(recording: Recording) -> Payload:
    """Its own data, with nothing estimated. Raises PdcFilterError if what was guessed about it cannot be right."""
    recording.require_plausible()
    if isinstance(recording, RowRecording):
        return RowPayload(recording)
    assert isinstance(recording, FrameRecording)
    return FramePayload([recording], recording.entries())


class Format(ABC):
    """One family of files. Its module is imported by every command, so it imports its reader and writer on use.

    Attributes:
        kinds: the values of `Recording.format` and `Target.kind` that belong to it.
        kinds_with_streams: those of them that can hold several streams.
    """

    kinds: Sequence[str]
    kinds_with_streams: Sequence[str] = ()

    @abstractmethod
    def recognises(self, path: Path, options: InputOptions) -> bool:
        """Whether the file's content is of this format."""

    @abstractmethod
    def open(self, path: Path, options: InputOptions, progress: Progress) -> Recording:
        """Raises PdcFilterError or C37118Error if the file cannot be used."""

    @abstractmethod
    def kind_named(self, path: Path) -> str | None:
        """The kind that a name's extension asks for, if it is one of this format's."""

    @abstractmethod
    def write(self, target: "Target", payload: Payload) -> list[str]:
        """Write the files whole or not at all. Returns warnings about what the format could not hold."""

    def input_files(self, path: Path) -> Sequence[Path]:
        """If `path` is one of several files of a recording, all of them, the one to open first. Otherwise none."""
        return ()

    def output_files(self, path: Path, original: Recording | None) -> list[Path]:
        """Every file that writing to `path` makes."""
        return [path]

    def require_variant(self, path: Path, variant: str) -> None:
        """Raises PdcFilterError unless `path` can be written as this variant."""
        raise PdcFilterError(f"{path.name} is not COMTRADE; write a .cfg or a .cff, or leave out --comtrade")


@dataclass(frozen=True)
class Target:
    """An output. `variant` is the type of COMTRADE to write, by default the input's own or else FLOAT32."""

    path: Path
    format: Format
    kind: str
    variant: str | None = None

    @property
    def holds_several(self) -> bool:
        """Whether it can hold several streams."""
        return self.kind in self.format.kinds_with_streams

    def files(self, original: Recording | None = None) -> list[Path]:
        """Every file that writing it makes."""
        return self.format.output_files(self.path, original)

    def require_fit(self, recording: Recording) -> None:
        """Raises PdcFilterError if it would overwrite the recording, or cannot hold its streams."""
        require_writable(self.files(recording), recording.files)
        if not self.holds_several:
            recording.one_stream("write .pcap or .pcapng, which holds them all")

    def write(self, payload: Payload) -> list[str]:
        """Returns warnings."""
        return self.format.write(self, payload) + payload.warnings()
