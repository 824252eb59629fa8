"""Gaps in which nothing is live."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pdc_filter.recovery.blackout import Blackout, stacked
from pdc_filter.recovery.blackout.coordinates import Coordinates
from pdc_filter.recovery.blackout.steps import Steps, steps_between
from pdc_filter.recovery.channels import Channels, Kind, wrap
from pdc_filter.recovery.model import Model
from tests.support.swings import stream, swings, tve, withhold

CHANNELS, TRUTH = swings(["VI"] * 6, slots=760)
GAP = slice(700, 760)
IS_VOLTAGE_ANGLE = CHANNELS.kind == Kind.V_ANGLE


def filled(truth, channels=CHANNELS, gap=GAP, **options):
    values, bounds = stream(Model(channels, **options), withhold(channels, truth, gap))
    return values[gap], bounds[gap]


def own_forecasts(truth, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Blackout, "is_wanted", lambda _: False)
        return filled(truth, **options)[0]


def turned(truth, pmu, hz, since):
    """One PMU breaks away, and runs this much faster."""
    extra_hz = hz * np.outer(np.arange(len(truth)) >= since, CHANNELS.pmu == pmu)
    truth = truth + (CHANNELS.kind == Kind.FREQ) * extra_hz + CHANNELS.is_angle * 2 * np.pi * extra_hz.cumsum(0) / 60
    return np.where(CHANNELS.is_angle, wrap(truth), truth)


def test_the_stack_learns_a_mode_from_a_few_seconds():
    rng = np.random.default_rng(0)
    steps = np.sin(0.25 * np.arange(100)[:, None] + rng.uniform(0, 6, 12)) * rng.uniform(1, 100, 12)
    past = steps[:80] * (1 + 0.05 * rng.standard_normal((80, 12)))
    weights = stacked.fit(Steps(past, np.ones(past.shape, bool)), 30, 60)
    changes, _ = stacked.forecast(weights, past, 20, [], 4)
    assert abs(changes - steps[80:].cumsum(0)).mean() < 0.1 * abs(steps[80:].cumsum(0)).mean()


def test_steps_across_a_gap_count_its_whole_turns():
    levels = np.c_[wrap(2.0 * np.arange(10)), 5.0 * np.arange(10)]
    levels[[0, 3, 4, 5, 6]] = np.nan
    steps = steps_between(levels, np.array([True, False]), np.array([1.9, 0]))
    assert steps.values == pytest.approx(np.array([[1.9, 0]] + [[2, 5]] * 8))
    assert np.flatnonzero(steps.measured[:, 0]).tolist() == [1, 7, 8]


@given(st.lists(st.text("VI", max_size=3), min_size=1, max_size=4))
def test_coordinates_lose_nothing_and_leave_out_a_common_rotation(phasors):
    channels = Channels.of_pmus(phasors, 60)
    coordinates = Coordinates(channels, np.arange(len(channels)))
    changes = np.random.default_rng(0).standard_normal((3, len(channels)))
    relative = coordinates.relative(changes)
    assert coordinates.absolute(relative, coordinates.common(changes)) == pytest.approx(changes)
    assert coordinates.relative(changes + channels.is_angle) == pytest.approx(relative)


def test_a_new_oscillation_is_forecast_better_than_from_each_channels_own_page():
    rng, since_s = np.random.default_rng(0), np.maximum(np.arange(len(TRUTH)) - 450, 0)[:, None] / 60
    ringing = sum(np.sin(2 * np.pi * hz * since_s) * rng.standard_normal(6) for hz in (0.7, 1.3))[:, CHANNELS.pmu]
    truth = np.where(CHANNELS.is_angle, wrap(TRUTH + 0.01 * ringing), TRUTH)
    errors = [wrap(x - truth[GAP])[:, IS_VOLTAGE_ANGLE] for x in (filled(truth)[0], own_forecasts(truth))]
    stacked_error, own_error = (np.std(error, axis=1).mean() for error in errors)
    assert stacked_error < 0.7 * own_error


def test_angles_that_only_turn_together_keep_their_differences():
    rng = np.random.default_rng(0)
    rotation = 2e-4 * rng.standard_normal(len(TRUTH)).cumsum().cumsum()[:, None]
    truth = np.where(CHANNELS.is_angle, wrap(TRUTH[0] + rotation + 5e-5 * rng.standard_normal(TRUTH.shape)), TRUTH)
    errors = [wrap(x - truth[GAP])[:, IS_VOLTAGE_ANGLE] for x in (filled(truth)[0], own_forecasts(truth))]
    together, apart = (np.ptp(error, axis=1).mean() for error in errors)
    assert together < apart / 3


@pytest.mark.parametrize("slots_before", [8, 30, 400])
def test_a_pmu_that_has_broken_away_keeps_its_own_rotation_and_drags_nobody(slots_before):
    truth = turned(TRUTH, 2, 0.5, GAP.start - slots_before)
    mine, own = (tve(CHANNELS, x, truth[GAP]).mean(0) for x in (filled(truth)[0], own_forecasts(truth)))
    assert (mine < 1.2 * own + 0.35).all()


def test_given_groups_are_forecast_apart():
    changed = np.where(CHANNELS.pmu >= 3, swings(["VI"] * 6, slots=760, seed=5)[1], TRUTH)
    first, second = (filled(x, groups=[[0, 1, 2]])[0][:, CHANNELS.pmu < 3] for x in (TRUTH, changed))
    assert np.array_equal(first, second)


@settings(max_examples=20)
@given(
    pmus=st.integers(2, 4),
    since=st.integers(100, 299),
    size=st.sampled_from([1e-3, 0.05, 1.0]),
    period=st.sampled_from([2.5, 40, 1000]),
)
def test_one_pmu_cannot_throw_the_others_whatever_it_sent_before(pmus, since, size, period):
    channels, truth = swings(["VI"] * pmus, slots=390)
    gap, is_liar, slots = slice(300, 390), channels.pmu == 0, np.arange(len(truth))[:, None]
    lie = size * np.sin(2 * np.pi * np.maximum(slots - since, 0) / period) * np.where(channels.is_magnitude, truth, 1)
    without, bounds = filled(np.where(is_liar, np.nan, truth), channels, gap)
    lied_to, _ = filled(truth + is_liar * lie, channels, gap)
    honest = ~is_liar[channels.is_magnitude]
    limit = np.maximum(bounds[:, channels.is_magnitude], 1)
    assert (tve(channels, lied_to, without) <= limit)[:, honest].all()
    is_freq = ~is_liar & (channels.kind == Kind.FREQ)
    assert (abs(lied_to - without) <= np.maximum(bounds, 0.01))[:, is_freq].all()


@pytest.mark.parametrize("rate", [1, 10, 25, 240])
@pytest.mark.parametrize("start", [2, 40, 300])
def test_any_rate_and_any_length_of_history_give_an_estimate(rate, start):
    channels, truth = swings(["VI", "I", ""], slots=start + 2 * rate, rate=rate)
    model = Model(channels)
    values, _ = stream(model, withhold(channels, truth, slice(start, None)))
    assert np.isfinite(values).all()
    assert model.failures == 0


def test_a_large_model_is_fitted_on_a_sample_and_forecasts_only_its_angles(monkeypatch):
    monkeypatch.setattr("pdc_filter.recovery.blackout.forecaster.SAMPLE_PMUS", 2)
    monkeypatch.setattr("pdc_filter.recovery.blackout.forecaster.MOST_CHANNELS", 10)
    mine, own = filled(TRUTH)[0], own_forecasts(TRUTH)
    assert np.array_equal(mine[:, CHANNELS.is_magnitude], own[:, CHANNELS.is_magnitude])
    together, apart = (np.ptp(wrap(x - TRUTH[GAP])[:, IS_VOLTAGE_ANGLE], axis=1).mean() for x in (mine, own))
    assert together < apart / 3


def test_earlier_gaps_do_not_spoil_the_weights():
    rng = np.random.default_rng(0)
    levels = np.sin(0.3 * np.arange(181)[:, None] + rng.uniform(0, 6, 12)) + 0.01 * rng.standard_normal((181, 12))
    given = levels[:161].copy()
    given[60:75] = given[100:120] = np.nan
    steps = steps_between(given, np.zeros(12, bool), np.zeros(12))
    changes, _ = stacked.forecast(stacked.fit(steps, 30, 60), steps.values, 20, [], 4)
    assert abs(changes - (levels[161:] - levels[160])).mean() < 0.03
