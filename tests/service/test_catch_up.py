"""A client that was away gets what it missed, in order, and then the live stream."""

import asyncio
import socket
import ssl
import struct
import sys
from itertools import islice

import pytest
import trustme

from c37118 import Command, FrameType, decode_frame
from c37118.framing import type_of
from pdc_filter.errors import PdcFilterError
from pdc_filter.service import catch_up
from pdc_filter.service.service import Service
from tests.support.live import HOST, PATIENT, RATE, said, settings, until
from tests.support.rig import Device

CATCHING = PATIENT | {"name": "out", "catch_up_s": 600}
only_linux = pytest.mark.skipif(sys.platform != "linux", reason="elsewhere, a client is sent more than it missed")


@pytest.fixture(autouse=True)
def no_overlap(monkeypatch):
    monkeypatch.setattr(catch_up, "OVERLAP_S", 0.0)
    monkeypatch.setattr(catch_up, "_SAMPLE_S", 0.01)


async def play(service, pmu, ticks):
    """Until they have left."""
    frames = service.status().engine.outputs["out"].frames + len(ticks)
    await pmu.play(ticks)
    await until(lambda: service.status().engine.outputs["out"].frames == frames)


async def ticks_of(historian, last, device=None):
    device = device or Device(rate=RATE)
    await until(lambda: device.data(last) in historian.data)
    return [device.tick_of(raw) for raw in historian.data]


async def acknowledged(service):
    keeper = service._driver.outlets["out"]._catch_up
    await until(lambda: all(client.taken_us == keeper._newest_us for client in keeper._clients.values()))


async def leave(service, historian):
    clients = service.status().outputs["out"].clients
    await acknowledged(service)
    historian.transport.close()
    await until(lambda: service.status().outputs["out"].clients < clients)


@only_linux
@pytest.mark.parametrize("scheme", ["tcp", "tls"])
async def test_a_new_host_gets_all_and_a_known_one_what_it_missed(bench, tmp_path, scheme):
    pmu, output, options = await bench.pmu(), CATCHING, {}
    if scheme == "tls":
        authority, options = trustme.CA(), {"ssl": ssl.create_default_context()}
        authority.configure_trust(options["ssl"])
        authority.issue_cert(HOST).private_key_and_cert_chain_pem.write_to_path(tmp_path / "own.pem")
        output = output | {"listen": f"tls://{HOST}:0", "tls": {"certificate": tmp_path / "own.pem"}}
    service = await bench.service(pmu, output)
    await play(service, pmu, range(10))
    for first in 0, 30:
        playing = asyncio.create_task(play(service, pmu, range(first + 10, first + 30)))
        historian = await bench.historian(service, **options)
        await playing
        assert await ticks_of(historian, first + 29) == list(range(first, first + 30))
        await leave(service, historian)
        await play(service, pmu, range(first + 30, first + 40))


async def test_turning_data_off_and_on_neither_loses_nor_repeats(bench, monkeypatch):
    monkeypatch.setattr(catch_up, "OVERLAP_S", 3.0)
    pmu = await bench.pmu()
    service = await bench.service(pmu, CATCHING)
    historian = await bench.historian(service)
    playing = asyncio.create_task(pmu.play(range(60)))
    while not playing.done():
        for command in Command.DATA_OFF, Command.DATA_ON:
            historian.ask(command)
            await asyncio.sleep(0.06)
    assert await ticks_of(historian, 59) == list(range(60))


@pytest.mark.posix
async def test_what_a_killed_consumer_had_not_read_is_sent_again(bench):
    pmu = await bench.pmu()
    service = await bench.service(pmu, CATCHING)
    hung = await bench.historian(service)
    hung.transport.pause_reading()
    await play(service, pmu, range(20))
    hung.transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    await asyncio.sleep(0.1)  # for its host to be seen to have taken them
    hung.transport.abort()
    await until(lambda: not service.status().outputs["out"].clients)
    assert await ticks_of(await bench.historian(service), 19) == list(range(20))


@only_linux
async def test_two_consumers_on_one_host_each_get_what_they_missed(bench):
    pmu = await bench.pmu()
    service = await bench.service(pmu, CATCHING)
    historians = [await bench.historian(service) for _ in range(2)]
    for turn, historian in enumerate(historians):
        await play(service, pmu, range(10 * turn, 10 * turn + 10))
        await leave(service, historian)
    await play(service, pmu, range(20, 30))
    for _ in historians:
        assert await ticks_of(await bench.historian(service), 29) == list(range(10, 30))
        await acknowledged(service)


@only_linux
async def test_with_the_archive_it_works_across_a_restart_with_each_configuration_before_its_data(bench, tmp_path):
    old, new = Device(rate=RATE), Device(["VIV"], rate=RATE)
    pmu = await bench.pmu(old)
    kept = settings(pmu, CATCHING, archive={"folder": tmp_path})
    async with Service(kept) as service:
        historian = await bench.historian(service)
        await play(service, pmu, range(10))
        await leave(service, historian)
        await play(service, pmu, range(10, 20))
    await until(lambda: not pmu.streaming)
    pmu.device = new
    async with Service(kept) as service:
        await play(service, pmu, range(20, 30))
        historian = await bench.historian(service)
        await play(service, pmu, range(30, 40))
        await until(lambda: new.data(39) in historian.data)
    assert historian.data == [(old if tick < 20 else new).data(tick) for tick in range(10, 40)]
    size = None
    for raw in historian.frames:
        size = decode_frame(raw).config.data_frame_size if type_of(raw) == FrameType.CFG2 else size
        assert type_of(raw) != FrameType.DATA or len(raw) == size


@pytest.mark.parametrize("limit", ["memory", "age"])
async def test_it_keeps_only_so_much(bench, monkeypatch, limit):
    pmu = await bench.pmu()
    if limit == "memory":
        monkeypatch.setattr(catch_up, "MEMORY_BYTES", 10 * (len(pmu.device.data(0)) + catch_up._BYTES_PER_FRAME))
    service = await bench.service(pmu, CATCHING)
    await play(service, pmu, range(20))
    if limit == "age":
        later_us = catch_up.now_us() + 601 * 10**6
        for module in "catch_up", "outlet":
            monkeypatch.setattr(f"pdc_filter.service.{module}.now_us", lambda: later_us)
    await play(service, pmu, range(20, 30))
    await asyncio.sleep(0.05)
    assert await ticks_of(await bench.historian(service), 29) == list(range(20, 30))


async def test_a_client_that_does_not_read_its_past_holds_up_no_one_and_takes_no_memory(bench, logs, monkeypatch):
    pmu = await bench.pmu(Device(["V" * 2000], rate=RATE))
    service = await bench.service(pmu, CATCHING | {"max_queue_mb": 0.1}, repair={"method": "hold"})
    live, outlet = await bench.historian(service), service._driver.outlets["out"]
    await play(service, pmu, range(2))
    await ticks_of(live, 1, pmu.device)
    outlet._catch_up._left[HOST] = [0]  # as if a consumer had left long ago
    for _ in range(1500):
        outlet._keep_frame(pmu.device.data(1))
    stalled = await bench.historian(service, configured=False)
    stalled.transport.pause_reading()
    await play(service, pmu, range(2, 60))
    assert await ticks_of(live, 59, pmu.device) == list(range(60))
    status = service.status().outputs["out"]
    assert (status.clients, status.dropped) == (2, 0)
    assert max(client.queued_bytes for client in outlet.listeners[0].server.clients) < 40_000
    assert len(said(logs, "a client has caught up")) == 1
    monkeypatch.setattr(catch_up, "_STALLED_S", 0.0)
    await until(lambda: service.status().outputs["out"].dropped)


async def test_captures_that_are_begun_during_a_long_catch_up_are_not_skipped(bench, tmp_path, monkeypatch):
    """Each look at the archive finds only a few more frames."""
    read_back = catch_up.read_back
    monkeypatch.setattr(catch_up, "read_back", lambda *place: islice(read_back(*place), 7))
    monkeypatch.setattr(catch_up, "MEMORY_BYTES", 1000)
    pmu = await bench.pmu()
    service = await bench.service(pmu, CATCHING, archive={"folder": tmp_path})
    await play(service, pmu, range(40))
    await until(lambda: len(list(read_back(tmp_path / "output-out", 0))) == 40)
    assert await ticks_of(await bench.historian(service), 39) == list(range(40))


async def test_a_reload_turns_it_on_and_off_under_a_client(bench):
    pmu = await bench.pmu()
    service = await bench.service(pmu, CATCHING | {"catch_up_s": 0})
    historian = await bench.historian(service)
    for turn, seconds in enumerate([60, 0, 60]):
        await play(service, pmu, range(10 * turn, 10 * turn + 10))
        await service.reload(settings(pmu, CATCHING | {"catch_up_s": seconds}))
    await play(service, pmu, range(30, 40))
    assert await ticks_of(historian, 39) == list(range(40))
    with pytest.raises(PdcFilterError, match="only a client over TCP or TLS"):
        settings(pmu, CATCHING | {"listen": f"udp://{HOST}:0"})
