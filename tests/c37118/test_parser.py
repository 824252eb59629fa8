import random
import struct
from contextlib import suppress
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from c37118 import StreamParser, UnsupportedProtocolError
from c37118.framing import crc
from c37118.span_crc import SpanCrc
from tests.support import wire

CONFIG = wire.config(3)
FRAMES = [wire.data(CONFIG, count) for count in range(4)]
NOISE = st.lists(
    st.sampled_from([b"\xaa", b"\xaa\x01", b"\xaa\x31\xff\xf0", b"\0\x20", b"\x08\0"]) | st.binary(), max_size=6
)


def in_pieces(parser, stream, size):
    return [frame for at in range(0, len(stream), size) for frame in parser.feed(stream[at : at + size])]


@pytest.mark.parametrize("size", [1, 7, 10_000])
def test_frames_are_found_however_tcp_joins_and_cuts_them(size):
    frames, parser = [wire.config_frame(CONFIG), *FRAMES], StreamParser()
    assert in_pieces(parser, b"".join(frames), size) == frames
    assert (parser.frames, parser.crc_errors, parser.skipped_bytes) == (5, 0, 0)


@given(st.lists(st.tuples(NOISE, wire.any_frames()), max_size=4), st.lists(st.floats(0, 1), max_size=12))
def test_any_frames_survive_any_noise_and_any_cuts(parts, cuts):
    stream, parser = b"".join(b"".join(noise) + frame for noise, frame in parts), StreamParser()
    edges = [0, *sorted(round(cut * len(stream)) for cut in cuts), len(stream)]
    found = [frame for start, end in pairwise(edges) for frame in parser.feed(stream[start:end])] + parser.flush()
    assert found == [frame for _, frame in parts]
    assert parser.skipped_bytes == len(stream) - sum(map(len, found))


@given(st.lists(NOISE.map(b"".join)))
def test_every_arbitrary_byte_is_returned_or_counted(pieces):
    parser = StreamParser()
    with suppress(UnsupportedProtocolError):
        found = [frame for piece in pieces for frame in parser.feed(piece)] + parser.flush()
        assert parser.skipped_bytes + sum(map(len, found)) == sum(map(len, pieces))


@pytest.mark.parametrize(
    "false_start", [b"\xaa\x01\xff\xf0 noise", b"\xaa\x31\x40\x00", b"\xaa\x01\0\0", FRAMES[0][:9]]
)
def test_a_false_size_does_not_hold_up_the_next_frame(false_start):
    parser = StreamParser(len(FRAMES[0]))
    assert parser.feed(false_start) == []
    assert parser.feed(FRAMES[1]) == [FRAMES[1]]
    assert parser.skipped_bytes == len(false_start)


def test_each_bad_crc_is_counted_once():
    parser = StreamParser()
    stream = FRAMES[0] + wire.corrupt(FRAMES[1]) + wire.corrupt(FRAMES[2]) + FRAMES[3]
    assert in_pieces(parser, stream, 5) == [FRAMES[0], FRAMES[3]]
    assert (parser.crc_errors, parser.skipped_bytes) == (2, 2 * len(FRAMES[0]))


def test_the_largest_frame_survives_in_pieces_behind_noise():
    large = wire.wrap(0x11, (random.Random(0).randbytes(500) + b"\xaa\x01\x00\x20\xaa\x31\x09\x00") * 128 + bytes(495))
    assert len(large) == 0xFFFF
    assert in_pieces(StreamParser(), b"\xaa\x01\x80\x00" + large + FRAMES[0], 1460) == [large, FRAMES[0]]


def test_an_expected_data_frame_may_contain_what_looks_like_a_frame():
    outer = wire.wrap(0x01, wire.wrap(0x11, b"") + bytes(40))
    assert in_pieces(StreamParser(len(outer)), outer, 1) == [outer]


def test_flush_finds_a_frame_behind_a_cut_one_and_starts_afresh():
    parser, header = StreamParser(len(FRAMES[0])), wire.wrap(0x11, b"")
    assert parser.feed(FRAMES[0][:6] + header) == []
    assert parser.flush() == [header]
    assert parser.feed(FRAMES[1]) == [FRAMES[1]]


def test_endless_false_starts_are_let_go_and_hide_nothing():
    parser = StreamParser()
    assert in_pieces(parser, b"\xaa\x01\xff\xff" * 25_000, 4096) == []
    assert parser.skipped_bytes >= 100_000 - 0xFFFF
    assert parser.feed(FRAMES[0]) == [FRAMES[0]]


def test_the_crc_of_a_span_is_the_plain_crc():
    rng = random.Random(1)
    buffer = bytearray(rng.randbytes(90_000))
    spans = SpanCrc(buffer)
    for _ in range(40):
        start, size = rng.randrange(5000), rng.randrange(0x10000)
        assert spans.of(start, start + size) == crc(buffer[start : start + size])
        spans.drop(rng.randrange(600))


def ieee_1344(count):
    head = struct.pack(">IHH", 0xC9DB78C0, 40 * count, 0x2000 | 36) + bytes(range(26))
    return head + crc(head).to_bytes(2)


@pytest.mark.parametrize("start", [0, 11])
def test_ieee_1344_is_refused_by_name(start):
    with pytest.raises(UnsupportedProtocolError, match="IEEE 1344"):
        in_pieces(StreamParser(), b"".join(map(ieee_1344, range(9)))[start:], 36)


def test_version_3_is_refused_by_name():
    with pytest.raises(UnsupportedProtocolError, match="version 3"):
        StreamParser().feed(wire.wrap(0x83, bytes(20)))


def test_a_stray_version_3_frame_does_not_end_a_good_stream():
    assert StreamParser().feed(FRAMES[0] + wire.wrap(0x83, bytes(20)) + FRAMES[1]) == FRAMES[:2]
