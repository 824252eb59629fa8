"""What a standing correction does to one PMU, by the position of each channel. `corrections` works this out."""

import math
from dataclasses import dataclass

from c37118 import Format, PmuConfig


@dataclass(frozen=True)
class PhasorWiring:
    """How one phasor is made: from the phasor numbered `origin` as the PMU sends it, times `gain`, turned.

    Of the gain, `unit_gain` is made by another PHUNIT, so that a small one does not round an integer's counts away.
    """

    origin: int
    is_current: bool
    gain: float = 1.0
    turn_deg: float = 0.0
    in_degrees: bool = False
    unit_gain: float = 1.0

    @property
    def factor(self) -> float:
        """What the number on the wire is multiplied by."""
        return abs(self.gain) / self.unit_gain

    @property
    def turn_rad(self) -> float:
        """A negative gain is half a turn."""
        return math.radians(math.remainder(self.turn_deg + 180 * (self.gain < 0), 360))

    @property
    def is_adjusted(self) -> bool:
        return self.gain != 1 or self.turn_deg != 0 or self.in_degrees


@dataclass(frozen=True)
class Wiring:
    """Phasors are numbered from 0 within the PMU.

    Attributes:
        idcode, station: the new ones, if they change.
        names: each new name, after its channel's number among the phasors, then the analogs, then the digital inputs.
        phases: the three-phase sets that the user declares.
        pairs: the pairs of a voltage and a current that the user declares, each by a phasor of its set.
    """

    phasors: tuple[PhasorWiring, ...]
    idcode: int | None = None
    station: str | None = None
    names: tuple[tuple[int, str], ...] = ()
    phases: tuple[tuple[int, ...], ...] = ()
    pairs: tuple[tuple[int, ...], ...] = ()

    @property
    def changes_values(self) -> bool:
        return any(phasor.is_adjusted or phasor.origin != number for number, phasor in enumerate(self.phasors))


@dataclass(frozen=True, kw_only=True)
class CorrectedPmu(PmuConfig):
    """A block's configuration that remembers how it was made, wherever it is carried."""

    as_sent: PmuConfig
    wiring: Wiring


def wiring_of(pmu: PmuConfig) -> Wiring | None:
    return pmu.wiring if isinstance(pmu, CorrectedPmu) else None


def as_sent(pmu: PmuConfig) -> PmuConfig:
    return pmu.as_sent if isinstance(pmu, CorrectedPmu) else pmu


def rounds(pmu: PmuConfig) -> bool:
    """Whether its correction computes any value, and does not only move or rename."""
    wiring = wiring_of(pmu)
    return wiring is not None and any(phasor.is_adjusted for phasor in wiring.phasors)


def may_overflow(pmu: PmuConfig) -> bool:
    """Whether its correction may give an integer more than it can hold."""
    if Format.FLOAT_PHASORS in pmu.format:
        return False
    return any(
        made and (made.factor > 1 or (made.turn_rad and Format.POLAR not in pmu.format)) for made in makings(pmu)
    )


def makings(pmu: PmuConfig) -> list[PhasorWiring | None]:
    """For each phasor, how its value is made, or None if it is as the PMU sends it."""
    wiring = wiring_of(pmu)
    if wiring is None:
        return [None] * len(pmu.phasors)
    return [
        phasor if phasor.is_adjusted or phasor.origin != number else None
        for number, phasor in enumerate(wiring.phasors)
    ]
