"""One bad neighbour cannot throw an estimate, whatever it sends under a good STAT."""

import numpy as np
import pytest

from pdc_filter.recovery.offline import consult, impute
from tests.support.grid_motion import errors, lose_blocks, lose_seconds, recording

SLOTS, GAP = 900, slice(450, 480)
FAULTS = {
    "wild": lambda values, scale, rng: values + scale * rng.uniform(-1, 2, values.shape),
    "huge": lambda values, scale, rng: 1e30 * rng.standard_normal(values.shape),
    "frozen": lambda values, scale, rng: values[:1],
    "zeroed": lambda values, scale, rng: 0,
    "step": lambda values, scale, rng: values + scale * rng.uniform(0.02, 0.5),
    "swell": lambda values, scale, rng: values + scale * 0.2 * np.hanning(len(values))[:, None],
}


def thrown_by(fault, seed):
    """The furthest that PMU 1 moves PMU 0's estimates from those made without it, as a share of the phasor."""
    rng = np.random.default_rng(seed)
    truth, channels = recording(["VI"] * rng.choice([2, 3, 5]), SLOTS, noise=rng.choice([0.002, 0.05]), seed=seed)
    damaged = lose_seconds(lose_blocks(truth, channels, rng.choice([0, 0.05])), channels, starts=[GAP.start], length=30)
    neighbour = channels.pmu == 1
    during = slice(rng.choice([0, 300, 445, 455]), rng.choice([470, 485, 600, SLOTS]))
    scale = np.where(channels.is_magnitude, np.median(truth, axis=0), 1)[neighbour]
    spoilt = damaged.copy()
    spoilt[during, neighbour] = FAULTS[fault](truth[during, neighbour], scale, rng)
    without = np.where(neighbour, truth, impute(np.where(neighbour, np.nan, damaged), channels).values)
    apart = errors(impute(spoilt, channels).values, without, channels)[GAP, channels.pmu == 0]
    return apart[:, :4].max()


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("fault", FAULTS)
def test_an_estimate_stays_near_what_it_would_have_been_without_the_neighbour(fault, seed):
    assert thrown_by(fault, seed) < 0.01  # the channels themselves swing by about half of this


def test_that_property_fails_if_every_witness_is_believed(monkeypatch):
    monkeypatch.setattr(consult, "DOUBT", 1e100)
    monkeypatch.setattr(consult, "tolerance", lambda *_: np.inf)
    assert max(thrown_by("wild", seed) for seed in range(4)) > 0.1
