import numpy as np
import pytest

from pdc_filter.recovery.osvt import median_threshold, optimal_threshold


def test_the_threshold_has_its_published_values():
    assert optimal_threshold(1) == pytest.approx(4 / np.sqrt(3))
    assert optimal_threshold(1e-9) == pytest.approx(np.sqrt(2))
    assert median_threshold(1) == pytest.approx(2.858, abs=0.01)


@pytest.mark.parametrize("rows", [20, 100, 200])
def test_both_rules_keep_the_signal_and_none_of_the_noise(rows):
    rng = np.random.default_rng(rows)
    matrix = rng.standard_normal((rows, 3)) @ rng.standard_normal((3, 200)) + 0.5 * rng.standard_normal((rows, 200))
    sigma = np.linalg.svd(matrix, compute_uv=False)
    assert (sigma > optimal_threshold(rows / 200) * 0.5 * np.sqrt(200)).sum() == 3
    assert (sigma > median_threshold(rows / 200) * np.median(sigma)).sum() == 3
