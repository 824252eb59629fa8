import numpy as np
import pytest

from c37118 import Layout
from pdc_filter.evaluation.trial import Trial
from tests.support import wire

CONFIG = wire.config()


def frame(tick, stat=0, magnitude=100.0):
    return Layout(CONFIG).encode(1, tick, 0, stat, np.array([magnitude, 0.01 * tick, 60, 0]))


def test_only_marked_estimates_count_and_are_scored_against_the_truth():
    trial = Trial(CONFIG, [frame(tick) for tick in range(14)])
    sent = {tick: frame(tick) for tick in (*range(7), 8, 10, 12)} | {11: frame(11, 0x8000, 0)}
    received = sent | {7: frame(7, 0x0200, 101), 9: frame(9), 11: frame(11, 0x0200, 98), 12: frame(12, 0, 99)}
    for raw in sent.values():
        trial.sent(raw, 1.0)
    for raw in *received.values(), frame(13), frame(99):
        trial.received(raw, 1.002)

    outcome = trial.outcome()
    assert (outcome.lost_frames, outcome.rebuilt_frames) == (2, 1)
    assert (outcome.flagged_blocks, outcome.rebuilt_blocks) == (1, 1)
    assert (outcome.good_frames, outcome.intact_frames) == (10, 9)
    assert outcome.tve_percent["pdc-filter"] == pytest.approx([1, 2])
    assert outcome.tve_percent["rotating hold"] == pytest.approx([0, 0], abs=1e-4)
    assert outcome.tve_percent["plain hold"] == pytest.approx([1, 1], rel=1e-3)
    assert outcome.repaired_delays_ms == pytest.approx([2])
