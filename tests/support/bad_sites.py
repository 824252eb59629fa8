"""The search for a breach of guarantee 4: a grid event, a gap in one PMU, and one site that sends bad values.

The oracle is the same solver on the same grid without that site. Hypothesis steers towards the largest departure.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from hypothesis import HealthCheck, Phase, given, settings, target
from hypothesis import seed as seeded
from hypothesis import strategies as st

from pdc_filter.recovery.channels import Kind, wrap
from pdc_filter.recovery.finishing.bounds import Bounds
from tests.support.network import between, network, without
from tests.support.solvers import SOLVERS

RATE, LOST, GAP_AT_S = 10, 2, 24.0
EVENTS = ("none", "line trip", "loss of generation", "phase jump", "sag")
FAULTS = ("frozen", "drifting", "stepped", "scaled", "unsynchronised", "one channel", "damped", "zeros", "wild")


@dataclass(frozen=True)
class Case:
    """Times count from the start of the gap. `bad` is a place among the live PMUs, and `size` is per unit."""

    seed: int
    witnesses: int
    gap_s: float
    event: str
    event_s: float
    fault: str
    fault_s: float
    size: float
    bad: int
    site_size: int
    column: int


def cases(solver):
    shortest_s, longest_s = SOLVERS[solver].gaps_s
    return st.builds(
        Case,
        seed=st.integers(0, 1000),
        witnesses=st.integers(1, 7),
        gap_s=st.floats(shortest_s, longest_s),
        event=st.sampled_from(EVENTS),
        event_s=st.floats(-1, 0.8 * longest_s),
        fault=st.sampled_from(FAULTS),
        fault_s=st.floats(-3, 0.8 * longest_s),
        size=st.builds(lambda sign, power: sign * 10**power, st.sampled_from([1, -1]), st.floats(-2.5, 0)),
        bad=st.integers(0, 6),
        site_size=st.integers(1, 2 if SOLVERS[solver].is_live else 1),
        column=st.integers(0, 5),
    )


def grid(case):
    """The channels and their true values. Only the lost PMU and the nearest few witnesses are measured."""
    at_s = GAP_AT_S + min(case.event_s, case.gap_s)
    trip = (3, 4) if case.event == "line trip" else None
    channels, truth = network(seconds=GAP_AT_S + case.gap_s + 2, rate=RATE, seed=case.seed, trip=trip, at_s=at_s)
    since_s = np.maximum(np.arange(len(truth)) / RATE - at_s, 0)[:, None]
    nearness = np.random.default_rng(case.seed).uniform(0.8, 1.2, channels.pmu_count)[channels.pmu]
    if case.event == "loss of generation":
        fall_hz = 0.3 * (1 - np.exp(-since_s / 3)) + 0.01 * nearness * np.exp(-since_s / 2) * np.sin(4 * since_s)
        truth -= (channels.kind == Kind.FREQ) * fall_hz + channels.is_angle * 2 * np.pi * fall_hz.cumsum(0) / RATE
    elif case.event == "phase jump":
        truth += channels.is_angle * 0.05 * nearness * (since_s > 0)
    elif case.event == "sag":
        truth *= 1 - channels.is_magnitude * 0.05 * nearness * (since_s > 0) * np.exp(-since_s)
    return channels, np.where(channels.is_angle, wrap(truth), truth)


def spoilt(case, channels, truth, pmu):
    """What one PMU sends from the start of its fault, (slots, its channels)."""
    kind, is_angle = (per_channel[channels.pmu == pmu] for per_channel in (channels.kind, channels.is_angle))
    values = truth[between(channels, GAP_AT_S + case.fault_s), channels.pmu == pmu]
    if not len(values):
        return values
    since_s = np.arange(1, len(values) + 1)[:, None] / RATE
    unit = np.where(kind <= Kind.I_MAG, values[0], np.where(is_angle, 1, 5))  # 100% TVE, or 5 Hz
    slip = 0.1 * case.size * (2 * np.pi * is_angle * since_s + (kind == Kind.FREQ))
    moved = np.where(is_angle, np.unwrap(values, axis=0), values) - values[0]
    steady = is_angle * (moved[1:2].sum(0) * RATE) * (since_s - since_s[0])
    sent = {
        "frozen": values[[0] * len(values)],
        "drifting": values + slip,
        "unsynchronised": values + slip,
        "stepped": values + case.size * is_angle,
        "scaled": values * (1 + case.size * (kind <= Kind.I_MAG)),
        "one channel": values + case.size * unit * (np.arange(len(kind)) == case.column),
        "damped": values[0] + steady + abs(case.size) * (moved - steady),  # it hides what the grid does
        "zeros": 0 * values,
        "wild": values + case.size * unit * np.random.default_rng(case.seed).standard_normal(values.shape),
    }[case.fault]
    return np.where(is_angle, wrap(sent), np.where(kind <= Kind.I_MAG, abs(sent), sent))


class Departure(NamedTuple):
    """How far a case's usable estimates are from the oracle's.

    Attributes:
        worst: the largest departure over the guarantee's limit.
        unexplained: the same, where the limit is at least the oracle's true error. After a change of the network the
            oracle can be off by far more than its bound, and a departure of that size says nothing of the bad site.
        compared, beyond: how many estimates there were, and how many of them were past the guarantee's limit.
    """

    worst: float
    unexplained: float
    compared: int
    beyond: int
    case: Case


def departure(solver, case):
    channels, truth = grid(case)
    live = [3, 1, 4, 0, 5, 7, 6][: case.witnesses]
    first = live[case.bad % len(live)]
    site = [first, first + 1] if case.site_size == 2 and first not in (1, 7) else [first]
    sizes = [1] * first + [len(site)] + [1] * (channels.pmu_count - first - len(site))
    sent, unsynced = truth.copy(), np.zeros(truth.shape, bool)
    for pmu in site:
        cells = between(channels, GAP_AT_S + case.fault_s), channels.pmu == pmu
        sent[cells], unsynced[cells] = spoilt(case, channels, truth, pmu), case.fault == "unsynchronised"
    sent = without(channels, sent, np.setdiff1d(range(channels.pmu_count), [LOST, *live, *site]), 0)
    sent = without(channels, sent, [LOST], GAP_AT_S, GAP_AT_S + case.gap_s)

    fill = SOLVERS[solver]
    values, _ = fill(sent, channels, unsynced, sizes)
    expected, bounds = fill.unconditional(without(channels, sent, site, 0), channels, None, sizes)
    columns = np.flatnonzero((channels.pmu == LOST) & (channels.kind != Kind.DFREQ))
    span = between(channels, GAP_AT_S, GAP_AT_S + case.gap_s)
    values, expected, bounds, truth = (part[span, columns] for part in (values, expected, bounds, truth))

    def from_expected(other):
        apart = np.where(channels.is_angle[columns], wrap(other - expected), other - expected)
        return np.minimum(Bounds(channels).size(columns, expected, apart), Bounds(channels).widest[columns])

    limit = np.maximum(bounds, np.where(channels.kind[columns] == Kind.FREQ, 0.01, 1))
    ratios = from_expected(values) / limit
    unexplained = from_expected(values) / np.maximum(limit, from_expected(truth))
    worst = (float(np.nanmax(each, initial=0)) for each in (ratios, unexplained))
    return Departure(*worst, np.count_nonzero(np.isfinite(ratios)), np.count_nonzero(ratios > 1), case)


def search(solver, examples, seed=0):
    """The `Departure` of each case tried, the worst first."""
    found = []

    @seeded(seed)
    @settings(
        max_examples=examples,
        deadline=None,
        database=None,
        phases=[Phase.generate, Phase.target],
        suppress_health_check=list(HealthCheck),
    )
    @given(cases(solver))
    def try_one(case):
        found.append(departure(solver, case))
        target(found[-1].unexplained)

    try_one()
    return sorted(found, key=lambda one: -one.unexplained)
