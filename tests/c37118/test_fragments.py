import struct

import pytest

from c37118 import (
    ConfigAssembler,
    ConfigFragment,
    ConfigFrame,
    FrameError,
    FrameType,
    StreamParser,
    decode_frame,
    fragment_config,
)
from c37118.framing import crc
from tests.support import wire

LARGE = ConfigFrame(idcode=wire.IDCODE, config=wire.config(30, 20, name="x" * 240), frame_type=FrameType.CFG3)


def joined(frames):
    assembler = ConfigAssembler()
    *early, last = [assembler.add(decode_frame(frame)) for frame in frames]
    assert early == [None] * len(early)
    return last


def pieces_with_one_crc():
    """As openPDC cuts them: the first is the start of an oversized frame, and the last ends in that frame's CRC."""
    body = b"".join(frame[16:-2] for frame in fragment_config(LARGE))

    def head(size, index):
        return struct.pack(">HHHIIH", 0xAA52, size, wire.IDCODE, 0, 0, index)

    image = head(0xFFFF, 1) + body
    image += crc(image).to_bytes(2)
    second, last = image[0xFFFF : 2 * 0xFFFF - 16], image[2 * 0xFFFF - 16 :]
    return [image[:0xFFFF], head(0xFFFF, 2) + second, head(16 + len(last), 0xFFFF) + last]


def test_a_large_cfg3_is_cut_and_joined():
    frames = fragment_config(LARGE)
    assert [decode_frame(frame).index for frame in frames] == [1, 2, 0xFFFF]
    assert joined(frames) == LARGE


def test_fragments_keep_to_a_smaller_size():
    frames = fragment_config(LARGE, 1400)
    assert max(map(len, frames)) == 1400
    assert joined(frames) == LARGE


def test_a_small_cfg3_stays_whole():
    frame = ConfigFrame(idcode=1, config=wire.config(), frame_type=FrameType.CFG3)
    assert fragment_config(frame) == [frame.encode()]


def test_cfg2_cannot_be_cut():
    with pytest.raises(FrameError, match="over the limit"):
        fragment_config(ConfigFrame(idcode=1, config=wire.config(9)), 100)


@pytest.mark.parametrize("size", [1460, 1 << 20])
def test_pieces_that_share_one_crc_are_accepted(size):
    parser, stream = StreamParser(), b"".join(pieces_with_one_crc())
    frames = [frame for at in range(0, len(stream), size) for frame in parser.feed(stream[at : at + size])]
    assert joined(frames).config == LARGE.config
    assert (parser.crc_errors, parser.skipped_bytes) == (0, 0)


def test_pieces_that_fail_their_shared_crc_are_not():
    first, second, last = pieces_with_one_crc()
    assert StreamParser().feed(first + wire.corrupt(second) + last) == []


def test_a_missing_fragment_is_named_and_the_next_attempt_works():
    assembler, fragments = ConfigAssembler(), [decode_frame(frame) for frame in fragment_config(LARGE, 40_000)]
    assembler.add(fragments[0])
    with pytest.raises(FrameError, match="3 came where fragment 2"):
        assembler.add(fragments[2])
    assert [assembler.add(fragment) for fragment in fragments][-1] == LARGE


def test_endless_fragments_are_refused():
    assembler = ConfigAssembler()
    with pytest.raises(FrameError, match="over the limit"):
        any(assembler.add(ConfigFragment(idcode=1, index=k, payload=bytes(65_000))) for k in range(1, 100))
