import numpy as np
import pytest

from pdc_filter.recovery.history import History


@pytest.mark.parametrize("capacity", [7, 10, 13])
@pytest.mark.parametrize("old_columns", [np.r_[40:80, 0:30], np.arange(70)[::-1], np.arange(0)])
def test_adopted_columns_keep_their_values_by_slot(capacity, old_columns):
    values, old, new = np.random.default_rng(0).random((25, 80)), History(80, 10), History(75, capacity)
    for slot, row in enumerate(values):
        old.put(slot, row, 0)
    new_columns, kept = 5 + np.arange(len(old_columns)), min(capacity, 10)
    new.adopt(old, new_columns, old_columns)
    assert np.array_equal(new.window(25 - kept, kept, new_columns), values[-kept:, old_columns])
    assert np.isnan(new.window(0, 25)[:, :5]).all()
