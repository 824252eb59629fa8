"""What every solver owes, for every kind of channel: the rules of the neighbourhood and of finishing."""

from functools import cache

import numpy as np
import pytest

from pdc_filter.recovery.channels import Kind, wrap
from pdc_filter.recovery.finishing.bounds import Bounds
from tests.support.bad_sites import FAULTS, GAP_AT_S, LOST, RATE, Case, departure, search
from tests.support.network import between, network, without
from tests.support.solvers import SOLVERS

LIVE = [name for name, solver in SOLVERS.items() if solver.is_live]
UNCONDITIONAL = [name for name, solver in SOLVERS.items() if not solver.max_outage_s]
STAND_INS = [name for name, solver in SOLVERS.items() if solver.max_outage_s]


class Gap:
    """A quiet network in which one PMU has the longest gap that a solver is tried on."""

    def __init__(self, name, **event):
        self.solver = SOLVERS[name]
        self.end_s = GAP_AT_S + self.solver.gaps_s[1]
        self.channels, self.truth = network(seconds=self.end_s + 2, rate=RATE, **event)
        self.given = without(self.channels, self.truth, [LOST], GAP_AT_S, self.end_s)
        self.columns = np.flatnonzero(self.channels.pmu == LOST)
        self.kind = self.channels.kind[self.columns]
        self.cells = between(self.channels, GAP_AT_S, self.end_s), self.columns

    def fill(self, given=None, **options):
        """The estimates and their bounds, (slots of the gap, the PMU's channels)."""
        found = self.solver(self.given if given is None else given, self.channels, **options)
        return found[0][self.cells], found[1][self.cells]

    def apart(self, values, reference):
        """In percent TVE, Hz or Hz/s."""
        apart = np.where(self.channels.is_angle[self.columns], wrap(values - reference), values - reference)
        return Bounds(self.channels).size(self.columns, reference, apart)

    def of(self, pmus, from_s):
        return between(self.channels, from_s), np.isin(self.channels.pmu, pmus)

    def only(self, witnesses):
        return without(self.channels, self.given, np.setdiff1d(range(8), [LOST, *witnesses]), 0)

    def assert_alike(self, found, expected):
        """The voltage and FREQ are given throughout, and whatever is given is within the guarantee's limit."""
        assert np.isfinite(found[0][:, np.isin(self.kind, (Kind.V_MAG, Kind.V_ANGLE, Kind.FREQ))]).all()
        limit = np.maximum(expected[1], np.where(self.kind < Kind.FREQ, 1, 0.01))
        assert not (self.apart(found[0], expected[0]) > limit).any()


gap_of = cache(Gap)


@pytest.mark.parametrize("name", SOLVERS)
def test_estimates_are_in_range_and_mostly_within_their_bounds_and_measurements_stay(name):
    gap = gap_of(name)
    whole, _ = gap.solver(gap.given, gap.channels)
    assert np.array_equal(whole[~np.isnan(gap.given)], gap.given[~np.isnan(gap.given)])
    values, bounds = gap.fill()
    is_given = np.isfinite(values)
    assert is_given.any(0).all()
    assert is_given[:, (gap.kind != Kind.I_MAG) & (gap.kind != Kind.I_ANGLE)].all()
    assert np.array_equal(is_given, bounds > 0)
    assert not (abs(values[:, gap.channels.is_angle[gap.columns]]) > np.pi).any()
    assert (gap.apart(values, gap.truth[gap.cells]) <= bounds)[is_given].mean() > 0.85


@pytest.mark.parametrize("fault", ["frozen", "zeros", "unsynchronised"])
@pytest.mark.parametrize(("name", "from_s"), [*((name, 0.3) for name in SOLVERS), ("streaming", -1), ("offline", -1)])
def test_barred_pmus_say_nothing_even_if_they_are_most(name, from_s, fault):
    """As when one concentrator repeats its last values, or loses its clock."""
    gap = gap_of(name)
    cells = gap.of([0, 4, 5, 6, 7], GAP_AT_S + from_s)
    given, absent, unsynced = gap.given.copy(), gap.given.copy(), np.zeros(gap.given.shape, bool)
    kind, since_s = gap.channels.kind[cells[1]], np.arange(len(given[cells]))[:, None] / RATE
    slipping = given[cells] + 0.1 * ((kind == Kind.FREQ) + 2 * np.pi * since_s * gap.channels.is_angle[cells[1]])
    given[cells] = {"frozen": given[cells[0].start - 1, cells[1]], "zeros": 0, "unsynchronised": slipping}[fault]
    unsynced[cells], absent[cells] = fault == "unsynchronised", np.nan
    gap.assert_alike(gap.fill(given, unsynced=unsynced), gap.fill(absent))


@pytest.mark.parametrize("kind", Kind)
@pytest.mark.parametrize("name", UNCONDITIONAL)
def test_one_wild_channel_of_the_nearest_witness_throws_nothing(name, kind):
    gap = gap_of(name)
    given = gap.given.copy()
    cells = between(gap.channels, GAP_AT_S + 0.3), (gap.channels.pmu == 3) & (gap.channels.kind == kind)
    given[cells] = 1.3 * given[cells] if kind <= Kind.I_MAG else given[cells] + (5 if kind >= Kind.FREQ else 0.5)
    gap.assert_alike(gap.fill(given), gap.fill(without(gap.channels, given, [3], 0)))


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("witnesses", [1, 2, 3])
@pytest.mark.parametrize("name", UNCONDITIONAL)
def test_one_bad_site_among_few_throws_nothing(name, witnesses, fault):
    gap_s = np.mean(SOLVERS[name].gaps_s)
    found = departure(name, Case(1, witnesses, gap_s, "none", 0, fault, 0.3, 0.3, bad=0, site_size=1, column=4))
    assert found.compared >= 5 * int(gap_s * RATE)
    assert found.worst <= 1


@pytest.mark.parametrize("name", SOLVERS)
def test_a_search_of_grid_events_finds_no_estimate_that_is_thrown_far(name):
    """An unchecked site moves an estimate a hundred times the limit. docs/estimates.md gives what long searches find.

    Even with a seed, Hypothesis draws other cases whenever the source changes, so this allows for the worst of them.
    """
    found = search(name, examples=15)
    assert found[0].unexplained < 30, found[0]
    assert sum(one.compared > 0 and not one.beyond for one in found) >= 3


@pytest.mark.parametrize("name", SOLVERS)
def test_a_line_that_died_lately_stays_dead(name):
    gap = Gap(name, trip=(LOST, LOST + 1), at_s=GAP_AT_S - 5)
    values, _ = gap.fill()
    assert (values[:, gap.kind == Kind.I_MAG] == 0).any()
    assert not (values[:, gap.kind == Kind.I_MAG] > 0).any()
    assert np.isfinite(values[:, gap.kind == Kind.I_MAG])[np.isfinite(values[:, gap.kind == Kind.V_MAG])].all()


@pytest.mark.parametrize("name", STAND_INS)
def test_a_stand_in_needs_two_sites_that_agree(name):
    gap = gap_of(name)
    late, voltage, freq = slice(3 * RATE, None), gap.kind == Kind.V_MAG, gap.kind == Kind.FREQ
    assert np.isfinite(gap.fill(gap.only([1, 3]))[0][late, voltage | freq]).all()
    assert np.isnan(gap.fill(gap.only([3]))[0][late]).all()
    disputed, cells = gap.only([1, 3]), gap.of([3], GAP_AT_S + 1)
    disputed[cells] += 0.05 * gap.channels.is_angle[cells[1]]
    assert np.isnan(gap.fill(disputed)[0][late]).all()


def test_a_stand_in_needs_two_sites_before_the_hand_over_too():
    gap = gap_of("streaming, stand-in")
    solver = type(gap.solver)(True, gap.solver.gaps_s, max_gap_s=0.2, max_outage_s=60)
    for witnesses, filled in (([3], 2), ([1, 3], 5)):
        values, _ = solver(gap.only(witnesses), gap.channels)
        assert np.isfinite(values[gap.cells][:5, gap.kind == Kind.V_MAG]).sum() == filled


@pytest.mark.parametrize("name", STAND_INS)
def test_freq_is_judged_by_its_own_bound(name):
    gap = gap_of(name)
    given, cells = gap.only([1, 3]), gap.of([3], GAP_AT_S + 1)
    given[cells] += 0.1 * (gap.channels.kind[cells[1]] == Kind.FREQ)
    values = gap.fill(given)[0][3 * RATE :]
    assert np.isfinite(values[:, gap.kind == Kind.V_MAG]).any()
    assert np.isnan(values[:, gap.kind >= Kind.FREQ]).all()


@pytest.mark.parametrize("name", LIVE)
def test_another_group_says_nothing_at_any_length_of_gap(name):
    gap = gap_of(name)
    given, cells = gap.given.copy(), gap.of([0, 1, 3, 4, 5], GAP_AT_S + 0.3)
    given[cells] += 0.3 * gap.channels.is_angle[cells[1]] + 0.2 * (gap.channels.kind[cells[1]] == Kind.FREQ)
    groups = [[LOST, 6, 7]]
    assert np.array_equal(gap.fill(given, groups=groups), gap.fill(groups=groups), equal_nan=True)
    assert np.isfinite(gap.fill(groups=groups)[0][-1, 0])
    assert not gap.apart(gap.fill(given)[0], gap.truth[gap.cells])[-1, 0] < 1  # without groups they are heard


@pytest.mark.parametrize("name", LIVE)
def test_the_pmus_of_one_small_source_have_one_vote_at_any_length_of_gap(name):
    gap = gap_of(name)
    given, cells = gap.given.copy(), gap.of([4, 5, 6, 7], GAP_AT_S + 0.3)
    given[cells] += 0.3 * gap.channels.is_angle[cells[1]] + 0.2 * (gap.channels.kind[cells[1]] == Kind.FREQ)
    solver = gap.solver.unconditional
    found = solver(given, gap.channels, source_sizes=[1, 1, 1, 1, 4])
    gap.assert_alike(
        *([part[gap.cells] for part in each] for each in (found, solver(gap.only([0, 1, 3]), gap.channels)))
    )


@pytest.mark.parametrize("name", ["streaming, long gap", "offline, long gap"])
def test_a_witness_that_jumps_in_the_last_slot_before_the_gap_does_not_anchor_it(name):
    found = departure(name, Case(403, 4, 8, "none", 0, "stepped", -0.1, 0.2, bad=0, site_size=1, column=0))
    assert found.compared == 400
    assert found.worst <= 1
