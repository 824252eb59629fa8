"""The five guarantees on a few seeds, and proof that each can fail. `benchmarks.guarantees` runs many more."""

import numpy as np
import pytest

from pdc_filter.conditioning import stat_policy
from pdc_filter.conditioning.inputs.axis import TimeAxis
from pdc_filter.conditioning.models.shared_model import SharedModel
from pdc_filter.conditioning.outputs.combination import rate_of
from pdc_filter.conditioning.outputs.layouts import Layouts
from pdc_filter.conditioning.outputs.ledger import Ledger
from pdc_filter.conditioning.outputs.mirror import Mirror
from pdc_filter.conditioning.outputs.waits import Waits
from tests.support.simulation import guarantees
from tests.support.simulation.guarantees import check, everything_at_once, one_mirror
from tests.support.simulation.run import Run
from tests.support.simulation.scenarios import commissioned, draw


def drawn(seed):
    return check(draw(seed)).frames


def drawn_with_many_sources(seed):
    return check(draw(seed, count=12)).frames


def mirrored(seed):
    return check(one_mirror(seed)).frames


def all_bad(seed):
    return check(everything_at_once(seed)).frames


def outage(seed):
    return guarantees.an_outage_is_counted_while_it_lasts(everything_at_once(seed))


SEEDS = {
    drawn: [5, 11, 12, 18, 28, 30, 36, 42, 47, 508],
    drawn_with_many_sources: [0],
    mirrored: [*range(10), 32, 53, 202, 333, 787, 921, 1150],
    all_bad: [0, 2, 15, 24, 159],
    outage: [2],
    guarantees.one_bad_neighbour_throws_no_estimate: [*range(4), 21],
}


@pytest.mark.parametrize(("simulate", "seed"), [(kind, seed) for kind, seeds in SEEDS.items() for seed in seeds])
def test_the_guarantees_hold(simulate, seed):
    assert simulate(seed) > 250


@pytest.mark.parametrize("seed", [5, 11, 12])
def test_corrections_and_derived_channels_change_nothing_of_which_measurements_leave_or_when(seed):
    def measurements(scenario):
        run = Run(scenario).finish()
        left = [entry for name in ("all", "mirror") for entry in run.left(name)]
        return [(block.pmu, block.stat, stamp, at) for block, stamp, at, _ in left if not block.stat & 0xC200]

    plain = measurements(draw(seed))
    assert len(plain) > 250
    assert measurements(commissioned(draw(seed), seed)) == plain


def drop_backfill(patch):
    patch.setattr(Mirror, "backfilled", lambda *_: None)


def wait_for_every_source(patch):
    patch.setattr(Waits, "_after_delivery", lambda *_: np.inf)


def take_on_no_delay(patch):
    patch.setattr(Waits, "_allowed_delay_s", lambda _, which, behind_s: np.zeros(len(which)))


def take_the_lowest_rate(patch):
    patch.setattr(Layouts, "_rate", lambda _, parts, known: min(rate_of(part.stream) for part in parts))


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
    ("break_engine", "simulate", "seeds"),
    [
        (drop_backfill, mirrored, SEEDS[mirrored]),
        (wait_for_every_source, drawn, [11, 36, 30]),
        (take_on_no_delay, drawn, [5]),
        (take_the_lowest_rate, drawn, [18, 51]),
        (follow_the_first_clock, drawn, [30]),
        (keep_flagged_extras, all_bad, [1]),
        (borrow_the_neighbours_turn, guarantees.one_bad_neighbour_throws_no_estimate, range(8)),
        (forget_open_outages, outage, [2]),
        (forget_late_frames, all_bad, [2, 3]),
    ],
)
def test_a_broken_engine_is_caught(break_engine, simulate, seeds, monkeypatch):
    break_engine(monkeypatch)
    with pytest.raises(AssertionError):
        list(map(simulate, seeds))
