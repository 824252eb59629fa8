"""A server for one stream. `send` writes straight to each client's socket, and never waits for any of them."""

import asyncio
import ipaddress
import math
import socket
import ssl
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import Self

from c37118.aio import names, sockets
from c37118.aio.channels import Connection, Destination
from c37118.aio.endpoint import Endpoint, Scheme
from c37118.aio.feeds import Feed
from c37118.aio.listening import TcpListener, listening_socket
from c37118.aio.peers import ClientStatus, FramePeer, FramePeers, Limits, ServerCounters, ServerHandler
from c37118.aio.sockets import Address
from c37118.aio.udp import Receive, UdpSocket
from c37118.errors import EndpointError
from c37118.frames import Command
from c37118.server import Replies, starts_with_command
from c37118.stream_info import StreamInfo

_SWEEP_S = 1.0


class Server:
    """Offers one stream, over any transport. Also an async context manager.

    Args:
        endpoint: a listener's URL, or `Endpoint.listener` of one. Its IDCODE is not used: `set_config` gives that.
        tls: used in place of the URL's `ca`, `cert` and `key`.

    Attributes:
        endpoint: once started, it has the port that was bound.

    Raises EndpointError for a bad URL or certificate.
    """

    def __init__(
        self,
        endpoint: Endpoint | str,
        *,
        limits: Limits | None = None,
        handler: ServerHandler | None = None,
        tls: ssl.SSLContext | None = None,
    ) -> None:
        self.endpoint = endpoint = Endpoint.listener(endpoint) if isinstance(endpoint, str) else endpoint
        self._tls = tls or sockets.tls_context(endpoint, server=True) if endpoint.scheme == Scheme.TLS else None
        self._peers = FramePeers(endpoint, limits or Limits(), handler or ServerHandler(), self._route)
        self._cleanup = ExitStack()
        self._datagrams: UdpSocket | None = None
        self._preset: Destination | None = None  # where data goes if the URL says
        self._writers: tuple[Callable[[bytes], None], ...] = ()
        self._wanted = asyncio.Event()
        self._sweeper: asyncio.TimerHandle | None = None
        self._announce_at = math.inf
        self._takes_remote_datagrams = False
        self._feeds: dict[FramePeer, Feed] = {}  # of the TCP and TLS clients that have had data on
        self._feeds_on: set[Feed] = set()
        self._on_switch: Callable[[Feed], None] | None = None

    @property
    def counters(self) -> ServerCounters:
        return self._peers.counters

    @property
    def clients(self) -> list[ClientStatus]:
        return self._peers.statuses()

    @property
    def limits(self) -> Limits:
        return self._peers.limits

    def set_limits(self, limits: Limits) -> None:
        """Apply new limits. Clients off the allow-list are dropped; a lower `max_clients` only refuses new ones.

        Raises EndpointError, and changes nothing, if they would open commanded UDP to any address.
        """
        self._require_allow_list(limits)
        self._peers.set_limits(limits)

    def set_tls(self, tls: ssl.SSLContext | None) -> None:
        """Use another context for the connections to come. None, or an endpoint that is not TLS, changes nothing."""
        self._tls = self._tls and (tls or self._tls)

    def set_config(self, info: StreamInfo) -> None:
        """Say what the frames given to `send` from now on carry.

        Requests that came early are answered, and clients get a changed configuration before its data. Repeating
        one sends nothing. Raises FrameError if it cannot be encoded.
        """
        before = self._peers.replies
        if before and before.info is info:
            return
        replies = Replies(info)
        self._peers.set_replies(replies, asyncio.get_running_loop().time())
        if before is None or replies.differs(before, Command.SEND_CFG2):
            self._announce()

    def _tell_of_switches(self, on_switch: Callable[[Feed], None] | None) -> set[Feed]:
        """Have this called when a client that takes data over its connection turns that on or off, or goes with it on.

        It may hold the client before any live frame reaches it. Returns those that have data on already.
        """
        self._on_switch = on_switch
        return self._feeds_on

    def send(self, frame: bytes) -> None:
        """Write a data frame to every client that has data on. Before `set_config`, there is none."""
        self._peers.counters.sent_frames += len(self._writers)
        for write in self._writers:
            write(frame)

    async def wait_for_client(self) -> None:
        """Return once `send` has somewhere to write."""
        await self._wanted.wait()

    async def drain(self, timeout_s: float, down_to_bytes: int = 0) -> None:
        """Wait, for at most `timeout_s`, until no client has more than `down_to_bytes` unsent."""
        await self._peers.drain(timeout_s, down_to_bytes)

    async def start(self) -> None:
        """Open the sockets. Raises EndpointError if that fails."""
        try:
            await self._open()
        except BaseException as error:
            self._cleanup.close()
            if not isinstance(error, OSError | UnicodeError):
                raise
            cause = sockets.describe(error)
            raise EndpointError(f"cannot open {self.endpoint}: {cause}; choose another address or port") from error
        self._route()
        self._announce()
        self._sweep()

    async def close(self, drain_s: float = 1.0) -> None:
        """Give clients up to `drain_s` to take what is queued, then disconnect them and close the sockets."""
        try:
            await self.drain(drain_s)
        finally:
            if self._sweeper:
                self._sweeper.cancel()
            self._cleanup.close()
            self._datagrams = self._preset = None
            for peer in list(self._peers.by_address.values()):
                self._peers.drop(peer, "the server closed")
            self._route()
        await asyncio.sleep(0)  # asyncio closes sockets on its next turn

    async def __aenter__(self) -> Self:
        await self.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def _open(self) -> None:
        endpoint = self.endpoint
        family, address = await names.resolve(endpoint.host, endpoint.port)
        if endpoint.scheme == Scheme.UDP_PUSH:
            self._open_preset(family, address)
        elif endpoint.scheme == Scheme.UDP:
            self._takes_remote_datagrams = not ipaddress.ip_address(address[0]).is_loopback
            self._require_allow_list(self.limits)
            udp = self._open_datagrams(sockets.receiving_socket(family, address), self._datagram)
            udp.learn_local_hosts()
            self.endpoint = replace(endpoint, port=udp.sock.getsockname()[1])
        else:
            if endpoint.data and endpoint.data[0]:
                self._open_preset(*await names.resolve(*endpoint.data))
            elif endpoint.data:
                udp = self._open_datagrams(sockets.receiving_socket(family, sockets.with_port(address, 0)))
                udp.learn_local_hosts()
            await self._listen(family, address)

    async def _listen(self, family: socket.AddressFamily, address: Address) -> None:
        sock = self._cleanup.enter_context(listening_socket(family, address, takes_ipv4_too=not self.endpoint.data))
        listener = await TcpListener.open(lambda: Connection(self._peers, self._tls), sock=sock)
        self._cleanup.callback(listener.close)
        self.endpoint = replace(self.endpoint, port=listener.port)

    def _open_preset(self, family: socket.AddressFamily, address: Address) -> None:
        udp = self._open_datagrams(sockets.sending_socket(family, address, self.endpoint))
        self._preset = Destination(self._peers, udp, address)

    def _open_datagrams(self, sock: socket.socket, receive: Receive = lambda data, sender: None) -> UdpSocket:
        self._datagrams = UdpSocket(sock, receive, self._datagram_failed)
        self._cleanup.callback(self._datagrams.close)
        return self._datagrams

    def _require_allow_list(self, limits: Limits) -> None:
        """A datagram's sender can be forged, so an open port would aim the stream at anyone."""
        if self._takes_remote_datagrams and not (limits.allow or self.endpoint.allow):
            raise EndpointError(
                f"{self.endpoint} needs an allow-list, as commanded UDP; add ?allow=ADDRESS,NETWORK/BITS"
            )

    def _datagram_failed(self, error: OSError) -> None:
        if not isinstance(error, ConnectionError):  # which only says that some reader has gone
            self.counters.unsent_datagrams += 1
            now = asyncio.get_running_loop().time()
            self._peers.report("datagram", f"cannot send a datagram: {sockets.describe(error)}", now)

    def _datagram(self, data: bytes, sender: Address) -> None:
        now = asyncio.get_running_loop().time()
        peer = self._peers.by_address.get(sender) or self._admit_sender(data, sender, now)
        if peer and self._datagrams:
            peer.channel.local_host = self._datagrams.local_host
            self._peers.receive(peer, data, now, datagram=True)

    def _admit_sender(self, data: bytes, sender: Address, now: float) -> FramePeer | None:
        """Only a command wins a place. UDP never says that a client has gone, so a full server drops the quietest."""
        peers = self._peers
        if not (self._datagrams and peers.allows(sender, now) and starts_with_command(data)):
            return None
        if len(peers.by_address) >= self.limits.max_clients:
            peers.drop_if_idle(min(peers.by_address.values(), key=lambda peer: peer.active_at), now)
        return peers.admit(sender, Destination(peers, self._datagrams, sender), now)

    def _route(self) -> None:
        """Work out where data goes, so that `send` has nothing to decide."""
        streaming = [peer for peer in self._peers.by_address.values() if peer.session.streaming]
        if self._preset:
            pushing = self.endpoint.scheme == Scheme.UDP_PUSH and self._peers.replies
            self._writers = (self._preset.write,) if streaming or pushing else ()
        elif self.endpoint.data and self._datagrams:
            port = self.endpoint.data[1]
            places = {sockets.with_port(peer.address, port): peer.channel.local_host for peer in streaming}
            self._writers = tuple(Destination(self._peers, self._datagrams, *place).write for place in places.items())
        else:
            self._note_switches(streaming)
            live = [peer for peer in self._peers.by_address.values() if peer.session.streaming and not peer.is_held]
            self._writers = tuple(peer.channel.write for peer in live)
        if self._writers:
            self._wanted.set()
        else:
            self._wanted.clear()

    def _note_switches(self, streaming: list[FramePeer]) -> None:
        self._feeds = {peer: feed for peer, feed in self._feeds.items() if feed.is_open}
        for peer in streaming:
            if peer not in self._feeds and isinstance(peer.channel, Connection):
                self._feeds[peer] = Feed(self._peers, peer, peer.channel, self._route)
        before, self._feeds_on = self._feeds_on, {feed for feed in self._feeds.values() if feed.is_on}
        for feed in before ^ self._feeds_on:
            if self._on_switch:
                self._on_switch(feed)

    def _announce(self) -> None:
        """Send the configuration along the data's own path, if that is not the commands', so that it comes first."""
        replies = self._peers.replies
        if replies and (self.endpoint.data or self.endpoint.scheme == Scheme.UDP_PUSH):
            for frame in replies.to(Command.SEND_CFG2):
                for write in self._writers:
                    write(frame)
            if self.endpoint.scheme == Scheme.UDP_PUSH:
                self._announce_at = asyncio.get_running_loop().time() + self.endpoint.config_interval

    def _sweep(self) -> None:
        loop = asyncio.get_running_loop()
        interval_s = min(_SWEEP_S, self.limits.idle_s / 2, self.endpoint.config_interval / 4)
        self._sweeper = loop.call_later(interval_s, self._sweep)
        self._peers.drop_absent(loop.time())
        if loop.time() >= self._announce_at:
            self._announce()
