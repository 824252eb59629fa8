from itertools import groupby

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pdc_filter.evaluation.lengths import LABELS, length_class
from pdc_filter.evaluation.report import RepairLog
from tests.support.ambient import ambient, columns_of


def logged(channels, slots, values, estimated, chunk=10**6):
    log = RepairLog(channels, [f"P{n}" for n in range(channels.pmu_count)], [f"C{n}" for n in range(len(channels))])
    for first in range(0, len(slots), chunk):
        rows = slice(first, first + chunk)
        log.add(slots[rows], values[rows], estimated[rows])
    return log


@settings(max_examples=25)
@given(seed=st.integers(0, 10**6), chunk=st.integers(5, 400))
def test_counts_match_a_plain_loop_however_the_stream_is_cut(seed, chunk):
    channels, values = ambient(("V", "VI"), slots=300)
    rng = np.random.default_rng(seed)
    state = np.repeat(rng.choice(3, (60, 2), p=[0.5, 0.3, 0.2]), 5, axis=0)  # measured, estimated, missing
    kept = np.r_[True, rng.random(298) > 0.1, True]
    values[(state == 2)[:, channels.pmu]] = np.nan
    log = logged(channels, 10**11 + np.flatnonzero(kept), values[kept], (state == 1)[kept][:, channels.pmu], chunk)

    state[~kept] = 2
    found = log.availability()
    assert log.slots == 300
    assert found.before.tolist() == (state == 0).sum(axis=0).tolist()
    assert found.after.tolist() == (state < 2).sum(axis=0).tolist()
    for pmu in range(2):
        lengths = np.array([len(list(run)) for lacking, run in groupby(state[:, pmu] > 0) if lacking])
        assert found.gaps[pmu].tolist() == np.bincount(length_class(lengths), minlength=len(LABELS)).tolist()
        assert found.longest_gap[pmu] == lengths.max()
    np.testing.assert_allclose(found.timeline_before, (state == 0).reshape(150, 2, 2).mean(axis=1))


@pytest.mark.parametrize("chunk", [1, 64, 5000])
def test_the_longest_repairs_are_kept_with_their_surroundings(chunk):
    channels, values = ambient(slots=1500)
    estimated = np.zeros(values.shape, dtype=bool)
    for number in range(1, 10):
        estimated[100 * number : 103 * number, columns_of(channels, number % 4)] = True
    estimated[1000:1040] = estimated[1470:, 0] = True
    repairs = logged(channels, np.arange(1500), values, estimated, chunk).longest_repairs()
    assert [(r.start, r.slots) for r in repairs] == [(1000, 40), (1470, 30), (900, 27), (800, 24), (700, 21), (600, 18)]
    np.testing.assert_array_equal(repairs[2].samples.values, values[873:954, columns_of(channels, 1)])


def test_a_channel_that_was_never_measured_costs_no_availability():
    channels, values = ambient(("V",))
    values[:, -1], values[100, 0] = np.nan, np.nan
    assert logged(channels, np.arange(400), values, np.zeros(values.shape, bool)).availability().before == [399]


def test_a_clock_jump_of_years_is_one_gap_and_a_step_back_is_none():
    channels, values = ambient(("V",), slots=4)
    log = logged(channels, np.array([0, 10**11, 5, 6]), values, np.zeros(values.shape, bool))
    assert log.slots == 10**11 + 3
    assert log.availability().gaps.tolist() == [[0, 0, 0, 0, 0, 1]]
    assert [log.calendar.slot(position) for position in (0, 7, 10**11, 10**11 + 2)] == [0, 7, 10**11, 6]
