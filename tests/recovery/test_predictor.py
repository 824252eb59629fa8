import numpy as np
import pytest

from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery import Predictor
from tests.support.swings import swings, tve

CHANNELS, TRUTH = swings(slots=60)


def warmed(**options):
    predictor = Predictor(CHANNELS, **options)
    for sample in TRUTH[:40]:
        predictor.step(sample)
    return predictor


def test_measurements_pass_unchanged():
    values, estimated, bounds = warmed().step(TRUTH[40].tolist())
    assert (values == TRUTH[40]).all()
    assert not estimated.any()
    assert not bounds.any()


def test_half_a_phasor_missing_has_the_whole_estimated():
    sample = TRUTH[40].copy()
    sample[0] = np.nan
    values, estimated, bounds = warmed().step(sample)
    assert np.flatnonzero(estimated).tolist() == [0, CHANNELS.partner[0]]
    assert bounds[0] == bounds[CHANNELS.partner[0]] > 0
    assert tve(CHANNELS, values[None], TRUTH[[40]]).max() < 0.1
    assert np.isnan(sample).sum() == 1


def test_lost_frames_are_filled_up_to_the_longest_gap():
    predictor = warmed(max_gap_s=0.1)
    filled = [predictor.step(None) for _ in range(8)]
    assert [slot.estimated.all() for slot in filled] == [True] * 6 + [False] * 2
    assert np.isnan([filled[6].values, filled[6].bounds]).all()


def test_a_sample_of_the_wrong_shape_is_refused():
    with pytest.raises(PdcFilterError, match="24 channels"):
        warmed().step(TRUTH[:2])
