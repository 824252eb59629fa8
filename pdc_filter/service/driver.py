"""Runs the engine on the event loop. This is the frame path: socket read, engine, socket write, and nothing else.

Notices, observers and model upkeep wait in one queue until the frames have left.
"""

import asyncio
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import structlog

from c37118 import ConfigFrame
from pdc_filter.conditioning import Engine
from pdc_filter.conditioning.frames.record import SlotRecord
from pdc_filter.conditioning.notices import Bundle, Notice
from pdc_filter.conditioning.plan import Plan
from pdc_filter.service.backlog import STALL_S, Backlog, Step, Track
from pdc_filter.service.monitor import Observer
from pdc_filter.service.outlet import Outlet
from pdc_filter.service.shedding import STEPS, Shedder

# A consumer on this machine often shares our core, and sources of one slot arrive together. Both go first.
_UPKEEP_DELAY_S = 0.001
_MIN_TICK_S = 0.001  # a deadline that stays in the past must not spin the loop

_MOST_NAMED = 5
_TOGETHER_S = 0.002  # frames of a backlog that are dated this close make one batch
_PULSE_S = 0.025
_NOTABLE_STALL_S = 0.5
_SLICE_S = 0.02
_STOP_WITHIN_S = 2.0  # for what is left of a backlog at a stop

_log = structlog.get_logger()


class Driver:
    """The engine's clock and its sink. No exception from the engine or an observer gets past it.

    Attributes:
        outlets: by output name.
        observers: told of every frame and notice. Without any, frames are not queued.
        on_notice: told of every notice.
        on_frames: told of each batch that the engine has been given: their links, the frames and their time.
        on_config: told when an output's configuration is known or changes, before its data leaves.
        on_idle: called with the time after each round of upkeep.
        on_beat: called with the time, many times a second, for as long as frames can be sent.
        faults: exceptions survived.
        abandoned: frames of a backlog that `finish` had no time for.
    """

    def __init__(self, plan: Plan) -> None:
        self._loop = asyncio.get_running_loop()
        self.outlets: dict[str, Outlet] = {}
        self.observers: Sequence[Observer] = ()
        self.on_notice: Callable[[Notice | Bundle], None] = lambda notice: None
        self.on_frames: Callable[[list[str], list[bytes], float], None] | None = None
        self.on_config: Callable[[str, ConfigFrame], None] = lambda output, frame: None
        self.on_idle: Callable[[float], None] = lambda now: None
        self.on_beat: Callable[[float], None] = lambda now: None
        self.faults = 0
        self.abandoned = 0
        self._notices: list[Notice | Bundle] = []
        self._frames: list[tuple[str, bytes]] = []  # for the observers, each with its source
        self._upkeep: asyncio.TimerHandle | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf
        self._pulse: asyncio.TimerHandle | None = None
        self._backlog: Backlog | None = None
        self._now = self._loop.time()  # the engine's time
        self._empty_at = math.inf  # when the sockets were last seen empty
        self._links = {link.name for source in plan.sources for link in source.links}
        self._most_behind_s = 0.0  # during this backlog
        self._shedder = Shedder(self._now)
        self._in_batch = False
        self._batch_links: list[str] = []
        self._batch_frames: list[bytes] = []
        self.engine = Engine(plan, self, self._now, utc=lambda at: at + time.time() - self._loop.time())

    @property
    def now(self) -> float:
        """The time to ask the engine about. It is in the past while the filter is behind."""
        now = self._loop.time()
        return now if self._behind(now) is None else self._now

    @property
    def behind_s(self) -> float:
        return max(self._loop.time() - self._backlog.oldest_at, 0.0) if self._backlog else 0.0

    @property
    def shed(self) -> int:
        """The place in `shedding.STEPS` of the last work that is being left out."""
        return self._shedder.step

    def start(self) -> None:
        """Begin watching for stalls."""
        self._beat()

    def receive(self, link: str, source: str, track: Track, frame: bytes, arrived: float) -> None:
        may_be_behind = self._backlog is not None or arrived - self._empty_at > STALL_S  # spares most frames a call
        if may_be_behind and (backlog := self._behind(arrived)) is not None:
            backlog.add_frame(track, frame, arrived, partial(self._feed, link, source, frame))
        else:
            self._feed(link, source, frame, arrived)
            track.frame, track.at = frame, arrived

    @contextmanager
    def batch(self) -> Iterator[None]:
        """The frames that are received inside are all placed before any is sent."""
        self._in_batch = True
        try:
            yield
        finally:
            self._in_batch = False
            self._place_batch()

    def tell(self, track: Track, method: Callable[..., None], *arguments: Any) -> None:
        """Call one of the engine's methods about a link, in order with that link's frames. The time is added."""
        now = self._loop.time()
        if (backlog := self._behind(now)) is not None:
            backlog.add(track, partial(self._step, method, arguments))
        else:
            self._step(method, arguments, now)

    def replan(self, plan: Plan) -> None:
        """A backlog carries on under the new plan. Only if that lacks one of its links must it be done first."""
        links_before, self._links = self._links, {link.name for source in plan.sources for link in source.links}
        if self._backlog and links_before - self._links:
            self._replay(self._backlog.due(everything=True), self._beat_on)
        self._step(self.engine.replan, (plan,), self.now)

    def finish(self) -> None:
        """Send what is waiting, tell the observers, and stop the clock."""
        now, until = self.now, self._loop.time() + _STOP_WITHIN_S
        backlog, self._backlog, self._empty_at = self._backlog, None, math.inf
        if backlog and not self._replay(backlog.due(everything=True), lambda: self._loop.time() < until):
            self.abandoned = len(backlog)
            _log.error("the filter is too far behind to send all that it has read before it stops", frames=len(backlog))
        self._step(self.engine.finish, (), now)
        self.deliver()
        for handle in filter(None, (self._timer, self._upkeep, self._pulse)):
            handle.cancel()

    def fault(self, message: str, **context: str) -> None:
        """Log the exception being handled."""
        self.faults += 1
        _log.error(f"{message}; this is a bug, and the filter goes on", exc_info=True, **context)

    def deliver(self) -> None:
        """Give the observers all that has happened."""
        notices, self._notices = self._notices, []
        frames, self._frames = self._frames, []
        for notice in notices:
            try:
                self.on_notice(notice)
            except Exception:
                self.fault("a notice could not be logged")
        if self.observers:
            self._tell_observers(frames, notices)

    def _tell_observers(self, frames: list[tuple[str, bytes]], notices: list[Notice | Bundle]) -> None:
        for observer in self.observers:
            for tell, events in (observer.received, frames), (observer.notify, zip(notices)):
                for event in events:
                    try:
                        tell(*event)
                    except Exception:
                        self.fault("an observer failed", subject=type(observer).__name__)

    # The engine's sink.

    def send_data(self, output: str, frame: bytes) -> None:
        outlet = self.outlets[output]
        for send in outlet.senders:
            send(frame)
        outlet.last_frame = frame
        outlet.latency.add(self._loop.time() - self._now)

    def send_record(self, output: str, record: SlotRecord) -> None:
        outlet = self.outlets[output]
        outlet.send_record(record)
        outlet.last_frame = record.raw
        outlet.latency.add(self._loop.time() - self._now)

    def send_config(self, output: str, frame: ConfigFrame) -> None:
        self.deliver()  # notices so far are about frames of the old configuration
        try:
            self.on_config(output, frame)
        except Exception:
            self.fault("a configuration could not be sent", output=output)

    def notify(self, notice: Notice | Bundle) -> None:
        self._notices.append(notice)

    # The engine's clock.

    def _feed(self, link: str, source: str, frame: bytes, at: float) -> None:
        if at > self._now:
            self._now = at
        self._batch_links.append(link)
        self._batch_frames.append(frame)
        if not self._in_batch:
            self._place_batch()
        if self.observers:
            self._frames.append((source, frame))

    def _place_batch(self) -> None:
        links, self._batch_links = self._batch_links, []
        frames, self._batch_frames = self._batch_frames, []
        try:
            try:
                self.engine.place(links, frames, self._now)
            finally:
                self.engine.send_due(self._now)
        except Exception:
            self.fault("a frame could not be handled", links=", ".join(links[:_MOST_NAMED]))
        if self.on_frames and frames:
            self.on_frames(links, frames, self._now)
        self._follow_up()

    def _step(self, method: Callable[..., None], arguments: tuple[Any, ...], at: float) -> None:
        if self._batch_frames:
            self._place_batch()
        self._now = max(self._now, at)
        try:
            method(*arguments, self._now)
        except Exception:
            self.fault("the engine failed", step=method.__name__)
        self._follow_up()

    def _follow_up(self) -> None:
        if self._upkeep is None:
            self._upkeep = self._loop.call_later(_UPKEEP_DELAY_S, self._keep_up)
        if self.engine.deadline < self._timer_at:
            self._arm()

    def _arm(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer_at = self.engine.deadline
        self._timer = self._loop.call_at(max(self._timer_at, self._loop.time() + _MIN_TICK_S), self._tick)

    def _tick(self) -> None:
        self._timer_at, now = math.inf, self._loop.time()
        if self._behind(now) is None:
            self._step(self.engine.tick, (), now)

    def _keep_up(self) -> None:
        self._upkeep = None
        try:
            self.engine.housekeep(self._now)
        except Exception:
            self.fault("the models could not be updated")
        self.deliver()
        if self.engine.deadline < self._timer_at:
            self._arm()
        self.on_idle(self._now)

    # Being behind: see `backlog` and `shedding`.

    def _beat(self) -> None:
        self._pulse, now = self._loop.call_later(_PULSE_S, self._beat), self._loop.time()
        if self._behind(now) is None:
            self._empty_at = now
            self._review(now)

    def _behind(self, now: float) -> Backlog | None:
        """The backlog, if there is one or must be."""
        if self._backlog is None and now - self._empty_at > STALL_S:
            self._backlog = Backlog(self._empty_at)
            self._most_behind_s = now - self._empty_at
            self._loop.call_soon(self._await_reads, self._backlog, self._empty_at)
        return self._backlog

    def _await_reads(self, backlog: Backlog, since: float, pause_s: float = 0.0) -> None:
        """A timer runs after the reads of its turn of the loop, where `call_soon` would run before them."""
        self._loop.call_later(pause_s, self._work_off, backlog, since)

    def _work_off(self, backlog: Backlog, turn_began_at: float) -> None:
        """Do a slice of the backlog. Between slices, the loop reads on, and serves clients and signals."""
        if backlog is not self._backlog:
            return
        now = self._loop.time()
        backlog.end_turn(turn_began_at, now)
        self._most_behind_s = max(self._most_behind_s, self.behind_s)
        until_s = time.thread_time() + _SLICE_S  # not by the clock, or a starved filter would do little but read
        has_finished = self._replay(
            backlog.due(), lambda: (backlog.is_full and self._beat_on()) or time.thread_time() < until_s
        )
        if has_finished:
            self._step(self.engine.tick, (), min(backlog.horizon, turn_began_at))
        ended_at = self._loop.time()
        if not backlog and backlog.horizon == math.inf and ended_at - turn_began_at < STALL_S:
            self._backlog, self._empty_at = None, turn_began_at
            if self._most_behind_s > _NOTABLE_STALL_S:
                seconds = round(self._most_behind_s, 2)
                _log.warning("the filter fell behind, and has caught up; give it more processor time", seconds=seconds)
        else:
            self._await_reads(backlog, ended_at, _MIN_TICK_S if has_finished else 0.0)
        self._review(ended_at)

    def _replay(self, steps: Iterator[tuple[float, Step]], may_go_on: Callable[[], bool]) -> bool:
        """Give the engine dated steps, in batches. Returns whether they ran out before `may_go_on` said no."""
        began_at = -math.inf
        with self.batch():
            for at, step in steps:
                if is_new_batch := at > began_at + _TOGETHER_S:
                    began_at = at
                    self._place_batch()
                if self.engine.deadline < at:
                    self._step(self.engine.tick, (), at)
                step(at)
                if is_new_batch and not may_go_on():
                    return False
        return True

    def _beat_on(self) -> bool:
        """For work that must be done at once, however long it is."""
        self.on_beat(self._loop.time())
        return True

    def _review(self, now: float) -> None:
        self.on_beat(now)
        before = self._shedder.step
        self._shedder.note(self.behind_s, now)
        if (step := self._shedder.step) == before:
            return
        self.engine.spend(STEPS[step].effort)
        if step > before:
            _log.warning(f"the filter is behind, so it sheds {STEPS[step].work}", seconds=round(self.behind_s, 2))
        else:
            _log.info(f"the filter is on time, so it takes up {STEPS[before].work} again")
