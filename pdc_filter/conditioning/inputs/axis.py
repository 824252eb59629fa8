"""Lays all sources on one time axis, which runs on through leap seconds and clock jumps.

A frame's position, in seconds, is its timestamp plus its epoch's *skew*. The rules, and their reasons:

- Sources whose clocks agree share one skew, so they line up by timestamp. The *common* skew is the majority's.
- A source whose clock is *far* off gets a skew of its own, which lines it up by arrival. That is further than 5 s, and
  further than any output which concentrates it would wait, since up to there it may be merely late.
- The axis has an origin too: the median of those of the sources that have the common skew and keep their schedule.
  It says which position is due now, whatever one source sends.
- While the others are silent, a lone source cannot bring the origin forward by gaining on its own schedule. They
  would be late when they return.
- A tie goes to a clock that agrees with the host's, then to the one last agreed in company, and then to the one in use.
  The wall clock only ever chooses among sources, so replays of old data work.
- Failing those, the later origin wins: waiting for a source loses no data.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from pdc_filter.conditioning.inputs.links import NO_POSITION
from pdc_filter.conditioning.inputs.store import Row, SlotStore
from pdc_filter.recovery.channels import Floats, Ints, Mask

FAR_S = 5.0  # a clock that is nearer than this to the others' is never taken to be wrong

_LIVE_S = 1.0  # a source that has been silent for longer than this, while others spoke, has no say
_CONTINUOUS_S = 0.25  # a jump may move a source this far on the axis without stalling anybody
_ADRIFT_S = 0.5  # a source placed by arrival is placed again when it has drifted this far
_ON_SCHEDULE_S = 0.25  # its recent origin is this near to its steady one
_CATCHING_UP_S = 0.05  # an origin that falls by more, from one check to the next, is working off a backlog
_CHECK_EVERY_S = 0.5
_HOUR_S = 3600.0  # a whole number of slots, at any usual number of seconds a frame
_HOST_AGREES_S = (1.0, 60.0)  # as a clock with an ordinary delay does; and as one behind a slow PDC does


class _Standings(NamedTuple):
    """Live sources. Each array has an entry per row."""

    rows: Ints
    skew_s: Floats
    origin_s: Floats
    steady_origin_s: Floats
    latest_origin_s: Floats

    @property
    def on_schedule(self) -> Mask:
        is_near: Mask = abs(self.origin_s - self.steady_origin_s) < _ON_SCHEDULE_S
        return is_near

    def only(self, chosen: Mask) -> "_Standings":
        return _Standings._make(array[chosen] for array in self)


class TimeAxis:
    """`utc` turns a time on the engine's clock into the host's Unix time. Without it, the host has no say.

    Attributes:
        origin_s: the position at `t` seconds is due at `origin_s + t`. It is minus infinity until a frame has come.
        earliest_origin_s: the same, or that of a quicker source which the host's clock shows to be no more than prompt.
        spread_s: between the earliest and the latest of the sources that keep their schedule.
        check_at: when `check` is next due.
    """

    def __init__(self, store: SlotStore, utc: Callable[[float], float] | None) -> None:
        self._store = store
        self._utc = utc
        self._skew_s = 0.0
        self._agreed_skew_s: float | None = None  # the common skew, when several sources were last live
        self.origin_s = self.earliest_origin_s = -math.inf
        self.spread_s = 0.0
        self.check_at = -math.inf
        self._established_at = math.inf  # sources that start together are equals, whichever came first
        self._adrift: dict[Row, float] = {}  # with their origins, at the last check

    def place(self, row: Row, stamp_s: float, now: float, continuing_s: float | None, jumped: bool) -> float:
        """The skew for a source whose next frame is stamped `stamp_s`.

        `continuing_s` is the position that would follow its last frame, if its clock has just jumped or leapt.
        """
        if not row.epochs and abs(stamp_s + self._skew_s + self.origin_s - now) <= _CONTINUOUS_S:
            return self._skew_s  # as hundreds of sources do at the start
        if continuing_s is None:
            self._store.common_origin_s[row.number] = math.nan
        standings = self._standings()
        if len(standings.rows):
            self._agree(standings, now)
        elif self.origin_s == -math.inf:
            self._established_at = now + _CHECK_EVERY_S
            self._skew_s = -_HOUR_S * (stamp_s // _HOUR_S)  # so that positions are small, and their times exact
            self.origin_s = self.earliest_origin_s = now - stamp_s - self._skew_s
        peers = standings.only(standings.rows != row.number)
        common_s, origin_s = self._consensus(peers, now) if len(peers.rows) else (self._skew_s, self.origin_s)
        present_s = now - origin_s
        skews_s = [common_s, *dict.fromkeys(peers.skew_s.tolist())]
        if continuing_s is not None:
            if len(self._store.rows) == 1:
                return continuing_s - stamp_s
            for skew_s in skews_s:
                if abs(stamp_s + skew_s - continuing_s) <= _CONTINUOUS_S:
                    return skew_s
            is_put_right = jumped and abs(stamp_s + common_s - present_s) <= _CONTINUOUS_S
            if row.epochs[-1].skew_s == common_s and not (is_put_right and len(peers.rows)):
                return continuing_s - stamp_s
        return self._nearest_skew_s(row, present_s - stamp_s, skews_s)

    def _nearest_skew_s(self, row: Row, by_arrival_s: float, skews_s: list[float]) -> float:
        """The first of these skews that is near enough to the one that arrival gives. The common one comes first."""
        limits_s = dict.fromkeys(skews_s, _ADRIFT_S) | {skews_s[0]: self._far_s(row)}
        if self._agreed_skew_s is not None:
            limits_s[self._agreed_skew_s] = self._far_s(row)
        near = (skew_s for skew_s, limit_s in limits_s.items() if abs(skew_s - by_arrival_s) <= limit_s)
        return next(near, by_arrival_s)

    def is_far_ahead(self, row: Row, position_s: float, now: float) -> bool:
        """Whether a frame is so far ahead of the other sources' that it needs a new skew at once."""
        ahead_s = position_s + self.origin_s - now
        if ahead_s <= FAR_S or ahead_s <= self._far_s(row) or len(self._store.rows) == 1:
            return False
        standings = self._standings()
        self._agree(standings, now)
        has_yardstick = len(standings.rows) > 1 or self._least_origin_s(standings) >= self.origin_s
        return has_yardstick and position_s + self.origin_s - now > self._far_s(row)

    def host_lag_s(self, lag_s: float) -> float:
        """A frame's arrival less its timestamp, as the host's clock has it. NaN if the host has no say."""
        return math.nan if self._utc is None else self._utc(lag_s)

    def is_common(self, skew_s: float) -> bool:
        return skew_s == self._skew_s or len(self._store.rows) == 1

    def after_drift(self, skew_s: float, continuing_skew_s: float) -> float:
        """The skew for a source whose timestamps have drifted into the next slot. Alone, it skips no position."""
        return continuing_skew_s if len(self._store.rows) == 1 else skew_s

    def check(self, now: float) -> list[Row]:
        """Follow the sources. Returns those that need a new skew, as they were adrift at two checks running."""
        self.check_at = now + _CHECK_EVERY_S
        standings = self._standings()
        if not len(standings.rows):
            return []
        self._agree(standings, now)
        far_s = np.maximum(self._store.hold_s[standings.rows], FAR_S)
        is_common = standings.skew_s == self._skew_s
        is_far = abs(standings.origin_s - self.origin_s) > np.where(is_common, far_s, _ADRIFT_S)
        # A source keeps its delay while it has another skew, as it does while a leap second is on its way to some.
        self._store.common_origin_s[standings.rows[is_common]] = standings.origin_s[is_common]
        has_kept_delay = abs(standings.origin_s - self._store.common_origin_s[standings.rows]) <= _ADRIFT_S
        far = np.flatnonzero(is_far & (is_common | ~has_kept_delay))
        is_placed = standings.on_schedule
        is_placed[far] = False
        self.spread_s = float(np.ptp(standings.origin_s[is_placed])) if is_placed.any() else 0.0
        before, self._adrift = self._adrift, {self._store.row(standings.rows[k]): standings.origin_s[k] for k in far}
        return [row for row, origin_s in self._adrift.items() if self._has_stayed_adrift(origin_s, before.get(row))]

    def majority(self, votes: Iterable[tuple[float, bool]], in_use: float | None) -> float | None:
        """The most common skew among (skew, synced) votes, counting only synchronised sources if there are any."""
        votes = list(votes)
        counts = Counter(skew_s for skew_s, synced in votes if synced)
        if not counts and in_use is None:
            counts = Counter(skew_s for skew_s, _ in votes)

        def claim(skew_s: float) -> tuple[int, int, bool, bool]:
            host = self._host_agreement(skew_s, self.origin_s)
            return counts[skew_s], host, skew_s == self._agreed_skew_s, skew_s == in_use

        return max(counts, key=claim, default=in_use)

    def _far_s(self, row: Row) -> float:
        return max(FAR_S, float(self._store.hold_s[row.number]))

    def _least_origin_s(self, standings: _Standings) -> float:
        """How early a lone source may make the origin, while others that have spoken are silent."""
        if len(standings.rows) != 1 or np.count_nonzero(self._store.newest > NO_POSITION) < 2:
            return -math.inf
        return min(self.origin_s, float(standings.latest_origin_s[0]))

    def _has_stayed_adrift(self, origin_s: float, before_s: float | None) -> bool:
        return before_s is not None and not self.origin_s < origin_s < before_s - _CATCHING_UP_S

    def _standings(self) -> _Standings:
        """Each source stands where the link that spoke last puts it."""
        links = self._store.links
        spoken = np.flatnonzero(links.newest > NO_POSITION)
        spoken = spoken[np.argsort(-links.heard_at[spoken], kind="stable")]
        rows, first = np.unique(links.row[spoken], return_index=True)
        numbers = spoken[first]
        period_s, heard_at = links.period_s[numbers], links.heard_at[numbers]
        origin_s = links.origin_s[numbers] + (links.pace[numbers] - 1) * links.newest[numbers] * period_s
        is_live = heard_at.max(initial=-math.inf) - heard_at <= np.maximum(_LIVE_S, 2 * period_s)
        origins_s = origin_s, links.steady_origin_s[numbers], links.latest_origin_s[numbers]
        return _Standings(rows, self._store.skew_s[rows], *origins_s).only(is_live)

    def _agree(self, standings: _Standings, now: float) -> None:
        if not len(standings.rows):
            return
        self._skew_s, origin_s = self._consensus(standings, now)
        self.origin_s = self.earliest_origin_s = max(origin_s, self._least_origin_s(standings))
        is_common = standings.skew_s == self._skew_s
        if len(standings.rows) > 1:
            self._agreed_skew_s = self._skew_s
        if self._utc is not None:
            origins_s = standings.origin_s[is_common & standings.on_schedule]
            delays_s = origins_s + self._utc(self._skew_s)
            is_prompt = (delays_s > -_ON_SCHEDULE_S) & (delays_s < _HOST_AGREES_S[0])
            self.earliest_origin_s = float(origins_s[is_prompt].min(initial=self.origin_s))

    def _consensus(self, standings: _Standings, now: float) -> tuple[float, float]:
        """The common skew, and the origin."""
        synced = self._store.synced[standings.rows]
        skews_s = standings.skew_s.tolist()
        in_use = self._skew_s if self._skew_s in skews_s else None
        common_s = self.majority(zip(skews_s, synced.tolist(), strict=True), in_use)
        assert common_s is not None
        on_schedule = standings.on_schedule
        trusted = standings.skew_s == common_s
        for virtue in synced, on_schedule:
            if (trusted & virtue).any():
                trusted &= virtue
        origins_s = np.sort(np.where(on_schedule, standings.steady_origin_s, standings.origin_s)[trusted]).tolist()

        def claim(origin_s: float) -> tuple[int, bool, float]:
            is_in_use = now >= self._established_at and abs(origin_s - self.origin_s) < _ON_SCHEDULE_S
            return self._host_agreement(common_s, origin_s), is_in_use, origin_s

        middles_s = origins_s[(len(origins_s) - 1) // 2], origins_s[len(origins_s) // 2]
        return common_s, max(middles_s, key=claim)

    def _host_agreement(self, skew_s: float, origin_s: float) -> int:
        """How well the timestamps of a source with this skew and origin match the host's clock as they arrive."""
        if self._utc is None:
            return 0
        delay_s = self._utc(origin_s + skew_s)  # the arrival of the frame that is stamped 0
        return sum(abs(delay_s) < limit_s for limit_s in _HOST_AGREES_S)
