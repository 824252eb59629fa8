import numpy as np

from pdc_filter.recovery.online.neighbours import witnesses
from pdc_filter.recovery.online.timing import timing_for
from tests.support.swings import against_hold, swings, withhold


def test_the_second_witness_adds_to_the_first_and_does_not_repeat_it():
    one, other, *noise = np.random.default_rng(0).standard_normal((8, 5000))
    channels = [2 * one + other, one, one + 0.1 * noise[0], other, *noise[2:]]
    candidates, chosen = witnesses.blank_candidates(8), np.zeros(witnesses.MOST_WITNESSES, np.int64)
    candidates.eligible[1:] = 1
    correlation, kinds = np.corrcoef(channels).astype(np.float32), np.zeros(8, np.float32)
    count = witnesses.choose(candidates, correlation, kinds, timing_for(60).tiers.long, np.array([0]), 8, chosen)
    assert chosen[:2].tolist() == [1, 3]
    assert sorted(chosen[:count]) == list(range(1, 8))


def test_other_witnesses_are_found_when_the_usual_ones_are_lost_too():
    channels, truth = swings(["VI"] * 14)
    assert against_hold(channels, withhold(channels, truth, slice(500, 560), range(11)), truth) < 0.15
