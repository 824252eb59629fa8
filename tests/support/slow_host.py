"""The service's driver on a simulated host: a fake clock, sockets of limited size, and a processor that can be slow."""

import heapq
import math
from collections import deque
from itertools import count
from types import SimpleNamespace

from pdc_filter.recovery.effort import Effort
from pdc_filter.service import driver
from pdc_filter.service.backlog import Track
from pdc_filter.service.outlet import Outlet


class Socket:
    """`arrivals` are (time, frame). What does not fit stays with the sender, until a round trip after the next read."""

    def __init__(self, device, arrivals, size_bytes=64 << 10, round_trip_s=0.1):
        self.device, self.arrivals, self.track = device, deque(arrivals), Track(device.config.time_base)
        self._size_bytes, self._round_trip_s = size_bytes, round_trip_s
        self._reopens_at = -math.inf

    @property
    def ready_at(self):
        return max(self.arrivals[0][0], self._reopens_at) if self.arrivals else math.inf

    def read(self, now):
        frames, room = [], self._size_bytes
        while self.ready_at <= now:
            frames.append(self.arrivals.popleft()[1])
            if (room := room - len(frames[-1])) <= 0:
                self._reopens_at = now + self._round_trip_s
        return frames


class SlowHost:
    """An event loop with asyncio's order of work. `pauses` are (start, end). `cost_s(effort, now)` is a slot's."""

    def __init__(self, monkeypatch, plan, sockets, pauses=(), cost_s=lambda effort, now: 0.0):
        self.now = self._processor_s = 0.0
        self.sent, self.efforts = [], [Effort.FULL]
        self._sockets, self._pauses, self._cost_s = sockets, deque(sorted(pauses)), cost_s
        self._soon, self._timers, self._serial = [], [], count()
        monkeypatch.setattr(driver, "asyncio", SimpleNamespace(get_running_loop=lambda: self))
        monkeypatch.setattr(driver, "time", SimpleNamespace(time=self.time, thread_time=lambda: self._processor_s))
        self.driver = driver.Driver(plan)
        self.driver.outlets["out"] = outlet = Outlet("out")
        outlet.senders = [self._send]
        engine = self.driver.engine
        engine.spend = self.efforts.append
        for name, socket in sockets.items():
            self.driver.tell(socket.track, engine.link_up, name)
            self.driver.tell(socket.track, engine.configure, name, socket.device.frame)
        self.driver.start()

    def time(self):
        return self.now

    def call_soon(self, callback, *arguments):
        self._soon.append((callback, arguments))

    def call_later(self, delay_s, callback, *arguments):
        return self.call_at(self.now + delay_s, callback, *arguments)

    def call_at(self, at, callback, *arguments):
        calls = [(callback, arguments)]
        heapq.heappush(self._timers, (at, next(self._serial), calls))
        return SimpleNamespace(cancel=calls.clear)

    def run(self, until):
        while self.now < until:
            wake_at = min(self._timers[0][0], *(socket.ready_at for socket in self._sockets.values()))
            self._spend(1e-4 if self._soon else max(wake_at - self.now, 1e-4))
            ready = [name for name, socket in self._sockets.items() if socket.ready_at <= self.now]
            soon, self._soon, timers = self._soon, [], []
            while self._timers and self._timers[0][0] <= self.now:
                timers.append(heapq.heappop(self._timers)[2])
            for callback, arguments in soon:
                callback(*arguments)
            for name in ready:
                self._spend(1e-4)
                for frame in self._sockets[name].read(self.now):
                    self.driver.receive(name, name, self._sockets[name].track, frame, self.now)
            for callback, arguments in (call for calls in timers for call in calls):
                callback(*arguments)

    def _send(self, frame):
        self.sent.append((self.now, frame))
        cost_s = self._cost_s(self.efforts[-1], self.now)
        self._processor_s += cost_s
        self._spend(cost_s)

    def _spend(self, seconds):
        self.now += seconds
        while self._pauses and self._pauses[0][0] <= self.now:
            self.now = max(self.now, self._pauses.popleft()[1])
