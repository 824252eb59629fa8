"""Phasors as small real numbers that the grid's common rotation does not move.

Each phasor gives two coordinates, in per unit of its own size. A voltage gives its magnitude and its angle. A current
may pass through zero, where an angle means nothing, so it gives its real and imaginary parts. The two lie side by
side, as do the magnitude and the angle that they come from, so P phasors make 2P columns either way.

Arrays of rows are (rows, 2P), and what describes the phasors is (1, P) or (1, 2P). Both may have a further axis in
front, for several outages at once.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdc_filter.recovery.channels import Floats, Ints, Mask

Reals = NDArray[np.floating[Any]]

MAGNITUDES, ANGLES = np.s_[..., 0::2], np.s_[..., 1::2]
TURN = 2 * np.pi


class Phasors(NamedTuple):
    """Attributes:
    columns: (1, 2P), each magnitude's column and then its angle's; -1 for a half that the stream does not have.
    size: (1, P), the magnitude that is one per unit.
    bearing: (1, P), the angle that is zero, against the common rotation.
    polar: (1, P), False for a current that has both halves.
    rest: (1, 2P), the coordinates when the outage began, from which changes are counted.
    """

    columns: Ints
    size: Reals
    bearing: Reals
    polar: Mask
    rest: Reals

    def changes(self, values: Reals, rotation: Reals) -> Reals:
        """x, from magnitudes and angles. `rotation` is (rows, 1)."""
        magnitude = values[MAGNITUDES] / self.size
        angle = centred(values[ANGLES] - self.bearing - rotation)
        x = np.empty(values.shape, magnitude.dtype)
        x[MAGNITUDES] = np.where(self.polar, magnitude, magnitude * np.cos(angle))
        x[ANGLES] = np.where(self.polar, angle, magnitude * np.sin(angle))
        x -= self.rest
        return x

    def values(self, x: Reals, rotation: Reals) -> Floats:
        """The inverse of `changes`."""
        first, second = (x + self.rest)[MAGNITUDES], (x + self.rest)[ANGLES]
        values = np.empty(x.shape)
        values[MAGNITUDES] = self.size * np.where(self.polar, np.maximum(first, 0), np.hypot(first, second))
        values[ANGLES] = centred(np.where(self.polar, second, np.arctan2(second, first)) + self.bearing + rotation)
        return values

    def turning(self) -> Floats:
        """u, (1, 2P): how x moves when every phasor turns by a small angle, per radian."""
        u = np.empty(self.rest.shape)
        u[MAGNITUDES] = np.where(self.polar, 0, -self.rest[ANGLES])
        u[ANGLES] = np.where(self.polar, 1, self.rest[MAGNITUDES])
        return u

    def only(self, chosen: Ints) -> "Phasors":
        both = halves(chosen)
        return Phasors(
            self.columns[:, both],
            self.size[:, chosen],
            self.bearing[:, chosen],
            self.polar[:, chosen],
            self.rest[:, both],
        )


def halves(phasors: Ints) -> Ints:
    """Where these phasors' coordinates lie."""
    return (2 * phasors[:, None] + np.arange(2)).ravel()


def lengths(x: Reals) -> Reals:
    """The length of each phasor's pair of coordinates: (rows, P) from (rows, 2P)."""
    length: Reals = np.sqrt(x[MAGNITUDES] ** 2 + x[ANGLES] ** 2)
    return length


def centred(angle_rad: Reals) -> Reals:
    """The same angles, within half a turn of zero. It keeps single precision, and is much quicker than a remainder."""
    within: Reals = angle_rad - TURN * np.rint(angle_rad / TURN)
    return within


def middle(values: Reals) -> Reals:
    """The median of each row's numbers, (rows, 1). NaN if it has none."""
    ordered = np.sort(values, axis=-1)
    count = (ordered == ordered).sum(-1, keepdims=True)
    low = np.take_along_axis(ordered, np.maximum(count - 1, 0) // 2, -1)
    median: Reals = (low + np.take_along_axis(ordered, count // 2, -1)) / 2
    return median


def common_rotation(turned_rad: Reals) -> Reals:
    """The median of each row's angles, (rows, 1), which no one of them can throw. NaN if it has none."""
    known = turned_rad == turned_rad
    east, north = (part(turned_rad).sum(-1, keepdims=True, where=known) for part in (np.cos, np.sin))
    mean = np.arctan2(north, east)
    rotation: Reals = mean + middle(centred(turned_rad - mean))
    return rotation
