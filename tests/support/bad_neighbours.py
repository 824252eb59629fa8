"""Seeded streams in which one PMU has a gap while another sends bad values under a good STAT."""

from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.channels import Channels, Kind, wrap
from pdc_filter.recovery.model import Model
from tests.support.swings import stream, swings, tve, withhold

GAP_START = 420


def units(values, kind):
    """What a change of 100% TVE is in each column, or 5 Hz."""
    return np.where(kind <= Kind.I_MAG, values[0], np.where(kind >= Kind.FREQ, 5.0, 1.0))


def is_angle(kind):
    return (kind == Kind.V_ANGLE) | (kind == Kind.I_ANGLE)


def elapsed(values):
    return np.arange(1, len(values) + 1)[:, None]


def size(rng):
    return rng.choice([-1, 1]) * 10 ** rng.uniform(-2.5, 0)


def own_island(values, kind, rng):
    """A ramp of frequency with the angles to match, so that the PMU agrees with itself."""
    off_hz = 0.01 * size(rng) * elapsed(values)
    return values + (kind == Kind.FREQ) * off_hz + is_angle(kind) * 2 * np.pi * off_hz.cumsum(0) / 60


FAULTS = {
    "wild": lambda values, kind, rng: values + size(rng) * units(values, kind) * rng.standard_normal(values.shape),
    "frozen": lambda values, kind, rng: np.tile(values[0], (len(values), 1)),
    "zero": lambda values, kind, rng: 0 * values,
    "step": lambda values, kind, rng: values + size(rng) * units(values, kind),
    "ramp": lambda values, kind, rng: values + size(rng) * units(values, kind) * elapsed(values) / 100,
    "huge": lambda values, kind, rng: 10 ** rng.uniform(6, 14.9, values.shape),
    "angle jump": lambda values, kind, rng: values + 3 * size(rng) * is_angle(kind),
    "angle drift": lambda values, kind, rng: values + 0.05 * size(rng) * is_angle(kind) * elapsed(values),
    "own island": own_island,
}


class Scenario(NamedTuple):
    """PMU `lost` has the gap. `without` is `given` with nothing from the bad PMU."""

    channels: Channels
    given: np.ndarray
    without: np.ndarray
    lost: int


def scenario(seed, fault):
    rng = np.random.default_rng([seed, list(FAULTS).index(fault)])
    pmus = list(rng.choice(["V", "VI", "VII", "VVVI"], rng.choice([2, 3, 3, 4, 5, 8])))
    channels, truth = swings(pmus, slots=GAP_START + rng.choice([3, 12, 30]), seed=seed)
    lost, bad = rng.choice(len(pmus), 2, replace=False)
    given, own = withhold(channels, truth, slice(GAP_START, None), [lost]), channels.pmu == bad
    start = GAP_START + rng.choice([-400, -150, -20, -3, -1, 0, 1, 2])
    given[start:, own] = FAULTS[fault](truth[start:, own], channels.kind[own], rng)
    given = np.where(channels.is_angle, wrap(given), given)
    scattered = rng.random((GAP_START - 1, len(pmus))) < rng.choice([0, 0.1])
    given[: GAP_START - 1][scattered[:, channels.pmu]] = np.nan
    return Scenario(channels, given, np.where(own, np.nan, given), lost)


def thrown(case):
    """How far the bad PMU moved the worst estimate. Up to 1 is near: 0.2% TVE or 5 mHz, plus three bounds.

    The bound is that of the estimate without the bad PMU. Two witnesses cannot outvote each other, so with fewer than
    three it is that of the lost PMU's own forecast.
    """
    channels = case.channels
    values, _ = stream(Model(channels), case.given)
    expected, bounds = stream(Model(channels), case.without)
    if channels.pmu_count < 4:
        _, bounds = stream(Model(channels), np.where(channels.pmu == case.lost, case.given, np.nan))
    values, expected, bounds = (x[GAP_START:] for x in (values, expected, bounds))
    lost = channels.pmu == case.lost
    with np.errstate(invalid="ignore"):
        phasors = tve(channels, values, expected) / (0.2 + 3 * bounds[:, channels.is_magnitude])
    freq = abs(values - expected) / (0.005 + 3 * bounds)
    return max(phasors[:, lost[channels.is_magnitude]].max(), freq[:, lost & (channels.kind == Kind.FREQ)].max())
