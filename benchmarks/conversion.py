"""What converting an output costs, and the anti-alias filter's response: `python -m benchmarks.conversion`.

Costs are CPU time in the engine for each frame of the source, less that of the same output unconverted.
"""

import time

import numpy as np

from pdc_filter.conditioning.conversion.decimation import taps_for
from pdc_filter.conditioning.plan import MOST_FILTERED_SLOTS, OutputPlan
from tests.support.converting import converted
from tests.support.rig import Device, Rig, output

RATE, PHASORS = 60, 12
SIZES = (1, 10, 200)  # PMUs
CASES = {  # a converted output, and the one that it is compared with
    "already in the form asked for": (converted(format="float"), output()),
    "channels": (converted(channels=("voltages",)), output()),
    "bounds": (converted(bounds=True), output()),
    "integer rectangular": (converted(format="integer", coordinates="rectangular"), output()),
    "anti-alias, 60 to 10": (converted(rate=10, anti_alias=True), output(rate=10)),
}
_TURNS, _FRAMES = 15, 60
_STEPS = 1000  # of frequency, up to the output's rate


def microseconds(device: Device, *plans: OutputPlan) -> list[float]:
    """The outputs take short turns, so that a machine whose speed wanders treats them alike."""
    rigs = [Rig(outputs=[plan]).connect(device) for plan in plans]
    seconds = np.zeros((_TURNS, len(rigs)))
    for turn in range(_TURNS):
        frames = {tick / RATE: device.data(tick) for tick in range(turn * _FRAMES, (turn + 1) * _FRAMES)}
        for number, rig in enumerate(rigs):
            began = time.process_time()
            for now, raw in frames.items():
                rig.engine.receive("a", raw, now)
            seconds[turn, number] = time.process_time() - began
            rig.engine.housekeep(max(frames))
            rig.events.clear()
    return [1e6 * float(median) / _FRAMES for median in np.median(seconds[2:], axis=0)]  # once the window is full


def print_costs() -> None:
    print(f"{'added microseconds a frame':32}" + "".join(f"{f'{size} PMUs':>10}" for size in SIZES))
    devices = [Device(["VI" * (PHASORS // 2)] * size, rate=RATE) for size in SIZES]
    for name, plans in CASES.items():
        costs = (microseconds(device, *plans) for device in devices)
        print(f"{name:32}" + "".join(f"{with_it - without:10.0f}" for with_it, without in costs))


def print_response() -> None:
    factors = range(2, MOST_FILTERED_SLOTS + 1)
    gains = [abs(np.fft.rfft(taps_for(factor), _STEPS * factor)) for factor in factors]
    ripple = max(abs(gain[: _STEPS // 5 + 1] - 1).max() for gain in gains)
    corners = [(gain < 0.5**0.5).argmax() / _STEPS for gain in gains]
    leak = max(gain[_STEPS // 2 :].max() for gain in gains)
    overshoot = max(taps_for(factor).cumsum().max() - 1 for factor in factors)
    print(f"\nThe worst over every factor from 2 to {MOST_FILTERED_SLOTS}, in units of the output's rate:")
    print(f"up to 0.2, the gain is within {ripple:.2%} of 1; it is 3 dB down at {min(corners)} to {max(corners)}")
    print(f"from 0.5, it is {-20 * np.log10(leak):.1f} dB down; a step overshoots by {overshoot:.1%}")


if __name__ == "__main__":
    print_costs()
    print_response()
