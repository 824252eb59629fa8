import pickle

import numpy as np
import pytest

from pdc_filter.recovery import Kind, impute
from pdc_filter.recovery.channels import wrap
from pdc_filter.recovery.finishing.limits import Limits
from pdc_filter.recovery.outage.bridges import cross
from pdc_filter.recovery.outage.scanner import OutageScanner
from tests.support.network import between, column, network, tve, without

CHANNELS, TRUTH = network(seconds=100)
SLOTS = np.arange(len(TRUTH))


def test_an_outage_meets_the_measurements_at_both_ends():
    shifted, angle = TRUTH.copy(), column(CHANNELS, 2, Kind.V_ANGLE)
    shifted[500:, angle] += 0.02  # which no witness sees
    result = impute(without(CHANNELS, shifted, [2], 30, 70), CHANNELS, max_gap_s=60)
    assert tve(CHANNELS, result.values, shifted, 2)[[300, 699]].max() < 0.05
    assert result.bounds[500, angle] > 1
    assert (result.estimated == np.isnan(without(CHANNELS, shifted, [2], 30, 70))).all()


@pytest.mark.parametrize("limit", ["max_gap_s", "max_outage_s"])
def test_a_longer_outage_is_left_whole(limit):
    given = without(CHANNELS, TRUTH, [2], 30, 50)
    assert not impute(given, CHANNELS, **{limit: 20}).unfilled.any()
    assert (impute(given, CHANNELS, **{limit: 19.9}).unfilled == np.isnan(given)).all()


@pytest.mark.parametrize(("from_s", "to_s"), [(0, 20), (80, 100)])
def test_an_outage_at_an_end_is_filled_from_its_one_side(from_s, to_s):
    result = impute(without(CHANNELS, TRUTH, [2], from_s, to_s), CHANNELS, max_outage_s=30)
    assert tve(CHANNELS, result.values, TRUTH, 2).max() < 0.3


def test_a_pmu_that_is_never_measured_stays_missing():
    result = impute(without(CHANNELS, TRUTH, [2], 0), CHANNELS, max_gap_s=1000)
    assert not result.estimated.any()


def test_with_no_witness_an_angle_keeps_its_rotation_and_its_pmu_keeps_together():
    fast = np.where(CHANNELS.is_angle, wrap(TRUTH + 0.2 * SLOTS[:, None]), TRUTH)
    result = impute(without(CHANNELS, fast, range(8), 30, 36), CHANNELS, max_gap_s=10)
    errors = tve(CHANNELS, result.values, fast, 2)
    assert errors.max() < 5
    assert (errors <= result.bounds[:, column(CHANNELS, 2)]).mean() > 0.99


def test_a_loss_of_every_pmu_inside_an_outage_is_filled_too():
    given = without(CHANNELS, without(CHANNELS, TRUTH, [2], 30, 80), range(8), 50, 56)
    errors = tve(CHANNELS, impute(given, CHANNELS, max_gap_s=60).values, TRUTH, 2)
    assert errors[between(CHANNELS, 50, 56)].max() < 5
    assert np.delete(errors, between(CHANNELS, 50, 56)).max() < 0.3


def test_phasors_that_return_at_different_times():
    given, current = without(CHANNELS, TRUTH, [2], 30, 50), column(CHANNELS, 2, Kind.I_MAG)
    given[500:650, [current, CHANNELS.partner[current]]] = np.nan
    result = impute(given, CHANNELS, max_gap_s=60)
    assert (result.estimated == np.isnan(given)).all()
    assert tve(CHANNELS, result.values, TRUTH, 2, Kind.I_MAG).max() < 1


@pytest.mark.parametrize("rows", [10, 370])
def test_the_bridges_do_not_depend_on_how_the_rows_are_cut_or_on_absent_rows(rows):
    given = without(CHANNELS, without(CHANNELS, TRUTH, [2], 30, 60), range(8), 70, 78)

    def filled(parts):
        scanner = OutageScanner(CHANNELS, 2, 60)
        bridges = [bridge for slots in parts for bridge in scanner.add(slots, given[slots])] + list(scanner.finish())
        return cross(bridges, CHANNELS, Limits(60), SLOTS, given, None).values

    whole, present = filled([SLOTS]), np.flatnonzero(np.isfinite(given).any(1))
    assert (np.isfinite(whole) == np.isnan(given)).all()
    np.testing.assert_allclose(filled(np.split(present, range(rows, len(present), rows))), whole, atol=1e-6)


def test_the_scanner_holds_no_more_late_in_a_long_outage_than_early():
    channels, truth = network(buses=4, seconds=900, rate=2)
    scanner, given, sizes = OutageScanner(channels, 2, 3600), without(channels, truth, [2], 150), []
    for slots in np.split(np.arange(len(given)), 3):
        assert not list(scanner.add(slots, given[slots]))
        sizes.append(len(pickle.dumps(scanner)))
    assert sizes[-1] < 1.01 * sizes[0]
    assert len(list(scanner.finish())) == 1


def test_a_line_that_was_switched_in_the_outage_has_the_state_of_the_nearer_end():
    _, truth = network(seconds=100, trip=(2, 3), at_s=45)
    values = impute(without(CHANNELS, truth, [2], 30, 70), CHANNELS, max_gap_s=60).values
    current = values[:, column(CHANNELS, 2, Kind.I_MAG)]
    assert current[300:500].min() > 0.5 * current[299]
    assert (current[500:] == 0).all()
    assert impute(without(CHANNELS, truth, [2], 30, 70), CHANNELS, max_gap_s=30).unfilled[300:700].any(1).all()
