"""Helpers for tests over real loopback sockets."""

import asyncio
import socket

from c37118.aio import Handler, ServerHandler

HOST = "127.0.0.1"


def free_port(kind=socket.SOCK_DGRAM):
    with socket.socket(type=kind) as probe:
        probe.bind((HOST, 0))
        return probe.getsockname()[1]


async def until(condition):
    """The limit is generous, since it only ends a test that has failed."""
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.005)


class Recorder(Handler, ServerHandler):
    """Keeps what a client or a server reports. `stream` has configurations and data frames in their order."""

    def __init__(self):
        self.stream, self.frames, self.links, self.problems, self.info = [], [], [], [], None

    def connected(self):
        self.links.append("up")

    def disconnected(self, reason):
        self.links.append(reason)

    def configured(self, info):
        self.info = info
        self.stream.append(info.config)

    def described(self, info):
        self.info = info

    def data(self, frame, arrived):
        self.stream.append(frame)
        self.frames.append(frame)

    def problem(self, message):
        self.problems.append(message)

    def left(self, address, reason):
        self.links.append(reason)
