"""Random layouts, rates, losses and garbage: what must be filled is filled, and nothing else."""

import numpy as np
import pytest

from pdc_filter.recovery import Channels, Kind, Predictor, impute
from tests.support.swings import swings

pytestmark = pytest.mark.filterwarnings("error")


def damaged(seed):
    rng = np.random.default_rng(seed)
    rate = float(rng.choice([0.5, 1, 10, 25]))
    pmus = rng.choice(["V", "VI", "I", "VVVIII", "VIIIIIIIII"], rng.integers(1, 9)).tolist()
    every, values = swings(pmus, 240, rate, seed)
    kept = np.flatnonzero(rng.random(len(every)) < rng.choice([0.8, 1]))
    place = np.full(len(every) + 1, -1)
    place[kept] = np.arange(len(kept))
    channels = Channels(every.kind[kept], every.pmu[kept], place[every.partner[kept]], rate)
    values = values[:, kept]
    for _ in range(rng.integers(2, 9)):
        start, pmu = rng.integers(-20, 230), rng.integers(channels.pmu_count)
        columns = [channels.pmu == pmu, channels.pmu >= pmu, np.arange(len(kept)) == rng.integers(len(kept))]
        chosen = columns[rng.integers(3)]
        values[max(start, 0) : start + 20 + rng.integers(1, 120), chosen] = rng.choice([np.nan] * 5 + [0, 1e-20, 1e14])
    values[(rng.random((240, channels.pmu_count)) < rng.choice([0, 0.3]))[:, channels.pmu]] = np.nan
    values[np.isnan(values)[:, channels.partner] & (channels.partner >= 0)] = np.nan
    return channels, values


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("limit", ["max_gap_s", "max_outage_s"])
def test_any_loss(seed, limit):
    channels, values = damaged(seed)
    missing, predictor = np.isnan(values), Predictor(channels, **{limit: 1000})
    live = [np.array(part) for part in zip(*map(predictor.step, values), strict=True)]
    recorded = impute(values, channels, **{limit: 1000})
    for (filled, estimated, bounds), possible in (
        (live, np.logical_or.accumulate(~missing)),
        ((recorded.values, recorded.estimated, recorded.bounds), ~missing.all(0)),
    ):
        assert (filled == values)[~missing].all()
        assert (np.isfinite(filled) == (estimated | ~missing)).all()
        assert not (estimated & ~possible).any()
        assert (bounds[estimated] >= 0).all()
        assert (filled[:, channels.is_magnitude][estimated[:, channels.is_magnitude]] >= 0).all()
        if limit == "max_gap_s":
            assert (estimated == (missing & possible)).all()
    if limit == "max_outage_s":
        beyond = recorded.estimated & ~impute(values, channels).estimated & (channels.kind < Kind.FREQ)
        assert (recorded.bounds[beyond] <= 1).all()
