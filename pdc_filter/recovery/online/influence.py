"""Keeps one bad neighbour from throwing an estimate.

A PMU may send anything under a good STAT, so no estimate may rest on one PMU's word. Whenever a group's surprises are
unusual, it is solved twice: with every witness, and without the PMU that fits the others least. The estimate is the
second answer, moved towards the first by no more than a few of the second's own expected errors. A real event reaches
several PMUs, so both answers follow it. With a lone witness the second answer is the channel's own forecast.
"""

import math

from pdc_filter.recovery.native.marks import Ints1, Singles2, kernel
from pdc_filter.recovery.online.algebra import add_rows, clip, eliminate, padded

PULL_LIMIT = 2.6  # expected errors: the 95% bound
ABSURD_PULL = 6.0  # a pull of this many limits counts for half of one, and a greater pull for ever less
CHANCE_MISFIT = 3.0  # squared deviations a channel: on field data, honest PMUs seldom disagree with the rest by more


@kernel
def worst_fit(
    system: Singles2, pmus: Ints1, count: int, inverse: Singles2, block: Singles2, scratch: Singles2
) -> tuple[int, float]:
    """The PMU that fits the others least, and its misfit in squared deviations a channel.

    `pmus` gives each witness's PMU, in order. `system` has been eliminated: it holds U, and y = inv(U') s in column
    `count`. `inverse` and `block` are scratch of its shape.
    """
    live, worst, most, first = len(pmus), -1, -1.0, 0
    _invert(system, live, inverse, scratch)
    misfit = 0.0
    for stop in range(1, live + 1):
        if stop < live and pmus[stop] == pmus[first]:
            continue
        # Leaving out the witnesses B lowers y'y by  y' M inv(M'M) M' y,  where M = inv(U')[:, B].
        size, drop = stop - first, 0.0
        for k in range(size):
            block[k, :] = 0
            for t in range(first + k, live):
                block[k, size] += inverse[t, first + k] * system[t, count]
                for j in range(k, size):
                    block[k, j] += inverse[t, first + k] * inverse[t, first + j]
        eliminate(block, size, size + 1, scratch)
        for k in range(size):
            drop += block[k, size] ** 2
        if drop > most:
            worst, most, misfit = pmus[first], drop, drop / size
        first = stop
    return worst, misfit


@kernel
def allowed_share(pull: float, spread: float, misfit: float) -> float:
    """From 0 to 1, how much of one PMU's pull is followed. `spread` is the expected error without that PMU."""
    limit = PULL_LIMIT * spread
    if not (0 < abs(pull) < math.inf and limit > 0):
        return 0.0
    share = clip(pull, limit) / pull / (1 + (pull / (ABSURD_PULL * limit)) ** 2)
    return share * (CHANCE_MISFIT / misfit) ** 2 if misfit > CHANCE_MISFIT else share


@kernel
def _invert(system: Singles2, size: int, inverse: Singles2, scratch: Singles2) -> None:
    """inverse = inv(U'), by forward substitution."""
    row, shares = scratch[0], scratch[1]
    for k in range(size):
        for j in range(k):
            shares[j] = -system[j, k]
        row[:] = 0
        row[k] = 1
        add_rows(row, inverse, shares, k, 0, padded(k))
        for j in range(padded(size)):
            inverse[k, j] = row[j] / system[k, k]
