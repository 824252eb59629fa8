"""Write frames as a raw file, or as the packets that would have carried them."""

import ipaddress
import struct
from collections.abc import Iterator
from typing import Any, BinaryIO

from c37118.capture.packets import ACK, SYN, TCP, UDP
from c37118.capture.records import CaptureError, CaptureFormat, Endpoint, StreamKey, Transport
from c37118.framing import PREFIX_SIZE, FrameType, time_of, type_of

_MTU = 1500
_MAX_UDP_PAYLOAD = 65_507
_PUSH = 0x08
_ACK_EVERY_BYTES = 16_384  # well inside the window, so that analysers see a healthy connection
_PORTS = {"tcp": 4712, "udp": 4713}  # the standard's, which Wireshark decodes unasked
_FIRST_DEVICE = ipaddress.ip_address("198.18.0.1")  # a range reserved for tests, with room for every IDCODE
_CONSUMER = Endpoint("192.0.2.1", 50_000)
_LAST_TIME_S = 0xFFFFFFFF


class CaptureWriter:
    """Writes to a binary file that the caller opens and closes. The same frames always give the same bytes.

    A stream keeps the addresses and transport of its key. One without gets reserved addresses, the
    standard's port and `transport`. A command frame travels from the consumer to the device.
    """

    def __init__(self, file: BinaryIO, format: CaptureFormat, transport: Transport = "tcp") -> None:
        self._file, self._transport = file, transport
        self._connections: dict[tuple[Transport, Endpoint, Endpoint], _Connection] = {}
        self._time_bases: dict[StreamKey, int] = {}
        self._packets: Any = None
        if format != CaptureFormat.RAW:
            import dpkt

            container = dpkt.pcap if format == CaptureFormat.PCAP else dpkt.pcapng
            self._packets = container.Writer(file, snaplen=0xFFFF)

    def write(self, stream: StreamKey, time_s: float | None, raw: bytes) -> None:
        """Add one frame. Without `time_s`, a packet is dated by the frame's own timestamp."""
        if self._packets is None:
            self._file.write(raw)
            return
        self._note_time_base(stream, raw)
        if time_s is None:
            soc, fracsec, _ = time_of(raw)
            time_s = soc + min(fracsec / self._time_bases.get(stream, 1_000_000), 1.0)
        time_s = round(min(max(time_s, 0.0), _LAST_TIME_S), 6)
        for packet in self._connection(stream).carry(raw):
            self._packets.writepkt(packet, time_s)

    def _note_time_base(self, stream: StreamKey, raw: bytes) -> None:
        kind = type_of(raw)
        if kind in (FrameType.CFG1, FrameType.CFG2):
            self._time_bases[stream] = int.from_bytes(raw[PREFIX_SIZE + 1 : PREFIX_SIZE + 4]) or 1
        elif kind == FrameType.CFG3 and int.from_bytes(raw[PREFIX_SIZE : PREFIX_SIZE + 2]) <= 1:
            self._time_bases[stream] = int.from_bytes(raw[PREFIX_SIZE + 3 : PREFIX_SIZE + 6]) or 1

    def _connection(self, stream: StreamKey) -> "_Connection":
        transport = stream.transport or self._transport
        source = stream.source or Endpoint(str(_FIRST_DEVICE + stream.idcode), _PORTS[transport])
        route = transport, source, stream.destination or _CONSUMER
        if route not in self._connections:
            self._connections[route] = _Connection(*route)
        return self._connections[route]


class _Host:
    def __init__(self, endpoint: Endpoint) -> None:
        try:
            self.address = ipaddress.ip_address(endpoint.host).packed
        except ValueError as error:
            raise CaptureError(f"a capture needs IP addresses, and {endpoint.host!r} is not one") from error
        self.port = endpoint.port
        self.mac = b"\x02\x00" + self.address[-4:]  # locally administered
        self.sequence = self.unacknowledged = self.packets = 0


class _Connection:
    def __init__(self, transport: Transport, device: Endpoint, consumer: Endpoint) -> None:
        self._is_tcp, self._is_open = transport == "tcp", False
        self._device, self._consumer = _Host(device), _Host(consumer)
        if len(self._device.address) != len(self._consumer.address):
            raise CaptureError(f"{device} and {consumer} cannot be connected: give two IPv4 or two IPv6 addresses")
        self._segment_size = _MTU - (40 if len(self._device.address) == 4 else 60)

    def carry(self, frame: bytes) -> Iterator[bytes]:
        sender, receiver = self._device, self._consumer
        if type_of(frame) == FrameType.COMMAND:
            sender, receiver = receiver, sender
        if not self._is_tcp:
            for at in range(0, len(frame), _MAX_UDP_PAYLOAD):
                yield from _udp(sender, receiver, frame[at : at + _MAX_UDP_PAYLOAD])
            return
        if not self._is_open:
            self._is_open = True
            yield from _tcp(self._consumer, self._device, SYN)
            yield from _tcp(self._device, self._consumer, SYN | ACK)
            yield from _tcp(self._consumer, self._device, ACK)
        for at in range(0, len(frame), self._segment_size):
            yield from _tcp(sender, receiver, _PUSH | ACK, frame[at : at + self._segment_size])
            if sender.unacknowledged >= _ACK_EVERY_BYTES:
                yield from _tcp(receiver, sender, ACK)


def _tcp(sender: _Host, receiver: _Host, flags: int, data: bytes = b"") -> Iterator[bytes]:
    fields = sender.port, receiver.port, sender.sequence, receiver.sequence if flags & ACK else 0
    segment = struct.pack(">HHIIBBH4x", *fields, 5 << 4, flags, 0xFFFF) + data
    sender.sequence = (sender.sequence + len(data) + bool(flags & SYN)) & 0xFFFFFFFF
    sender.unacknowledged, receiver.unacknowledged = sender.unacknowledged + len(data), 0
    return _ip(sender, receiver, TCP, segment, checksum_at=16)


def _udp(sender: _Host, receiver: _Host, data: bytes) -> Iterator[bytes]:
    datagram = struct.pack(">HHHxx", sender.port, receiver.port, 8 + len(data)) + data
    return _ip(sender, receiver, UDP, datagram, checksum_at=6)


def _ip(sender: _Host, receiver: _Host, protocol: int, data: bytes, checksum_at: int) -> Iterator[bytes]:
    """Ethernet packets for one segment or datagram, in fragments if it is over the MTU."""
    addresses, link = sender.address + receiver.address, receiver.mac + sender.mac
    checksum = _checksum(addresses + struct.pack(">HH", protocol, len(data)) + data)
    data = data[:checksum_at] + checksum + data[checksum_at + 2 :]
    sender.packets += 1
    identity, is_ipv4 = sender.packets & 0xFFFF, len(addresses) == 8
    step = _MTU - 20 if is_ipv4 else len(data) if len(data) <= _MTU - 40 else (_MTU - 48) // 8 * 8
    for at in range(0, len(data), step):
        piece, more = data[at : at + step], at + step < len(data)
        if is_ipv4:
            start = struct.pack(">BxHHHBB", 0x45, 20 + len(piece), identity, more << 13 | at // 8, 64, protocol)
            yield link + b"\x08\x00" + start + _checksum(start + addresses) + addresses + piece
        else:
            fragment = struct.pack(">BxHI", protocol, at | more, identity) if step < len(data) else b""
            start = struct.pack(">IHBB", 6 << 28, len(fragment + piece), 44 if fragment else protocol, 64)
            yield link + b"\x86\xdd" + start + addresses + fragment + piece


def _checksum(data: bytes) -> bytes:
    """The Internet checksum. A ones' complement sum of 16-bit words is the remainder by 0xFFFF."""
    return (0xFFFF - int.from_bytes(data + bytes(len(data) % 2)) % 0xFFFF).to_bytes(2)
