import math
import struct
from contextlib import suppress
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from c37118 import (
    CommandFrame,
    ConfigFrame,
    DataError,
    DataFrame,
    FrameError,
    FrameType,
    HeaderFrame,
    Schedule,
    Stat,
    TimeQuality,
    UnsupportedProtocolError,
    decode_frame,
)
from c37118.framing import crc
from tests.support import wire


@pytest.mark.parametrize(("text", "expected"), [(b"ABCD", 0xBFFA), (b"123456", 0x2EF4), (b"abc", 0x514A)])
def test_crc_matches_the_standard(text, expected):
    assert crc(text) == expected


def test_data_on_command_has_the_bytes_in_the_standard():
    frame = CommandFrame(idcode=7734, soc=0x44856030, time_quality=0x0F, fracsec=0x0BBFD0, command=2)
    assert frame.encode() == bytes.fromhex("AA41 0012 1E36 44856030 0F0BBFD0 0002 CE00")


@settings(max_examples=250)
@given(wire.any_frames())
def test_every_frame_comes_back_byte_for_byte(raw):
    assert decode_frame(raw).encode() == raw


@pytest.mark.parametrize("bits", ["7f800001", "ffbfffff", "7fc00000", "ffc12345"])
def test_a_nan_in_cfg3_keeps_its_bits(bits):
    body = wire.config_frame(wire.config(latitude=12.5), FrameType.CFG3)[14:-2]
    raw = wire.wrap(0x52, body.replace(struct.pack(">f", 12.5), bytes.fromhex(bits)))
    assert math.isnan(decode_frame(raw).config.pmus[0].latitude)
    assert decode_frame(raw).encode() == raw


@given(st.integers(0, 255), st.binary(max_size=120))
def test_any_body_is_decoded_or_refused(kind, body):
    with suppress(FrameError):
        assert decode_frame(raw := wire.wrap(kind, body)).encode() == raw


@pytest.mark.parametrize(
    ("raw", "message"),
    [
        (b"", "starts with 0xAA"),
        (wire.corrupt(wire.wrap(0x01, b"abcd")), "CRC"),
        (wire.wrap(0x01, b"abcd") + b"x", "FRAMESIZE"),
        (wire.wrap(0x61, b""), "no frame type"),
        (wire.wrap(0x41, b""), "at least 18"),
        (wire.wrap(0x31, wire.config_frame(wire.config())[14:-5]), "ends before"),
        (wire.wrap(0x31, wire.config_frame(wire.config())[14:-2] + b"xx"), "2 bytes more"),
    ],
)
def test_a_malformed_frame_is_refused_with_its_cause(raw, message):
    with pytest.raises(FrameError, match=message):
        decode_frame(raw)


def test_version_3_is_refused_by_name():
    with pytest.raises(UnsupportedProtocolError, match="2024"):
        decode_frame(wire.wrap(0x83, b"abcd"))


@pytest.mark.parametrize(
    "frame",
    [
        DataFrame(idcode=1, body=bytes(65520)),
        DataFrame(idcode=70000, body=b""),
        HeaderFrame(idcode=1, fracsec=1 << 24),
        CommandFrame(idcode=1, command=1 << 16),
        ConfigFrame(idcode=1, config=wire.config(nominal_hz=55)),
        ConfigFrame(idcode=1, config=wire.config(rate=40000)),
        ConfigFrame(idcode=1, config=wire.config(latitude=1e300), frame_type=FrameType.CFG3),
    ],
)
def test_a_field_that_does_not_fit_is_refused(frame):
    with pytest.raises(FrameError):
        frame.encode()


def test_an_empty_header_is_a_frame():
    assert decode_frame(wire.wrap(0x11, b"")).text == ""


@pytest.mark.parametrize(
    ("raw", "name"), [(b"Bus 1   ", "Bus 1"), (b"A\0litter", "A"), ("Växjö".encode(), "Växjö"), (b"V\xe4x", "Väx")]
)
def test_odd_station_names_are_read_as_text(raw, name):
    body = wire.config_frame(wire.config())[14:-2].replace(b"PMU 0".ljust(16), raw.ljust(16))
    assert decode_frame(wire.wrap(0x31, body)).config.pmus[0].station == name


def test_a_long_name_is_cut_at_a_whole_character():
    config = wire.config()
    config = replace(config, pmus=(replace(config.pmus[0], station="a" + "é" * 10),))
    assert decode_frame(wire.config_frame(config)).config.pmus[0].station == "a" + "é" * 7


def test_stat_and_time_quality_name_their_bits():
    assert Stat(0x21F0) & Stat.SYNC_LOST
    assert DataError.of(0x8200) is DataError.TEST_MODE_OR_ABSENT
    assert TimeQuality(0x1F) & TimeQuality.LEAP_PENDING


@given(st.sampled_from([1_000_000, 16_777_215, 1000]), st.sampled_from([-5, 1, 12, 50, 60]), st.integers(0, 10**9))
def test_a_slot_survives_being_stamped(time_base, rate, slot):
    schedule = Schedule(time_base, rate)
    assert schedule.slot(*schedule.stamp(slot)) == slot


def test_fracsec_is_zero_on_the_second_and_rounds_half_up():
    schedule = Schedule(16_777_215, 50)
    assert [schedule.stamp(slot) for slot in (525, 549, 550)] == [(10, 8_388_608), (10, 16_441_671), (11, 0)]


def test_a_stamp_just_short_of_the_second_belongs_to_the_next():
    assert Schedule(1_000_000, 50).slot(10, 999_999) == 550


def test_a_zero_rate_has_no_schedule():
    with pytest.raises(FrameError, match="no schedule"):
        Schedule(1_000_000, 0)
