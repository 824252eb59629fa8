"""The counts for a period: from an archive's summaries where they will do, and otherwise from frames."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from c37118 import ConfigFrame, FrameType
from c37118.framing import type_of
from pdc_filter.archive.formats.registry import open_recording
from pdc_filter.archive.recording import InputOptions, Progress, RecordedStream, Recording
from pdc_filter.archive.selection import NoDataError, Selection, iso
from pdc_filter.errors import PdcFilterError
from pdc_filter.history import layout
from pdc_filter.history.accountant import Accountant
from pdc_filter.history.summaries import CLASSES, HOUR_S, LOST, Book, Hour, saved_hours
from pdc_filter.recovery.detection import Cause, Detector

Span = tuple[float, float]

_MARGIN_S = 120.0  # read on both sides of a part of an hour, to see the gaps that cross its edges
_EDGE_S = 30.0  # a source's delay, and the time that it takes to connect, are not losses


@dataclass
class Counts:
    """Read `hours` through before anything else.

    Attributes:
        running: when the filter was, by its host's clock. It is empty unless summaries were read.
        watched: the part of the period in which it should have been.
    """

    hours: Iterator[Hour] = field(init=False)
    running: list[Span] = field(default_factory=list)
    watched: Span = (math.inf, -math.inf)
    warnings: list[str] = field(default_factory=list)

    def filter_down(self) -> list[Span]:
        return _without(self.watched, self.running)


def count(path: Path, options: InputOptions, progress: Progress) -> Counts:
    """Raises PdcFilterError or C37118Error if the input cannot be used."""
    counts = Counts()
    if path.is_dir() and layout.is_archive(path) and options.selection.output is None:
        counts.hours = _of_archive(path, options, progress, counts)
    else:
        recording = open_recording(path, options, progress)
        recording.require_plausible()
        counts.hours = _of_recording(recording, options.selection.output)
        counts.warnings = recording.warnings
    return counts


def _of_archive(archive: Path, options: InputOptions, progress: Progress, counts: Counts) -> Iterator[Hour]:
    selection, damaged = options.selection, list[Path]()
    cut: dict[float, list[Hour]] = {}  # the hours that the period has only a part of, by their start
    for hour in saved_hours(archive, selection.since_s, selection.until_s, damaged):
        counts.running += map(tuple, hour["running"])
        if selection.since_s <= hour["start_s"] <= selection.until_s - HOUR_S:
            yield hour
        else:
            cut.setdefault(hour["start_s"], []).append(hour)
    counts.warnings += [f"{path} is damaged, so its hour is left out" for path in damaged]
    counts.watched = _watched(archive, selection, counts.running)
    for start_s, hours in cut.items():
        part = max(start_s, selection.since_s), min(start_s + HOUR_S, selection.until_s)
        for source in dict.fromkeys(source for hour in hours for source in hour["source"]):
            if selection.source in (None, source) and _has_pmus(hours, source, selection.pmus):
                cut_to = replace(options, selection=Selection(*part, source=source))
                yield from _of_part(archive, cut_to, hours, progress, counts)


def _has_pmus(hours: Sequence[Hour], source: str, idcodes: frozenset[int]) -> bool:
    pmus = (pmu for hour in hours for pmu in zip(hour["source"], hour["idcode"], strict=True))
    return not idcodes or any(name == source and idcode in idcodes for name, idcode in pmus)


def _watched(archive: Path, selection: Selection, running: Sequence[Span]) -> Span:
    """The filter is not down before its first run, nor after the newest that the archive knows of."""
    days = [day.name for day in layout.days(archive / layout.SUMMARIES)]
    own = [day.name for day in layout.days(archive / layout.SUMMARIES, selection.since_s, selection.until_s)]
    first_s = min((since_s for since_s, _ in running), default=math.inf)
    last_s = max((until_s for _, until_s in running), default=-math.inf)
    if own and running:
        first_s = -math.inf if days[0] < own[0] else first_s
        last_s = math.inf if days[-1] > own[-1] else last_s
    return max(first_s, selection.since_s), min(last_s, selection.until_s)


def _of_part(
    archive: Path, options: InputOptions, hours: Sequence[Hour], progress: Progress, counts: Counts
) -> Iterator[Hour]:
    """One source in a part of an hour, from its frames. `hours` are the summaries of the whole of it."""
    source, part = options.selection.source or "", (options.selection.since_s, options.selection.until_s)
    own = [(hour, k) for hour in hours for k, name in enumerate(hour["source"]) if name == source]
    had_frames = any(_blocks(hour, k) > hour["lost"][k] for hour, k in own)
    if had_frames and not _are_kept(archive / layout.stream_folder("source", source), hours[0]["start_s"]):
        counts.warnings.append(f"{source} is left out from {iso(part[0])}, as its frames are gone; give whole hours")
        return
    absences = _without(part, counts.running)
    due_s = part[1] - part[0] - sum(until_s - since_s for since_s, until_s in absences)
    counted: list[Hour] = []
    if had_frames:
        wider = replace(options, selection=Selection(part[0] - _MARGIN_S, part[1] + _MARGIN_S, source=source))
        with suppress(NoDataError):
            recording = open_recording(archive, wider, progress)
            counted += _of_recording(recording, source, absences if due_s else (), options.selection.window_s)
    yield from counted
    rate = own[0][0]["rate"][own[0][1]]
    silent_s = due_s - sum(_blocks(hour, 0) for hour in counted) / rate  # before its first frame or after its last
    if silent_s > _EDGE_S:
        book = Book()
        pmus = tuple(dict.fromkeys((hour["idcode"][k], hour["station"][k]) for hour, k in own))
        sheet = book.sheet(int(part[0] // HOUR_S), source, pmus, rate)
        sheet.counts[LOST] = round(silent_s * rate)
        sheet.longest_gap_s[:] = silent_s
        yield from (hour | {"restored": None} for hour in book.hours())


def _blocks(hour: Hour, place: int) -> int:
    return sum(hour[name][place] for name in CLASSES)


def _are_kept(stream: Path, start_s: float) -> bool:
    """Whether a stream still has its captures of this hour, as far as can be told."""
    return bool(layout.captures_stamped(stream, start_s, start_s + HOUR_S))


def _of_recording(
    recording: Recording, name: str | None, absences: Sequence[Span] = (), window_s: Span | None = None
) -> Iterator[Hour]:
    """What the filter restored cannot be told from frames."""
    streams = [stream for stream in recording.streams if stream.has_config]
    if not streams:
        _ = recording.streams[0].config  # it raises, with the remedy
    book = Book()
    accountants = {stream.key: Accountant(name or stream.label, book, window_s=window_s) for stream in streams}
    for accountant in accountants.values():
        for absence in absences:
            accountant.excuse(*absence)
    for key, time_s, frame, _ in recording.entries():
        if key not in accountants:
            continue
        if isinstance(frame, ConfigFrame):
            accountants[key].describe(frame.config)
        elif type_of(frame) == FrameType.DATA:
            accountants[key].add(frame, time_s)
    for stream in streams:
        accountants[stream.key].finish()
        try:
            _count_suspects(stream, name or stream.label, book, window_s or (-math.inf, math.inf))
        except PdcFilterError:  # its frames make no rows of one rate
            recording.warnings.append(f"IDCODE {stream.label} was not searched for suspect data, as it has no one rate")
    yield from (hour | {"restored": None} for hour in book.hours())


def _count_suspects(stream: RecordedStream, source: str, book: Book, window_s: Span) -> None:
    catalog = stream.catalog
    detector, rate = Detector(catalog.channels), catalog.channels.rate
    pmus = tuple(zip(catalog.idcodes, catalog.pmu_names, strict=True))
    for chunk in stream.chunks():
        for rows in np.split(np.arange(len(chunk)), np.flatnonzero(np.diff(chunk.slots) != 1) + 1):
            for verdict in detector.scan(int(chunk.slots[rows[0]]), chunk.values[rows]):
                for finding in verdict.findings:
                    time_s = finding.slot / rate
                    if finding.cause != Cause.EVENT and window_s[0] <= time_s < window_s[1]:
                        book.sheet(int(time_s // HOUR_S), source, pmus, rate).suspect[list(finding.pmus)] += 1


def _without(span: Span, others: Sequence[Span]) -> list[Span]:
    """The parts of a span that none of the others covers."""
    parts, at_s = [], span[0]
    for since_s, until_s in sorted(others):
        if at_s < min(since_s, span[1]):
            parts.append((at_s, min(since_s, span[1])))
        at_s = max(at_s, until_s)
    return [*parts, (at_s, span[1])] if at_s < span[1] else parts
