"""The five guarantees on a few seeds, and proof that each can fail. `benchmarks.guarantees` runs many more."""

import numpy as np
import pytest

from pdc_filter.conditioning import stat_policy
from pdc_filter.conditioning.inputs.axis import TimeAxis
from pdc_filter.conditioning.models.shared_model import SharedModel
from pdc_filter.conditioning.outputs.ledger import Ledger
from pdc_filter.conditioning.outputs.mirror import Mirror
from pdc_filter.conditioning.outputs.waits import Waits
from tests.support.simulation import guarantees

SEEDS = {
    guarantees.never_worse_than_a_wire: [*range(10), 32, 53, 202, 333, 787, 921, 1150],
    guarantees.sources_are_isolated: [*range(5), 19],
    guarantees.stat_vouches_only_for_what_is_sound: [0, 1, 15],
    guarantees.one_bad_neighbour_throws_no_estimate: [*range(8), 21],
    guarantees.every_block_is_accounted_for: [2, 3, 24, 159],
}


@pytest.mark.parametrize(("guarantee", "seed"), [(check, seed) for check, seeds in SEEDS.items() for seed in seeds])
def test_the_guarantee_holds(guarantee, seed):
    assert guarantee(seed) > 300


def drop_backfill(patch):
    patch.setattr(Mirror, "backfilled", lambda *_: None)


def wait_for_every_source(patch):
    patch.setattr(Waits, "_after_delivery", lambda *_: np.inf)


def follow_the_first_clock(patch):
    patch.setattr(TimeAxis, "majority", lambda _, votes, in_use: next((skew_s for skew_s, _ in votes), in_use))


def keep_flagged_extras(patch):
    decide = stat_policy.decide
    patch.setattr(stat_policy, "decide", lambda *args: (found := decide(*args))._replace(held=found.held & False))


def borrow_the_neighbours_turn(patch):
    estimate = SharedModel.estimate

    def thrown(model, position, columns):
        found, channels = estimate(model, position, columns), model.columns.channels
        before, now = model._built.model.measured(position - 1, 2)[:, channels.is_angle]
        found.values[channels.is_angle[columns]] += np.nan_to_num(np.sin(now - before)).mean()
        return found

    patch.setattr(SharedModel, "estimate", thrown)


def forget_open_outages(patch):
    patch.setattr(Waits, "lost_through_s", lambda *_: -np.inf)


def forget_late_frames(patch):
    patch.setattr(Ledger, "late", lambda *_: None)


@pytest.mark.parametrize(
    ("guarantee", "break_engine"),
    [
        (guarantees.never_worse_than_a_wire, drop_backfill),
        (guarantees.sources_are_isolated, wait_for_every_source),
        (guarantees.sources_are_isolated, follow_the_first_clock),
        (guarantees.stat_vouches_only_for_what_is_sound, keep_flagged_extras),
        (guarantees.one_bad_neighbour_throws_no_estimate, borrow_the_neighbours_turn),
        (guarantees.every_block_is_accounted_for, forget_open_outages),
        (guarantees.every_block_is_accounted_for, forget_late_frames),
    ],
)
def test_a_broken_engine_is_caught(guarantee, break_engine, monkeypatch):
    break_engine(monkeypatch)
    with pytest.raises(AssertionError):
        list(map(guarantee, SEEDS[guarantee]))
