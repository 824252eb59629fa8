"""A TCP listener that outlives errors.

On Windows, asyncio closes a listener for good after one failed accept, which any client that resets at the wrong
moment can cause (CPython issue 93821). There, connections are accepted by a loop of our own.
"""

import asyncio
import socket
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Self

from c37118.aio.sockets import Address

_RETRY_S = 0.05  # as when the process is out of sockets


def _closes_on_error(loop: asyncio.AbstractEventLoop) -> bool:
    return not isinstance(loop, asyncio.SelectorEventLoop)


def listening_socket(family: socket.AddressFamily, address: Address, takes_ipv4_too: bool = True) -> socket.socket:
    """With `takes_ipv4_too`, [::] is every address of both kinds."""
    both = takes_ipv4_too and address[0] == "::" and socket.has_dualstack_ipv6()
    return socket.create_server(address, family=family, dualstack_ipv6=both)


class TcpListener:
    """Make one with `open`. `hosts` and `port` are what was bound."""

    def __init__(self, server: asyncio.Server, protocol: Callable[[], asyncio.BaseProtocol]) -> None:
        self.port: int = server.sockets[0].getsockname()[1]
        self.hosts: list[str] = [sock.getsockname()[0] for sock in server.sockets]
        self._server, self._protocol = server, protocol
        self._own_sockets: list[socket.socket] = []
        self._tasks: list[asyncio.Task[None]] = []

    @classmethod
    async def open(cls, protocol: Callable[[], asyncio.BaseProtocol], **place: Any) -> Self:
        """`place` is `host` and `port`, or `sock`. Raises as `loop.create_server` does."""
        loop = asyncio.get_running_loop()
        server = await loop.create_server(protocol, start_serving=not _closes_on_error(loop), **place)
        listener = cls(server, protocol)
        if not server.is_serving():
            for bound in server.sockets:
                listener._accept_on(bound.dup())
        return listener

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        for sock in self._own_sockets:
            sock.close()
        self._server.close()

    def _accept_on(self, sock: socket.socket) -> None:
        self._own_sockets.append(sock)
        sock.setblocking(False)
        sock.listen()
        self._tasks.append(asyncio.create_task(self._keep_accepting(sock)))

    async def _keep_accepting(self, sock: socket.socket) -> None:
        loop = asyncio.get_running_loop()
        while True:
            try:
                client, _ = await loop.sock_accept(sock)
            except OSError:
                await asyncio.sleep(_RETRY_S)
                continue
            with suppress(OSError):
                await loop.connect_accepted_socket(self._protocol, client)
