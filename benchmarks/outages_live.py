"""`pdc-filter run --max-outage` with 50 of 500 PMUs out, measured from outside: `python -m benchmarks.outages_live`.

The 50 are flagged from the same slot on, a quarter of the way through. A bare byte relay carries the same stream.
"""

import argparse
import asyncio
import sys

import numpy as np

from benchmarks import live_rig as rig
from benchmarks.live import measure
from benchmarks.live_rig import RATE
from c37118 import Stat
from c37118.framing import seal


class FailingGrid(rig.Grid):
    """Its PMUs in `out` are flagged once `sound_slots` have been sent."""

    def __init__(self, pmus: int, out: int, sound_slots: int) -> None:
        super().__init__(pmus)
        self._sound_slots = sound_slots
        self._stat = np.where(np.random.default_rng(0).permutation(pmus) < out, int(Stat.INVALID), 0)
        self.flagged_blocks = 0

    def data(self, slot: int, first_slot: int) -> bytes:
        raw = super().data(slot, first_slot)
        if slot - first_slot < self._sound_slots:
            return raw
        frame = bytearray(raw)
        self.layout.write_stat(frame, self._stat)
        self.flagged_blocks += int(np.count_nonzero(self._stat))
        return seal(frame)


async def _run(pmus: int, out: int, seconds: float) -> None:
    print(f"{out} of {pmus} PMUs out for the last three quarters of {seconds:g} s, at {RATE} frames/s")
    print(f"{'':22}{'p50 ms':>8}{'p99 ms':>8}{'CPU ms/frame':>14}{'RSS MB':>8}{'frames missing':>16}{'filled':>8}")
    for name, flags in (
        ("bare relay", None),
        ("without --max-outage", []),
        ("--max-outage 300", ["--max-outage", "300"]),
    ):
        grid = FailingGrid(pmus, out, round(seconds * RATE / 4))
        r = await measure(grid, seconds, flags)
        filled = 1 - r.unrepaired / grid.flagged_blocks
        print(f"{name:22}{r.p50_ms:8.2f}{r.p99_ms:8.2f}{r.cpu_ms:14.2f}{r.rss_mb:8.0f}{r.missing:16}{filled:8.0%}")
    print(f"p99 is {r.p99_ms * RATE / 1000:.2f} of a frame period")
    if r.p99_ms > 1000 / RATE or r.missing:
        sys.exit("the filter did not keep real time")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pmus", type=int, default=500)
    parser.add_argument("--out", type=int, default=50)
    parser.add_argument("--seconds", type=float, default=40, help="length of each case")
    options = parser.parse_args()
    asyncio.run(_run(options.pmus, options.out, options.seconds))


if __name__ == "__main__":
    main()
