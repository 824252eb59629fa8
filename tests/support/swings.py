"""A grid whose PMUs share random swings, and ways to score an estimator on it."""

import numpy as np

from pdc_filter.recovery.channels import Channels, Kind, wrap
from pdc_filter.recovery.model import Model

LEVELS = np.array([230e3, 400.0, 0.0, 0.0, 60.0, 0.0])
NOISE = np.array([5.0, 0.05, 2e-5, 1e-4, 2e-4, 0.01])


def smooth(rng, slots, count):
    """(slots, count) of random motion of size 1 that changes over about 20 slots."""
    kernel = np.hanning(41) / np.linalg.norm(np.hanning(41))
    return np.stack([np.convolve(rng.standard_normal(slots + 40), kernel, "valid") for _ in range(count)], axis=1)


def swings(pmus=("VI",) * 4, slots=600, rate=60.0, seed=0, islands=None):
    """Channels and values (slots, channels). `islands` gives each PMU's island: each has its own frequency."""
    channels, rng = Channels.of_pmus(pmus, rate), np.random.default_rng(seed)
    island = np.array(islands or [0] * len(pmus))[channels.pmu]
    count = island.max() + 1
    deviation_hz = (0.04 - 0.3 * np.arange(count) + 0.01 * smooth(rng, slots, count))[:, island] * min(rate / 60, 1)
    load = 0.002 * smooth(rng, slots, count)[:, island] * rng.uniform(0.5, 1.5, len(channels))
    values = LEVELS[channels.kind] * (1 + channels.is_magnitude * load) + (channels.kind == Kind.FREQ) * deviation_hz
    values += channels.is_angle * (rng.uniform(-3, 3, len(channels)) + 2 * np.pi * deviation_hz.cumsum(0) / rate)
    values += NOISE[channels.kind] * rng.standard_normal(values.shape)
    return channels, np.where(channels.is_angle, wrap(values), values)


def withhold(channels, truth, slots, pmus=None):
    """A copy without these slots of these PMUs, or of all."""
    given = truth.copy()
    given[np.ix_(np.arange(len(truth))[slots], np.isin(channels.pmu, channels.pmu if pmus is None else pmus))] = np.nan
    return given


def stream(model, given, first=0):
    """Feed the model as the filter does. Returns the filled values and the bounds."""
    values, bounds = given.copy(), np.zeros_like(given)
    for row, sample in enumerate(given):
        missing = np.isnan(sample)
        if not missing.all():
            model.put(first + row, sample)
        if missing.any():
            values[row, missing], bounds[row, missing], _ = model.estimate(first + row, np.flatnonzero(missing))
        model.housekeep(first + row)
    assert model.failures == 0
    return values, bounds


def tve(channels, values, truth):
    """(slots, phasors) in percent."""
    magnitudes = np.flatnonzero(channels.is_magnitude)
    got, true = (x[:, magnitudes] * np.exp(1j * x[:, channels.partner[magnitudes]]) for x in (values, truth))
    return 100 * abs(got - true) / abs(true)


def against_hold(channels, given, truth, **options):
    """The default method's mean TVE over rotating hold's."""
    mine, held = (stream(Model(channels, method, **options), given)[0] for method in ("osvt", "hold"))
    return tve(channels, mine, truth).mean() / tve(channels, held, truth).mean()
