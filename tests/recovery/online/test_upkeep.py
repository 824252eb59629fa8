import numpy as np

from pdc_filter.recovery.model import Model
from pdc_filter.recovery.online import upkeep
from pdc_filter.recovery.online.learner import Learner
from tests.support.swings import against_hold, stream, swings, withhold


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


def test_an_event_brings_refits_forward(monkeypatch):
    slots, (channels, truth) = recorded_refits(monkeypatch), swings(["VI"], slots=900)
    stream(Model(channels), truth)
    calm = len(slots)
    truth[500:] += 0.05 * np.sin(np.arange(400) / 3)[:, None] * truth[0]
    stream(Model(channels), truth)
    assert len(slots) - calm > calm


def test_a_pmu_that_starts_to_move_late_joins_a_group(monkeypatch):
    monkeypatch.setattr(upkeep, "REGROUP_IF_CHANGED", 120)
    channels, truth = swings(slots=800)
    truth[:200, channels.pmu == 1] = truth[200, channels.pmu == 1]
    assert against_hold(channels, withhold(channels, truth, slice(740, None), [1]), truth) < 0.2


def test_one_call_does_no_more_than_two_refits_however_many_are_due(monkeypatch):
    monkeypatch.setattr(upkeep, "LONGEST_ROUND", 2)
    slots, (channels, truth) = recorded_refits(monkeypatch), swings(["VI"] * 20, slots=40)
    stream(Model(channels), truth)
    assert max(map(slots.count, slots)) == 2
