"""UDP sockets in the event loop, and the ports that several sources share.

asyncio's datagram transports are not used. They read one datagram a turn; on Windows some versions stop reading
after one error (CPython issues 91227 and 127057), and some miscount what is queued until nothing is sent (135444).
"""

import asyncio
import itertools
import socket
from collections import deque
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import ClassVar, Self

from c37118.aio import replying, sockets
from c37118.aio.sockets import Address
from c37118.config import Configuration
from c37118.datagrams import has_one_frame_s_size
from c37118.framing import idcode_of

Receive = Callable[[bytes, Address], None]

_READS_PER_TURN = 256  # so that a flood cannot starve the loop
_RETRY_S = 0.002
_DATAGRAM_OVERHEAD = 800  # what Linux charges the buffer for each datagram, beyond its bytes
_LEAST_BUFFER_S = 2.0


class UdpSocket:
    """Owns a bound socket. Errors in reading are left to timeouts: UDP reports them late and for any peer.

    Attributes:
        queued_bytes: given to `send`, and not yet taken by the system.
        local_host: while `receive` runs, the address that its datagram came to, if `learn_local_hosts` could ask.
    """

    def __init__(
        self, sock: socket.socket, receive: Receive, send_failed: Callable[[OSError], None] = lambda error: None
    ) -> None:
        self.sock, self._receive, self._send_failed = sock, receive, send_failed
        self.queued_bytes = 0
        self.local_host = ""
        self._knows_local_hosts = False
        self._queue: deque[tuple[bytes, Address, str]] = deque()
        self._loop = asyncio.get_running_loop()
        self._reader: asyncio.Task[None] | None = None
        self._is_open = True
        sock.setblocking(False)
        try:
            self._loop.add_reader(sock, self._read_ready)
        except NotImplementedError:  # Windows
            self._reader = self._loop.create_task(self._read_in_turn())

    def learn_local_hosts(self) -> None:
        """For a server, which must answer from the address that it was asked at."""
        self._knows_local_hosts = replying.report_local_hosts(self.sock)

    def send(self, data: bytes, address: Address, local_host: str = "") -> None:
        if not self._is_open or (not self._queue and self._hand_over(data, address, local_host)):
            return
        if not self._queue:
            self._loop.call_later(_RETRY_S, self._send_queued)
        self._queue.append((bytes(data), address, local_host))
        self.queued_bytes += len(data)

    def close(self) -> None:
        if self._reader:
            self._reader.cancel()
        elif self._is_open:
            self._loop.remove_reader(self.sock)
        self._is_open = False
        self._queue.clear()
        self.queued_bytes = 0
        self.sock.close()

    def _hand_over(self, data: bytes, address: Address, local_host: str) -> bool:
        """Returns False if the system has no room yet."""
        try:
            if local_host and self._knows_local_hosts:
                self.sock.sendmsg([data], replying.sent_from(local_host), 0, address)
            else:
                self.sock.sendto(data, address)
        except BlockingIOError:
            return False
        except OSError as error:
            self._send_failed(error)
        return True

    def _send_queued(self) -> None:
        while self._queue and self._hand_over(*self._queue[0]):
            self.queued_bytes -= len(self._queue.popleft()[0])
        if self._queue:
            self._loop.call_later(_RETRY_S, self._send_queued)

    def _read_ready(self) -> None:
        buffer = sockets.read_buffer()
        for _ in range(_READS_PER_TURN):
            try:
                if self._knows_local_hosts:
                    size, ancillary, _, sender = self.sock.recvmsg_into([buffer], replying.ANCILLARY_SIZE)
                    self.local_host = replying.local_host(ancillary)
                else:
                    size, sender = self.sock.recvfrom_into(buffer)
            except OSError:
                return
            self._receive(buffer[:size].tobytes(), sender)

    async def _read_in_turn(self) -> None:
        for count in itertools.count(1):
            if count % _READS_PER_TURN == 0:  # a read that is ready does not yield
                await asyncio.sleep(0)
            try:
                data, sender = await self._loop.sock_recvfrom(self.sock, sockets.READ_SIZE)
            except ConnectionError:  # some reader of ours has gone
                continue
            except OSError:
                await asyncio.sleep(_RETRY_S)
            else:
                self._loop.call_soon(self._receive, data, sender)  # so that an exception there cannot end this task


@dataclass(eq=False)
class Subscriber:
    """One source's share of a port.

    Attributes:
        idcode: None takes every stream.
        device: the address that the source is commanded at. It tells apart sources that have one IDCODE.
        allow: the networks that it takes datagrams from, which tell such sources apart too.
        config: its stream's, once known.
    """

    receive: Receive
    idcode: int | None
    allow: Hashable = ()
    device: str = ""
    config: Configuration | None = None

    def takes_the_same_as(self, other: "Subscriber") -> bool:
        return (self.idcode, self.allow, self.device) == (other.idcode, other.allow, other.device)


class SharedPort:
    """A local address or multicast group, bound once for all the sources of this event loop that name it.

    A datagram that is one frame goes to the subscribers of its IDCODE. Any other goes to all, who sort its frames.
    """

    _open: ClassVar[dict[Hashable, "SharedPort"]] = {}

    def __init__(self, key: Hashable, sock: socket.socket) -> None:
        self._key = key
        self._subscribers: list[Subscriber] = []
        self._by_idcode: dict[int, list[Subscriber]] = {}
        self._ambiguous: set[int | None] = set()  # stays, since a device may send on while its link is down
        self.socket = UdpSocket(sock, self._deliver)

    @classmethod
    def join(cls, subscriber: Subscriber, family: socket.AddressFamily, address: Address, interface: str) -> Self:
        """Port 0 is any free one, and is not shared.

        Raises OSError if the address cannot be bound, or if two devices' data could be taken for one's.
        """
        key = (asyncio.get_running_loop(), address, interface) if address[1] else object()
        port = cls._open.get(key)
        if not isinstance(port, cls):
            port = cls._open[key] = cls(key, sockets.receiving_socket(family, address, interface))
        if not sockets.is_multicast(address) and any(map(subscriber.takes_the_same_as, port._subscribers)):
            raise OSError("its UDP port is in use by a source that it cannot be told from; give each its own IDCODE")
        if subscriber.idcode in port._by_idcode:
            port._ambiguous.add(subscriber.idcode)
        port._set_subscribers([*port._subscribers, subscriber])
        return port

    def leave(self, subscriber: Subscriber) -> None:
        self._set_subscribers([other for other in self._subscribers if other is not subscriber])
        if not self._subscribers:
            del self._open[self._key]
            self.socket.close()

    def describe_small_buffer(self) -> str:
        """A warning if the system granted too little to ride out a pause at this port's traffic; else empty."""
        granted = self.socket.sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
        configs = [subscriber.config for subscriber in self._subscribers if subscriber.config]
        per_s = sum((config.data_frame_size + _DATAGRAM_OVERHEAD) * max(config.data_rate, 1) for config in configs)
        if granted >= min(sockets.UDP_BUFFER_SIZE, _LEAST_BUFFER_S * per_s):
            return ""
        return (
            f"the system's UDP buffer holds only {granted / per_s:.2g} s of data, so a longer pause loses frames; "
            f"on Linux, set net.core.rmem_max to {sockets.UDP_BUFFER_SIZE}"
        )

    def _set_subscribers(self, subscribers: list[Subscriber]) -> None:
        self._subscribers = subscribers
        unnamed = [subscriber for subscriber in subscribers if subscriber.idcode is None]
        self._by_idcode = {}
        for subscriber in subscribers:
            if subscriber.idcode is not None:
                self._by_idcode.setdefault(subscriber.idcode, unnamed.copy()).append(subscriber)

    def _deliver(self, data: bytes, sender: Address) -> None:
        subscribers = self._subscribers
        if has_one_frame_s_size(data):
            subscribers = self._by_idcode.get(idcode_of(data), subscribers)
        for subscriber in subscribers:
            if subscriber.idcode not in self._ambiguous or subscriber.device in ("", sender[0]):
                subscriber.receive(data, sender)
