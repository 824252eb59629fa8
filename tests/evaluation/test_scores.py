from dataclasses import replace

import numpy as np
import pytest

from pdc_filter.evaluation.methods import Filled
from pdc_filter.evaluation.scores import Scorer
from pdc_filter.recovery.channels import Channels

CHANNELS = Channels.of_pmus(["VI"], rate=10)
TRUTH = np.tile([100.0, 10.0, np.pi - 0.01, 0.0, 60.0, 0.0], (100, 1))


def scorer(*gaps, truth=TRUTH):
    given = truth.copy()
    for gap in gaps:
        given[gap] = np.nan
    return Scorer(truth, given, CHANNELS, max_gap_s=2)


def test_each_error_follows_its_definition():
    estimates = np.tile([101.0, 9.5, -np.pi + 0.01, 0.0, 60.003, 5.0], (100, 1))
    score, _ = scorer(10).score(Filled(estimates, bounds=np.full(TRUTH.shape, 3.0)))
    assert score.samples == 5
    assert score.voltage_tve_percent == pytest.approx(abs(101 * np.exp(0.02j) - 100))
    assert score.current_tve_percent == pytest.approx(5)
    assert score.magnitude_mape_percent == pytest.approx(1)
    assert score.angle_error_deg == pytest.approx(np.degrees(0.02))
    assert score.frequency_error_mhz == pytest.approx(3)
    assert score.coverage_percent == 50


def test_errors_are_split_by_gap_length_and_gaps_past_the_limit_are_left_out():
    estimates = TRUTH.copy()
    estimates[20:25, 0] = 102
    _, by_length = scorer(10, slice(20, 25), slice(40, 61), slice(0, 2), 99).score(Filled(estimates))
    assert {label: (s.samples, s.voltage_tve_percent) for label, s in by_length.items()} == {
        "1": (5, 0),
        "4-10": (25, 2),
    }


def test_what_a_method_leaves_unfilled_is_counted():
    estimates = TRUTH.copy()
    estimates[10] = np.nan
    score, _ = scorer(10, 20).score(Filled(estimates))
    assert (score.samples, score.unfilled, score.coverage_percent) == (10, 5, None)


def test_a_dead_or_absent_channel_has_no_error():
    truth = TRUTH * [1, 0, 1, 1, np.nan, 1]
    score, _ = scorer(10, truth=truth).score(Filled(TRUTH))
    assert (score.current_tve_percent, score.frequency_error_mhz) == (None, None)


def test_no_ratio_is_taken_to_a_yardstick_without_error():
    exact, _ = scorer(10).score(Filled(TRUTH))
    assert replace(exact, voltage_tve_percent=1.0).ratios(replace(exact, voltage_tve_percent=4.0)) == [0.25]
