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
from pdc_filter.conditioning.notices import Bundle, Notice
from pdc_filter.conditioning.plan import Plan
from pdc_filter.service.backlog import Backlog, Track
from pdc_filter.service.monitor import Observer
from pdc_filter.service.outlet import Outlet

# A consumer on this machine often shares our core, and sources of one slot arrive together. Both go first.
_UPKEEP_DELAY_S = 0.001
_MIN_TICK_S = 0.001  # a deadline that stays in the past must not spin the loop

_MOST_NAMED = 5
_TOGETHER_S = 0.002  # frames of a backlog that are dated this close make one batch
_PULSE_S = 0.025
_STALL_S = 0.06  # above the pulse plus two ticks of Windows' clock, and below the default wait on UDP
_NOTABLE_STALL_S = 0.5
_LONGEST_GATHERING_S = 0.25
_LARGEST_BACKLOG_BYTES = 8 << 20

_log = structlog.get_logger()


class Driver:
    """The engine's clock and its sink. No exception from the engine or an observer gets past it.

    Attributes:
        outlets: by output name.
        observers: told of every frame and notice. Without any, frames are not queued.
        on_notice: told of every notice.
        on_config: told when an output's configuration is known or changes, before its data leaves.
        on_idle: called with the time after each round of upkeep.
        faults: exceptions survived.
    """

    def __init__(self, plan: Plan) -> None:
        self._loop = asyncio.get_running_loop()
        self.outlets: dict[str, Outlet] = {}
        self.observers: Sequence[Observer] = ()
        self.on_notice: Callable[[Notice | Bundle], None] = lambda notice: None
        self.on_config: Callable[[str, ConfigFrame], None] = lambda output, frame: None
        self.on_idle: Callable[[float], None] = lambda now: None
        self.faults = 0
        self._notices: list[Notice | Bundle] = []
        self._frames: list[tuple[str, bytes]] = []  # for the observers, each with its source
        self._upkeep: asyncio.TimerHandle | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf
        self._pulse: asyncio.TimerHandle | None = None
        self._backlog: Backlog | None = None
        self._now = self._loop.time()  # the engine's time
        self._empty_at = math.inf  # when the sockets were last seen empty
        self._in_batch = False
        self._batch_links: list[str] = []
        self._batch_frames: list[bytes] = []
        self.engine = Engine(plan, self, self._now, utc=lambda at: at + time.time() - self._loop.time())

    def start(self) -> None:
        """Begin watching for stalls."""
        self._beat()

    def receive(self, link: str, source: str, track: Track, frame: bytes, arrived: float) -> None:
        if (self._backlog or arrived - self._empty_at > _STALL_S) and (backlog := self._behind(arrived)):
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
        if backlog := self._behind(now):
            backlog.add(track, partial(self._step, method, arguments))
        else:
            self._step(method, arguments, now)

    def replan(self, plan: Plan) -> None:
        self._catch_up()
        self._step(self.engine.replan, (plan,), self._loop.time())

    def finish(self) -> None:
        """Send what is waiting, tell the observers, and stop the clock."""
        self._catch_up()
        self._step(self.engine.finish, (), self._loop.time())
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
        if not self._behind(now):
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

    # Stalls of this process: see `backlog`.

    def _beat(self) -> None:
        self._pulse, now = self._loop.call_later(_PULSE_S, self._beat), self._loop.time()
        if not self._behind(now):
            self._empty_at = now

    def _behind(self, now: float) -> Backlog | None:
        """The backlog, if one is being gathered or must be."""
        if self._backlog is None and now - self._empty_at > _STALL_S:
            self._backlog = Backlog(self._empty_at)
            self._loop.call_soon(self._gather, self._backlog, -1, now + _LONGEST_GATHERING_S)
        return self._backlog

    def _gather(self, backlog: Backlog, size_before: int, end: float) -> None:
        """Runs once in each turn of the loop, until a whole turn has read nothing."""
        if backlog is not self._backlog:
            return
        now, is_quiet = self._loop.time(), backlog.size_bytes == size_before
        if not is_quiet and now < end and backlog.size_bytes < _LARGEST_BACKLOG_BYTES:
            self._loop.call_soon(self._gather, backlog, backlog.size_bytes, end)
            return
        self._catch_up()
        if now - self._empty_at > _NOTABLE_STALL_S:
            _log.warning("the filter fell behind; give it more processor time", seconds=round(now - self._empty_at, 2))
        self._empty_at = now if is_quiet else max(self._empty_at, self._now)
        self._step(self.engine.tick, (), self._empty_at)

    def _catch_up(self) -> None:
        backlog, self._backlog = self._backlog, None
        began_at = -math.inf
        with self.batch():
            for at, step in backlog.in_order() if backlog else ():
                if at > began_at + _TOGETHER_S:
                    began_at = at
                    self._place_batch()
                if self.engine.deadline < at:
                    self._step(self.engine.tick, (), at)
                step(at)
