import numpy as np
import pytest

from pdc_filter.recovery.channels import Channels
from pdc_filter.recovery.model import Model
from pdc_filter.recovery.online import schedule
from pdc_filter.recovery.online.forecast.learner import Learner
from tests.support.swings import against_hold, stream, swings, tve, withhold


def recorded_refits(monkeypatch):
    slots, refit = [], Learner.refit
    monkeypatch.setattr(Learner, "refit", lambda self, span, until: (slots.append(until), refit(self, span, until)))
    return slots


def test_refits_are_spread_over_the_slots_and_never_done_by_an_estimate(monkeypatch):
    slots, (channels, truth) = recorded_refits(monkeypatch), swings(["VI"] * 20, slots=200)
    model = Model(channels)
    stream(model, truth)
    done = len(slots)
    assert len(set(slots)) == done > 20
    model.estimate(300, np.arange(len(channels)))
    model.housekeep(199)
    assert len(slots) == done


def test_an_event_brings_a_large_fleets_refits_forward(monkeypatch):
    monkeypatch.setattr(schedule, "SMALL_FLEET", 0)
    slots, (channels, truth) = recorded_refits(monkeypatch), swings(["VI"], slots=900)
    stream(Model(channels), truth)
    calm = len(slots)
    truth[500:] += 0.05 * np.sin(np.arange(400) / 3)[:, None] * truth[0]
    stream(Model(channels), truth)
    assert len(slots) - calm > calm


def test_a_pmu_that_starts_to_move_late_joins_a_group(monkeypatch):
    monkeypatch.setattr(schedule, "REGROUP_IF_CHANGED", 120)
    channels, truth = swings(slots=800)
    truth[:200, channels.pmu == 1] = truth[200, channels.pmu == 1]
    assert against_hold(channels, withhold(channels, truth, slice(740, None), [1]), truth) < 0.2


def test_one_call_does_one_refit_however_many_are_due_once_there_are_groups(monkeypatch):
    monkeypatch.setattr(schedule, "LONGEST_ROUND", 2)
    slots, (channels, truth) = recorded_refits(monkeypatch), swings(["VI"] * 20, slots=240)
    stream(Model(channels), truth)
    assert max(map(slots.count, slots)) == 2
    assert max(slots.count(slot) for slot in slots if slot > slots[0] + 160) == 1


def changed_over(old_pmus, new_pmus, first, **options):
    """A model for `new_pmus` that takes over from one for `old_pmus` at slot 500. PMU 1 is lost from `first` on."""
    channels, truth = swings(["VI"] * 6, slots=first + 40)
    given = withhold(channels, truth, slice(first, None), [1])
    old_columns, new_columns = (np.flatnonzero(np.isin(channels.pmu, pmus)) for pmus in (old_pmus, new_pmus))
    old = Model(Channels.of_pmus(["VI"] * len(old_pmus), 60))
    new = Model(Channels.of_pmus(["VI"] * len(new_pmus), 60), **options)
    stream(old, given[:500, old_columns])
    new.adopt(old, *np.intersect1d(new_columns, old_columns, return_indices=True)[1:])
    values, _ = stream(new, given[500:, new_columns], first=500)
    return tve(new.channels, values, truth[500:, new_columns]).max()


@pytest.mark.parametrize("new_pmus", [[0, 1, 2, 3, 4], [1, 2, 3, 4], [0, 1, 2, 3, 4, 5]])
def test_neighbours_help_straight_after_a_change_of_pmus(new_pmus):
    assert changed_over([0, 1, 2, 3, 4], new_pmus, first=502) < 0.2


def test_adopted_groups_give_way_to_the_given_ones():
    assert changed_over([0, 1, 2, 3], [0, 1, 2, 3], first=502, groups=[[1]]) > 0.5


def test_a_pmu_that_joins_is_soon_helped_by_its_neighbours():
    assert changed_over([0, 2, 3, 4], [0, 1, 2, 3, 4], first=900) < 0.2
