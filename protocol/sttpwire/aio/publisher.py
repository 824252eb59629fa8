"""A publisher of one catalog. `publish` writes straight to each subscriber's socket, and never waits for any."""

import asyncio
import socket
import ssl
from collections.abc import AsyncGenerator, Callable
from contextlib import ExitStack, aclosing
from dataclasses import replace
from functools import partial
from typing import Self

from c37118.aio import names, sockets
from c37118.aio.channels import Connection
from c37118.aio.client import backoff
from c37118.aio.endpoint import Scheme
from c37118.aio.listening import TcpListener, listening_socket
from c37118.aio.peers import ClientStatus, Limits, Peer, Peers, ServerCounters, ServerHandler
from c37118.aio.udp import UdpSocket
from c37118.errors import EndpointError
from sttpwire.aio.endpoint import SttpEndpoint
from sttpwire.aio.turns import Turns
from sttpwire.catalog import Catalog
from sttpwire.errors import SttpError
from sttpwire.kernels import Bind, interpreted
from sttpwire.publisher import FloodError, PublisherSession
from sttpwire.subscription import Subscription
from sttpwire.values import Values

Past = Callable[[float, float], AsyncGenerator[tuple[Catalog, Values], None]]
"""Gives each instant from one Unix time to another, with the catalog that it had. It may raise SttpError."""

_SWEEP_S = 1.0
_KEEP_ALIVE_SWEEPS = 5
_POLL_S = 0.005
_CONNECT_S = 10.0
_WRITE_BYTES = 1 << 16  # TLS would keep the loop long over more
_PAST_QUEUE_BYTES = 1 << 16


class _Subscribers(Peers[PublisherSession]):
    """Runs each subscriber's session, and sends what that makes."""

    def __init__(self, endpoint: SttpEndpoint, limits: Limits, handler: ServerHandler, bind: Bind) -> None:
        super().__init__(endpoint, limits, handler, lambda: None)
        self.catalog: Catalog | None = None
        self.past: Past | None = None
        self.no_past = "this publisher keeps none"
        self._bind = bind
        self._turns: dict[Peer[PublisherSession], Turns] = {}
        self._replays: dict[Peer[PublisherSession], tuple[Subscription, asyncio.Task[None]]] = {}
        self._datagrams: dict[Peer[PublisherSession], UdpSocket] = {}
        self._loop = asyncio.get_running_loop()

    def new_session(self) -> PublisherSession:
        return PublisherSession(self.catalog, self.limits.commands_per_s, self._bind, self._vet)

    def receive(self, peer: Peer[PublisherSession], data: bytes, now: float) -> None:
        if self.by_address.get(peer.address) is not peer:
            return
        commands = peer.session.commands
        try:
            peer.session.receive(data, now)
        except SttpError as error:
            self.flush(peer)
            if self.drop(peer, str(error)):
                self.counters.dropped_flooding += isinstance(error, FloodError)
                self.counters.failed_handshakes += not isinstance(error, FloodError)
            return
        if peer.session.commands > commands:
            self.counters.commands += peer.session.commands - commands
            peer.active_at, peer.has_commanded = now, True
            self.work(peer)

    def queue_limit(self, peer: Peer[PublisherSession]) -> int:
        return self.limits.queue_bytes + peer.session.largest_reply

    def drop(self, peer: Peer[PublisherSession], reason: str) -> bool:
        if turns := self._turns.pop(peer, None):
            turns.close()
        if replay := self._replays.pop(peer, None):
            replay[1].cancel()
        if udp := self._datagrams.pop(peer, None):
            udp.close()
        return super().drop(peer, reason)

    def work(self, peer: Peer[PublisherSession]) -> None:
        if peer not in self._turns and self.by_address.get(peer.address) is peer:
            self._turns[peer] = Turns(peer.session.step, partial(self._after_turn, peer))
        if turns := self._turns.get(peer):
            turns.run()

    def flush(self, peer: Peer[PublisherSession]) -> None:
        session = peer.session
        data = b"".join(session.responses)
        session.responses.clear()
        for start in range(0, len(data), _WRITE_BYTES):
            peer.channel.write(data[start : start + _WRITE_BYTES])
        if session.datagrams:
            self._send_datagrams(peer)
        while session.refusals:
            cause = session.refusals.pop(0)
            self.report(f"refusal {cause[:12]}", f"refused {peer.name}: {cause}", self._loop.time())
        if session.chose_nothing:
            session.chose_nothing = False
            self.report("no signal", f"{peer.name} subscribed to no signal; check its filter", self._loop.time())
        if session.held_bytes > self.limits.queue_bytes and self.drop(peer, "it did not confirm its signal cache"):
            self.counters.dropped_slow += 1

    def _after_turn(self, peer: Peer[PublisherSession]) -> None:
        peer.active_at = self._loop.time()
        self.flush(peer)
        subscription, replay = peer.session.subscription, self._replays.get(peer)
        if replay and replay[0] is not subscription:
            self._replays.pop(peer)[1].cancel()
        if subscription and subscription.past_s and peer in self._turns and peer not in self._replays:
            self._replays[peer] = subscription, asyncio.create_task(self._replay(peer, subscription))

    def _vet(self, subscription: Subscription) -> None:
        if subscription.past_s and self.past is None:
            raise SttpError(f"past time cannot be served: {self.no_past}")
        if subscription.udp_port and self._endpoint.scheme == Scheme.TLS:
            raise SttpError("a UDP data channel would not be encrypted; take the data on this connection")

    def _send_datagrams(self, peer: Peer[PublisherSession]) -> None:
        """They go only to the host that is connected, so the stream cannot be aimed at another."""
        datagrams, subscription = peer.session.datagrams, peer.session.subscription
        if subscription and subscription.udp_port and peer in self._turns:
            try:
                udp = self._datagrams.get(peer) or self._open_datagrams(peer)
                while datagrams and udp.queued_bytes <= self.limits.queue_bytes:
                    udp.send(datagrams.pop(0), sockets.with_port(peer.address, subscription.udp_port))
            except OSError as error:
                self._datagram_failed(error)
        self.counters.unsent_datagrams += len(datagrams)
        datagrams.clear()

    def _open_datagrams(self, peer: Peer[PublisherSession]) -> UdpSocket:
        family = socket.AF_INET6 if ":" in peer.address[0] else socket.AF_INET
        sock = sockets.receiving_socket(family, (peer.channel.local_host, 0, *peer.address[2:]))
        self._datagrams[peer] = UdpSocket(sock, lambda data, sender: None, self._datagram_failed)
        return self._datagrams[peer]

    def _datagram_failed(self, error: OSError) -> None:
        if not isinstance(error, ConnectionError):  # which only says that the reader has gone
            self.report("datagram", f"cannot send a datagram: {sockets.describe(error)}", self._loop.time())

    async def _replay(self, peer: Peer[PublisherSession], subscription: Subscription) -> None:
        """No faster than the subscriber takes it. If it breaks off, so does the connection, and GPA asks again."""
        session, known = peer.session, None
        assert subscription.past_s is not None
        try:
            if self.past is None:
                raise SttpError(self.no_past)
            async with aclosing(self.past(*subscription.past_s)) as instants:
                async for catalog, values in instants:
                    if known is None or known[0] is not catalog:
                        known = catalog, session.places_for(catalog)
                    session.publish_past(values, known[1])
                    self.flush(peer)
                    least_s = _POLL_S if subscription.udp_port else 0  # nothing else would slow it
                    await asyncio.sleep(max(subscription.interval_ms / 1000, least_s))
                    while peer.channel.queued_bytes() > _PAST_QUEUE_BYTES:
                        await asyncio.sleep(_POLL_S)
        except SttpError as error:
            self.report("past", f"cannot serve past time to {peer.name}: {error}", self._loop.time())
            self.drop(peer, str(error))
            return
        session.end_past()
        self.flush(peer)


class Publisher:
    """Make one inside a running event loop. Also an async context manager.

    Args:
        tls: used in place of the URL's `ca`, `cert` and `key`. In reverse, it is a client's context.

    Attributes:
        endpoint: once started, it has the port that was bound.

    Raises EndpointError for a bad URL or certificate.
    """

    def __init__(
        self,
        endpoint: SttpEndpoint | str,
        *,
        limits: Limits | None = None,
        handler: ServerHandler | None = None,
        tls: ssl.SSLContext | None = None,
        bind: Bind = interpreted,
    ) -> None:
        self.endpoint = endpoint = SttpEndpoint.listener(endpoint) if isinstance(endpoint, str) else endpoint
        is_secure = endpoint.scheme == Scheme.TLS
        self._tls = tls or sockets.tls_context(endpoint, server=not endpoint.reverse) if is_secure else None
        self._peers = _Subscribers(endpoint, limits or Limits(), handler or ServerHandler(), bind)
        self._cleanup = ExitStack()
        self._sweeper: asyncio.TimerHandle | None = None

    @property
    def counters(self) -> ServerCounters:
        return self._peers.counters

    @property
    def clients(self) -> list[ClientStatus]:
        return self._peers.statuses()

    @property
    def has_clients(self) -> bool:
        return bool(self._peers.by_address)

    @property
    def limits(self) -> Limits:
        return self._peers.limits

    def set_limits(self, limits: Limits) -> None:
        """Subscribers off the allow-list are dropped; a lower `max_clients` only refuses new ones."""
        self._peers.set_limits(limits)

    def set_tls(self, tls: ssl.SSLContext | None) -> None:
        """Use another context for the connections to come. None, or an endpoint that is not TLS, changes nothing."""
        self._tls = self._tls and (tls or self._tls)

    def set_past(self, past: Past | str) -> None:
        """Say where past time comes from, or else why there is none."""
        self._peers.past = None if isinstance(past, str) else past
        self._peers.no_past = past if isinstance(past, str) else ""

    def set_catalog(self, catalog: Catalog) -> None:
        """Say what the values given to `publish` from now on are. Subscribers are told of a change."""
        if catalog is not self._peers.catalog:
            self._peers.catalog = catalog
            for peer in list(self._peers.by_address.values()):
                peer.session.set_catalog(catalog)
                self._peers.work(peer)

    def publish(self, values: Values) -> None:
        """Send each subscriber those that it has chosen. The arrays must not be changed afterwards."""
        for peer in list(self._peers.by_address.values()):
            peer.session.publish(values)
            self.counters.sent_frames += peer.session.streaming
            self._peers.flush(peer)

    async def start(self) -> None:
        """Listen or, in reverse, begin dialling. Raises EndpointError if the port cannot be had."""
        if self.endpoint.reverse:
            self._cleanup.callback(asyncio.create_task(self._keep_dialling()).cancel)
        else:
            await self._listen()
        self._sweep(1)

    async def close(self, drain_s: float = 1.0) -> None:
        """Give subscribers up to `drain_s` to take what is queued, then disconnect them and close the sockets."""
        try:
            await self._peers.drain(drain_s)
        finally:
            if self._sweeper:
                self._sweeper.cancel()
            self._cleanup.close()
            for peer in list(self._peers.by_address.values()):
                self._peers.drop(peer, "the server closed")
        await asyncio.sleep(0)  # asyncio closes sockets on its next turn

    async def __aenter__(self) -> Self:
        await self.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def _listen(self) -> None:
        try:
            sock = listening_socket(*await names.resolve(self.endpoint.host, self.endpoint.port))
            self._cleanup.enter_context(sock)
            listener = await TcpListener.open(lambda: Connection(self._peers, self._tls), sock=sock)
        except (OSError, UnicodeError) as error:
            self._cleanup.close()
            cause = sockets.describe(error)
            raise EndpointError(f"cannot open {self.endpoint}: {cause}; choose another address or port") from error
        self._cleanup.callback(listener.close)
        self.endpoint = replace(self.endpoint, port=listener.port)

    async def _keep_dialling(self) -> None:
        loop, endpoint = asyncio.get_running_loop(), self.endpoint
        delays, last_failure = backoff(), ""
        while True:
            try:
                async with asyncio.timeout(_CONNECT_S):
                    sock = await names.connect(endpoint.host, endpoint.port)
                    name = endpoint.host if self._tls else None
                    protocol = partial(Connection, self._peers, None)
                    await loop.create_connection(protocol, sock=sock, ssl=self._tls, server_hostname=name)
            except (OSError, UnicodeError) as error:
                if (failure := f"cannot reach the subscriber at {endpoint}: {sockets.describe(error)}") != last_failure:
                    last_failure = failure
                    self._peers.report("dialling", failure, loop.time())
            while peers := list(self._peers.by_address.values()):
                if peers[0].session.streaming:
                    delays, last_failure = backoff(), ""
                await asyncio.sleep(_SWEEP_S / 10)
            await asyncio.sleep(next(delays))

    def _sweep(self, count: int) -> None:
        loop = asyncio.get_running_loop()
        self._sweeper = loop.call_later(min(_SWEEP_S, self.limits.idle_s / 2), self._sweep, count + 1)
        self._peers.drop_absent(loop.time())
        for peer in list(self._peers.by_address.values()) if count % _KEEP_ALIVE_SWEEPS == 0 else ():
            peer.session.keep_alive()
            self._peers.flush(peer)
