"""A subscriber that stays connected. Its handler is called straight from the socket's read, with no queue between."""

import asyncio
import ssl
from collections.abc import Callable
from contextlib import ExitStack
from typing import Self, cast

from c37118.aio import names, sockets
from c37118.aio.client import backoff
from c37118.aio.endpoint import Scheme, is_allowed
from c37118.aio.listening import TcpListener, listening_socket
from c37118.client import Timeouts
from sttpwire.aio.endpoint import SttpEndpoint
from sttpwire.aio.turns import Turns
from sttpwire.errors import SttpError
from sttpwire.jobs import Job, stepped
from sttpwire.kernels import Bind, interpreted
from sttpwire.messages import Modes
from sttpwire.subscriber import EVERY_MEASUREMENT, Event, Subscribed, SubscriberSession
from sttpwire.subscription import Subscription
from sttpwire.values import Values

_CHECK_S = 0.25
_REFUSED_FOR_S = 2.0  # asking again at once would cost both ends the metadata each time
_MOST_CALLERS = 8  # in reverse, connections that have yet to give their metadata


class SubscriberHandler:
    """Override what you need. The methods run in the event loop, so they must not block.

    One that raises SttpError ends the connection. Any other exception goes to the loop's exception handler.
    """

    def connected(self) -> None: ...

    def disconnected(self, reason: str) -> None:
        """Follows each `connected`, unless the subscriber is closed first. It reconnects by itself."""

    def subscribed(self, event: Subscribed) -> Job[None] | None:
        """Says what the values after it are. It may repeat what is known. They wait for any job that it returns."""
        return None

    def values(self, values: Values, arrived: float) -> None:
        """`arrived` is the loop's time when they were read."""

    def past_complete(self) -> None: ...

    def problem(self, message: str) -> None:
        """One line for the operator, such as why connecting fails. It is not repeated at each retry."""


class Subscriber:
    """Takes one publisher's values until it is closed. Also an async context manager.

    Args:
        subscription: by default, the URL's filter, or else every measurement.
        tls: used in place of the URL's `ca`, `cert` and `key`. In reverse, it is a server's context.

    Attributes:
        links, received_bytes, broken: totals. The last counts connections that were ended for what they sent.

    Raises EndpointError for a bad URL or certificate. Network errors go to the handler instead.
    """

    def __init__(
        self,
        endpoint: SttpEndpoint | str,
        handler: SubscriberHandler,
        *,
        subscription: Subscription | None = None,
        timeouts: Timeouts | None = None,
        tls: ssl.SSLContext | None = None,
        bind: Bind = interpreted,
    ) -> None:
        self.endpoint = endpoint = SttpEndpoint.source(endpoint) if isinstance(endpoint, str) else endpoint
        self.links = self.received_bytes = self.broken = 0
        self._handler, self._timeouts, self._bind = handler, timeouts or Timeouts(), bind
        self._subscription = subscription or Subscription(endpoint.filter or EVERY_MEASUREMENT)
        is_secure = endpoint.scheme == Scheme.TLS
        self._tls = tls or sockets.tls_context(endpoint, server=endpoint.reverse) if is_secure else None
        self._task: asyncio.Task[None] | None = None
        self._link: _Link | None = None  # the one whose events go to the handler
        self._callers: list[_Link] = []
        self._last_problem = ""

    @property
    def is_connected(self) -> bool:
        return self._link is not None

    def set_tls(self, tls: ssl.SSLContext | None) -> None:
        """Use another context for the connections to come. None, or an endpoint that is not TLS, changes nothing."""
        self._tls = self._tls and (tls or self._tls)

    def start(self) -> None:
        """Begin connecting or, in reverse, listening, in the running event loop."""
        run = self._keep_listening if self.endpoint.reverse else self._keep_dialling
        self._task = self._task or asyncio.create_task(run(), name=f"subscriber of {self.endpoint}")

    async def close(self) -> None:
        """The handler is not called again."""
        if task := self._task:
            self._task = None
            task.cancel()
            for link in filter(None, [self._link, *self._callers]):
                link.end("")
            await asyncio.wait([task])

    async def __aenter__(self) -> Self:
        self.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def _keep_dialling(self) -> None:
        loop, endpoint, delays = asyncio.get_running_loop(), self.endpoint, backoff()
        while True:
            link = _Link(self)
            try:
                async with asyncio.timeout(self._timeouts.connect_s):
                    sock = await names.connect(endpoint.host, endpoint.port)
                    name = endpoint.host if self._tls else None
                    await loop.create_connection(link.itself, sock=sock, ssl=self._tls, server_hostname=name)
            except (OSError, UnicodeError) as error:
                self._report(f"cannot open {endpoint}: {sockets.describe(error)}")
            else:
                await link.ended.wait()
            if link.has_had_data:
                delays = backoff()
            await asyncio.sleep(next(delays) + _REFUSED_FOR_S * (link.was_refused and not link.has_had_data))

    async def _keep_listening(self) -> None:
        for delay_s in backoff():
            with ExitStack() as cleanup:
                try:
                    sock = listening_socket(*await names.resolve(self.endpoint.host, self.endpoint.port))
                    cleanup.enter_context(sock)
                    cleanup.callback((await TcpListener.open(lambda: _Link(self), sock=sock)).close)
                except (OSError, UnicodeError) as error:
                    self._report(f"cannot listen at {self.endpoint}: {sockets.describe(error)}")
                else:
                    await asyncio.Event().wait()
            await asyncio.sleep(delay_s)

    def _adopt(self, link: "_Link") -> None:
        if self._link:
            self._link.end("another connection from the publisher took its place")
        self._link = link
        self.links += 1
        self._call(self._handler.connected)

    def _report(self, message: str) -> None:
        if message != self._last_problem:
            self._last_problem = message
            self._call(self._handler.problem, message)

    def _call(self, method: Callable[..., Job[None] | None], *arguments: object) -> Job[None] | None:
        try:
            return method(*arguments) if self._task else None
        except SttpError:
            raise
        except Exception as error:
            context = {"message": f"the handler of {self.endpoint} failed", "exception": error}
            asyncio.get_running_loop().call_exception_handler(context)
            return None


class _Link(asyncio.Protocol):
    """One connection. In reverse, it takes the place of another only once it has shown itself to be a publisher."""

    def __init__(self, owner: Subscriber) -> None:
        self._owner, self._loop = owner, asyncio.get_running_loop()
        self._session = SubscriberSession(owner._subscription, Modes(tssc=owner.endpoint.tssc), owner._bind)
        self._turns = Turns(self._step, self._after_turn)
        self._transport: asyncio.Transport | None = None
        self._handshake: asyncio.Task[None] | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._job: Job[None] | None = None  # the handler's
        self._failure: SttpError | None = None
        self._read_at = self._quiet_s = self._dataless_s = 0.0
        self._has_heard = self._is_paused = False
        self.has_had_data = self.was_refused = False
        self.ended = asyncio.Event()

    def itself(self) -> Self:
        return self

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        owner = self._owner
        self._transport = cast(asyncio.Transport, transport)
        host = (transport.get_extra_info("peername") or ("",))[0]
        self._check()
        if owner._task is None:
            self.end("")
        elif not owner.endpoint.reverse:
            owner._adopt(self)
            self._after_turn()
        elif not (host and is_allowed(host, owner.endpoint.allow)):
            self.end(f"refused {host}, which is not on the allow-list")
        else:
            owner._callers.append(self)
            if len(owner._callers) > _MOST_CALLERS:
                owner._callers[0].end("")
            if owner._tls:
                self._transport.pause_reading()
                self._handshake = self._loop.create_task(self._secure(self._transport, owner._tls))
            else:
                self._after_turn()

    async def _secure(self, plain: asyncio.Transport, tls: ssl.SSLContext) -> None:
        try:
            secured = await self._loop.start_tls(plain, self, tls, server_side=True)
            if secured is None:
                raise ConnectionResetError
        except OSError as error:
            self._handshake = None
            self.end(f"refused a publisher: {sockets.describe(error)}")
        else:
            self._transport, self._handshake = secured, None
            self._turns.run()

    def data_received(self, data: bytes) -> None:
        self._read_at, self._quiet_s, self._has_heard = self._loop.time(), 0.0, True
        self._owner.received_bytes += len(data)
        try:
            self._session.receive(data)
        except SttpError as error:
            self._refuse(error)
        if not self._handshake:
            self._turns.run()

    def connection_lost(self, exc: Exception | None) -> None:
        if self._handshake:
            return
        while not self.ended.is_set() and self._step():  # what was read is still good
            pass
        reason = sockets.describe(exc) if exc else "the source closed the connection"
        if not self._has_heard:
            reason += (
                " before any response came; check that it speaks STTP, whether it needs TLS, and that it admits us"
            )
        self.end(reason)

    def pause_writing(self) -> None:
        if self._session.awaits == "data":  # before that, a long subscription may be on its way
            self.end("the source does not read its commands")

    def end(self, reason: str) -> None:
        owner = self._owner
        if self.ended.is_set():
            return
        self.ended.set()
        self._turns.close()
        for pending in self._timer, self._handshake:
            if pending:
                pending.cancel()
        if self._transport:
            self._transport.abort()
        if self in owner._callers:
            owner._callers.remove(self)
        if owner._link is self:
            owner._link, owner._last_problem = None, ""
            owner._call(owner._handler.disconnected, reason)
        elif reason:
            owner._report(reason)

    def _refuse(self, error: SttpError) -> None:
        self.was_refused = True
        self._owner.broken += not self.ended.is_set()
        self.end(str(error))

    def _step(self) -> bool:
        try:
            if self._job:
                self._job = self._owner._call(stepped, self._job)
            elif self._session.events:
                self._dispatch(self._session.events.pop(0))
            elif self._failure:
                raise self._failure
            else:
                return self._read()
        except SttpError as error:
            self._refuse(error)
        return True

    def _read(self) -> bool:
        """What came before a fault is still good, so the fault waits for those events."""
        try:
            return self._session.step() or bool(self._session.events)
        except SttpError as error:
            self._failure = error
            return True

    def _dispatch(self, event: Event) -> None:
        owner = self._owner
        if self in owner._callers:
            owner._callers.remove(self)
            owner._adopt(self)
        if isinstance(event, Values):
            self.has_had_data, self._dataless_s = True, 0.0
            owner._call(owner._handler.values, event, self._read_at)
        elif isinstance(event, Subscribed):
            self._job = owner._call(owner._handler.subscribed, event)
        else:
            owner._call(owner._handler.past_complete)

    def _after_turn(self) -> None:
        session, transport = self._session, self._transport
        if transport is None or transport.is_closing():
            return
        if session.commands:
            transport.write(b"".join(session.commands))
            session.commands.clear()
        if session.is_behind != self._is_paused:
            self._is_paused = session.is_behind
            (transport.pause_reading if self._is_paused else transport.resume_reading)()

    def _check(self) -> None:
        """Silence is counted in these checks, and not by the clock, so that a pause of this process is none."""
        self._timer = self._loop.call_later(_CHECK_S, self._check)
        timeouts, awaited = self._owner._timeouts, self._session.awaits
        if self._quiet_s > timeouts.first_data_s and awaited != "data":
            self.end(f"no {awaited} came in {timeouts.first_data_s:g} s; check that the source speaks STTP")
        elif self._dataless_s > (limit_s := timeouts.silence_s if self.has_had_data else timeouts.first_data_s):
            self.end(f"no data came for {limit_s:g} s")
        self._quiet_s += _CHECK_S
        self._dataless_s += _CHECK_S * (awaited == "data")
