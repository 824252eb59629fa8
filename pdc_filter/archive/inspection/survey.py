"""What a stream holds and how complete it is, as plain data for JSON. Memory does not grow with its length."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from c37118 import ConfigFrame, DataError, Format, FrameError, FrameType, PmuConfig, Stat, TimeQuality
from c37118.capture import CaptureReader, StreamKey
from c37118.framing import first_stat_of, time_of, type_of
from pdc_filter.archive.content import Catalog, Completeness
from pdc_filter.archive.frames.configs import ConfigTracker
from pdc_filter.archive.frames.decoding import FrameDecoder
from pdc_filter.archive.recording import RecordedStream, Recording, RowRecording
from pdc_filter.conditioning.frames.stream import Stream
from pdc_filter.conditioning.stat_policy import CODE_SHIFT
from pdc_filter.history.continuity import Continuity, PmuGaps
from pdc_filter.recovery.channels import Floats, Ints, Kind

Report = dict[str, Any]

MAX_PARTS = 20  # configurations reported for one stream; the last one is always among them
_BATCH_BYTES = 1 << 18
_OFF_GRID_SLOTS = 0.05
_MAX_DISTINCT = 1000  # sizes and seconds tallied of a stream that cannot be decoded
_LEAP_OCCURRED, _CLOCK_CODE = int(TimeQuality.LEAP_OCCURRED), int(TimeQuality.CODE_BITS)
_FLAGS = (Stat.SYNC_LOST, Stat.SORTED_BY_ARRIVAL, Stat.TRIGGER, Stat.CONFIG_CHANGE, Stat.DATA_MODIFIED)
_STAT_NAMES = [str(member.name).lower() for member in (*DataError, *_FLAGS)]
_QUANTITIES = ("voltage", "current", "voltage_angle", "current_angle", "frequency", "rocof")  # by Kind


def survey_recording(recording: Recording) -> list[Report]:
    """A report for each stream, and another each time that a stream's configuration changes."""
    if isinstance(recording, RowRecording):
        return [_survey_rows(stream) for stream in recording.streams]
    surveys = {stream.key: FrameSurvey() for stream in recording.streams}
    for entry in recording.entries():
        surveys[entry.stream].add(entry.frame, entry.time_s)
    return [
        _identity(stream.key, stream.label) | {"crc_errors": 0 if number else stream.crc_errors} | report
        for stream in recording.streams
        for number, report in enumerate(surveys[stream.key].finish())
    ]


def survey_configurations(path: Path) -> list[Report]:
    """For a capture without any data frame, a report on each stream's configuration. Empty for any other capture."""
    trackers: defaultdict[StreamKey, ConfigTracker] = defaultdict(ConfigTracker)
    for key, _, raw in CaptureReader(path):
        if type_of(raw) == FrameType.DATA:
            return []
        trackers[key].change(raw)
    reports = []
    for key, tracker in trackers.items():
        if frame := tracker.current or tracker.capability:
            survey = FrameSurvey()
            survey.add(frame)
            reports.append(_identity(key, str(key.idcode)) | survey.finish()[0])
    return reports


class FrameSurvey:
    """Surveys one stream from its frames, recorded or live."""

    def __init__(self) -> None:
        self._part: _Decoded | _Undecoded = _Undecoded()
        self._reports: list[Report] = []
        self._number = 0

    def add(self, frame: ConfigFrame | bytes, arrival_s: float | None = None) -> None:
        """A `ConfigFrame` starts a new part. Of frames as bytes, only data frames count."""
        if isinstance(frame, ConfigFrame):
            self._close()
            try:
                self._part = _Decoded(frame)
            except FrameError as error:
                self._part = _Undecoded(f"the configuration cannot be used: {error}")
        elif type_of(frame) == FrameType.DATA:
            self._part.add(frame, arrival_s)

    def finish(self) -> list[Report]:
        """A report per configuration that had data; if none had, one for the last."""
        self._close()
        return self._reports or [{"part": 1} | self._part.report()]

    def _close(self) -> None:
        if self._part.frames:
            self._number += 1
            self._reports[MAX_PARTS - 1 :] = [{"part": self._number} | self._part.report()]


class _Contents:
    """Counts per PMU and per channel."""

    def __init__(self, catalog: Catalog) -> None:
        self.catalog = catalog
        self.rows = 0
        self._completeness = Completeness(catalog)
        self._stat = np.zeros((len(_STAT_NAMES), len(catalog.pmu_names)), np.int64)
        self._usable, self._sums = np.zeros(len(catalog.channels), np.int64), np.zeros(len(catalog.channels))

    def add(self, stat: NDArray[np.uint16], values: Floats) -> list[int]:
        """Take (rows, pmus) STAT words, and (rows, channels) values that are NaN where they are unusable.

        Returns, for each row, a bit for each PMU whose block lacks a value.
        """
        self.rows += len(stat)
        self._stat += _stat_counts(stat)
        usable = np.isfinite(values)
        self._usable += usable.sum(0)
        self._sums += values.sum(0, where=usable)
        lacking = np.packbits(self._completeness.lacking(~usable), axis=1, bitorder="little")
        return [int.from_bytes(row.tobytes(), "little") for row in lacking]

    def report(self, slots: Continuity[Any], pmu_gaps: PmuGaps) -> Report:
        rate = self.catalog.channels.rate
        slots.finish()
        return {
            "configured": True,
            "rate": rate,
            "frames": self.rows,
            "start": None if slots.first is None else _iso(slots.first / rate),
            "end": None if slots.last is None else _iso(slots.last / rate),
            "duration_s": round((slots.present + slots.missing) / rate, 6),
            "missing_frames": slots.missing,
            "gaps": slots.gaps,
            "longest_gaps": [{"start": _iso(first / rate), "frames": length} for length, first in slots.longest],
            "pmu_gaps": pmu_gaps.count,
            "missing_blocks": pmu_gaps.blocks,
            "duplicates": slots.duplicates,
            "out_of_order": slots.out_of_order,
            "strays": slots.strays,
            "clock_jumps": slots.restarts,
            "pmus": list(self._pmus()),
        }

    def _pmus(self) -> Iterator[Report]:
        catalog, channels = self.catalog, self.catalog.channels
        listed = ~(channels.is_angle & (channels.partner >= 0))  # a phasor stands once, as its magnitude
        for pmu, (station, idcode) in enumerate(zip(catalog.pmu_names, catalog.idcodes, strict=True)):
            yield {
                "station": str(station),
                "idcode": idcode,
                "nominal_hz": channels.nominal_hz,
                "stat": dict(zip(_STAT_NAMES, self._stat[:, pmu].tolist(), strict=True)),
                "channels": [self._channel(int(at)) for at in np.flatnonzero(listed & (channels.pmu == pmu))],
                "analogs": [str(extra.name) for extra in catalog.extras if extra.pmu == pmu and not extra.word],
                "digital_words": sum(extra.pmu == pmu and bool(extra.word) for extra in catalog.extras),
            }

    def _channel(self, column: int) -> Report:
        channels, usable = self.catalog.channels, int(self._usable[column])
        mean = float(self._sums[column]) / usable if usable and not channels.is_angle[column] else math.nan
        return {
            "name": str(self.catalog.channel_names[column]),
            "quantity": _QUANTITIES[Kind(channels.kind[column])],
            "phasor": bool(channels.partner[column] >= 0),
            "mean": mean if math.isfinite(mean) else None,
            "unusable": self.rows - usable,
        }


class _Decoded:
    """The frames of one configuration."""

    def __init__(self, frame: ConfigFrame) -> None:
        self.frames = 0
        self._stream, self._schedule = Stream(frame), frame.config.schedule
        self._contents = _Contents(FrameDecoder([frame]).catalog)
        self._pmu_gaps = PmuGaps(len(frame.config.pmus))
        self._continuity = Continuity(self._schedule.rate, self._pmu_gaps.add)
        self._batch: list[bytes] = []
        self._slots: list[int] = []
        self._counts = dict.fromkeys(("wrong_size", "off_schedule", "clock_unlocked"), 0)
        self._quality: int | None = None
        self._arrival_s: float | None = None
        self._pause_s, self._delays_s = 0.0, (math.inf, -math.inf)

    def add(self, raw: bytes, arrival_s: float | None) -> None:
        self.frames += 1
        if len(raw) != self._stream.layout.size:
            self._counts["wrong_size"] += 1
            return
        soc, fracsec, quality = time_of(raw)
        slot, offset = self._schedule.locate(soc, fracsec)
        self._counts["off_schedule"] += abs(offset) > _OFF_GRID_SLOTS
        self._counts["clock_unlocked"] += bool(quality & _CLOCK_CODE)
        if self._quality is not None and quality & ~self._quality & _LEAP_OCCURRED:
            self._decode()
            self._continuity.restart()
        self._quality = quality
        self._slots.append(slot)
        if arrival_s is not None:
            self._note_arrival(arrival_s, soc + fracsec / self._schedule.time_base)
        self._batch.append(raw)
        if len(self._batch) * len(raw) >= _BATCH_BYTES:
            self._decode()

    def report(self) -> Report:
        self._decode()
        report: Report = self._contents.report(self._continuity, self._pmu_gaps) | self._counts
        config = self._stream.config
        for row, pmu in zip(report["pmus"], config.pmus, strict=True):
            row |= {"nominal_hz": pmu.nominal_hz, "format": _format(pmu)}
        report |= {"frames": self.frames, "frame_bytes": config.data_frame_size, "time_base": config.time_base}
        if self._arrival_s is not None:
            least, most = (round(delay_s, 6) for delay_s in self._delays_s)
            report["arrival"] = {
                "least_delay_s": least,
                "most_delay_s": most,
                "longest_pause_s": round(self._pause_s, 6),
            }
        return report

    def _note_arrival(self, arrival_s: float, stamp_s: float) -> None:
        if self._arrival_s is not None:
            self._pause_s = max(self._pause_s, arrival_s - self._arrival_s)
        self._arrival_s, delay_s = arrival_s, arrival_s - stamp_s
        self._delays_s = min(self._delays_s[0], delay_s), max(self._delays_s[1], delay_s)

    def _decode(self) -> None:
        if self._batch:
            lacking = self._contents.add(*self._stream.read_many(self._batch))
            for slot, pmus in zip(self._slots, lacking, strict=True):
                self._continuity.add(slot, pmus)
            self._batch, self._slots = [], []


class _Undecoded:
    """Without a configuration, a frame still shows its size, its second and its first block's STAT."""

    def __init__(self, problem: str = "there is no configuration frame") -> None:
        self.frames, self._problem = 0, problem
        self._sizes, self._seconds, self._stats = Counter[int](), Counter[int](), Counter[int]()
        self._first_soc = self._last_soc = 0

    def add(self, raw: bytes, _arrival_s: float | None) -> None:
        self._last_soc = time_of(raw)[0]
        self._first_soc = self._first_soc if self.frames else self._last_soc
        self.frames += 1
        for tally, key in ((self._sizes, len(raw)), (self._seconds, self._last_soc)):
            if key in tally or len(tally) < _MAX_DISTINCT:
                tally[key] += 1
        if (stat := first_stat_of(raw)) is not None:
            self._stats[stat] += 1

    def report(self) -> Report:
        whole_seconds = list(self._seconds.values())[1:-1]
        counts = _stat_counts(np.array([list(self._stats)], np.uint16)) @ np.array(list(self._stats.values()), np.int64)
        return {
            "configured": False,
            "problem": self._problem,
            "frames": self.frames,
            "frame_bytes": max(self._sizes, key=self._sizes.__getitem__, default=None),
            "start": _iso(self._first_soc) if self.frames else None,
            "end": _iso(self._last_soc) if self.frames else None,
            "usual_frames_per_second": Counter(whole_seconds).most_common(1)[0][0] if whole_seconds else None,
            "first_block_stat": dict(zip(_STAT_NAMES, counts.tolist(), strict=True)),
        }


def _survey_rows(stream: RecordedStream) -> Report:
    """A row with nothing usable in it counts as missing, since that is how tables and COMTRADE show a lost frame."""
    contents = _Contents(stream.catalog)
    continuity, pmu_gaps = Continuity[None](stream.catalog.channels.rate), PmuGaps(len(stream.catalog.pmu_names))
    for chunk in stream.chunks():
        for slot, lacking in zip(chunk.slots.tolist(), contents.add(chunk.stat, chunk.values), strict=True):
            pmu_gaps.add(slot, lacking)
        for slot in chunk.slots[np.isfinite(chunk.values).any(1)].tolist():
            continuity.add(slot, None)
    return _identity(stream.key, stream.label) | {"part": 1} | contents.report(continuity, pmu_gaps)


def _identity(key: StreamKey, label: str) -> Report:
    identity: Report = {"stream": label, "idcode": key.idcode}
    if key.source:
        identity |= {"transport": key.transport, "source": str(key.source), "destination": str(key.destination)}
    return identity


def _stat_counts(stat: NDArray[np.uint16]) -> Ints:
    """(rows, pmus) words to (names, pmus) counts."""
    tests = [stat >> CODE_SHIFT == code for code in range(len(DataError))] + [stat & int(flag) != 0 for flag in _FLAGS]
    return np.array([test.sum(0) for test in tests], np.int64)


def _format(pmu: PmuConfig) -> str:
    phasors, frequency = (
        "float" if pmu.format & f else "integer" for f in (Format.FLOAT_PHASORS, Format.FLOAT_FREQUENCY)
    )
    return f"{phasors} {'polar' if pmu.format & Format.POLAR else 'rectangular'}, {frequency} frequency"


def _iso(time_s: float) -> str | None:
    try:
        moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(milliseconds=round(time_s * 1000))
    except OverflowError:
        return None
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")
