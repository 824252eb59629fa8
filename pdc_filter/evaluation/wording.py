"""Numbers as people read them, the same in a terminal and on a page."""

import math
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

_UNDATED_S = 365 * 86400  # a recording without dates starts at Unix time 0, and no PMU ran in 1970
_NAMED = 3


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def duration(seconds: float) -> str:
    for unit, length_s in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 3 * length_s:
            return f"{seconds / length_s:,.1f} {unit}"
    return f"{seconds:.4g} s" if seconds >= 1 or seconds == 0 else f"{seconds * 1000:.0f} ms"


def moment(time_s: float) -> str:
    """Unix time as a date and a time, to the millisecond; in a recording without dates, as seconds."""
    if time_s < _UNDATED_S:
        return f"{time_s:,.3f} s"
    when = datetime.fromtimestamp(0, UTC) + timedelta(milliseconds=round(time_s * 1000))
    return f"{when:%Y-%m-%d %H:%M:%S}.{when.microsecond // 1000:03} UTC"


def some_of(names: Sequence[str]) -> str:
    """The first few, and how many more there are."""
    if len(names) <= _NAMED:
        return ", ".join(names)
    return f"{', '.join(names[:_NAMED])} and {len(names) - _NAMED:,} more"


def percent(part: int, whole: int) -> str:
    """Rounded down, so that 100% means all."""
    return "-" if not whole else "100%" if part == whole else f"{10_000 * part // whole / 100:.2f}%"


def figure(value: float | None) -> str:
    """Three significant digits, or a dash for what could not be measured."""
    if value is None:
        return "-"
    if not 1e-4 <= abs(value) < 1e5:
        return f"{value:.0e}" if value else "0"
    return f"{value:.{min(4, max(0, 2 - math.floor(math.log10(abs(value)))))}f}"
