"""A dead line is a state, not a gap. Arrays are (channels, slots).

A magnitude or a FREQ of exactly zero says that the line is out. Such samples teach no model anything, and no value
between zero and the live one ever occurred. So a missing sample has the state of its nearest measurement: dead ones
repeat that measurement, and live ones are estimated as if the dead stretch had not been measured.
"""

from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.channels import Floats, Ints, Mask
from pdc_filter.recovery.neighbourhood import Neighbourhood


class DeadLines(NamedTuple):
    """The channels that are dead at some time.

    Attributes:
        rows: (rows,) their numbers.
        dead: (rows, slots) when.
        nearest: (rows, slots) each slot's nearest measurement.
    """

    rows: Ints
    dead: Mask
    nearest: Floats


def find_dead_lines(line: Floats, missing: Mask, neighbourhood: Neighbourhood) -> DeadLines:
    """`line` has the measurements."""
    reads_dead = neighbourhood.reads_dead(line.T).T & ~missing
    telling = neighbourhood.line
    rows = np.flatnonzero(np.any(reads_dead, axis=1)[telling] & (telling >= 0) & ~missing.all(1))
    dead = np.empty((len(rows), line.shape[1]), bool)
    nearest = np.empty(dead.shape)
    for place, row in enumerate(rows):
        dead[place] = reads_dead[telling[row], _nearest(missing[telling[row]])]
        nearest[place] = line[row, _nearest(missing[row])]
    return DeadLines(rows, dead, nearest)


def _nearest(missing: Mask) -> Ints:
    """For each slot of one channel, the nearest that was measured."""
    seen = np.flatnonzero(~missing)
    nearest: Ints = seen[np.searchsorted((seen[:-1] + seen[1:]) / 2, np.arange(len(missing)))]
    return nearest
