"""Thousands of PMUs in streams of 100, five streams to each output: `python -m benchmarks.wide [PMUS ...]`.

5% of blocks are flagged. A count *holds* if no slot is missing, no good block is replaced, every flagged one is, and
the 99th percentile from a slot's last write to its arrival from the last output is within a frame period.
"""

import argparse
import asyncio
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import live_rig as rig
from benchmarks.live_rig import RATE
from c37118 import Configuration, Layout, Stat

_SETTLING_S = 10
_PMUS_PER_STREAM = 100
_STREAMS_PER_OUTPUT = 5

Arrivals = dict[int, tuple[float, bytes]]


def _settings(devices: list[rig.Device], ports: list[int]) -> str:
    lines = ["max_channels = 1000000"]
    for k, device in enumerate(devices):
        lines += ["[[source]]", f'name = "s{k}"', f'url = "{device.url}"']
    for k, port in enumerate(ports):
        names = [f"s{n}" for n in range(len(devices))][_STREAMS_PER_OUTPUT * k :][:_STREAMS_PER_OUTPUT]
        lines += ["[[output]]", f'listen = "tcp://{rig.HOST}:{port}"', "idcode = 1", f"sources = {names}"]
    return "\n".join(lines)


def _note(arrivals: Arrivals, raw: bytes, now: float) -> None:
    arrivals[rig.slot_of(raw)] = now, raw


def _wrong_blocks(grids: list[rig.Grid], arrivals: Arrivals, slots: set[int], first_slot: int) -> int:
    """Of one output: good blocks that were replaced, and flagged ones that were not."""
    layout = Layout(Configuration(tuple(pmu for grid in grids for pmu in grid.frame.config.pmus), RATE))
    wrong = 0
    for slot in slots:
        came = np.concatenate([grid.layout.stat(grid.data(slot, first_slot)) for grid in grids])
        wrong += int(np.count_nonzero(layout.stat(arrivals[slot][1]) != (came > 0) * int(Stat.DATA_MODIFIED)))
    return wrong


async def _holds(count: int, seconds: float, folder: Path) -> bool:
    streams = range(count // _PMUS_PER_STREAM)
    grids = [rig.Grid(_PMUS_PER_STREAM, k + 1, 1 + _PMUS_PER_STREAM * k, flagged=0.05) for k in streams]
    devices = [rig.Device(grid.frame) for grid in grids]
    for device in devices:
        await device.start()
    ports = [rig.free_port() for _ in streams[::_STREAMS_PER_OUTPUT]]
    (folder / "settings.toml").write_text(_settings(devices, ports))
    arrived: list[Arrivals] = [{} for _ in ports]
    consumers = [rig.Consumer(1, partial(_note, arrivals)) for arrivals in arrived]
    written_at: dict[int, float] = {}
    first_slot, cpu_before, frames = 0, 0.0, []
    async with rig.process([*rig.FILTER, "run", "--config", str(folder / "settings.toml")]) as program:
        await asyncio.gather(*map(rig.Consumer.connect, consumers, ports))
        await rig.until(lambda: all(device.sending for device in devices))
        async for slot in rig.slots(round((_SETTLING_S + seconds) * RATE)):
            first_slot = first_slot or slot
            if slot == first_slot + _SETTLING_S * RATE:
                cpu_before = rig.cpu_s(program)
            for device, frame in zip(devices, frames or [grid.data(slot, first_slot) for grid in grids], strict=True):
                if device.sending:
                    device.sending.write(frame)
            if cpu_before:
                written_at[slot] = time.perf_counter()
            frames = [grid.data(slot + 1, first_slot) for grid in grids]
        core_share, rss_mb = (rig.cpu_s(program) - cpu_before) / seconds, rig.rss_mb(program)
        await asyncio.sleep(1.5)
        for consumer in consumers:
            consumer.transport.close()
    for device in devices:
        device.kill()
    judged = set(written_at).intersection(*arrived)
    delays_ms = [1000 * (max(arrivals[slot][0] for arrivals in arrived) - written_at[slot]) for slot in judged]
    p50, p99 = np.percentile(delays_ms or [np.inf], [50, 99])
    missing = len(written_at) - len(judged)
    wrong = sum(
        _wrong_blocks(grids[_STREAMS_PER_OUTPUT * k :][:_STREAMS_PER_OUTPUT], arrivals, judged, first_slot)
        for k, arrivals in enumerate(arrived)
    )
    print(f"{count:5}{p50:8.1f}{p99:8.1f}{core_share:7.0%}{rss_mb:8.0f}{missing:15}{wrong:14}", flush=True)
    return not missing and not wrong and p99 <= 1000 / RATE


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("counts", nargs="*", type=int, default=[1000, 2000, 3000], metavar="PMUS")
    parser.add_argument("--seconds", type=float, default=15, help="length of each run, after it has settled")
    options = parser.parse_args()
    if any(count <= 0 or count % _PMUS_PER_STREAM for count in options.counts):
        parser.error(f"give multiples of {_PMUS_PER_STREAM}")
    print(" PMUs  p50 ms  p99 ms   core  RSS MB  slots missing  blocks wrong")
    with tempfile.TemporaryDirectory() as folder:
        held = [count for count in options.counts if asyncio.run(_holds(count, options.seconds, Path(folder)))]
    if not held:
        sys.exit("none of these holds")
    print(f"the most of these that one core holds: {max(held)}")


if __name__ == "__main__":
    main()
