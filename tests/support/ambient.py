"""A quiet, noisy grid to damage, for tests of detection and evaluation."""

import numpy as np

from pdc_filter.recovery.channels import Channels, Kind, wrap

LEVELS = np.array([230e3, 400.0, 0.0, 0.0, 0.0, 0.0])
NOISE = np.array([20.0, 0.2, 1e-4, 5e-4, 1e-3, 0.05])


def ambient(pmus=("VII",) * 4, slots=400, rate=60.0, seed=0, noise=1.0):
    """Channels and values (slots, channels) of a grid that swings gently about 60.03 Hz."""
    channels, rng = Channels.of_pmus(pmus, rate), np.random.default_rng(seed)
    phase = 2 * np.pi * np.arange(slots)[:, None] / 300
    deviation_hz = 0.03 + 0.002 * np.sin(phase) * min(rate / 10, 1)
    values = LEVELS[channels.kind] * rng.uniform(0.9, 1.1, len(channels)) * (1 + 0.001 * np.sin(phase))
    values += channels.is_angle * (rng.uniform(-3, 3, len(channels)) + 2 * np.pi * deviation_hz.cumsum(0) / rate)
    values += (channels.kind == Kind.FREQ) * (60 + deviation_hz)
    values += noise * NOISE[channels.kind] * rng.standard_normal(values.shape)
    return channels, np.where(channels.is_angle, wrap(values), values)


def columns_of(channels, pmu, *kinds):
    """The columns of one PMU, or of every PMU if None; of these kinds, or of all."""
    chosen = np.isin(channels.kind, kinds or list(Kind))
    return np.flatnonzero(chosen if pmu is None else chosen & (channels.pmu == pmu))
