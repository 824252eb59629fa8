"""Look-up tables over the channels, and the array operations that need them."""

import numpy as np

from pdc_filter.recovery.channels import Floats, Ints, Kind, Mask
from pdc_filter.recovery.neighbourhood import Neighbourhood

TURN_RAD = 2 * np.pi


class Columns:
    """Each array has shape (channels,).

    Attributes:
        partner: the other half of a phasor, or the channel itself.
        is_head: one channel of each phasor, for counting phasors.
        companion: the partner, else an angle of the same PMU, else the channel itself.
    """

    def __init__(self, neighbourhood: Neighbourhood) -> None:
        self.neighbourhood = neighbourhood
        channels = neighbourhood.channels
        self.kind, self.pmu = channels.kind, channels.pmu
        self.count, self.pmu_count = len(channels), channels.pmu_count
        self.rate, self.nominal_hz = channels.rate, channels.nominal_hz
        self.is_angle, self.is_magnitude = channels.is_angle, channels.is_magnitude
        self.is_phasor: Mask = self.is_angle | self.is_magnitude
        self.is_current: Mask = np.isin(self.kind, (Kind.I_MAG, Kind.I_ANGLE))
        self.is_freq: Mask = self.kind == Kind.FREQ
        self.is_dfreq: Mask = self.kind == Kind.DFREQ

        index = np.arange(self.count)
        self.partner: Ints = np.where(channels.partner < 0, index, channels.partner)
        self.is_head: Mask = self.is_phasor & (index <= self.partner)
        first_angle = np.full(self.pmu_count, self.count)
        np.minimum.at(first_angle, self.pmu[self.is_angle], index[self.is_angle])
        fallback = np.where(first_angle[self.pmu] < self.count, first_angle[self.pmu], index)
        self.companion: Ints = np.where(channels.partner < 0, fallback, channels.partner)
        self._turns_per_unit = self.is_angle / TURN_RAD

    def wrap(self, differences: Floats, channels: Ints | None = None) -> Floats:
        """Take whole turns out of the angle columns of (..., channels), in place. They may be just these channels."""
        turns = differences * (self._turns_per_unit if channels is None else self._turns_per_unit[channels])
        np.rint(turns, out=turns)
        turns *= TURN_RAD
        differences -= turns
        return differences

    def steps(self, rows: Floats) -> Floats:
        """The change from each row of (slots, channels) to the next."""
        return self.wrap(rows[1:] - rows[:-1])

    def tally(self, chosen: Mask) -> Ints:
        """(pmus,) how many of each PMU's channels are chosen."""
        return np.bincount(self.pmu[chosen], minlength=self.pmu_count)

    def any(self, chosen: Mask) -> Mask:
        """(pmus,) which PMUs have a chosen channel."""
        return self.tally(chosen) > 0

    def throughout_pmu(self, chosen: Mask) -> Mask:
        """(..., channels) every channel of the PMUs that have a chosen one."""
        return self.neighbourhood.any_in_pmu(chosen).take(self.pmu, -1)

    def slots(self, seconds: float, at_least: int) -> int:
        return max(round(seconds * self.rate), at_least)


def numbers(pmus: Mask) -> tuple[int, ...]:
    return tuple(np.flatnonzero(pmus).tolist())
