"""The part of a file, a folder or an archive that the user asks for."""

import math
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from pdc_filter.errors import PdcFilterError

_MOST_LISTED = 12  # a message is one line


class NoDataError(PdcFilterError):
    """The window has none of the data, which runs from `first_s` to `last_s`: NaN if there is none at all."""

    def __init__(self, message: str, first_s: float = math.nan, last_s: float = math.nan) -> None:
        super().__init__(message)
        self.first_s, self.last_s = first_s, last_s


@dataclass(frozen=True)
class Selection:
    """By default, everything.

    Attributes:
        since_s, until_s: timestamps from the one, and before the other, in Unix seconds.
        pmus: the IDCODEs of the blocks to keep; none means all.
        source, output: the name of one of an archive's streams.
    """

    since_s: float = -math.inf
    until_s: float = math.inf
    pmus: frozenset[int] = frozenset()
    source: str | None = None
    output: str | None = None

    def __bool__(self) -> bool:
        return self != Selection()

    @property
    def window_s(self) -> tuple[float, float]:
        """To compare timestamps with. It allows for their rounding to a microsecond, and for that of a float."""
        return self.since_s - 1e-6, self.until_s - 1e-6

    def nothing_in(
        self, path: Path, first_s: float, last_s: float, gap_s: tuple[float, float] | None = None
    ) -> NoDataError:
        """The error for a window that has none of the data from `first_s` to `last_s`, and lies in this gap if any."""
        limits = ("from", self.since_s), ("before", self.until_s)
        asked = " and ".join(f"{word} {iso(time_s)}" for word, time_s in limits if math.isfinite(time_s))
        if not math.isfinite(first_s + last_s):
            return NoDataError(f"{path} has no data frames yet; try again once a source has sent some")
        span = f"its data runs from {iso(first_s)} to {iso(last_s)}"
        if gap_s:
            span += f", with a gap from {iso(gap_s[0])} to {iso(gap_s[1])}"
        elif first_s < self.since_s and self.until_s <= last_s:
            span += ", with a gap there"
        message = f"{path} has no data {asked or 'to count'}; {span}, so change --since or --until"
        return NoDataError(message, first_s, last_s)

    def require_pmus(self, path: Path, idcodes: set[int]) -> None:
        if absent := sorted(self.pmus - idcodes):
            raise PdcFilterError(f"{path} has no PMU {absent[0]}; give --pmus some of {listed(sorted(idcodes))}")


def iso(time_s: float) -> str:
    with suppress(OverflowError, ValueError, OSError):
        return datetime.fromtimestamp(time_s, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
    return f"{time_s:g} s after 1970"


def listed(items: list[int] | list[str]) -> str:
    more = len(items) - _MOST_LISTED
    return ", ".join(map(str, items[:_MOST_LISTED])) + (f" and {more} more" if more > 0 else "")
