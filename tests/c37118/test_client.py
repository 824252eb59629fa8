"""The client's state machine, against a scripted device on a fake clock."""

from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from c37118 import (
    ClientSession,
    Command,
    ConfigFrame,
    Configured,
    Data,
    Disconnected,
    FrameType,
    Problem,
    StreamInfo,
    fragment_config,
)
from c37118.gate import MAX_HELD_FRAMES
from tests.support import wire
from tests.support.wire import CHANGE, config_frame, data

OLD, WIDER, RENAMED = wire.config(2, 2), wire.config(3, 2), wire.config(2, 2, name="I")
OFF, ON, HEADER, CFG1, CFG2, CFG3 = list(Command)[:6]


class Bench:
    """`answers` maps a command to the device's reply. `stream` has the configurations and data reported."""

    def __init__(self, answers=None, info=None, idcode=wire.IDCODE, **options):
        self.session, self.answers = ClientSession(idcode, info, **options), answers or {}
        self.now, self.events, self.commands = 0.0, [], []
        self.take(self.session.start(0.0))

    def take(self, events):
        self.events += events
        for code in map(wire.code_of, self.session.commands_to_send()):
            self.commands.append(code)
            if reply := self.answers.get(code):
                self.receive(reply)

    def receive(self, *frames):
        self.take(self.session.receive(b"".join(frames), self.now))

    def wait(self, seconds):
        end = self.now + seconds
        while self.session.wake_at <= end:
            self.now = max(self.now, self.session.wake_at)
            self.take(self.session.tick(self.now))
        self.now = end

    def of(self, kind):
        return [event for event in self.events if isinstance(event, kind)]

    @property
    def stream(self):
        return [e.frame if isinstance(e, Data) else e.info.config for e in self.of(Data | Configured)]

    @property
    def problems(self):
        return " ".join(event.message for event in self.of(Problem))


def flowing(config=OLD, stat=0, **options):
    """A bench past its start, whose device now answers only by hand."""
    bench = Bench({CFG2: config_frame(config)}, **options)
    bench.wait(0.2)
    bench.receive(data(config, 0, stat))
    bench.answers, bench.events, bench.commands = {}, [], []
    return bench


def test_data_is_turned_on_though_header_and_cfg3_go_unanswered():
    bench = Bench({CFG2: config_frame(OLD), ON: data(OLD)})
    bench.wait(0.1)
    assert bench.commands == [CFG2, HEADER, CFG1, CFG3, ON]
    assert bench.stream == [OLD, data(OLD)]
    assert not bench.problems


def test_details_are_taken_when_offered():
    detailed = wire.config(2, 2, latitude=45.0)
    details = {HEADER: wire.wrap(0x11, b"hello"), CFG1: config_frame(WIDER, FrameType.CFG1)}
    bench = Bench(details | {CFG2: config_frame(OLD), CFG3: config_frame(detailed, FrameType.CFG3)})
    bench.wait(0.1)
    assert bench.events[-1].info == StreamInfo(wire.IDCODE, OLD, 1, "hello", WIDER, detailed)
    assert bench.stream == [OLD]


@pytest.mark.parametrize("text", [b"", b"early"])
def test_a_header_may_be_empty_or_come_before_any_configuration(text):
    bench = Bench({CFG2: wire.wrap(0x11, text) + config_frame(OLD)})
    assert bench.session.info.header == text.decode()


def test_data_between_the_request_and_the_reply_is_kept_with_its_arrival_time():
    bench = Bench()
    bench.receive(data(OLD, 0), data(OLD, 1))
    bench.wait(0.5)
    bench.receive(config_frame(OLD), data(OLD, 2))
    assert bench.stream == [OLD, *(data(OLD, k) for k in range(3))]
    assert [event.arrived for event in bench.of(Data)] == [0, 0, 0.5]


def test_a_device_that_answers_only_while_data_is_off_gets_it_turned_off():
    bench = flowing()
    bench.receive(data(OLD, 1, CHANGE))
    bench.wait(1.01)
    assert bench.commands == [CFG2, OFF]
    bench.answers = {CFG2: config_frame(OLD)}
    bench.wait(0.1)
    assert bench.commands[2:] == [CFG2, ON]
    assert bench.stream == [data(OLD, 1, CHANGE)]


def test_cfg3_in_fragments_serves_when_cfg2_goes_unanswered():
    fragments = fragment_config(ConfigFrame(idcode=wire.IDCODE, config=OLD, frame_type=FrameType.CFG3), 60)
    bench = Bench({CFG3: b"".join(fragments), ON: data(OLD)})
    bench.wait(2.5)
    assert bench.stream == [OLD, data(OLD)]


def test_cfg1_in_answer_to_a_cfg2_request_serves_with_a_warning():
    reply = config_frame(OLD, FrameType.CFG1)
    bench = Bench({CFG2: reply, CFG1: reply, ON: data(OLD)})
    bench.wait(0.1)
    assert bench.stream == [OLD, data(OLD)]
    assert "with CFG-1" in bench.problems


def test_a_cfg3_that_contradicts_the_cfg2_is_not_used():
    bench = Bench({CFG2: config_frame(OLD), CFG3: config_frame(WIDER, FrameType.CFG3), ON: data(OLD)})
    bench.wait(1)
    assert bench.stream == [OLD, data(OLD)]
    assert bench.session.info.cfg3 is None


def test_a_request_that_made_the_device_hang_up_is_not_made_again():
    bench = Bench({CFG2: config_frame(OLD), HEADER: wire.wrap(0x11, b""), CFG1: config_frame(OLD, FrameType.CFG1)})
    bench.wait(0.05)
    assert bench.commands[-1] == CFG3
    bench.commands, bench.answers[CFG2] = [], config_frame(WIDER)
    bench.take(bench.session.start(bench.now))
    bench.wait(0.1)
    assert bench.commands == [CFG2, HEADER, CFG1, ON]


def test_a_repeated_configuration_is_not_news():
    bench = flowing()
    bench.receive(config_frame(OLD), data(OLD, 1))
    assert (bench.events, bench.commands) == ([Data(data(OLD, 1), bench.now)], [])


@pytest.mark.parametrize("new", [WIDER, RENAMED])
def test_a_change_announced_ahead_starts_where_bit_10_falls(new):
    bench = flowing()
    bench.receive(data(OLD, 1, CHANGE), config_frame(OLD), data(OLD, 2, CHANGE), data(new, 3), data(new, 4))
    assert bench.commands == [CFG2, CFG2]
    bench.receive(config_frame(new))
    assert bench.stream == [data(OLD, 1, CHANGE), data(OLD, 2, CHANGE), new, data(new, 3), data(new, 4)]


@pytest.mark.parametrize("new", [WIDER, RENAMED])
def test_a_change_flagged_afterwards_starts_where_bit_10_rises(new):
    bench = flowing()
    bench.receive(data(new, 1, CHANGE), config_frame(new), data(new, 2, CHANGE))
    assert bench.stream == [new, data(new, 1, CHANGE), data(new, 2, CHANGE)]


@pytest.mark.parametrize("new", [WIDER, RENAMED])
@pytest.mark.parametrize("reply_at", [1, 2])
def test_a_change_that_overtakes_the_reply_leaves_earlier_frames_their_old_layout(new, reply_at):
    bench, frames = flowing(), [data(OLD, 1, CHANGE), data(new, 2), data(new, 3)]
    bench.receive(*frames[:reply_at], config_frame(new), *frames[reply_at:])
    assert bench.stream == [frames[0], new, *frames[1:]]


def test_a_change_is_reported_even_if_no_frame_follows():
    bench = flowing()
    bench.receive(data(RENAMED, 1, CHANGE), config_frame(RENAMED))
    bench.wait(1.1)
    assert bench.stream == [RENAMED, data(RENAMED, 1, CHANGE)]


def test_a_reply_that_may_be_older_than_the_last_edge_is_checked():
    bench = flowing()
    bench.receive(data(OLD, 1, CHANGE), data(OLD, 2), config_frame(OLD))
    assert bench.commands == [CFG2, CFG2]


def test_a_flapping_bit_10_loses_nothing_and_causes_no_storm_of_requests():
    bench, frames = flowing(), [data(OLD, k, CHANGE * (k % 2)) for k in range(1000)]
    bench.answers = {CFG2: config_frame(OLD)}
    for frame in frames:
        bench.receive(frame)
        bench.wait(0.02)
    assert bench.stream == frames
    assert len(bench.commands) <= 30


def test_filler_and_other_stat_bits_are_no_edge():
    bench, frames = flowing(), [data(OLD, k, stat) for k, stat in enumerate([0xFFFF, 0, 0xFBFF, 0x21F0])]
    bench.receive(*frames)
    assert (bench.stream, bench.commands) == (frames, [])


def test_a_new_size_alone_fetches_the_configuration():
    bench = flowing()
    bench.answers = {CFG2: config_frame(WIDER)}
    bench.receive(data(WIDER, 1))
    assert bench.stream == [WIDER, data(WIDER, 1)]


def test_one_stray_size_holds_up_nothing():
    bench = flowing()
    bench.receive(data(WIDER, 1), data(OLD, 2))
    bench.wait(1.5)
    assert (bench.stream, bench.commands) == ([data(OLD, 2)], [CFG2])
    assert bench.session.counters.dropped_frames == 1


def test_data_that_never_fits_is_named_and_causes_no_storm_of_requests():
    bench = flowing()
    bench.answers = {CFG2: config_frame(OLD)}
    for count in range(250):
        bench.receive(data(WIDER, count))
        bench.wait(0.02)
    assert bench.stream == []
    assert len(bench.commands) <= 4
    assert f"{WIDER.data_frame_size} bytes where the configuration needs {OLD.data_frame_size}" in bench.problems


def test_a_device_that_stops_answering_holds_up_its_data_only_once():
    bench = flowing()
    bench.receive(data(OLD, 1, CHANGE))
    bench.wait(3.5)
    bench.receive(data(OLD, 2))
    assert bench.stream == [data(OLD, 1, CHANGE), data(OLD, 2)]
    assert "already known" in bench.problems


def test_a_new_link_confirms_the_configuration_before_any_data():
    bench = flowing()
    bench.take(bench.session.start(bench.now))
    bench.receive(data(RENAMED, 1), config_frame(RENAMED))
    assert bench.stream == [RENAMED, data(RENAMED, 1)]


def test_a_slow_starter_keeps_its_link():
    bench = Bench({CFG2: config_frame(OLD)})
    bench.wait(8.1)
    bench.receive(data(OLD))
    assert OFF not in bench.commands
    assert (bench.stream, bench.of(Disconnected | Problem)) == ([OLD, data(OLD)], [])


@pytest.mark.parametrize("read_s", [0.05, 0.3, 1.0, 1.7, 2.5, 4.0])
def test_data_is_turned_on_at_a_device_that_obeys_only_the_first_command_of_each_slow_read(read_s):
    bench, taken, obeyed = Bench(), 0, None
    while obeyed != ON:
        obeyed = bench.commands[taken] if taken < len(bench.commands) else None
        taken = len(bench.commands)
        bench.wait(read_s if obeyed else 0.01)
        if obeyed == CFG2:
            bench.receive(config_frame(OLD))
        assert not bench.of(Disconnected)


def test_data_on_is_repeated_ever_less_often_and_not_once_data_has_come():
    bench, counts = Bench({CFG2: config_frame(OLD)}), []
    for seconds in 1.9, 0.3, 3.7, 0.3, 7.7:
        bench.wait(seconds)
        counts.append(bench.commands.count(ON))
    bench.receive(data(OLD))
    bench.wait(1.9)
    assert [*counts, bench.commands.count(ON)] == [1, 2, 2, 3, 3, 3]


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (wire.corrupt(config_frame(OLD)), "wrong checksum"),
        (b"HTTP/1.1 400 Bad Request\r\n\r\n", "no whole frame"),
        (config_frame(OLD)[:18], "no whole frame"),
    ],
)
def test_a_garbled_answer_is_not_called_silence(answer, cause):
    bench = Bench({CFG2: answer})
    bench.wait(31)
    assert cause in bench.problems
    assert cause in bench.of(Disconnected)[0].reason
    assert "IDCODE" not in bench.problems


def test_garbled_data_is_not_called_silence_but_silence_after_one_bad_frame_is():
    garbled, silent = flowing(), flowing()
    silent.receive(wire.corrupt(data(OLD, 1)))
    silent.wait(0.02)
    silent.receive(data(OLD, 2))
    for count in range(11):
        garbled.receive(wire.corrupt(data(OLD, count)))
        garbled.wait(1)
        silent.wait(1)
    assert "wrong checksum" in garbled.of(Disconnected)[0].reason
    assert silent.of(Disconnected) == [Disconnected("no data for 10 s")]


def test_silence_suggests_the_idcode():
    bench = Bench()
    bench.wait(4)
    assert "IDCODE is 7" in bench.problems


def test_a_half_open_link_is_probed_and_then_given_up():
    bench = flowing()
    bench.wait(9.9)
    assert (set(bench.commands), bench.events) == ({CFG2}, [])
    bench.wait(0.2)
    assert bench.events == [Disconnected("no data for 10 s")]


def test_a_device_that_forgot_its_client_has_data_turned_on_again():
    bench = flowing()
    bench.answers = {CFG2: config_frame(OLD)}
    bench.wait(2.1)
    assert bench.commands == [CFG2, ON]


def test_a_stream_of_one_frame_a_minute_is_not_silent():
    bench = flowing(replace(OLD, data_rate=-60))
    bench.wait(170)
    assert (bench.events, bench.commands) == ([], [])


def test_a_lost_data_on_datagram_is_sent_again():
    bench = Bench({CFG2: config_frame(OLD)}, reliable=False)
    bench.wait(2.5)
    assert bench.commands.count(ON) == 2


def test_spontaneous_data_waits_for_the_pushed_configuration_and_says_so():
    bench = Bench(spontaneous=True)
    bench.receive(data(OLD))
    bench.wait(3)
    assert "no configuration" in bench.problems
    bench.receive(config_frame(OLD))
    bench.wait(1)
    assert (bench.stream, bench.commands) == ([OLD, data(OLD)], [])


@pytest.mark.parametrize("spontaneous", [True, False])
def test_a_supplied_configuration_serves_a_source_that_sends_none(spontaneous):
    bench = Bench(info=StreamInfo(wire.IDCODE, OLD), spontaneous=spontaneous)
    bench.receive(data(OLD))
    bench.wait(0 if spontaneous else 3.5)
    assert bench.stream == [OLD, data(OLD)]


def test_only_the_newest_data_is_kept_without_a_configuration():
    bench = Bench(spontaneous=True)
    bench.receive(*(data(OLD, count) for count in range(MAX_HELD_FRAMES + 5)), config_frame(OLD))
    assert bench.stream[1] == data(OLD, 5)
    assert bench.session.counters.dropped_frames == 5


def test_other_streams_on_a_shared_port_are_left_alone():
    bench = Bench(spontaneous=True)
    for datagram in config_frame(WIDER, idcode=8), config_frame(OLD), data(OLD, idcode=8), data(OLD)[:20], data(OLD):
        bench.take(bench.session.receive_datagram(datagram, 0))
    assert bench.stream == [OLD, data(OLD)]
    assert "IDCODE 8, not 7" in bench.problems


@pytest.mark.parametrize(("raw", "message"), [(wire.wrap(0x83, b"ab"), "version 3"), (wire.wrap(0x31, b"ab"), "CFG2")])
def test_an_unusable_reply_is_reported_once(raw, message):
    bench = Bench({CFG2: raw})
    bench.wait(2)
    assert bench.problems.count(message) == 1


_KNOWN = [
    config_frame(c, form) for c in (OLD, WIDER, RENAMED) for form in (FrameType.CFG1, FrameType.CFG2, FrameType.CFG3)
]
_KNOWN += [data(c, 0, stat) for c in (OLD, WIDER) for stat in (0, CHANGE)] * 3


@given(st.lists(st.sampled_from(_KNOWN) | wire.any_frames() | st.floats(0, 12) | st.none(), max_size=25), st.booleans())
def test_whatever_a_device_does_data_always_fits_the_last_configuration(steps, spontaneous):
    bench = Bench(spontaneous=spontaneous)
    for step in steps:
        if step is None:
            bench.take(bench.session.start(bench.now))
        else:
            bench.wait(step) if isinstance(step, float) else bench.receive(step)
    bench.take(bench.session.stop(bench.now))
    size = None
    for item in bench.stream:
        if isinstance(item, bytes):
            assert len(item) == size
        else:
            size = item.data_frame_size
    counters = bench.session.counters
    assert counters.data_frames + counters.dropped_frames == sum(isinstance(s, bytes) and s[1] < 0x10 for s in steps)


@given(st.lists(st.sampled_from([*_KNOWN, data(OLD)[:9], data(OLD)[9:], data(OLD)[:-1] + b"?"]), max_size=25))
def test_taking_plain_frames_by_the_short_path_changes_nothing(reads):
    general, short = flowing(), flowing()
    for bench in general, short:
        bench.receive(data(OLD))
    assert short.session._plain.take(data(OLD), short.now)
    general.session.receive(data(OLD), general.now)
    for raw in reads:
        general.receive(raw)
        if short.session._plain.take(raw, short.now):
            short.events.append(Data(raw, short.now))
        else:
            short.receive(raw)
        general.wait(0.4)
        short.wait(0.4)
    assert (short.events, short.commands) == (general.events, general.commands)
    assert short.session.counters == general.session.counters
