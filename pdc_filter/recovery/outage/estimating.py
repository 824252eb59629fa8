"""Turns what the witnesses measure into estimates and their bounds. The letters are those of docs/outages.md.

Every array may have a further axis in front, for several outages at once.
"""

from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.channels import Floats
from pdc_filter.recovery.finishing.bounds import WIDEST_TVE
from pdc_filter.recovery.finishing.quorum import LEAST_TVE, allowed_share, held_to
from pdc_filter.recovery.finishing.stand_ins import LONE, Answer
from pdc_filter.recovery.outage.bound import error_bound, least_bounds
from pdc_filter.recovery.outage.coordinates import ANGLES, MAGNITUDES, Reals, centred, common_rotation, lengths
from pdc_filter.recovery.outage.relation import Relation
from pdc_filter.recovery.outage.weighting import CrossCheck, Weighting, completed, cross_check, pulls

LINEAR_MARGIN = 0.9  # as `quorum.MARGIN`, but less is needed: here a site's pull on a whole phasor is known exactly
PAIR_LIMIT = 0.03  # per unit
CURVATURE = 1.5  # a dispute is found in coordinates that are linear only near rest, and is widened by this
BOUNDLESS_PER_UNIT = 0.25  # a greater dispute is too far from rest for its size to be known
BOUNDLESS = 1e30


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


@np.errstate(all="ignore")
def estimate_lost(
    relation: Relation, weighting: Weighting, readings: WitnessValues, since_s: Floats, until_s: Floats
) -> Answer:
    """Estimate a relation's `lost_columns`, (rows, 2G + 2).

    Args:
        since_s: (rows, 1), the time from the measurement that anchors the relation.
        until_s: (rows, 1), the time to the measurement at the far end, or infinity.
    """
    lost = relation.lost
    rotation, measured = _coordinates(relation, readings)
    check = cross_check(weighting, measured)
    freq, dfreq = relation.freq.estimate(readings.freq), relation.dfreq.estimate(readings.dfreq)
    elapsed = since_s / (since_s + until_s)

    # y = x W + f s + m t / T
    # m rests on the witnesses too, so a site's pull on y is that of x - x[T] t / T.
    pinned = measured - relation.far * elapsed
    pinned_check = cross_check(weighting, pinned) if relation.far.any() else check
    y, unfollowed, dispute = _with_quorum(relation, weighting, pinned, pinned_check, since_s, elapsed)
    if relation.far.any() and (weighting.sites == 2).all():  # two that drift apart take the rotation with them
        dispute = np.maximum(dispute, _with_quorum(relation, weighting, measured, check, since_s, elapsed)[2])
    y = y + _skewed(relation, freq) + (relation.far @ weighting.weights + relation.miss) * elapsed
    values = lost.values(y, rotation)
    error = error_bound(relation, weighting, measured, _believed(measured, check), since_s, elapsed)
    error = np.sqrt(error**2 + unfollowed**2 + readings.doubt**2)
    per_unit = np.where(lost.columns[MAGNITUDES] < 0, 1, values[MAGNITUDES] / lost.size)
    tve = np.repeat(np.fmin(100 * error / per_unit, WIDEST_TVE), 2, axis=-1)
    dispute = np.where(weighting.sites < 2, LONE, _in_own_units(relation, dispute, per_unit))

    # DFREQ is seldom far from zero, which so decides between two sites that differ.
    calmer = np.where(dfreq.dispute < LONE, held_to(0 * dfreq.values, dfreq.values, dfreq.dispute), dfreq.values)
    dfreq = dfreq._replace(values=calmer, dispute=np.where(dfreq.dispute < LONE, 0, LONE))
    found = Answer(*(np.concatenate(parts, axis=-1) for parts in zip((values, tve, dispute), freq, dfreq, strict=True)))
    is_unknown = np.isnan(rotation) | np.isnan(found.values)
    found.values[is_unknown] = found.bounds[is_unknown] = np.nan
    found.dispute[is_unknown] = LONE
    return found


@np.errstate(all="ignore")
def unexplained(
    relation: Relation, weighting: Weighting, readings: WitnessValues, actual: Floats
) -> tuple[Reals, Reals]:
    """What the witnesses do not account for in the lost phasors' `actual` values, (rows, 2G); and the x believed."""
    rotation, measured = _coordinates(relation, readings)
    x = _believed(measured, cross_check(weighting, measured))
    y = x @ weighting.weights
    left = relation.lost.changes(actual, rotation) - y - _skewed(relation, relation.freq.estimate(readings.freq))
    left[ANGLES] = np.where(relation.lost.polar, centred(left[ANGLES]), left[ANGLES])
    return left, completed(relation, weighting, x)


def _coordinates(relation: Relation, readings: WitnessValues) -> tuple[Reals, Reals]:
    """The common rotation, and x. That is 0 where a witness is absent. Each site has one vote on the rotation."""
    live = relation.live
    turned = np.where(relation.leading, readings.phasors[ANGLES] - live.bearing, np.nan)
    site = relation.site[ANGLES]
    earlier_of_site = np.triu(site.mT == site, 1)
    rotation = common_rotation(np.where(~np.isnan(turned) @ earlier_of_site, np.nan, turned))
    measured = live.changes(readings.phasors, rotation)
    measured[np.isnan(measured)] = 0
    return rotation, measured


def _believed(measured: Reals, check: CrossCheck) -> Reals:
    """x with a wild site drawn back to what the others imply."""
    return measured - (1 - check.belief) * check.departure


def _with_quorum(
    relation: Relation, weighting: Weighting, measured: Reals, check: CrossCheck, since_s: Floats, elapsed: Floats
) -> tuple[Reals, Reals, Reals]:
    """x W, with the pull of the suspect held to its limit, and then that of whichever other site is furthest past its.

    Also (rows, G), how much that took from what was believed; and (rows, 2G), the dispute where only two sites are left
    to tell which is right: how far a pull is past its limit or, if there were only two, the whole of it.
    """
    lost = relation.lost
    without, pull = measured - check.departure, check.departure @ weighting.weights
    least = LEAST_TVE * np.where(lost.polar, 1, lengths(lost.rest))[..., None, :]
    limits = np.fmax(least_bounds(relation, weighting, check.discord, since_s, elapsed), LINEAR_MARGIN * least)
    # Of two sites, a bad one may have spoilt what was learnt, and so the bounds. A voltage's limit is then kept small.
    is_capped = (weighting.sites == 2) & lost.polar
    limits = np.where(is_capped[..., None, :], np.minimum(limits, PAIR_LIMIT), limits)
    limit = np.where(check.is_suspect[..., None], limits, 0).sum(-2)
    share = check.belief * allowed_share(lengths(pull).astype(float), limit)
    y = without @ weighting.weights + np.repeat(share, 2, axis=-1) * pull
    unfollowed = (check.belief - share) * lengths(pull)

    others = pulls(weighting, without)
    beyond = 1 - allowed_share(lengths(others).astype(float), limits)
    if not beyond.any():
        return y, unfollowed, np.zeros(y.shape)
    excess = others * np.repeat(beyond, 2, axis=-1)
    furthest = np.repeat(lengths(excess).argmax(-2, keepdims=True), 2, axis=-1)
    taken = np.take_along_axis(excess, furthest, -2)[..., 0, :] * (weighting.sites > 3)
    whole = abs(others).max(-2) * np.repeat(np.any(beyond > 0, axis=-2), 2, axis=-1)
    is_adrift = (is_capped & np.any(beyond > 0, axis=-2)).any(-1, keepdims=True)  # and its currents with its voltage
    whole = np.where(is_adrift, abs(others).max(-2), whole)
    dispute = np.where(weighting.sites > 2, abs(excess).max(-2) * (weighting.sites == 3), whole)
    return y - taken, np.hypot(unfollowed, lengths(taken)), dispute


def _in_own_units(relation: Relation, dispute: Reals, per_unit: Reals) -> Floats:
    """A dispute in coordinates, as one in magnitudes and angles."""
    lost, length = relation.lost, lengths(dispute)
    found = np.empty(dispute.shape)
    found[MAGNITUDES] = np.where(lost.polar, dispute[MAGNITUDES], length) * lost.size
    found[ANGLES] = np.where(lost.polar, dispute[ANGLES], length / per_unit)
    length = np.repeat(length, 2, axis=-1)
    return np.select(
        [length == 0, length < BOUNDLESS_PER_UNIT], [0, np.clip(CURVATURE * found, 1e-30, BOUNDLESS)], BOUNDLESS
    )


def _skewed(relation: Relation, freq: Answer) -> Reals:
    """f s, with as little of f as the witnesses' dispute allows."""
    hz = freq.values - relation.rest_hz
    y: Reals = np.nan_to_num(held_to(0 * hz, hz, freq.dispute)) * relation.skew
    return y
