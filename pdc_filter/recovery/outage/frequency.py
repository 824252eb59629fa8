"""FREQ and DFREQ of a lost PMU: the median of the three live witnesses that it had followed most closely.

Frequency is nearly the same all over an island, so there is little for a regression to add, and a median is not thrown
by the spike that one PMU reports at a phase jump.
"""

from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.channels import Floats, Ints
from pdc_filter.recovery.outage.coordinates import Reals, middle

VOTERS = 3
SPREADS_PER_BOUND = 2.5  # 95% of an error with somewhat long tails
WIDEST = 10.0  # Hz or Hz/s


class Followed(NamedTuple):
    """One lost channel, and the channels of its kind at the witnesses, the closest first.

    Attributes:
        column: (1, 1), the lost one, or -1.
        columns, offsets: (1, witnesses), the others, and what it used to read above each.
        spread: (1, 1), the root mean square of the estimate's error while it was measured.
    """

    column: Ints
    columns: Ints
    offsets: Reals
    spread: Reals

    def estimate(self, values: Reals) -> tuple[Reals, Reals]:
        """The estimate and its 95% bound, each (rows, 1), from the `values` of `columns`."""
        votes = values + self.offsets
        votes[np.cumsum(votes == votes, axis=-1) > VOTERS] = np.nan
        median = middle(votes)
        discord = np.fmax.reduce(abs(votes - median), axis=-1, keepdims=True)
        return median, np.fmin(np.hypot(SPREADS_PER_BOUND * self.spread, discord), WIDEST)


def follow(columns: Ints, rows: Reals) -> tuple[Followed, Reals]:
    """Learn from `rows` of `columns`, the first of which is the lost channel. Also gives the estimates for the rows."""
    apart = rows[:, :1] - rows[:, 1:]
    offsets = middle(apart.T).T
    order = np.argsort(_root_mean_square(apart - offsets)[0], kind="stable")
    followed = Followed(columns[None, :1], columns[None, 1:][:, order], offsets[:, order], np.zeros((1, 1)))
    estimates, _ = followed.estimate(rows[:, 1:][:, order])
    return followed._replace(spread=_root_mean_square(estimates - rows[:, :1])), estimates


def _root_mean_square(errors: Reals) -> Floats:
    """Of each column's numbers, (1, columns); NaN if it has none."""
    known = errors == errors
    found: Floats = np.sqrt((errors**2).sum(0, keepdims=True, where=known) / known.sum(0))
    return found
