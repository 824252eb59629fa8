"""The weights are those of a regression on the thresholded Page matrix."""

import numpy as np
import pytest

from pdc_filter.recovery.model import Model
from pdc_filter.recovery.online.forecast import learner
from pdc_filter.recovery.online.forecast.pages import PAGE_SIZE
from pdc_filter.recovery.online.forecast.spectrum import blank_spectrum, decompose
from tests.support.swings import stream, swings


@pytest.mark.parametrize("rank", [0, 1, 5, PAGE_SIZE])
def test_a_spectrum_is_lapacks(rank):
    root = np.random.default_rng(rank).standard_normal((PAGE_SIZE, rank))
    root[3] = 0  # a feature that a channel lacks
    gram = root @ root.T / max(rank, 1)
    spectrum = blank_spectrum()
    spectrum.matrix[:, :PAGE_SIZE] = gram
    decompose(spectrum)
    vectors = spectrum.vectors[:, :PAGE_SIZE]
    assert np.sort(spectrum.values) == pytest.approx(np.linalg.eigvalsh(gram), abs=1e-4)
    assert vectors.T * spectrum.values @ vectors == pytest.approx(gram, abs=1e-4)


def test_the_weights_lie_in_the_singular_vectors_that_pass_the_threshold():
    channels, truth = swings(["VI"], slots=500)
    model, dropped = Model(channels), 0
    stream(model, truth)
    moments, weights = model._method._schedule.learner.moments, model._method._tracker.tracks.weights
    for column, own in enumerate(moments.own.astype(float)):
        size = np.sqrt(np.diag(own))
        scale = np.divide(1, size, out=np.zeros(PAGE_SIZE), where=size > 0)
        powers, vectors = np.linalg.eigh(own[:, :PAGE_SIZE] * np.outer(scale, scale))
        kept = powers > learner._cut(powers, moments.slots[column])
        dropped += np.count_nonzero(~kept & (powers > learner.ROUNDING))
        expected = vectors[:, kept] / powers[kept] @ vectors[:, kept].T @ (own[:, PAGE_SIZE] * scale)
        assert weights[0, column, :PAGE_SIZE] * size == pytest.approx(expected, abs=0.02 * abs(expected).max())
    assert dropped > 0
