"""Where everything is in an archive, and how to find the files of a span of time without looking at the others.

::

    archive.json                            the format and its version
    written.txt                             the captures that the filter wrote, and so may delete
    source-NAME/DAY/ARRIVAL.pcap.gz         a link's frames as they came
    output-NAME/DAY/DEPARTURE.pcap.gz       an output's frames as they left
    */off-clock.txt                         the captures that hold frames stamped far from this host's clock
    output-NAME/clients.json                how far each consumer's host had got
    summaries/DAY/HOUR-WRITER.json.gz       see `summaries`

A capture is named by this host's clock, and never runs past a multiple of `PERIOD_S`.
"""

import hashlib
import json
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal
from urllib.parse import quote, unquote

from pdc_filter.errors import PdcFilterError

Kind = Literal["source", "output"]

FORMAT = "pdc-filter-archive"
VERSION = 1
MARKER = "archive.json"
MANIFEST = "written.txt"
LOCK = ".lock"
OFF_CLOCK = "off-clock.txt"
CLIENTS = "clients.json"
SUMMARIES = "summaries"

PERIOD_S = 600
ON_CLOCK_S = 120  # a frame that is stamped within this of the host's clock can be found by its capture's name
DAY_S = 86_400

_LONGEST_NAME = 120  # file systems allow 255 bytes, and Windows about as many for a whole path
_DAY = re.compile(r"\d{4}-\d\d-\d\d")
_CAPTURE = re.compile(r"(\d{8}T\d{6}\.\d{6}Z)\.pcap\.gz")
CAPTURE_PATH = re.compile(rf"(source|output)-[^/]+/{_DAY.pattern}/{_CAPTURE.pattern}")


def is_archive(folder: Path) -> bool:
    """Raises PdcFilterError if it is one that a later release wrote."""
    marker = read_json(folder / MARKER)
    if not isinstance(marker, dict) or marker.get("format") != FORMAT:
        return False
    if marker.get("version") != VERSION:
        raise PdcFilterError(f"{folder} is a version {marker.get('version')} archive; upgrade pdc-filter")
    return True


def require_usable(folder: Path) -> None:
    """Raises PdcFilterError unless it is an archive, or can become one without harm to what it holds."""
    for name in () if is_archive(folder) else (MARKER, MANIFEST):
        if (folder / name).exists() and (name == MARKER or not any(folder.glob("source-*/*/*.pcap.gz"))):
            raise PdcFilterError(f"{folder / name} is not an archive's; move it, or choose another archive folder")


def mark(folder: Path) -> None:
    """Make a folder an archive, if it is not one. Raises OSError, or PdcFilterError if it cannot become one."""
    require_usable(folder)
    if not is_archive(folder):
        replace_file(folder / MARKER, json.dumps({"format": FORMAT, "version": VERSION}).encode() + b"\n")


def stream_folder(kind: Kind, name: str) -> str:
    quoted = quote(name, safe="").replace(".", "%2E") if name.endswith(".") else quote(name, safe="")
    if len(quoted) > _LONGEST_NAME:
        quoted = f"{quoted[:_LONGEST_NAME]}~{hashlib.sha256(name.encode()).hexdigest()[:8]}"
    return f"{kind}-{quoted}"


def stream_names(archive: Path, kind: Kind) -> list[str]:
    return sorted(unquote(path.name.partition("-")[2]) for path in archive.glob(f"{kind}-*") if path.is_dir())


def day_name(time_s: float) -> str:
    return f"{datetime.fromtimestamp(time_s, UTC):%Y-%m-%d}"


def day_start_s(name: str) -> float:
    """Raises ValueError if it names no day."""
    return datetime.fromisoformat(f"{name}T00:00Z").timestamp()


def capture_name(time_s: float) -> str:
    """Within its stream's folder."""
    return f"{day_name(time_s)}/{datetime.fromtimestamp(time_s, UTC):%Y%m%dT%H%M%S.%fZ}.pcap.gz"


def days(folder: Path, since_s: float = -math.inf, until_s: float = math.inf) -> list[Path]:
    """Its folders for the days that this span touches, in order."""
    found = []
    for path in sorted(folder.glob("*")):
        with suppress(ValueError):
            began_s = day_start_s(path.name)
            if _DAY.fullmatch(path.name) and since_s - DAY_S < began_s < until_s:
                found.append(path)
    return found


def captures_written(stream: Path, since_s: float = -math.inf, until_s: float = math.inf) -> list[Path]:
    """The captures that may have frames from this span of the host's clock, in order."""
    begun = [capture for day in days(stream, since_s, until_s) for capture in _captures_of(day)]
    ends_s = [*(began_s for began_s, _ in begun[1:]), math.inf]
    return [
        path
        for (began_s, path), next_s in zip(begun, ends_s, strict=False)
        if began_s < until_s and min(next_s, (began_s // PERIOD_S + 1) * PERIOD_S) > since_s
    ]


def captures_stamped(stream: Path, since_s: float, until_s: float) -> list[Path]:
    """The captures that may have frames with timestamps in this span, in the order in which they were written."""
    found = set(captures_written(stream, since_s - ON_CLOCK_S, until_s + ON_CLOCK_S))
    found.update(path for period_s, path in off_clock(stream) if since_s - PERIOD_S < period_s < until_s)
    return sorted(filter(Path.is_file, found))


def off_clock(stream: Path) -> Iterator[tuple[int, Path]]:
    """Each period of timestamps that a capture has frames of, though it was written at another time."""
    with suppress(FileNotFoundError), (stream / OFF_CLOCK).open(encoding="ascii", errors="replace") as file:
        for line in file:
            period, _, name = line.strip().partition(" ")
            day, _, capture = name.partition("/")
            if period.isdecimal() and _DAY.fullmatch(day) and _CAPTURE.fullmatch(capture):
                yield int(period), stream / name


def read_json(path: Path) -> object:
    """None if it is missing or damaged."""
    with suppress(FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError, RecursionError):
        return json.loads(path.read_bytes())
    return None


def replace_file(path: Path, content: bytes) -> None:
    """A reader finds the old content or the new. Raises OSError."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.partial")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _captures_of(day: Path) -> Iterator[tuple[float, Path]]:
    for path in sorted(day.glob("*.pcap.gz")):
        if match := _CAPTURE.fullmatch(path.name):
            with suppress(ValueError):
                yield datetime.fromisoformat(match[1]).timestamp(), path
