"""A guest leaves a device's one data switch as it found it."""

from dataclasses import replace

from hypothesis import given
from hypothesis import strategies as st

from c37118 import ClientSession, Command, Data
from tests.support import wire

STEP_S = 0.05


def visit(was_on, data_rate, seconds, *, reaches_us=True, answers=True, shared=True, phase_s=0.0):
    """Returns each state that the switch was put in, and how many data frames the guest got."""
    config = replace(wire.config(1), data_rate=data_rate)
    session = ClientSession(wire.IDCODE, guest=True, shared=shared)
    switch, events, next_frame_at = [was_on], session.start(0.0), phase_s

    def obey(now):
        for command in map(wire.code_of, session.commands_to_send()):
            if command in (Command.DATA_ON, Command.DATA_OFF):
                switch.append(command == Command.DATA_ON)
            elif command == Command.SEND_CFG2 and (answers or not switch[-1]):
                events.extend(session.receive(wire.config_frame(config), now))

    for step in range(round(seconds / STEP_S)):
        now = step * STEP_S
        if now >= next_frame_at:
            next_frame_at += 1 / config.schedule.rate
            if switch[-1] and reaches_us:
                events.extend(session.receive(wire.data(config, 0), now))
        if now >= session.wake_at:
            events.extend(session.tick(now))
        obey(now)
    session.stop(seconds)
    obey(seconds)
    return switch, sum(isinstance(event, Data) for event in events)


@given(
    data_rate=st.sampled_from([60, 30, 10, 1, -2, -5]),
    seconds=st.floats(0, 15),
    phase=st.floats(0, 1),
    reaches_us=st.booleans(),
    answers=st.booleans(),
)
def test_a_stream_that_was_on_is_never_turned_off(data_rate, seconds, phase, reaches_us, answers):
    phase_s = phase * max(1 / data_rate, -data_rate)
    switch, _ = visit(True, data_rate, seconds, reaches_us=reaches_us, answers=answers, phase_s=phase_s)
    assert all(switch)


@given(data_rate=st.sampled_from([60, 30, 10, 1]), shared=st.booleans())
def test_a_stream_that_was_off_is_taken_and_turned_off_again(data_rate, shared):
    switch, frames = visit(False, data_rate, 6, shared=shared)
    assert switch == [False, True, False]
    assert frames >= 2


def test_a_device_that_answers_only_when_off_is_paused_on_the_guest_s_own_connection_and_left_on():
    switch, frames = visit(True, 10, 5, answers=False, shared=False)
    assert switch == [True, False, True]
    assert frames > 40
