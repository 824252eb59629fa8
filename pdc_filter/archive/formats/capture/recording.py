"""Captures as recordings. Opening one reads it through, to find its streams and their configurations."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path

from c37118 import ConfigFrame, FrameType
from c37118.capture import CapturedFrame, CaptureReader, StreamKey
from c37118.framing import type_of
from pdc_filter.archive.content import Catalog, Chunk, Entry
from pdc_filter.archive.frames.configs import ConfigTracker, as_current, fingerprint, preferred
from pdc_filter.archive.frames.decoding import FrameDecoder
from pdc_filter.archive.recording import FrameRecording, FrameStream, InputOptions, Progress, choices, no_progress
from pdc_filter.errors import PdcFilterError

_DATA = int(FrameType.DATA)
_TIME_QUALITY_AT = 10
_PROGRESS_EVERY_FRAMES = 256


class CaptureStream(FrameStream):
    """What reading a capture through showed of one stream.

    Attributes:
        configs: its distinct configurations, the first one first.
        data_frames: how many it has.
        first_size: bytes in the first of them.
        misfits: data frames whose size is not that of the configuration which came before them.
    """

    def __init__(self, recording: "CaptureRecording", key: StreamKey) -> None:
        self._recording, self.key, self.label = recording, key, str(key.idcode)
        self.configs: list[ConfigFrame] = []
        self.data_frames = self.first_size = self.misfits = 0
        self.tracker = ConfigTracker()
        self._seen: set[bytes] = set()
        self._size: int | None = None
        self._early: Counter[int] = Counter()

    def note(self, raw: bytes) -> None:
        if type_of(raw) == _DATA:
            self.data_frames += 1
            self.first_size = self.first_size or len(raw)
            self.has_time_quality |= raw[_TIME_QUALITY_AT] != 0
            if self._size is None:
                self._early[len(raw)] += 1
            elif len(raw) != self._size:
                self.misfits += 1
        elif frame := self.tracker.change(raw):
            self._size = frame.config.data_frame_size
            if (mark := fingerprint(frame)) not in self._seen:
                self._seen.add(mark)
                self.configs.append(frame)
        elif len(self.configs) == 1 and self.tracker.twin:
            self.configs[0] = preferred(self.configs[0], self.tracker.twin)

    def borrow(self, offers: Sequence[ConfigFrame]) -> bool:
        """Start with the first offer that fits the data ahead of the stream's own configurations, if there is any."""
        fitting = [frame for frame in offers if frame.config.data_frame_size in self._early]
        if fitting:
            self.configs.insert(0, as_current(fitting[0], self.key.idcode))
        return bool(fitting)

    @property
    def unexplained(self) -> int:
        """Data frames ahead of any configuration, which the first one does not fit."""
        return self._early.total() - (self._early[self.configs[0].config.data_frame_size] if self.configs else 0)

    @property
    def has_config(self) -> bool:
        return bool(self.configs)

    @property
    def config(self) -> ConfigFrame:
        self.require_config()
        return self.configs[0]

    def require_config(self) -> None:
        if not self.configs:
            raise PdcFilterError(
                f"{self._recording.path.name} has no configuration frame for IDCODE {self.key.idcode}; "
                "take one from another capture with --config-from FILE"
            )

    @cached_property
    def catalog(self) -> Catalog:
        return self.new_decoder().catalog

    def new_decoder(self) -> FrameDecoder:
        self.require_config()
        return FrameDecoder(self.configs)

    def frames(self) -> Iterator[Entry]:
        self.require_config()
        entries = self._recording.read([self])
        return (entry for entry in entries if not isinstance(entry.frame, bytes) or type_of(entry.frame) == _DATA)

    def recorded_chunks(self) -> Iterator[Chunk]:
        return self.new_decoder().chunks(self.frames())


class CaptureRecording(FrameRecording):
    """A pcap, a pcapng or a file of frames back to back."""

    streams: list[CaptureStream]

    def __init__(self, path: Path, options: InputOptions, progress: Progress) -> None:
        self.path, self._progress = path, progress
        self.files = [path, *filter(None, [options.config_from])]
        reader = CaptureReader(path)
        found = self._survey(reader, progress)
        self.format, self.warnings = str(reader.format), list(reader.warnings)
        self.streams = [stream for stream in found if stream.data_frames]
        if not self.streams:
            raise PdcFilterError(f"{path.name} has no data frames; capture while the PMU is sending data")
        _label(self.streams)
        if options.stream is not None:
            self._choose(options.stream.strip())
        if options.config_from:
            self._configure_from(options.config_from)
        for stream in self.streams:
            if not stream.has_config:
                stream.borrow(_offers([other for other in found if other.key.idcode == stream.key.idcode]))
            stream.crc_errors = reader.crc_errors[stream.key]
            self.warnings += [f"{path.name}, IDCODE {stream.label}: {line}" for line in _damage(stream)]

    def _survey(self, reader: CaptureReader, progress: Progress) -> list[CaptureStream]:
        streams: dict[StreamKey, CaptureStream] = {}
        for key, _, raw in _watched(reader, progress, "scanning"):
            (streams.get(key) or streams.setdefault(key, CaptureStream(self, key))).note(raw)
        return list(streams.values())

    def _choose(self, label: str) -> None:
        chosen = [stream for stream in self.streams if label in (stream.label, str(stream.key.idcode))]
        if not chosen:
            raise PdcFilterError(f"{self.path.name} has no stream {label!r}; give {choices(self.streams)}")
        self.streams = chosen

    def _configure_from(self, path: Path) -> None:
        others = self._survey(CaptureReader(path), no_progress)
        if not _offers(others):
            raise PdcFilterError(f"{path.name} has no configuration frame either; give --config-from one that has")
        for stream in self.streams:
            namesakes = [other for other in others if other.key.idcode == stream.key.idcode]
            if stream.unexplained and not stream.borrow(_offers(namesakes)):
                offers = _offers(others)
                if len(self.streams) == len(others) == 1 and stream.borrow(offers):
                    self.warnings.append(f"IDCODE {stream.label} was given the configuration of {offers[0].idcode}")
        if not any(stream.has_config for stream in self.streams):
            need, offer = self.streams[0], _offers(others)[0]
            raise PdcFilterError(
                f"{self.path.name} has IDCODE {need.key.idcode} in frames of {need.first_size} bytes, but {path.name} "
                f"describes IDCODE {offer.idcode} in frames of {offer.config.data_frame_size}; "
                "give --config-from a capture of the same stream"
            )

    @property
    def has_arrival_times(self) -> bool:
        return self.format != "raw"

    def configured(self) -> list[CaptureStream]:
        """The streams that can be decoded. Raises PdcFilterError if none can."""
        streams = [stream for stream in self.streams if stream.has_config]
        if not streams:
            self.streams[0].require_config()
        if all(stream.data_frames == stream.misfits + stream.unexplained for stream in streams):
            raise PdcFilterError(
                f"{self.path.name} has data frames of {streams[0].first_size} bytes, but its configuration describes "
                f"{streams[0].config.config.data_frame_size}; capture again, from before the configuration is requested"
            )
        return streams

    def unconfigured(self) -> list[str]:
        """A warning for each of the others."""
        return [
            f"IDCODE {stream.label} has no configuration frame, so it was copied as it is; --config-from gives it one"
            for stream in self.streams
            if not stream.has_config
        ]

    def describe(self) -> list[str]:
        return [f"{stream.key}: {stream.data_frames:,} data frames" for stream in self.streams]

    def entries(self) -> Iterator[Entry]:
        return self.read(self.streams)

    def read(self, streams: Sequence[CaptureStream]) -> Iterator[Entry]:
        """Each stream opens with its first configuration, wherever in the file that came."""
        trackers = {stream.key: ConfigTracker(stream.config if stream.has_config else None) for stream in streams}
        unopened = {stream.key: stream.config for stream in streams if stream.has_config}
        for key, time_s, raw in _watched(CaptureReader(self.path), self._progress, "reading"):
            if key not in trackers:
                continue
            if unopened and key in unopened:
                opening = unopened.pop(key)
                yield Entry(key, time_s, opening)
                if type_of(raw) == opening.frame_type and _is_frame(opening, raw):
                    continue
            yield Entry(key, time_s, raw if type_of(raw) == _DATA else trackers[key].change(raw) or raw)


def _is_frame(frame: ConfigFrame, raw: bytes) -> bool:
    return ConfigTracker().change(raw) == frame


def _watched(reader: CaptureReader, progress: Progress, activity: str) -> Iterator[CapturedFrame]:
    for count, frame in enumerate(reader):
        if not count % _PROGRESS_EVERY_FRAMES:
            progress(activity, reader.bytes_read / reader.size_bytes)
        yield frame


def _label(streams: Sequence[CaptureStream]) -> None:
    sharing, seen = Counter(stream.key.idcode for stream in streams), Counter[int]()
    for stream in streams:
        idcode = stream.key.idcode
        seen[idcode] += 1
        if sharing[idcode] > 1:
            stream.label = f"{idcode}/{seen[idcode]}"


def _offers(streams: Sequence[CaptureStream]) -> list[ConfigFrame]:
    """A CFG-1 is the last resort: it describes the data only if the device sends all that it can."""
    capabilities = [stream.tracker.capability for stream in streams if stream.tracker.capability]
    return [frame for stream in streams for frame in stream.configs] + capabilities


def _damage(stream: CaptureStream) -> Iterator[str]:
    if stream.crc_errors:
        yield f"frames with a bad CRC, taken as lost: {stream.crc_errors:,}"
    if stream.tracker.malformed:
        yield f"malformed configuration frames, ignored: {stream.tracker.malformed:,}"
    if stream.has_config and stream.unexplained:
        yield (
            f"data frames that come before the configuration and do not fit it: {stream.unexplained:,}; "
            "give theirs with --config-from FILE"
        )
    if stream.misfits:
        yield f"data frames whose size does not fit the configuration: {stream.misfits:,}"
