"""The quality of each PMU's data, by the hour: small enough to keep for ever, and quick to add up.

A `Sheet` has the counts of one source in one hour of its timestamps. A file has the sheets of one hour that one scribe
made, as gzipped JSON with a list for each column and an entry for each PMU. Files of the same hour add up.
"""

import gzip
import json
import math
import secrets
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from pdc_filter.errors import PdcFilterError
from pdc_filter.history import layout
from pdc_filter.recovery.channels import Floats, Ints

FORMAT = "pdc-filter-summary"
VERSION = 1
HOUR_S = 3600

CLASSES = ("good", "lost", "flagged", "unsynchronised", "modified")
GOOD, LOST, FLAGGED, UNSYNCHRONISED, MODIFIED = range(len(CLASSES))
DELAY_BOUNDS_MS: Floats = 10 ** (np.arange(6 * 24 + 1) / 24)  # from 1 ms to 1000 s, each a tenth above the last

Pmus = tuple[tuple[int, str], ...]
"""The IDCODE and station of each block."""

Span = tuple[float, float]
"""From and until, in Unix seconds."""

Hour = dict[str, Any]
"""The content of one file."""

_FILES = "[0-2][0-9]-*.json.gz"
_FORGET_S = 2 * HOUR_S  # an hour that gets nothing for so long leaves the memory. Any more of it makes a new file


@dataclass
class Sheet:
    """Arrays are by PMU.

    Attributes:
        counts: (classes, pmus) blocks.
        longest_gap_s: the longest that a gap has been at any time in this hour, counted from midnight at the earliest.
        suspect: episodes of suspect data.
        restored: by output, the blocks that it estimated.
        counted: the first and stop of each run of slots that the counts are of.
        delays: frames by the bound in `DELAY_BOUNDS_MS` that their delay is within; the last also has all beyond it.
    """

    source: str
    pmus: Pmus
    rate: float
    counts: Ints = field(init=False)
    longest_gap_s: Floats = field(init=False)
    suspect: Ints = field(init=False)
    restored: dict[str, Ints] = field(default_factory=dict)
    counted: list[list[int]] = field(default_factory=list)
    delays: Ints = field(default_factory=lambda: np.zeros(len(DELAY_BOUNDS_MS), np.int64))

    def __post_init__(self) -> None:
        self.counts = np.zeros((len(CLASSES), len(self.pmus)), np.int64)
        self.longest_gap_s = np.zeros(len(self.pmus))
        self.suspect = np.zeros(len(self.pmus), np.int64)

    def note_counted(self, first: int, stop: int) -> None:
        if self.counted and self.counted[-1][1] == first:
            self.counted[-1][1] = stop
        else:
            self.counted.append([first, stop])


@dataclass
class _Page:
    sheets: dict[tuple[str, Pmus, float], Sheet] = field(default_factory=dict)
    running: list[list[float]] = field(default_factory=list)  # spans of the host's clock
    off_clock: dict[str, float] = field(default_factory=dict)  # by source: how far its clock was behind the host's
    writer: str = field(default_factory=lambda: secrets.token_hex(4))
    saved_s: float | None = None  # None while it has changes


class Book:
    """The hours that are being counted."""

    def __init__(self) -> None:
        self._pages: dict[int, _Page] = {}

    def sheet(self, hour: int, source: str, pmus: Pmus, rate: float) -> Sheet:
        """The one to add to. `hour` counts from 1970."""
        sheets, key = self._page(hour).sheets, (source, pmus, rate)
        return sheets.get(key) or sheets.setdefault(key, Sheet(*key))

    def note_running(self, since_s: float, until_s: float) -> None:
        spans = self._page(int(since_s // HOUR_S)).running
        if spans and spans[-1][1] == since_s:
            spans[-1][1] = until_s
        else:
            spans.append([since_s, until_s])

    def note_off_clock(self, now_s: float, source: str, behind_s: float) -> None:
        """Its data of this time is counted in other hours, where a report on this one would not look."""
        self._page(int(now_s // HOUR_S)).off_clock[source] = round(behind_s)

    def hours(self) -> Iterator[Hour]:
        return (_content(hour, page) for hour, page in self._pages.items())

    def save(self, archive: Path, now_s: float) -> None:
        """Write the hours that have changed. Raises OSError, and they are then still to be written."""
        for hour, page in list(self._pages.items()):
            if page.saved_s is None:
                name = f"{layout.day_name(hour * HOUR_S)}/{hour % 24:02}-{page.writer}.json.gz"
                text = json.dumps(_content(hour, page), separators=(",", ":"))
                layout.replace_file(archive / layout.SUMMARIES / name, gzip.compress(text.encode(), 6, mtime=0))
                page.saved_s = now_s
            elif abs(now_s - page.saved_s) > _FORGET_S:
                del self._pages[hour]

    def _page(self, hour: int) -> _Page:
        page = self._pages.get(hour) or self._pages.setdefault(hour, _Page())
        page.saved_s = None
        return page


def saved_hours(archive: Path, since_s: float, until_s: float, damaged: list[Path]) -> Iterator[Hour]:
    """Those that this span touches. Files that cannot be read are added to `damaged`.

    Raises PdcFilterError for one that a later release wrote.
    """
    for day in layout.days(archive / layout.SUMMARIES, since_s, until_s):
        for path in sorted(day.glob(_FILES)):
            try:
                hour: Hour = json.loads(gzip.decompress(path.read_bytes()))
                version, start_s = hour["version"], float(hour["start_s"])
            except (gzip.BadGzipFile, EOFError, zlib.error, ValueError, LookupError, TypeError):
                damaged.append(path)
                continue
            if version != VERSION:
                raise PdcFilterError(f"{path} is a version {version} summary; upgrade pdc-filter")
            if since_s - HOUR_S < start_s < until_s:
                yield hour


def summarised_span_s(archive: Path) -> tuple[float, float]:
    """From the start of its first hour to the end of its last. NaN if it has none."""
    files = [path for day in layout.days(archive / layout.SUMMARIES) for path in day.glob(_FILES)]
    starts_s = [layout.day_start_s(path.parent.name) + HOUR_S * int(path.name[:2]) for path in files]
    return min(starts_s, default=math.nan), max(starts_s, default=math.nan) + HOUR_S


def percentile_ms(delays: Ints, share: float) -> float:
    """From counts as in `Sheet.delays`, up to a tenth too high. NaN if there are none."""
    totals = delays.cumsum()
    return float(DELAY_BOUNDS_MS[totals.searchsorted(share * totals[-1])]) if totals[-1] else math.nan


def _content(hour: int, page: _Page) -> Hour:
    sheets = list(page.sheets.values())
    restored = [np.max([np.zeros_like(sheet.suspect), *sheet.restored.values()], axis=0) for sheet in sheets]
    return {
        "format": FORMAT,
        "version": VERSION,
        "start_s": hour * HOUR_S,
        "running": page.running,
        "off_clock": page.off_clock,
        "counted": [[sheet.source, sheet.rate, sheet.counted] for sheet in sheets if sheet.counted],
        "source": [sheet.source for sheet in sheets for _ in sheet.pmus],
        "idcode": [idcode for sheet in sheets for idcode, _ in sheet.pmus],
        "station": [station for sheet in sheets for _, station in sheet.pmus],
        "rate": [sheet.rate for sheet in sheets for _ in sheet.pmus],
        **{name: _column([sheet.counts[k] for sheet in sheets]) for k, name in enumerate(CLASSES)},
        "longest_gap_s": _column([sheet.longest_gap_s.round(3) for sheet in sheets]),
        "suspect": _column([sheet.suspect for sheet in sheets]),
        "restored": _column(restored),
        "delays": [[sheet.source, *_trimmed(sheet.delays)] for sheet in sheets if sheet.delays.any()],
    }


def _column(parts: Sequence[Ints | Floats]) -> list[float]:
    return [value for part in parts for value in part.tolist()]


def _trimmed(delays: Ints) -> tuple[int, list[int]]:
    """The place of the first count that is not 0, and the counts from there to the last such."""
    used = delays.nonzero()[0]
    return int(used[0]), delays[used[0] : used[-1] + 1].tolist()
