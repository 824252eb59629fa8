"""The experiments of Biswas and Centeno on our 39-bus simulation. `benchmarks.paper` runs and draws them.

Whole slots are dropped at random, and the error is measured on the dropped samples against the noise-free simulation.
The paper scores MAPE. That is kept for magnitudes; a percentage of an angle means nothing, so angles are scored in
degrees, relative to the first generator's as the paper's are.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from captures.simulation import measure_voltages
from pdc_filter.evaluation.methods import OFFLINE_YARDSTICK, YARDSTICK, Method
from pdc_filter.recovery.channels import Floats, Ints, Kind, wrap
from pdc_filter.recovery.published import PublishedPredictor

DROP_PERCENTS = (10, 30, 50)
NOISE_PERCENTS = (0.0, 0.5, 2.0)
DROP_PERCENT_WITH_NOISE = 10
NOISY_PMU = 1
WARM_UP_S, MAX_GAP_S = 2, 2.0
SCORES = ("Magnitude MAPE, %", "Relative angle error, degrees", "Frequency error, mHz")

ONLINE = {
    "Page, T = 30": Method("paper"),
    "Hankel, T = 30": Method("hankel"),
    "Hankel, T = 10": Method("hankel", window=10),
    "Rotating hold": Method(YARDSTICK),
    "Default": Method("osvt"),
}
OFFLINE = {
    "Page": Method("paper", offline=True),
    "Hankel": Method("hankel", offline=True),
    "Linear": Method(OFFLINE_YARDSTICK, offline=True),
    "Default": Method("osvt", offline=True),
}


class Sweep(NamedTuple):
    """`errors` holds, for each method, (settings, scores): the median over the runs."""

    label: str
    settings: Sequence[float]
    errors: dict[str, Floats]


class Experiments:
    def __init__(self, runs: int) -> None:
        self._runs = runs
        self._truth, self.channels = measure_voltages(noisy=False)
        self._measured, _ = measure_voltages()

    def by_drop_rate(self, methods: dict[str, Method]) -> Sweep:
        """Scored over all ten PMUs."""
        errors = {name: np.array([self._median(m, drop) for drop in DROP_PERCENTS]) for name, m in methods.items()}
        return Sweep("Slots dropped, %", DROP_PERCENTS, errors)

    def by_noise(self, methods: dict[str, Method]) -> Sweep:
        """Scored on the one PMU that gets the noise."""
        errors = {
            name: np.array([self._median(method, DROP_PERCENT_WITH_NOISE, noise) for noise in NOISE_PERCENTS])
            for name, method in methods.items()
        }
        return Sweep("Noise on one PMU, %", NOISE_PERCENTS, errors)

    def ranks(self, hankel: bool) -> Ints:
        """The rank that the published predictor keeps at each slot after its first window, with nothing dropped."""
        predictor, ranks = PublishedPredictor(self.channels, hankel), []
        for slot in range(predictor.window, len(self._measured)):
            predictor.predict(self._measured[slot - predictor.window : slot])
            ranks.append(predictor.rank)
        return np.array(ranks)

    def _median(self, method: Method, drop_percent: float, noise_percent: float | None = None) -> Floats:
        return np.median([self._run(method, drop_percent, noise_percent, seed) for seed in range(self._runs)], axis=0)

    def _run(self, method: Method, drop_percent: float, noise_percent: float | None, seed: int) -> list[float]:
        channels, rng = self.channels, np.random.default_rng(seed)
        dropped = rng.random(len(self._truth)) < drop_percent / 100
        dropped[: int(WARM_UP_S * channels.rate)] = dropped[-1] = False
        truth = self._relative(self._truth)
        scored = np.full(len(channels), True) if noise_percent is None else channels.pmu == NOISY_PMU
        # The paper's frequency is a deviation, whose steady value is zero, so it gets no noise.
        steady = np.where(channels.kind == Kind.FREQ, 0, truth[0]) * scored
        given = self._measured + (noise_percent or 0) / 100 * steady * rng.standard_normal(truth.shape)
        given[dropped] = np.nan
        error = (self._relative(method.fill(given, channels, MAX_GAP_S).values) - truth)[dropped]
        magnitude, angle, freq = (scored & (channels.kind == k) for k in (Kind.V_MAG, Kind.V_ANGLE, Kind.FREQ))
        return [
            100 * abs(error / np.where(magnitude, truth[dropped], 1))[:, magnitude].mean(),
            np.degrees(abs(wrap(error[:, angle & (channels.pmu > 0)]))).mean(),
            1000 * abs(error[:, freq]).mean(),
        ]

    def _relative(self, values: Floats) -> Floats:
        is_angle = self.channels.is_angle
        return np.where(is_angle, wrap(values - values[:, [is_angle.argmax()]]), values)
