"""Applies the quorum to the answers for an outage, live or recorded. Arrays are (..., columns).

A stand-in needs two sites that agree. Past the longest gap, a dispute or a lone witness means no estimate. Within it
every channel must be filled, so such an answer gives way to the channel's own forecast, as `quorum` says.
"""

from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.channels import Channels, Floats, Ints, Kind, Mask, wrap
from pdc_filter.recovery.finishing.bounds import Bounds, in_range
from pdc_filter.recovery.finishing.quorum import LEAST_HZ, LEAST_TVE, MARGIN, allowed_share, held_to

LONE = np.inf
"""The dispute of an answer that rests on fewer than two sites."""


class Bounded(NamedTuple):
    """Values and their 95% bounds, in percent TVE, Hz or Hz/s. NaN where nothing is known."""

    values: Floats
    bounds: Floats


class Answer(NamedTuple):
    """What the witnesses say.

    Attributes:
        dispute: 0 where they agree, or LONE. Otherwise how far the answer may be from that of the honest ones, in the
            channel's own unit. Both halves of a phasor are disputed together.
    """

    values: Floats
    bounds: Floats
    dispute: Floats

    @classmethod
    def unknown(cls, shape: int | tuple[int, ...]) -> "Answer":
        return cls(np.full(shape, np.nan), np.full(shape, np.nan), np.full(shape, LONE))

    @property
    def is_agreed(self) -> Mask:
        agreed: Mask = self.dispute == 0
        return agreed


def limit(kind: Ints, bounds: Floats) -> Floats:
    """How far answers with these bounds may be pulled, in the same units."""
    return MARGIN * np.maximum(bounds, np.where(kind < Kind.FREQ, 100 * LEAST_TVE, LEAST_HZ))


@np.errstate(all="ignore")
def settle(channels: Channels, columns: Ints, answer: Answer, own: Bounded) -> Bounded:
    """The answer where it is agreed, and elsewhere what is left of it beside the channels' `own` forecasts."""
    bounds = Bounds(channels)
    pull = answer.values - own.values
    pull = np.where(channels.is_angle[columns], wrap(pull), pull)
    size = bounds.size(columns, own.values, pull)

    # A lone witness is followed as far as the own forecast may be wrong. The widest bound says nothing.
    reach = np.where(own.bounds < bounds.widest[columns], limit(channels.kind[columns], own.bounds), np.inf)
    followed = np.where(
        answer.dispute == LONE, allowed_share(size, reach) * pull, held_to(0 * pull, pull, answer.dispute)
    )
    values = in_range(channels, columns, own.values + followed)

    # Either the witnesses or the own forecast may be right, and the bound covers both.
    covered = np.where(answer.dispute == LONE, size / MARGIN, bounds.size(columns, values, 2 * answer.dispute))
    covered = np.fmin(np.fmax(answer.bounds, covered), bounds.widest[columns])
    stands = answer.is_agreed | np.isnan(values)
    return Bounded(np.where(stands, answer.values, values), np.where(stands, answer.bounds, covered))
