"""The dashboard's list of gaps and outages.

The engine reports gaps by PMU, so one lost frame of a wide stream is hundreds of them. They are kept as they come, in
bundles, and only when someone looks are the PMUs that shared a gap folded into one row.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from pdc_filter.conditioning.notices import Gap, Gaps
from pdc_filter.conditioning.status import StandIn, Status

LONG_S = 1.0
_BUNDLES_KEPT = 40  # of each sort, so that a drizzle of lost frames cannot push out an outage
_SHORTEST_OPEN_S = 0.5  # a shorter open gap will have ended before it can be read


class GapRow(NamedTuple):
    """`gap` is that of the first of `blocks`, which are (source, block). `ended_s` is None while it is open."""

    gap: Gap
    blocks: list[tuple[str, int]]
    ended_s: float | None
    stand_in: StandIn | None = None

    @property
    def is_serious(self) -> bool:
        return self.gap.length_s >= LONG_S or self.gap.estimated < self.gap.slots


@dataclass
class _Ended:
    gaps: Gaps
    time_s: float

    @cached_property
    def rows(self) -> list[GapRow]:
        return _folded(((gap, None) for gap in self.gaps), self.time_s)


class GapLog:
    def __init__(self) -> None:
        self._long: deque[_Ended] = deque(maxlen=_BUNDLES_KEPT)
        self._unfilled: deque[_Ended] = deque(maxlen=_BUNDLES_KEPT)
        self._others: deque[_Ended] = deque(maxlen=_BUNDLES_KEPT)

    def add(self, gaps: Gaps, time_s: float) -> None:
        if gaps.slots.max() >= LONG_S * gaps.joined.stream.channels.rate:
            self._long.append(_Ended(gaps, time_s))
        elif (gaps.estimated < gaps.slots).any():
            self._unfilled.append(_Ended(gaps, time_s))
        else:
            self._others.append(_Ended(gaps, time_s))

    def rows(self, status: Status) -> Iterator[GapRow]:
        """Open gaps, then those that have ended."""
        lasting = (gap for gap in status.open_gaps if gap.length_s >= _SHORTEST_OPEN_S and gap.source in status.sources)
        yield from _folded(((gap, status.sources[gap.source].stand_ins.get(gap.block)) for gap in lasting), None)
        for ended in (*self._long, *self._unfilled, *self._others):
            yield from ended.rows


def _folded(gaps: Iterable[tuple[Gap, StandIn | None]], ended_s: float | None) -> list[GapRow]:
    rows: dict[object, GapRow] = {}
    for gap, stand_in in gaps:
        key = gap.output, gap.time_s, gap.slots, gap.cause, gap.estimated, stand_in
        if key not in rows:
            rows[key] = GapRow(gap, [], ended_s, stand_in)
        rows[key].blocks.append((gap.source, gap.block))
    return list(rows.values())
