"""Whose clock a source keeps, when its twins disagree. This stands between the links and the source's clock.

A link's *lag* is a frame's arrival less its timestamp. Its timestamps *step* when they skip more than its quickest lag
explains, or go back and carry on from there at the pace of real time. The rules, and their reasons:

- The frames after a step are held until a twin has passed that moment. If the twin steps alike, as at a leap second,
  they are believed. If it carries on, the link is *astray*, and its frames are strays until it steps back into line.
- A link that is astray is believed after all when no twin is left, or when a twin brings the very same frames: then
  its route has only become quicker.
- Between links whose lags are far apart, a synchronised clock wins, and then one that the host's clock makes possible.
  Otherwise the difference is delay, unless they bring the same values under different timestamps: then the earlier
  link in the settings wins.
- One link *leads*: only its frames can change the schedule. It leads until it stops, or loses by those rules.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from enum import Enum, auto
from itertools import islice, pairwise

from c37118.framing import CRC_SIZE, PREFIX_SIZE, time_of
from pdc_filter.conditioning.frames.stream import Stream
from pdc_filter.conditioning.inputs.early import AGREEING
from pdc_filter.conditioning.inputs.epochs import Arrival
from pdc_filter.conditioning.inputs.links import Link

_LEAD_S = 0.25  # a twin takes the lead from a link that has had nothing accepted for this long
_PATIENCE_S = 1.0  # held frames are believed when every twin has been silent for this long
_ASTRAY_PATIENCE_S = 5.0  # or for this long, once a twin has spoken against them
_LONGEST_HOLD_S = 15.0
_ALIKE_S = 0.25  # lags and steps that are this near are the same
_APART_S = 0.5  # lags that are further apart may be two clocks; and no reordering is this long
_LEAST_STEP_S = 0.025  # above the jitter of a quickest frame
_LAG_RISE = 0.01  # the quickest lag is forgotten this fast, in seconds a second
_PACED = 0.75  # of real time; backfill comes faster
_LONGEST_LAG_S = 60.0  # by the host's clock, even behind a slow PDC
_REMEMBERED_FRAMES = 256
_COMPARED_FRAMES = 8  # twins with different clocks bring the same values at nearly the same time


class Role(Enum):
    """What a frame may do to the source's schedule."""

    FOLLOWS = auto()
    LEADS = auto()
    REPLACES = auto()  # the schedule was that of a wrong clock
    STRAY = auto()


Judged = tuple[Arrival, Role]


@dataclass(slots=True, eq=False)
class _LinkClock:
    """One link's timestamps, in seconds.

    Attributes:
        newest_s, lag_s: its newest timestamp and its quickest lag, on the schedule that is believed.
        synced_until_s: its newest timestamp that was synchronised.
        gained_at: when that lag last fell, as it does all the time in a fast replay.
        last, last_lag_s: its latest frame, believed or not.
        run: the first and the latest few (timestamp, arrival time) since it left that schedule.
        run_frames: how many it has had.
        held: those frames of the run that have not been passed on.
        recent: its latest frames.
        is_misdated: it stamps values otherwise than an earlier link does.
    """

    link: Link
    newest_s: float = -math.inf
    lag_s: float = math.inf
    synced_until_s: float = -math.inf
    gained_at: float = math.inf
    last: Arrival | None = None
    last_lag_s: float = math.inf
    run: list[tuple[float, float]] = field(default_factory=list)
    run_frames: int = 0
    held: deque[Arrival] = field(default_factory=deque)
    recent: deque[bytes] = field(default_factory=lambda: deque(maxlen=_REMEMBERED_FRAMES))
    is_astray: bool = False
    is_misdated: bool = False

    def run_has(self, raw: bytes) -> bool:
        return raw in islice(reversed(self.recent), self.run_frames)

    @property
    def step_s(self) -> float:
        """How far ahead of its schedule the run is."""
        return self.lag_s - min(at - stamp_s for stamp_s, at in self.run[-AGREEING:])

    @property
    def has_stepped(self) -> bool:
        """Whether the run is a new clock, and neither backfill nor wild timestamps."""
        latest = self.run[-AGREEING:]
        if len(latest) < AGREEING or any(later[0] <= earlier[0] for earlier, later in pairwise(latest)):
            return False
        return self.step_s > 0 or latest[-1][1] - latest[0][1] >= _PACED * (latest[-1][0] - latest[0][0])


class TwinClocks:
    """For one source at one rate. `host_lag_s` turns a lag into that by the host's clock, or NaN if it has no say.

    Attributes:
        stream: the configuration in force.
    """

    def __init__(self, links: Iterable[Link], stream: Stream, host_lag_s: Callable[[float], float]) -> None:
        self._clocks = {link: _LinkClock(link) for link in links}
        self.stream = stream
        self._period_s = 1 / stream.channels.rate
        self._host_lag_s = host_lag_s
        self._leader = next(iter(self._clocks))
        self._led_since = -math.inf

    def offer(self, arrival: Arrival, has_slots: bool) -> Iterator[Judged]:
        """Take a frame, and give those that can now be judged. Unless the stream `has_slots`, all are believed."""
        own, at = self._clocks[arrival.link], arrival.at
        arrival.slot, arrival.residue = self.stream.schedule.locate(*time_of(arrival.raw)[:2])
        stamp_s = (arrival.slot + arrival.residue) * self._period_s
        own.last = arrival
        own.recent.append(arrival.raw)
        own.last_lag_s = at - stamp_s
        twins = [clock for clock in self._clocks.values() if clock is not own and clock.last is not None]
        for twin in twins:
            is_doubted = twin.is_astray or (twin.run and twin.step_s > 0)
            if is_doubted and not own.run and twin.run_has(arrival.raw) and self._is_telling(own):
                yield from self._believe(twin)
        if has_slots and not self._is_on_schedule(own, stamp_s, at, twins):
            own.run[1:] = own.run[1:][1 - AGREEING :]
            own.run.append((stamp_s, at))
            own.run_frames += 1
            own.held.append(arrival)
            yield from self._judge_run(own, twins, at)
            return
        yield from self._end_run(own)
        self._carry_on(own, stamp_s, at)
        yield arrival, self._role(own, twins, at) if has_slots else self._lead_or_follow(own.link, at)

    def settle(self) -> Iterator[Judged]:
        """Give every frame that is held, because no more will come to tell."""
        for clock in self._clocks.values():
            yield from self._release(clock)

    def _is_on_schedule(self, own: _LinkClock, stamp_s: float, at: float, twins: list[_LinkClock]) -> bool:
        lag_s, skipped_s = at - stamp_s, stamp_s - own.newest_s
        if own.run and abs(stamp_s - own.run[-1][0] - self._period_s) < self._period_s / 2:
            return False  # it carries on the run, even if a stall gives it the old lag
        if own.is_astray or (own.run and own.has_stepped):
            lags_s = [own.lag_s, *(twin.lag_s for twin in twins if not twin.is_astray)]
            return any(abs(lag_s - usual_s) < min(_ALIKE_S, abs(own.step_s) / 2) for usual_s in lags_s)
        if skipped_s < -self._period_s / 2:
            return not own.link.ordered and skipped_s > -_APART_S
        if skipped_s < 1.5 * self._period_s or at - own.gained_at <= self._period_s * 1.5:
            return True
        is_settled = at - own.gained_at > _PATIENCE_S
        least_step_s = max(_LEAST_STEP_S if is_settled else _ALIKE_S, _PACED * self._period_s)
        may_be_route = own.lag_s - lag_s < _ALIKE_S and 0 <= self._host_lag_s(lag_s) < _PATIENCE_S
        return own.lag_s - lag_s < least_step_s or may_be_route

    def _carry_on(self, own: _LinkClock, stamp_s: float, at: float) -> None:
        lag_s = at - stamp_s
        if lag_s < own.lag_s - self._period_s / 2:
            own.gained_at = at
        own.lag_s = min(lag_s, own.lag_s + _LAG_RISE * self._period_s)
        own.newest_s = max(own.newest_s, stamp_s)

    def _judge_run(self, own: _LinkClock, twins: list[_LinkClock], now: float) -> Iterator[Judged]:
        is_copy = own.step_s > 0 and any(own.recent[-1] in twin.recent and not twin.run for twin in twins)
        if is_copy and self._is_telling(own):
            yield from self._believe(own)
            return
        alike = [twin for twin in twins if twin.run and abs(twin.step_s - own.step_s) < _ALIKE_S]
        if first := next((twin for twin in alike if twin.is_astray or twin.has_stepped or own.has_stepped), None):
            self._lead(first.link if first.held and not first.is_astray else own.link, now)
            yield from self._believe(first)
            yield from self._believe(own)
            return
        patience_s = max(_ASTRAY_PATIENCE_S if own.is_astray else _PATIENCE_S, AGREEING * self._period_s)
        judges = [twin for twin in twins if twin.link.connected and not twin.is_astray]
        judges = [twin for twin in judges if now - twin.link.heard_at < patience_s]
        is_overdue = not own.is_astray and now - own.held[0].at > _LONGEST_HOLD_S
        if not judges or is_overdue or self._is_put_right(own, judges):
            self._lead(own.link, now)
            own.is_astray = False
            yield from self._believe(own) if own.has_stepped else self._release(own, is_trusted=True)
        elif own.is_astray or (own.has_stepped and self._is_contradicted(own, judges)):
            own.is_astray = True
            heard_at = max(twin.link.heard_at for twin in judges)
            while own.held and own.held[0].at <= heard_at:
                yield own.held.popleft(), Role.STRAY
        elif len(own.run) >= AGREEING and not own.has_stepped:
            yield from self._release(own)

    def _is_contradicted(self, own: _LinkClock, judges: list[_LinkClock]) -> bool:
        """Whether a twin has carried on past the moment of the step, and past the frames of a short one."""
        moment_s = own.run[0][1] - own.lag_s + (own.step_s if 0 < own.step_s < _APART_S else 0)
        return any(twin.newest_s > moment_s + AGREEING * self._period_s and not twin.run for twin in judges)

    def _is_put_right(self, own: _LinkClock, judges: list[_LinkClock]) -> bool:
        """Whether a step has brought a clock that was far from its twin's into line, or made it the better one."""
        lag_s = own.lag_s - own.step_s
        joins = any(abs(lag_s - twin.lag_s) < _ALIKE_S and abs(own.lag_s - twin.lag_s) > _APART_S for twin in judges)
        return own.has_stepped and (joins or all(self._merit(own) > self._merit(twin) for twin in judges))

    def _believe(self, own: _LinkClock) -> Iterator[Judged]:
        """The run is the link's schedule from now on."""
        own.lag_s -= own.step_s
        own.newest_s, own.synced_until_s = own.run[-1][0], -math.inf
        own.is_astray = False
        yield from self._end_run(own)

    def _end_run(self, own: _LinkClock) -> Iterator[Judged]:
        if own.run:
            yield from self._release(own)
            if own.is_astray:  # it has stepped back into line
                own.lag_s = own.last_lag_s
                own.newest_s = -math.inf
            own.is_astray = False
            own.run.clear()
            own.run_frames = 0

    def _release(self, own: _LinkClock, is_trusted: bool = False) -> Iterator[Judged]:
        """The source's clock tells backfill and wild timestamps apart, as it does for a lone link.

        It would take a short step forward from any link, so one that was mixed with backfill stops here.
        """
        role = Role.LEADS if own.link is self._leader else Role.FOLLOWS
        while own.held:
            arrival = own.held.popleft()
            is_ahead = arrival.at - arrival.slot * self._period_s < own.lag_s - _ALIKE_S
            yield arrival, Role.STRAY if own.is_astray or (is_ahead and not is_trusted) else role

    def _role(self, own: _LinkClock, twins: list[_LinkClock], now: float) -> Role:
        """Of a frame that is on its link's own schedule."""
        for twin in twins:
            assert twin.last is not None
            is_live = twin.link.connected and not twin.run and now - twin.last.at < _PATIENCE_S + self._period_s
            if not is_live:
                continue
            if abs(own.lag_s - twin.lag_s) <= _APART_S:
                own.is_misdated = twin.is_misdated = False
                continue
            self._compare_stamps(own, twin)
            assert own.last is not None
            if self.stream.is_synced(own.last.raw):
                own.synced_until_s = own.newest_s
            mine, theirs = self._merit(own, twin), self._merit(twin, own)
            if mine < theirs:
                return Role.STRAY
            if mine > theirs and twin.link.heard_at > own.link.heard_at + _LEAD_S:
                self._lead(own.link, now)
                return Role.REPLACES if mine[1:] > theirs[1:] else Role.LEADS
        return self._lead_or_follow(own.link, now)

    def _is_telling(self, own: _LinkClock) -> bool:
        """Whether a link's latest frame could be of only one slot. Flagged blocks and still values could be of any."""
        is_still = len(own.recent) > 1 and _body(own.recent[-1]) == _body(own.recent[-2])
        return not is_still and self.stream.quick_check.is_whole(own.recent[-1])

    def _compare_stamps(self, own: _LinkClock, twin: _LinkClock) -> None:
        """Look for this link's latest values among its twin's."""
        if not self._is_telling(own):
            return
        raw, body = own.recent[-1], _body(own.recent[-1])
        alike = [other for other in islice(reversed(twin.recent), _COMPARED_FRAMES) if _body(other) == body]
        if len(alike) == 1:
            later = max(own, twin, key=list(self._clocks.values()).index)
            later.is_misdated = time_of(alike[0])[:2] != time_of(raw)[:2]

    def _merit(self, clock: _LinkClock, rival: _LinkClock | None = None) -> tuple[bool, bool, bool]:
        """Whether it is synchronised; its frames come after their timestamps, but not long; and it is not misdated.

        Against a slower `rival`, it is enough that it was synchronised at the instant which the rival has reached.
        """
        assert clock.last is not None
        is_possible = -_APART_S < self._host_lag_s(clock.last_lag_s) < _LONGEST_LAG_S
        was_synced = rival is not None and rival.newest_s <= clock.synced_until_s
        return was_synced or self.stream.is_synced(clock.last.raw), is_possible, not clock.is_misdated

    def _lead_or_follow(self, link: Link, now: float) -> Role:
        idle_s = now - max(self._leader.heard_at, self._led_since)
        if not self._leader.connected or idle_s > max(_LEAD_S, 4 * self._period_s):
            self._lead(link, now)
        return Role.LEADS if link is self._leader else Role.FOLLOWS

    def _lead(self, link: Link, now: float) -> None:
        self._leader = link
        self._led_since = now


def _body(raw: bytes) -> bytes:
    return raw[PREFIX_SIZE:-CRC_SIZE]
