"""A client and a server over real sockets, all on the loopback interface."""

import asyncio
import contextlib
import socket
import ssl
import struct
import threading
from contextlib import AsyncExitStack
from itertools import islice

import pytest
import trustme

from c37118 import C37118Error, Configured, Connected, Data, EndpointError, StreamInfo, Timeouts
from c37118.aio import Client, Server, batching, connect
from c37118.aio.client import backoff
from c37118.aio.sockets import describe
from tests.support import wire
from tests.support.loopback import HOST, Recorder, free_port, until

OLD, NEW = wire.config(1), wire.config(2)
INFO = StreamInfo(wire.IDCODE, OLD, header="hello")
LOCAL_MULTICAST = "interface=127.0.0.1&ttl=0"


async def pass_a_change_of_layout(server, source):
    seen, frames = Recorder(), [wire.data(OLD, 0), wire.data(OLD, 1), wire.data(NEW, 2)]
    server.set_config(INFO)
    async with Client(source, seen):
        await until(lambda: seen.info)
        await server.wait_for_client()
        server.send(frames[0])
        server.send(frames[1])
        await until(lambda: len(seen.frames) == 2)
        server.set_config(StreamInfo(wire.IDCODE, NEW))
        server.send(frames[2])
        await until(lambda: len(seen.frames) == 3)
    assert seen.stream == [OLD, *frames[:2], NEW, frames[2]]
    assert seen.links == ["up"]


@pytest.mark.parametrize(
    "url",
    [
        "tcp://:0/7",
        "tcp://localhost:0/7",
        "tcp://[::1]:0/7",
        "udp://:0/7",
        "udp://[::1]:0/7",
        "udp://:0/7?local_port={port}",
        "tcp+udp://:0/7?data={port}",
        "tcp+udp://[::1]:0/7?data={port}",
        "tcp+udp://:0/7?data=127.0.0.1:{port}",
        "tcp+udp://:0/7?data=239.255.71.18:{port}&" + LOCAL_MULTICAST,
        "udp-push://:{port}?config_interval=0.05",
        "udp-push://[::1]:{port}/7?config_interval=0.05",
        "udp-push://239.255.71.18:{port}?config_interval=0.05&" + LOCAL_MULTICAST,
    ],
)
async def test_every_transport_carries_a_stream_and_its_change(url):
    async with Server(url.format(port=free_port())) as server:
        await pass_a_change_of_layout(server, str(server.endpoint))


@pytest.fixture(scope="module")
def pems(tmp_path_factory):
    folder, ours, theirs = tmp_path_factory.mktemp("tls"), trustme.CA(), trustme.CA()
    ours.cert_pem.write_to_path(folder / "ca")
    for name, ca, identity in ("server", ours, HOST), ("client", ours, "pdc.test"), ("stranger", theirs, HOST):
        ca.issue_cert(identity).private_key_and_cert_chain_pem.write_to_path(folder / name)
    return folder


@pytest.mark.parametrize("mutual", [False, True])
async def test_tls_carries_a_stream(pems, mutual):
    async with Server(f"tls://:0?cert={pems}/server" + f"&ca={pems}/ca" * mutual) as server:
        source = f"tls://:{server.endpoint.port}/7?ca={pems}/ca" + f"&cert={pems}/client" * mutual
        await pass_a_change_of_layout(server, source)


@pytest.mark.parametrize("certificate", ["", "stranger"])
async def test_a_client_without_a_trusted_certificate_gets_nothing(pems, certificate):
    seen = Recorder()
    async with Server(f"tls://:0?cert={pems}/server&ca={pems}/ca") as server:
        server.set_config(INFO)
        source = f"tls://:{server.endpoint.port}/7?ca={pems}/ca" + f"&cert={pems}/{certificate}" * bool(certificate)
        async with Client(source, seen):
            await until(lambda: server.counters.failed_handshakes >= 2)
    assert (seen.stream, server.counters.commands) == ([], 0)


@pytest.mark.parametrize("certificate", ["stranger", "client"])
async def test_a_server_of_another_authority_or_name_is_not_trusted(pems, certificate):
    seen = Recorder()
    async with (
        Server(f"tls://:0?cert={pems}/{certificate}") as server,
        Client(f"tls://:{server.endpoint.port}/7?ca={pems}/ca", seen),
    ):
        await until(lambda: seen.problems)
    assert "not trusted" in seen.problems[0]
    assert seen.links == []


@pytest.mark.parametrize(("query", "message"), [("", "needs a certificate"), ("?cert=absent.pem", "absent.pem")])
def test_a_tls_listener_without_a_usable_certificate_is_refused(query, message):
    with pytest.raises(EndpointError, match=message):
        Server(f"tls://:0{query}")


async def test_a_client_may_start_first_and_outlives_its_server():
    url, seen = f"tcp://:{free_port(socket.SOCK_STREAM)}/7", Recorder()
    async with Client(url, seen) as client:
        await until(lambda: seen.problems)
        for count in range(2):
            async with Server(url) as server:
                server.set_config(INFO)
                await server.wait_for_client()
                server.send(wire.data(OLD, count))
            await until(lambda: not client.is_connected)
    assert "refused" in seen.problems[0]
    assert seen.stream == [OLD, wire.data(OLD, 0), wire.data(OLD, 1)]
    assert seen.links[::2] == ["up", "up"]


@pytest.mark.parametrize("url", ["tcp://:0/7", "udp://:0/7", "udp-push://:{port}/7?config_interval=0.05"])
async def test_a_silent_link_is_given_up_and_taken_up_again(url):
    seen = Recorder()
    async with Server(url.format(port=free_port())) as server:
        server.set_config(INFO)
        async with Client(str(server.endpoint), seen, timeouts=Timeouts(silence_s=0.1)):
            await until(lambda: server.send(wire.data(OLD)) or seen.frames)
            await until(lambda: len(seen.links) >= 3)
            seen.frames.clear()
            await until(lambda: server.send(wire.data(OLD)) or seen.frames)
    assert seen.links[:3:2] == ["up", "up"]
    assert seen.links[1].startswith("no data for")


async def test_a_closing_udp_client_turns_its_data_off():
    async with Server("udp://:0/7") as server:
        server.set_config(INFO)
        async with Client(str(server.endpoint), Recorder()):
            await server.wait_for_client()
        await until(lambda: not server.clients[0].streaming)


@pytest.mark.posix  # Wine sends from 127.0.0.1
async def test_datagrams_from_off_a_source_s_allow_list_are_not_read():
    port, seen = free_port(), Recorder()
    async with Client(f"udp-push://:{port}?allow=127.0.0.2", seen, info=INFO):
        await until(lambda: seen.info)
        for count, host in enumerate([HOST, "127.0.0.2"]):
            with socket.socket(type=socket.SOCK_DGRAM) as sender:
                sender.bind((host, 0))
                sender.sendto(wire.data(OLD, count), (HOST, port))
        await until(lambda: seen.frames)
    assert seen.frames == [wire.data(OLD, 1)]


async def test_a_failing_handler_does_not_stop_the_stream():
    class Faulty(Recorder):
        def data(self, frame, arrived):
            super().data(frame, arrived)
            raise RuntimeError

    seen, faults = Faulty(), []
    asyncio.get_running_loop().set_exception_handler(lambda _, context: faults.append(context))
    async with Server("tcp://:0/7") as server, Client(str(server.endpoint), seen):
        server.set_config(INFO)
        await server.wait_for_client()
        server.send(wire.data(OLD, 0) + wire.data(OLD, 1))
        await until(lambda: len(faults) == 2)
    assert (len(seen.frames), seen.links) == (2, ["up"])


async def test_async_for_gives_events_and_never_skips_silently():
    events = []

    async def read(reader):
        async for event in reader:
            events.append(event)

    async with Server("tcp://:0/7") as server, connect(str(server.endpoint), max_events=8) as reader:
        server.set_config(INFO)
        await server.wait_for_client()
        server.send(b"".join(wire.data(OLD, count) for count in range(9)))
        await until(lambda: reader.client.counters.data_frames == 9)
        with pytest.raises(C37118Error, match="8 events behind"):
            await read(reader)
    assert [type(event) for event in (*events[:2], events[-1])] == [Connected, Configured, Data]


@pytest.mark.parametrize(("delivers", "growth"), [(False, 2.0), (True, 1.4)])
async def test_a_source_that_was_delivering_is_retried_more_often(delivers, growth, monkeypatch):
    delays_s = []

    def recorded_backoff(**shape):
        for delay_s in backoff(**shape):
            delays_s.append(delay_s)
            yield 0.005

    monkeypatch.setattr("c37118.aio.client.backoff", recorded_backoff)
    seen = Recorder()
    async with Server("tcp://:0/7") as server:
        server.set_config(INFO)
        async with Client(f"tcp://:{server.endpoint.port}/7", seen):
            await server.wait_for_client()
            if delivers:
                server.send(wire.data(OLD, 0))
                await until(lambda: seen.frames)
            await server.close()
            await until(lambda: len(delays_s) >= 6)
    assert [delay_s / growth**k for k, delay_s in enumerate(delays_s[:6])] == pytest.approx([0.04] * 6, rel=0.251)


def test_the_first_retry_is_prompt_and_later_ones_level_off():
    delays = list(islice(backoff(), 20))
    assert delays[0] <= 0.05
    assert all(1.5 <= delay <= 2.5 for delay in delays[10:])


@pytest.mark.parametrize(
    "url",
    [
        "tcp://:0/7",
        "tls://:0/7?cert={pems}/server&ca={pems}/ca",
        "udp://:0/7",
        "tcp+udp://:0/7?data={port}",
        "udp-push://:{port}/7?config_interval=0.05",
    ],
)
async def test_what_came_during_a_pause_is_read_before_the_link_is_called_silent(url, pems, monkeypatch):
    """A process that is continued finds its timers due before it has polled any socket."""
    loop, seen = asyncio.get_running_loop(), Recorder()
    frames = [wire.data(OLD, count) for count in range(20)]
    async with Server(url.format(port=free_port(), pems=pems)) as server:
        server.set_config(INFO)
        async with Client(str(server.endpoint), seen):
            await until(lambda: seen.info)
            await server.wait_for_client()
            server.send(frames[0])
            await until(lambda: seen.frames)

            def interrupted_poll(_):
                del loop._selector.select
                monkeypatch.setattr(loop, "time", lambda clock=loop.time: clock() + 15)
                for frame in frames[1:]:
                    server.send(frame)
                return []

            loop._selector.select = interrupted_poll
            await until(lambda: seen.frames == frames or len(seen.links) > 1)
    assert (seen.frames, seen.links) == (frames, ["up"])


async def test_a_name_server_that_hangs_holds_up_no_other_source(monkeypatch):
    released, asked = threading.Event(), []

    def hanging(host, *arguments, real=socket.getaddrinfo, **options):
        if host.endswith(".invalid"):
            if not options.get("flags"):
                asked.append(threading.current_thread())
                released.wait()
            raise socket.gaierror
        return real(host, *arguments, **options)

    monkeypatch.setattr(socket, "getaddrinfo", hanging)
    async with AsyncExitStack() as stack:
        stack.callback(released.set)
        for k in range(80):
            await stack.enter_async_context(Client(f"tcp://pmu{k % 40}.invalid/7", Recorder()))
        await until(lambda: len(asked) == 40)
        for url in "udp://:0/7", "tcp://localhost:0/7":
            async with Server(url) as server:
                await pass_a_change_of_layout(server, str(server.endpoint))
        assert [thread.daemon for thread in asked] == [True] * 40


async def test_closing_waits_until_a_lagging_tls_client_has_everything(pems):
    frame, count = wire.wrap(0x01, bytes(50_000)), 0
    context = ssl.create_default_context(cafile=pems / "ca")
    async with Server(f"tls://:0?cert={pems}/server") as server:
        server.set_config(INFO)
        reader, writer = await asyncio.open_connection(HOST, server.endpoint.port, ssl=context)
        writer.write(wire.command(2))
        await server.wait_for_client()
        while not server.clients[0].queued_bytes:
            server.send(frame)
            count += 1
        closing = asyncio.create_task(server.close(drain_s=20))
        await asyncio.sleep(0.05)
        assert await reader.readexactly(count * len(frame)) == frame * count
        await closing
        writer.transport.abort()


def test_windows_errors_have_words():
    by_the_system = OSError(22, "The remote computer refused the network connection")
    by_the_system.winerror = 1225
    assert describe(by_the_system) == describe(OSError(10061, "")) == "connection refused"
    assert describe(OSError(10091, "The network subsystem is unavailable")).endswith("subsystem is unavailable")


@pytest.mark.skipif(not batching.IS_AVAILABLE, reason="needs epoll")
@pytest.mark.parametrize("is_batched", [False, True])
@pytest.mark.parametrize(("resets", "reason"), [(True, "connection reset by peer"), (False, "the source closed")])
async def test_why_a_link_ended_does_not_depend_on_how_it_is_read(is_batched, resets, reason):
    seen, loop = Recorder(), asyncio.get_running_loop()
    with socket.create_server((HOST, 0)) as listener:
        listener.setblocking(False)
        client = Client(f"tcp://{HOST}:{listener.getsockname()[1]}/7", seen)
        with contextlib.closing(batching.SocketBatcher(contextlib.nullcontext)) as batcher:
            if is_batched:
                client._read_with(batcher)
            async with client:
                with (await loop.sock_accept(listener))[0] as link:
                    await loop.sock_recv(link, 1000)
                    link.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", resets, 0))
                await until(lambda: len(seen.links) >= 2)
    assert seen.links[1].startswith(reason)
