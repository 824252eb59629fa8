"""Shared ports and UDP sockets, on the loopback interface."""

import asyncio
import socket
import sys
from contextlib import AsyncExitStack

import pytest

from c37118 import StreamInfo
from c37118.aio import Client, Server, sockets
from c37118.aio.udp import UdpSocket
from tests.support import wire
from tests.support.loopback import HOST, Recorder, free_port, until

CONFIG = wire.config(2)


@pytest.fixture
def sender():
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        yield sock


@pytest.mark.parametrize(
    "url",
    ["udp-push://:{port}/{k}?config_interval=0.05", "tcp+udp://:0/{k}?data={port}", "udp://:0/{k}?local_port={port}"],
)
async def test_streams_share_a_port_and_one_may_leave(url):
    port, seen, servers, clients = free_port(), {7: Recorder(), 8: Recorder()}, {}, {}
    async with AsyncExitStack() as stack:
        for k in seen:
            servers[k] = await stack.enter_async_context(Server(url.format(port=port, k=k)))
            servers[k].set_config(StreamInfo(k, CONFIG))
            clients[k] = await stack.enter_async_context(Client(str(servers[k].endpoint), seen[k]))
        await until(lambda: seen[7].info and seen[8].info)
        for k, server in servers.items():
            await server.wait_for_client()
            server.send(wire.data(CONFIG, 0, idcode=k))
        await until(lambda: seen[7].frames and seen[8].frames)
        await clients[7].close()
        servers[8].send(wire.data(CONFIG, 1, idcode=8))
        await until(lambda: len(seen[8].frames) == 2)
    assert seen[7].frames == [wire.data(CONFIG, 0)]
    assert seen[8].frames == [wire.data(CONFIG, count, idcode=8) for count in range(2)]
    with socket.socket(type=socket.SOCK_DGRAM) as again:
        again.bind((HOST, port))


async def test_one_datagram_may_hold_frames_of_two_streams(sender):
    port, seven, eight = free_port(), Recorder(), Recorder()
    async with (
        Client(f"udp-push://:{port}/7", seven, info=StreamInfo(7, CONFIG)),
        Client(f"udp-push://:{port}/8", eight, info=StreamInfo(8, CONFIG)),
    ):
        await until(lambda: seven.info and eight.info)
        sender.sendto(wire.data(CONFIG) + wire.data(CONFIG, idcode=8), (HOST, port))
        await until(lambda: seven.frames and eight.frames)
    assert (seven.frames, eight.frames) == ([wire.data(CONFIG)], [wire.data(CONFIG, idcode=8)])


@pytest.mark.posix  # Wine sends from 127.0.0.1
async def test_devices_with_one_idcode_on_one_port_are_told_apart_by_address():
    port, seen = free_port(), {HOST: Recorder(), "127.0.0.2": Recorder()}
    async with AsyncExitStack() as stack:
        for host, recorder in seen.items():
            server = await stack.enter_async_context(Server(f"tcp+udp://{host}:0/7?data={port}"))
            server.set_config(StreamInfo(7, CONFIG))
            await stack.enter_async_context(Client(str(server.endpoint), recorder))
            await server.wait_for_client()
        for count, host in enumerate(seen):
            device = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
            device.bind((host, 0))
            device.sendto(wire.data(CONFIG, count), (HOST, port))
        await until(lambda: all(recorder.frames for recorder in seen.values()))
    assert [recorder.frames for recorder in seen.values()] == [[wire.data(CONFIG, 0)], [wire.data(CONFIG, 1)]]


@pytest.mark.parametrize("path", ["", "/7"])
async def test_sources_that_cannot_be_told_apart_do_not_share_a_port(path):
    url, first, second = f"udp-push://:{free_port()}{path}", Recorder(), Recorder()
    async with Client(url, first), Client(url, second):
        await until(lambda: second.problems)
    assert "its own IDCODE" in second.problems[0]


async def test_frames_cut_as_openpdc_cuts_them_are_joined(sender):
    port, seen, wide = free_port(), Recorder(), wire.config(25, 100)
    async with Client(f"udp-push://:{port}/7", seen, info=StreamInfo(7, CONFIG)):
        await until(lambda: seen.info)
        config = wire.config_frame(wide)
        for datagram in config[:32768], config[32768:], wire.data(wide):
            sender.sendto(datagram, (HOST, port))
        await until(lambda: seen.frames)
    assert seen.stream == [CONFIG, wide, wire.data(wide)]


@pytest.mark.parametrize(("phasors", "warns"), [(1, False), (1000, True)])
async def test_a_buffer_too_small_for_the_stream_is_reported(phasors, warns, monkeypatch):
    def capped(*arguments, make=sockets.receiving_socket):
        sock = make(*arguments)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 150_000)
        return sock

    monkeypatch.setattr(sockets, "receiving_socket", capped)
    seen = Recorder()
    async with Client(f"udp-push://:{free_port()}/7", seen, info=StreamInfo(7, wire.config(phasors))):
        await until(lambda: seen.info)
    assert any("rmem_max" in problem for problem in seen.problems) == warns


if sys.platform == "linux":

    def test_a_multicast_socket_hears_only_the_interface_that_it_joined_on():
        ip_multicast_all = 49
        with sockets.receiving_socket(socket.AF_INET, ("239.255.71.18", free_port()), HOST) as sock:
            assert sock.getsockopt(socket.IPPROTO_IP, ip_multicast_all) == 0


class Congested(socket.socket):
    """Has no room for its first two datagrams."""

    refusals = 2

    def sendto(self, *arguments):
        self.refusals -= 1
        if self.refusals >= 0:
            raise BlockingIOError
        return super().sendto(*arguments)


async def test_datagrams_wait_for_room_in_order_and_the_count_returns_to_zero():
    sock, got = Congested(type=socket.SOCK_DGRAM), []
    sock.bind((HOST, 0))
    udp = UdpSocket(sock, lambda data, _: got.append(data))
    for data in b"a", b"bc", b"def":
        udp.send(data, sock.getsockname())
    assert udp.queued_bytes == 6
    await until(lambda: len(got) == 3)
    assert (got, udp.queued_bytes) == ([b"a", b"bc", b"def"], 0)
    udp.close()


async def test_a_loop_like_that_of_windows_reads_on_after_errors(sender, monkeypatch):
    loop, errors, got = asyncio.get_running_loop(), [ConnectionResetError(), OSError()], []

    def no_readers(*_):
        raise NotImplementedError

    async def failing(*arguments, read=loop.sock_recvfrom):
        if errors:
            raise errors.pop()
        return await read(*arguments)

    monkeypatch.setattr(loop, "add_reader", no_readers)
    monkeypatch.setattr(loop, "sock_recvfrom", failing)
    udp = UdpSocket(sockets.receiving_socket(socket.AF_INET, (HOST, 0)), lambda data, _: got.append(data))
    sender.sendto(b"a", udp.sock.getsockname())
    await until(lambda: got)
    udp.close()
    assert (got, errors) == ([b"a"], [])


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux is told which address to send from")
@pytest.mark.parametrize("bound", ["0.0.0.0", "[::]"])
async def test_a_server_on_every_address_answers_from_the_one_that_was_asked(bound):
    seen = Recorder()
    async with Server(f"udp://{bound}:0?allow=127.0.0.0/8") as server:
        server.set_config(StreamInfo(wire.IDCODE, CONFIG))
        async with Client(f"udp://127.0.0.2:{server.endpoint.port}/{wire.IDCODE}", seen):
            await until(lambda: seen.info)
            await server.wait_for_client()
            server.send(wire.data(CONFIG, 0))
            await until(lambda: seen.frames)
    assert seen.problems == []


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux is told which address to send from")
async def test_data_for_a_tcp_client_leaves_from_the_address_that_it_connected_to(sender):
    sender.bind((HOST, 0))
    async with Server(f"tcp+udp://0.0.0.0:0?data={sender.getsockname()[1]}&allow=127.0.0.0/8") as server:
        server.set_config(StreamInfo(wire.IDCODE, CONFIG))
        with socket.create_connection(("127.0.0.2", server.endpoint.port)) as commands:
            commands.send(wire.command(2))
            await server.wait_for_client()
            server.send(wire.data(CONFIG, 0))
            assert sender.recvfrom(1000)[1][0] == "127.0.0.2"
