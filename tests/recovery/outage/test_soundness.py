"""Whatever happens during an outage, live or recorded, an estimate is sound or there is none."""

from functools import partial

import numpy as np
import pytest

from pdc_filter.recovery import Kind, Predictor, impute
from pdc_filter.recovery.channels import wrap
from tests.support.network import between, column, tve, without
from tests.support.network import network as any_network

LOST, FROM_S, EVENT_S, TO_S = 2, 24, 30, 36
network = partial(any_network, seconds=TO_S + 3)


def streamed(given, channels, unsynced=None, **limits):
    predictor = Predictor(channels, **limits)
    clocks = [None] * len(given) if unsynced is None else unsynced
    return np.array([predictor.step(row, off).values for row, off in zip(given, clocks, strict=True)])


def imputed(given, channels, unsynced=None, **limits):
    return impute(given, channels, unsynced=unsynced, **limits).values


@pytest.fixture(params=[streamed, imputed])
def fill(request):
    return request.param


def voltage_errors(fill, channels, truth, given=None, pmu=LOST, from_s=FROM_S + 2.1, **options):
    """The lost voltage's TVE past the short gap, NaN where it was not given. None of its estimates may be wrong.

    That is true of a solver that gives nothing, so each test also says what must be filled or left.
    """
    given = without(channels, truth if given is None else given, [pmu], FROM_S, TO_S)
    values = fill(given, channels, **{"max_outage_s": 60} | options)
    for kind in (Kind.V_MAG, Kind.I_MAG):
        assert not (tve(channels, values, truth, pmu, kind)[between(channels, FROM_S + 2.1, TO_S)] > 1).any()
    return tve(channels, values, truth, pmu)[between(channels, from_s, TO_S)]


def assert_judged_by_what_is_known(fill, errors):
    """A stream is filled until the event. A recording knows of it, and is filled at least when there is none."""
    if fill is imputed:
        errors = voltage_errors(fill, *network())
    assert np.isfinite(errors[: round(10 * (EVENT_S - FROM_S - 2.1))]).all()


def test_a_lost_pmu_is_stood_in_for_far_better_than_by_a_tie_to_its_neighbour(fill):
    channels, truth = network()
    given, span = without(channels, truth, [LOST], FROM_S, TO_S), between(channels, FROM_S + 3, TO_S)
    values = fill(given, channels, max_outage_s=60)
    angles = truth[:, channels.kind == Kind.V_ANGLE]
    apart = wrap(angles[:, [LOST]] - np.delete(angles, LOST, axis=1))
    best_tie = 100 * abs(wrap(apart[span] - apart[10 * FROM_S - 1])).mean(0).min()
    assert tve(channels, values, truth, LOST)[span].mean() < best_tie / 3
    assert tve(channels, values, truth, LOST, Kind.I_MAG)[span].max() < 1
    for kind, limit in ((Kind.FREQ, 0.002), (Kind.DFREQ, 0.01)):
        assert abs(values - truth)[span, column(channels, LOST, kind)].max() < limit


@pytest.mark.parametrize("gone", [[1], [1, 3], [0, 1, 3, 4]])
def test_the_other_witnesses_carry_on_when_some_are_lost(fill, gone):
    channels, truth = network()
    errors = voltage_errors(fill, channels, truth, without(channels, truth, gone, EVENT_S, TO_S + 2))
    assert np.isfinite(errors).mean() > (0.95 if len(gone) < 3 else 0.3)


def test_witnesses_that_lose_frames_at_random_still_testify(fill):
    channels, truth = network()
    lost = np.random.default_rng(1).random((len(truth), channels.pmu_count)) < 0.2
    lost[::17] = True
    lost[:, LOST] = False
    errors = voltage_errors(fill, channels, truth, np.where(lost[:, channels.pmu], np.nan, truth))
    assert np.isfinite(errors).mean() > 0.9


HARM = {
    "a jump in angle": lambda rows, channels: rows + 0.5 * channels.is_angle,
    "half a turn": lambda rows, channels: rows + np.pi * channels.is_angle,
    "a slow slip": lambda rows, channels: rows + 2e-4 * np.arange(len(rows))[:, None] * channels.is_angle,
    "a wrong scale": lambda rows, channels: rows * (1 + 0.1 * channels.is_magnitude),
    "a frozen block": lambda rows, channels: np.broadcast_to(rows[0], rows.shape),
    "zeros": lambda rows, channels: 0 * rows,
    "nonsense": lambda rows, channels: 1e12 * np.random.default_rng(0).standard_normal(rows.shape),
}


def harmed(channels, truth, pmu, harm):
    given, span = truth.copy(), between(channels, EVENT_S)
    given[span] = np.where(channels.pmu == pmu, HARM[harm](truth[span], channels), truth[span])
    return given


@pytest.mark.parametrize("harm", HARM)
def test_a_wild_witness_gives_no_wrong_estimate_and_does_not_throw_an_unconditional_one(fill, harm):
    channels, truth = network(seconds=TO_S + 1)
    given = harmed(channels, truth, 1, harm)
    assert_judged_by_what_is_known(fill, voltage_errors(fill, channels, truth, given))
    forced = fill(without(channels, given, [LOST], FROM_S, TO_S), channels, max_gap_s=60)
    assert tve(channels, forced, truth, LOST).max() < 1
    assert abs(forced - truth)[:, column(channels, LOST, Kind.FREQ)].max() < 0.02


def test_a_wild_pmu_far_away_does_not_end_the_filling(fill):
    channels, truth = network(buses=12)
    assert np.isfinite(voltage_errors(fill, channels, truth, harmed(channels, truth, 8, "a jump in angle"))).all()


@pytest.mark.parametrize("witnesses", [1, 2])
@pytest.mark.parametrize("harm", ["a jump in angle", "a wrong scale", "zeros"])
def test_too_few_witnesses_to_outvote_a_wild_one(fill, witnesses, harm):
    channels, truth = network()
    others = np.setdiff1d(range(8), [LOST, 1, 3][: 1 + witnesses])
    errors = voltage_errors(fill, channels, truth, without(channels, harmed(channels, truth, 1, harm), others, 0))
    assert np.isnan(errors[-50:]).all()
    assert np.isfinite(voltage_errors(fill, channels, truth, without(channels, truth, others, 0))).any() == (
        witnesses > 1
    )


def test_a_witness_whose_clock_is_off_is_not_heard(fill):
    channels, truth = network()
    unsynced, given = np.zeros(truth.shape, bool), truth.copy()
    for pmu in (1, 3):
        unsynced[between(channels, EVENT_S), channels.pmu == pmu] = True
        given = harmed(channels, given, pmu, "a slow slip")
    assert np.isfinite(voltage_errors(fill, channels, truth, given, unsynced=unsynced)).mean() > 0.95


def test_neighbours_that_are_lost_together_are_each_stood_in_for(fill):
    channels, truth = network(buses=12)
    given = without(channels, truth, [1, 2, 3], FROM_S, TO_S)
    assert np.isfinite(voltage_errors(fill, channels, truth, given)).mean() > 0.3


def test_nothing_is_given_while_every_pmu_is_lost_and_filling_resumes_when_some_return(fill):
    channels, truth = network()
    errors = voltage_errors(fill, channels, truth, without(channels, truth, range(8), FROM_S, EVENT_S), from_s=FROM_S)
    assert np.isnan(errors[25:35]).all()
    assert np.isfinite(errors[90:]).all()


def test_a_pmu_on_an_island_of_its_own_is_not_stood_in_for(fill):
    channels, truth = network(split=[LOST])
    assert np.isnan(voltage_errors(fill, channels, truth)[20:-20]).all()


def test_only_the_pmus_of_its_own_island_testify(fill):
    channels, truth = network(buses=12, split=[0, 1, 2, 3, 4])
    assert np.isfinite(voltage_errors(fill, channels, truth)).all()


@pytest.mark.parametrize("island", [[LOST], [1, LOST], [0, 1, 2, 3], [5, 6]])
def test_the_system_splits_during_the_outage(fill, island):
    errors = voltage_errors(fill, *network(split=island, at_s=EVENT_S))
    assert_judged_by_what_is_known(fill, errors)


@pytest.mark.parametrize("line", [(1, 2), (2, 3), (2, 4), (3, 4), (5, 6)])
def test_a_line_trips_during_the_outage(fill, line):
    assert_judged_by_what_is_known(fill, voltage_errors(fill, *network(trip=line, at_s=EVENT_S)))


@pytest.mark.parametrize("history_s", [0.1, 1, 3, 6])
def test_a_few_seconds_of_history(fill, history_s):
    channels, truth = network(seconds=TO_S)
    errors = voltage_errors(fill, channels, truth, without(channels, truth, [LOST], 0, FROM_S - history_s))
    assert np.isfinite(errors).any() == (history_s > 1)


def test_one_pmu_in_all(fill):
    channels, truth = network()
    alone = without(channels, truth, np.setdiff1d(range(8), [LOST]), 0)
    assert np.isnan(voltage_errors(fill, channels, truth, alone)[20:-20]).all()


def test_a_dead_line_stays_dead_through_an_unconditional_fill(fill):
    channels, truth = network(trip=(2, 3))
    values = fill(without(channels, truth, [LOST], FROM_S, TO_S), channels, max_gap_s=60)
    assert (values[:, column(channels, LOST, Kind.I_MAG)] == 0).all()
    assert tve(channels, values, truth, LOST).max() < 0.3


def test_a_last_sample_that_is_wrong_does_not_anchor_the_outage(fill):
    channels, truth = network()
    given = without(channels, truth, [LOST], FROM_S, TO_S)
    given[10 * FROM_S - 1, column(channels, LOST)] *= 0.9
    errors = tve(channels, fill(given, channels, max_gap_s=60), truth, LOST)
    assert errors[between(channels, FROM_S + 3, TO_S)].max() < 1
