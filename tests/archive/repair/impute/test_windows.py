import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pdc_filter.archive.repair.impute import Workers, filling
from pdc_filter.archive.repair.impute import windows as windowing
from pdc_filter.archive.repair.impute.windows import OfflinePlan, Samples, Windower
from pdc_filter.recovery.channels import Channels
from pdc_filter.recovery.offline import impute, pools
from tests.support.grid_motion import errors, lose_blocks, lose_seconds, recording

CHANNELS = Channels.of_pmus(["V"], rate=10)
PLAN = OfflinePlan("linear", max_gap_s=1)


def samples(slots, values, cuts=()):
    parts = [part for part in np.split(np.arange(len(slots)), sorted(cuts)) if len(part)]
    return [Samples(slots[part], values[part], np.zeros(values[part].shape, bool)) for part in parts]


def estimates(given, channels=CHANNELS, plan=PLAN):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(windowing, "_MOST_CORE_SLOTS", 1)
        patch.setattr(filling, "_PIECE_VALUES", 300)
        return list(filling.estimates(given, channels, plan, Workers()))


def merged(values, found, shift=0):
    got = values.copy()
    for fills in found:
        got[fills.slots + shift] = np.where(np.isnan(fills.values), got[fills.slots + shift], fills.values)
    return got


@given(st.integers(0, 99), st.lists(st.integers(0, 900), max_size=5))
def test_windows_fill_what_one_call_would_however_the_rows_come(seed, cuts):
    rng = np.random.default_rng(seed)
    values = 1 + 0.01 * rng.standard_normal((1000, 4))
    for start in rng.integers(1, 900, 30):
        values[start : start + rng.choice([1, 9, 10, 11, 60]), rng.choice([slice(None), slice(2, 3)])] = np.nan
    present = np.flatnonzero(~np.isnan(values).all(axis=1))
    found = estimates(samples(present - 500, values[present], cuts))
    np.testing.assert_allclose(
        merged(values, found, 500), impute(values, CHANNELS, method="linear", max_gap_s=1).values
    )
    ends = [fills.upto for fills in found]
    assert len(ends) > 2
    assert ends == [fills.upto for fills in estimates(samples(present - 500, values[present]))]


def test_a_hole_of_years_takes_no_more_rows_than_the_context():
    given = samples(np.array([0, 10**10]), np.ones((2, 4)))
    (window,) = Windower(CHANNELS, PLAN).cut(given)
    assert len(window.values) == PLAN.context(10) + 2
    assert not any(len(fills.slots) for fills in estimates(given))


def test_a_wide_stream_is_filled_in_parts_about_as_well_as_whole(monkeypatch):
    truth, channels = recording(["VI", "V"] * 6, slots=1300)
    damaged = lose_seconds(lose_blocks(truth, channels, 0.05), channels, pmus=(0, 7), starts=(300, 700))
    damaged[:, channels.pmu == 3] = np.nan
    given = samples(np.arange(len(truth)), damaged, [400])
    whole = merged(damaged, estimates(given, channels, OfflinePlan()))
    monkeypatch.setattr(filling, "_WIDE_CHANNELS", 10)
    monkeypatch.setattr(pools, "POOL_CHANNELS", 40)
    found = estimates(given, channels, OfflinePlan())
    parted = merged(damaged, found)
    assert len(pools.pmu_pools(damaged, channels)) == 2
    np.testing.assert_array_equal(np.isnan(parted), np.isnan(whole))
    assert np.nansum(errors(parted, truth, channels)) < 1.3 * np.nansum(errors(whole, truth, channels))
    assert all((fills.bounds[np.isfinite(fills.values)] > 0).all() for fills in found)
