"""Frames that are cut into datagrams, among other senders' and with pieces lost."""

from itertools import zip_longest

from hypothesis import given
from hypothesis import strategies as st

from c37118.datagrams import DatagramParser
from tests.support import wire

CONFIG = wire.config(20)
FRAMES = [wire.data(CONFIG, count) for count in range(3)]


def pieces(frames, size):
    return [frame[at : at + size] for frame in frames for at in range(0, len(frame), size)]


@given(st.integers(1, 200), st.integers(1, 200))
def test_the_pieces_of_two_senders_may_interleave(size, other_size):
    parser, others = DatagramParser(), [wire.data(CONFIG, count, idcode=8) for count in range(3)]
    found = {0: [], 1: []}
    for pair in zip_longest(pieces(FRAMES, size), pieces(others, other_size), fillvalue=b""):
        for sender, piece in enumerate(pair):
            found[sender] += parser.feed(piece, sender, 0)
    assert found == {0: FRAMES, 1: others}
    assert (parser.crc_errors, parser.skipped_bytes) == (0, 0)


def test_a_whole_frame_may_come_between_the_pieces_of_another():
    parser, config = DatagramParser(), wire.config_frame(CONFIG)
    found = [parser.feed(piece, None, 0) for piece in (config[:50], FRAMES[0], config[50:])]
    assert found == [[], [FRAMES[0]], [config]]


@given(st.integers(20, 100), st.data())
def test_a_lost_piece_costs_only_its_own_frame(size, data):
    parser, damaged = DatagramParser(), pieces(FRAMES[1:2], size)
    del damaged[data.draw(st.integers(0, len(damaged) - 1))]
    sent = pieces(FRAMES[:1], size) + damaged + pieces(FRAMES[2:], size)
    assert [frame for piece in sent for frame in parser.feed(piece, None, 0)] == [FRAMES[0], FRAMES[2]]


def test_an_old_piece_is_not_joined_to_a_new_one():
    parser = DatagramParser()
    assert parser.feed(FRAMES[0][:50], None, 0) + parser.feed(FRAMES[0][50:], None, 5) == []


def test_a_bad_checksum_is_counted_whatever_came_before():
    parser = DatagramParser()
    for datagram in b"noise", FRAMES[0][:50], wire.corrupt(FRAMES[1]):
        assert parser.feed(datagram, None, 0) == []
    assert parser.crc_errors == 1


def test_only_the_latest_senders_pieces_are_kept():
    parser = DatagramParser()
    for sender in range(1000):
        parser.feed(FRAMES[0][:50], sender, 0)
    assert [parser.feed(FRAMES[0][50:], sender, 0) for sender in (999, 0)] == [[FRAMES[0]], []]
