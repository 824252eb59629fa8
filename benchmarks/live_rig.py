"""What the live benchmarks share: generated PMUs and consumers on loopback, with the real command between them."""

import asyncio
import socket
import subprocess
import sys
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress

import numpy as np
import psutil

from c37118 import (
    Command,
    CommandFrame,
    ConfigFrame,
    Configuration,
    FrameType,
    Layout,
    PhasorChannel,
    PmuConfig,
    fragment_config,
)
from c37118.framing import seal, set_time, time_of, type_of
from c37118.parser import StreamParser

HOST, RATE = "127.0.0.1", 60
FILTER = (sys.executable, "-m", "pdc_filter")
CYCLE_SLOTS = 20 * RATE  # the generated grid repeats, so that a long run costs no more memory than a short one

_PHASORS = (PhasorChannel("V"), PhasorChannel("I1", is_current=True), PhasorChannel("I2", is_current=True))
_MODE_CYCLES = (5, 13, 21)  # oscillations of 0.25, 0.65 and 1.05 Hz
_START_LIMIT_S = 30


class Grid:
    """One stream of PMUs with three phasors to a bay, swinging together in a few modes, with measurement noise."""

    def __init__(self, pmus: int, idcode: int = 1, first_pmu: int = 1, flagged: float = 0.0, bays: int = 1) -> None:
        rng = np.random.default_rng(first_pmu)
        blocks = tuple(PmuConfig(f"PMU {k}", k, _PHASORS * bays) for k in range(first_pmu, first_pmu + pmus))
        self.frame = ConfigFrame(idcode=idcode, config=Configuration(blocks, RATE))
        self.layout, self._schedule = Layout(self.frame.config), self.frame.config.schedule
        stat = np.zeros((CYCLE_SLOTS, pmus), int)
        ranks = rng.random(stat.shape).argsort(1)
        stat[2 * RATE :] = 0x8000 * (ranks[2 * RATE :] < round(flagged * pmus))  # the model first needs something
        self._frames = [
            self.layout.encode(idcode, 0, 0, *row) for row in zip(stat, _values(self.layout, rng), strict=True)
        ]

    def data(self, slot: int, first_slot: int) -> bytes:
        frame = bytearray(self._frames[(slot - first_slot) % CYCLE_SLOTS])
        set_time(frame, *self._schedule.stamp(slot), 0)
        return seal(frame)


def _values(layout: Layout, rng: np.random.Generator) -> np.ndarray:
    phase = 2 * np.pi * np.outer(np.arange(CYCLE_SLOTS), _MODE_CYCLES) / CYCLE_SLOTS
    shape = CYCLE_SLOTS, len(layout.pmu_of)
    values = 1e-3 * np.sin(phase) @ rng.standard_normal((len(_MODE_CYCLES), shape[1]))
    values += 1e-4 * rng.standard_normal(shape)
    count = layout.magnitudes.stop
    values[:, layout.magnitudes] = (1 + values[:, layout.magnitudes]) * np.resize([2e5, 500, 300], count)
    values[:, layout.angles] += rng.uniform(-1, 1, count)
    values[:, layout.frequencies] += 60
    return values


def slot_of(frame: bytes) -> int:
    soc, fracsec, _ = time_of(frame)
    return soc * RATE + round(fracsec * RATE / 1e6)


def free_port() -> int:
    with socket.create_server((HOST, 0)) as probe:
        return probe.getsockname()[1]


class Device:
    """A PMU that serves one connection. It can be killed and started again on the same port."""

    def __init__(self, frame: ConfigFrame) -> None:
        self.frame, self.port = frame, 0
        self.sending: asyncio.StreamWriter | None = None
        self._writer: asyncio.StreamWriter | None = None

    @property
    def url(self) -> str:
        return f"tcp://{HOST}:{self.port}/{self.frame.idcode}"

    async def start(self) -> None:
        self._server = await asyncio.start_server(self._serve, HOST, self.port)
        self.port = self._server.sockets[0].getsockname()[1]

    def kill(self) -> None:
        self._server.close()
        self.sending = None
        if self._writer:
            self._writer.close()

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._writer, parser = writer, StreamParser()
        with suppress(OSError, asyncio.CancelledError):
            while data := await reader.read(4096):
                for command in (int.from_bytes(raw[14:16]) for raw in parser.feed(data)):
                    if command == Command.SEND_CFG2:
                        writer.write(b"".join(fragment_config(self.frame)))
                    elif command in (Command.DATA_ON, Command.DATA_OFF):
                        self.sending = writer if command == Command.DATA_ON else None
        if self.sending is writer:
            self.sending = None
        writer.close()


class Consumer(asyncio.Protocol):
    """Asks for data, and calls `on_frame` with each data frame and the time at which its last byte came."""

    def __init__(self, idcode: int, on_frame: Callable[[bytes, float], None]) -> None:
        self._idcode, self._on_frame, self._parser = idcode, on_frame, StreamParser()
        self.configured = False

    async def connect(self, port: int) -> None:
        async with asyncio.timeout(_START_LIMIT_S):
            while not self.configured:
                with suppress(OSError):
                    self.transport, _ = await asyncio.get_running_loop().create_connection(lambda: self, HOST, port)
                    for command in Command.SEND_CFG2, Command.DATA_ON:
                        self.transport.write(CommandFrame(idcode=self._idcode, command=command).encode())
                    await until(lambda: self.configured)
                await asyncio.sleep(0.05)

    def data_received(self, data: bytes) -> None:
        now = time.perf_counter()
        for raw in self._parser.feed(data):
            if type_of(raw) == FrameType.DATA:
                self._on_frame(raw, now)
            else:
                self.configured = True


async def until(condition: Callable[[], object]) -> None:
    async with asyncio.timeout(_START_LIMIT_S):
        while not condition():
            await asyncio.sleep(0.02)


async def slots(count: int) -> AsyncIterator[int]:
    """Slot numbers as the wall clock reaches them."""
    first = int(time.time() + 1) * RATE
    began = time.perf_counter() + first / RATE - time.time()
    for step in range(count):
        await asyncio.sleep(began + step / RATE - time.perf_counter())
        yield first + step


@asynccontextmanager
async def process(command: Sequence[str]) -> AsyncIterator[psutil.Process]:
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as child:
        try:
            yield psutil.Process(child.pid)
            if child.poll() is not None:
                raise RuntimeError(f"{' '.join(command[:5])} exited with status {child.returncode}")
        finally:
            child.terminate()


def run_arguments(devices: Sequence[Device], port: int) -> list[str]:
    return ["run", *(word for d in devices for word in ("--source", d.url)), "--listen", f"tcp://{HOST}:{port}"]


def cpu_s(program: psutil.Process) -> float:
    times = program.cpu_times()
    return times.user + times.system


def rss_mb(program: psutil.Process) -> float:
    return program.memory_info().rss / 1e6
