"""Sending a datagram from the address that a client asked at, on a socket that is bound to all of a host's addresses.

Left alone, the system picks the sender's address by its routes. The client, or a firewall on the way, then drops the
reply as a stranger's. Only Linux is told otherwise here: see IP_PKTINFO in ip(7), and RFC 3542 for IPv6.
"""

import ipaddress
import socket
import struct
import sys
from functools import lru_cache

Ancillary = tuple[int, int, bytes]  # level, type and data, as `sendmsg` and `recvmsg` have them

ANCILLARY_SIZE = 64  # holds the packet information of either family
_IP_PKTINFO = 8  # Linux's; the socket module has it only from Python 3.12
_IPV4_INFO = struct.Struct("@I4s4s")  # interface, local address, the header's destination
_IPV6_INFO = struct.Struct("@16sI")  # address, interface


def report_local_hosts(sock: socket.socket) -> bool:
    """Have a socket say where each datagram arrived, if it has more than one address. Returns whether it will."""
    if sys.platform != "linux" or not ipaddress.ip_address(sock.getsockname()[0]).is_unspecified:
        return False
    if sock.family == socket.AF_INET:
        sock.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)
    else:
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
    return True


def local_host(received: list[Ancillary]) -> str:
    """The address to answer a datagram from. It is empty if the system should choose."""
    for level, _, data in received:
        if level == socket.IPPROTO_IP:
            return socket.inet_ntoa(_IPV4_INFO.unpack(data)[1])
        address = ipaddress.IPv6Address(_IPV6_INFO.unpack(data)[0])
        if not address.is_multicast:
            return str(address)
    return ""


@lru_cache(maxsize=64)
def sent_from(host: str) -> tuple[Ancillary]:
    """What makes `sendmsg` use this local address."""
    address = ipaddress.ip_address(host)
    if address.version == 4:
        return ((socket.IPPROTO_IP, _IP_PKTINFO, _IPV4_INFO.pack(0, address.packed, bytes(4))),)
    return ((socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, _IPV6_INFO.pack(address.packed, 0)),)
