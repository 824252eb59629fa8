import numpy as np
import pytest

from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Channels, Kind, wrap
from pdc_filter.recovery.published import PublishedPredictor

CHANNELS = Channels.of_pmus(["VI", "V", "V"], rate=60)
REFERENCE = 4  # the first voltage angle
LEVELS = np.array([2e5, 400, 2e5, 1e5, 3.0, 2.6, -3.0, 1.0, 60, 60, 60, 0, 0, 0])


def swinging(slots, seed=0):
    rng = np.random.default_rng(seed)
    time = np.arange(slots)[:, None]
    swing = np.sin(0.3 * time + rng.uniform(0, 6, len(CHANNELS))) + 0.02 * rng.standard_normal((slots, len(CHANNELS)))
    values = LEVELS + swing * np.where(CHANNELS.is_magnitude, 0.3 * LEVELS, np.where(LEVELS == 60, 0.2, 0.8))
    values[:, REFERENCE] = 3.0
    return np.where(CHANNELS.is_angle, wrap(values + 0.05 * time), values)


def by_plain_svd(series, rows, stride):
    """The paper's formulas for (channels, slots) in its units: the next samples, and the rank."""
    columns = [line[at : at + rows] for line in series for at in range(0, len(line) - rows + 1, stride)]
    matrix = np.array(columns).T
    middle, half = (matrix.max() + matrix.min()) / 2, np.ptp(matrix) / 2
    if half < 1e-12:
        return series[:, -1], 0
    u, sigma, vt = np.linalg.svd((matrix - middle) / half, full_matrices=False)
    z = min(matrix.shape) / max(matrix.shape)
    keep = sigma > np.sqrt(2 * (z + 1) + 8 * z / (z + 1 + np.sqrt(z**2 + 14 * z + 1)))
    cleaned = u[:, keep] * sigma[keep] @ vt[keep] * half + middle
    beta = np.linalg.lstsq(cleaned[:-1].T, cleaned[-1], rcond=1e-9)[0]
    per_channel = matrix.shape[1] // len(series)
    return beta @ cleaned[1:, per_channel - 1 :: per_channel], keep.sum()


@pytest.mark.parametrize("single_channel", [False, True])
@pytest.mark.parametrize(("hankel", "rows", "window"), [(False, 5, 30), (False, 9, 45), (True, 5, 30), (True, 5, 11)])
def test_it_matches_the_formulas_by_plain_svd(hankel, rows, window, single_channel):
    past, angle, freq = swinging(window), CHANNELS.is_angle, CHANNELS.kind == Kind.FREQ
    unit = np.where(CHANNELS.is_magnitude, past.mean(0), np.where(freq, 0.1, 1))
    series = ((past - 60 * freq) / unit).T
    series[angle] = np.unwrap(wrap(series[angle] - past[:, REFERENCE]))
    parts = [by_plain_svd(s, rows, 1 if hankel else rows) for s in (series[:, None] if single_channel else [series])]
    expected = np.concatenate([following for following, _ in parts]) * unit + 60 * freq
    expected[REFERENCE] = 0
    expected[angle] = wrap(expected[angle] + 3.0 + 0.05 * window)

    predictor = PublishedPredictor(CHANNELS, hankel, rows, window, single_channel)

    np.testing.assert_allclose(predictor.predict(past), expected, rtol=1e-7, atol=1e-7)
    assert predictor.rank == max(rank for _, rank in parts) > 0


def test_a_missing_sample_starts_as_the_last_one_observed():
    holed, held = swinging(30), swinging(30)
    holed[[0, 12, 29], 0] = np.nan
    held[[0, 12, 29], 0] = held[[1, 11, 28], 0]
    predictor = PublishedPredictor(CHANNELS, hankel=False)
    np.testing.assert_allclose(predictor.predict(holed), predictor.predict(held))


def test_the_reference_angle_keeps_turning_through_lost_frames():
    past = swinging(30)
    past[-7:] = np.nan
    predicted = PublishedPredictor(CHANNELS, hankel=False).predict(past)
    assert predicted[REFERENCE] == pytest.approx(3.0 + 0.05 * 30 - 2 * np.pi)


@pytest.mark.parametrize("single_channel", [False, True])
@pytest.mark.parametrize("dead", [[], [0], [4, 6, 7], [4, 5, 6, 7], list(range(14))])
def test_only_channels_with_nothing_in_the_window_are_nan(dead, single_channel):
    past = swinging(30)
    past[:, 1] = 0
    past[:-1, 2] = past[1:, 5] = past[3, 3] = np.inf
    past[:, dead] = np.nan
    predicted = PublishedPredictor(CHANNELS, hankel=False, single_channel=single_channel).predict(past)
    assert np.flatnonzero(~np.isfinite(predicted)).tolist() == dead


def test_the_default_window_fits_the_rows():
    assert PublishedPredictor(CHANNELS, hankel=False).window == 30
    assert PublishedPredictor(CHANNELS, hankel=False, rows=7).window == 35


@pytest.mark.parametrize(("rows", "window", "remedy"), [(1, 30, "at least 2"), (5, 5, "use 10"), (5, 32, "use 35")])
def test_a_shape_that_gives_no_matrix_is_refused(rows, window, remedy):
    with pytest.raises(PdcFilterError, match=remedy):
        PublishedPredictor(CHANNELS, hankel=False, rows=rows, window=window)
