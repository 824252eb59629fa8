"""Captures as recordings. Opening one reads it through, to find its streams and their configurations."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path

from c37118 import ConfigFrame, FrameType
from c37118.capture import CapturedFrame, CaptureReader, StreamKey
from c37118.framing import type_of
from pdc_filter.archive.content import Catalog, Chunk, Entry
from pdc_filter.archive.formats.capture.cut import CutReader
from pdc_filter.archive.formats.capture.survey import StreamSurvey
from pdc_filter.archive.frames.configs import ConfigTracker
from pdc_filter.archive.frames.decoding import FrameDecoder
from pdc_filter.archive.recording import FrameRecording, FrameStream, InputOptions, Progress, choices, no_progress
from pdc_filter.errors import PdcFilterError

_DATA = int(FrameType.DATA)
_PROGRESS_EVERY_FRAMES = 256
_MOST_DESCRIBED = 6
_FREE_CHANGES = 2000  # of configuration. Each costs as much as a hundred data frames, so more need that many each
_FRAMES_PER_CHANGE = 100


class CaptureStream(FrameStream):
    """One stream of a capture that has been surveyed."""

    def __init__(self, recording: "CaptureRecording", survey: StreamSurvey, label: str) -> None:
        self._recording = recording
        self.survey = survey
        self.key = survey.key
        self.label = label
        self.configs = survey.configs
        self.has_time_quality = survey.has_time_quality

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

    def describe(self) -> str:
        facts = [f"{self.key}: {self.survey.data_frames:,} data frames"]
        if not self.configs:
            return f"{facts[0]}, and no configuration"
        config = self.config.config
        phasors = sum(len(pmu.phasors) for pmu in config.pmus)
        rate = f"{config.data_rate} a second" if config.data_rate >= 0 else f"one in {-config.data_rate} s"
        facts[0] += f", {rate}"
        facts.append(f"PMUs: {len(config.pmus):,}, phasors: {phasors:,}")
        if self.survey.is_borrowed:
            facts.append("by a borrowed configuration")
        if self.survey.changes:
            facts.append(f"changes of configuration: {self.survey.changes:,}")
        return "; ".join(facts)

    def frames(self) -> Iterator[Entry]:
        self.require_config()
        entries = self._recording.read([self])
        return (entry for entry in entries if not isinstance(entry.frame, bytes) or type_of(entry.frame) == _DATA)

    def recorded_chunks(self) -> Iterator[Chunk]:
        return self.new_decoder().chunks(self.frames())


class CaptureRecording(FrameRecording):
    """A pcap, a pcapng or a file of frames back to back; or the `cut` of some, which `path` then names."""

    streams: list[CaptureStream]

    def __init__(self, path: Path, options: InputOptions, progress: Progress, cut: CutReader | None = None) -> None:
        self.path = path
        self._cut = cut
        self._progress = progress
        self.files = [*(cut.files if cut else [path]), *filter(None, [options.config_from])]
        reader = cut or CaptureReader(path)
        surveys = _survey(reader, progress)
        self.format = str(reader.format)
        self.warnings = list(reader.warnings)
        with_data = [survey for survey in surveys if survey.data_frames]
        if cut:
            cut.require_found()
        if not with_data:
            raise PdcFilterError(f"{path.name} has no data frames; capture while the PMU is sending data")
        self.streams = [CaptureStream(self, survey, label) for survey, label in _labelled(with_data)]
        if options.stream is not None:
            self._choose(options.stream.strip())
        if options.config_from:
            self._configure_from(options.config_from)
        offers = _offers_by_idcode(surveys)
        for stream in self.streams:
            if not stream.has_config and stream.survey.borrow(offers[stream.key.idcode]):
                self.warnings.append(
                    f"{path.name}, IDCODE {stream.label}: it has no configuration frame, so it borrows a CFG-1 or that "
                    "of another connection; if its values look wrong, give its own with --config-from FILE"
                )
            stream.crc_errors = reader.crc_errors[stream.key]
            self.warnings += [f"{path.name}, IDCODE {stream.label}: {line}" for line in _damage(stream)]

    def _reader(self) -> CaptureReader | CutReader:
        """A new one, since a recording may be read in two places at once."""
        return self._cut.again() if self._cut else CaptureReader(self.path)

    def uncut_span_s(self) -> tuple[float, float] | None:
        return self._cut.uncut_span_s() if self._cut else None

    def _choose(self, label: str) -> None:
        chosen = [stream for stream in self.streams if label in (stream.label, str(stream.key.idcode))]
        if not chosen:
            raise PdcFilterError(f"{self.path.name} has no stream {label!r}; give {choices(self.streams)}")
        self.streams = chosen

    def _configure_from(self, path: Path) -> None:
        others = _survey(CaptureReader(path), no_progress)
        offers = _offers_by_idcode(others)
        every_offer = [frame for frames in offers.values() for frame in frames]
        if not every_offer:
            raise PdcFilterError(f"{path.name} has no configuration frame either; give --config-from one that has")
        is_one_for_one = len(self.streams) == len(others) == 1
        for stream in self.streams:
            if not stream.survey.unexplained or stream.survey.borrow(offers[stream.key.idcode]):
                continue
            if is_one_for_one and stream.survey.borrow(every_offer):
                self.warnings.append(f"IDCODE {stream.label} was given the configuration of {every_offer[0].idcode}")
        if not any(stream.has_config for stream in self.streams):
            need, offer = self.streams[0].survey, every_offer[0]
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
        surveys = [stream.survey for stream in streams]
        if all(survey.data_frames == survey.misfits + survey.unexplained for survey in surveys):
            raise PdcFilterError(
                f"{self.path.name} has data frames of {surveys[0].first_size} bytes, but its configuration describes "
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
        lines = [stream.describe() for stream in self.streams[:_MOST_DESCRIBED]]
        if more := len(self.streams) - len(lines):
            lines.append(f"and {more:,} more streams")
        kind = self.format if self.has_arrival_times else "frames back to back"
        if self._cut and self._cut.files[1:]:
            kind += f", from {len(self._cut.files):,} files in time order"
        return [f"Format: {kind}; times, units and STAT are the frames' own", *lines]

    def entries(self) -> Iterator[Entry]:
        return self.read(self.streams)

    def read(self, streams: Sequence[CaptureStream]) -> Iterator[Entry]:
        """Each stream opens with its first configuration, wherever in the file that came."""
        trackers = {stream.key: ConfigTracker(stream.config if stream.has_config else None) for stream in streams}
        unopened = {stream.key: stream.config for stream in streams if stream.has_config}
        for key, time_s, raw in _watched(self._reader(), self._progress, "reading"):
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


def _watched(reader: CaptureReader | CutReader, progress: Progress, activity: str) -> Iterator[CapturedFrame]:
    for count, frame in enumerate(reader):
        if not count % _PROGRESS_EVERY_FRAMES:
            progress(activity, reader.bytes_read / reader.size_bytes)
        yield frame


def _survey(reader: CaptureReader | CutReader, progress: Progress) -> list[StreamSurvey]:
    surveys: dict[StreamKey, StreamSurvey] = {}
    for key, _, raw in _watched(reader, progress, "scanning"):
        (surveys.get(key) or surveys.setdefault(key, StreamSurvey(key))).note(raw)
    changes = sum(survey.changes for survey in surveys.values())
    if changes > _FREE_CHANGES + sum(survey.data_frames for survey in surveys.values()) // _FRAMES_PER_CHANGE:
        raise PdcFilterError(
            f"the configuration in {reader.path.name} changes {changes:,} times, with hardly any data between; "
            "check that two devices do not share an IDCODE"
        )
    return list(surveys.values())


def _labelled(surveys: Sequence[StreamSurvey]) -> Iterator[tuple[StreamSurvey, str]]:
    sharing = Counter(survey.key.idcode for survey in surveys)
    seen: Counter[int] = Counter()
    for survey in surveys:
        idcode = survey.key.idcode
        seen[idcode] += 1
        yield survey, f"{idcode}/{seen[idcode]}" if sharing[idcode] > 1 else str(idcode)


def _offers_by_idcode(surveys: Sequence[StreamSurvey]) -> defaultdict[int, list[ConfigFrame]]:
    """A CFG-1 is the last resort: it describes the data only if the device sends all that it can."""
    offers: defaultdict[int, list[ConfigFrame]] = defaultdict(list)
    for survey in surveys:
        offers[survey.key.idcode] += survey.configs
    for survey in surveys:
        if survey.capability:
            offers[survey.key.idcode].append(survey.capability)
    return offers


def _damage(stream: CaptureStream) -> Iterator[str]:
    if stream.crc_errors:
        yield f"frames with a bad CRC, taken as lost: {stream.crc_errors:,}"
    yield from stream.survey.faults()
