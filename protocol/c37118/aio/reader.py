"""A source's events as an async iterator, for programs that would rather not write a handler."""

import asyncio
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Self

from c37118.aio.client import Client, Handler
from c37118.aio.endpoint import Endpoint
from c37118.client import Timeouts
from c37118.errors import C37118Error
from c37118.events import Configured, Connected, Data, Described, Disconnected, Event, Problem
from c37118.stream_info import StreamInfo


class _Queue(Handler):
    def __init__(self, max_events: int) -> None:
        self.events: asyncio.Queue[Event] = asyncio.Queue(max_events)
        self.overflowed = False

    def _put(self, event: Event) -> None:
        self.overflowed |= self.events.full()
        if not self.overflowed:
            self.events.put_nowait(event)

    def connected(self) -> None:
        self._put(Connected())

    def disconnected(self, reason: str) -> None:
        self._put(Disconnected(reason))

    def configured(self, info: StreamInfo) -> None:
        self._put(Configured(info))

    def described(self, info: StreamInfo) -> None:
        self._put(Described(info))

    def data(self, frame: bytes, arrived: float) -> None:
        self._put(Data(frame, arrived))

    def problem(self, message: str) -> None:
        self._put(Problem(message))


class Reader:
    """The events of `client`, without end. Made by `connect`."""

    def __init__(self, client: Client, queue: _Queue) -> None:
        self.client, self._queue = client, queue

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Event:
        events = self._queue.events
        if self._queue.overflowed and events.empty():
            raise C37118Error(f"the reader fell {events.maxsize} events behind; read faster, or raise max_events")
        return await events.get()


@asynccontextmanager
async def connect(
    endpoint: Endpoint | str,
    *,
    info: StreamInfo | None = None,
    timeouts: Timeouts | None = None,
    tls: ssl.SSLContext | None = None,
    max_events: int = 20_000,
) -> AsyncIterator[Reader]:
    """Run a `Client` for the length of an `async with` block, and give its events to `async for`.

    A reader that falls `max_events` behind gets those, and then a C37118Error: data is never skipped silently.
    """
    queue = _Queue(max_events)
    async with Client(endpoint, queue, info=info, timeouts=timeouts, tls=tls) as client:
        yield Reader(client, queue)
