import pickle

import numpy as np
import pytest

from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery import Channels, Kind, Predictor
from pdc_filter.recovery.channels import wrap
from pdc_filter.recovery.model import Model
from pdc_filter.recovery.outage import streaming
from tests.support.network import between, column, network, tve, without
from tests.support.swings import stream

CHANNELS, TRUTH = network()
GIVEN = without(CHANNELS, TRUTH, [2], 30, 55)
LOST = np.flatnonzero(CHANNELS.pmu == 2)


def fed(slots, **options):
    model = Model(CHANNELS, **{"outage_s": 60} | options)
    stream(model, GIVEN[:slots])
    return model


def test_the_first_two_seconds_are_as_they_are_without_it_and_the_hand_over_makes_no_step():
    plain, bridged = (stream(Model(CHANNELS, outage_s=outage_s), GIVEN[:360])[0] for outage_s in (0, 60))
    np.testing.assert_allclose(bridged[:320], plain[:320])
    angle = column(CHANNELS, 2, Kind.V_ANGLE)
    steps = abs(np.diff(wrap(bridged - TRUTH[:360])[:, angle]))
    assert steps[319:].max() <= steps[300:319].max()


def test_filling_ends_at_the_longest_outage_and_the_age_stays_true():
    model = fed(400, outage_s=10.05)
    assert np.isfinite(model.estimate(399, LOST).values).all()
    stream(model, GIVEN[400:500], 400)
    found = model.estimate(499, LOST)
    assert np.isnan(found.values).all()
    assert np.isnan(found.bounds).all()
    assert (found.age == 200).all()
    assert model.stand_ins() == {}


def test_each_phasor_is_judged_alone_and_frequency_goes_with_the_best():
    bounds = fed(400, max_tve=100).estimate(399, LOST).bounds
    voltage, current = bounds[:2]
    assert voltage < current
    kinds = CHANNELS.kind[LOST]
    given = np.isfinite(fed(400, max_tve=(voltage + current) / 2).estimate(399, LOST).values)
    assert kinds[given].tolist() == [Kind.V_MAG, Kind.V_ANGLE, Kind.FREQ, Kind.DFREQ]
    assert np.isnan(fed(400, max_tve=voltage / 2).estimate(399, LOST).values).all()


def test_the_bound_holds():
    values, bounds = stream(Model(CHANNELS, reach_s=60), GIVEN)
    span = between(CHANNELS, 33, 55)
    for kind in (Kind.V_MAG, Kind.I_MAG):
        assert (tve(CHANNELS, values, TRUTH, 2, kind) <= bounds[:, column(CHANNELS, 2, kind)])[span].mean() > 0.9


def test_a_stand_in_is_listed_with_its_neighbours_while_it_lasts():
    model = fed(310)
    assert model.stand_ins() == {}
    stream(model, GIVEN[310:400], 310)
    ((pmu, stand_in),) = model.stand_ins().items()
    assert pmu == 2
    assert stand_in.bound_tve == model.estimate(399, LOST).bounds[0]
    assert stand_in.witnesses[0] in (1, 3)
    stream(model, GIVEN[400:552], 400)
    assert model.stand_ins() == {}


def test_a_slow_output_is_answered_after_the_pmu_has_returned():
    prompt, slow = fed(540, lag_s=5), fed(580, lag_s=5)
    for mine, theirs in zip(slow.estimate(539, LOST), prompt.estimate(539, LOST), strict=True):
        np.testing.assert_allclose(mine, theirs, atol=2e-4)  # FREQ's tie to the angle is learnt as time goes
    assert (slow.estimate(560, LOST).age == 0).all()


def test_an_outage_that_nobody_asked_about_is_answered_when_someone_does():
    model = Model(CHANNELS, outage_s=60)
    for slot, row in enumerate(GIVEN[:540]):
        model.put(slot, row)
        model.housekeep(slot)
    found = model.estimate(539, LOST)
    assert found.values[0] == pytest.approx(TRUTH[539, LOST[0]], rel=1e-3)
    assert (found.age == 240).all()


def test_a_source_that_is_only_late_costs_no_learning(monkeypatch):
    monkeypatch.setattr(streaming, "learn", pytest.fail)
    model, late = Model(CHANNELS, outage_s=60, lag_s=5), CHANNELS.pmu == 2
    for slot in range(40, 300):
        model.put(slot, np.where(late, np.nan, TRUTH[slot]))
        model.put(slot - 40, np.where(late, TRUTH[slot - 40], np.nan))
        model.housekeep(slot)
    assert model.stand_ins() == {}


def test_learning_is_spread_over_the_slots_before_the_hand_over(monkeypatch):
    channels, truth = network(buses=30, seconds=14, rate=30)
    learnt, learn = [], streaming.learn
    monkeypatch.setattr(streaming, "learn", lambda *arguments: learnt.append(slot) or learn(*arguments))
    model, given = Model(channels, outage_s=60), without(channels, truth, range(0, 30, 2), 10)
    for slot in range(len(given)):
        stream(model, given[slot : slot + 1], slot)
    assert len(learnt) == len(set(learnt)) == 15
    assert max(learnt) < 12 * 30


@pytest.mark.parametrize("change_at", [250, 310, 400])
def test_an_outage_and_its_history_survive_a_change_of_pmus(change_at):
    kept = np.flatnonzero(CHANNELS.pmu != 0)
    model = Model(Channels.of_pmus(["VI"] * 7, CHANNELS.rate), outage_s=60)
    model.adopt(fed(change_at), np.arange(len(kept)), kept)
    values, _ = stream(model, GIVEN[change_at:540, kept], change_at)
    assert tve(model.channels, values, TRUTH[change_at:540, kept], 1)[-100:].max() < 0.3
    assert set(model.stand_ins()[1].witnesses) <= {0, 2, 3, 4, 5, 6}


def test_nothing_is_stood_in_for_across_a_clock_that_went_back():
    model = fed(400, outage_s=3600)
    values, _ = stream(model, GIVEN[400:450], -10_000)
    assert np.isnan(values[10:, LOST]).all()


def test_memory_does_not_grow_with_an_outage():
    channels, truth = network(buses=4, seconds=400, rate=2)
    model, given = Model(channels, outage_s=3600, max_tve=50), without(channels, truth, [2], 100)
    stream(model, given[:400])
    early = len(pickle.dumps(model))
    values, _ = stream(model, given[400:], 400)
    assert np.isfinite(values).all()
    assert len(pickle.dumps(model)) < 1.01 * early


@pytest.mark.parametrize("method", ["hold", "paper"])
def test_another_method_keeps_its_gap_and_then_hands_over(method):
    own, both = (stream(Model(CHANNELS, method, reach_s=4, outage_s=s), GIVEN[:400])[0] for s in (0, 60))
    np.testing.assert_allclose(both[:340], own[:340])
    assert tve(CHANNELS, both, TRUTH[:400], 2)[360:].max() < 0.3


def test_a_phasor_that_is_lost_alone_is_estimated_from_its_own_pmu_too():
    given, current = TRUTH.copy(), column(CHANNELS, 2, Kind.I_MAG)
    given[300:, [current, CHANNELS.partner[current]]] = np.nan
    values, _ = stream(Model(CHANNELS, outage_s=60), given[:450])
    assert tve(CHANNELS, values, TRUTH[:450], 2, Kind.I_MAG)[330:].max() < 1


@pytest.mark.parametrize("kinds", [(Kind.V_ANGLE,), (Kind.V_ANGLE, Kind.FREQ), (Kind.V_MAG,), (Kind.FREQ,)])
def test_streams_without_whole_phasors(kinds):
    kept = np.isin(CHANNELS.kind, kinds)
    channels = Channels(CHANNELS.kind[kept], CHANNELS.pmu[kept], np.full(kept.sum(), -1), CHANNELS.rate)
    values, _ = stream(Model(channels, outage_s=60), GIVEN[:400, kept])
    if Kind.V_ANGLE in kinds:
        assert abs(wrap(values - TRUTH[:400, kept]))[340:].max() < 0.003
    else:
        assert np.isnan(values[340:, 2]).all()


@pytest.mark.parametrize(
    "limits", [{"max_outage_s": 3601}, {"max_outage_s": -1}, {"max_outage_s": np.nan}, {"max_tve": 0}]
)
def test_limits_out_of_range_are_refused(limits):
    with pytest.raises(PdcFilterError, match="give"):
        Predictor(CHANNELS, **limits)
