"""The recent past at a coarse pace. A *stride* is a few slots, and a *step* is a channel's change over one."""

from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.channels import Floats, Mask, wrap


class Steps(NamedTuple):
    """Each is (strides, channels), with the newest last. A step is `measured` if both its ends were."""

    values: Floats
    measured: Mask


def steps_between(levels: Floats, is_angle: Mask, turn: Floats) -> Steps:
    """The steps of (strides + 1, channels) levels. Those across a gap are equal, and those before a start are `turn`.

    `turn` is each channel's usual step, or 0. It tells how many whole turns an angle has made.
    """
    departures = levels[1:] - levels[:-1] - turn
    measured = ~np.isnan(departures)
    departures[:, is_angle] = wrap(departures[:, is_angle])
    broken = np.flatnonzero(~measured.all(0))
    if len(broken):
        departures[:, broken] = _bridged(levels[:, broken], is_angle[broken], turn[broken])
    return Steps(departures + turn, measured)


def _bridged(levels: Floats, is_angle: Mask, turn: Floats) -> Floats:
    """Each step less the turn, as the mean between the nearest measurements on either side."""
    rows, last, seen = np.arange(len(levels))[:, None], len(levels) - 1, ~np.isnan(levels)
    before = np.maximum.accumulate(np.where(seen, rows, 0))[:-1]
    after = np.minimum.accumulate(np.where(seen, rows, last)[::-1])[::-1][1:]
    departure = np.take_along_axis(levels, after, 0) - np.take_along_axis(levels, before, 0) - (after - before) * turn
    departure[:, is_angle] = wrap(departure[:, is_angle])
    return np.where(np.isnan(departure), 0, departure / (after - before))
