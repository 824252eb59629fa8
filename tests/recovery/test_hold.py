import numpy as np
import pytest

from pdc_filter.recovery.channels import wrap
from pdc_filter.recovery.model import Model
from pdc_filter.recovery.published import PublishedPredictor
from tests.support.swings import stream, swings, tve, withhold


def test_rotating_hold_follows_its_definition():
    channels, given = swings(slots=200)
    given[5:][np.random.default_rng(0).random((195, 4))[:, channels.pmu] < 0.5] = np.nan
    expected = given.copy()
    for slot in range(5, len(given)):
        step = wrap(np.diff(expected[slot - 5 : slot], axis=0)).mean(0) * channels.is_angle
        expected[slot] = np.where(np.isnan(given[slot]), expected[slot - 1] + step, given[slot])
    values, _ = stream(Model(channels, "hold"), given)
    assert tve(channels, values, expected).max() < 1e-9


@pytest.mark.parametrize("method", ["paper", "hankel"])
def test_the_published_methods_predict_from_their_window(method):
    channels, truth = swings(slots=61)
    model = Model(channels, method, rows=4, window=24, single_channel=True)
    values, _ = stream(model, withhold(channels, truth, [60]))
    predictor = PublishedPredictor(channels, method == "hankel", 4, 24, True)
    assert values[60] == pytest.approx(predictor.predict(truth[36:60]))
    assert model.rank == predictor.rank


@pytest.mark.parametrize("pmus", [[1], None])
def test_the_published_method_outlasts_its_window(pmus):
    channels, truth = swings(slots=160)
    values, _ = stream(Model(channels, "paper"), withhold(channels, truth, slice(60, None), pmus))
    assert tve(channels, values, truth).max() < (2 if pmus else 20)
