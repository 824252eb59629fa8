"""What a server lets its clients do, tried with bare sockets on the loopback interface."""

import asyncio
import ctypes
import socket
import struct
import sys
from contextlib import ExitStack, suppress
from dataclasses import replace

import pytest

from c37118 import EndpointError, Format, PhasorChannel, PmuConfig, StreamInfo
from c37118.aio import Client, Limits, Server
from c37118.config import FLOAT_POLAR
from tests.support import wire
from tests.support.loopback import HOST, Recorder, until

CONFIG = wire.config(1000)
INFO = StreamInfo(wire.IDCODE, CONFIG)
ON, CFG2, CFG3 = wire.command(2), wire.command(5), wire.command(6)
INTEGERS = PmuConfig("A", 1, (PhasorChannel("V", scale=9.155),), format=Format(0))
OTHER_HOST = "127.0.0.2"


@pytest.fixture
def call():
    """Connects a socket that never reads, and sends some bytes."""
    with ExitStack() as stack:

        def call(server, data=b"", host=HOST):
            sock = stack.enter_context(
                socket.socket(type=socket.SOCK_STREAM if server.endpoint.ordered else socket.SOCK_DGRAM)
            )
            sock.bind((host, 0))
            sock.connect((HOST, server.endpoint.port))
            sock.send(data)
            return sock

        yield call


@pytest.mark.parametrize("scheme", ["tcp", pytest.param("udp", marks=pytest.mark.posix)])  # Wine sends from 127.0.0.1
async def test_an_address_off_the_allow_list_is_not_even_parsed(scheme, call):
    seen = Recorder()
    async with Server(f"{scheme}://:0?allow={OTHER_HOST}", handler=seen) as server:
        server.set_config(INFO)
        call(server, ON)
        await until(lambda: server.counters.refused_address)
        assert (server.clients, server.counters.commands) == ([], 0)
        call(server, ON, OTHER_HOST)
        await server.wait_for_client()
    assert seen.problems == ["refused 127.0.0.1, which is not on the allow-list"]


async def test_commanded_udp_beyond_loopback_needs_an_allow_list():
    with pytest.raises(EndpointError, match="needs an allow-list"):
        await Server("udp://0.0.0.0:0").start()


async def test_a_datagram_that_is_no_command_wins_no_place(call):
    async with Server("udp://:0") as server:
        server.set_config(INFO)
        for datagram in b"x", wire.corrupt(ON), wire.wrap(0x11, b"text"), ON:
            call(server, datagram)
        await server.wait_for_client()
        assert server.counters.accepted == 1


@pytest.mark.parametrize("scheme", ["tcp", "udp"])
async def test_clients_past_the_cap_are_refused_until_it_is_raised(scheme, call):
    async with Server(f"{scheme}://:0", limits=Limits(max_clients=1)) as server:
        call(server, ON)
        call(server, ON)
        await until(lambda: server.counters.refused_full == 1)
        server.set_limits(Limits(max_clients=2))
        call(server, ON)
        await until(lambda: len(server.clients) == 2)


@pytest.mark.parametrize("scheme", ["tcp", "udp"])
@pytest.mark.parametrize(("said", "quiet_s"), [(wire.command(5, idcode=1), 1.5), (CFG2, 6)])
async def test_a_client_that_takes_no_data_gives_its_place_to_a_new_one(scheme, said, quiet_s, call, monkeypatch):
    loop = asyncio.get_running_loop()
    async with Server(f"{scheme}://:0", limits=Limits(max_clients=2)) as server:
        server.set_config(INFO)
        call(server, ON)
        call(server, said)
        await until(lambda: server.counters.commands == 2)
        call(server, ON)
        await until(lambda: server.counters.refused_full == 1)
        monkeypatch.setattr(loop, "time", lambda clock=loop.time: clock() + quiet_s)
        call(server, ON)
        await until(lambda: [client.streaming for client in server.clients] == [True, True])
        call(server, ON)
        await until(lambda: server.counters.refused_full == 2)
        assert server.counters.dropped_idle == 1


async def test_a_listener_like_that_of_windows_outlives_a_failed_accept(call, monkeypatch):
    loop, errors = asyncio.get_running_loop(), [ConnectionResetError(), OSError()]

    async def failing(sock, accept=loop.sock_accept):
        if errors:
            raise errors.pop()
        return await accept(sock)

    monkeypatch.setattr("c37118.aio.listening._closes_on_error", lambda _: True)
    monkeypatch.setattr(loop, "sock_accept", failing)
    async with Server("tcp://:0") as server:
        server.set_config(INFO)
        call(server, ON)
        await server.wait_for_client()
    assert errors == []
    async with Server(server.endpoint) as again:
        assert again.endpoint == server.endpoint


@pytest.mark.parametrize("early", [False, True])
@pytest.mark.parametrize(
    ("pmu", "requests", "warning"),
    [
        (INTEGERS, CFG3, "does not apply"),
        (INTEGERS, CFG2 + CFG3, ""),
        (replace(INTEGERS, format=FLOAT_POLAR), CFG3, ""),
        (wire.config(5000).pmus[0], CFG3, "cannot join"),
    ],
    ids=["integers", "integers by CFG-2", "floats", "wide"],
)
async def test_a_client_that_asks_as_openpdc_does_is_warned_of_once(pmu, requests, warning, early, call):
    seen, info = Recorder(), StreamInfo(wire.IDCODE, replace(CONFIG, pmus=(pmu,)))
    async with Server("tcp://:0", handler=seen) as server:
        if not early:
            server.set_config(info)
        call(server, requests + ON)
        await until(lambda: server.counters.commands >= 2)
        server.set_config(info)
    assert [warning in problem for problem in seen.problems] == [True] * bool(warning)


async def test_a_new_allow_list_drops_only_those_that_it_leaves_out(call):
    async with Server("tcp://:0") as server:
        call(server)
        call(server, host=OTHER_HOST)
        await until(lambda: len(server.clients) == 2)
        server.set_limits(Limits(allow=[OTHER_HOST]))
        assert [client.address.split(":")[0] for client in server.clients] == [OTHER_HOST]


async def test_a_stalled_client_is_dropped_and_the_other_misses_nothing(call):
    seen, sent = Recorder(), []
    async with Server("tcp://:0/7", limits=Limits(queue_bytes=100_000)) as server, Client(str(server.endpoint), seen):
        server.set_config(INFO)
        call(server, ON)
        await until(lambda: sum(client.streaming for client in server.clients) == 2)
        while not server.counters.dropped_slow:
            for _ in range(8):
                sent.append(wire.data(CONFIG, len(sent)))
                server.send(sent[-1])
            await until(lambda: len(seen.frames) == len(sent))
        assert len(server.clients) == 1
    assert seen.frames == sent


async def test_an_idle_client_loses_its_place_but_a_streaming_one_does_not(call):
    async with Server("tcp://:0") as server:
        server.set_config(INFO)
        call(server, ON)
        call(server, b"noise")
        await until(lambda: [client.streaming for client in server.clients] == [True, False])
        server.set_limits(Limits(idle_s=0.01))
        await until(lambda: server.counters.dropped_idle)
        assert [client.streaming for client in server.clients] == [True]


async def test_a_full_udp_server_gives_a_silent_client_s_place_to_a_new_one(call):
    async with Server("udp://:0", limits=Limits(max_clients=1, idle_s=0.01)) as server:
        server.set_config(INFO)
        call(server, ON)
        await server.wait_for_client()
        await asyncio.sleep(0.03)
        assert len(server.clients) == 1
        port = call(server, ON).getsockname()[1]
        await until(lambda: server.clients[0].address == f"{HOST}:{port}")


async def test_a_flooding_client_is_dropped(call):
    async with Server("tcp://:0") as server:
        call(server, CFG2 * 1000)
        await until(lambda: server.counters.dropped_flooding == 1)
        assert server.clients == []


async def test_a_wrong_idcode_is_reported_with_the_right_one(call):
    seen = Recorder()
    async with Server("tcp://:0", handler=seen) as server:
        server.set_config(INFO)
        call(server, wire.command(5, idcode=1))
        await until(lambda: seen.problems)
    assert "asks for IDCODE 1, but this stream is 7" in seen.problems[0]


async def test_a_frame_too_large_for_a_datagram_is_counted(call):
    async with Server("udp://:0") as server:
        server.set_config(INFO)
        call(server, ON)
        await server.wait_for_client()
        server.send(wire.wrap(0x01, bytes(65_519)))
        assert server.counters.unsent_datagrams == 1


@pytest.mark.parametrize("scheme", ["tcp", "udp"])
async def test_a_port_in_use_is_named(scheme):
    async with Server(f"{scheme}://:0") as first:
        with pytest.raises(EndpointError, match=f"{first.endpoint.port}: address already in use"):
            await Server(first.endpoint).start()


def fall_deaf(sock):
    """Have the system drop every packet for this socket, as if its cable were pulled."""
    drop_all = ctypes.create_string_buffer(struct.pack("HBBI", 0x06, 0, 0, 0))  # the BPF program "return 0"
    so_attach_filter = 26
    sock.setsockopt(socket.SOL_SOCKET, so_attach_filter, struct.pack("HP", 1, ctypes.addressof(drop_all)))


@pytest.mark.skipif(sys.platform != "linux", reason="other systems give up on a silent host by themselves")
async def test_a_streaming_client_whose_host_vanishes_is_dropped_and_one_that_pauses_is_not(call, monkeypatch):
    monkeypatch.setattr("c37118.aio.channels._VANISHED_S", 0.3)
    monkeypatch.setattr("c37118.aio.server._SWEEP_S", 0.05)
    seen, frame = Recorder(), wire.data(CONFIG, 0)
    async with Server("tcp://:0", handler=seen, limits=Limits(queue_bytes=1 << 30)) as server:
        server.set_config(INFO)
        paused = call(server, ON)
        await server.wait_for_client()
        while not server.clients[0].queued_bytes:
            server.send(frame)
        await asyncio.sleep(0.5)
        deaf = call(server, ON)
        await until(lambda: sum(client.streaming for client in server.clients) == 2)
        fall_deaf(deaf)
        server.send(frame)
        await until(lambda: seen.links)
        assert seen.links == ["its host has stopped answering"]
        assert [client.address for client in server.clients] == [f"{HOST}:{paused.getsockname()[1]}"]
        await server.close(drain_s=0)


async def test_what_a_paused_client_missed_waits_outside_the_transport_and_comes_in_order(call):
    """From Python 3.12, each write to a transport takes time for every write that it still holds."""
    small = wire.config(1)
    sent, got = bytearray(), bytearray()
    async with Server("tcp://:0") as server:
        server.set_config(StreamInfo(wire.IDCODE, small))
        sock = call(server, ON)
        await server.wait_for_client()
        frames = [wire.data(small, count) for count in range(50)]

        def send_some():
            for frame in frames:
                server.send(frame)
                sent.extend(frame)

        while server.clients[0].queued_bytes < 300_000:
            send_some()
        (peer,) = server._peers.by_address.values()
        assert peer.channel._transport.get_write_buffer_size() < 5000
        sock.setblocking(False)
        while len(got) < len(sent):
            if server.clients[0].queued_bytes > 100_000:
                send_some()
            with suppress(BlockingIOError):
                got += sock.recv(1 << 20)
            await asyncio.sleep(0)
    assert got == sent
