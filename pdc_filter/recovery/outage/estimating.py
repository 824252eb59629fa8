"""Turns what the witnesses measure into estimates and their bounds. The letters are those of docs/outages.md.

Every array may have a further axis in front, for several outages at once.
"""

from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.channels import Floats
from pdc_filter.recovery.outage.bound import error_bound
from pdc_filter.recovery.outage.coordinates import ANGLES, MAGNITUDES, Reals, centred, common_rotation
from pdc_filter.recovery.outage.relation import Relation
from pdc_filter.recovery.outage.weighting import Weighting, cross_check

WIDEST_TVE = 200.0  # percent: the phasor points the other way


class WitnessValues(NamedTuple):
    """What the witnesses' columns hold, with NaN for the absent.

    Attributes:
        phasors: (rows, 2P).
        doubt: (rows, 1 or G), per unit: what is known to be uncertain in these values, as it bears on each lost phasor.
        freq, dfreq: (rows, witnesses).
    """

    phasors: Floats
    doubt: Floats
    freq: Floats
    dfreq: Floats


class Bounded(NamedTuple):
    """For a relation's `lost_columns`: (rows, 2G + 2), NaN where nothing is known. Bounds: percent TVE, Hz, Hz/s."""

    values: Floats
    bounds: Floats


@np.errstate(all="ignore")
def estimate_lost(
    relation: Relation, weighting: Weighting, readings: WitnessValues, since_s: Floats, until_s: Floats
) -> Bounded:
    """Estimate the lost columns.

    Args:
        since_s: (rows, 1), the time from the measurement that anchors the relation.
        until_s: (rows, 1), the time to the measurement at the far end, or infinity.
    """
    lost = relation.lost
    rotation, measured, x = _coordinates(relation, weighting, readings)
    freq, freq_bound = relation.freq.estimate(readings.freq)
    dfreq, dfreq_bound = relation.dfreq.estimate(readings.dfreq)
    elapsed = since_s / (since_s + until_s)

    # y = x W + f s + m t / T
    values = lost.values(_explained(relation, weighting, x, freq) + relation.miss * elapsed, rotation)

    error = np.hypot(error_bound(relation, weighting, measured, x, since_s, elapsed), readings.doubt)
    per_unit = np.where(lost.columns[MAGNITUDES] < 0, 1, values[MAGNITUDES] / lost.size)
    tve = np.repeat(np.fmin(100 * error / per_unit, WIDEST_TVE), 2, axis=-1)
    found: Floats = np.concatenate([values, freq, dfreq], axis=-1)
    found[np.isnan(rotation)[..., 0]] = np.nan
    return Bounded(found, np.where(np.isnan(found), np.nan, np.concatenate([tve, freq_bound, dfreq_bound], axis=-1)))


@np.errstate(all="ignore")
def unexplained(relation: Relation, weighting: Weighting, readings: WitnessValues, actual: Floats) -> Reals:
    """What the witnesses do not account for in `actual`, the values of the lost phasors. Both are (rows, 2G)."""
    rotation, _, x = _coordinates(relation, weighting, readings)
    freq, _ = relation.freq.estimate(readings.freq)
    left = relation.lost.changes(actual, rotation) - _explained(relation, weighting, x, freq)
    left[ANGLES] = np.where(relation.lost.polar, centred(left[ANGLES]), left[ANGLES])
    return left


def _coordinates(relation: Relation, weighting: Weighting, readings: WitnessValues) -> tuple[Reals, Reals, Reals]:
    """The common rotation, and x before and after the cross-check. It is 0 where a witness is absent."""
    live = relation.live
    rotation = common_rotation(np.where(relation.leading, readings.phasors[ANGLES] - live.bearing, np.nan))
    measured = live.changes(readings.phasors, rotation)
    measured[np.isnan(measured)] = 0
    return rotation, measured, cross_check(weighting, measured)


def _explained(relation: Relation, weighting: Weighting, x: Reals, freq: Reals) -> Reals:
    hz = freq - relation.rest_hz
    hz[np.isnan(hz)] = 0
    y: Reals = x @ weighting.weights + hz * relation.skew
    return y
