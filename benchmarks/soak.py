"""A real-time soak: many TCP sources concentrated for several clients, while sources are killed and restarted.

    python -m benchmarks.soak [--minutes 10] [--sources 100] [--clients 10]

Latency runs from the last source's frame for a slot to each client's copy of that slot. Every slot counts, whether or
not a source was down or returning, and so does the time that this program takes to read it. The exit status is 1 if a
client missed a slot, a block within the filter's reach was left absent, or a measurement was replaced.
"""

import argparse
import asyncio
import random
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import partial

import numpy as np
import psutil

from benchmarks import live_rig as rig
from benchmarks.live_rig import RATE
from c37118 import Configuration, Layout
from pdc_filter.conditioning.plan import MAX_GAP_S

_IDCODE = 5000
_ROWS = 10
_SETTLING_SLOTS = 3 * RATE
_KILL_EVERY_SLOTS = 2 * RATE
_DOWN_S = (0.1, 4.0)  # on both sides of the longest gap that is filled


class Audit:
    """Compares what the clients get with what the sources sent. The first client's blocks are checked one by one."""

    def __init__(self, devices: Sequence[rig.Device], clients: int) -> None:
        self._layout = Layout(Configuration(tuple(d.frame.config.pmus[0] for d in devices), RATE))
        self.sent: dict[int, tuple[float, np.ndarray]] = {}
        self.judged_from = sys.maxsize
        self.latencies_ms: list[float] = []
        self.counts: Counter[str] = Counter()
        self.received = [0] * clients
        self._newest: defaultdict[int, int] = defaultdict(int)
        self._last_measured = np.zeros(len(devices), np.int64)

    def note(self, client: int, raw: bytes, now: float) -> None:
        slot = rig.slot_of(raw)
        if client == 0 and slot in self.sent:
            self._check_blocks(slot, self._layout.stat(raw))
        if slot <= self._newest[client]:
            self.counts["out of order"] += 1
        elif slot >= self.judged_from and slot in self.sent:
            self.received[client] += 1
            self.latencies_ms.append(1000 * (now - self.sent[slot][0]))
        self._newest[client] = slot

    def _check_blocks(self, slot: int, stat: np.ndarray) -> None:
        measured = stat == 0
        self._last_measured[measured] = slot
        if slot >= self.judged_from:
            absent, within_reach = stat & 0xC000 != 0, slot - self._last_measured <= MAX_GAP_S * RATE
            self.counts["estimated"] += np.count_nonzero(stat == 0x0200)
            self.counts["absent within reach"] += np.count_nonzero(absent & within_reach)
            self.counts["measurements replaced"] += np.count_nonzero(self.sent[slot][1] & ~measured)


async def _bounce(device: rig.Device, down_s: float) -> None:
    device.kill()
    await asyncio.sleep(down_s)
    await device.start()


async def _play(devices: dict[rig.Device, rig.Grid], audit: Audit, program: psutil.Process, count: int) -> int:
    """Send `count` judged slots, printing a row now and then. Returns the number of kills."""
    rng, first, row_slots = random.Random(1), 0, max(count // _ROWS, 1)
    bounces: list[asyncio.Task[None]] = []
    cpu_before = 0.0
    print("  minute    p50 ms    p99 ms    max ms  RSS MB  CPU %  kills  blocks estimated")
    async for slot in rig.slots(_SETTLING_SLOTS + count):
        first = first or slot
        audit.judged_from, step = first + _SETTLING_SLOTS, slot + 1 - first - _SETTLING_SLOTS
        for device, grid in devices.items():
            if device.sending:
                device.sending.write(grid.data(slot, first))
        audit.sent[slot] = time.perf_counter(), np.array([device.sending is not None for device in devices])
        audit.sent.pop(slot - 60 * RATE, None)
        if step > 0 and step % _KILL_EVERY_SLOTS == 0 and (victim := rng.choice(list(devices))).sending:
            bounces.append(asyncio.create_task(_bounce(victim, rng.uniform(*_DOWN_S))))
        if step >= 0 and step % row_slots == 0:
            cpu = rig.cpu_s(program)
            if step:
                p50, p99, worst = np.percentile(audit.latencies_ms or [np.nan], [50, 99, 100])
                print(
                    f"{step / RATE / 60:8.1f}{p50:10.2f}{p99:10.2f}{worst:10.2f}{rig.rss_mb(program):8.1f}"
                    f"{100 * (cpu - cpu_before) * RATE / row_slots:7.0f}{len(bounces):7}{audit.counts['estimated']:18}",
                    flush=True,
                )
            cpu_before, audit.latencies_ms = cpu, []
    await asyncio.sleep(0.5)
    await asyncio.gather(*bounces)
    return len(bounces)


async def soak(minutes: float, sources: int, clients: int) -> bool:
    """Returns whether nothing was missed."""
    grids = [rig.Grid(1, idcode=k, first_pmu=k) for k in range(1, sources + 1)]
    devices = [rig.Device(grid.frame) for grid in grids]
    for device in devices:
        await device.start()
    audit, port, count = Audit(devices, clients), rig.free_port(), round(minutes * 60 * RATE)
    print(f"{sources} TCP sources at {RATE} frames/s into one stream for {clients} clients, for {minutes:g} minutes")
    async with rig.process([*rig.FILTER, *rig.run_arguments(devices, port), "--idcode", str(_IDCODE)]) as program:
        consumers = [rig.Consumer(_IDCODE, partial(audit.note, client)) for client in range(clients)]
        await asyncio.gather(*(consumer.connect(port) for consumer in consumers))
        await rig.until(lambda: all(device.sending for device in devices))
        kills = await _play(dict(zip(devices, grids, strict=True)), audit, program, count)
    for device in devices:
        device.kill()
    faults = {"slots missing": sum(count - received for received in audit.received)}
    faults |= {name: audit.counts[name] for name in ("out of order", "absent within reach", "measurements replaced")}
    print(f"{count} slots, {kills} kills; " + ", ".join(f"{name}: {number}" for name, number in faults.items()))
    return not any(faults.values())


def main(arguments: Sequence[str] = ()) -> bool:
    parser = argparse.ArgumentParser(description="Real-time soak of pdc-filter run.")
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--sources", type=int, default=100)
    parser.add_argument("--clients", type=int, default=10)
    options = parser.parse_args(arguments)
    return asyncio.run(soak(options.minutes, options.sources, options.clients))


if __name__ == "__main__":
    sys.exit(0 if main(sys.argv[1:]) else 1)
