import numpy as np
import pytest

from pdc_filter.recovery.history import History
from pdc_filter.recovery.neighbourhood import Neighbourhood
from pdc_filter.recovery.online.neighbours.grouping import GROUP_CHANNELS, Grouper
from tests.support.swings import against_hold, swings, withhold


def groups_of(channels, values, given=()):
    history = History(len(channels), len(values))
    for slot, sample in enumerate(values):
        history.put(slot, sample, 0)
    steps = Grouper(Neighbourhood(channels, given)).groups(history, history.newest, np.ones(len(channels), bool))
    with pytest.raises(StopIteration) as end:  # noqa: PT012
        while True:
            next(steps)
    return end.value.value


def test_pmus_that_move_together_are_grouped_together():
    islands = [0, 1] * 28
    channels, values = swings(["VI"] * 56, slots=120, islands=islands)
    groups = groups_of(channels, values)
    assert sorted(np.concatenate(groups)) == list(range(len(channels)))
    assert max(map(len, groups)) <= GROUP_CHANNELS
    assert all(len(set(np.array(islands)[channels.pmu[group]])) == 1 for group in groups)


def test_a_given_group_is_never_mixed_with_others():
    channels, values = swings(["VI"] * 6, slots=120)
    found = [sorted(set(channels.pmu[group].tolist())) for group in groups_of(channels, values, [[1, 4]])]
    assert sorted(found) == [[0, 2, 3, 5], [1, 4]]


def test_a_large_pmu_is_dealt_among_groups_that_have_other_pmus():
    channels, values = swings(["VVV" + "I" * 27] * 3, slots=120)
    for group in groups_of(channels, values):
        assert len(group) <= GROUP_CHANNELS
        assert set(channels.pmu[group]) == {0, 1, 2}
        assert set(channels.partner[group]) - {-1} <= set(group)


def test_many_pmus_are_estimated_from_their_own_island():
    channels, truth = swings(["VI"] * 56, slots=480, islands=[0, 1] * 28)
    assert against_hold(channels, withhold(channels, truth, slice(420, None), [4, 9]), truth) < 0.1
