"""A dead line is a state, not a gap."""

import numpy as np
import pytest

from pdc_filter.recovery.channels import Kind
from pdc_filter.recovery.offline import impute
from tests.support.grid_motion import errors, lose_blocks, lose_seconds, recording

pytestmark = pytest.mark.filterwarnings("error")


def switched_out(dead, dead_hz=0.0):
    truth, channels = recording(offset_hz=0.5)
    truth[dead, channels.pmu == 0] = np.where(channels.kind == Kind.FREQ, dead_hz, 0)[channels.pmu == 0]
    return truth, channels


@pytest.mark.parametrize("dead_hz", [0, 60])
@pytest.mark.parametrize("start", [701, 703, 800, 939])
def test_a_gap_between_zeros_is_filled_with_zeros(start, dead_hz):
    truth, channels = switched_out(slice(700, 1000), dead_hz)
    filled = impute(lose_seconds(truth, channels, starts=[start]), channels).values
    np.testing.assert_array_equal(filled, truth)


@pytest.mark.parametrize("dead", [slice(0, 1000), slice(500, 1500), slice(700, 760)])
def test_live_gaps_are_as_good_as_if_the_line_had_never_died(dead):
    (truth, channels), (always, _) = switched_out(dead), switched_out(slice(0))
    live = truth[:, 0] > 0
    live[1:-1] &= live[:-2] & live[2:]
    scores = []
    for values in truth, always:
        damaged = lose_blocks(values, channels, 0.1)
        for edge in dead.start, dead.stop:
            damaged[max(edge - 1, 0) : edge + 1] = values[max(edge - 1, 0) : edge + 1]
        scores.append(errors(impute(damaged, channels).values, always, channels)[live].sum())
    assert scores[0] < 1.5 * scores[1]


def test_a_gap_across_the_switching_has_no_value_in_between():
    truth, channels = switched_out(slice(700, None))
    result = impute(lose_seconds(truth, channels, starts=[690], length=20), channels)
    np.testing.assert_array_equal(result.values[700:], truth[700:])
    assert errors(result.values[:700], truth[:700], channels).max() < 0.01
    assert (result.bounds[690:710, 0] > 1).any()  # when it happened is not known


def test_an_unused_phasor_does_not_freeze_the_frequency():
    truth, channels = recording(["VV"])
    truth[:, [0, 2]] = 0
    damaged = lose_blocks(truth, channels, 0.1)
    mine, linear = (abs(impute(damaged, channels, method=m).values - truth)[:, 4].sum() for m in ("osvt", "linear"))
    assert mine < 0.3 * linear
