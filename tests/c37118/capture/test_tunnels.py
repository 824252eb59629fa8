"""Mirror ports, tunnels and redundant networks. tshark confirms that each fixture is what it claims to be."""

import struct

import pytest

from tests.support import packets as p
from tests.support.tshark import dissect_file

FRAMES = [p.config_frame(), *p.data_frames(5)]
MACS = b"\x02\0\0\0\0\x01\x02\0\0\0\0\x02"
SWITCH, COLLECTOR = ("10.9.0.1", 50_000), "10.9.0.2"
ERSPAN_3 = b"\x20" + bytes(9)


def ethernet(packet, tags=b""):
    return MACS + tags + b"\x08\x00" + packet


def over_ip(protocol, payload):
    return ethernet(p.ip(protocol, payload, SWITCH, (COLLECTOR, 0)))


def gre(flags, kind, payload):
    return over_ip(47, struct.pack(">HH", flags, kind) + bytes(4 * flags.bit_count()) + payload)


def over_udp(port, payload):
    return ethernet(p.udp(payload, SWITCH, (COLLECTOR, port)))


def hsr(packet, lane=0):
    return ethernet(packet, struct.pack(">HHH", 0x892F, lane << 12 | len(packet) + 6, 1))


def prp(packet, lane=0):
    return ethernet(packet) + struct.pack(">HHH", 1, (0xA + lane) << 12 | len(packet) + 6, 0x88FB)


WRAPPERS = {
    "IP in IP": lambda packet: over_ip(4, packet),
    "GRE": lambda packet: gre(0, 0x0800, packet),
    "GRE with every option": lambda packet: gre(0xB000, 0x0800, packet),
    "GRE bridge": lambda packet: gre(0x2000, 0x6558, ethernet(packet)),
    "GRE over IPv6": lambda packet: MACS + b"\x86\xdd" + p.ip(47, b"\0\0\x08\0" + packet, ("::1", 0), ("::2", 0)),
    "ERSPAN I": lambda packet: gre(0, 0x88BE, ethernet(packet)),
    "ERSPAN II": lambda packet: gre(0x1000, 0x88BE, b"\x10" + bytes(7) + ethernet(packet, b"\x81\0\0\x05")),
    "ERSPAN III": lambda packet: gre(0x1000, 0x22EB, ERSPAN_3 + b"\0\0" + ethernet(packet)),
    "ERSPAN III, platform header": lambda packet: gre(0x1000, 0x22EB, ERSPAN_3 + b"\0\1" + bytes(8) + ethernet(packet)),
    "ERSPAN of HSR": lambda packet: gre(0, 0x88BE, hsr(packet)),
    "VXLAN": lambda packet: over_udp(4789, b"\x08" + bytes(7) + ethernet(packet)),
    "Geneve": lambda packet: over_udp(6081, b"\x01\0\x65\x58" + bytes(8) + ethernet(packet)),
    "TZSP": lambda packet: over_udp(37008, b"\x01\0\0\x01\0\x0a\x01\x05\x01" + ethernet(packet)),
    "pseudowire": lambda packet: MACS + b"\x88\x47\0\1\0\x40\0\2\1\x40" + bytes(4) + ethernet(packet),
    "PPPoE": lambda packet: MACS + struct.pack(">HHHHH", 0x8864, 0x1100, 1, len(packet) + 2, 0x21) + packet,
    "provider backbone": lambda packet: MACS + b"\x88\xe7" + bytes(4) + ethernet(packet),
    "HSR": hsr,
    "PRP": prp,
}


@pytest.mark.parametrize("name", WRAPPERS)
def test_frames_keep_their_own_addresses(read, name):
    frames, reader = read(p.pcap([*map(WRAPPERS[name], p.tcp_run(FRAMES))], link=1))
    assert ([frame.raw for frame in frames], reader.warnings) == (FRAMES, [])
    assert str(frames[0].stream) == "IDCODE 7, tcp 10.0.0.1:4712 to 10.0.0.2:40000"


def test_tshark_finds_a_frame_in_each_wrapper(tmp_path):
    packets = [wrap(p.udp(FRAMES[0], ("10.0.0.1", 4713))) for wrap in WRAPPERS.values()]
    (tmp_path / "all.pcap").write_bytes(p.pcap(packets, link=1))
    assert len(dissect_file(tmp_path / "all.pcap", "-d", "mpls.label==32,pwethcw")) == len(WRAPPERS)


@pytest.mark.parametrize("wrap", [hsr, prp])
@pytest.mark.parametrize("packets", [p.tcp_run(FRAMES), [*map(p.udp, FRAMES)]], ids=["tcp", "udp"])
def test_copies_on_a_redundant_network_count_once(read, wrap, packets):
    frames, _ = read(p.pcap([wrap(packet, lane) for packet in packets for lane in (0, 1)], link=1))
    assert [frame.raw for frame in frames] == FRAMES


def test_a_mirrored_packet_may_be_cut_into_fragments(read):
    whole = b"\0\0\x88\xbe" + ethernet(p.tcp(FRAMES[0], 0))
    halves = [(whole[:64], 0x2000), (whole[64:], 8)]
    frames, _ = read(p.pcap([p.ip(47, data, SWITCH, (COLLECTOR, 0), _flags_offset=at) for data, at in halves]))
    assert [frame.raw for frame in frames] == FRAMES[:1]


def test_a_pmu_may_use_the_port_of_a_tunnel(read):
    frames, _ = read(p.pcap([p.udp(frame, destination=("10.0.0.2", 4789)) for frame in FRAMES]))
    assert [frame.raw for frame in frames] == FRAMES
