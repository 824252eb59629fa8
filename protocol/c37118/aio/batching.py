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

_Received = Callable[[bytes, float], None]
_Ended = Callable[[OSError | None], None]
_Reader = tuple[Callable[[memoryview], int], _Received, _Ended]


class SocketBatcher:
    """Needs `IS_AVAILABLE`. Each batch of reads happens inside the context that `batch` gives."""

    def __init__(self, batch: Callable[[], AbstractContextManager[None]]) -> None:
        self._batch = batch
        self._loop = asyncio.get_running_loop()
        self._poller = select.epoll()
        self._readers: dict[int, _Reader] = {}
        self._buffer = sockets.read_buffer()
        self._loop.add_reader(self._poller.fileno(), self._read)

    def add(self, sock: socket.socket, transport: asyncio.Transport, received: _Received, ended: _Ended) -> None:
        """Take over the reading of a plain TCP transport.

        `received` is given each read, and the loop's time. `ended` is given the error that ended the connection, or
        None if the peer closed it. The system reports an error only once, so the transport cannot find it again.
        """
        transport.pause_reading()
        self._readers[sock.fileno()] = sock.recv_into, received, ended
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
        clock = self._loop.time  # read after each socket, since the process may be paused between two
        with self._batch():
            for number, _ in ready:
                read_into, received, ended = readers[number]
                try:
                    size = read_into(buffer)
                except (BlockingIOError, InterruptedError):
                    continue
                except OSError as error:
                    self.remove(number)
                    ended(error)
                    continue
                if size:
                    received(buffer[:size].tobytes(), clock())
                else:
                    self.remove(number)
                    ended(None)
