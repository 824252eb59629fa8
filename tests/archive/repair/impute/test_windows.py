import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pdc_filter.archive.repair.impute import windows as windowing
from pdc_filter.archive.repair.impute.windows import OfflinePlan, Windower, fill
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Channels
from pdc_filter.recovery.offline import impute

CHANNELS = Channels.of_pmus(["V"], rate=10)
PLAN = OfflinePlan("linear", max_gap_s=1)


def windows(slots, values, cuts=()):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(windowing, "_MOST_CORE_SLOTS", 1)
        windower = Windower(CHANNELS, PLAN)
    parts = [part for part in np.split(np.arange(len(slots)), sorted(cuts)) if len(part)]
    found = [w for part in parts for w in windower.add(slots[part], values[part], np.zeros(values[part].shape, bool))]
    return [*found, *windower.finish()]


@given(st.integers(0, 99), st.lists(st.integers(0, 900), max_size=5))
def test_windows_fill_what_one_call_would_however_the_rows_come(seed, cuts):
    rng = np.random.default_rng(seed)
    values = 1 + 0.01 * rng.standard_normal((1000, 4))
    for start in rng.integers(1, 900, 30):
        values[start : start + rng.choice([1, 9, 10, 11, 60]), rng.choice([slice(None), slice(2, 3)])] = np.nan
    present = np.flatnonzero(~np.isnan(values).all(axis=1))
    cut = windows(present - 500, values[present], cuts)
    got = values.copy()
    for fills in map(fill, cut):
        got[fills.slots + 500] = np.where(np.isnan(fills.values), got[fills.slots + 500], fills.values)
    assert len(cut) > 2
    np.testing.assert_allclose(got, impute(values, CHANNELS, method="linear", max_gap_s=1).values)
    assert [w.last_slot for w in cut] == [w.last_slot for w in windows(present - 500, values[present])]


def test_a_hole_of_years_takes_no_more_rows_than_the_context():
    (window,) = windows(np.array([0, 10**10]), np.ones((2, 4)))
    assert len(window.values) == PLAN.context(10) + 2
    assert not len(fill(window).slots)


def test_a_gap_limit_that_cannot_fit_in_memory_is_refused():
    with pytest.raises(PdcFilterError, match="--max-gap 3600 is too long"):
        Windower(Channels.of_pmus(["VI"] * 70, rate=60), OfflinePlan(max_gap_s=3600))
