"""Channels with little history, and lines that are dead."""

import numpy as np
import pytest

from pdc_filter.recovery.channels import Channels, Kind, wrap
from pdc_filter.recovery.model import Model
from tests.support.swings import stream, swings, tve, withhold


def steady(hz, slots):
    channels = Channels.of_pmus(["V"], 50, 50)
    hz = np.broadcast_to(hz, slots)
    return channels, np.c_[np.ones(slots), wrap(2 * np.pi * (hz - 50).cumsum() / 50), hz, np.zeros(slots)]


@pytest.mark.parametrize(("hz", "every"), [(50.1, 5), (48.5, 25), (50.3, 90)])
def test_the_first_estimates_of_a_slow_pmu_turn_as_its_frequency_says(hz, every):
    channels, truth = steady(hz, 200)
    values, _ = stream(Model(channels), np.where(np.arange(200)[:, None] % every, np.nan, truth))
    assert tve(channels, values, truth).max() < 0.01


def test_a_pmu_that_returns_at_another_frequency_turns_at_the_new_one():
    channels, truth = steady(np.where(np.arange(400) < 200, 50.1, 49.7), 400)
    values, _ = stream(Model(channels), withhold(channels, truth, np.r_[150:390, 391:400]))
    assert tve(channels, values, truth)[390:].max() < 0.01


def test_a_frequency_that_no_grid_has_turns_no_angle():
    channels, truth = steady(50.0, 5)
    truth[:, 2] = 0.02
    values, _ = stream(Model(channels), withhold(channels, truth, slice(1, None)))
    assert (values[:, 1] == 0).all()


@pytest.mark.parametrize("dead_for", [1, 2, 30])
@pytest.mark.parametrize("lost", [[1], None])
def test_a_gap_on_a_dead_line_is_filled_with_zeros(dead_for, lost):
    channels, truth = swings(slots=440)
    truth[400 - dead_for :, channels.pmu == 1] = 0
    values, _ = stream(Model(channels), withhold(channels, truth, slice(400, 430), lost))
    assert (values[400:, channels.pmu == 1] == 0).all()


@pytest.mark.parametrize("alive_for", [1, 2, 3, 10])
@pytest.mark.parametrize("lost", [[1], None])
def test_a_gap_just_after_a_line_returns_keeps_its_frequency(alive_for, lost):
    channels, truth = swings(slots=420)
    truth[300 : 400 - alive_for, channels.pmu == 1] = 0
    values, _ = stream(Model(channels), withhold(channels, truth, slice(400, 410), lost))
    assert abs(values - truth)[:, channels.kind == Kind.FREQ].max() < 0.03
    assert tve(channels, values[400:], truth[400:]).max() < 2


@pytest.mark.parametrize("dead", [slice(405, None), slice(0, 405)])
def test_no_estimate_lies_between_a_live_line_and_a_dead_one(dead):
    channels, truth = swings(["V"], slots=420)
    truth[dead] = 0
    model = Model(channels, lag_s=1)
    stream(model, withhold(channels, truth, slice(400, 410)))
    magnitude, _, freq, _ = model.estimate(407, np.arange(4)).values
    assert (magnitude, freq) == pytest.approx(truth[399, [0, 2]], rel=0.01)
