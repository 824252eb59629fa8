"""Many PMUs on connections of their own, concentrated for one consumer: `python -m benchmarks.fleet [COUNT ...]`.

Beside each run, a bare epoll loop reads the same sockets and drops the bytes. A count *holds* if no slot is missing, no
good block is replaced, every flagged one is, and the 99th percentile is within a frame period. Linux only.
"""

import argparse
import asyncio
import resource
import sys
import tempfile
import time
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from benchmarks import live_rig as rig
from benchmarks.live_rig import RATE
from c37118 import Command, CommandFrame, FrameType, Stat
from c37118.framing import build_frame, time_of

_SETTLING_S = 10
_MOST_PMUS = 727
_BARE_LOOP = f"""
import select, socket, sys

poller, links, buffer = select.epoll(), {{}}, bytearray(1 << 16)
for port in sys.argv[1:]:
    link = socket.create_connection(("{rig.HOST}", int(port)))
    link.sendall({CommandFrame(idcode=1, command=Command.DATA_ON).encode()!r})
    links[link.fileno()] = link
    poller.register(link, select.EPOLLIN)
while True:
    for number, _ in poller.poll():
        links[number].recv_into(buffer)
"""


class Load(NamedTuple):
    """After settling: when each slot's last frame was written, and what the program that read them used."""

    written_at: dict[int, float]
    core_share: float
    rss_mb: float
    writer_share: float


class Fleet:
    """A grid with 5% of its blocks flagged, each PMU on a device of its own."""

    def __init__(self, count: int, bays: int = 1) -> None:
        self.grid = rig.Grid(count, flagged=0.05, bays=bays)
        whole = self.grid.frame
        self.devices = [
            rig.Device(replace(whole, idcode=pmu.idcode, config=replace(whole.config, pmus=(pmu,))))
            for pmu in whole.config.pmus
        ]
        self.first_slot = 0

    def frames(self, slot: int) -> list[bytes]:
        raw = self.grid.data(slot, self.first_slot)
        soc, fracsec, _ = time_of(raw)
        edges = pairwise(self.grid.layout.block_starts.tolist())
        return [build_frame(FrameType.DATA, k + 1, soc, fracsec, raw[a:b]) for k, (a, b) in enumerate(edges)]

    async def play(self, program: psutil.Process, seconds: float) -> Load:
        await rig.until(lambda: all(device.sending for device in self.devices))
        self.first_slot, written_at, frames = 0, {}, []
        cpu_before = writer_before = 0.0
        async for slot in rig.slots(round((_SETTLING_S + seconds) * RATE)):
            self.first_slot = self.first_slot or slot
            if slot == self.first_slot + _SETTLING_S * RATE:
                cpu_before, writer_before = rig.cpu_s(program), sum(map(rig.cpu_s, program.children()))
            for device, frame in zip(self.devices, frames or self.frames(slot), strict=True):
                if device.sending:
                    device.sending.write(frame)
            if cpu_before:
                written_at[slot] = time.perf_counter()
            frames = self.frames(slot + 1)
        writer_share = (sum(map(rig.cpu_s, program.children())) - writer_before) / seconds
        load = Load(written_at, (rig.cpu_s(program) - cpu_before) / seconds, rig.rss_mb(program), writer_share)
        await asyncio.sleep(1.5)
        return load

    def wrong_blocks(self, slot: int, sent: bytes) -> int:
        """Good blocks that were replaced, and flagged ones that were not."""
        came = self.grid.layout.stat(self.grid.data(slot, self.first_slot))
        return int(np.count_nonzero(self.grid.layout.stat(sent) != (came > 0) * int(Stat.DATA_MODIFIED)))


async def _holds(count: int, seconds: float, archive: Path | None) -> bool:
    fleet = Fleet(count)
    for device in fleet.devices:
        await device.start()
    async with rig.process([sys.executable, "-c", _BARE_LOOP, *(str(d.port) for d in fleet.devices)]) as program:
        bare = await fleet.play(program, seconds)
    await rig.until(lambda: not any(device.sending for device in fleet.devices))
    port = rig.free_port()  # only now, or a device or a connection might take it
    arrived: dict[int, tuple[float, bytes]] = {}
    keeping = ["--archive", str(archive / str(count))] if archive else []
    async with rig.process([*rig.FILTER, *rig.run_arguments(fleet.devices, port), *keeping]) as program:
        consumer = rig.Consumer(1, lambda raw, now: arrived.__setitem__(rig.slot_of(raw), (now, raw)))
        await consumer.connect(port)
        load = await fleet.play(program, seconds)
        consumer.transport.close()
    for device in fleet.devices:
        device.kill()
    judged = load.written_at.keys() & arrived.keys()
    delays_ms = [1000 * (arrived[slot][0] - load.written_at[slot]) for slot in judged]
    p50, p99 = np.percentile(delays_ms or [np.inf], [50, 99])
    missing = len(load.written_at) - len(judged)
    wrong = sum(fleet.wrong_blocks(slot, arrived[slot][1]) for slot in judged)
    print(
        f"{count:11}{p50:8.1f}{p99:8.1f}{load.core_share:7.0%}{bare.core_share:11.0%}"
        f"{load.core_share / bare.core_share:7.1f}{load.rss_mb:8.0f}{missing:15}{wrong:14}",
        flush=True,
    )
    if archive:
        written_gb = sum(file.stat().st_size for file in (archive / str(count)).rglob("*.pcap.gz")) / 1e9
        gb_per_day = written_gb * 86_400 / (_SETTLING_S + seconds)
        print(f"{'':11}the archive's writer: {load.writer_share:.0%} of a core, and {gb_per_day:.0f} GB a day")
    return not missing and not wrong and p99 <= 1000 / RATE


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("counts", nargs="*", type=int, default=[100, 500, 600, 700], metavar="COUNT")
    parser.add_argument("--seconds", type=float, default=15, help="length of each run, after it has settled")
    parser.add_argument("--archive", action="store_true", help="keep every source and the output in an archive")
    options = parser.parse_args()
    if max(options.counts) > _MOST_PMUS:
        parser.error(f"one output's CFG-2 holds at most {_MOST_PMUS} of these PMUs")
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most_files, 1 << 14), most_files))
    print("connections  p50 ms  p99 ms   core  bare loop  ratio  RSS MB  slots missing  blocks wrong")
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder) if options.archive else None
        held = [count for count in options.counts if asyncio.run(_holds(count, options.seconds, archive))]
    if not held:
        sys.exit("none of these holds")
    print(f"the most of these that one core holds: {max(held)}")


if __name__ == "__main__":
    main()
