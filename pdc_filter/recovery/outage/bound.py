"""The 95% bound on a stand-in's error. The letters are those of docs/outages.md.

The past gives its scale: how far the unexplained part of a phasor used to drift. The present multiplies that: when the
witnesses stop agreeing with each other as they did, the lost PMU is taken to have stopped agreeing with them as well.
The factors were set so that the bound holds for 95% of estimates on field recordings and simulated faults.
"""

import numpy as np

from pdc_filter.recovery.channels import Floats, Mask
from pdc_filter.recovery.outage.coordinates import Reals, lengths
from pdc_filter.recovery.outage.relation import Relation
from pdc_filter.recovery.outage.weighting import Weighting

LEAST_DRIFT = 4e-5  # per unit: a history with no motion does not show that there will be none
WANDER_FACTOR = 2.0
VOLTAGE_DISCORD_FACTOR = 1.6
CURRENT_DISCORD_FACTOR = 2.8  # a current is a small difference of voltages, and suffers more from a changed grid
PINNED_SHARE = 0.7  # of those two, for an estimate that is held at both ends
BROKEN_DISCORD = 25.0  # past about this, the grid is a different one, and the bound grows as the square of q
MISS_FACTOR = 1.5

DISPUTE_FACTOR = 4.0
DECISIVE_WEIGHT = 0.25  # a lost PMU that leant this much on a wild witness may have gone the same way
MOST_DISPUTE = 10.0  # times the drift that the other witnesses imply

OPEN_SHARE = 0.1  # a current that falls below this share of what it was has had its breaker opened
OPEN_LINE_ERROR = 0.02  # per unit, if that is at the nearest witness: the line may well end at the lost PMU


def error_bound(
    relation: Relation, weighting: Weighting, measured: Reals, x: Reals, since_s: Floats, elapsed: Floats
) -> Reals:
    """The bound for each lost phasor, per unit, (rows, G).

    Args:
        measured, x: the live coordinates before and after the cross-check.
        elapsed: (rows, 1), t / T; 0 if the far end is not known.
    """
    d = np.sqrt(relation.drift**2 + weighting.loss**2 + LEAST_DRIFT**2)
    w = np.sqrt(relation.walk**2 + weighting.loss**2 + LEAST_DRIFT**2)
    n = since_s * (1 - elapsed) / relation.lag_s

    # q for all the witnesses, and r for those that each phasor leans on. Both are about 1 while the grid is as learnt.
    q = np.sqrt(abs((x @ weighting.precision * x).sum(-1, keepdims=True)) / weighting.present.sum(-1, keepdims=True))
    r = np.sqrt((x @ weighting.departure) ** 2 @ weighting.reliance)
    k = _discord_factor(relation, elapsed)

    bound = np.sqrt(
        WANDER_FACTOR**2 * (d**2 + w**2 * n)
        + (relation.trend * n) ** 2
        + (k * d) ** 2 * (q + r**2)
        + (d * q**2 / BROKEN_DISCORD) ** 2
        + (DISPUTE_FACTOR * _dispute(weighting, measured - x, d * q, weighting.sites > 2)) ** 2
        + (OPEN_LINE_ERROR * _nearest_open_line(relation, measured)) ** 2
        + (MISS_FACTOR * lengths(relation.miss)) ** 2 * elapsed * (1 - elapsed)
    )
    # A lone witness has nobody to disagree with, so q understates what has happened. A second nearly mends that.
    widened: Reals = bound * (1 + 1 / weighting.sites**3)
    return widened


def least_bounds(relation: Relation, weighting: Weighting, discord: Reals, since_s: Floats, elapsed: Floats) -> Reals:
    """What the bound would be at least without each site, (rows, K, G), from the `discord` of the others."""
    loss = weighting.loss**2 + weighting.site_loss**2 + LEAST_DRIFT**2
    d_squared, w_squared = ((part**2 + loss)[..., None, :, :] for part in (relation.drift, relation.walk))
    n = (since_s * (1 - elapsed) / relation.lag_s)[..., None]
    k = _discord_factor(relation, elapsed)[..., None, :]
    q = np.sqrt(discord)[..., None]
    by_discord = k**2 * (q + q**2) + (q**2 / BROKEN_DISCORD) ** 2
    least: Reals = np.sqrt(WANDER_FACTOR**2 * (d_squared + w_squared * n) + d_squared * by_discord)
    return least


def _discord_factor(relation: Relation, elapsed: Floats) -> Floats:
    k = np.where(relation.lost.polar, VOLTAGE_DISCORD_FACTOR, CURRENT_DISCORD_FACTOR)
    return k * np.where(elapsed > 0, PINNED_SHARE, 1)


def _dispute(weighting: Weighting, disbelieved: Reals, implied_drift: Reals, is_outvoted: Mask) -> Reals:
    """What a wild witness would have added. That is a fault of its PMU, or else the only sign of a real event.

    It counts in full unless the witness is outvoted and had little weight.
    """
    dispute = lengths(disbelieved @ weighting.weights)
    is_minor = dispute < DECISIVE_WEIGHT * abs(disbelieved).max(-1, keepdims=True)
    return np.where(is_outvoted & is_minor, np.minimum(dispute, MOST_DISPUTE * implied_drift), dispute)


def _nearest_open_line(relation: Relation, measured: Reals) -> Reals:
    """The nearness of the nearest witness at which a current has stopped, or 0. (rows, 1)."""
    live = relation.live
    is_open = ~live.polar & (lengths(measured + live.rest) < OPEN_SHARE * lengths(live.rest))
    nearest: Reals = (relation.nearness * is_open).max(-1, keepdims=True)
    return nearest
