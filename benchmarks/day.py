"""A day on a fake clock: two troubled sources through the engine, to a mirrored and a concentrated output.

Prints, for each part of the day, the slots that are missing although within the longest gap, the time that a frame
takes, and resident memory. All three should stay flat.
"""

import argparse
import heapq
import time
from collections.abc import Iterator

import numpy as np
import psutil

from c37118 import ConfigFrame, Configuration, Layout, PhasorChannel, PmuConfig, Schedule, Stat
from c37118.framing import time_of
from pdc_filter.conditioning import Engine
from pdc_filter.conditioning.notices import Notice
from pdc_filter.conditioning.plan import MAX_GAP_S, LinkPlan, OutputPlan, Plan, SourcePlan

START = 1_700_000_000
PARTS = 8
LOSS, FLAGGED, OUTAGES_PER_S, DRIFT = 0.01, 0.01, 1 / 300, 50e-6


def configuration(idcode: int, rate: int) -> ConfigFrame:
    phasors = PhasorChannel("V"), PhasorChannel("I", is_current=True)
    pmus = tuple(PmuConfig(f"PMU {k}", k, phasors) for k in (10 * idcode, 10 * idcode + 1))
    return ConfigFrame(idcode=idcode, config=Configuration(pmus, rate))


def arrivals(frame: ConfigFrame, seconds: float) -> Iterator[tuple[float, int, int, bytes]]:
    """(arrival time, IDCODE, slot, bytes), with loss, flags, outages of up to 5 s, jitter and clock drift."""
    rng, layout, schedule = np.random.default_rng(frame.idcode), Layout(frame.config), frame.config.schedule
    rate, first, resume, at = frame.config.data_rate, schedule.slot(START, 0), 0, 0.0
    for tick in range(round(seconds * rate)):
        outage, lost, flagged, jitter = rng.random(4)
        if outage < OUTAGES_PER_S / rate:
            resume = tick + int(rng.integers(5 * rate))
        if tick < resume or lost < LOSS:
            continue
        t, noise = tick / rate, 5e-5 * rng.standard_normal(12)
        angles = (np.arange(4) + 0.1 * t + 0.01 * np.sin(2 * t)) % (2 * np.pi) - np.pi
        values = np.concatenate([[1.0, 0.5, 1.01, 0.3], angles, [60.016] * 2, [0.0] * 2]) + noise
        stat = [Stat.INVALID if flagged < FLAGGED else 0, 0]
        at = max(at, t * (1 + DRIFT) + 0.02 * jitter)
        yield at, frame.idcode, first + tick, layout.encode(frame.idcode, *schedule.stamp(first + tick), stat, values)


class Auditor:
    """A sink that counts the slots which an output owed and did not send."""

    def __init__(self, schedule: Schedule) -> None:
        self._schedule, self._reach = schedule, round(MAX_GAP_S * schedule.rate)
        self.received: dict[str, set[int]] = {"mirror": set(), "both": set()}
        self._last: dict[str, int] = {}
        self._measured: dict[str, int] = {}
        self.missing = 0

    def send_config(self, output: str, frame: ConfigFrame) -> None:
        """The layouts never change."""

    def send_data(self, output: str, frame: bytes) -> None:
        slot = self._schedule.slot(*time_of(frame)[:2])
        last, received = self._last.get(output, slot - 1), self.received[output]
        if slot <= last:
            raise AssertionError(f"{output} sent slot {slot} after slot {last}")
        self.missing += max(0, min(slot - 1, self._measured.get(output, last) + self._reach) - last)
        self._last[output] = slot
        if slot in received:
            self._measured[output] = slot
            received.remove(slot)

    def notify(self, notice: Notice) -> None:
        """Only frames are audited."""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=float, default=24)
    parser.add_argument("--rate", type=int, default=10)
    options = parser.parse_args()
    seconds, frames = 3600 * options.hours, [configuration(idcode, options.rate) for idcode in (1, 2)]
    sources = tuple(SourcePlan(name, (LinkPlan(name),)) for name in "12")
    auditor = Auditor(frames[0].config.schedule)
    engine = Engine(Plan(sources, (OutputPlan("mirror", ("1",)), OutputPlan("both", ("1", "2")))), auditor)
    for frame in frames:
        engine.configure(str(frame.idcode), frame, 0.0)

    print(f"{'hour':>6}{'missing':>9}{'p50 us':>9}{'p99 us':>9}{'RSS MB':>9}")
    took, part_ends = [], seconds / PARTS
    for at, idcode, slot, raw in heapq.merge(*(arrivals(frame, seconds + 10) for frame in frames)):
        while engine.deadline <= at:
            engine.tick(engine.deadline)
        if not raw[14]:
            auditor.received["both"].add(slot)
            auditor.received["mirror"].update([slot] * (idcode == 1))
        began = time.perf_counter()
        engine.receive(str(idcode), raw, at)
        took.append(time.perf_counter() - began)
        engine.housekeep(at)
        if at >= part_ends:
            median, worst = 1e6 * np.percentile(took, [50, 99])
            memory_mb = psutil.Process().memory_info().rss / 1e6
            print(f"{part_ends / 3600:6.1f}{auditor.missing:9}{median:9.0f}{worst:9.0f}{memory_mb:9.1f}", flush=True)
            took, part_ends = [], part_ends + seconds / PARTS
    if auditor.missing:
        raise SystemExit(f"{auditor.missing} slots were missing")


if __name__ == "__main__":
    main()
