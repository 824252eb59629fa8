"""Containers, link layers, raw files and damage."""

import contextlib
import gzip
import random
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from c37118 import C37118Error, Command, CommandFrame, UnsupportedProtocolError
from c37118.capture import CaptureError, CaptureFormat, CaptureReader, StreamKey, detect_format
from c37118.framing import crc
from tests.support import packets as p

FRAMES = [p.config_frame(), *p.data_frames(5)]
V6 = {"source": ("2001:db8::1", 4712), "destination": ("2001:db8::2", 9)}
MACS = bytes(12)
LINKS = {
    "ethernet": (1, lambda kind: MACS + kind),
    "vlan": (1, lambda kind: MACS + b"\x81\x00\x00\x05" + kind),
    "qinq": (1, lambda kind: MACS + b"\x88\xa8\x00\x05\x81\x00\x00\x06" + kind),
    "mpls": (1, lambda kind: MACS + b"\x88\x47\x00\x01\x01\x40"),
    "cooked": (113, lambda kind: bytes(14) + kind),
    "cooked2": (276, lambda kind: kind + bytes(18)),
    "null": (0, lambda kind: b"\x02\0\0\0"),
    "loop": (108, lambda kind: b"\0\0\0\x02"),
    "raw": (101, lambda kind: b""),
}


def raws(frames):
    return [frame.raw for frame in frames]


def sealed(body):
    return body + crc(body).to_bytes(2)


VERSION_3 = [sealed(b"\xaa\x83\x00\x14" + k.to_bytes(14)) for k in range(4)]
IEEE_1344 = [sealed(struct.pack(">IHH", 3_400_000_000, k, 20) + bytes(range(10))) for k in range(9)]


@pytest.mark.parametrize("name", LINKS)
@pytest.mark.parametrize(("kind", "ends"), [(b"\x08\x00", {}), (b"\x86\xdd", V6)], ids=["ipv4", "ipv6"])
def test_every_link_layer_with_trailing_padding(read, name, kind, ends):
    link, header = LINKS[name]
    frames, reader = read(p.pcap([header(kind) + packet + b"\xaa" * 4 for packet in p.tcp_run(FRAMES, **ends)], link))
    assert (raws(frames), reader.warnings) == (FRAMES, [])


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("nanoseconds", [False, True])
def test_pcap_times_in_either_order_and_resolution(read, order, nanoseconds):
    frames, _ = read(p.pcap(p.tcp_run(FRAMES), order=order, nanoseconds=nanoseconds))
    assert [frame.time_s - p.START_S for frame in frames] == pytest.approx([k / 50 for k in range(6)], abs=1e-6)


def test_pcapng_interfaces_and_sections_each_have_their_own_link_and_clock(read):
    one, two, three, four = map(p.udp, FRAMES[:4])
    binary_and_offset = struct.pack(">HHB3xHHq", 9, 1, 0x8A, 14, 8, 100)
    content = [
        p.section() + p.interface(101) + p.interface(0, struct.pack("<HHB3x", 9, 1, 9)) + p.block(5, bytes(12)),
        p.packet_block(0, 1_500_000, one) + p.packet_block(1, 2_500_000_000, bytes(4) + two),
        p.section(">") + p.interface(101, binary_and_offset, ">") + p.packet_block(0, 512, three, ">"),
        p.block(3, len(four).to_bytes(4) + four, ">"),
    ]
    frames, reader = read(b"".join(content))
    assert [frame[1:] for frame in frames] == list(zip([1.5, 2.5, 100.5, None], FRAMES, strict=False))
    assert reader.format == CaptureFormat.PCAPNG


@pytest.mark.parametrize("content", [p.pcap(p.tcp_run(FRAMES)), b"".join(FRAMES)], ids=["pcap", "raw"])
def test_gzip_changes_nothing(read, content):
    assert read(gzip.compress(content))[0] == read(content)[0]


def pcapng(frames):
    return p.section() + p.interface(101) + b"".join(p.packet_block(0, 0, p.udp(frame)) for frame in frames)


@pytest.mark.parametrize("content", [p.pcap(p.tcp_run(FRAMES)), pcapng(FRAMES), b"".join(FRAMES)])
def test_truncated_file_gives_what_it_has(read, content):
    frames, reader = read(content[:-9])
    assert raws(frames) == FRAMES[:-1]
    assert ["truncated" in line for line in reader.warnings] == [True]


@pytest.mark.parametrize("pack", [lambda frames: p.pcap(p.tcp_run(frames)), b"".join], ids=["pcap", "raw"])
def test_truncated_gzip_gives_what_it_has(read, pack):
    sent = p.data_frames(500)
    frames, reader = read(gzip.compress(pack(sent))[:-100])
    assert len(frames) > 400
    assert raws(frames) == sent[: len(frames)]
    assert ["truncated" in line for line in reader.warnings] == [True]


@pytest.mark.parametrize(("byte", "cause"), [(b"\xff", "damaged"), (b"\0", "ends in zeros")])
def test_absurd_record_ends_the_reading(read, byte, cause):
    frames, reader = read(p.pcap(p.tcp_run(FRAMES)) + byte * 48)
    assert raws(frames) == FRAMES
    assert cause in reader.warnings[0]


def test_short_snap_length_loses_only_the_large_frames(read):
    frames, reader = read(p.pcap(p.tcp_run([*FRAMES, *FRAMES]), snap=80))
    assert raws(frames) == 2 * FRAMES[1:]
    assert ["2 packets cut short by the snap length" in line for line in reader.warnings] == [True]


def test_raw_file_separates_idcodes_and_counts_bad_crcs(read):
    good, bad, other = p.data_frames(2), bytearray(FRAMES[3]), p.config_frame(8)
    bad[20] ^= 1
    frames, reader = read(b"noise" + good[0] + bad + good[1] + other + good[0])
    assert [(frame.stream, frame.time_s) for frame in frames] == [(StreamKey(k), None) for k in (7, 7, 8, 7)]
    assert reader.crc_errors == {StreamKey(7): 1}


def test_another_program_s_capture_is_searched_for_frames_and_not_called_damaged(read):
    frames, reader = read(b"GMBU" + b"".join(p.tcp_run(FRAMES)))
    assert raws(frames) == FRAMES
    assert "editcap" in reader.warnings[0]


def test_progress_runs_from_nothing_to_the_whole_file(tmp_path):
    path = tmp_path / "long"
    path.write_bytes(b"".join(p.data_frames(10_000)))
    reader = CaptureReader(path)
    positions = [reader.bytes_read, *(reader.bytes_read for _ in reader), reader.bytes_read]
    assert positions == sorted(positions)
    assert 0 == positions[0] < positions[1] < positions[-1] == path.stat().st_size


@pytest.mark.parametrize(("sent", "name"), [(VERSION_3, "version 3"), (IEEE_1344, "IEEE 1344")])
@pytest.mark.parametrize("pack", [b"".join, lambda frames: p.pcap(p.tcp_run(frames))], ids=["raw", "pcap"])
def test_neighbouring_protocols_are_refused_by_name(read, sent, name, pack):
    with pytest.raises(UnsupportedProtocolError, match=name):
        read(pack(sent))


def test_unsupported_stream_beside_a_good_one_is_a_warning(read):
    frames, reader = read(p.pcap([*map(p.udp, VERSION_3), *p.tcp_run(FRAMES)]))
    assert raws(frames) == FRAMES
    assert ["version 3" in line for line in reader.warnings] == [True]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "not a capture"),
        (p.pcap([]), "no C37.118 frames"),
        (p.pcap([])[:10], "truncated"),
        (p.pcap(p.tcp_run(FRAMES), link=105), "link type 105"),
        (p.pcap(p.tcp_run(FRAMES), snap=54), "snap length"),
        (CommandFrame(idcode=7, command=Command.DATA_ON).encode(), "only command frames"),
    ],
)
def test_file_without_frames_says_why(read, content, cause):
    with pytest.raises(CaptureError, match=cause):
        read(content)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: gzip.compress(FRAMES[1] * 100_000), "unpack it first"),
        (lambda: gzip.compress(p.pcap([b"x"] * 100_000, ticks=[0] * 100_000)), "unpack it first"),
        (lambda: b"".join(p.data_frames(6000)) + b"\xaa\x01\x00\x00" * 100_000, "not whole"),
        (lambda: b"".join(p.data_frames(1, idcode)[0] for idcode in range(1, 10_002)), "10,000 streams"),
        (lambda: p.pcap([p.udp(FRAMES[1], ("10.0.0.1", k), ("10.0.0.2", k)) for k in range(1, 1003)]), "one device"),
    ],
    ids=["frames", "packets", "false starts", "IDCODEs", "ports"],
)
def test_small_file_that_would_take_long_is_refused(read, make, cause):
    with pytest.raises(CaptureError, match=cause):
        read(make())


@pytest.mark.parametrize("content", [b"time,V\n0,1\n", random.Random(1).randbytes(200_000)], ids=["text", "noise"])
def test_other_files_are_not_captures(tmp_path, content):
    (tmp_path / "other").write_bytes(content)
    assert detect_format(tmp_path / "other") is None


@pytest.mark.parametrize("content", [p.pcap(p.tcp_run(FRAMES)), pcapng(FRAMES), gzip.compress(pcapng(FRAMES))])
@given(changes=st.lists(st.tuples(st.integers(0, 10_000), st.integers(0, 255)), min_size=1, max_size=6))
def test_damage_never_crashes_or_invents_a_frame(read, content, changes):
    damaged = bytearray(content)
    for at, value in changes:
        damaged[at % len(damaged)] = value
    with contextlib.suppress(C37118Error):
        assert set(raws(read(damaged)[0])) <= set(FRAMES)
