import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pdc_filter.recovery.channels import Channels
from pdc_filter.recovery.finishing.bounds import Bounds, bound
from pdc_filter.recovery.online import algebra


@pytest.mark.parametrize("size", [1, 4, 11])
def test_eliminate_is_choleskys_method(size):
    rng = np.random.default_rng(size)
    root, beside = rng.standard_normal((size, 30)), rng.standard_normal((size, 3))
    matrix = np.zeros((size, 16), np.float32)
    matrix[:, : size + 3] = np.c_[np.triu(root @ root.T), beside]
    algebra.eliminate(matrix, size, size + 3, np.zeros((2, 16), np.float32))
    lower = np.linalg.cholesky(root @ root.T)
    assert np.triu(matrix[:, :size]) == pytest.approx(lower.T, abs=1e-4)
    assert matrix[:, size : size + 3] == pytest.approx(np.linalg.solve(lower, beside), abs=1e-4)


@given(st.lists(st.integers(-5, 5), min_size=1, max_size=20), st.data())
def test_select_finds_each_rank(numbers, data):
    rank = data.draw(st.integers(0, len(numbers) - 1))
    assert algebra.select(np.array([*numbers, -99], np.float32), len(numbers), rank) == sorted(numbers)[rank]


@given(st.lists(st.sampled_from([np.nan, np.inf, 0, 1, 2]), min_size=1, max_size=12))
def test_select_ends_and_loses_nothing_among_nans(numbers):
    values = np.array(numbers, np.float32)
    algebra.select(values, len(values), len(values) // 2)
    assert np.array_equal(np.sort(values), np.sort(numbers), equal_nan=True)


def test_a_running_mean_of_zeros_ends_at_zero():
    mean = 1.0
    for _ in range(400):
        mean = algebra.faded(mean, 0.0, 0.15)
    assert mean == 0


@pytest.mark.parametrize("spread", [0.0, 1e-3, 50.0, np.nan])
def test_the_kernels_bound_is_that_of_the_simple_methods(spread):
    channels = Channels.of_pmus(["V"], 60)
    expected = Bounds(channels).of(np.arange(4), np.array([2.0, 1, 60, 0]), np.full(4, spread))
    parts = (spread / 2, spread), (spread, spread / 2), (spread, 0), (spread, 0)
    assert [bound(kind, *part) for kind, part in zip(channels.kind, parts, strict=True)] == pytest.approx(expected)
