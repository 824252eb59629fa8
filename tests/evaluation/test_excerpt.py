from itertools import count

import numpy as np
import pytest

from pdc_filter.errors import PdcFilterError
from pdc_filter.evaluation.excerpt import slots_to_use, take_excerpt
from pdc_filter.recovery.channels import Channels


def chunk(slots):
    """Each row holds its own slot."""
    return np.array(slots), np.array(slots, dtype=float)[:, None]


def test_holes_become_nan_and_repeats_and_disorder_are_sorted_out():
    excerpt = take_excerpt([chunk([10, 12]), chunk([11, 11, 14])], rate=10, limit=100)
    np.testing.assert_array_equal(excerpt.values[:, 0], [10, 11, 12, np.nan, 14])
    assert (excerpt.start_s, excerpt.is_cut) == (0, False)


def test_an_endless_recording_is_read_only_as_far_as_it_is_used():
    excerpt = take_excerpt((chunk(range(first, first + 7)) for first in count(0, 7)), rate=10, limit=20, skip_s=3)
    assert excerpt.values[:, 0].tolist() == list(range(30, 50))
    assert (excerpt.start_s, excerpt.is_cut) == (3, True)


@pytest.mark.parametrize("wild", [0, 10**12])
def test_a_wild_first_timestamp_is_left_out(wild):
    excerpt = take_excerpt([chunk([wild, 5000, 5001, 5002])], rate=10, limit=100)
    assert excerpt.values[:, 0].tolist() == [5000, 5001, 5002]


def test_skipping_past_the_end_is_refused():
    with pytest.raises(PdcFilterError, match="lower --skip"):
        take_excerpt([chunk([1, 2])], rate=10, limit=100, skip_s=1)


def test_a_wide_recording_gets_fewer_slots_and_too_many_are_refused():
    narrow, wide = (Channels.of_pmus(["VII"] * pmus, 60) for pmus in (10, 500))
    assert [slots_to_use(narrow, None), slots_to_use(wide, None), slots_to_use(wide, 83)] == [2400, 900, 4980]
    with pytest.raises(PdcFilterError, match="--seconds 83 or less"):
        slots_to_use(wide, 84)
