"""Notices PMUs whose angles are not in radians.

Some devices send degrees, against the standard. Their frames pass as they are, but an estimate that took those numbers
for radians would be absurd. Such a PMU is known only while one of its angles is past a full turn of radians, and it can
take minutes to drift through the small ones. So each sighting is remembered for a time, and the times add up: one wild
frame costs a second, and a device that keeps on is remembered for ten minutes.
"""

import math

import numpy as np

from pdc_filter.recovery.channels import Channels, Floats, Ints, Mask

_FULL_TURN_RAD = 2 * math.pi + 0.01  # some devices count from 0 to a full turn, which does no harm
_FULL_TURN_DEG = 360.0  # anything larger is radians that were never wrapped, which does no harm either
_REMEMBERED_S = 1.0
_LONGEST_S = 600.0
_SURE_S = 2.5  # three sightings


class AngleUnits:
    """Watches the sample vectors of some channels, as they come."""

    def __init__(self, channels: Channels) -> None:
        self._channels = channels
        self._angles = np.flatnonzero(channels.is_angle)
        self._is_phasor = channels.partner >= 0
        self._until_s = np.full(channels.pmu_count, -math.inf)
        self._last_until_s = -math.inf
        self._reported = np.zeros(channels.pmu_count, bool)

    def doubted(self, time_s: float, values: Floats | None) -> Mask | None:
        """Take one slot's values, if it has any. Returns (channels,) the phasors that must not be estimated, if any."""
        if values is not None:
            angles = values.take(self._angles)
            if np.count_nonzero(abs(angles) > _FULL_TURN_RAD):  # the usual answer, at less cost
                self._remember(self._channels.pmu[self._angles[could_be_degrees(angles)]], time_s)
        if time_s >= self._last_until_s:
            return None
        doubted: Mask = (self._until_s > time_s)[self._channels.pmu] & self._is_phasor
        return doubted

    def news(self, time_s: float) -> Ints:
        """The PMUs that are now surely in degrees, and have not been named by this call before."""
        pmus = np.flatnonzero((self._until_s > time_s + _SURE_S) & ~self._reported)
        self._reported[pmus] = True
        return pmus

    def _remember(self, pmus: Ints, time_s: float) -> None:
        until_s = np.maximum(self._until_s[pmus], time_s) + _REMEMBERED_S
        self._until_s[pmus] = np.minimum(until_s, time_s + _LONGEST_S)
        self._last_until_s = self._until_s.max()


def could_be_degrees(angles: Floats) -> Mask:
    """Which angles are too large for radians, and not for degrees."""
    sizes = abs(angles)
    return (sizes > _FULL_TURN_RAD) & (sizes <= _FULL_TURN_DEG)


def warning(station: str, idcode: int) -> str:
    return (
        f"the angles of {station} (IDCODE {idcode}) seem to be in degrees, where the standard has radians; "
        "they pass unchanged, but its phasors are not estimated until the device is set to radians, or its "
        "[[source.pmu]] has angles_in_degrees"
    )
