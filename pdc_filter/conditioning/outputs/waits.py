"""When an output stops waiting for a slot: one rule, applied to all its links at once.

A link's copy of a slot is lost when a later one has come over TCP, or when its wait has run out. A link that is down
has no wait. The rules for when the wait starts, and their reasons:

- With no wait set, silence on a connected TCP link is delay: an upstream PDC pauses for seconds whenever one of its
  PMUs is missing. So the wait starts only once another link of the output has delivered the slot, and the silent link's
  own steady delay has passed.
- A wait that the user sets, and UDP's, start at the slot's expected arrival on that link.
- Once the slot has been delivered, a link is expected no later than its steady delay says. So one that runs slow never
  makes the output later and later.
- That delay counts only up to the output's longest delay. A link that is too late even for that is not waited for.
- A source that is ahead of the others has not delivered a slot until that is due on the time axis. Nor is another
  link's copy lost before it could have come, even if that link is down. So running ahead costs the others nothing.
- A link that has been silent for the longest gap is no longer waited for. It gets one more wait when it comes back, and
  when all the others do, since it may be only a moment behind them.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pdc_filter.conditioning.inputs.store import Cells, Row, SlotStore
from pdc_filter.conditioning.plan import TCP_WAIT_MS, UDP_WAIT_MS, OutputPlan
from pdc_filter.recovery.channels import Floats, Ints, Mask

AT_ONCE = -math.inf

_LEAST_WAIT_S = 0.01  # a frame is expected as early as the quickest came, so with no wait nearly all would be late
_LEAST_PATIENCE_S = 1.0
_ON_SCHEDULE_S = 0.25
_AHEAD_S = 0.05  # a source that is earlier than the time axis by less than this only has a quicker route


class Lags(NamedTuple):
    """How far each row is behind the quickest. All are zero for one that is not delivering.

    Attributes:
        recent_s: as its frames come now.
        awaited_s: as far as the output allows for it.
        is_too_late: its frames come after their wait.
    """

    recent_s: Floats
    awaited_s: Floats
    is_too_late: Mask


class Waits:
    """For the links of some rows, which `Cells` must have in the same order.

    Attributes:
        resumed_at: when data last came after all the links were silent.
        holder: the place among the rows of the one that `ready_at` last found slowest, if that can be told.
    """

    def __init__(self, store: SlotStore, rows: Sequence[Row], plan: OutputPlan, max_gap_s: float) -> None:
        wait_ms = plan.wait_ms
        self.rows = rows
        self._longest_delay_s = plan.longest_delay_s
        self._store = store
        self._links = store.links
        self._numbers = np.array([number for row in rows for number in row.links], np.int64)
        self._bits = np.array([bit for row in rows for bit in row.links.values()], np.int64)
        self._place: Ints = np.repeat(np.arange(len(rows)), [len(row.links) for row in rows])
        self._period_s = 1 / np.array([row.rate for row in rows])[self._place]
        self._ordered = store.links.ordered[self._numbers]
        self._patient = self._ordered & (wait_ms is None)
        if wait_ms is None:
            self._wait_s = np.where(self._ordered, TCP_WAIT_MS, UDP_WAIT_MS) / 1000
        else:
            self._wait_s = np.maximum(wait_ms / 1000, np.minimum(_LEAST_WAIT_S, self._period_s))
        self._patience_s = np.maximum(max(max_gap_s, _LEAST_PATIENCE_S), 2 * self._period_s)
        self._lone_link = int(self._numbers[0]) if len(self._numbers) == 1 and self._patient[0] else None
        self.resumed_at = -math.inf
        self.holder: int | None = None

    def is_delay(self, position: int) -> bool:
        """Whether there is just one link, and its silence is delay. If so, `ready_at` would be infinite."""
        link = self._lone_link
        return link is not None and self._links.flowing[link] and self._links.newest[link] < position

    def ready_at(self, cells: Cells, due_at: float, passed_at: Callable[[], float]) -> float:
        """When every row's frame for a slot is whole, or has no more copies to come.

        Args:
            due_at: the slot's time on the axis, if the rows are several sources.
            passed_at: gives the time when a later slot was first delivered, or infinity.
        """
        store, place = self._store, self._place
        self.holder = None
        if (cells.positions >= store.held_from[cells.rows]).any():
            return math.inf
        positions = cells.positions[place]
        has_come = cells.present[place] & (store.copies[cells.at[place]] & self._bits != 0)
        has_passed = self._ordered & (self._links.newest[self._numbers] >= positions)
        awaited = (~(cells.whole[place] | has_come | has_passed)).nonzero()[0]
        if not len(awaited):
            return AT_ONCE
        position_s = positions[awaited] * self._period_s[awaited]
        delivered_at = store.arrived_at[cells.at[cells.present]].min(initial=math.inf)
        if delivered_at == math.inf:
            delivered_at = passed_at()
        if delivered_at == math.inf:
            lost_at = self._with_none_delivered(awaited, position_s)
        else:
            lost_at = self._after_delivery(awaited, position_s, delivered_at, max(delivered_at, due_at))
        if due_at <= lost_at or due_at - _AHEAD_S <= delivered_at < math.inf:
            return lost_at
        self.holder = None
        usual_at = self._usual_at(self._numbers[awaited], position_s)
        return max(lost_at, min(due_at, usual_at[np.isfinite(usual_at)].max(initial=AT_ONCE)))

    def lags(self, earliest_origin_s: float) -> Lags:
        """`earliest_origin_s` is the time axis's. Each row stands where its quickest link puts it."""
        links, numbers = self._links, self._numbers
        recent_s, awaited_s, overdue_s = np.full((3, len(self.rows)), math.inf)
        heard_at = links.heard_at[numbers]
        is_live = links.flowing[numbers] & (heard_at > heard_at.max(initial=-math.inf) - self._patience_s)
        live = (is_live & np.isfinite(links.origin_s[numbers])).nonzero()[0]
        if len(live):
            position_s = links.newest[numbers[live]] * self._period_s[live]
            origins_s = self._expected_at(numbers[live], position_s) - position_s
            quickest_s = max(origins_s.min(), earliest_origin_s)
            allowed_s = self._allowed_delay_s(live, self._usual_at(numbers[live], position_s) - position_s - quickest_s)
            np.minimum.at(recent_s, self._place[live], origins_s - quickest_s)
            np.minimum.at(awaited_s, self._place[live], allowed_s)
            np.minimum.at(overdue_s, self._place[live], origins_s - quickest_s - allowed_s - self._wait_s[live])
        is_silent = np.isinf(recent_s)
        recent_s[is_silent] = awaited_s[is_silent] = overdue_s[is_silent] = 0
        return Lags(recent_s, awaited_s, overdue_s > 0)

    def ends_at(self, position_s: float) -> float:
        """When a slot's whole wait is over, whatever has arrived."""
        ends_at = float((self._expected_at(self._numbers, position_s) + self._wait_s).min(initial=math.inf))
        return ends_at if ends_at < math.inf else AT_ONCE

    def is_on_schedule(self, position_s: float, now: float) -> bool:
        """Whether this position is due about now, by any link's steady delay."""
        due_at = self._links.steady_origin_s[self._numbers] + position_s
        return bool((abs(now - due_at) < _ON_SCHEDULE_S).any())

    def lost_through_s(self, now: float) -> float:
        """While nothing is being delivered: the position up to which every slot is lost by now."""
        links, numbers = self._links, self._numbers
        if (self._patient & links.flowing[numbers]).any():
            return -math.inf
        wait_s = self._wait_s * links.connected[numbers]
        through_s = (now - wait_s - links.origin_s[numbers]) / links.pace[numbers]
        hoped_for = np.isfinite(through_s) & (self._last_hope_at(slice(None)) + wait_s > now)
        return float(through_s[hoped_for].min() if hoped_for.any() else through_s.max(initial=-math.inf))

    def _after_delivery(self, awaited: Ints, position_s: Floats, delivered_at: float, quickest_at: float) -> float:
        """`quickest_at` is when the slot was delivered, or else due, if the link that delivered it is ahead."""
        links, numbers = self._links, self._numbers[awaited]
        expected_at = self._expected_at(numbers, position_s)
        usual_at = self._usual_at(numbers, position_s)
        allowed_at = quickest_at + self._allowed_delay_s(awaited, usual_at - quickest_at)
        latest_at = np.minimum(allowed_at, np.maximum(usual_at, delivered_at))
        is_back = links.back_at[numbers] > -math.inf  # so what was expected of it is out of date
        starts_at = np.where(is_back, latest_at, np.minimum(expected_at, latest_at))
        connected = links.connected[numbers]
        np.maximum(starts_at, delivered_at, out=starts_at, where=self._patient[awaited] & connected)
        lost_at = np.minimum(starts_at, self._last_hope_at(awaited)) + self._wait_s[awaited] * connected
        ready_at = float(lost_at.max())
        self.holder = int(self._place[awaited[np.where(lost_at == ready_at, expected_at, -math.inf).argmax()]])
        return ready_at

    def _with_none_delivered(self, awaited: Ints, position_s: Floats) -> float:
        links, numbers = self._links, self._numbers[awaited]
        is_delay: Mask = self._patient[awaited] & links.flowing[numbers]
        if is_delay.any():
            return math.inf
        expected_at = self._expected_at(numbers, position_s)
        wait_s = self._wait_s[awaited] * links.connected[numbers]
        last_awaited = (np.minimum(expected_at, self._last_hope_at(awaited)) + wait_s).max()
        return float(max(last_awaited, (expected_at + wait_s).min()))  # even a slot with no hope waits for its time

    def _allowed_delay_s(self, which: Ints, behind_s: Floats) -> Floats:
        """How much of these links' steady delays, beyond the quickest link's, the output takes on."""
        is_in_reach = behind_s <= self._longest_delay_s + self._wait_s[which]
        return np.where(is_in_reach, np.minimum(np.maximum(behind_s, 0.0), self._longest_delay_s), 0.0)

    def _usual_at(self, numbers: Ints, position_s: Floats) -> Floats:
        """When a position comes by the links' steady delays, or by their recent ones if those are shorter."""
        steady_at = self._links.steady_origin_s[numbers] + position_s
        usual_at: Floats = np.minimum(steady_at, self._expected_at(numbers, position_s))
        return usual_at

    def _expected_at(self, numbers: Ints, position_s: Floats | float) -> Floats:
        expected_at: Floats = self._links.origin_s[numbers] + self._links.pace[numbers] * position_s
        return expected_at

    def _last_hope_at(self, which: Ints | slice) -> Floats:
        """The latest that a wait can start for these links, unless they speak."""
        links, numbers = self._links, self._numbers[which]
        hope_at: Floats = np.maximum(links.heard_at[numbers] + self._patience_s[which], links.back_at[numbers])
        np.maximum(hope_at, self.resumed_at, out=hope_at, where=links.connected[numbers])
        return hope_at
