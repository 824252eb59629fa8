import asyncio
import math
from dataclasses import replace
from itertools import islice

import pytest

from c37118 import ConfigFrame, DataFrame, decode_frame
from c37118.aio import Client, Server
from pdc_filter.service.replay import Player, cues
from tests.support import wire
from tests.support.loopback import Recorder, until


def recording(slots, config=None, offset=0.0):
    config = config or wire.config()
    stamps = (config.schedule.stamp(slot, offset) for slot in slots)
    body = bytes(config.data_frame_size - 16)
    frames = [DataFrame(idcode=wire.IDCODE, soc=soc, fracsec=fracsec, body=body).encode() for soc, fracsec in stamps]
    return [ConfigFrame(idcode=wire.IDCODE, config=config), *frames]


def data_cues(frames, count=None, **options):
    return list(islice((cue for cue in cues(lambda: frames, **options) if isinstance(cue[1], bytes)), count))


@pytest.mark.parametrize(
    ("slots", "periods"),
    [
        ([100, 101, 105], [0, 1, 5]),  # a hole is kept
        ([100, 101, 101, 103, 102, 104], [0, 1, 1, 3, 3, 4]),  # a repeat and a straggler
        ([100, 101, 90_000, 102, 103], [0, 1, 2, 3, 4]),  # a wild timestamp
        ([100, 50, 51, 52, 53, 54], [0, 0, 0, 0, 1, 2]),  # a repeated second
    ],
)
def test_frames_are_due_by_their_timestamps_and_never_stall(slots, periods):
    assert [50 * at_s for at_s, _ in data_cues(recording(slots))] == pytest.approx(periods)


@pytest.mark.parametrize("rate", [50, 60, -5])
@pytest.mark.parametrize("time_base", [1_000_000, 16_777_215])
def test_a_loop_goes_on_as_the_device_would_have(rate, time_base):
    config = replace(wire.config(rate=rate), time_base=time_base)
    first = config.schedule.slot(wire.START, 0) + 3
    looped = data_cues(recording(range(first, first + 7), config), 700, loop=True)
    assert [frame for _, frame in looped] == recording(range(first, first + 700), config)[1:]
    assert looped[-1][0] == pytest.approx(699 / config.schedule.rate)


def test_a_loop_keeps_a_device_s_offset_from_the_schedule():
    looped = data_cues(recording(range(3), offset=0.1), 9, loop=True)
    assert [frame for _, frame in looped] == recording(range(9), offset=0.1)[1:]


def test_a_loop_of_no_data_ends():
    assert data_cues(recording([]), loop=True) == []


def test_a_new_idcode_goes_on_every_frame():
    (_, config), (_, data) = cues(lambda: recording([1]), idcode=9)
    assert config.idcode == decode_frame(data).idcode == 9


async def test_play_starts_with_the_first_client_and_carries_a_change():
    seen, first, second = Recorder(), recording(range(50)), recording(range(50, 100), wire.config(2))
    async with Server("tcp://:0/7") as server:
        player = Player(server, math.inf)
        playing = asyncio.create_task(player.play(cues(lambda: first + second)))
        await asyncio.sleep(0.02)
        assert player.frames == 0
        async with Client(str(server.endpoint), seen):
            await playing
            await until(lambda: len(seen.frames) == 100)
    assert seen.stream == [first[0].config, *first[1:], second[0].config, *second[1:]]


async def test_no_frame_leaves_before_its_time():
    loop, times = asyncio.get_running_loop(), []
    async with Server("tcp://:0/7") as server, Client(str(server.endpoint), Recorder()):
        began = loop.time()
        await Player(server, 5, lambda _: times.append(loop.time())).play(cues(lambda: recording([0, 75])))
    assert times[1] - began >= 0.3
