"""From a link-layer packet to its TCP segment or UDP datagram.

Common headers are read in place, several times faster than building dpkt's objects; dpkt unwraps the rare ones.
Checksums are not checked: a capturing host leaves them to its network card, and every frame has its own CRC.
"""

import struct
from typing import NamedTuple

from c37118.capture.fragments import Defragmenter

TCP, UDP = 6, 17
SYN, RESET, ACK = 0x02, 0x04, 0x10

_ETHERNET = 1
# Link type: where its EtherType lies, and where its payload starts. The last two are Linux cooked v1 and v2.
_TYPED_LINKS = {_ETHERNET: (12, 14), 113: (14, 16), 276: (0, 20)}
# Link type: where the IP header starts. Two kinds of BSD loopback, then raw IP under its five numbers.
_BARE_LINKS = {0: 4, 108: 4, 12: 0, 14: 0, 101: 0, 228: 0, 229: 0}
_IP_TYPES = (b"\x08\x00", b"\x86\xdd")
_VLAN_TYPES = (b"\x81\x00", b"\x88\xa8", b"\x91\x00", b"\x92\x00")
_WRAPPED_TYPES = (b"\x88\x47", b"\x88\x48", b"\x88\x64")  # MPLS and PPPoE
_IPV6_OPTIONS, _IPV6_FRAGMENT = (0, 43, 60), 44

_IPV4 = struct.Struct(">BxHHHxBxx4s4s")
_IPV6 = struct.Struct(">4xHBx16s16s")
_TCP = struct.Struct(">HHIIBB")
_UDP = struct.Struct(">HHH")

Route = tuple[int, bytes, int, bytes, int]  # protocol, then the source's and the destination's address and port


class Segment(NamedTuple):
    """`missing` counts the bytes after `payload` that the capture cut off. The last three are for TCP."""

    route: Route
    payload: bytes
    missing: int
    sequence: int = 0
    acknowledged: int = 0
    flags: int = 0


class PacketDecoder:
    """Decodes the packets of one capture, in order.

    Attributes:
        unknown_links: the link types met that cannot be read.
        cut_packets: how many TCP and UDP packets were not captured whole.
    """

    def __init__(self) -> None:
        self.unknown_links: set[int] = set()
        self.cut_packets = 0
        self._fragments = Defragmenter()

    def decode(self, link: int, packet: bytes, time_s: float) -> Segment | None:
        """None for other protocols, for malformed packets, and for a fragment that completes nothing."""
        try:
            packet = self._unwrap(link, packet)
            version = packet[0] >> 4
            if version == 4:
                return self._ipv4(packet, time_s)
            return self._ipv6(packet, time_s) if version == 6 else None
        except (struct.error, IndexError):
            return None

    def _unwrap(self, link: int, packet: bytes) -> bytes:
        if link in _BARE_LINKS:
            return packet[_BARE_LINKS[link] :]
        if link not in _TYPED_LINKS:
            self.unknown_links.add(link)
            return b""
        type_at, start = _TYPED_LINKS[link]
        ether_type = packet[type_at : type_at + 2]
        while ether_type in _VLAN_TYPES:
            ether_type, start = packet[start + 2 : start + 4], start + 4
        if ether_type in _IP_TYPES:
            return packet[start:]
        return _unwrap_rare(ether_type + packet[start:]) if ether_type in _WRAPPED_TYPES else b""

    def _ipv4(self, packet: bytes, time_s: float) -> Segment | None:
        first, size, identity, fragment, protocol, source, destination = _IPV4.unpack_from(packet)
        if protocol not in (TCP, UDP):
            return None
        size = size or len(packet)  # segmentation offload leaves the length at 0
        data, missing = packet[(first & 0xF) * 4 : size], self._count_cut(size - len(packet))
        if fragment & 0x3FFF:
            key = source, destination, protocol, identity
            data = self._fragments.add(key, (fragment & 0x1FFF) * 8, data, bool(fragment & 0x2000 or missing), time_s)
        return _transport(protocol, source, destination, data, missing)

    def _ipv6(self, packet: bytes, time_s: float) -> Segment | None:
        size, protocol, source, destination = _IPV6.unpack_from(packet)
        size = _IPV6.size + size if size else len(packet)
        protocol, data = _skip_options(protocol, packet[_IPV6.size : size])
        if protocol not in (TCP, UDP, _IPV6_FRAGMENT):
            return None
        missing = self._count_cut(size - len(packet))
        if protocol == _IPV6_FRAGMENT:
            protocol, fragment, identity = struct.unpack_from(">BxHI", data)
            key = source, destination, protocol, identity
            data = self._fragments.add(key, fragment & 0xFFF8, data[8:], bool(fragment & 1 or missing), time_s)
            protocol, data = _skip_options(protocol, data)
        return _transport(protocol, source, destination, data, missing)

    def _count_cut(self, missing: int) -> int:
        if missing <= 0:
            return 0
        self.cut_packets += 1
        return missing


def _transport(protocol: int, source: bytes, destination: bytes, data: bytes, missing: int) -> Segment | None:
    if not data:
        return None
    if protocol == TCP:
        source_port, port, sequence, acknowledged, offset, flags = _TCP.unpack_from(data)
        route = TCP, source, source_port, destination, port
        return Segment(route, data[(offset >> 4) * 4 :], missing, sequence, acknowledged, flags)
    if protocol == UDP:
        source_port, port, size = _UDP.unpack_from(data)
        return Segment((UDP, source, source_port, destination, port), data[8 : size or None], missing)
    return None


def _skip_options(protocol: int, data: bytes) -> tuple[int, bytes]:
    while protocol in _IPV6_OPTIONS:
        protocol, data = data[0], data[(data[1] + 1) * 8 :]
    return protocol, data


def _unwrap_rare(typed_payload: bytes) -> bytes:
    import dpkt

    try:
        layer = dpkt.ethernet.Ethernet(bytes(12) + typed_payload)
        while isinstance(layer, dpkt.Packet) and not isinstance(layer, dpkt.ip.IP | dpkt.ip6.IP6):
            layer = layer.data
        return bytes(layer) if isinstance(layer, dpkt.Packet) else b""
    except (dpkt.Error, AttributeError):  # dpkt raises the second on some chains of IPv6 headers
        return b""
