"""The witnesses that are present, and how far each is believed. The letters are those of docs/outages.md.

Witnesses are checked against each other before they are believed. The covariance that was learnt says what each one
should read, given the rest:

- One that is absent is taken to read just that.
- One that alone departs from it is wild, and is drawn back to it, so that no one PMU can throw an estimate.
- If several depart from it, the grid is no longer the one that was learnt, and the bound widens.
"""

from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.channels import Floats, Mask
from pdc_filter.recovery.outage.coordinates import ANGLES, MAGNITUDES, Reals, lengths
from pdc_filter.recovery.outage.relation import Relation

PRIVATE_SHARE = 0.02  # of each coordinate's variance is taken to be its own, since a short history understates that
PRIVATE_FLOOR = 1e-4  # per unit: a departure this small is no news, however quiet the channel has been
FREE_ROTATION = 1.0  # rad^2: far more than any coordinate's variance
WILD = 200.0  # a witness is half believed when its mean square departure is this many times the others'


class Weighting(NamedTuple):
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


def usable(relation: Relation, known: Mask) -> Mask:
    """Which live coordinates can be worked out from the `known` columns: a current needs both its halves."""
    whole = relation.live.polar | (known[MAGNITUDES] & known[ANGLES])
    return known & np.repeat(whole, 2, axis=-1)


def weigh(relation: Relation, present: Mask) -> Weighting:
    """The weighting for one relation and `present`, (1, 2P)."""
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
    return Weighting(present, precision, precision @ given_others, same_pmu.astype(float), weights, reliance, loss)


def cross_check(weighting: Weighting, x: Reals) -> Reals:
    """x with a wild witness drawn back to what the others imply."""
    pull, departure = x @ weighting.precision, x @ weighting.departure
    own = (pull * departure) @ weighting.same_pmu
    total = (pull * x).sum(-1, keepdims=True)
    own_count, count = weighting.same_pmu.sum(-2, keepdims=True), weighting.present.sum(-1, keepdims=True)
    others = np.maximum((total - own) / np.maximum(count - own_count, 1), 1)
    oddness = own / np.maximum(own_count, 1) / others
    is_oddest = (own >= own.max(-1, keepdims=True) * (1 - 1e-9)) & (count > own_count)
    checked: Reals = x - departure * is_oddest * (1 - 1 / (1 + (oddness / WILD) ** 2))
    return checked
