"""Turns what the witnesses measure into estimates and their bounds. The letters are those of docs/outages.md.

Every array may have a further axis in front, for several outages at once.
"""

from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.channels import Floats
from pdc_filter.recovery.outage.bound import error_bound
from pdc_filter.recovery.outage.coordinates import ANGLES, MAGNITUDES, Reals, centred, common_rotation
from pdc_filter.recovery.outage.panel import Panel, cross_check
from pdc_filter.recovery.outage.relation import Relation

WIDEST_TVE = 200.0  # percent: the phasor points the other way


class Testimony(NamedTuple):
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


class Finding(NamedTuple):
    """For a relation's `lost_columns`: (rows, 2G + 2), NaN where nothing is known. Bounds: percent TVE, Hz, Hz/s."""

    values: Floats
    bounds: Floats


@np.errstate(all="ignore")
def judge(relation: Relation, panel: Panel, testimony: Testimony, since_s: Floats, until_s: Floats) -> Finding:
    """Estimate the lost columns.

    Args:
        since_s: (rows, 1), the time from the measurement that anchors the relation.
        until_s: (rows, 1), the time to the measurement at the far end, or infinity.
    """
    lost = relation.lost
    rotation, measured, x = _coordinates(relation, panel, testimony)
    freq, freq_bound = relation.freq.estimate(testimony.freq)
    dfreq, dfreq_bound = relation.dfreq.estimate(testimony.dfreq)
    elapsed = since_s / (since_s + until_s)

    # y = x W + f s + m t / T
    values = lost.values(_explained(relation, panel, x, freq) + relation.miss * elapsed, rotation)

    error = np.hypot(error_bound(relation, panel, measured, x, since_s, elapsed), testimony.doubt)
    per_unit = np.where(lost.columns[MAGNITUDES] < 0, 1, values[MAGNITUDES] / lost.size)
    tve = np.repeat(np.fmin(100 * error / per_unit, WIDEST_TVE), 2, axis=-1)
    found: Floats = np.concatenate([values, freq, dfreq], axis=-1)
    found[np.isnan(rotation)[..., 0]] = np.nan
    return Finding(found, np.where(np.isnan(found), np.nan, np.concatenate([tve, freq_bound, dfreq_bound], axis=-1)))


@np.errstate(all="ignore")
def unexplained(relation: Relation, panel: Panel, testimony: Testimony, actual: Floats) -> Reals:
    """What the witnesses do not account for in `actual`, the values of the lost phasors. Both are (rows, 2G)."""
    rotation, _, x = _coordinates(relation, panel, testimony)
    freq, _ = relation.freq.estimate(testimony.freq)
    left = relation.lost.changes(actual, rotation) - _explained(relation, panel, x, freq)
    left[ANGLES] = np.where(relation.lost.polar, centred(left[ANGLES]), left[ANGLES])
    return left


def _coordinates(relation: Relation, panel: Panel, testimony: Testimony) -> tuple[Reals, Reals, Reals]:
    """The common rotation, and x before and after the cross-check. It is 0 where a witness is absent."""
    live = relation.live
    rotation = common_rotation(np.where(relation.leading, testimony.phasors[ANGLES] - live.bearing, np.nan))
    measured = live.changes(testimony.phasors, rotation)
    measured[np.isnan(measured)] = 0
    return rotation, measured, cross_check(panel, measured)


def _explained(relation: Relation, panel: Panel, x: Reals, freq: Reals) -> Reals:
    hz = freq - relation.rest_hz
    hz[np.isnan(hz)] = 0
    y: Reals = x @ panel.weights + hz * relation.skew
    return y
