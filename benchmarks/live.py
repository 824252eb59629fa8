"""Latency and load of `pdc-filter run`, measured from outside against a bare byte relay in the same run.

python -m benchmarks.live [--seconds N] [--browsers 5] [--journal] [--only latency|load]
"""

import argparse
import asyncio
import shutil
import sys
import tempfile
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from typing import NamedTuple

import numpy as np

from benchmarks import live_rig as rig
from benchmarks.live_rig import HOST, RATE

_SETTLING_SLOTS = 2 * RATE
_RELAY = """
import asyncio, sys

async def copy(reader, writer):
    while data := await reader.read(1 << 16):
        writer.write(data)

async def relay(reader, writer):
    from_device, to_device = await asyncio.open_connection(sys.argv[1], int(sys.argv[2]))
    await asyncio.gather(copy(reader, to_device), copy(from_device, writer))

async def main():
    await (await asyncio.start_server(relay, sys.argv[1], int(sys.argv[3]))).serve_forever()

asyncio.run(main())
"""


class Result(NamedTuple):
    p50_ms: float
    p99_ms: float
    cpu_ms: float
    rss_mb: float
    missing: int
    unrepaired: int


@asynccontextmanager
async def _watching(url: str, pages: int) -> AsyncIterator[None]:
    from playwright.async_api import async_playwright

    path = shutil.which("chromium")  # failing that, the one that `playwright install chromium` fetched
    async with async_playwright() as playwright, await playwright.chromium.launch(executable_path=path) as browser:
        for _ in range(pages):
            await (await browser.new_page()).goto(url)
        yield


async def measure(grid: rig.Grid, seconds: float, flags: Sequence[str] | None, browsers: int = 0) -> Result:
    """Send the grid through the filter, or through the relay if `flags` is None."""
    device, port, http = rig.Device(grid.frame), rig.free_port(), f"{HOST}:{rig.free_port()}"
    await device.start()
    if flags is None:
        command = [sys.executable, "-c", _RELAY, HOST, str(device.port), str(port)]
    else:
        command = [*rig.FILTER, *rig.run_arguments([device], port), *flags, *(["--http", http] if browsers else [])]
    sent: dict[int, float] = {}
    arrived: dict[int, tuple[float, int]] = {}

    def note(raw: bytes, now: float) -> None:
        arrived[rig.slot_of(raw)] = now, np.count_nonzero(grid.layout.stat(raw) & 0xC000)

    async with AsyncExitStack() as stack:
        program = await stack.enter_async_context(rig.process(command))
        await (consumer := rig.Consumer(grid.frame.idcode, note)).connect(port)
        stack.callback(device.kill)
        stack.callback(consumer.transport.close)
        if browsers:
            await stack.enter_async_context(_watching(f"http://{http}/", browsers))
        await rig.until(lambda: device.sending)
        first, cpu_before = 0, 0.0
        async for slot in rig.slots(_SETTLING_SLOTS + round(seconds * RATE)):
            first = first or slot
            if slot == first + _SETTLING_SLOTS:
                cpu_before = rig.cpu_s(program)
            raw = grid.data(slot, first)
            if slot >= first + _SETTLING_SLOTS:
                sent[slot] = time.perf_counter()
            if device.sending:
                device.sending.write(raw)
        await asyncio.sleep(0.5)
        cpu_ms, rss_mb = 1000 * (rig.cpu_s(program) - cpu_before) / len(sent), rig.rss_mb(program)
    judged = sent.keys() & arrived.keys()
    p50, p99 = np.percentile([1000 * (arrived[slot][0] - sent[slot]) for slot in judged], [50, 99])
    return Result(p50, p99, cpu_ms, rss_mb, len(sent) - len(judged), sum(arrived[slot][1] for slot in judged))


async def _compare(
    pmus: int, cases: dict[str, float], options: argparse.Namespace, flags: Sequence[str]
) -> dict[str, Result]:
    """`cases` gives the share of blocks flagged in each."""
    relay = await measure(rig.Grid(pmus), options.seconds, None)
    print(f"\n{pmus} PMUs at {RATE} frames/s, {options.seconds:g} s a case, {options.browsers} dashboards open")
    print(f"{'':26}p50 ms    p99 ms  p50/relay  CPU ms/frame  RSS MB  frames missing  blocks unrepaired")
    results = {"bare relay": relay}
    for name, flagged in cases.items():
        results[name] = await measure(rig.Grid(pmus, flagged=flagged), options.seconds, flags, options.browsers)
    for name, r in results.items():
        print(
            f"{name:22}{r.p50_ms:10.3f}{r.p99_ms:10.3f}{r.p50_ms / relay.p50_ms:11.2f}{r.cpu_ms:14.2f}"
            f"{r.rss_mb:8.0f}{r.missing:16}{r.unrepaired:19}"
        )
    return results


async def _run(options: argparse.Namespace, flags: Sequence[str]) -> None:
    if options.only != "load":
        await _compare(10, {"clean": 0.0, "every frame repaired": 0.1}, options, flags)
    if options.only != "latency":
        (*_, loaded) = (await _compare(500, {"5% of blocks flagged": 0.05}, options, flags)).values()
        print(f"p99 is {loaded.p99_ms * RATE / 1000:.2f} of a frame period")


def main(arguments: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description="Latency and load of pdc-filter run.")
    parser.add_argument("--seconds", type=float, default=15, help="length of each case")
    parser.add_argument("--browsers", type=int, default=0, help="turn --http on, with this many Chromium pages")
    parser.add_argument("--journal", action="store_true", help="write a journal too")
    parser.add_argument("--only", choices=["latency", "load"])
    options = parser.parse_args(arguments)
    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(_run(options, ["--journal", folder] if options.journal else []))


if __name__ == "__main__":
    main(sys.argv[1:])
