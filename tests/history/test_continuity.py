import pytest
from hypothesis import given
from hypothesis import strategies as st

from pdc_filter.history.continuity import Continuity

FAULTS = ("missing", "gaps", "duplicates", "out_of_order", "strays", "restarts")
RUN = list(range(1000, 1200))


def counted(slots):
    continuity = Continuity(rate=10)
    for slot in slots:
        continuity.add(slot, None)
    continuity.finish()
    return continuity


@pytest.mark.parametrize(
    ("slots", "expected"),
    [
        (RUN, {}),
        ([7], {}),
        ([1, 2, 5, 6, 8], {"missing": 3, "gaps": 2}),
        ([1, 2, 4, 3, 5], {"out_of_order": 1}),
        ([1, 2, 2, 3, 1], {"duplicates": 2}),
        ([1, 2, 10**9, 3, 4], {"strays": 1}),
        ([0, *RUN], {"strays": 1}),
        ([*RUN, 0], {"strays": 1}),
        ([1, 2, 1003, 1004], {"missing": 1000, "gaps": 1}),
        ([1, 2, 103, 204, 205], {"missing": 200, "gaps": 2}),
        ([*RUN, *RUN], {"restarts": 1}),
    ],
)
def test_each_fault_is_counted_as_itself_alone(slots, expected):
    continuity = counted(slots)
    assert {name: getattr(continuity, name) for name in FAULTS if getattr(continuity, name)} == expected


@given(st.lists(st.integers(0, 50), min_size=1))
def test_any_order_within_reach_gives_the_same_gaps(slots):
    continuity = counted(slots)
    assert (continuity.first, continuity.last, continuity.present) == (min(slots), max(slots), len(set(slots)))
    assert continuity.missing == max(slots) - min(slots) + 1 - len(set(slots))


def test_only_the_longest_gaps_are_kept():
    assert counted([k * (k + 1) // 2 for k in range(12)]).longest == [(10, 56), (9, 46), (8, 37), (7, 29), (6, 22)]
