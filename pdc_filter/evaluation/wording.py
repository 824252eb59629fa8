"""Numbers as people read them, the same in a terminal and on a page."""

import math


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def duration(seconds: float) -> str:
    for unit, length_s in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 3 * length_s:
            return f"{seconds / length_s:,.1f} {unit}"
    return f"{seconds:.4g} s" if seconds >= 1 or seconds == 0 else f"{seconds * 1000:.0f} ms"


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
