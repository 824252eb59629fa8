"""What every method promises, whatever order the slots come in."""

import numpy as np
import pytest

from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Channels, Kind
from pdc_filter.recovery.model import METHODS, Model
from pdc_filter.recovery.online.forecast.learner import Learner
from tests.support.swings import stream, swings, tve, withhold

CHANNELS, TRUTH = swings(slots=300)
EVERY = np.arange(len(CHANNELS))
each_method = pytest.mark.parametrize("method", METHODS)
own_methods = pytest.mark.parametrize("method", ["osvt", "hold"])


def fed(method, slots=50, first=0, **options):
    model = Model(CHANNELS, method, **options)
    stream(model, TRUTH[:slots], first)
    return model


def worst_tve(estimate, slot):
    return tve(CHANNELS, estimate.values[None], TRUTH[[slot]]).max()


@each_method
def test_a_measurement_comes_back_as_it_is(method):
    model = fed(method)
    model.put(50, withhold(CHANNELS, TRUTH, [50], [0])[50])
    values, bounds, age = model.estimate(50, EVERY)
    lost = CHANNELS.pmu == 0
    assert (values[~lost] == TRUTH[50, ~lost]).all()
    assert (age == lost).all()
    assert ((bounds > 0) == lost).all()


@each_method
def test_a_channel_never_measured_has_no_estimate(method):
    model = Model(CHANNELS, method)
    assert np.isnan(model.estimate(7, EVERY).values).all()
    stream(model, withhold(CHANNELS, TRUTH[:40], slice(None), [2]))
    values, bounds, age = model.estimate(40, EVERY)
    never = CHANNELS.pmu == 2
    assert (np.isnan(values) == never).all()
    assert (np.isnan(bounds) == never).all()
    assert ((age > 10**9) == never).all()


@each_method
def test_one_measurement_is_enough_to_hold(method):
    assert worst_tve(fed(method, slots=1).estimate(1, EVERY), 1) < 1


@each_method
def test_estimates_end_with_the_reach(method):
    model = fed(method, reach_s=0.5)
    assert np.isfinite(model.estimate(79, EVERY).values).all()
    assert model.estimate(79, EVERY).age.tolist() == [30] * len(EVERY)
    assert np.isnan(model.estimate(90, EVERY).values).all()


@own_methods
def test_a_gap_of_minutes_is_estimated(method):
    estimate = fed(method, reach_s=120).estimate(7000, EVERY)
    assert np.isfinite(estimate.values).all()
    assert (abs(estimate.values[CHANNELS.is_angle]) <= np.pi).all()


@own_methods
def test_asking_changes_nothing(method):
    given = withhold(CHANNELS, TRUTH, slice(250, 270), [1])
    asked, quiet = fed(method, 200), fed(method, 200)
    for slot in (300, 210, 150, 10**6, -5):
        asked.estimate(slot, EVERY)
    assert np.array_equal(stream(asked, given[200:], 200)[0], stream(quiet, given[200:], 200)[0])


@own_methods
@pytest.mark.parametrize("first", [-(2**63), -25, 2**63 - 100])
def test_any_slot_number_will_do(method, first):
    assert (fed(method, first=first).estimate(first + 50, EVERY).values == fed(method).estimate(50, EVERY).values).all()


@each_method
@pytest.mark.parametrize("leap", [10**6, -(10**6), 2**62])
def test_after_a_leap_only_new_data_counts(method, leap):
    model = fed(method)
    assert np.isnan(model.estimate(leap, EVERY).values).all()
    stream(model, TRUTH[200:240], leap)
    assert worst_tve(model.estimate(leap + 40, EVERY), 240) < 0.5


@own_methods
def test_one_very_old_slot_is_ignored(method):
    model = fed(method)
    model.put(-(10**6), TRUTH[0])
    assert worst_tve(model.estimate(50, EVERY), 50) < 0.1


@own_methods
def test_a_source_that_lags_is_estimated_from_its_latest_data(method):
    channels = Channels(*(np.array(x) for x in ([0, 2, 0, 2], [0, 0, 1, 1], [1, 0, 3, 2])), 60.0)
    truth, model = TRUTH[:, [0, 8, 2, 10]], Model(channels, method, lag_s=1)
    for slot in range(200):
        model.put(slot, truth[slot, :2])
        if slot >= 3:
            model.put(slot - 3, truth[slot - 3, 2:], start=2)
        values, _, age = model.estimate(slot, np.arange(4))
        model.housekeep(slot)
    assert age.tolist() == [0, 0, 3, 3]
    assert tve(channels, values[None], truth[[199]]).max() < 0.2


def test_measured_gives_what_was_put_and_nan_erases_nothing():
    model = fed("osvt")
    model.put(49, np.full(len(EVERY), np.nan))
    model.put(51, np.array([np.inf, 5.0]), start=1)
    seen = model.measured(48, 5)
    assert (seen[:2] == TRUTH[48:50]).all()
    assert np.argwhere(~np.isnan(seen[2:])).tolist() == [[1, 2]]
    assert np.isnan(model.measured(-(10**9), 3)).all()


@pytest.mark.parametrize(("before", "after"), [("osvt", "osvt"), ("osvt", "hold"), ("hold", "osvt"), ("hold", "paper")])
def test_adopted_channels_keep_their_history(before, after):
    old, wider = fed(before, 200, first=1000), Channels.of_pmus(["VI"] * 5, 60.0)
    kept = np.flatnonzero(wider.pmu > 0)
    new = Model(wider, after)
    new.adopt(old, kept, EVERY)
    assert (new.measured(1000, 200)[:, kept] == TRUTH[:200]).all()
    assert worst_tve(new.estimate(1200, kept), 200) < 0.3
    assert np.isnan(new.estimate(1200, np.flatnonzero(wider.pmu == 0)).values).all()


def test_adopting_keeps_what_was_learnt():
    old, new = fed("osvt", 280), Model(CHANNELS)
    new.adopt(old, EVERY, EVERY)
    assert (new.estimate(284, EVERY).values == old.estimate(284, EVERY).values).all()


@own_methods
def test_recent_error_is_by_pmu(method):
    given = withhold(CHANNELS, TRUTH, slice(None), [3])
    given[:, 2] *= 1 + 0.01 * np.random.default_rng(0).standard_normal(len(given))
    model = Model(CHANNELS, method)
    stream(model, given)
    quiet, noisy, _, absent = model.recent_error()
    assert 0 < quiet < 0.05 < 0.5 < noisy < 2
    assert np.isnan(absent)


def fail(*_):
    raise np.linalg.LinAlgError


def test_rotating_hold_stands_in_when_the_arithmetic_fails():
    model = fed("osvt")
    model._method._tracker.tracks.level[3] = np.nan
    assert model.estimate(50, EVERY).values == pytest.approx(fed("hold").estimate(50, EVERY).values)
    assert model.failures == 1


def test_a_failed_refit_is_counted_and_the_stream_goes_on(monkeypatch):
    monkeypatch.setattr(Learner, "refit", fail)
    model = Model(CHANNELS)
    for slot in range(200):
        model.put(slot, TRUTH[slot])
        model.housekeep(slot)
    assert model.failures > 0
    assert worst_tve(model.estimate(200, EVERY), 200) < 0.1


@pytest.mark.parametrize("method", ["osvt", "hold", "paper"])
@pytest.mark.parametrize("rate", [0.2, 1000])
def test_odd_layouts_and_rates_work(method, rate):
    kinds = [Kind.FREQ, Kind.V_ANGLE, Kind.FREQ, Kind.DFREQ, Kind.I_MAG]
    channels = Channels(np.array(kinds), np.array([0, 1, 1, 1, 3]), np.full(5, -1), rate)
    truth = np.array([60, 0, 60, 0, 5]) + np.outer(np.arange(200), [0, 0.01, 0, 0, 0])
    values, bounds = stream(Model(channels, method, reach_s=5), withhold(channels, truth, [180, 190], [0, 1]))
    assert values == pytest.approx(truth, abs=0.2 if method == "paper" else 1e-5)
    assert np.isfinite(bounds).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [({"method": "svd"}, "choose from osvt"), ({"reach_s": np.nan}, "0 or more"), ({"groups": [[4]]}, "0 to 3")],
)
def test_a_mistake_is_named(options, message):
    with pytest.raises(PdcFilterError, match=message):
        Model(CHANNELS, **options)


@pytest.mark.parametrize(
    ("kind", "partner", "message"),
    [([0, 2], [1, 2], "out of range"), ([0, 6], [1, 0], "out of range"), ([0, 2], [1], "differ in shape")],
)
def test_channels_that_contradict_themselves_are_refused(kind, partner, message):
    with pytest.raises(PdcFilterError, match=message):
        Model(Channels(np.array(kind), np.zeros(2, int), np.array(partner), 60.0))


@each_method
def test_a_column_that_does_not_exist_is_an_index_error(method):
    with pytest.raises(IndexError):
        fed(method).estimate(50, np.array([len(EVERY)]))
