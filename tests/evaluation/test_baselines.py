import numpy as np
import pytest

from pdc_filter.evaluation.baselines import plain_hold, quadratic
from pdc_filter.recovery.channels import wrap
from pdc_filter.recovery.hold import rotating_hold

IS_ANGLE = np.array([False, True])
SLOTS = np.arange(20.0)


def with_gap(truth):
    return np.where(((SLOTS >= 10) & (SLOTS < 16))[:, None], np.nan, truth)


def test_plain_hold_repeats_the_last_value():
    truth = np.c_[SLOTS, wrap(0.3 * SLOTS)]
    np.testing.assert_allclose(plain_hold(with_gap(truth), IS_ANGLE)[10:16], truth[[9] * 6])


def test_rotating_hold_turns_an_angle_through_the_wrap_and_holds_the_rest():
    truth = np.c_[SLOTS, wrap(0.3 * SLOTS)]
    np.testing.assert_allclose(rotating_hold(with_gap(truth), IS_ANGLE)[10:16], np.c_[[9] * 6, truth[10:16, 1]])


def test_the_quadratic_predictor_is_exact_on_a_parabola():
    truth = np.c_[SLOTS**2, wrap(0.03 * SLOTS**2)]
    np.testing.assert_allclose(quadratic(with_gap(truth), IS_ANGLE), truth)


@pytest.mark.parametrize("baseline", [plain_hold, rotating_hold, quadratic])
def test_a_baseline_holds_until_it_has_a_history_and_invents_no_start(baseline):
    filled = baseline(np.array([[np.nan] * 2, [1.0, 1.0], [np.nan] * 2]), IS_ANGLE)
    np.testing.assert_allclose(filled, [[np.nan] * 2, [1, 1], [1, 1]])
