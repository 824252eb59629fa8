"""Chooses the few live channels that say most about a lost PMU.

A group has far more channels than its history can fit a regression on, and most say the same. So witnesses are taken
one at a time: each is the channel j that explains most of what is still unexplained of the targets T,

    gain[j] = sum over T of  R[T,j]^2 / (R[T,T] R[j,j]),

where R is what the witnesses so far leave of C. This is Cholesky's method with a choice of pivot.
"""

from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.native.marks import Ints1, Singles1, Singles2, kernel, sqrt
from pdc_filter.recovery.online.algebra import add_rows, padded
from pdc_filter.recovery.online.timing import Tier

MOST_TARGETS = 8  # three phasors, FREQ and DFREQ: the most of one PMU that `grouping` keeps together
MOST_WITNESSES = 16  # on field data 10 lose some accuracy, and 24 gain none


class Candidates(NamedTuple):
    """Scratch space, by place in the group.

    Attributes:
        eligible: 1 for a channel that may be chosen, else 0. `choose` leaves 0 where it chose.
        variance: R[j,j].
        crossed: (MOST_TARGETS, size), R[T,j].
        factor: (MOST_WITNESSES, size), the rows of the Cholesky factor so far.
    """

    eligible: Singles1
    variance: Singles1
    gains: Singles1
    shares: Singles1
    crossed: Singles2
    factor: Singles2


def blank_candidates(size: int) -> Candidates:
    eligible, variance, gains = np.zeros((3, size), np.float32)
    shares = np.zeros(MOST_WITNESSES, np.float32)
    crossed, factor = (np.zeros((rows, size), np.float32) for rows in (MOST_TARGETS, MOST_WITNESSES))
    return Candidates(eligible, variance, gains, shares, crossed, factor)


@kernel
def choose(
    candidates: Candidates, correlation: Singles2, kinds: Singles1, tier: Tier, targets: Ints1, size: int, chosen: Ints1
) -> int:
    """List in `chosen` the witnesses for the places `targets`, the best first and then -1. Returns how many."""
    eligible, variance = candidates.eligible, candidates.variance
    crossed, factor = candidates.crossed, candidates.factor
    stop = padded(size)
    chosen[:] = -1
    variance[:] = 1 + tier.nugget
    for t in range(len(targets)):
        _load(correlation, kinds, tier, targets[t], crossed[t], stop)
    for k in range(MOST_WITNESSES):
        best = _best(candidates, targets, stop)
        if best < 0:
            return k
        chosen[k], eligible[best] = best, 0
        row = factor[k]
        _load(correlation, kinds, tier, best, row, stop)
        for j in range(k):
            candidates.shares[j] = -factor[j, best]
        add_rows(row, factor, candidates.shares, k, 0, stop)
        scale, least = 1 / sqrt(variance[best]), np.float32(tier.nugget)
        for j in range(stop):
            row[j] *= np.float32(scale)
            variance[j] = max(variance[j] - row[j] * row[j], least)
        for t in range(len(targets)):
            share = row[targets[t]]
            for j in range(stop):
                crossed[t, j] -= share * row[j]
    return MOST_WITNESSES


@kernel
def _load(correlation: Singles2, kinds: Singles1, tier: Tier, place: int, row: Singles1, stop: int) -> None:
    kind, across = kinds[place], np.float32(tier.across_kinds)
    for j in range(stop):
        row[j] = correlation[place, j] * (np.float32(1) if kinds[j] == kind else across)


@kernel
def _best(candidates: Candidates, targets: Ints1, stop: int) -> int:
    """The eligible place with the greatest gain, or -1."""
    gains, crossed, variance = candidates.gains, candidates.crossed, candidates.variance
    gains[:stop] = 1e-20
    for t in range(len(targets)):
        share = np.float32(1 / variance[targets[t]])
        for j in range(stop):
            gains[j] += share * crossed[t, j] * crossed[t, j]
    most = np.int32(0)  # positive floats are in the order of their bits, and a maximum of integers is vectorised
    for j in range(stop):
        gains[j] *= candidates.eligible[j] / variance[j]
        most = max(most, np.float32(gains[j]).view(np.int32))
    for j in range(stop if most else 0):
        if np.float32(gains[j]).view(np.int32) == most:
            return j
    return -1
