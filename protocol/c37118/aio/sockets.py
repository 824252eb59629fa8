"""UDP sockets, multicast membership and TLS contexts, set up from an `Endpoint`."""

import ipaddress
import os
import socket
import ssl
import struct
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from c37118.aio.endpoint import Endpoint
from c37118.errors import EndpointError

Address = tuple[Any, ...]  # host and port, and two more fields for IPv6
UDP_BUFFER_SIZE = 4 << 20  # rides out a pause of the event loop; the system may grant less
READ_SIZE = 1 << 16  # holds any datagram
_IP_MULTICAST_ALL = 49  # Linux's; the socket module lacks it

# Windows' C library has no words for network errors. These are Linux's, so that a log reads the same on both.
# A code under 10,000 is the system's own, which asyncio reports for the same cause.
_FIRST_WINSOCK_ERROR = 10_000
_WINDOWS_ERRORS = {
    10013: "permission denied",
    10024: "too many open files",
    10040: "message too long",
    10048: "address already in use",
    10049: "cannot assign requested address",
    10051: "network is unreachable",
    1231: "network is unreachable",
    10053: "software caused connection abort",
    1236: "software caused connection abort",
    10054: "connection reset by peer",
    64: "connection reset by peer",
    10055: "no buffer space available",
    10060: "connection timed out",
    121: "connection timed out",
    10061: "connection refused",
    1225: "connection refused",
    10065: "no route to host",
    1232: "no route to host",
}

_per_thread = threading.local()


def describe(error: BaseException) -> str:
    """The cause of a network error, in a few words."""
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"the certificate is not trusted ({error.verify_message})"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed ({str(getattr(error, 'reason', None) or error).lower().replace('_', ' ')})"
    if isinstance(error, socket.gaierror):
        return "the host name is unknown"
    if isinstance(error, OSError) and (code := _windows_code(error)):
        return _WINDOWS_ERRORS.get(code, str(error))
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno).lower()
    return "timed out" if isinstance(error, TimeoutError) else str(error) or "the connection was closed"


def _windows_code(error: OSError) -> int | None:
    """An error that was raised again with more words has only its `errno` left."""
    if error.errno and error.errno >= _FIRST_WINSOCK_ERROR:
        return error.errno
    return getattr(error, "winerror", None)


def is_multicast(address: Address) -> bool:
    return ipaddress.ip_address(address[0]).is_multicast


@contextmanager
def _udp_socket(family: socket.AddressFamily) -> Iterator[socket.socket]:
    """A socket that is closed again if setting it up fails."""
    sock = socket.socket(family, socket.SOCK_DGRAM)
    try:
        for option in (socket.SO_RCVBUF, socket.SO_SNDBUF):
            with suppress(OSError):
                sock.setsockopt(socket.SOL_SOCKET, option, UDP_BUFFER_SIZE)
        yield sock
    except BaseException:
        sock.close()
        raise


def receiving_socket(family: socket.AddressFamily, address: Address, interface: str = "") -> socket.socket:
    """Bind a local address, or join a multicast group."""
    with _udp_socket(family) as sock:
        if not is_multicast(address):
            sock.bind(address)
            return sock
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)  # a group has any number of readers
        group = socket.inet_pton(family, address[0].partition("%")[0])
        if family == socket.AF_INET:
            sock.setsockopt(
                socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, group + socket.inet_aton(interface or "0.0.0.0")
            )
        else:
            index = _index(interface) or address[3]
            address = (*address[:3], index)
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, group + struct.pack("@I", index))
        if sys.platform == "linux":
            _hear_one_interface(sock, address)
        sock.bind(("", address[1]) if os.name == "nt" else address)  # Windows cannot bind a group
        return sock


def _hear_one_interface(sock: socket.socket, group: Address) -> None:
    """Linux gives a socket its group's datagrams from every interface that anyone joined on. That hides a dead path."""
    with suppress(OSError):
        if sock.family == socket.AF_INET:
            sock.setsockopt(socket.IPPROTO_IP, _IP_MULTICAST_ALL, 0)
        elif sys.platform == "linux" and group[3]:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, socket.if_indextoname(group[3]).encode())


def sending_socket(family: socket.AddressFamily, destination: Address, endpoint: Endpoint) -> socket.socket:
    """A socket for sending to one host, a broadcast address or a multicast group."""
    with _udp_socket(family) as sock:
        if not is_multicast(destination):
            if family == socket.AF_INET:
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            sock.bind(local_address(family, destination))
        elif family == socket.AF_INET:
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, endpoint.ttl)
            sock.setsockopt(
                socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(endpoint.interface or "0.0.0.0")
            )
            sock.bind((endpoint.interface, 0))
        else:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, endpoint.ttl)
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, _index(endpoint.interface))
            sock.bind(("", 0))
        return sock


def local_address(family: socket.AddressFamily, peer: Address, port: int = 0) -> Address:
    """This machine's address on the route to `peer`. Nothing is sent."""
    with socket.socket(family, socket.SOCK_DGRAM) as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        probe.connect(peer)
        return with_port(probe.getsockname(), port)


def with_port(address: Address, port: int) -> Address:
    return (address[0], port, *address[2:])


def _index(interface: str) -> int:
    return int(interface or 0) if not interface or interface.isdigit() else socket.if_nametoindex(interface)


def tls_context(endpoint: Endpoint, *, server: bool) -> ssl.SSLContext:
    """TLS 1.2 or later. A client always checks the server's name. Raises EndpointError."""
    if server and not endpoint.cert:
        raise EndpointError(f"{endpoint} needs a certificate; add ?cert=FILE&key=FILE")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    files = endpoint.ca
    try:
        if endpoint.ca:
            context.load_verify_locations(endpoint.ca)
            context.verify_mode = ssl.CERT_REQUIRED
        elif not server:
            context.load_default_certs()
        if endpoint.cert:
            files = " and ".join(filter(None, (endpoint.cert, endpoint.key)))
            context.load_cert_chain(endpoint.cert, endpoint.key or None, password="")  # never prompt
    except OSError as error:
        raise EndpointError(f"cannot use {files}: {describe(error)}; give PEM files with no passphrase") from error
    return context


def read_buffer() -> memoryview:
    """This thread's buffer for reads that are copied out at once.

    A read that asyncio allocates is shrunk in place, so frames that are kept would lie scattered through the C heap,
    which then grows for minutes.
    """
    if not hasattr(_per_thread, "buffer"):
        _per_thread.buffer = memoryview(bytearray(READ_SIZE))
    buffer: memoryview = _per_thread.buffer
    return buffer
