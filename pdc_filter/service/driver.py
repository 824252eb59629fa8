"""Runs the engine on the event loop. This is the frame path: socket read, engine, socket write, and nothing else.

Notices, observers and model upkeep wait in one queue until the frames have left.
"""

import asyncio
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import structlog

from c37118 import ConfigFrame
from pdc_filter.conditioning import Engine
from pdc_filter.conditioning.notices import Notice
from pdc_filter.conditioning.plan import Plan
from pdc_filter.service.monitor import Observer
from pdc_filter.service.outlet import Outlet

# A consumer on this machine often shares our core, and sources of one slot arrive together. Both go first.
_UPKEEP_DELAY_S = 0.001
_MIN_TICK_S = 0.001  # a deadline that stays in the past must not spin the loop

_log = structlog.get_logger()


class _Received(NamedTuple):
    source: str
    frame: bytes


class Driver:
    """The engine's clock and its sink. No exception from the engine or an observer gets past it.

    Attributes:
        outlets: by output name.
        on_config: told when an output's configuration is known or changes, before its data leaves.
        on_idle: called with the time after each round of upkeep.
        faults: exceptions survived.
    """

    def __init__(self, plan: Plan) -> None:
        self._loop = asyncio.get_running_loop()
        self.outlets: dict[str, Outlet] = {}
        self.observers: Sequence[Observer] = ()
        self.on_config: Callable[[str, ConfigFrame], None] = lambda output, frame: None
        self.on_idle: Callable[[float], None] = lambda now: None
        self.faults = 0
        self._pending: list[Notice | _Received] = []
        self._upkeep: asyncio.TimerHandle | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf
        self._began = self._loop.time()
        self.engine = Engine(plan, self, self._began)

    def receive(self, link: str, source: str, frame: bytes, arrived: float) -> None:
        self._began = arrived
        try:
            self.engine.receive(link, frame, arrived)
        except Exception:
            self.fault("a frame could not be handled", source=source)
        self._pending.append(_Received(source, frame))
        self._follow_up()

    def call(self, method: Callable[..., None], *arguments: Any) -> None:
        """Call any other method of the engine, with the time as its last argument."""
        self._began = self._loop.time()
        try:
            method(*arguments, self._began)
        except Exception:
            self.fault("the engine failed", step=method.__name__)
        self._follow_up()

    def finish(self) -> None:
        """Send what is waiting, tell the observers, and stop the clock."""
        self.call(self.engine.finish)
        self.deliver()
        for handle in filter(None, (self._timer, self._upkeep)):
            handle.cancel()

    def fault(self, message: str, **context: str) -> None:
        """Log the exception being handled."""
        self.faults += 1
        _log.error(f"{message}; this is a bug, and the filter goes on", exc_info=True, **context)

    def deliver(self) -> None:
        """Give the observers all that has happened."""
        events, self._pending = self._pending, []
        for observer in self.observers:
            for event in events:
                try:
                    if isinstance(event, _Received):
                        observer.received(*event)
                    else:
                        observer.notify(event)
                except Exception:
                    self.fault("an observer failed", subject=type(observer).__name__)

    # The engine's sink.

    def send_data(self, output: str, frame: bytes) -> None:
        outlet = self.outlets[output]
        for send in outlet.senders:
            send(frame)
        outlet.latency.add(self._loop.time() - self._began)

    def send_config(self, output: str, frame: ConfigFrame) -> None:
        self.deliver()  # notices so far are about frames of the old configuration
        try:
            self.on_config(output, frame)
        except Exception:
            self.fault("a configuration could not be sent", output=output)

    def notify(self, notice: Notice) -> None:
        self._pending.append(notice)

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
        self._timer_at = math.inf
        self.call(self.engine.tick)

    def _keep_up(self) -> None:
        self._upkeep, now = None, self._loop.time()
        try:
            self.engine.housekeep(now)
        except Exception:
            self.fault("the models could not be updated")
        self.deliver()
        if self.engine.deadline < self._timer_at:
            self._arm()
        self.on_idle(now)
