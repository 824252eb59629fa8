"""One bad neighbour cannot throw an estimate: the oracle is the same stream without that PMU."""

import numpy as np
import pytest

from pdc_filter.recovery.channels import Kind, wrap
from pdc_filter.recovery.model import Model
from tests.support.bad_neighbours import FAULTS, scenario, thrown
from tests.support.swings import stream, swings, tve, withhold


@pytest.mark.parametrize("fault", FAULTS)
def test_an_estimate_stays_near_what_it_would_be_without_the_bad_pmu(fault):
    for seed in range(6):
        assert thrown(scenario(seed, fault)) < 1, seed


@pytest.mark.parametrize("fault", FAULTS)
def test_a_real_event_is_followed_beside_a_bad_pmu(fault):
    channels, truth = swings(["VI"] * 6, slots=560)
    fall_hz = 0.003 * np.maximum(np.arange(len(truth)) - 510, 0)[:, None]
    truth -= (channels.kind == Kind.FREQ) * fall_hz + channels.is_angle * 2 * np.pi * fall_hz.cumsum(0) / 60
    truth = np.where(channels.is_angle, wrap(truth), truth)
    given, bad = withhold(channels, truth, slice(500, 560), [1]), channels.pmu == 0
    given[503:, bad] = FAULTS[fault](truth[503:, bad], channels.kind[bad], np.random.default_rng(0))
    values, _ = stream(Model(channels), given)
    assert tve(channels, values, truth)[500:, 2:4].max() < 5  # the event turns every angle by 40% TVE


def test_the_bound_allows_for_a_lone_witness_that_is_not_followed():
    channels, truth = swings(["VI"] * 2, slots=530)
    truth[510:] = np.where(channels.is_angle, wrap(truth[510:] + 0.3), truth[510:])
    values, bounds = stream(Model(channels), withhold(channels, truth, slice(500, 530), [1]))
    assert 20 < tve(channels, values, truth)[-1, 2] < bounds[-1, 2]
