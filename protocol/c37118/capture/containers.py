"""The packets in a pcap or pcapng file.

The records are walked here because dpkt's readers know one interface and one section only, and
allocate whatever length a damaged record claims.
"""

import struct
from collections.abc import Callable, Iterator
from typing import NamedTuple

Read = Callable[[int], bytes]
Packet = tuple[float | None, int, bytes]  # Unix time, link type, captured bytes

PCAPNG_MAGIC = b"\x0a\x0d\x0d\x0a"
# Byte order, ticks per second and record header size. The last pair is the "modified" format of some routers.
PCAP_MAGICS = {
    b"\xa1\xb2\xc3\xd4": (">", 10**6, 16),
    b"\xd4\xc3\xb2\xa1": ("<", 10**6, 16),
    b"\xa1\xb2\x3c\x4d": (">", 10**9, 16),
    b"\x4d\x3c\xb2\xa1": ("<", 10**9, 16),
    b"\xa1\xb2\xcd\x34": (">", 10**6, 24),
    b"\x34\xcd\xb2\xa1": ("<", 10**6, 24),
}
_PCAP_HEADER_SIZE = 24
_PCAP_VERSIONS = (b"\0\2\0\4", b"\2\0\4\0")
_MAX_RECORD_SIZE = 16 << 20  # far above any packet, so a larger length is damage
_BYTE_ORDERS = {b"\x1a\x2b\x3c\x4d": ">", b"\x4d\x3c\x2b\x1a": "<"}
_INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 1, 2, 3, 6
_TIME_RESOLUTION, _TIME_OFFSET = 9, 14


class DamagedError(Exception):
    """The rest of the file cannot be read. The message completes "the file ..."."""


class _Interface(NamedTuple):
    link: int
    ticks_per_s: int
    offset_s: int


def pcap_packets(read: Read) -> Iterator[Packet]:
    """Raises DamagedError after the last whole packet, if the file does not end there."""
    header = read(_PCAP_HEADER_SIZE)
    while header:
        order, ticks_per_s, record_size = PCAP_MAGICS[_whole(header, _PCAP_HEADER_SIZE)[:4]]
        link = struct.unpack_from(order + "I", header, 20)[0] & 0xFFFF  # the high bits describe the frame check
        unpack, header = struct.Struct(order + "III").unpack_from, b""
        while record := read(record_size):
            if record[:4] in PCAP_MAGICS and record[4:8] in _PCAP_VERSIONS:  # two files, joined end to end
                header = record + read(_PCAP_HEADER_SIZE - len(record))
                break
            seconds, ticks, size = unpack(_whole(record, record_size))
            if size > _MAX_RECORD_SIZE:
                raise DamagedError("has a damaged packet record")
            if not (size or seconds):
                raise DamagedError("ends in zeros, as after a crash")
            yield seconds + ticks / ticks_per_s, link, _whole(read(size), size)


def pcapng_packets(read: Read) -> Iterator[Packet]:
    """Raises DamagedError after the last whole packet, if the file does not end there."""
    interfaces: list[_Interface] = []
    try:
        for order, kind, block in _blocks(read):
            if kind in (_PACKET, _OLD_PACKET):
                fields = order + ("IIII" if kind == _PACKET else "HxxIII")
                number, high, low, size = struct.unpack_from(fields, block, 8)
                link, ticks_per_s, offset_s = interfaces[number]
                yield offset_s + (high << 32 | low) / ticks_per_s, link, block[28 : 28 + size]
            elif kind == _SIMPLE_PACKET:
                yield None, interfaces[0].link, block[12:-4]
            elif kind == _INTERFACE:
                interfaces.append(_interface(order, block))
            elif block.startswith(PCAPNG_MAGIC):
                interfaces = []
    except (struct.error, IndexError) as error:
        raise DamagedError("has a damaged block") from error


def _blocks(read: Read) -> Iterator[tuple[str, int, bytes]]:
    order = "<"
    while head := read(12):
        if _whole(head, 12).startswith(PCAPNG_MAGIC):
            order = _BYTE_ORDERS.get(head[8:], order)
        kind, size = struct.unpack_from(order + "II", head)
        if not 12 <= size <= _MAX_RECORD_SIZE:
            raise DamagedError("has a damaged block")
        block = _whole(head + read(size - 12), size)
        if block[-4:] != head[4:8]:
            raise DamagedError("has a damaged block")
        yield order, kind, block


def _interface(order: str, block: bytes) -> _Interface:
    ticks_per_s, offset_s, at = 10**6, 0, 16
    while at < len(block) - 4:
        code, size = struct.unpack_from(order + "HH", block, at)
        if code == _TIME_RESOLUTION:
            ticks_per_s = (2 if block[at + 4] & 0x80 else 10) ** (block[at + 4] & 0x7F)
        elif code == _TIME_OFFSET:
            offset_s = struct.unpack_from(order + "q", block, at + 4)[0]
        at += 4 + size + -size % 4
    return _Interface(struct.unpack_from(order + "H", block, 8)[0], ticks_per_s, offset_s)


def _whole(data: bytes, size: int) -> bytes:
    if len(data) < size:
        raise DamagedError("is truncated")
    return data
