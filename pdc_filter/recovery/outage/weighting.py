"""The witnesses that are present, and how far each is believed. The letters are those of docs/outages.md.

Witnesses are checked against each other before they are believed. The covariance that was learnt says what each one
should read, given the rest:

- One that is absent is taken to read just that.
- Of three or more sites, the one that departs most is the suspect. If it alone departs, it is wild, and is drawn back.
- If several depart from it, the grid is no longer the one that was learnt, and the bound widens.
"""

from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.channels import Floats, Ints, Mask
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
        departure: H, (2P, 2P). x H is how far each coordinate is from what the other sites imply.
        members: (2P, K), 1 where a coordinate is present and belongs to one of the relation's K sites.
        sites: (1, 1), how many sites have a leading angle present.
        weights: (2P, 2G), with those of the absent passed on to the present.
        reliance: (2P, G). Squared departures times this give their mean, each against its usual size, weighted by
            how much the lost phasor leans on it.
        loss: (1, G), how much more the estimate wanders for want of the absent.
        site_loss: (K, G), the same for want of each site that is present.
    """

    present: Mask
    precision: Floats
    departure: Floats
    members: Floats
    sites: Ints
    weights: Floats
    reliance: Floats
    loss: Reals
    site_loss: Reals


def usable(relation: Relation, known: Mask) -> Mask:
    """Which live coordinates can be worked out from the `known` columns: a current needs both its halves."""
    whole = relation.live.polar | (known[MAGNITUDES] & known[ANGLES])
    return known & np.repeat(whole, 2, axis=-1)


def weigh(relation: Relation, present: Mask) -> Weighting:
    """The weighting for one relation and `present`, (1, 2P)."""
    covariance = _covariance(relation)
    both, absent = present & present.T, np.diag(~present[0])
    precision = np.linalg.inv(covariance * both + absent) * both
    same_site = both & (relation.site == relation.site.T)
    given_others = np.linalg.inv(precision * same_site + absent)  # each site's covariance, once the rest are known
    weights = precision @ (covariance @ relation.weights)
    leaning = lengths(weights) ** 2
    reliance = leaning / (np.diag(given_others) @ leaning + 1e-300)
    passed_on = relation.weights - weights
    loss = lengths(np.sqrt(abs((passed_on * (covariance @ passed_on)).sum(0, keepdims=True))))
    members = (present.T & (np.unique(relation.site) == relation.site.T)).astype(float)
    sites = np.count_nonzero(relation.leading @ members[1::2], keepdims=True, axis=1)
    site_loss = lengths(np.sqrt(abs(members.T @ (weights * (given_others @ weights)))))
    departure = precision @ given_others
    return Weighting(present, precision, departure, members, sites, weights, reliance, loss, site_loss)


def _covariance(relation: Relation) -> Floats:
    u, variance = relation.live.turning(), np.diag(relation.covariance)
    private = PRIVATE_SHARE * variance + PRIVATE_FLOOR**2
    covariance: Floats = relation.covariance + np.diag(private) + FREE_ROTATION * u.T @ u
    return covariance


def completed(relation: Relation, weighting: Weighting, x: Reals) -> Reals:
    """x, with each absent coordinate as the present ones imply it."""
    return np.where(weighting.present, x, x @ weighting.precision @ _covariance(relation))


class CrossCheck(NamedTuple):
    """How the K sites agree.

    Attributes:
        is_suspect: (rows, K), the site that departs most from the rest, if they are enough to outvote it.
        departure: (rows, 2P), the suspect's, and 0 for every other coordinate.
        belief: (rows, 1), the share of that which is believed.
        discord: (rows, K), the mean square departure among the others once each site is left out; 1 or more.
    """

    is_suspect: Mask
    departure: Reals
    belief: Reals
    discord: Reals


def cross_check(weighting: Weighting, x: Reals) -> CrossCheck:
    pull, departure = x @ weighting.precision, x @ weighting.departure
    own = (pull * departure) @ weighting.members
    total = (pull * x).sum(-1, keepdims=True)
    own_count, count = weighting.members.sum(-2, keepdims=True), weighting.present.sum(-1, keepdims=True)
    discord = np.maximum((total - own) / np.maximum(count - own_count, 1), 1)
    is_suspect = (own.argmax(-1, keepdims=True) == np.arange(own.shape[-1])) & (weighting.sites > 2)
    oddness = (is_suspect * own / np.maximum(own_count, 1) / discord).sum(-1, keepdims=True)
    departure *= is_suspect @ weighting.members.mT
    return CrossCheck(is_suspect, departure, 1 / (1 + (oddness / WILD) ** 2), discord)


def pulls(weighting: Weighting, x: Reals) -> Reals:
    """How far each site moves y from what the others alone would give, (rows, K, 2G)."""
    by_site = (x @ weighting.departure)[..., None, :] * weighting.members.mT[..., None, :, :]
    found: Reals = by_site @ weighting.weights[..., None, :, :]
    return found
