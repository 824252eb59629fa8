"""The ways from a server to one client: a TCP or TLS connection, or a UDP destination."""

import asyncio
import socket
import ssl
from contextlib import suppress
from typing import cast

from c37118.aio import sockets
from c37118.aio.peers import Peer, Peers
from c37118.aio.sockets import Address
from c37118.aio.udp import UdpSocket
from c37118.server import MAX_DATAGRAM_SIZE

_HANDSHAKE_S = 10.0
_KEEPALIVE = {"TCP_KEEPIDLE": 30, "TCP_KEEPINTVL": 10, "TCP_KEEPCNT": 3}  # finds a vanished client within a minute


class Connection(asyncio.Protocol):
    """A client over TCP. Its address is checked before anything is read, the TLS handshake included."""

    def __init__(self, peers: Peers, tls: ssl.SSLContext | None) -> None:
        self._peers, self._tls = peers, tls
        self._loop = asyncio.get_running_loop()
        self._peer: Peer | None = None
        self._handshake: asyncio.Task[None] | None = None
        self._early = b""  # decrypted before the handshake's task could resume

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = self._tcp = cast(asyncio.Transport, transport)
        address, now = transport.get_extra_info("peername"), self._loop.time()
        if address and self._peers.allows(address, now):
            self._peer = self._peers.admit(address, self, now)
        if not self._peer:
            self._transport.abort()
            return
        _tune(transport.get_extra_info("socket"))
        if self._tls:
            self._transport.pause_reading()
            self._handshake = self._loop.create_task(self._secure(self._peer, self._tls))
        else:
            self.limit_queue(self._peers.limits.queue_bytes)

    async def _secure(self, peer: Peer, tls: ssl.SSLContext) -> None:
        try:
            secured = await self._loop.start_tls(
                self._transport, self, tls, server_side=True, ssl_handshake_timeout=_HANDSHAKE_S
            )
            if secured is None:
                raise ConnectionResetError
        except OSError as error:
            self._handshake = None
            self._peers.counters.failed_handshakes += 1
            self._peers.report("tls", f"refused {peer.name}: {sockets.describe(error)}", self._loop.time())
            self._peers.drop(peer, sockets.describe(error))
            return
        self._transport, self._handshake = secured, None
        self.limit_queue(self._peers.limits.queue_bytes)
        early, self._early = self._early, b""
        self.data_received(early)

    def data_received(self, data: bytes) -> None:
        if self._handshake:
            self._early += data
        elif self._peer:
            self._peers.receive(self._peer, data, self._loop.time())

    def connection_lost(self, exc: Exception | None) -> None:
        if self._peer and not self._handshake:
            self._peers.drop(self._peer, sockets.describe(exc) if exc else "it closed the connection")

    def pause_writing(self) -> None:
        if self._peer and self._peers.drop(self._peer, f"it fell {self.queued_bytes()} bytes behind"):
            self._peers.counters.dropped_slow += 1

    def write(self, frame: bytes) -> None:
        if not self._transport.is_closing():
            self._transport.write(frame)

    def queued_bytes(self) -> int:
        """TLS has a buffer of its own, above that of TCP."""
        if self._transport.is_closing():
            return 0
        return sum(layer.get_write_buffer_size() for layer in {self._transport, self._tcp})

    def limit_queue(self, size: int) -> None:
        if not self._handshake:
            self._transport.set_write_buffer_limits(size)

    def abort(self) -> None:
        if self._handshake:
            self._handshake.cancel()
        self._transport.abort()


class Destination:
    """An address that datagrams go to, through a socket that others may share. What does not fit is counted."""

    def __init__(self, peers: Peers, udp: UdpSocket, address: Address) -> None:
        self._peers, self._udp, self._address = peers, udp, address

    def write(self, frame: bytes) -> None:
        if len(frame) <= MAX_DATAGRAM_SIZE and self.queued_bytes() <= self._peers.limits.queue_bytes:
            self._udp.send(frame, self._address)
        else:
            self._peers.counters.unsent_datagrams += 1

    def queued_bytes(self) -> int:
        return self._udp.queued_bytes

    def limit_queue(self, size: int) -> None:
        """`write` reads the limit itself."""

    def abort(self) -> None:
        """There is no connection to end."""


def _tune(sock: socket.socket) -> None:
    with suppress(OSError):
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in _KEEPALIVE.items():
            if hasattr(socket, name):
                sock.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
