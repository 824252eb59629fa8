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


def beside_a_bad_source(fault, size, **told):
    """As `thrown`, for a gap in PMU 0 while all `size` PMUs of another source are bad. One more PMU is sound."""
    channels, truth = swings(["VI"] * (size + 2), slots=530)
    given, bad = withhold(channels, truth, slice(500, 530), [0]), channels.pmu >= 2
    given[503:, bad] = FAULTS[fault](truth[503:, bad], channels.kind[bad], np.random.default_rng(size))
    values, _ = stream(Model(channels, **told), np.where(channels.is_angle, wrap(given), given))
    alone, bounds = stream(Model(channels), np.where(channels.pmu == 0, given, np.nan))
    return (tve(channels, values, alone)[500:, :2] / (0.2 + 3 * bounds[500:, :2])).max()


@pytest.mark.parametrize("size", [2, 4])
def test_the_few_pmus_of_one_source_count_as_one_neighbour(size):
    assert max(beside_a_bad_source(fault, size, source_sizes=[1, 1, size]) for fault in FAULTS) < 1
    assert max(beside_a_bad_source(fault, size) for fault in FAULTS) > 10


@pytest.mark.parametrize("source_sizes", [[4], [4, 1], [1, 5], [1, 2, 2, 2]])
def test_an_event_is_followed_from_its_own_source_a_large_one_or_several(source_sizes):
    channels, truth = swings(["VI"] * sum(source_sizes), slots=530)
    truth[510:] = np.where(channels.is_angle, wrap(truth[510:] + 0.3), truth[510:])
    values, _ = stream(Model(channels, source_sizes=source_sizes), withhold(channels, truth, slice(500, 530), [0]))
    assert tve(channels, values, truth)[500:, :2].max() < 5  # the event is 30% TVE


def test_the_bound_allows_for_a_lone_witness_that_is_not_followed():
    channels, truth = swings(["VI"] * 2, slots=530)
    truth[510:] = np.where(channels.is_angle, wrap(truth[510:] + 0.3), truth[510:])
    values, bounds = stream(Model(channels), withhold(channels, truth, slice(500, 530), [1]))
    assert 20 < tve(channels, values, truth)[-1, 2] < bounds[-1, 2]


def test_a_sole_source_is_not_one_site():
    channels, truth = swings(["VI"] * 3, slots=330)
    given = withhold(channels, truth, slice(300, 330), [0])
    assert np.array_equal(stream(Model(channels, source_sizes=[3]), given), stream(Model(channels), given))
