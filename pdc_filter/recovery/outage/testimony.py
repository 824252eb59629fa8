"""Turns what the witnesses measure into estimates and their bounds. The letters are those of docs/outages.md.

Witnesses are checked against each other before they are believed. The covariance that was learnt says what each one
should read, given the rest:

- One that is absent is taken to read just that.
- One that alone departs from it is wild, and is drawn back to it, so that no one PMU can throw an estimate.
- If several depart from it, the grid is no longer the one that was learnt, and the bound widens.

Every array may have a further axis in front, for several outages at once.
"""

from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.channels import Floats, Ints, Mask
from pdc_filter.recovery.outage.coordinates import ANGLES, MAGNITUDES, Reals, centred, common_rotation, lengths
from pdc_filter.recovery.outage.relation import Relation

PRIVATE_SHARE = 0.02  # of each coordinate's variance is taken to be its own, since a short history understates that
PRIVATE_FLOOR = 1e-4  # per unit: a departure this small is no news, however quiet the channel has been
FREE_ROTATION = 1.0  # rad^2: far more than any coordinate's variance
WILD = 200.0  # a witness is half believed when its mean square departure is this many times the others'
WIDEST_TVE = 200.0  # percent: the phasor points the other way
LEAST_JUMP_RAD = 0.01  # less than this, from one slot to the next, may be noise

# The bound's factors. They were set so that it holds for 95% of estimates on field recordings and simulated faults.
WANDER_FACTOR = 2.0
VOLTAGE_DISCORD_FACTOR, CURRENT_DISCORD_FACTOR = 1.8, 2.8
PINNED_SHARE = 0.7  # of that, for an estimate that is held at both ends
DISPUTE_FACTOR = 4.0
MISS_FACTOR = 1.5
LEAST_DRIFT = 4e-5  # per unit: a history with no motion does not show that there will be none
OVERFIT_S = 5.0  # with this much history, the fit's own residual shows half of the variance to come
DECISIVE_WEIGHT = 0.25  # a lost PMU that leant this much on a wild witness may have gone the same way
MOST_DISPUTE = 10.0  # times the drift that the other witnesses imply


class Panel(NamedTuple):
    """A relation as it applies while only some of its live coordinates are measured.

    Attributes:
        present: (1, 2P).
        precision: S, (2P, 2P), the inverse of their covariance; zero for the absent.
        departure: H, (2P, 2P). x H is how far each coordinate is from what the other PMUs imply.
        same_pmu: (2P, 2P), 1 where two coordinates are present and of one PMU.
        weights: (2P, 2G), with those of the absent passed on to the present.
        reliance: (2P, G). Squared departures times this give their mean, each against its usual size, weighted by
            how much the lost phasor leans on it.
        loss: (1, G), how much more the estimate wanders for want of the absent.
    """

    present: Mask
    precision: Floats
    departure: Floats
    same_pmu: Floats
    weights: Floats
    reliance: Floats
    loss: Reals


class Testimony(NamedTuple):
    """What the witnesses' columns hold, with NaN for the absent.

    Attributes:
        phasors: (rows, 2P).
        doubt: (rows, 1), per unit: an error that all the witnesses may share, which no check among them would show.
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


def usable(relation: Relation, known: Mask) -> Mask:
    """Which live coordinates can be worked out from the `known` columns: a current needs both its halves."""
    whole = relation.live.polar | (known[MAGNITUDES] & known[ANGLES])
    return known & np.repeat(whole, 2, axis=-1)


def convene(relation: Relation, present: Mask) -> Panel:
    """The panel for one relation and `present`, (1, 2P)."""
    u, variance = relation.live.turning(), np.diag(relation.covariance)
    private = PRIVATE_SHARE * variance + PRIVATE_FLOOR**2
    covariance = relation.covariance + np.diag(private) + FREE_ROTATION * u.T @ u
    both, absent = present & present.T, np.diag(~present[0])
    precision = np.linalg.inv(covariance * both + absent) * both
    same_pmu = both & (relation.pmu == relation.pmu.T)
    given_others = np.linalg.inv(precision * same_pmu + absent)  # each PMU's covariance, once the rest are known
    weights = precision @ (covariance @ relation.weights)
    leaning = lengths(weights) ** 2
    reliance = leaning / (np.diag(given_others) @ leaning + 1e-300)
    passed_on = relation.weights - weights
    loss = lengths(np.sqrt(abs((passed_on * (covariance @ passed_on)).sum(0, keepdims=True))))
    return Panel(present, precision, precision @ given_others, same_pmu.astype(float), weights, reliance, loss)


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

    error = np.hypot(_error_bound(relation, panel, measured, x, since_s, elapsed), testimony.doubt)
    per_unit = np.where(lost.columns[MAGNITUDES] < 0, 1, values[MAGNITUDES] / lost.size)
    tve = np.repeat(np.fmin(100 * error / per_unit, WIDEST_TVE), 2, axis=-1)
    found: Floats = np.concatenate([values, freq, dfreq], axis=-1)
    found[np.isnan(rotation)[..., 0]] = np.nan
    return Finding(found, np.where(np.isnan(found), np.nan, np.concatenate([tve, freq_bound, dfreq_bound], axis=-1)))


def jumps(slots: Ints, angle_rad: Floats) -> Floats:
    """How far an angle left its course at each of these slots, or 0. A lone witness can contradict only itself."""
    seen = np.flatnonzero(np.isfinite(angle_rad))
    steps, spans = centred(np.diff(angle_rad[seen])), np.diff(slots[seen])
    size = np.zeros(len(slots))
    size[seen[2:]] = abs(centred(steps[1:] - steps[:-1] * spans[1:] / spans[:-1]))
    return np.where(size > LEAST_JUMP_RAD, size, 0)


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
    return rotation, measured, _cross_check(panel, measured)


def _explained(relation: Relation, panel: Panel, x: Reals, freq: Reals) -> Reals:
    hz = freq - relation.rest_hz
    hz[np.isnan(hz)] = 0
    y: Reals = x @ panel.weights + hz * relation.skew
    return y


def _error_bound(
    relation: Relation, panel: Panel, measured: Reals, x: Reals, since_s: Floats, elapsed: Floats
) -> Reals:
    """The 95% bound on each lost phasor's error, per unit, (rows, G)."""
    overfit = 1 + (OVERFIT_S / relation.history_s) ** 2
    drift = np.sqrt(overfit * (relation.drift**2 + panel.loss**2) + LEAST_DRIFT**2)
    lags = since_s * (1 - elapsed) / relation.lag_s

    # q for all the witnesses, and r for those that each phasor leans on. Both are about 1 while the grid is as learnt.
    discord = np.sqrt(abs((x @ panel.precision * x).sum(-1, keepdims=True)) / panel.present.sum(-1, keepdims=True))
    local_discord = np.sqrt((x @ panel.departure) ** 2 @ panel.reliance)

    # What the wild witness would have added. It is a fault of that PMU, or else the only sign of a real event.
    disbelieved = measured - x
    dispute = lengths(disbelieved @ panel.weights)
    outvoted = (relation.leading & panel.present[ANGLES]).sum(-1, keepdims=True) > 2
    minor = dispute < DECISIVE_WEIGHT * abs(disbelieved).max(-1, keepdims=True)
    dispute = np.where(outvoted & minor, np.minimum(dispute, MOST_DISPUTE * drift * discord), dispute)

    factor = np.where(relation.lost.polar, VOLTAGE_DISCORD_FACTOR, CURRENT_DISCORD_FACTOR)
    factor = factor * np.where(elapsed > 0, PINNED_SHARE, 1)
    bound: Reals = np.sqrt(
        (WANDER_FACTOR * drift) ** 2 * (1 + lags)
        + (relation.trend * lags) ** 2
        + (factor * drift) ** 2 * (discord + local_discord**2)
        + (DISPUTE_FACTOR * dispute) ** 2
        + (MISS_FACTOR * lengths(relation.miss)) ** 2 * elapsed * (1 - elapsed)
    )
    return bound


def _cross_check(panel: Panel, x: Reals) -> Reals:
    """x with a wild witness drawn back to what the others imply."""
    pull, departure = x @ panel.precision, x @ panel.departure
    own = (pull * departure) @ panel.same_pmu
    total = (pull * x).sum(-1, keepdims=True)
    own_count, count = panel.same_pmu.sum(-2, keepdims=True), panel.present.sum(-1, keepdims=True)
    others = np.maximum((total - own) / np.maximum(count - own_count, 1), 1)
    oddness = own / np.maximum(own_count, 1) / others
    is_oddest = (own >= own.max(-1, keepdims=True) * (1 - 1e-9)) & (count > own_count)
    checked: Reals = x - departure * is_oddest * (1 - 1 / (1 + (oddness / WILD) ** 2))
    return checked
