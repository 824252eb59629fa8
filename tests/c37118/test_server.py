from dataclasses import replace

import pytest

from c37118 import (
    ClientSession,
    Command,
    FrameType,
    PhasorChannel,
    Replies,
    ServerSession,
    StreamInfo,
    decode_frame,
)
from tests.support import wire
from tests.support.wire import command

OFF, ON, HEADER, CFG1, CFG2, CFG3 = map(command, range(1, 7))
INFO, WIDER = StreamInfo(wire.IDCODE, wire.config()), StreamInfo(wire.IDCODE, wire.config(2))


def ask(session, commands, now=0.0):
    return [decode_frame(raw) for raw in session.receive(commands, now)]


def test_commands_that_arrive_together_are_all_obeyed():
    session = ServerSession(Replies(INFO))
    session.receive(ON, 0)
    assert session.streaming
    assert [frame.config for frame in ask(session, OFF + CFG2)] == [INFO.config]
    assert not session.streaming


def test_every_form_is_answered_with_the_present_time():
    header, *configs = ask(ServerSession(Replies(INFO, utc=lambda: 100.25)), HEADER + CFG1 + CFG2 + CFG3)
    assert (header.text, header.soc, header.fracsec) == ("PMU 0", 100, 250_000)
    assert [(f.frame_type.name, f.version, f.config) for f in configs] == [
        ("CFG1", 1, INFO.config),
        ("CFG2", 1, INFO.config),
        ("CFG3", 2, INFO.config),
    ]


def test_a_source_s_own_details_are_passed_on():
    info = replace(INFO, header="", cfg1=WIDER.config, cfg3=wire.config(latitude=45.0))
    header, cfg1, cfg3 = ask(ServerSession(Replies(info)), HEADER + CFG1 + CFG3)
    assert (header.text, cfg1.config, cfg3.config) == ("", info.cfg1, info.cfg3)


def test_a_cfg3_made_from_cfg2_does_not_scale_floats():
    pmu = replace(INFO.config.pmus[0], phasors=(PhasorChannel("V", scale=9.15527),))
    (frame,) = ask(ServerSession(Replies(StreamInfo(wire.IDCODE, replace(INFO.config, pmus=(pmu,))))), CFG3)
    assert frame.config.pmus[0].phasors[0].scale == 1


def test_another_idcode_gets_silence():
    session = ServerSession(Replies(INFO))
    assert ask(session, command(Command.SEND_CFG2, 8) + command(Command.DATA_ON, 8)) == []
    assert (session.streaming, session.wrong_idcode, session.counters.wrong_idcode) == (False, 8, 2)


def test_unknown_commands_and_other_frames_are_ignored():
    session = ServerSession(Replies(INFO))
    others = command(0x0100) + command(8) + wire.wrap(0x41, b"") + wire.wrap(0x11, b"\0\5")
    assert ask(session, wire.wrap(0xC3, b"\0\x40")) == []
    assert len(ask(session, others + CFG2)) == 1


def test_early_requests_are_held_and_answered_once():
    session = ServerSession()
    assert ask(session, CFG2 + ON + OFF + CFG2 + ON) == []
    assert not session.streaming
    assert [decode_frame(raw).config for raw in session.set_replies(Replies(INFO))] == [INFO.config]
    assert session.streaming


@pytest.mark.parametrize(("asked", "form"), [(CFG2, FrameType.CFG2), (CFG3, FrameType.CFG3), (ON, FrameType.CFG2)])
def test_a_change_is_pushed_in_the_form_that_was_asked_for(asked, form):
    session = ServerSession(Replies(INFO))
    session.receive(asked, 0)
    assert session.set_replies(Replies(replace(INFO, header="no change of layout"))) == []
    (pushed,) = map(decode_frame, session.set_replies(Replies(WIDER)))
    assert (pushed.frame_type, pushed.config) == (form, WIDER.config)


def test_requests_over_the_rate_are_ignored_until_it_falls():
    session = ServerSession(Replies(INFO), commands_per_s=5)
    assert len(ask(session, CFG2 * 30 + ON)) == 10
    assert (session.counters.over_rate, session.streaming) == (20, True)
    assert len(ask(session, CFG2 * 30, now=1.0)) == 5


def test_a_flood_is_not_parsed():
    session = ServerSession(Replies(INFO))
    assert ask(session, CFG2 * 1000) == []
    assert (session.flooded, session.counters.commands) == (True, 0)


def test_a_configuration_too_large_for_cfg2_reaches_a_client_as_cfg3():
    info = StreamInfo(wire.IDCODE, wire.config(3400, name="phasor "))
    server, client = ServerSession(Replies(info)), ClientSession(wire.IDCODE)
    client.start(0)
    replies = server.receive(b"".join(client.commands_to_send()), 0)
    client.receive(b"".join(replies), 0)
    assert len(replies) == 2
    assert client.info.config == info.config
