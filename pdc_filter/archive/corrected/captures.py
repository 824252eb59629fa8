"""A capture, corrected frame by frame."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

from c37118 import ConfigFrame, FrameError, FrameType, decode_frame
from c37118.framing import type_of
from pdc_filter.archive.content import Catalog, Chunk, Entry
from pdc_filter.archive.corrected.matching import described, tables_for, unused_tables, wirings_for
from pdc_filter.archive.frames.decoding import FrameDecoder
from pdc_filter.archive.recording import FrameRecording, FrameStream
from pdc_filter.conditioning.corrections.configuration import corrected
from pdc_filter.conditioning.corrections.frames import FrameCorrector
from pdc_filter.conditioning.corrections.resolving import resolve
from pdc_filter.conditioning.plan import PmuCorrection, SourceCorrections
from pdc_filter.conditioning.wiring import Wiring, wiring_of


class _CorrectedStream(FrameStream):
    def __init__(self, stream: FrameStream, name: str, sources: Sequence[SourceCorrections]) -> None:
        self._stream = stream
        self.key = stream.key
        self.label = stream.label
        self.crc_errors = stream.crc_errors
        self.has_time_quality = stream.has_time_quality
        self._sources = sources
        self._name = name
        self.tables: list[PmuCorrection] = []
        self.configs = [self.corrected(frame, is_strict=not number) for number, frame in enumerate(stream.configs)]

    @property
    def has_config(self) -> bool:
        return self._stream.has_config

    @property
    def config(self) -> ConfigFrame:
        return self.configs[0] if self.configs else self._stream.config

    @cached_property
    def catalog(self) -> Catalog:
        return FrameDecoder(self.configs or [self.config]).catalog

    def frames(self) -> Iterator[Entry]:
        follower = _Follower(self)
        return (made for entry in self._stream.frames() if (made := follower.corrected(entry)))

    def recorded_chunks(self) -> Iterator[Chunk]:
        return FrameDecoder(self.configs or [self.config]).chunks(self.frames())

    def corrected(self, frame: ConfigFrame, is_strict: bool = False) -> ConfigFrame:
        """A later configuration may lack a channel that the first had, which is no mistake of the user's."""
        pmus = frame.config.pmus
        tables = tables_for(self.key, pmus, self._sources)
        self.tables += [table for table in tables if table not in self.tables]
        wirings = wirings_for(self._name, tables, pmus) if is_strict else resolve(tables, pmus).wirings
        return replace(frame, config=corrected(frame.config, wirings))


class _Follower:
    """One reading of one stream."""

    def __init__(self, stream: _CorrectedStream) -> None:
        self._stream = stream
        self._wirings: list[Wiring | None] = []
        self._corrector: FrameCorrector | None = None

    def corrected(self, entry: Entry) -> Entry | None:
        """None for a CFG-1 or a fragment, which would contradict the corrected configuration."""
        frame = entry.frame
        if not isinstance(frame, bytes):
            made = self._stream.corrected(frame)
            self._wirings = list(map(wiring_of, made.config.pmus))
            self._corrector = FrameCorrector(made.config) if any(self._wirings) else None
            return entry._replace(frame=made)
        if self._corrector is None or type_of(frame) in (FrameType.HEADER, FrameType.COMMAND):
            return entry
        if type_of(frame) == FrameType.DATA:
            return (
                entry._replace(frame=self._corrector.correct([frame])[0])
                if len(frame) == self._corrector.size
                else entry
            )
        with suppress(FrameError):
            repeat = decode_frame(frame)
            if isinstance(repeat, ConfigFrame) and repeat.frame_type != FrameType.CFG1:
                return entry._replace(frame=replace(repeat, config=corrected(repeat.config, self._wirings)).encode())
        return None


class CorrectedCapture(FrameRecording):
    streams: list[_CorrectedStream]

    def __init__(self, capture: FrameRecording, sources: Sequence[SourceCorrections]) -> None:
        self._capture = capture
        self.path = capture.path
        self.format = capture.format
        self.files = capture.files
        self.streams = [_CorrectedStream(stream, capture.path.name, sources) for stream in capture.streams]
        idcodes = [str(pmu.idcode) for stream in capture.configured() for pmu in stream.config.config.pmus]
        has_links = any(source.links for source in sources)
        used = [table for stream in self.streams for table in stream.tables]
        self.warnings = capture.warnings + unused_tables(capture.path.name, sources, used, ", ".join(idcodes[:12]))
        if shared := [table.subject for table, count in Counter(used).items() if count > 1 and not has_links]:
            self.warnings.append(f"the correction of {shared[0]} was applied to several streams; see --stream")

    @property
    def has_arrival_times(self) -> bool:
        return self._capture.has_arrival_times

    def configured(self) -> list[_CorrectedStream]:
        return [stream for stream in self.streams if stream.has_config]

    def unconfigured(self) -> list[str]:
        return self._capture.unconfigured()

    def describe(self) -> list[str]:
        pmus = [pmu for stream in self.configured() for pmu in stream.config.config.pmus]
        return self._capture.describe() + described(pmus)

    def entries(self) -> Iterator[Entry]:
        followers = {stream.key: _Follower(stream) for stream in self.streams}
        return (made for entry in self._capture.entries() if (made := followers[entry.stream].corrected(entry)))
