"""A meshed network that is solved at every slot, with a PMU at each bus, for the tests of outages.

Buses stand in a ring, with a line to the next and to the one after. Every other bus has a machine whose angle swings,
and all have a load that wanders. A PMU measures its bus's voltage and the current in the line to the next bus.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from pdc_filter.recovery.channels import Channels, Kind

VOLTS, AMPERES = 230e3, 500.0


def wandering(rng, slots, count, width):
    """(slots, count) of random motion of size 1 that changes over `width` slots."""
    motion = gaussian_filter1d(rng.standard_normal((slots + 8 * width, count)), width, axis=0)[4 * width : -4 * width]
    return motion * np.sqrt(2 * np.sqrt(np.pi) * width)


def network(buses=8, seconds=60, rate=10, seed=0, trip=None, split=None, at_s=0.0):
    """(channels, values). From `at_s`, the line `trip` is open, or the buses in `split` are an island of their own."""
    rng, slots, event = np.random.default_rng(seed), round(seconds * rate), round(at_s * rate)
    lines = {
        (a, (a + step) % buses): 1 / (0.01 + 0.1j * step * rng.uniform(0.7, 1.3))
        for a in range(buses)
        for step in (1, 2)
        if step < buses
    }
    machine = np.where(np.arange(buses) % 2 == 0, 1 / 0.2j, 0)
    swing = 0.005 * wandering(rng, slots, buses, max(1, rate // 3)) + 0.01 * wandering(rng, slots, buses, 5 * rate)
    load = (1 - 0.3j) * rng.uniform(0.3, 0.6, buses) * (1 + 0.005 * wandering(rng, slots, buses, 2 * rate))
    injected = machine * 1.08 * np.exp(1j * (swing + 0.3 * (np.arange(buses) % 4 == 2))) - load
    deviation_hz = np.repeat(0.02 + 0.02 * wandering(rng, slots, 1, 3 * rate), buses, axis=1)
    phasors = _solve(lines, machine, injected)
    if trip or split:
        apart = np.isin(np.arange(buses), split or ())
        left = {(a, b): y for (a, b), y in lines.items() if (a, b) != trip and apart[a] == apart[b]}
        phasors[event:] = _solve(left, machine, injected[event:])
        deviation_hz[event:, apart] -= 0.1 * (1 - np.exp(-np.arange(slots - event) / rate))[:, None]
    phasors *= np.repeat(np.exp(2j * np.pi * deviation_hz.cumsum(0) / rate), 2, axis=1)
    phasors *= 1 + 5e-5 * (rng.standard_normal(phasors.shape) + 1j * rng.standard_normal(phasors.shape))
    freq = 60 + deviation_hz + 2e-4 * rng.standard_normal(deviation_hz.shape)
    dfreq = np.gradient(deviation_hz, axis=0) * rate + 1e-3 * rng.standard_normal(freq.shape)
    return Channels.of_pmus(["VI"] * buses, rate), np.hstack([abs(phasors), np.angle(phasors), freq, dfreq])


def _solve(lines, machine, injected):
    admittance = np.diag(machine + 1e-3).astype(complex)
    for (a, b), y in lines.items():
        admittance[[a, b, a, b], [a, b, b, a]] += y, y, -y, -y
    voltage = np.linalg.solve(admittance, injected.T).T
    onward = np.array([lines.get((a, (a + 1) % len(machine)), 0) for a in range(len(machine))])
    current = (voltage - np.roll(voltage, -1, axis=1)) * onward
    return np.stack([VOLTS * voltage, AMPERES * current], axis=2).reshape(len(voltage), -1)


def without(channels, values, pmus, from_s, to_s=None):
    """A copy in which these PMUs are missing for this time."""
    given = values.copy()
    given[between(channels, from_s, to_s), np.isin(channels.pmu, pmus)] = np.nan
    return given


def between(channels, from_s, to_s=None):
    return slice(round(from_s * channels.rate), to_s and round(to_s * channels.rate))


def column(channels, pmu, kind=Kind.V_MAG):
    return int(np.flatnonzero((channels.pmu == pmu) & (channels.kind == kind))[0])


def tve(channels, values, truth, pmu, kind=Kind.V_MAG):
    """(slots,) in percent, for one phasor."""
    magnitude = column(channels, pmu, kind)
    got, true = (x[:, magnitude] * np.exp(1j * x[:, channels.partner[magnitude]]) for x in (values, truth))
    return 100 * abs(got - true) / (abs(true) + 1e-9)
