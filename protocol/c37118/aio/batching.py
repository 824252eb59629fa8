"""Reads many clients' TCP sockets together, where the system has epoll.

A callback from the event loop for each socket costs more than the read itself. So these sockets have a poller of their
own, and the loop watches only that. It also lets the owner do its work once for all that was ready.
"""

import asyncio
import select
import socket
from collections.abc import Callable
from contextlib import AbstractContextManager

from c37118.aio import sockets

IS_AVAILABLE = hasattr(select, "epoll")

_Reader = tuple[Callable[[memoryview], int], Callable[[bytes, float], None], asyncio.Transport]


class SocketBatcher:
    """Needs `IS_AVAILABLE`. Each batch of reads happens inside the context that `batch` gives."""

    def __init__(self, batch: Callable[[], AbstractContextManager[None]]) -> None:
        self._batch = batch
        self._loop = asyncio.get_running_loop()
        self._poller = select.epoll()
        self._readers: dict[int, _Reader] = {}
        self._buffer = sockets.read_buffer()
        self._loop.add_reader(self._poller.fileno(), self._read)

    def add(self, sock: socket.socket, transport: asyncio.Transport, received: Callable[[bytes, float], None]) -> None:
        """Take over the reading of a plain TCP transport. `received` is given each read, and the loop's time."""
        transport.pause_reading()
        self._readers[sock.fileno()] = sock.recv_into, received, transport
        self._poller.register(sock, select.EPOLLIN)

    def remove(self, number: int) -> None:
        """Stop reading a file descriptor, if it was being read. Call it before the socket is closed."""
        if self._readers.pop(number, None):
            self._poller.unregister(number)

    def close(self) -> None:
        self._loop.remove_reader(self._poller.fileno())
        self._poller.close()
        self._readers.clear()

    def _read(self) -> None:
        readers, buffer = self._readers, self._buffer
        ready = self._poller.poll(0, len(readers) or 1)
        now = self._loop.time()
        with self._batch():
            for number, _ in ready:
                read_into, received, transport = readers[number]
                try:
                    size = read_into(buffer)
                except (BlockingIOError, InterruptedError):
                    continue
                except OSError:
                    size = 0
                if size:
                    received(buffer[:size].tobytes(), now)
                else:  # the transport knows what to do at the end of a connection
                    self.remove(number)
                    transport.resume_reading()
