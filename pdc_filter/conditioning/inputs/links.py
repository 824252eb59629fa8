"""When each link's frames are expected. `Link` learns it, and writes it to the arrays that outputs read.

An *origin* is the time at which position 0 would have arrived. Delay only ever adds to a frame's travel time, so the
quickest frame of a window shows the true origin. Two origins are kept:

- The *recent* one follows the link wherever it goes, so that a new route is learnt in half a second.
- The *steady* one moves only to where the link has stood still for two seconds. A source that runs fast or slow, or is
  working off a backlog, never stands still, so it cannot drag other sources along with it.
"""

import math
from collections import deque

import numpy as np

from pdc_filter.conditioning.plan import LinkPlan
from pdc_filter.recovery.channels import Ints

NO_POSITION = -(2**62)

_FIRST_STEP_SLOTS = 2**61  # only a step from no position at all is this long
_WINDOW_S = 0.25  # long enough to hold a device's batch
_WINDOW_FRAMES = 3
_STEADY_WINDOWS = 4  # the quickest frame of so many windows is set against that of the so many before
_STEADY_S = 0.003  # above the jitter of a quickest frame and any crystal's drift; below what a 0.3% slip makes
_DRIFT = 2e-4  # of the host's clock against the sources', at most

# A source is slower than real time, as a replay can be, when its recent steps have lost more time than jitter does.
_SLIPPED_SLOTS = 1.5  # more than a stall counts for
_SLIP_KEPT = 0.97  # by each step, so that the slip below is enough
_SLIP = 0.05


class LinkTable:
    """Arrays by link number. Times are on the engine's clock.

    Attributes:
        row, period_s: its source's row in the store, and frame period.
        ordered: a later frame shows that an earlier one is lost, as over TCP.
        connected: it is up.
        flowing: it has delivered on its present connection.
        newest: the highest position that it has delivered, or `NO_POSITION`.
        heard_at: when that came.
        back_at: when it came up or broke a silence, if it has delivered nothing since; or else minus infinity.
        origin_s, pace: the position at `t` seconds is expected at `origin_s + pace * t`. The pace is 1 unless the
            source is slower than real time. The origin is infinite until a frame has come.
        recent_origin_s: the recent origin, which `origin_s` is at a pace of 1.
        quickest_s, window_frames: the origin of the quickest frame of the present window, and how many it has had.
        steady_origin_s: the steady origin.
        latest_origin_s: the latest at which it has stood still, less what a crystal may have drifted since; or minus
            infinity. A link that is earlier than this has gained on its own schedule.
    """

    def __init__(self) -> None:
        self.row = np.zeros(0, np.int64)
        self.period_s = np.zeros(0)
        self.ordered = np.zeros(0, bool)
        self.connected = np.zeros(0, bool)
        self.flowing = np.zeros(0, bool)
        self.newest = np.zeros(0, np.int64)
        self.heard_at = np.zeros(0)
        self.back_at = np.zeros(0)
        self.origin_s = np.zeros(0)
        self.pace = np.zeros(0)
        self.recent_origin_s = np.zeros(0)
        self.quickest_s = np.zeros(0)
        self.window_frames = np.zeros(0, np.int64)
        self.steady_origin_s = np.zeros(0)
        self.latest_origin_s = np.zeros(0)
        self._free: list[int] = []

    def add(self) -> int:
        """The number for a new link."""
        if not self._free:
            count = len(self.newest)
            for name, array in list(vars(self).items()):
                if isinstance(array, np.ndarray):
                    setattr(self, name, np.r_[array, np.zeros(count + 1, array.dtype)])
            self.newest[count:] = NO_POSITION
            self._free = list(range(2 * count, count - 1, -1))
        return self._free.pop()

    def heard(self, numbers: Ints, positions: Ints, at: float) -> None:
        """Some links that keep their pace have each delivered their next position, within their present windows."""
        origins_s = at - positions * self.period_s[numbers]
        self.newest[numbers] = positions
        self.heard_at[numbers] = at
        self.window_frames[numbers] += 1
        self.quickest_s[numbers] = np.minimum(self.quickest_s[numbers], origins_s)
        self.origin_s[numbers] = self.recent_origin_s[numbers] = np.minimum(self.recent_origin_s[numbers], origins_s)

    def remove(self, number: int) -> None:
        self.newest[number] = NO_POSITION
        self._free.append(number)


class Link:
    """One path from a source. What a batch of frames can change is kept in the table alone.

    Attributes:
        bit: stands for it among its source's links.
        connected: as in the table.
    """

    def __init__(self, plan: LinkPlan, row: int, ordinal: int, table: LinkTable) -> None:
        self.name = plan.name
        self.ordered = plan.ordered
        self.bit = 1 << ordinal % 63
        self.number = number = table.add()
        self._table = table
        self.connected = table.connected[number] = table.flowing[number] = False
        table.heard_at[number] = table.back_at[number] = -math.inf
        table.ordered[number] = plan.ordered
        table.row[number] = row
        self._is_back = False
        self._up_in_vain_s = 0.0  # on earlier connections since its last frame
        table.latest_origin_s[number] = -math.inf
        self._stood_at = 0.0
        self.tune(rate=1.0, max_gap_s=0.0)
        self.restart()

    @property
    def newest(self) -> int:
        newest: int = self._table.newest.item(self.number)
        return newest

    @property
    def heard_at(self) -> float:
        heard_at: float = self._table.heard_at.item(self.number)
        return heard_at

    @property
    def origin_s(self) -> float:
        """The recent origin."""
        origin_s: float = self._table.recent_origin_s.item(self.number)
        return origin_s

    @property
    def keeps_pace(self) -> bool:
        """Whether it is delivering, with no sign of being slower than real time."""
        return self.connected and self._slipped < 1 and not (self._is_back or self._is_falling_behind)

    def tune(self, rate: float, max_gap_s: float) -> None:
        self._period_s = self._table.period_s[self.number] = 1 / rate
        self._long_silence_s = max(max_gap_s, _WINDOW_S, _WINDOW_FRAMES / rate)

    def restart(self) -> None:
        """Its positions have moved, so the next frame sets the delay."""
        self._table.newest[self.number] = NO_POSITION
        self._steady_origin_s = self._table.steady_origin_s[self.number] = math.inf
        self._slipped = 0.0
        self._last_step = math.inf
        self._is_slow = self._is_falling_behind = False
        self._forget_windows()

    def come_up(self, now: float) -> None:
        """It has connected, or broken a silence. Until it delivers, it is awaited for one wait in all."""
        self.connected = self._table.connected[self.number] = True
        if not self._is_back:
            self._is_back = True
            self._table.back_at[self.number] = now - self._up_in_vain_s

    def assume(self, origin_s: float) -> None:
        """Expect it by this origin, until it has delivered."""
        self._expect(origin_s)

    def go_down(self, now: float) -> None:
        table = self._table
        self.connected = table.connected[self.number] = table.flowing[self.number] = False
        if self._is_back:
            self._is_back = False
            self._up_in_vain_s = now - float(table.back_at[self.number])
            table.back_at[self.number] = -math.inf

    def heard(self, position: int, at: float) -> None:
        """It has delivered this position. One that is older than its newest says nothing of the schedule."""
        table, number = self._table, self.number
        slots = position - table.newest.item(number)
        if slots <= 0:
            return
        silence_s = at - table.heard_at.item(number)
        table.newest[number] = position
        table.heard_at[number] = at
        if self._is_back:
            self._is_back = False
            self._up_in_vain_s = 0.0
            table.back_at[number] = -math.inf
            table.flowing[number] = True
        if silence_s > self._long_silence_s:  # a backlog must not look overdue
            self._forget_windows()
        if at >= self._window_ends_at and table.window_frames.item(number) >= _WINDOW_FRAMES:
            self._next_window(at)
        table.window_frames[number] = table.window_frames.item(number) + 1
        origin_s = at - position * self._period_s
        if origin_s < table.quickest_s.item(number):
            self._note_quickest(origin_s)
        if slots > _FIRST_STEP_SLOTS:
            return
        step = silence_s / self._period_s / slots
        if step > 1 or self._slipped:
            self._note_slip(step)
        self._last_step = step

    def due_position(self, now: float) -> float:
        """The position that should be arriving now; minus infinity until a frame has come."""
        return (now - self.origin_s) / self._period_s

    def earliest_at(self, position: int) -> float:
        """When a position would come if it were as quick as the frames before it. A backlog does not fool it."""
        origin_s = self.origin_s if self._is_slow else min(self.origin_s, self._steady_origin_s)
        return origin_s + position * self._period_s

    def keeps_real_time(self) -> bool:
        """Whether its newest frame came about when its steady delay says, even if that was the last of a burst."""
        return abs(self.heard_at - self._steady_origin_s - self.newest * self._period_s) < _WINDOW_S

    def _forget_windows(self) -> None:
        self._windows: deque[float] = deque(maxlen=2 * _STEADY_WINDOWS)
        self._table.quickest_s[self.number] = math.inf
        self._window_ends_at = -math.inf
        self._table.window_frames[self.number] = _WINDOW_FRAMES
        self._expect(math.inf)

    def _next_window(self, at: float) -> None:
        windows = self._windows
        if (quickest_s := self._table.quickest_s.item(self.number)) < math.inf:
            # It may be slow, which only frame after frame can tell.
            allowed_s = _SLIP * (at - self._window_ends_at + _WINDOW_S) + self._period_s * (not self._is_falling_behind)
            self._is_falling_behind = quickest_s - self.origin_s > allowed_s
            windows.append(quickest_s)
            self._expect(quickest_s)
        if len(windows) == windows.maxlen:
            origins_s = list(windows)
            before_s, lately_s = min(origins_s[:_STEADY_WINDOWS]), min(origins_s[_STEADY_WINDOWS:])
            if abs(lately_s - before_s) < _STEADY_S * max(1, _WINDOW_FRAMES * self._period_s / _WINDOW_S):
                self._steady_origin_s = self._table.steady_origin_s[self.number] = lately_s
                latest_s = self._table.latest_origin_s.item(self.number) - _DRIFT * (at - self._stood_at)
                self._table.latest_origin_s[self.number] = max(latest_s, lately_s)
                self._stood_at = at
        self._table.quickest_s[self.number] = math.inf
        self._window_ends_at = at + _WINDOW_S
        self._table.window_frames[self.number] = 0

    def _note_quickest(self, origin_s: float) -> None:
        self._table.quickest_s[self.number] = origin_s
        if origin_s < self.origin_s:
            self._expect(origin_s)
        if self._steady_origin_s == math.inf:
            self._steady_origin_s = self._table.steady_origin_s[self.number] = origin_s

    def _expect(self, origin_s: float) -> None:
        self._table.recent_origin_s[self.number] = self._table.origin_s[self.number] = origin_s
        self._table.pace[self.number] = 1.0

    def _note_slip(self, step: float) -> None:
        """Tell a source that is slower than real time from one that is delayed. `step` is in periods per slot."""
        last = self._last_step
        counted = step if step < 2 else min(step, 2 * max(last, 1))  # a stall is one long step
        self._slipped = max(_SLIP_KEPT * self._slipped + counted - 1, 0.0)
        if self._slipped > _SLIPPED_SLOTS and (pace := min(step, last)) > 1:
            self._is_slow = True
            self._table.pace[self.number] = pace
            self._table.origin_s[self.number] = self.heard_at - pace * self.newest * self._period_s
        elif self._is_slow:
            self._is_slow = False
            self._expect(self.origin_s)
