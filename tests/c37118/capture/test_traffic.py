"""Reassembly, defragmentation, and which connections make one stream."""

import random
import struct
from collections import defaultdict
from itertools import chain, pairwise

import dpkt
import pytest
from hypothesis import given
from hypothesis import strategies as st

from c37118 import Command, CommandFrame
from tests.support import packets as p

CONFIG, DATA = p.config_frame(), p.data_frames(400)
FRAMES = [CONFIG, *DATA[:8]]
BYTES = b"".join(FRAMES)
SECOND_PORT = (p.CONSUMER[0], 40001)


def by_stream(frames):
    streams = defaultdict(list)
    for frame in frames:
        streams[frame.stream].append(frame.raw)
    return list(streams.values())


def interleaved(*runs):
    return list(chain.from_iterable(zip(*runs, strict=True)))


def syn(sequence):
    return p.tcp(b"", sequence, flags=dpkt.tcp.TH_SYN | dpkt.tcp.TH_ACK)


@given(
    cuts=st.sets(st.integers(1, len(BYTES) - 1), max_size=20),
    resent=st.lists(st.tuples(st.integers(0, len(BYTES)), st.integers(1, 200)), max_size=5),
    initial=st.sampled_from([0, 2**31 - 100, 2**32 - 100]),
    shuffler=st.randoms(use_true_random=False),
)
def test_any_cuts_order_overlap_and_wrap_give_the_same_frames(read, cuts, resent, initial, shuffler):
    spans = [*pairwise([0, *sorted(cuts), len(BYTES)]), *((at, at + size) for at, size in resent)]
    shuffler.shuffle(spans)
    frames, reader = read(p.pcap([syn(initial), *(p.tcp(BYTES[a:b], initial + 1 + a) for a, b in spans)]))
    assert (by_stream(frames), reader.warnings, reader.crc_errors) == ([FRAMES], [], {})


def test_capture_may_start_in_the_middle_of_a_frame(read):
    frames, _ = read(p.pcap([p.tcp(BYTES[at : at + 50], at) for at in range(11, len(BYTES), 50)]))
    assert by_stream(frames) == [FRAMES[1:]]


def test_frames_behind_a_retransmission_arrive_with_it(read):
    first, second, third = p.tcp_run(DATA[:3])
    frames, _ = read(p.pcap([first, third, second]))
    assert [round(frame.time_s - p.START_S, 3) for frame in frames] == [0, 0.04, 0.04]


@pytest.mark.parametrize("count", [5, 400], ids=["at the end of the file", "after a wait"])
def test_hole_costs_only_its_own_frame(read, count):
    packets = p.tcp_run(DATA[:count])
    frames, reader = read(p.pcap(packets[:2] + packets[3:]))
    assert by_stream(frames) == [DATA[:2] + DATA[3:count]]
    assert frames[2].time_s == pytest.approx(p.START_S + 0.04, abs=1e-6)
    assert ["lacks TCP segments" in line for line in reader.warnings] == [True]


def test_acknowledged_hole_is_not_waited_for(read):
    first, _, third = p.tcp_run(DATA[:3], 0)
    acknowledgement = p.tcp(b"", 0, p.CONSUMER, p.DEVICE, ack=3 * len(DATA[0]))
    frames, _ = read(p.pcap([first, third, acknowledgement, p.udp(p.config_frame(9))]))
    assert [frame.stream.idcode for frame in frames] == [7, 7, 9]


@pytest.mark.parametrize("late_s", [6.5, 200])
@pytest.mark.parametrize("lost", [0, 3], ids=["the configuration", "a data frame"])
def test_late_retransmission_fills_its_hole(read, late_s, lost):
    packets = p.tcp_run(FRAMES, 1)
    still_missing = p.tcp(b"", 0, p.CONSUMER, p.DEVICE, ack=1 + len(b"".join(FRAMES[:lost])))
    packets = [syn(0), *packets[:lost], *packets[lost + 1 :], still_missing, still_missing, packets[lost]]
    late = int(late_s * 50)
    frames, reader = read(p.pcap(packets, ticks=[*range(len(FRAMES) + 1), late - 1, late]))
    assert (by_stream(frames), reader.warnings) == ([FRAMES], [])
    assert frames[-1].time_s == p.START_S + late_s


def test_segment_mirrored_after_its_acknowledgement_is_kept(read):
    first, second, third = p.tcp_run(DATA[:3], 0)
    acknowledgement = p.tcp(b"", 0, p.CONSUMER, p.DEVICE, ack=3 * len(DATA[0]))
    frames, reader = read(p.pcap([first, third, acknowledgement, second]))
    assert (by_stream(frames), reader.warnings) == ([DATA[:3]], [])


def test_frames_behind_a_hole_stay_ahead_of_the_next_connection(read):
    packets = p.tcp_run(DATA[:9]) + p.tcp_run(DATA[9:], destination=SECOND_PORT)
    assert by_stream(read(p.pcap(packets[:5] + packets[6:]))[0]) == [DATA[:5] + DATA[6:]]


def test_holes_hold_only_so_much(read, monkeypatch):
    monkeypatch.setattr("c37118.capture.flows._MAX_HELD_BYTES", 10_000)
    packets = p.tcp_run(DATA)
    assert by_stream(read(p.pcap([packets[0], *packets[2:], packets[1]]))[0]) == [DATA[:1] + DATA[2:]]


@pytest.mark.parametrize("handshake", [[syn(999)], []], ids=["handshake", "handshake missed"])
@pytest.mark.parametrize("count", [5, 200], ids=["at once", "later"])
def test_second_connection_may_reuse_the_sequence_numbers(read, handshake, count):
    connections = [handshake + p.tcp_run(DATA[first : first + count]) for first in (0, count)]
    frames, reader = read(p.pcap([*connections[0], *connections[1]]))
    assert (by_stream(frames), reader.warnings) == ([DATA[: 2 * count]], [])


def test_files_joined_end_to_end_give_both_in_either_order(read):
    early = p.pcap([syn(999), *p.tcp_run(DATA[:99])])
    late = p.pcap([syn(999), *p.tcp_run(DATA[300:])], order=">", nanoseconds=True, ticks=range(299, 400))
    assert by_stream(read(early + late)[0]) == [DATA[:99] + DATA[300:]]
    assert by_stream(read(late + early)[0]) == [DATA[300:] + DATA[:99]]


def test_every_packet_seen_twice_is_one_connection(read):
    packets = [syn(999), *p.tcp_run(FRAMES)]
    frames, reader = read(p.pcap([packets[0], *interleaved(packets[1:], packets[:-1])]))
    assert (by_stream(frames), reader.warnings) == ([FRAMES], [])


def test_bad_crc_is_counted_against_its_stream(read):
    frames, reader = read(p.pcap(p.tcp_run([DATA[0], DATA[1][:-1] + b"?", DATA[2]])))
    assert by_stream(frames) == [[DATA[0], DATA[2]]]
    assert reader.crc_errors == {frames[0].stream: 1}


@pytest.mark.parametrize("version", [4, 6])
def test_fragments_join_in_any_order(read, version):
    ends = (p.DEVICE, p.CONSUMER) if version == 4 else (("2001:db8::1", 1), ("2001:db8::2", 2))
    large = p.config_frame(phasors=200)
    datagram = p.udp_datagram(large, *ends)

    def fragment(at):
        piece, more = datagram[at : at + 1400], at + 1400 < len(datagram)
        if version == 6:
            return p.ip(44, struct.pack(">BxHI", 17, at | more, 5) + piece, *ends)
        return p.ip(17, piece, *ends, id=5, _flags_offset=more << 13 | at // 8)

    assert by_stream(read(p.pcap([fragment(at) for at in (2800, 0, 0, 1400)]))[0]) == [[large]]


def test_streams_are_found_on_any_port_among_other_traffic(read):
    noise = random.Random(0)
    chatter = [p.udp(noise.randbytes(60), ("10.9.9.9", port)) for port in range(1, 3000)]
    download = p.tcp_run([noise.randbytes(1400) for _ in range(300)], source=("10.9.9.9", 4712))
    packets = [p.tcp(BYTES[at : at + 100], at, source=("10.0.0.1", 443)) for at in range(0, len(BYTES), 100)]
    frames, reader = read(p.pcap(packets[:1] + chatter + download + packets[1:]))
    assert (by_stream(frames), reader.crc_errors) == ([FRAMES], {})
    assert str(frames[0].stream) == "IDCODE 7, tcp 10.0.0.1:443 to 10.0.0.2:40000"


def test_commands_make_no_stream(read):
    command = p.tcp(CommandFrame(idcode=7, command=Command.DATA_ON).encode(), 0, p.CONSUMER, p.DEVICE)
    assert by_stream(read(p.pcap([command, *p.tcp_run(FRAMES)]))[0]) == [FRAMES]


@pytest.mark.parametrize(
    "again",
    [
        p.tcp_run(FRAMES, destination=SECOND_PORT),
        p.tcp_run(FRAMES, source=(p.DEVICE[0], 5555)),
        [syn(9), *p.tcp_run(FRAMES, 10)],
        p.tcp_run(FRAMES, 3_000_000_000),
    ],
    ids=["consumer connects", "device connects", "same ports", "same ports, handshake missed"],
)
def test_reconnection_continues_the_stream(read, again):
    assert by_stream(read(p.pcap(p.tcp_run(FRAMES) + again))[0]) == [2 * FRAMES]


@pytest.mark.parametrize("other", [SECOND_PORT, ("10.0.0.3", 40000)], ids=["same host", "another host"])
def test_two_consumers_are_two_streams_in_capture_order(read, other):
    frames, _ = read(p.pcap(interleaved(p.tcp_run(DATA), p.tcp_run(DATA, destination=other))))
    assert by_stream(frames) == [DATA, DATA]
    assert [frame.raw for frame in frames] == interleaved(DATA, DATA)


def test_second_consumer_may_join_late(read):
    first, second = p.tcp_run(DATA), p.tcp_run(DATA[350:], destination=SECOND_PORT)
    assert by_stream(read(p.pcap(first[:350] + interleaved(first[350:], second)))[0]) == [DATA, DATA[350:]]


def test_configuration_by_tcp_belongs_to_data_by_udp(read):
    data = [p.udp(frame, (p.DEVICE[0], 4713), ("239.1.1.1", 4713)) for frame in DATA]
    asked_again = p.tcp(CONFIG, 5, destination=SECOND_PORT)
    frames, _ = read(p.pcap([p.tcp(CONFIG, 0), *data[:390], asked_again, *data[390:]]))
    assert by_stream(frames) == [[CONFIG, *DATA[:390], CONFIG, *DATA[390:]]]
    assert frames[0].stream.transport == "udp"


def test_idcodes_sharing_a_connection_are_separate_streams(read):
    other = p.data_frames(8, idcode=8)
    assert by_stream(read(p.pcap(p.tcp_run(interleaved(DATA[:8], other))))[0]) == [DATA[:8], other]
