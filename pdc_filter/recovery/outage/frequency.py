"""FREQ and DFREQ of a lost PMU: the median of the three live sites that it had followed most closely.

Frequency is nearly the same all over an island, so there is little for a regression to add, and a median is not thrown
by the spike that one PMU reports at a phase jump.
"""

from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.channels import Floats, Ints
from pdc_filter.recovery.finishing.bounds import WIDEST_OTHER
from pdc_filter.recovery.finishing.quorum import LEAST_HZ, MARGIN
from pdc_filter.recovery.finishing.stand_ins import LONE, Answer
from pdc_filter.recovery.outage.coordinates import Reals, middle

VOTERS = 3
SPREADS_PER_BOUND = 2.5  # 95% of an error with somewhat long tails
OUTVOTED = 10.0  # a vote this many times further off than the bound of the other two is no part of the bound


class Followed(NamedTuple):
    """One lost channel, and the channels of its kind at the witnesses, the closest first.

    Attributes:
        column: (1, 1), the lost one, or -1.
        columns, offsets: (1, witnesses), the others, or -1 for a site's second, and what it used to read above each.
        spread: (1, 1), the root mean square of the estimate's error while it was measured.
        least_spread: (1, 1), the same for the closest site alone, which no other can have spoilt.
    """

    column: Ints
    columns: Ints
    offsets: Reals
    spread: Reals
    least_spread: Reals

    def estimate(self, values: Reals) -> Answer:
        """From the `values` of `columns`. Each array is (rows, 1)."""
        votes = values.astype(float) + self.offsets
        voters = np.cumsum(votes == votes, axis=-1)
        votes[voters > VOTERS] = np.nan
        median, voters = middle(votes), voters[..., -1:]
        apart = abs(votes - median)
        usual = SPREADS_PER_BOUND * self.spread
        farthest, typical = np.fmax.reduce(apart, axis=-1, keepdims=True), middle(apart)
        is_outvoted = farthest > OUTVOTED * np.fmax(np.hypot(usual, typical), LEAST_HZ)
        bound = np.fmin(np.hypot(usual, np.where(is_outvoted, typical, farthest)), WIDEST_OTHER)
        is_disputed = (voters == 2) & (farthest > np.fmax(SPREADS_PER_BOUND * self.least_spread, MARGIN * LEAST_HZ))
        return Answer(median.astype(float), bound, np.where(voters < 2, LONE, np.where(is_disputed, farthest, 0)))


def follow(columns: Ints, site: Ints, rows: Reals) -> tuple[Followed, Reals]:
    """Learn from `rows` of `columns`, the first of which is the lost channel. Also gives the estimates for the rows.

    `site` is that of each of the other columns.
    """
    apart = rows[:, :1] - rows[:, 1:]
    offsets = middle(apart.T).T
    spreads = _root_mean_square(apart - offsets)
    order = np.argsort(spreads[0], kind="stable")
    has_vote = np.zeros(len(order), bool)
    has_vote[np.unique(site[order], return_index=True)[1]] = True
    voting = np.where(has_vote, columns[1:][order], -1)
    followed = Followed(columns[None, :1], voting[None], offsets[:, order], np.zeros((1, 1)), spreads[:, order[:1]])
    estimates = followed.estimate(np.where(has_vote, rows[:, 1:][:, order], np.nan)).values.astype(rows.dtype)
    return followed._replace(spread=_root_mean_square(estimates - rows[:, :1])), estimates


def _root_mean_square(errors: Reals) -> Floats:
    """Of each column's numbers, (1, columns); NaN if it has none."""
    known = errors == errors
    found: Floats = np.sqrt((errors**2).sum(0, keepdims=True, where=known) / known.sum(0))
    return found
