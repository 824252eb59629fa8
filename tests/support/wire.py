"""Frames packed by hand, field by field, so that tests of the codec do not depend on it."""

import struct
from binascii import crc_hqx

from hypothesis import strategies as st

from c37118 import Command, CommandFrame, ConfigFrame, Configuration, FrameType, PhasorChannel, PmuConfig

IDCODE, START = 7, 1_700_000_000
CHANGE = 0x0400


def wrap(kind, body, idcode=IDCODE, soc=START, time_word=0):
    head = struct.pack(">BBHHII", 0xAA, kind, 16 + len(body), idcode, soc, time_word) + body
    return head + crc_hqx(head, 0xFFFF).to_bytes(2)


def config(phasors=1, pmus=1, rate=50, name="V", **fields):
    channels = tuple(PhasorChannel(f"{name}{k}") for k in range(phasors))
    return Configuration(tuple(PmuConfig(f"PMU {k}", k + 1, channels, **fields) for k in range(pmus)), rate)


def config_frame(configuration, form=FrameType.CFG2, idcode=IDCODE):
    return ConfigFrame(idcode=idcode, config=configuration, frame_type=form).encode()


def data(configuration, count=0, stat=0, idcode=IDCODE):
    """A frame of zeros that `count` tells from others. `stat` is the last block's."""
    last = configuration.pmus[-1].block_size
    body = bytes(configuration.data_frame_size - 16 - last) + stat.to_bytes(2) + bytes(last - 2)
    return wrap(0x01, body, idcode, START + count)


def command(code, idcode=IDCODE):
    return CommandFrame(idcode=idcode, command=code).encode()


def code_of(raw):
    return Command(int.from_bytes(raw[14:16]))


def corrupt(raw):
    return raw[:-3] + bytes([raw[-3] ^ 1]) + raw[-2:]


def _exactly(size):
    return st.binary(min_size=size, max_size=size)


_FLOATS = _exactly(4) | st.sampled_from([b"\x7f\x80\x00\x01", b"\xff\xc1\x23\x45", b"\x7f\x80\0\0", b"\x80\0\0\0"])


@st.composite
def config_bodies(draw, extended):
    """Any well-formed body, with arbitrary bytes in every field that does not give a length."""

    def name():
        return bytes([len(raw := draw(st.binary(max_size=24)))]) + raw if extended else draw(_exactly(16))

    def floats(count):
        return b"".join(draw(_FLOATS) for _ in range(count))

    count = draw(st.integers(0, 3))
    body = draw(_exactly(4)) + count.to_bytes(2)
    for _ in range(count):
        phasors, analogs, digitals = draw(st.tuples(st.integers(0, 3), st.integers(0, 2), st.integers(0, 1)))
        body += name() + draw(_exactly(2 + 16 * extended + 2)) + struct.pack(">3H", phasors, analogs, digitals)
        body += b"".join(name() for _ in range(phasors + analogs)) + name() * 16 * digitals
        body += b"".join(draw(_exactly(4)) + floats(2 * extended) for _ in range(phasors))
        body += (floats(2 * analogs) if extended else draw(_exactly(4 * analogs))) + draw(_exactly(4 * digitals))
        body += (floats(3) + draw(_exactly(9)) if extended else b"") + draw(_exactly(4))
    return body + draw(_exactly(2))


@st.composite
def any_frames(draw):
    """The bytes of a good frame of any type and version."""
    frame_type = draw(st.sampled_from(FrameType))
    if frame_type in (FrameType.CFG1, FrameType.CFG2):
        body = draw(config_bodies(False))
    elif frame_type == FrameType.CFG3:
        index = draw(st.sampled_from([0, 0, 0, 1, 2, 0xFFFF]))
        body = index.to_bytes(2) + draw(st.binary() if index else config_bodies(True))
    else:
        body = draw(st.binary(min_size=2 * (frame_type == FrameType.COMMAND), max_size=200))
    words = draw(st.tuples(st.integers(0, 0xFFFF), st.integers(0, 2**32 - 1), st.integers(0, 2**32 - 1)))
    return wrap(frame_type << 4 | draw(st.integers(1, 2)), body, *words)
