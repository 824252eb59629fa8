"""Which captures of a folder or an archive to read, and in what order. Only the start of a file is looked at."""

import math
import statistics
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from c37118 import C37118Error, FrameType
from c37118.capture import CaptureReader, StreamKey
from c37118.framing import time_of, type_of
from pdc_filter.archive.frames.configs import ConfigTracker, fingerprint
from pdc_filter.archive.selection import Selection, listed
from pdc_filter.errors import PdcFilterError
from pdc_filter.history import layout

_HEAD_FRAMES = 40
_STAMPS_JUDGED = 3  # their median is not thrown by one wild timestamp
_DISORDER_S = 10.0  # how far the frames at the boundary of two files may be out of order


class Head(NamedTuple):
    """What the start of a capture shows.

    Attributes:
        first_s: the timestamp of its first data.
        streams: the IDCODE of each, and what tells its configuration from others; None if one has none yet.
        pmus: the IDCODEs of their blocks.
    """

    first_s: float
    path: Path
    streams: frozenset[tuple[int, bytes]] | None
    pmus: frozenset[int]


def head_of(path: Path) -> Head | None:
    """None if it has no data there, or is damaged."""
    trackers: dict[StreamKey, ConfigTracker] = {}
    stamps_s: list[float] = []
    is_configured = True
    with suppress(C37118Error):
        frames = iter(CaptureReader(path))
        while not stamps_s and (some := list(islice(frames, _HEAD_FRAMES))):
            for key, _, raw in some:
                tracker = trackers.setdefault(key, ConfigTracker())
                if type_of(raw) != FrameType.DATA:
                    tracker.change(raw)
                else:
                    stamps_s.append(stamp_s(raw, tracker))
                    is_configured &= tracker.current is not None
    if not stamps_s:
        return None
    configs = [tracker.current for tracker in trackers.values() if tracker.current]
    streams = frozenset((frame.idcode, fingerprint(frame)) for frame in configs) if is_configured else None
    pmus = frozenset(pmu.idcode for frame in configs for pmu in frame.config.pmus)
    usual_s = statistics.median_low(stamps_s[:_STAMPS_JUDGED])
    return Head(min(time_s for time_s in stamps_s if time_s > usual_s - _DISORDER_S), path, streams, pmus)


def stamp_s(raw: bytes, tracker: ConfigTracker) -> float:
    """With no configuration, the TIME_BASE is taken for the commonest."""
    soc, fracsec, _ = time_of(raw)
    return soc + min(fracsec / ((tracker.current and tracker.current.config.time_base) or 1_000_000), 1.0)


def in_time_order(paths: Iterable[Path], selection: Selection) -> tuple[list[Path], list[Path]]:
    """All that have data; and those of them that the window may need, for their frames or their configuration."""
    heads = sorted(filter(None, map(head_of, paths)), key=lambda head: head[:2])
    needed: list[Path] = []
    outdated: set[object] = set()  # streams for which a later file, which opens alone, begins before the window
    for head in reversed(heads):
        if head.first_s < selection.until_s + _DISORDER_S and (head.streams is None or head.streams not in outdated):
            needed.append(head.path)
        if head.first_s <= selection.since_s - _DISORDER_S:
            outdated.add(head.streams)
    return [head.path for head in heads], needed[::-1]


def archived_stream(archive: Path, selection: Selection) -> Path:
    """The folder of the stream that is asked for, or of the only source that fits. Raises PdcFilterError."""
    sources, outputs = layout.stream_names(archive, "source"), layout.stream_names(archive, "output")
    offers = [f"{option} {listed(names)}" for option, names in (("--source", sources), ("--name", outputs)) if names]
    remedy = f"give {', or '.join(offers)}" if offers else "run the filter until a source has sent data"
    asked: tuple[tuple[layout.Kind, str | None], ...] = ("source", selection.source), ("output", selection.output)
    for kind, name in asked:
        if name is not None:
            if not (folder := archive / layout.stream_folder(kind, name)).is_dir():
                raise PdcFilterError(f"{archive} has no {kind} called {name!r}; {remedy}")
            return folder
    folders = {name: archive / layout.stream_folder("source", name) for name in sources}
    if selection.pmus and len(folders) > 1:
        held = {name: own for name, folder in folders.items() if (own := _pmus_of(folder, selection) & selection.pmus)}
        whole = [name for name, own in held.items() if own == selection.pmus]
        if len(whole) == 1:
            return folders[whole[0]]
        places = listed([f"{name} has {' and '.join(map(str, sorted(own)))}" for name, own in held.items()])
        found = places or "no source has those PMUs at that time"
        raise PdcFilterError(f"in {archive}, {found}, and one stream is read at a time; {remedy}")
    if len(folders) != 1:
        raise PdcFilterError(f"{archive} has {len(folders)} sources, and one stream is read at a time; {remedy}")
    return folders[sources[0]]


def ends_of(stream: Path) -> Sequence[Path]:
    """An archived stream's oldest and newest captures."""
    days = layout.days(stream)
    ends = []
    for order, end in (days, 0), (days[::-1], -1):
        if captures := next(filter(None, (sorted(day.glob("*.pcap.gz")) for day in order)), None):
            ends.append(captures[end])
    return ends


def span_s(paths: Sequence[Path]) -> tuple[float, float]:
    """The first and last timestamps of captures that are in time order."""
    first, last_s = head_of(paths[0]), -math.inf
    trackers: dict[StreamKey, ConfigTracker] = {}
    for key, _, raw in CaptureReader(paths[-1]):
        tracker = trackers.get(key) or trackers.setdefault(key, ConfigTracker())
        if type_of(raw) == FrameType.DATA:
            last_s = stamp_s(raw, tracker)
        else:
            tracker.change(raw)
    return first.first_s if first else last_s, last_s


def _pmus_of(stream: Path, selection: Selection) -> frozenset[int]:
    captures = layout.captures_stamped(stream, selection.since_s, selection.until_s) or ends_of(stream)
    head = head_of(captures[-1]) if captures else None
    return head.pmus if head else frozenset()
