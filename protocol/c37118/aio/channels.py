"""The ways from a server to one client: a TCP or TLS connection, or a UDP destination."""

import asyncio
import socket
import ssl
import struct
import sys
from contextlib import suppress
from typing import Any, cast

from c37118.aio import sockets
from c37118.aio.peers import Peer, Peers
from c37118.aio.sockets import Address
from c37118.aio.udp import UdpSocket
from c37118.server import MAX_DATAGRAM_SIZE

_HANDSHAKE_S = 10.0
_KEEPALIVE = {"TCP_KEEPIDLE": 30, "TCP_KEEPINTVL": 10, "TCP_KEEPCNT": 3}  # finds an idle client gone within a minute
_VANISHED_S = 60.0  # likewise for one that has data on its way, to which the system sends no keep-alive
_TCP_INFO = struct.Struct("@2xBB52xI")  # Linux's tcpi_retransmits, tcpi_probes and tcpi_last_ack_recv, in ms
_TRANSPORT_BYTES = 4096  # what asyncio may hold: from Python 3.12, each write takes time for every one that it holds
_REFILL_BYTES = 1 << 16  # one write of what we held; TLS would keep the loop long over more


class Connection(asyncio.Protocol):
    """A client over TCP. Its address is checked before anything is read, the TLS handshake included.

    Frames go straight to the transport while the client keeps up. Otherwise they wait here, joined end to end.

    Attributes:
        written_bytes: all that has been given to `write`.
        was_cut: it ended in a way that may have discarded what the client's host had received.
    """

    def __init__(self, peers: Peers[Any], tls: ssl.SSLContext | None) -> None:
        self._peers, self._tls = peers, tls
        self._loop = asyncio.get_running_loop()
        self._peer: Peer[Any] | None = None
        self._handshake: asyncio.Task[None] | None = None
        self._early = b""  # decrypted before the handshake's task could resume
        self._held = bytearray()
        self._is_paused = False
        self.local_host = ""
        self.written_bytes = 0
        self.was_cut = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = self._tcp = cast(asyncio.Transport, transport)
        address, now = transport.get_extra_info("peername"), self._loop.time()
        if address and self._peers.allows(address, now):
            self._peer = self._peers.admit(address, self, now)
        if not self._peer:
            self._transport.abort()
            return
        self.local_host = transport.get_extra_info("sockname")[0]
        _tune(transport.get_extra_info("socket"))
        self._tcp.set_write_buffer_limits(_TRANSPORT_BYTES)
        if self._tls:
            self._transport.pause_reading()
            self._handshake = self._loop.create_task(self._secure(self._peer, self._tls))

    async def _secure(self, peer: Peer[Any], tls: ssl.SSLContext) -> None:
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
        secured.set_write_buffer_limits(_TRANSPORT_BYTES)
        early, self._early = self._early, b""
        self.data_received(early)

    def data_received(self, data: bytes) -> None:
        if self._handshake:
            self._early += data
        elif self._peer:
            self._peers.receive(self._peer, data, self._loop.time())

    def connection_lost(self, exc: Exception | None) -> None:
        self.was_cut |= isinstance(exc, ConnectionResetError)
        if self._peer and not self._handshake:
            self._peers.drop(self._peer, sockets.describe(exc) if exc else "it closed the connection")

    def pause_writing(self) -> None:
        self._is_paused = True

    def resume_writing(self) -> None:
        self._is_paused = False
        self._loop.call_soon(self._refill)

    def _refill(self) -> None:
        while self._held and not (self._is_paused or self._transport.is_closing()):
            piece = bytes(self._held[:_REFILL_BYTES])
            del self._held[:_REFILL_BYTES]
            self._transport.write(piece)

    def write(self, frame: bytes) -> None:
        self.written_bytes += len(frame)
        if self._transport.is_closing():
            return
        if not (self._is_paused or self._held):
            self._transport.write(frame)
            return
        self._held += frame
        behind = self.queued_bytes()
        is_too_slow = self._peer is not None and behind > self._peers.queue_limit(self._peer)
        self.was_cut |= is_too_slow
        if is_too_slow and self._peer and self._peers.drop(self._peer, f"it fell {behind} bytes behind"):
            self._peers.counters.dropped_slow += 1

    def queued_bytes(self) -> int:
        """TLS has a buffer of its own, above that of TCP."""
        if self._transport.is_closing():
            return 0
        return len(self._held) + sum(layer.get_write_buffer_size() for layer in {self._transport, self._tcp})

    def unacknowledged_bytes(self) -> int:
        """At most so many of `written_bytes` have not reached its host. Only Linux says what the system still holds."""
        if self._transport.is_closing() or self._tcp.is_closing():
            return self.written_bytes
        sock = self._tcp.get_extra_info("socket")
        if sys.platform != "linux":
            return self.queued_bytes() + int(sock.getsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF))
        import fcntl
        import termios

        return self.queued_bytes() + int.from_bytes(fcntl.ioctl(sock, termios.TIOCOUTQ, bytes(4)), sys.byteorder)

    def system_bytes(self) -> int:
        """What the system holds for it, sent or not, that its host has not acknowledged. 0 where that is not told."""
        if sys.platform != "linux" or self._transport.is_closing() or self._tcp.is_closing():
            return 0
        return self.unacknowledged_bytes() - self.queued_bytes()

    def has_vanished(self) -> bool:
        """Whether its host has answered nothing for a minute, though asked. Linux alone would try for 15 minutes.

        TCP_USER_TIMEOUT will not do: it also ends a client that is alive and has only paused its reading.
        """
        if sys.platform != "linux" or self._tcp.is_closing():
            return False
        info = self._tcp.get_extra_info("socket").getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
        retransmissions, probes, silent_ms = _TCP_INFO.unpack(info)
        was_asked = retransmissions > 0 or probes > 1  # the answer to one probe may be on its way
        return bool(was_asked and silent_ms > 1000 * _VANISHED_S)

    def abort(self) -> None:
        if self._handshake:
            self._handshake.cancel()
        self._transport.abort()


class Destination:
    """An address that datagrams go to, through a socket that others may share. What does not fit is counted."""

    def __init__(self, peers: Peers[Any], udp: UdpSocket, address: Address, local_host: str = "") -> None:
        self._peers, self._udp, self._address = peers, udp, address
        self.local_host = local_host

    def write(self, frame: bytes) -> None:
        if len(frame) <= MAX_DATAGRAM_SIZE and self.queued_bytes() <= self._peers.limits.queue_bytes:
            self._udp.send(frame, self._address, self.local_host)
        else:
            self._peers.counters.unsent_datagrams += 1

    def queued_bytes(self) -> int:
        return self._udp.queued_bytes

    def system_bytes(self) -> int:
        return 0

    def has_vanished(self) -> bool:
        """UDP never says."""
        return False

    def abort(self) -> None:
        """There is no connection to end."""


def _tune(sock: socket.socket) -> None:
    with suppress(OSError):
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in _KEEPALIVE.items():
            if hasattr(socket, name):
                sock.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
