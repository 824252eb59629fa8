"""A client that stays connected. Its handler is called straight from the socket's read, with no queue between."""

import asyncio
import math
import random
import socket
import ssl
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Self, cast

from c37118.aio import names, sockets
from c37118.aio.batching import SocketBatcher
from c37118.aio.endpoint import Endpoint, Scheme, is_allowed
from c37118.aio.sockets import Address
from c37118.aio.udp import SharedPort, Subscriber
from c37118.client import ClientCounters, ClientSession, Timeouts
from c37118.events import Configured, Connected, Data, Described, Disconnected, Event, Problem
from c37118.stream_info import StreamInfo

_GENTLE_GROWTH = 1.4  # for a source that was delivering: doubling could make its outage twice as long
_LONGEST_CATCH_UP_S = 2.0  # after a pause of the whole machine, TCP must first send again what it lost


class Handler:
    """Override what you need. The methods run in the event loop, so they must not block.

    An exception from one goes to the loop's exception handler, and the stream flows on.
    """

    def connected(self) -> None:
        """The connection is open or, over UDP, the source has been heard."""

    def disconnected(self, reason: str) -> None:
        """Follows each `connected`, unless the client is closed first. The client reconnects by itself."""

    def configured(self, info: StreamInfo) -> None:
        """The first configuration, or a different one. A repeat is not reported, even after reconnecting."""

    def described(self, info: StreamInfo) -> None:
        """The source gave a header, CFG-1 or CFG-3. `info.config` is as it was."""

    def data(self, frame: bytes, arrived: float) -> None:
        """A data frame that fits the last configuration. `arrived` is the loop's time when it was read."""

    def problem(self, message: str) -> None:
        """One line for the operator, such as why connecting fails. It is not repeated at each retry."""


def backoff(first_s: float = 0.04, longest_s: float = 2.0, growth: float = 2.0) -> Iterator[float]:
    """Delays that grow, with some spread so that many clients of one device do not return together."""
    while True:
        yield first_s * random.uniform(0.75, 1.25)
        first_s = min(growth * first_s, longest_s)


class Client:
    """Takes one source's stream, over any transport, until it is closed. Also an async context manager.

    Args:
        endpoint: a source's URL, or `Endpoint.source` of one.
        info: what to decode by if the source gives no configuration.
        tls: used in place of the URL's `ca`, `cert` and `key`.
        guest: leave the device's data on or off as it was found, for a visit to a stream that others may be using.

    Raises EndpointError for a bad URL or certificate. Network errors go to the handler instead.
    """

    def __init__(
        self,
        endpoint: Endpoint | str,
        handler: Handler,
        *,
        info: StreamInfo | None = None,
        timeouts: Timeouts | None = None,
        tls: ssl.SSLContext | None = None,
        guest: bool = False,
    ) -> None:
        self.endpoint = endpoint = Endpoint.source(endpoint) if isinstance(endpoint, str) else endpoint
        self.is_connected = False
        self._handler, self._timeouts = handler, timeouts or Timeouts()
        self._tls = tls or sockets.tls_context(endpoint, server=False) if endpoint.scheme == Scheme.TLS else None
        self._session = ClientSession(
            endpoint.idcode,
            info,
            spontaneous=endpoint.scheme == Scheme.UDP_PUSH,
            reliable=endpoint.scheme != Scheme.UDP,
            guest=guest,
            shared=not endpoint.ordered,
            timeouts=self._timeouts,
        )
        self._task: asyncio.Task[None] | None = None
        self._batcher: SocketBatcher | None = None

    @property
    def info(self) -> StreamInfo | None:
        """The stream as last reported to the handler."""
        return self._session.info

    @property
    def counters(self) -> ClientCounters:
        return self._session.counters

    def set_tls(self, tls: ssl.SSLContext | None) -> None:
        """Use another context for the connections to come. None, or an endpoint that is not TLS, changes nothing."""
        self._tls = self._tls and (tls or self._tls)

    def _read_with(self, batcher: SocketBatcher) -> None:
        """Have a plain TCP source read together with others, from its next connection on."""
        self._batcher = batcher

    def start(self) -> None:
        """Begin connecting, in the running event loop."""
        self._task = self._task or asyncio.create_task(self._run(), name=f"client of {self.endpoint}")

    async def close(self) -> None:
        """Turn the data off, unless a guest found it on, and disconnect. The handler is not called again."""
        if task := self._task:
            self._task = None
            self._session._shut_plain()
            task.cancel()
            await asyncio.wait([task])
        self.is_connected = False

    async def __aenter__(self) -> Self:
        self.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def _run(self) -> None:
        delays, last_failure = backoff(), ""
        while self._task is asyncio.current_task():
            frames = self.counters.data_frames
            reason = await _Link(self).run()
            if self.counters.data_frames > frames:
                delays, last_failure = backoff(growth=_GENTLE_GROWTH), ""
            if self.is_connected:
                self._dispatch([Disconnected(reason)])
            elif reason != last_failure:
                last_failure = reason
                self._dispatch([Problem(reason)])
            await asyncio.sleep(next(delays))

    def _dispatch(self, events: list[Event]) -> None:
        for event in events:
            if self._task is None:
                return
            try:
                if type(event) is Data:
                    self._handler.data(event.frame, event.arrived)
                else:
                    self._notify(event)
            except Exception as error:
                self._report(error)

    def _report(self, error: Exception) -> None:
        context = {"message": f"the handler of {self.endpoint} failed", "exception": error}
        asyncio.get_running_loop().call_exception_handler(context)

    def _notify(self, event: Event) -> None:
        match event:
            case Connected():
                self.is_connected = True
                self._handler.connected()
            case Disconnected(reason):
                self.is_connected = False
                self._handler.disconnected(reason)
            case Configured(info):
                self._handler.configured(info)
            case Described(info):
                self._handler.described(info)
            case Problem(message):
                self._handler.problem(message)


class _Link(asyncio.BufferedProtocol):
    """One attempt to reach the source, and all that follows until it ends. asyncio sets TCP_NODELAY itself."""

    def __init__(self, client: Client) -> None:
        self._client, self._session, self._endpoint = client, client._session, client.endpoint
        self._plain, self._handler = client._session._plain, client._handler
        self._loop = asyncio.get_running_loop()
        self._ended: asyncio.Future[str] = self._loop.create_future()
        self._cleanup = ExitStack()
        self._batched = ExitStack()  # closed before the socket is
        self._stream: asyncio.Transport | None = None
        self._port: SharedPort | None = None
        self._subscriber = Subscriber(self._datagram, self._endpoint.idcode, self._endpoint.allow)
        self._peer: Address | None = None  # of commanded UDP
        self._allowed_host = ""
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf
        self._started = False
        self._buffer = sockets.read_buffer()

    async def run(self) -> str:
        """Returns why the link ended."""
        with self._cleanup:
            try:
                async with asyncio.timeout(self._client._timeouts.connect_s):
                    await self._open()
                self._start()
                return await self._ended
            except (OSError, UnicodeError) as error:
                return f"cannot open {self._endpoint}: {sockets.describe(error)}"
            finally:
                self._stop()

    async def _open(self) -> None:
        endpoint = self._endpoint
        if endpoint.scheme in (Scheme.UDP, Scheme.UDP_PUSH):
            family, address = await names.resolve(endpoint.host, endpoint.port)
            if endpoint.scheme == Scheme.UDP:  # not connected, since some devices send data from another port
                self._peer, address = address, sockets.local_address(family, address, endpoint.local_port)
                self._subscriber.device = self._peer[0]
            self._receive_at(family, address)
            return
        sock, tls = await names.connect(endpoint.host, endpoint.port), self._client._tls
        stream, _ = await self._loop.create_connection(
            lambda: self, sock=sock, ssl=tls, server_hostname=endpoint.host if tls else None
        )
        if self._client._batcher and endpoint.scheme == Scheme.TCP and not stream.is_closing():
            self._client._batcher.add(sock, stream, self._received, self.connection_lost)
            self._batched.callback(self._client._batcher.remove, sock.fileno())
            self._cleanup.push(self._batched)
        self._subscriber.device = (stream.get_extra_info("peername") or ("",))[0]
        if endpoint.data and endpoint.data[0]:
            self._receive_at(*await names.resolve(*endpoint.data))
        elif endpoint.data:
            here = sockets.with_port(stream.get_extra_info("sockname"), endpoint.data[1])
            self._receive_at(stream.get_extra_info("socket").family, here)

    def _receive_at(self, family: socket.AddressFamily, address: Address) -> None:
        self._port = SharedPort.join(self._subscriber, family, address, self._endpoint.interface)
        self._cleanup.callback(self._port.leave, self._subscriber)

    def _start(self) -> None:
        if not self._started:
            self._started = True
            self._handle([Connected()] * (self._stream is not None) + self._session.start(self._loop.time()))

    def _stop(self) -> None:
        self._end("")
        if self._timer:
            self._timer.cancel()
        if self._started:
            self._client._dispatch(self._session.stop(self._loop.time()))
            self._send_commands()

    def _end(self, reason: str) -> None:
        self._session._shut_plain()
        if not self._ended.done():
            self._ended.set_result(reason)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._stream = cast(asyncio.Transport, transport)
        self._cleanup.callback(self._stream.abort)
        if not self._endpoint.data:
            self._start()

    def connection_lost(self, exc: Exception | None) -> None:
        self._batched.close()
        reason = sockets.describe(exc) if exc else "the source closed the connection"
        if self._session.damage and not self._session.heard:
            reason += f": {self._session.damage}"
        elif not self._session.heard:
            certificate = ", the client certificate" * (self._endpoint.scheme == Scheme.TLS)
            reason += f" before any frame came; check the IDCODE{certificate}, and that the source admits this client"
        self._end(reason)

    def pause_writing(self) -> None:
        self._end("the source does not read its commands")

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        self._received(self._buffer[:nbytes].tobytes(), self._loop.time())

    def _received(self, data: bytes, now: float) -> None:
        if self._plain.take(data, now):
            try:
                self._handler.data(data, now)
            except Exception as error:
                self._client._report(error)
        elif (size := self._plain.size) and len(data) > size and not len(data) % size:  # the reader is behind
            for start in range(0, len(data), size):
                self._received(data[start : start + size], now)
        elif self._client._task and not self._ended.done():
            self._start()
            self._handle(self._session.receive(data, now))

    def _datagram(self, data: bytes, sender: Address) -> None:
        if sender[0] != self._allowed_host:
            if (self._peer and sender[0] != self._peer[0]) or not is_allowed(sender[0], self._endpoint.allow):
                return
            self._allowed_host = sender[0]
        if not self._ended.done():
            self._start()
            events = self._session.receive_datagram(data, self._loop.time(), sender)
            if not self._client.is_connected and self._session.heard:
                events.insert(0, Connected())
            self._handle(events)

    def _wake(self) -> None:
        """Before the session judges a silence, the loop reads what the sockets hold.

        After a pause of the process, timers run before any read. So the session's turn comes on a second timer, which
        waits for as long as the first was late.
        """
        now = max(self._timer_at, self._loop.time())  # a timer may fire a little early
        then = now + min(now - self._timer_at, _LONGEST_CATCH_UP_S)
        self._timer = self._loop.call_at(then, self._tick, then)

    def _tick(self, now: float) -> None:
        """`now` is not read from the clock, which another pause may have moved since `_wake`."""
        self._timer_at = math.inf
        events = self._session.tick(now)
        if events and isinstance(last := events[-1], Disconnected):
            if self._endpoint.scheme == Scheme.UDP_PUSH:  # there is nothing to reconnect, so stay listening
                events += self._session.start(now)
            else:
                self._end(last.reason)
                events.pop()
        self._handle(events)

    def _handle(self, events: list[Event]) -> None:
        if self._port and (info := self._session.info) and info.config is not self._subscriber.config:
            self._subscriber.config = info.config
            if warning := self._port.describe_small_buffer():
                events.append(Problem(warning))
        self._client._dispatch(events)
        self._send_commands()
        if self._session.wake_at < self._timer_at:
            if self._timer:
                self._timer.cancel()
            self._timer_at = self._session.wake_at
            self._timer = self._loop.call_at(self._timer_at, self._wake)

    def _send_commands(self) -> None:
        for command in self._session.commands_to_send():
            if self._stream and not self._stream.is_closing():
                self._stream.write(command)
            elif self._port and self._peer:
                self._port.socket.send(command, self._peer)
