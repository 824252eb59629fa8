"""A pcap of one stream, for a writer that must keep up with tens of thousands of frames a second.

A frame is one packet, whatever the MTU, with no handshake and no TCP or UDP checksum, as in a capture on a host whose
network card does that work. Successive headers then hardly differ, so they compress to almost nothing.
"""

import struct
from collections.abc import Iterator

from c37118.capture import containers
from c37118.capture.packets import ACK, TCP, UDP
from c37118.capture.records import Transport
from c37118.capture.writer import _CONSUMER, _FIRST_DEVICE, _PORTS, _PUSH, _checksum, _Host
from c37118.parser import StreamParser

_RAW_IP = 101  # the link type
_IP_SIZE, _TCP_SIZE, _UDP_SIZE = 20, 20, 8
_LARGEST_PAYLOAD = 0xFFFF - _IP_SIZE - _TCP_SIZE
_PROTOCOL_AT = 9
_TIME = struct.Struct(">II")
_TCP_TAIL = struct.pack(">IBBH4x", 1, 5 << 4, _PUSH | ACK, 0xFFFF)  # what follows the sequence number

FILE_HEADER = struct.pack(">IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 0xFFFF, _RAW_IP)


class QuickPcap:
    """Makes the records that follow `FILE_HEADER`. The addresses are those that `CaptureWriter` would give."""

    def __init__(self, idcode: int, transport: Transport) -> None:
        self._is_tcp = transport == "tcp"
        self._addresses = (_FIRST_DEVICE + idcode).packed + _Host(_CONSUMER).address
        self._ports = struct.pack(">HH", _PORTS[transport], _CONSUMER.port)
        self._sequence = 1
        self._size = -1
        self._head = b""  # of a record of that size, from after its time

    def record(self, time_us: int, frame: bytes) -> bytes:
        if len(frame) != self._size:
            if len(frame) > _LARGEST_PAYLOAD:
                return self.record(time_us, frame[:_LARGEST_PAYLOAD]) + self.record(time_us, frame[_LARGEST_PAYLOAD:])
            self._size, self._head = len(frame), self._head_for(len(frame))
        time = _TIME.pack(*divmod(time_us, 1_000_000))
        if not self._is_tcp:
            return time + self._head + frame
        sequence, self._sequence = self._sequence, (self._sequence + len(frame)) & 0xFFFFFFFF
        return b"".join((time, self._head, sequence.to_bytes(4), _TCP_TAIL, frame))

    def _head_for(self, size: int) -> bytes:
        total = _IP_SIZE + (_TCP_SIZE if self._is_tcp else _UDP_SIZE) + size
        start = struct.pack(">BxH4xBB", 0x45, total, 64, TCP if self._is_tcp else UDP)
        ip = start + _checksum(start + self._addresses) + self._addresses
        udp = b"" if self._is_tcp else struct.pack(">Hxx", _UDP_SIZE + size)
        return struct.pack(">II", total, total) + ip + self._ports + udp


def frames_of(read: containers.Read) -> Iterator[tuple[int, bytes]]:
    """The frames of such a file, each with its time in microseconds. Raises DamagedError where it breaks off."""
    parser = StreamParser()
    for time_s, _, packet in containers.pcap_packets(read):
        start = _IP_SIZE + (_TCP_SIZE if packet[_PROTOCOL_AT] == TCP else _UDP_SIZE)
        for frame in parser.feed(packet[start:]):
            yield round((time_s or 0.0) * 1e6), frame
