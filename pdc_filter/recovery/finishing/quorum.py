"""How far any one site may move an estimate. A site may send anything under a good STAT.

The guarantee: an estimate stays within 1% TVE (for FREQ, 10 mHz) of what it would be without any one other site, or
within the 95% bound that it would then have if that is more. Each solver finds its answers with and without a site,
and joins them by these rules:

1. Where the site at fault can be told, the answer without it stands, and that site may pull it only within the limit.
2. An answer from a lone witness is held in the same way to the channel's own forecast. Its bound covers the pull,
   since a second witness could undo it.
3. Where the site at fault cannot be told, the channel's own forecast decides between the answers, and the bound covers
   the dispute.

A real event reaches several sites, so the answers agree on it, and it is followed.
"""

from typing import Any, TypeVar

import numpy as np

from pdc_filter.recovery.channels import Floats
from pdc_filter.recovery.native.marks import kernel

LEAST_TVE = 0.01  # as a share
LEAST_HZ = 0.01
# Only this share of a limit is used. Both halves of a phasor may move, and a solver that had never seen the site would
# have learnt a little differently.
MARGIN = 0.7

Amount = TypeVar("Amount", float, Floats)


@kernel
def tolerance(kind: Any, level: Amount) -> Amount:
    """How far a site may always move a channel of this `Kind` that reads `level`, in the channel's own unit."""
    is_magnitude, is_rate = kind < 2, kind > 3  # plain numbers, since `kind` may be an array
    least = LEAST_TVE * (1 + is_magnitude * (np.abs(level) - 1)) + is_rate * (LEAST_HZ - LEAST_TVE)
    found: Amount = MARGIN * least
    return found


@kernel
def allowed_share(pull: Amount, limit: Amount) -> Amount:
    """From 0 to 1, how much of a pull is within the limit."""
    found: Amount = np.minimum(limit / (np.abs(pull) + 1e-300), 1.0)
    return found


@kernel
def held_to(value: Amount, reference: Amount, limit: Amount) -> Amount:
    """The value, or the nearest to it that is within the limit of the reference."""
    found: Amount = np.minimum(np.maximum(value, reference - limit), reference + limit)
    return found
