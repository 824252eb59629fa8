"""The counts for a period: from an archive's summaries where they will do, and otherwise from frames."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import product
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
from pdc_filter.history.summaries import HOUR_S, LOST, Book, Hour, Span, saved_hours
from pdc_filter.recovery.detection import Cause, Detector

_RESTART_S = 5.0  # an output waits for this long for its sources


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
    counts, selection = Counts(), options.selection
    if not layout.is_archive(path):
        for archive in filter(layout.is_archive, path.resolve().parents[:3]):
            counts.warnings.append(f"the filter's own downtime counts as lost here; give {archive} to have it apart")
    elif selection.output is None:
        counts.hours = _of_archive(path, options, progress, counts)
        return counts
    else:
        for hour in saved_hours(path, selection.since_s, selection.until_s, []):
            counts.running += map(tuple, hour["running"])
        counts.watched = _watched(path, selection, counts.running)
    counts.hours = _of_frames(path, options, progress, counts)
    return counts


def _of_frames(path: Path, options: InputOptions, progress: Progress, counts: Counts) -> Iterator[Hour]:
    """Slots are due in the part of the period that lies between the input's first data and its last."""
    selection, has_frames = options.selection, True
    try:
        recording = open_recording(path, options, progress)
        is_windowed = math.isfinite(selection.since_s) or math.isfinite(selection.until_s)
        span_s = recording.uncut_span_s() if is_windowed else None
    except NoDataError as error:
        if not (error.first_s < selection.since_s and selection.until_s <= error.last_s):
            raise
        at_end = replace(selection, since_s=error.last_s - 1, until_s=math.inf)  # only to learn its PMUs
        recording, has_frames = open_recording(path, replace(options, selection=at_end), progress), False
        span_s = error.first_s, error.last_s
    recording.require_plausible()
    due = [(max(selection.since_s, span_s[0]), min(selection.until_s, span_s[1]))] if span_s else []
    absences = [(since_s - 1, until_s + _RESTART_S) for since_s, until_s in counts.filter_down()]
    yield from _of_recording(recording, selection.output, due, absences, has_frames)
    counts.warnings += recording.warnings


def _of_archive(archive: Path, options: InputOptions, progress: Progress, counts: Counts) -> Iterator[Hour]:
    selection, damaged = options.selection, list[Path]()
    off_clock: dict[str, float] = {}
    cut: dict[float, list[Hour]] = {}  # the hours that the period has only a part of, by their start
    for hour in saved_hours(archive, selection.since_s, selection.until_s, damaged):
        counts.running += map(tuple, hour["running"])
        off_clock |= hour["off_clock"]
        if selection.since_s <= hour["start_s"] <= selection.until_s - HOUR_S:
            yield hour
        else:
            cut.setdefault(hour["start_s"], []).append(hour)
    counts.warnings += [f"{path} is damaged, so its hour is left out" for path in damaged]
    counts.warnings += [
        f"the clock of {source} was {abs(behind_s):,} s {'behind' if behind_s > 0 else 'ahead'}, so its data is "
        "counted under its own timestamps, which may be outside this period"
        for source, behind_s in off_clock.items()
        if selection.source in (None, source)
    ]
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
    """One source in a part of an hour, from its frames. `hours`, the summaries of the whole, say what was due."""
    source, since_s, until_s = options.selection.source or "", options.selection.since_s, options.selection.until_s
    runs = [(rate, run) for hour in hours for name, rate, own in hour["counted"] if name == source for run in own]
    spans = sorted((max(first / rate, since_s), min(stop / rate, until_s)) for rate, (first, stop) in runs)
    due = _without((since_s, until_s), _without((since_s, until_s), [span for span in spans if span[0] < span[1]]))
    if not due:
        return
    own = [(hour, k) for hour in hours for k, name in enumerate(hour["source"]) if name == source]
    counted = _all_lost(source, own, due)
    if (archive / layout.stream_folder("source", source)).is_dir():
        with suppress(NoDataError):
            counted = list(_of_recording(open_recording(archive, options, progress), source, due))
    if sum(sum(hour["lost"]) for hour in counted) > sum(hour["lost"][k] for hour, k in own):
        counts.warnings.append(f"{source} is left out from {iso(since_s)}, as its frames are gone; give whole hours")
    else:
        yield from counted


def _all_lost(source: str, own: Sequence[tuple[Hour, int]], due: Sequence[Span]) -> list[Hour]:
    """`own` are the source's places in the summaries."""
    book, rate = Book(), own[0][0]["rate"][own[0][1]]
    pmus = tuple(dict.fromkeys((hour["idcode"][k], hour["station"][k]) for hour, k in own))
    runs = [math.ceil(until_s * rate - 1e-3) - math.ceil(since_s * rate - 1e-3) for since_s, until_s in due]
    sheet = book.sheet(int(due[0][0] // HOUR_S), source, pmus, rate)
    sheet.counts[LOST], sheet.longest_gap_s[:] = sum(runs), max(runs) / rate
    return [hour | {"restored": None} for hour in book.hours()]


def _of_recording(
    recording: Recording, name: str | None, due: Sequence[Span], absences: Sequence[Span] = (), has_frames: bool = True
) -> Iterator[Hour]:
    """Unless it `has_frames` of the period, only its configurations count. Frames cannot tell what was restored."""
    streams = [stream for stream in recording.streams if stream.has_config]
    if not streams:
        _ = recording.streams[0].config  # it raises, with the remedy
    book = Book()
    accountants = {stream.key: Accountant(name or stream.label, book, due=due) for stream in streams}
    for accountant, absence in product(accountants.values(), absences):
        accountant.excuse(*absence)
    for key, time_s, frame, _ in recording.entries():
        if key not in accountants:
            continue
        if isinstance(frame, ConfigFrame):
            accountants[key].describe(frame.config)
        elif has_frames and type_of(frame) == FrameType.DATA:
            accountants[key].add(frame, time_s)
    for accountant in accountants.values():
        accountant.finish()
    for stream in streams if has_frames else ():
        try:
            _count_suspects(stream, name or stream.label, book)
        except PdcFilterError:  # its frames make no rows of one rate
            recording.warnings.append(f"IDCODE {stream.label} was not searched for suspect data, as it has no one rate")
    yield from (hour | {"restored": None} for hour in book.hours())


def _count_suspects(stream: RecordedStream, source: str, book: Book) -> None:
    catalog = stream.catalog
    detector, rate = Detector(catalog.channels), catalog.channels.rate
    pmus = tuple(zip(catalog.idcodes, catalog.pmu_names, strict=True))
    for chunk in stream.chunks():
        for rows in np.split(np.arange(len(chunk)), np.flatnonzero(np.diff(chunk.slots) != 1) + 1):
            for verdict in detector.scan(int(chunk.slots[rows[0]]), chunk.values[rows]):
                for finding in verdict.findings:
                    time_s = finding.slot / rate
                    if finding.cause != Cause.EVENT:
                        book.sheet(int(time_s // HOUR_S), source, pmus, rate).suspect[list(finding.pmus)] += 1


def _without(span: Span, others: Sequence[Span]) -> list[Span]:
    """The parts of a span that none of the others covers."""
    parts, at_s = [], span[0]
    for since_s, until_s in sorted(others):
        if at_s < min(since_s, span[1]):
            parts.append((at_s, min(since_s, span[1])))
        at_s = max(at_s, until_s)
    return [*parts, (at_s, span[1])] if at_s < span[1] else parts
