"""The compiled kernels against the same functions run as Python, which checks every index."""

import copy
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pdc_filter.recovery import Channels, Predictor
from pdc_filter.recovery.history import History
from pdc_filter.recovery.model import Model
from pdc_filter.recovery.native.calls import Bound
from pdc_filter.recovery.neighbourhood import Neighbourhood
from pdc_filter.recovery.online.forecast.tracker import Tracker
from tests.support.swings import stream, swings, tve, withhold


class Strict(np.ndarray):
    """Refuses to count from the end, which Python would do and the machine code would not."""

    def __getitem__(self, index):
        return super().__getitem__(forward(index))

    def __setitem__(self, index, value):
        super().__setitem__(forward(index), value)


def forward(index):
    for part in index if type(index) is tuple else (index,):
        assert min(part.start or 0, part.stop or 0) >= 0 if type(part) is slice else part >= 0
    return index


def strict(value):
    if isinstance(value, tuple):
        return type(value)(*map(strict, value))
    return value.view(Strict) if isinstance(value, np.ndarray) else value


def interpreted(self, *integers):
    with np.errstate(all="ignore"):
        return int(self.function(*map(strict, self.arguments), *integers))


def test_python_and_machine_code_give_the_same_estimates(monkeypatch):
    channels, truth = swings(["V", "V", "I"], slots=240)
    lost = np.random.default_rng(0).random((len(truth), 3)) < 0.1
    lost[:20], lost[215:230, 1] = False, True
    given = np.where(lost[:, channels.pmu], np.nan, truth)

    def run():
        model = Model(channels, lag_s=1)
        values, bounds = stream(model, given)
        values[220], bounds[220], _ = model.estimate(220, np.arange(len(channels)))  # now with its far side
        assert model.failures == 0 < model.rank
        return values, bounds

    compiled, compiled_bounds = run()
    monkeypatch.setattr(Bound, "__call__", interpreted)
    values, bounds = run()
    assert tve(channels, values, compiled).max() < 0.01 * tve(channels, values, truth).max()
    assert bounds == pytest.approx(compiled_bounds, rel=0.02)


WILD = st.sampled_from([np.nan, np.inf, 0.0, 9e14, -9e14, 1e-40, 1.0])
STEPS = st.sampled_from([-400, -70, -2, 0, 1, 1, 2, 9, 70, 200, 2000])


@pytest.fixture(scope="module")
def trained():
    channels, truth = swings(["V", "I"], slots=200)
    model = Model(channels, lag_s=2, reach_s=5)
    stream(model, withhold(channels, truth, slice(20, None, 9), [0]))
    return model, truth


@settings(max_examples=25)
@given(moves=st.lists(st.tuples(STEPS, STEPS, WILD, st.sets(st.integers(0, 7)), st.booleans()), max_size=25))
def test_no_order_of_slots_takes_a_kernel_outside_its_arrays(trained, moves):
    model, slot, every = copy.deepcopy(trained[0]), 200, np.arange(8)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Bound, "__call__", interpreted)
        for step, aside, wild, columns, unsynced in moves:
            slot, sample = slot + step, trained[1][slot % 200].copy()
            sample[list(columns)] = wild
            model.put(slot, sample, unsynced=np.full(8, unsynced) & (every % 2 == 0))
            for asked in (slot, slot + aside):
                values, bounds, age = model.estimate(asked, every)
                assert (np.isfinite(values) == (age <= 301)).all()
                assert (bounds[age <= 301] >= 0).all()
            model.housekeep(slot)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))])
def test_a_copy_of_a_predictor_runs_on_by_itself(duplicate):
    channels, truth = swings(slots=260)
    original = Predictor(channels)
    for sample in truth[:250]:
        original.step(sample)
    twin = duplicate(original)
    expected = [original.step(sample).values for sample in (truth[250], None, None)]
    del original
    assert np.array_equal([twin.step(sample).values for sample in (truth[250], None, None)], expected)


@pytest.mark.parametrize("wrong", [np.zeros(4, np.int32), np.zeros((4, 1), np.int64), np.zeros(8, np.int64)[::2]])
def test_an_array_of_the_wrong_type_or_layout_is_refused(wrong):
    good = Tracker(Neighbourhood(Channels.of_pmus(["V"], 60)), History(4, 400), 200)._take_in
    with pytest.raises(TypeError, match="contiguous 1-D array of int64"):
        Bound(good.function, good.arguments[0], wrong, good.arguments[2])
