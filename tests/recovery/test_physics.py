"""Estimates hang together: three-phase sets, sequence channels, and FREQ with the angle."""

from dataclasses import replace

import numpy as np
import pytest

from pdc_filter.recovery.channels import Channels, Kind, wrap
from pdc_filter.recovery.finishing.physics.phase_sets import SetFinder
from pdc_filter.recovery.finishing.physics.streaming import Physics
from pdc_filter.recovery.model import Model
from pdc_filter.recovery.three_phase import Label, to_phases, to_sequences
from tests.support.network import between, network, without
from tests.support.solvers import SOLVERS

RATE, PMUS, LOST, GAP_AT_S = 10, 5, 2, 24
PHASORS = "VVVIIIVIV"  # the phases, both positive sequences, and the voltage's negative one


def three_phase(end_s, unbalance=0.0, at=range(PMUS), order=(0, 1, 2)):
    """A network whose PMUs send three phases. Half a second into the gap, those `at` see more negative sequence."""
    simple, values = network(buses=PMUS, seconds=end_s + 2, rate=RATE)
    rng, count = np.random.default_rng(0), 2 * PMUS
    positive = (values[:, :count] * np.exp(1j * values[:, count : 2 * count])).reshape(-1, PMUS, 2, 1)
    shape = np.tile([0.002, 1, 0.01j], (*positive.shape[:3], 1))
    shape[between(simple, GAP_AT_S + 0.5), list(at), :, 2] += unbalance
    phases = to_phases(positive * shape)
    phases *= 1 + 1e-4 * (rng.standard_normal(phases.shape) + 1j * rng.standard_normal(phases.shape))
    sequences = to_sequences(phases)
    phasors = np.concatenate(
        [phases[..., order].reshape(-1, PMUS, 6), sequences[..., 1], sequences[:, :, :1, 2]], axis=2
    )
    phasors = phasors.reshape(len(values), -1)
    return Channels.of_pmus([PHASORS] * PMUS, RATE), np.hstack(
        [abs(phasors), np.angle(phasors), values[:, 2 * count :]]
    )


def lost_phasors(channels, values, end_s):
    own = np.flatnonzero(channels.is_magnitude & (channels.pmu == LOST))
    rows = values[between(channels, GAP_AT_S, end_s)]
    return rows[:, own] * np.exp(1j * rows[:, channels.partner[own]])


def unbalance_of(phasors):
    sequences = to_sequences(phasors[:, :3])
    return sequences[:, 2] / sequences[:, 1]


@pytest.mark.parametrize("order", [(0, 1, 2), (0, 2, 1)])
@pytest.mark.parametrize("name", SOLVERS)
def test_a_sequence_channel_equals_what_its_phases_give(name, order):
    end_s = GAP_AT_S + min(SOLVERS[name].gaps_s[1], 4)
    channels, truth = three_phase(end_s, order=order)
    found = lost_phasors(channels, SOLVERS[name](without(channels, truth, [LOST], GAP_AT_S, end_s), channels)[0], end_s)
    volts, amperes = (to_sequences(found[:, first : first + 3][:, order]) for first in (0, 3))
    assert np.allclose(volts[:, 1], found[:, 6], rtol=1e-9)
    for given, sent in ((amperes[:, 1], found[:, 7]), (volts[:, 2], found[:, 8])):
        assert not (abs(given - sent) > 1e-9 * abs(sent)).any()
    assert np.isfinite(found).all() or SOLVERS[name].max_outage_s


@pytest.mark.parametrize("name", ["streaming", "offline", "offline, long gap"])
def test_a_lost_phase_follows_from_the_others_and_the_measured_sequence(name):
    end_s = GAP_AT_S + SOLVERS[name].gaps_s[1]
    channels, truth = three_phase(end_s, unbalance=0.05, at=[LOST])
    given, phase = truth.copy(), LOST * len(PHASORS) + 1
    given[between(channels, GAP_AT_S, end_s), [phase, channels.partner[phase]]] = np.nan
    found, true = (lost_phasors(channels, values, end_s) for values in (SOLVERS[name](given, channels)[0], truth))
    assert np.allclose(found, true, rtol=1e-6)


def test_with_nothing_live_the_unbalance_stays_as_it_was_last_measured():
    channels, truth = three_phase(GAP_AT_S + 1)
    given = without(channels, truth, range(PMUS), GAP_AT_S + 0.1, GAP_AT_S + 1)
    found = unbalance_of(lost_phasors(channels, SOLVERS["streaming"](given, channels)[0], GAP_AT_S + 1))
    assert np.allclose(found, found[0], rtol=1e-9)


@pytest.mark.parametrize(("at", "followed"), [(range(PMUS), 0.05), ([LOST, 1], 0.0), ([LOST], 0.0)])
def test_a_large_change_of_unbalance_is_kept_if_two_live_sites_show_one(monkeypatch, at, followed):
    """The solver is made to answer with the truth, so that only this stage is tried."""
    channels, truth = three_phase(GAP_AT_S + 1, unbalance=0.05, at=at)
    correct, slots = Physics.correct, iter(truth[between(channels, GAP_AT_S)])

    def from_truth(self, slot, columns, found):
        found.values[:] = next(slots)[columns]
        correct(self, slot, columns, found)

    monkeypatch.setattr(Physics, "correct", from_truth)
    values, _ = SOLVERS["streaming"](without(channels, truth, [LOST], GAP_AT_S, GAP_AT_S + 1), channels)
    found = unbalance_of(lost_phasors(channels, values, GAP_AT_S + 1))
    assert abs(found[-1] - found[0]) == pytest.approx(followed, abs=0.002)


def test_names_give_a_set_that_the_values_do_not_show_and_a_scaled_sequence_is_left_alone():
    channels = Channels.of_pmus(["IIII"], RATE)
    phases = np.array([100, 10j, -40])
    phasors = np.tile([*phases, 1.01 * to_sequences(phases)[1]], (8, 1))
    measured = np.hstack([abs(phasors), np.angle(phasors)])
    named = replace(channels, labels=[Label(name, True) for name in ("IA", "IB", "IC", "I1")])
    assert SetFinder(channels).find(0, measured).tolist() == []
    assert SetFinder(named).find(0, measured).tolist() == [[0, 1, 2, -1, -1, -1]]


def slope_and_freq(name, pmus, end_s):
    """(2, slots) in Hz: the estimated angle's slope, and the estimated FREQ."""
    channels, truth = network(seconds=end_s + 2, rate=RATE)
    freq, angle = (
        np.flatnonzero((channels.pmu == LOST) & (channels.kind == kind))[0] for kind in (Kind.FREQ, Kind.V_ANGLE)
    )

    def slope_hz(values):
        return 60 + wrap(np.diff(values[:, angle], prepend=np.nan)) * RATE / (2 * np.pi)

    truth[1:, freq] = slope_hz(truth)[1:]
    values, _ = SOLVERS[name](without(channels, truth, pmus, GAP_AT_S, end_s), channels)
    return np.array([slope_hz(values), values[:, freq]])[:, between(channels, GAP_AT_S + 0.1, end_s)]


@pytest.mark.parametrize("pmus", [[LOST], range(8)])
def test_freq_moves_towards_the_slope_of_the_angle(monkeypatch, pmus):
    corrected = abs(np.subtract(*slope_and_freq("streaming", pmus, GAP_AT_S + 2))).mean()
    monkeypatch.setattr(Physics, "correct", lambda *_: None)
    assert corrected < 0.7 * abs(np.subtract(*slope_and_freq("streaming", pmus, GAP_AT_S + 2))).mean()


def test_freq_follows_the_course_of_the_angle_in_a_recorded_outage_with_no_witness():
    slope_hz, freq = slope_and_freq("offline, long gap", range(8), GAP_AT_S + 8)
    assert abs(slope_hz - freq).mean() < 0.7 * abs(slope_hz - np.linspace(freq[0], freq[-1], len(freq))).mean()


@pytest.mark.parametrize("late", [20, 75])
def test_a_late_pmu_s_sequence_channel_is_made_from_its_phases(late):
    channels, rng = Channels.of_pmus(["VVVV", "VVVV"], 30), np.random.default_rng(0)
    model, turns = Model(channels, "osvt", lag_s=8), np.exp(-2j * np.pi / 3 * np.arange(3))
    magnitudes = np.flatnonzero(channels.is_magnitude).reshape(2, 4)
    for slot in range(300):
        for pmu, at in enumerate([slot, slot - late]):
            phases = 1e5 * np.exp(0.004j * at) * turns * (1 + 1e-3 * rng.standard_normal(3))
            phasors = np.r_[phases, (phases / turns).mean()]
            row = np.full(len(channels), np.nan)
            row[magnitudes[pmu]], row[channels.partner[magnitudes[pmu]]] = abs(phasors), np.angle(phasors)
            if at >= 0:
                model.put(at, row)
        model.housekeep(slot)
    found = model.estimate(300 - late, np.r_[magnitudes[1], channels.partner[magnitudes[1]]]).values
    phasors = found[:4] * np.exp(1j * found[4:])
    assert phasors[3] == pytest.approx((phasors[:3] / turns).mean(), rel=1e-9)
