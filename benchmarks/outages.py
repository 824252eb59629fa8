"""The cost of standing in for 50 of 500 PMUs, in the model alone: `python -m benchmarks.outages`.

Each PMU has a voltage and three currents, at 60 frames/s. The 50 go in the same slot, once the two minutes of history
are full. A slot's time is all that the model does: storing, estimating and learning. The same stream without
--max-outage gives the cost of everything else.
"""

import argparse
import sys
import time
import tracemalloc
from collections.abc import Iterator

import numpy as np
from scipy.ndimage import gaussian_filter1d
from threadpoolctl import threadpool_limits

from pdc_filter.recovery.channels import Channels, Floats, Kind, wrap
from pdc_filter.recovery.model import Model

RATE = 60
MODES, LOOP_S = 24, 47  # motions that the PMUs share, and the time after which they repeat
HISTORY_S, TENDED_S = 120, 12  # only the end of the history is tended slot by slot, to save time
LEVELS = np.array([230e3, 400.0, 0.0, 0.0, 60.02, 0.0])
MOTION = np.array([1e-3, 5e-3, 3e-3, 5e-3, 2e-3, 1e-2])  # by kind; magnitudes are relative
NOISE = 0.02  # of the motion


class Fleet:
    """PMUs along a line. Each mode of motion is felt most at its own place on it."""

    def __init__(self, pmus: int, phasors: str = "VIII") -> None:
        self.channels = channels = Channels.of_pmus([phasors] * pmus, RATE)
        self._rng = rng = np.random.default_rng(0)
        modes = gaussian_filter1d(rng.standard_normal((LOOP_S * RATE, MODES)), RATE / 3, axis=0, mode="wrap")
        self._modes = modes / modes.std()
        reach = np.exp(-((channels.pmu / pmus * MODES - np.arange(MODES)[:, None]) ** 2) / 2)
        self._shapes = reach * (1 + 0.3 * rng.standard_normal(reach.shape))
        self._level = LEVELS[channels.kind] + channels.is_angle * rng.uniform(-3, 3, len(channels))
        self._scale = MOTION[channels.kind] * np.where(channels.is_magnitude, self._level, 1)

    def at(self, slot: int) -> Floats:
        motion = self._modes[slot % len(self._modes)] @ self._shapes
        values = self._level + self._scale * (motion + NOISE * self._rng.standard_normal(len(motion)))
        return np.where(self.channels.is_angle, wrap(values + 2 * np.pi * 0.02 * slot / RATE), values)


def slot_times(fleet: Fleet, model: Model, out: int, seconds: int) -> Iterator[tuple[float, float]]:
    """For each slot of the outage: its processor time, and the share of the lost voltages that were given."""
    channels, start = fleet.channels, HISTORY_S * RATE
    lost = np.flatnonzero(np.isin(channels.pmu, np.random.default_rng(1).choice(channels.pmu_count, out, False)))
    for slot in range(start):
        if slot >= start - TENDED_S * RATE or slot % 4 == 0:
            model.put(slot, fleet.at(slot))
            model.housekeep(slot)
    for slot in range(start, start + seconds * RATE):
        values = fleet.at(slot)
        values[lost] = np.nan
        began = time.process_time()
        model.put(slot, values)
        found = model.estimate(slot, lost)
        model.housekeep(slot)
        yield time.process_time() - began, np.isfinite(found.values[channels.kind[lost] == Kind.V_MAG]).mean()


def held_mb(fleet: Fleet, out: int, seconds: int) -> list[float]:
    """What the model holds, after a quarter of the outage and at its end."""
    tracemalloc.start()
    model = Model(fleet.channels, outage_s=3600)
    held = [tracemalloc.get_traced_memory()[0] / 1e6 for _ in slot_times(fleet, model, out, seconds)]
    tracemalloc.stop()
    return [held[len(held) // 4], held[-1]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pmus", type=int, default=500)
    parser.add_argument("--out", type=int, default=50)
    parser.add_argument("--seconds", type=int, default=16)
    options = parser.parse_args()
    fleet, learning, worst = Fleet(options.pmus), 3 * RATE, 0.0
    print(f"{options.out} of {options.pmus} PMUs lost at once; processor time per slot in ms, on one thread")
    print(f"{'':38}{'mean':>7}{'99th':>7}{'most':>7}{'filled':>8}")
    with threadpool_limits(1):
        for name, outage_s in (("without --max-outage", 0), ("with --max-outage", 3600)):
            model = Model(fleet.channels, outage_s=outage_s)
            slots = np.array(list(slot_times(fleet, model, options.out, options.seconds)))
            for phase, part in (("first 3 s", slots[:learning]), ("after that", slots[learning:])):
                ms, filled = 1000 * part[:, 0], part[:, 1].mean()
                worst = max(worst, np.percentile(ms, 99))
                label = f"{name}, {phase}"
                print(f"  {label:36}{ms.mean():7.2f}{np.percentile(ms, 99):7.2f}{ms.max():7.2f}{filled:8.0%}")
        early, late = held_mb(fleet, options.out, options.seconds)
    print(f"Memory held: {early:.1f} MB after {options.seconds / 4:g} s, {late:.1f} MB after {options.seconds} s")
    if worst > 1000 / RATE or late > 1.02 * early:
        sys.exit("the 99th percentile is past a frame period, or memory grew")


if __name__ == "__main__":
    main()
