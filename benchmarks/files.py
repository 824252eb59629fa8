"""Speed and peak memory of `condition` and `impute` from file to file, on generated data.

python -m benchmarks.files [PMUSxSECONDS...] [--only condition|impute] [--jobs N] [--outage]

A tenth of the blocks are lost at random. With --outage a tenth of the PMUs are also away for all but the first and
last 20 s, and the commands get --max-outage.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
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
SIZES = ((70, 60), (70, 600), (700, 60))  # PMUs, seconds
COMMANDS = ("condition", "impute")

_FIRST_SLOT = 1_700_000_000 * RATE
_MODES_HZ = np.array([0.05, 0.25, 0.4, 0.7, 1.2])  # slow drift, then swings between areas and within them
_NOISE = 1e-4
_BESIDE_OUTAGE_S = 20
_SAMPLE_EVERY_S = 0.02


class Cost(NamedTuple):
    """From start to exit of the command. The last two are of all its processes together."""

    seconds: float
    cpu_s: float
    peak_mb: float


def write_capture(path: Path, pmus: int, seconds: int, has_outage: bool = False) -> None:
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
            if has_outage and _BESIDE_OUTAGE_S <= second < seconds - _BESIDE_OUTAGE_S:
                chunk.stat[:, :: round(1 / LOST_SHARE)] = 0x8000
            chunk.values[(chunk.stat != 0)[:, channels.pmu]] = np.nan
            file.write(b"".join(encoder.encode(chunk)))


def measure(command: str, source: Path, flags: Sequence[str]) -> Cost:
    output = source.with_name("out.PmuCapture")
    began, cpu_before_s, peak = time.perf_counter(), _children_cpu_s(), 0
    call = [sys.executable, "-m", "pdc_filter", command, str(source), "-o", str(output), *flags]
    with psutil.Popen(call, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(psutil.Error):  # a process may end between two questions
                peak = max(peak, sum(each.memory_info().rss for each in (process, *process.children())))
            time.sleep(_SAMPLE_EVERY_S)
        if process.returncode:
            raise SystemExit(f"pdc-filter {command} failed")
    return Cost(time.perf_counter() - began, _children_cpu_s() - cpu_before_s, peak / 1e6)


def _children_cpu_s() -> float:
    times = os.times()
    return times.children_user + times.children_system


def _size(text: str) -> tuple[int, int]:
    pmus, seconds = text.split("x")
    return int(pmus), int(seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sizes", nargs="*", type=_size, default=SIZES, metavar="PMUSxSECONDS")
    parser.add_argument("--only", choices=COMMANDS)
    parser.add_argument("--jobs", help="processes for impute")
    parser.add_argument("--outage", action="store_true")
    options = parser.parse_args()
    print(f"{RATE} frames/s, {LOST_SHARE:.0%} of blocks lost; whole commands, start-up included\n")
    print("| Command | PMUs | Length, s | Time, s | Times real time | Processor, s | Peak memory, MB |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "in.PmuCapture")
        for pmus, seconds in options.sizes:
            write_capture(source, pmus, seconds, options.outage)
            for command in [options.only] if options.only else COMMANDS:
                flags = ["--max-outage", "3600"] if options.outage else []
                if options.jobs and command == "impute":
                    flags += ["--jobs", options.jobs]
                cost = measure(command, source, flags)
                timing = f"{cost.seconds:.1f} | {seconds / cost.seconds:.1f} | {cost.cpu_s:.1f}"
                print(f"| `{command}` | {pmus} | {seconds} | {timing} | {cost.peak_mb:.0f} |", flush=True)


if __name__ == "__main__":
    main()
