"""Host names to addresses, in such a way that a name server that hangs holds up only those who need it.

asyncio looks names up in its default thread pool, which is small, is shared with other work, and is waited for at
exit. Here a number needs no thread, and each name gets one of its own, which nobody waits for.
"""

import asyncio
import socket
import threading
from concurrent.futures import Future
from contextlib import suppress

from c37118.aio.sockets import Address

Found = list[tuple[socket.AddressFamily, Address]]

_under_way: dict[tuple[str, int], Future[Found]] = {}


async def look_up(host: str, port: int) -> Found:
    """Every address of a host, in the system's order. Raises OSError, or UnicodeError for a malformed name."""
    with suppress(socket.gaierror):
        return _addresses(host, port, socket.AI_NUMERICHOST)
    fresh: Future[Found] = Future()
    fresh.set_running_or_notify_cancel()  # so that a caller who gives up does not cancel it for the others
    answer = _under_way.setdefault((host, port), fresh)
    if answer is fresh:
        threading.Thread(target=_ask, args=(host, port), name=f"look up {host}", daemon=True).start()
    return await asyncio.wrap_future(answer)


async def resolve(host: str, port: int) -> tuple[socket.AddressFamily, Address]:
    """The first address of a host, IPv4 for choice, since UDP cannot try each in turn."""
    return min(await look_up(host, port), key=lambda found: found[0] != socket.AF_INET)


async def connect(host: str, port: int) -> socket.socket:
    """A TCP connection to the first of a host's addresses that accepts. Raises the last one's OSError."""
    *others, last = await look_up(host, port)
    for found in others:
        with suppress(OSError):
            return await _connect_to(*found)
    return await _connect_to(*last)


async def _connect_to(family: socket.AddressFamily, address: Address) -> socket.socket:
    sock = socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP)  # named, or asyncio omits TCP_NODELAY
    try:
        sock.setblocking(False)
        await asyncio.get_running_loop().sock_connect(sock, address)
    except BaseException:
        sock.close()
        raise
    return sock


def _ask(host: str, port: int) -> None:
    try:
        found = _addresses(host, port)
    except Exception as error:
        _under_way.pop((host, port)).set_exception(error)
    else:
        _under_way.pop((host, port)).set_result(found)


def _addresses(host: str, port: int, flags: int = 0) -> Found:
    entries = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM, flags=flags)
    return [(family, address) for family, _, _, _, address in entries]
