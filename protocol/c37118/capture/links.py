"""Finding the IP packet inside link-layer headers, tags and tunnels.

Every layer is named by the EtherType that announces it, and has one step here. A step is given the bytes and where its
header starts, and returns the next layer's type and start. Steps raise IndexError or struct.error on a short packet.
"""

import struct
from collections.abc import Callable

Layer = tuple[int, int]  # an EtherType, and where that layer starts
Step = Callable[[bytes, int], Layer]

IPV4, IPV6, ETHERNET = 0x0800, 0x86DD, 0x6558  # the last is how tunnels announce a whole Ethernet frame
NOTHING = 0

_IP = frozenset((IPV4, IPV6))
_HSR, _ERSPAN_2 = 0x892F, 0x88BE
_PRP_SUFFIX = b"\x88\xfb"
_GRE_OPTIONS = (0x8000, 0x2000, 0x1000)  # checksum, key and sequence number, of four bytes each
_TZSP_PADDING, _TZSP_END = 0, 1
_PPP_TYPES = {0x21: IPV4, 0x57: IPV6}
_MOST_LAYERS = 16  # twice what a mirrored and tagged packet in a provider's network has
_word = struct.Struct(">H").unpack_from


def _typed(type_at: int, size: int) -> Step:
    """A header of one size that holds the next EtherType."""
    return lambda data, at: (_word(data, at + type_at)[0], at + size)


def _before(kind: int, size: int) -> Step:
    """A header of one size that always has the same layer behind it."""
    return lambda _, at: (kind, at + size)


def _mpls(data: bytes, at: int) -> Layer:
    """Labels do not say what they carry: IP shows by its version, and a pseudowire's control word starts with 0."""
    if not data[at + 2] & 1:
        return 0x8847, at + 4
    return {4: (IPV4, at + 4), 6: (IPV6, at + 4), 0: (ETHERNET, at + 8)}.get(data[at + 4] >> 4, (ETHERNET, at + 4))


def _pppoe(data: bytes, at: int) -> Layer:
    return _PPP_TYPES.get(_word(data, at + 6)[0], NOTHING), at + 8


def _erspan_3(data: bytes, at: int) -> Layer:
    is_bare_ip = data[at + 10] >> 2 & 0x1F == 2
    platform_bytes = 8 * (data[at + 11] & 1)
    return IPV4 if is_bare_ip else ETHERNET, at + 12 + platform_bytes


def _gre(data: bytes, at: int) -> Layer:
    flags, kind = struct.unpack_from(">HH", data, at)
    if kind == _ERSPAN_2 and not flags & _GRE_OPTIONS[-1]:
        kind = ETHERNET  # type I shares the number, but has no sequence number and no header of its own
    return kind, at + 4 + sum(4 for option in _GRE_OPTIONS if flags & option)


def _geneve(data: bytes, at: int) -> Layer:
    return _word(data, at + 2)[0], at + 8 + 4 * (data[at] & 0x3F)


def _tzsp(data: bytes, at: int) -> Layer:
    at += 4
    while data[at] != _TZSP_END:
        at += 1 if data[at] == _TZSP_PADDING else 2 + data[at + 1]
    return ETHERNET, at + 1


_STEPS: dict[int, Step] = {
    ETHERNET: _typed(12, 14),
    **dict.fromkeys((0x8100, 0x88A8, 0x9100, 0x9200), _typed(2, 4)),  # VLAN tags
    **dict.fromkeys((_HSR, 0xF1C1, 0x8926), _typed(4, 6)),  # the tags of HSR, IEEE 802.1CB and VN-Tag
    **dict.fromkeys((0x8847, 0x8848), _mpls),
    0x8864: _pppoe,
    0x88E7: _before(ETHERNET, 4),  # provider backbone bridging
    _ERSPAN_2: _before(ETHERNET, 8),
    0x22EB: _erspan_3,
}
LINKS: dict[int, Step] = {
    1: _STEPS[ETHERNET],
    113: _typed(14, 16),  # Linux cooked, version 1
    276: _typed(0, 20),  # and version 2
    **dict.fromkeys((0, 108), _before(IPV4, 4)),  # BSD loopback
    **dict.fromkeys((12, 14, 101, 228, 229), _before(IPV4, 0)),  # raw IP
}
"""The first step, by a capture's link type."""

IP_TUNNELS: dict[int, Step] = {4: _before(IPV4, 0), 41: _before(IPV6, 0), 47: _gre, 97: _before(ETHERNET, 2)}
"""The first step, by IP protocol."""

UDP_TUNNELS: dict[int, tuple[bytes, Step]] = {
    **dict.fromkeys((4789, 8472), (b"\x08\x88", _before(ETHERNET, 8))),  # VXLAN
    6081: (bytes(range(0x40)), _geneve),
    37008: (b"\x01", _tzsp),
}
"""By destination port: the bytes that such a payload may start with, and the first step."""


def ip_packet(first: Step, data: bytes) -> tuple[bytes, bool]:
    """The IP packet of either version, or nothing; and whether its network sends every packet twice (HSR or PRP)."""
    kind, at = first(data, 0)
    is_doubled = _PRP_SUFFIX in data[-6:]  # a frame check sequence may follow
    layers = 0
    while kind not in _IP:
        layers += 1
        if kind not in _STEPS or layers > _MOST_LAYERS:
            return b"", False
        is_doubled |= kind == _HSR
        kind, at = _STEPS[kind](data, at)
    return data[at:], is_doubled
