"""Speed and peak memory of `condition` and `impute` from file to file, on generated data.

python -m benchmarks.files [--seconds N] [--pmus N]
"""

import argparse
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from pdc_filter.archive import Catalog
from pdc_filter.archive.frames.encoding import FrameEncoder
from pdc_filter.recovery.channels import Channels, wrap

RATE = 60
LOST_SHARE = 0.1
TARGET_TIMES_REAL_TIME = 20

_FIRST_SLOT = 1_700_000_000 * RATE
_MODES_HZ = np.array([0.05, 0.25, 0.4, 0.7, 1.2])  # slow drift, then swings between areas and within them
_NOISE = 1e-4
_SAMPLE_EVERY_S = 0.02


class Cost(NamedTuple):
    """From start to exit of the command. `peak_mb` is the most that its processes held together."""

    seconds: float
    peak_mb: float


def write_capture(path: Path, pmus: int, seconds: int) -> None:
    """PMUs with a voltage and a current each that share a few swings. A tenth of the blocks are flagged invalid."""
    rng, channels = np.random.default_rng(0), Channels.of_pmus(["VI"] * pmus, RATE)
    names = ["VIVIFD"[kind] for kind in channels.kind]
    catalog = Catalog(channels, names, [f"PMU {k}" for k in range(pmus)], range(1, pmus + 1))
    encoder, shapes = FrameEncoder(catalog, RATE), 2e-3 * rng.standard_normal((len(_MODES_HZ), pmus))
    sizes, offsets = np.tile([230e3, 500.0], pmus), rng.uniform(-1, 1, 2 * pmus)
    with path.open("wb") as file:
        file.write(encoder.frame.encode())
        for second in range(seconds):
            ticks = np.arange(second * RATE, (second + 1) * RATE)
            time_s, speeds = ticks[:, None] / RATE, 2 * np.pi * _MODES_HZ
            swing, noise = np.sin(speeds * time_s) @ shapes, _NOISE * rng.standard_normal((4, RATE, 2 * pmus))
            frequency = 60.02 + np.cos(speeds * time_s) * _MODES_HZ @ shapes + noise[2, :, :pmus]
            rocof = -np.sin(speeds * time_s) * speeds * _MODES_HZ @ shapes + 100 * noise[3, :, :pmus]
            chunk = catalog.absent(_FIRST_SLOT + ticks)
            chunk.values[:] = np.c_[
                sizes * (1 + swing.repeat(2, axis=1) + noise[0]),
                wrap(offsets + 2 * np.pi * 0.02 * time_s + swing.repeat(2, axis=1) + noise[1]),
                frequency,
                rocof,
            ]
            chunk.stat[:] = 0x8000 * (rng.random(chunk.stat.shape) < LOST_SHARE)
            chunk.values[(chunk.stat != 0)[:, channels.pmu]] = np.nan
            file.write(b"".join(encoder.encode(chunk)))


def measure(command: str, source: Path) -> Cost:
    output = source.with_name("out.PmuCapture")
    began, peak = time.perf_counter(), 0
    call = [sys.executable, "-m", "pdc_filter", command, str(source), "-o", str(output)]
    with psutil.Popen(call, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(psutil.Error):  # a process may end between two questions
                peak = max(peak, sum(each.memory_info().rss for each in (process, *process.children())))
            time.sleep(_SAMPLE_EVERY_S)
        if process.returncode:
            raise SystemExit(f"pdc-filter {command} failed")
    return Cost(time.perf_counter() - began, peak / 1e6)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=60, help="length of the base recording")
    parser.add_argument("--pmus", type=int, default=70, help="PMUs in the base recording")
    options = parser.parse_args(arguments)
    sizes = [
        (options.pmus, options.seconds),
        (10 * options.pmus, options.seconds),
        (options.pmus, 10 * options.seconds),
    ]
    costs: dict[str, list[Cost]] = {"condition": [], "impute": []}
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "in.PmuCapture")
        for pmus, seconds in sizes:
            write_capture(source, pmus, seconds)
            for command, measured in costs.items():
                measured.append(measure(command, source))
    print(f"{RATE} frames/s, {LOST_SHARE:.0%} of blocks lost; whole commands, start-up included\n")
    print("| Command | PMUs | Length, s | Time, s | x real time | Time / base | Peak, MB | Peak / base |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    for command, measured in costs.items():
        for (pmus, seconds), cost in zip(sizes, measured, strict=True):
            timing = f"{cost.seconds:.1f} | {seconds / cost.seconds:.1f} | {cost.seconds / measured[0].seconds:.1f}"
            memory = f"{cost.peak_mb:.0f} | {cost.peak_mb / measured[0].peak_mb:.2f}"
            print(f"| {command} | {pmus} | {seconds} | {timing} | {memory} |")
    speed = options.seconds / costs["condition"][0].seconds
    print(
        f"\ncondition, {options.pmus} PMUs: {speed:.1f} times real time; the target for 70 is {TARGET_TIMES_REAL_TIME}"
    )


if __name__ == "__main__":
    main()
