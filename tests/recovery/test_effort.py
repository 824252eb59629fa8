"""A model that is told to spend less, and then more again."""

import numpy as np
import pytest

from pdc_filter.recovery.effort import Effort
from pdc_filter.recovery.model import METHODS, Model
from tests.support.network import network, without
from tests.support.swings import stream, swings, tve, withhold

CHANNELS, TRUTH = swings(slots=900)
GIVEN = withhold(CHANNELS, TRUTH, slice(20, None, 7), [1])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("effort", list(Effort)[:-1])
def test_short_gaps_are_filled_at_any_effort_and_as_well_as_ever_afterwards(method, effort):
    steady, shedding = Model(CHANNELS, method), Model(CHANNELS, method)
    slots = 900 if method == "osvt" else 300
    first, stop = slots // 3, 2 * slots // 3
    expected = tve(CHANNELS, stream(steady, GIVEN[:slots])[0], TRUTH[:slots])
    stream(shedding, GIVEN[:first])
    shedding.spend(effort)
    during = tve(CHANNELS, stream(shedding, GIVEN[first:stop], first)[0], TRUTH[first:stop])
    shedding.spend(Effort.FULL)
    after = tve(CHANNELS, stream(shedding, GIVEN[stop:slots], stop)[0], TRUTH[stop:slots])
    assert during.max() < 1
    assert after.max() < 1
    assert after[-60:].mean() < 1.5 * expected[-60:].mean()
    assert shedding.failures == 0


def test_stand_ins_end_at_the_longest_gap_while_they_are_shed_and_then_come_back():
    channels, truth = network()
    given, lost = without(channels, truth, [2], 30, 55), np.flatnonzero(channels.pmu == 2)
    model = Model(channels, outage_s=60)
    stream(model, given[:290])
    model.spend(Effort.NO_STAND_INS)
    filled = np.isfinite(stream(model, given[290:400], 290)[0][:, lost]).all(axis=1)
    assert filled.tolist() == [slot < 320 for slot in range(290, 400)]
    assert model.stand_ins() == {}
    model.spend(Effort.FULL)
    assert np.isfinite(stream(model, given[400:430], 400)[0][-1, lost]).all()
