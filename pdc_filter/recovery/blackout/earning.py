"""How far a forecast is believed, by how it did in a few trials just before the gap.

Arrays of trials are (trials, channels). `weights`, (trials, channels), are 0 for a trial that could not be made.
"""

import numpy as np

from pdc_filter.recovery.channels import Floats, Mask

# An angle's own forecast brings its own error about the common rotation. So it is given half only if it did this many
# times better than the stacked forecast, as on an island, and next to nothing otherwise. A level's has half at par.
ANGLE_PAR = 5.5
DISCORD = 8.0  # times what is usual
TINY = 1e-60


def earned_scale(tried: Floats, came: Floats, weights: Floats) -> Floats:
    """(channels,), from 0 to 1: how much of the motion that was forecast came about, by least squares."""
    scale: Floats = np.clip((weights * tried * came).sum(0) / ((weights * tried**2).sum(0) + TINY), 0, 1)
    return scale


def earned_share(stacked_miss: Floats, own_miss: Floats, weights: Floats, is_angle: Mask) -> Floats:
    """(channels,), the stacked forecast's share. The channel's own has the rest."""
    stacked, own = ((weights * abs(miss)).sum(0) for miss in (stacked_miss, own_miss))
    ratio = (stacked + TINY) / (own + TINY)
    share: Floats = 1 / (1 + np.where(is_angle, (ratio / ANGLE_PAR) ** 4, ratio**2))
    return share


def accord(stacked_step: Floats, own_step: Floats, usual: Floats) -> Floats:
    """(channels,), from 0 to 1: whether the stacked forecast starts as the channel's own does.

    Over one stride a channel's own page is the better. So a stacked forecast that is far from it has missed something
    too recent for any trial to show, such as a PMU that has just broken away. `usual` is how far the two
    might differ in calm.
    """
    found: Floats = 1 / (1 + ((stacked_step - own_step) / (DISCORD * usual + TINY)) ** 4)
    return found
