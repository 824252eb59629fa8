"""From a link-layer packet to its TCP segment or UDP datagram, through any tunnel.

Headers are read in place, several times faster than building a library's objects.
Checksums are not checked: a capturing host leaves them to its network card, and every frame has its own CRC.
"""

import struct
from collections import OrderedDict
from typing import NamedTuple

from c37118.capture.fragments import Defragmenter
from c37118.capture.links import IP_TUNNELS, LINKS, UDP_TUNNELS, Step, ip_packet

TCP, UDP = 6, 17
SYN, RESET, ACK = 0x02, 0x04, 0x10

_CARRIERS = frozenset((TCP, UDP, *IP_TUNNELS))
_IPV6_OPTIONS, _IPV6_FRAGMENT = (0, 43, 60), 44
_MOST_TUNNELS = 4  # one inside another
_TWIN_WITHIN_S = 0.4  # as long as an HSR or PRP node remembers a packet (IEC 62439-3)
_MOST_TWINS = 8192

_IPV4 = struct.Struct(">BxHHHxBxx4s4s")
_IPV6 = struct.Struct(">4xHBx16s16s")
_TCP = struct.Struct(">HHIIBB")
_UDP = struct.Struct(">HHH")

Route = tuple[int, bytes, int, bytes, int]  # protocol, then the source's and the destination's address and port
_Payload = tuple[int, bytes, bytes, bytes, int]  # protocol, source, destination, the bytes, how many were cut off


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
        cut_packets: how many packets that may have held frames were not captured whole.
    """

    def __init__(self) -> None:
        self.unknown_links: set[int] = set()
        self.cut_packets = 0
        self._fragments = Defragmenter()
        self._awaiting_twin: OrderedDict[int, float] = OrderedDict()

    def decode(self, link: int, packet: bytes, time_s: float) -> Segment | None:
        """None for other protocols, malformed packets, a fragment that completes nothing, and a redundant copy."""
        if link not in LINKS:
            self.unknown_links.add(link)
            return None
        try:
            return self._innermost(LINKS[link], packet, time_s)
        except (struct.error, IndexError):
            return None

    def _innermost(self, step: Step, data: bytes, time_s: float) -> Segment | None:
        was_cut = False
        for _ in range(1 + _MOST_TUNNELS):
            packet, is_doubled = ip_packet(step, data)
            payload = self._ipv4(packet, time_s) if packet[0] >> 4 == 4 else self._ipv6(packet, time_s)
            if payload is None:
                return None
            protocol, source, destination, data, missing = payload
            if missing and not was_cut:
                was_cut = True
                self.cut_packets += 1
            if protocol == TCP:
                return _tcp(source, destination, data, missing)
            if protocol != UDP:
                step = IP_TUNNELS[protocol]
                continue
            segment = _udp(source, destination, data, missing)
            tunnel, data = UDP_TUNNELS.get(segment.route[4]), segment.payload
            if tunnel is None or data[0] not in tunnel[0]:
                return None if is_doubled and self._is_twin(segment, time_s) else segment
            step = tunnel[1]
        return None

    def _ipv4(self, packet: bytes, time_s: float) -> _Payload | None:
        first, size, identity, fragment, protocol, source, destination = _IPV4.unpack_from(packet)
        if protocol not in _CARRIERS:
            return None
        size = size or len(packet)  # segmentation offload leaves the length at 0
        data, missing = packet[(first & 0xF) * 4 : size], max(size - len(packet), 0)
        if fragment & 0x3FFF:
            key = source, destination, protocol, identity
            data = self._fragments.add(key, (fragment & 0x1FFF) * 8, data, bool(fragment & 0x2000 or missing), time_s)
        return protocol, source, destination, data, missing

    def _ipv6(self, packet: bytes, time_s: float) -> _Payload | None:
        if packet[0] >> 4 != 6:
            return None
        size, protocol, source, destination = _IPV6.unpack_from(packet)
        size = _IPV6.size + size if size else len(packet)
        protocol, data = _skip_options(protocol, packet[_IPV6.size : size])
        missing = max(size - len(packet), 0)
        if protocol == _IPV6_FRAGMENT:
            protocol, fragment, identity = struct.unpack_from(">BxHI", data)
            key = source, destination, protocol, identity
            data = self._fragments.add(key, fragment & 0xFFF8, data[8:], bool(fragment & 1 or missing), time_s)
            protocol, data = _skip_options(protocol, data)
        return (protocol, source, destination, data, missing) if protocol in _CARRIERS else None

    def _is_twin(self, datagram: Segment, time_s: float) -> bool:
        """Whether it has just come by the other path, as the receiver's network card would know. TCP needs no help."""
        key = hash(datagram)
        first_s = self._awaiting_twin.pop(key, None)
        if first_s is not None and abs(time_s - first_s) < _TWIN_WITHIN_S:
            return True
        self._awaiting_twin[key] = time_s
        if len(self._awaiting_twin) > _MOST_TWINS:
            self._awaiting_twin.popitem(last=False)
        return False


def _tcp(source: bytes, destination: bytes, data: bytes, missing: int) -> Segment:
    source_port, port, sequence, acknowledged, offset, flags = _TCP.unpack_from(data)
    route = TCP, source, source_port, destination, port
    return Segment(route, data[(offset >> 4) * 4 :], missing, sequence, acknowledged, flags)


def _udp(source: bytes, destination: bytes, data: bytes, missing: int) -> Segment:
    source_port, port, size = _UDP.unpack_from(data)
    return Segment((UDP, source, source_port, destination, port), data[8 : size or None], missing)


def _skip_options(protocol: int, data: bytes) -> tuple[int, bytes]:
    at = 0
    while protocol in _IPV6_OPTIONS:
        protocol, at = data[at], at + (data[at + 1] + 1) * 8
    return protocol, data[at:]
