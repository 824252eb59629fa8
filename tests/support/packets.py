"""Captures built packet by packet, with dpkt and struct, independently of the project's own writer."""

import socket
import struct

import dpkt

from c37118 import ConfigFrame, Configuration, DataFrame, PhasorChannel, PmuConfig

DEVICE, CONSUMER = ("10.0.0.1", 4712), ("10.0.0.2", 40000)
START_S = 1_700_000_000


def config_frame(idcode=7, phasors=1):
    pmu = PmuConfig("STATION", idcode, (PhasorChannel("V"),) * phasors)
    return ConfigFrame(idcode=idcode, soc=START_S, config=Configuration((pmu,), 50)).encode()


def data_frames(count, idcode=7, first=0, size=18):
    return [
        DataFrame(idcode=idcode, soc=START_S + k // 50, fracsec=k % 50 * 20_000, body=k.to_bytes(size)).encode()
        for k in range(first, first + count)
    ]


def ip(protocol, payload, source, destination, **fields):
    if ":" in source[0]:
        ends = {"src": socket.inet_pton(socket.AF_INET6, source[0])}
        ends["dst"] = socket.inet_pton(socket.AF_INET6, destination[0])
        return dpkt.ip6.IP6(nxt=protocol, plen=len(payload), **ends).pack_hdr() + payload
    ends = {"src": socket.inet_aton(source[0]), "dst": socket.inet_aton(destination[0])}
    return bytes(dpkt.ip.IP(p=protocol, data=payload, **ends, **fields))


def tcp(data, sequence, source=DEVICE, destination=CONSUMER, flags=dpkt.tcp.TH_ACK, ack=0):
    fields = {"sport": source[1], "dport": destination[1], "seq": sequence % 2**32, "flags": flags, "ack": ack}
    return ip(6, bytes(dpkt.tcp.TCP(data=data, **fields)), source, destination)


def udp_datagram(data, source=DEVICE, destination=CONSUMER):
    return bytes(dpkt.udp.UDP(sport=source[1], dport=destination[1], ulen=8 + len(data), data=data))


def udp(data, source=DEVICE, destination=CONSUMER):
    return ip(17, udp_datagram(data, source, destination), source, destination)


def tcp_run(frames, sequence=1000, **ends):
    """One segment a frame."""
    packets = []
    for frame in frames:
        packets.append(tcp(frame, sequence, **ends))
        sequence += len(frame)
    return packets


def pcap(packets, link=101, order="<", nanoseconds=False, snap=0xFFFF, ticks=None):
    """Packets 20 ms apart, or at these `ticks` of 20 ms, on a raw IP link unless told otherwise."""
    magic, per_s = (0xA1B23C4D, 10**9) if nanoseconds else (0xA1B2C3D4, 10**6)
    records = [
        struct.pack(order + "IIII", START_S + k // 50, k % 50 * per_s // 50, len(p[:snap]), len(p)) + p[:snap]
        for k, p in zip(ticks or range(len(packets)), packets, strict=True)
    ]
    return struct.pack(order + "IHHiIII", magic, 2, 4, 0, 0, snap, link) + b"".join(records)


def block(kind, body, order="<"):
    """One pcapng block."""
    body += bytes(-len(body) % 4)
    size = struct.pack(order + "I", len(body) + 12)
    return struct.pack(order + "I", kind) + size + body + size


def section(order="<"):
    return block(0x0A0D0D0A, struct.pack(order + "IHHq", 0x1A2B3C4D, 1, 0, -1), order)


def interface(link, options=b"", order="<"):
    return block(1, struct.pack(order + "HHI", link, 0, 0) + options, order)


def packet_block(number, ticks, packet, order="<"):
    head = struct.pack(order + "5I", number, ticks >> 32, ticks % 2**32, len(packet), len(packet))
    return block(6, head + packet, order)
