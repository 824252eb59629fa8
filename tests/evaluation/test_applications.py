import numpy as np
import pytest

from pdc_filter.evaluation import summary
from pdc_filter.evaluation.applications import Applications
from pdc_filter.evaluation.losses import Loss
from pdc_filter.evaluation.study import Plan, evaluate
from pdc_filter.recovery.channels import Channels, Kind, wrap
from tests.support.ambient import ambient

SLOTS, GAP = 200, slice(100, 110)


def grid(volts=1e5, amperes=1e3, turn=-1):
    """Two balanced three-phase PMUs off nominal frequency, whose currents lag by 30 degrees."""
    channels = Channels.of_pmus(["VVVIII"] * 2, 60)
    phases = turn * 2 * np.pi / 3 * np.arange(3)
    angles = np.r_[phases, phases - np.pi / 6]
    angles = wrap(np.r_[angles, angles + 0.2] + 0.01 * np.arange(SLOTS)[:, None])
    magnitudes = np.tile(np.repeat([volts, amperes], 3), (SLOTS, 2))
    return np.hstack([magnitudes, angles, np.full((SLOTS, 2), 60.0), np.zeros((SLOTS, 2))]), channels


def errors(truth, channels, filled, max_gap_s=2):
    """PMU 0 is withheld in GAP. The baseline is exact."""
    given, applications = truth.copy(), Applications(truth, channels, max_gap_s)
    given[GAP, channels.pmu == 0] = np.nan
    applications.add(given, filled, truth)
    return {found.key: found for found in applications.errors()}


@pytest.mark.parametrize("turn", [-1, 1])
def test_one_phase_that_is_3_percent_high_shows_in_power_and_unbalance(turn):
    truth, channels = grid(turn=turn)
    filled = truth.copy()
    filled[GAP, 0] *= 1.03
    found = errors(truth, channels, filled)
    means = {key: each.mean for key, each in found.items()}
    expected = {"active_power": 3 * np.cos(np.pi / 6), "reactive_power": 1.5, "voltage_unbalance": 1 / 1.01}
    assert means == pytest.approx(expected | {"current_unbalance": 0, "angle_difference": 0}, abs=1e-9)
    assert {each.estimates for each in found.values()} == {10}
    assert max(each.baseline_mean + each.last_value_mean for each in found.values()) < 1e-9


def test_a_pmu_turned_as_a_whole_shows_only_in_the_angle_between_pmus():
    truth, channels = grid()
    filled = truth + np.radians(179) * (channels.is_angle & (channels.pmu == 0))
    means = {key: each.mean for key, each in errors(truth, channels, filled).items()}
    assert means.pop("angle_difference") == pytest.approx(179)
    assert max(means.values()) < 1e-9


def test_the_last_value_misses_a_change_during_the_gap():
    truth, channels = grid()
    truth[GAP.start :, channels.kind == Kind.I_MAG] *= 1.1
    assert errors(truth, channels, truth)["reactive_power"].last_value_mean == pytest.approx(15)


def test_a_gap_longer_than_the_longest_is_not_scored():
    truth, channels = grid()
    assert errors(truth, channels, truth, max_gap_s=0.1) == {}


@pytest.mark.parametrize(("amperes", "label"), [(0.8, "Active power, per unit"), (800.0, None), (0.0, None)])
def test_power_is_given_in_the_recordings_own_units_or_not_at_all(amperes, label):
    truth, channels = grid(1.0, amperes)
    found = errors(truth, channels, truth).get("active_power")
    assert (found and found.label) == label


@pytest.mark.parametrize(
    ("pmus", "keys"),
    [(("VI", "VI"), ["active_power", "reactive_power", "angle_difference"]), (("V",), []), (("I", "I"), [])],
)
def test_an_evaluation_gives_what_the_channels_allow(pmus, keys):
    channels, values = ambient(pmus)
    evaluation = evaluate(values, channels, Plan((Loss("random", 10),), ()))
    assert [found["key"] for found in summary.as_data(evaluation, [])["applications"]] == keys
    assert any("applications" in table.title for table in summary.answer_tables(evaluation)) == bool(keys)
