"""What each column of a sample vector measures."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from pdc_filter.recovery.three_phase import Label

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]


class Kind(IntEnum):
    """Magnitudes are in any fixed unit, angles in radians, FREQ in absolute Hz and DFREQ in Hz/s."""

    V_MAG = 0
    I_MAG = 1
    V_ANGLE = 2
    I_ANGLE = 3
    FREQ = 4
    DFREQ = 5


@dataclass(frozen=True, eq=False)
class Channels:
    """The columns of a sample vector, in any order. Each array has shape (channels,).

    Attributes:
        kind: a `Kind` per channel.
        pmu: the number of the PMU that measures each channel, counted from 0.
        partner: the column of the other half of a phasor (angle for magnitude and the reverse), or -1.
        rate: slots per second.
        nominal_hz: the nominal frequency of the grid.
        labels: what the configuration says of each phasor, in the order of their magnitudes; or nothing.
    """

    kind: Ints
    pmu: Ints
    partner: Ints
    rate: float
    nominal_hz: float = 60.0
    labels: Sequence["Label"] = field(default=(), repr=False)

    @classmethod
    def of_pmus(cls, phasors: Sequence[str], rate: float, nominal_hz: float = 60.0) -> Self:
        """Describe PMUs by one string each, such as "VII" for one voltage and two currents.

        The columns are every magnitude, every angle, each PMU's FREQ, then each PMU's DFREQ.
        """
        letters = "".join(phasors)
        if set(letters) - {"V", "I"}:
            raise ValueError(f"phasors are spelt with V and I, as in 'VII', not {list(phasors)!r}")
        current = np.array([letter == "I" for letter in letters], dtype=np.int64)
        pmus, index = np.arange(len(phasors)), np.arange(len(letters))
        owner = np.repeat(pmus, [len(block) for block in phasors])
        return cls(
            kind=np.r_[Kind.V_MAG + current, Kind.V_ANGLE + current, np.repeat([Kind.FREQ, Kind.DFREQ], len(pmus))],
            pmu=np.r_[owner, owner, pmus, pmus],
            partner=np.r_[index + len(index), index, np.full(2 * len(pmus), -1)],
            rate=rate,
            nominal_hz=nominal_hz,
        )

    def __len__(self) -> int:
        return len(self.kind)

    @cached_property
    def pmu_count(self) -> int:
        return int(self.pmu.max(initial=-1)) + 1

    @cached_property
    def is_angle(self) -> Mask:
        return np.isin(self.kind, (Kind.V_ANGLE, Kind.I_ANGLE))

    @cached_property
    def is_magnitude(self) -> Mask:
        return np.isin(self.kind, (Kind.V_MAG, Kind.I_MAG))


def wrap(angle_rad: Floats) -> Floats:
    """The same angles, in [-pi, pi)."""
    return (angle_rad + np.pi) % (2 * np.pi) - np.pi
