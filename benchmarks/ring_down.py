"""A mode's frequency and damping, from conditioned data: `python -m benchmarks.ring_down [--runs N]`.

Samples are withheld while the 39-bus simulation rings down after its second fault, and each method fills them. The
strongest mode of the ten generators' angles is then found by the matrix pencil method. The truth is that mode in the
same simulation with no noise and no loss. Each figure is the median over the runs of the absolute error.
"""

import argparse
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from captures.simulation import SECOND_FAULT_S, measure
from pdc_filter.evaluation.methods import OFFLINE_YARDSTICK, YARDSTICK, Method
from pdc_filter.recovery.channels import Channels, Floats, Kind, Mask

LEARNING_S = 20.0  # of data before the fault
SETTLING_S, WINDOW_S = 1.0, 7.0  # the window opens once the swing is small enough to be linear
AVERAGED_SLOTS = 6  # the pencil works at 10 frames/s, as mode meters do
ORDER = 14  # singular values kept
BAND_HZ = 0.2, 2.0
MAX_GAP_S = 2.0
METHODS = {
    "osvt": Method("osvt"),
    "rotating hold": Method(YARDSTICK),
    "plain hold": Method("plain hold"),
    "offline osvt": Method("osvt", offline=True),
    "offline linear": Method(OFFLINE_YARDSTICK, offline=True),
}


class Mode(NamedTuple):
    frequency_hz: float
    damping_percent: float


class Gaps(NamedTuple):
    """So many gaps of this length in the window. Each is in `pmus` PMUs, drawn at random."""

    count: int
    length_s: float
    pmus: int

    def withhold(self, slots: int, channels: Channels, rng: np.random.Generator) -> Mask:
        """(slots, PMUs). Each gap lies in a part of the window of its own, so that none join."""
        lost, length = np.zeros((slots, channels.pmu_count), bool), round(self.length_s * channels.rate)
        part = slots // self.count
        for start in np.arange(self.count) * part + rng.integers(part - length, size=self.count):
            lost[start : start + length, rng.permutation(channels.pmu_count)[: self.pmus]] = True
        return lost


LOSSES = {
    "all PMUs, 14 x 0.1 s": Gaps(14, 0.1, 10),
    "all PMUs, 3 x 0.5 s": Gaps(3, 0.5, 10),
    "all PMUs, 1 x 1.5 s": Gaps(1, 1.5, 10),
    "3 PMUs, 3 x 1 s": Gaps(3, 1.0, 3),
}


def modes(signals: Floats, rate: float) -> list[Mode]:
    """Those of (slots, signals) within BAND_HZ, the strongest first, by the matrix pencil method."""
    hankel = sliding_window_view(signals, len(signals) // 2, axis=0).reshape(-1, len(signals) // 2)
    basis = np.linalg.svd(hankel, full_matrices=False)[2][:ORDER].T
    poles = np.linalg.eigvals(np.linalg.pinv(basis[:-1]) @ basis[1:]).astype(complex)
    shapes = poles ** np.arange(len(signals))[:, None]
    amplitudes = np.linalg.lstsq(shapes, signals.astype(complex), rcond=None)[0]
    energy = (abs(shapes) ** 2).sum(0) * (abs(amplitudes) ** 2).sum(1)
    s = rate * np.log(poles[np.argsort(-energy)])
    found = (Mode(root.imag / (2 * np.pi), -100 * root.real / abs(root)) for root in s if root)
    return [mode for mode in found if BAND_HZ[0] < mode.frequency_hz < BAND_HZ[1]]


def swing_modes(values: Floats, channels: Channels) -> list[Mode]:
    """Of the voltage angles against their mean."""
    angles = np.unwrap(values[:, channels.kind == Kind.V_ANGLE], axis=0)
    angles = (angles - angles.mean(1, keepdims=True)).reshape(-1, AVERAGED_SLOTS, angles.shape[1]).mean(1)
    return modes(angles - angles.mean(0), channels.rate / AVERAGED_SLOTS)


def error(found: list[Mode], truth: Mode) -> tuple[float, float]:
    """Of the nearest mode in the complex plane: in mHz, and in points of damping ratio."""
    misses = np.abs(np.array(found or [(0, 0)]) - truth)
    nearest = misses[np.hypot(misses[:, 0] / truth.frequency_hz, misses[:, 1] / 100).argmin()]
    return 1000 * nearest[0], nearest[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--runs", type=int, default=20)
    runs = parser.parse_args().runs
    (measured, channels), (exact, _) = measure(), measure(noisy=False)
    first, size = round((SECOND_FAULT_S - LEARNING_S) * channels.rate), round(WINDOW_S * channels.rate)
    start = round((LEARNING_S + SETTLING_S) * channels.rate)
    window, measured = slice(start, start + size), measured[first:]
    truth = swing_modes(exact[first:][window], channels)[0]

    def cell(errors: list[tuple[float, float]]) -> str:
        return "{:.2f} / {:.3f}".format(*np.median(errors, axis=0)).rjust(17)

    print(f"The mode is at {truth.frequency_hz:.3f} Hz, with {truth.damping_percent:.2f}% damping")
    print("Error of its frequency in mHz / of its damping in points")
    print(f"{'no loss':22}{cell([error(swing_modes(measured[window], channels), truth)])}")
    print(f"{'':22}{''.join(f'{name:>17}' for name in METHODS)}")
    for label, gaps in LOSSES.items():
        errors: dict[str, list[tuple[float, float]]] = {name: [] for name in METHODS}
        for seed in range(runs):
            given = measured.copy()
            given[window][gaps.withhold(size, channels, np.random.default_rng(seed))[:, channels.pmu]] = np.nan
            for name, method in METHODS.items():
                filled = method.fill(given, channels, MAX_GAP_S).values
                errors[name].append(error(swing_modes(filled[window], channels), truth))
        print(f"{label:22}{''.join(map(cell, errors.values()))}", flush=True)


if __name__ == "__main__":
    main()
