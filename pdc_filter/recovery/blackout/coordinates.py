"""Splits the motion of angles into what they share and what lies between them.

All the angles of a grid turn together, by far more than they move against each other. Forecast one by one, each errs in
its own way about that rotation, and the differences that applications take are mostly those errors. So:

    common rotation   the mean of the leads of some voters. A PMU's *lead* is its first voltage angle
    a lead            is taken against the common rotation
    any other angle   *follows* its PMU's lead, and is taken against that

Arrays are (..., columns), for the columns that were given.
"""

import numpy as np

from pdc_filter.recovery.channels import Channels, Floats, Ints, Kind

STRAY = 4.0  # a lead that moves so many times further from the rest than is usual is on another island, or faulty


class Coordinates:
    """For some of a model's columns, in rising order. A PMU that has no voltage angle among them is led by a current.

    Attributes:
        leads, followers, voters: places among those columns.
        stacks: the places of the channels that move alike in these coordinates, and so share a Page matrix.
    """

    def __init__(self, channels: Channels, columns: Ints) -> None:
        kind, pmu = channels.kind[columns], channels.pmu[columns]
        angles = np.flatnonzero(channels.is_angle[columns])
        angles = angles[np.argsort(kind[angles], kind="stable")]
        _, first, of_angle = np.unique(pmu[angles], return_index=True, return_inverse=True)
        self.leads = angles[first]
        follows = angles != self.leads[of_angle]
        self.followers = angles[follows]
        self._followed = self.leads[of_angle[follows]]
        voltages = self.leads[kind[self.leads] == Kind.V_ANGLE]
        self.voters = voltages if len(voltages) else self.leads
        levels = (np.flatnonzero(kind == level) for level in (Kind.V_MAG, Kind.I_MAG, Kind.FREQ, Kind.DFREQ))
        self.stacks = [self.leads, self.followers, *levels]

    def dismiss_strays(self, steps: Floats) -> None:
        """Keep as voters only those that moved with the rest in these steps, (strides, columns)."""
        if len(self.voters):
            votes = steps[:, self.voters]
            distance = abs(votes - np.median(votes, axis=1, keepdims=True)).mean(0)
            self.voters = self.voters[distance <= STRAY * np.median(distance)]

    def common(self, changes: Floats) -> Floats:
        """(..., 1), the common rotation."""
        found: Floats = changes[..., self.voters].sum(-1, keepdims=True) / max(len(self.voters), 1)
        return found

    def relative(self, changes: Floats) -> Floats:
        """The same changes, with each angle taken against its reference."""
        relative = changes.copy()
        relative[..., self.followers] -= changes[..., self._followed]
        relative[..., self.leads] -= self.common(changes)
        return relative

    def absolute(self, relative: Floats, common: Floats) -> Floats:
        """The inverse of `relative` and `common`."""
        changes = relative.copy()
        changes[..., self.leads] += common
        changes[..., self.followers] += changes[..., self._followed]
        return changes
