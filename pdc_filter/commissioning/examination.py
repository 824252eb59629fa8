"""One PMU under examination: its data as mended so far, what has been found, and what could not be checked."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np

from pdc_filter.commissioning.sampling import PmuSample
from pdc_filter.conditioning.wiring import PhasorWiring, Wiring, as_sent, wiring_of
from pdc_filter.recovery.channels import Floats
from pdc_filter.recovery.three_phase import PhaseSet
from pdc_filter.recovery.three_phase.components import Phasors, positive_sequence
from pdc_filter.recovery.three_phase.observed import medians

SURE_AFTER_S = 8.0  # longer than a fault and its reclosing


class Kind(StrEnum):
    PHASE_ORDER = "phase_order"
    POLARITY = "polarity"
    RATIO = "ratio"
    SEQUENCE = "sequence"
    TYPE = "type"
    DEGREES = "degrees"
    FREQUENCY = "frequency"
    SHIFT = "phase_shift"
    CLOCK = "clock_offset"
    DEAD = "dead"
    FROZEN = "frozen"
    DUPLICATE_IDCODE = "duplicate_idcode"
    DUPLICATE_NAME = "duplicate_name"


class Confidence(StrEnum):
    """Only a sure or a likely finding is mended."""

    SURE = "sure"
    LIKELY = "likely"
    POSSIBLE = "possible"


@dataclass(frozen=True)
class Finding:
    """`is_mended` says that the PMU's table puts it right. `message` is a sentence without its full stop."""

    kind: Kind
    confidence: Confidence
    channels: tuple[str, ...]
    message: str
    is_mended: bool


class Examination:
    """Phasors are numbered within the PMU. Each mend changes `phasors` and `wiring` alike.

    Attributes:
        phasors: (rows, phasors)
        sizes: (phasors,) median magnitudes, NaN for one that never has a value.
        sets: its three-phase sets, once `phases` has found them.
        guessed: the sets that were uncrossed with nothing to say which two phases were crossed.
        wiring: the whole correction that it needs, with any that is in force already.
        unchecked: what the data could not show, each as a sentence.
    """

    def __init__(self, sample: PmuSample) -> None:
        self.sample = sample
        pmu = sample.pmu
        self.names = [str(phasor.name) or f"#{number}" for number, phasor in enumerate(pmu.phasors, 1)]
        self.phasors = _phasors(sample.magnitudes, sample.angles)
        self.sizes = medians(abs(sample.magnitudes))
        self.sets: list[PhaseSet] = []
        self.guessed: list[PhaseSet] = []
        unchanged = (PhasorWiring(number, phasor.is_current) for number, phasor in enumerate(pmu.phasors))
        self.wiring = self._in_force = wiring_of(pmu) or Wiring(tuple(unchanged))
        self.findings: list[Finding] = []
        self.unchecked: list[str] = []
        self.ruled_out: set[int] = set()  # phasors that are dead or frozen, and so tell nothing more
        self._is_brief = sample.span_s < SURE_AFTER_S

    @property
    def is_current(self) -> list[bool]:
        return [phasor.is_current for phasor in self.wiring.phasors]

    @property
    def idcode(self) -> int:
        return as_sent(self.sample.pmu).idcode if self.wiring.idcode is None else self.wiring.idcode

    @property
    def needs_table(self) -> bool:
        return self.wiring != self._in_force

    def named(self, numbers: Sequence[int]) -> str:
        names = [self.names[number] for number in numbers]
        return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))

    def find(
        self, kind: Kind, confidence: Confidence, numbers: Sequence[int], message: str, can_mend: bool = False
    ) -> bool:
        """Report a finding. Returns whether the caller is to mend it."""
        if confidence == Confidence.SURE and self._is_brief and not kind.startswith("duplicate"):
            confidence = Confidence.LIKELY
        is_mended = can_mend and confidence != Confidence.POSSIBLE
        self.findings.append(Finding(kind, confidence, tuple(self.names[k] for k in numbers), message, is_mended))
        return is_mended

    def reference(self) -> Phasors | None:
        """(rows,) the positive sequence of its largest live voltage."""
        voltages = [
            found.for_power
            for found in self.sets
            if not found.is_current
            and self.ruled_out.isdisjoint(found.for_power)
            and self.sizes[found.for_power[0]] > 0
        ]
        if not voltages:
            return None
        # Voltages of one level differ a little, and the first is to be taken whichever is the larger.
        largest = max(self.sizes[numbers[0]] for numbers in voltages)
        chosen = next(numbers for numbers in voltages if self.sizes[numbers[0]] > 0.8 * largest)
        return positive_sequence(self.phasors[:, chosen])

    # Mends.

    def swap(self, one: int, other: int) -> None:
        order = list(range(len(self.names)))
        order[one], order[other] = other, one
        self.phasors = self.phasors[:, order]
        self.sizes = self.sizes[order]
        self.wiring = replace(self.wiring, phasors=tuple(self.wiring.phasors[k] for k in order))

    def adjust(self, number: int, gain: float = 1.0, turn_deg: float = 0.0) -> None:
        made = self.wiring.phasors[number]
        self.phasors[:, number] *= gain * np.exp(1j * np.radians(turn_deg))
        self.sizes[number] *= abs(gain)
        total_deg = 180 - (180 - made.turn_deg - turn_deg) % 360
        self._rewire(number, replace(made, gain=float(f"{made.gain * gain:.6g}"), turn_deg=total_deg))

    def retype(self, number: int) -> None:
        made = self.wiring.phasors[number]
        self._rewire(number, replace(made, is_current=not made.is_current))

    def read_as_degrees(self) -> None:
        self.phasors = _phasors(self.sample.magnitudes, np.radians(self.sample.angles))
        self.wiring = replace(self.wiring, phasors=tuple(replace(p, in_degrees=True) for p in self.wiring.phasors))

    def _rewire(self, number: int, made: PhasorWiring) -> None:
        phasors = self.wiring.phasors
        self.wiring = replace(self.wiring, phasors=(*phasors[:number], made, *phasors[number + 1 :]))


def _phasors(magnitudes: Floats, angles_rad: Floats) -> Phasors:
    phasors = np.empty(magnitudes.shape, np.complex128)
    phasors.real = magnitudes * np.cos(angles_rad)
    phasors.imag = magnitudes * np.sin(angles_rad)
    return phasors


def median(values: Floats) -> float:
    """Without NaNs. Of nothing, it is NaN, which fails every comparison."""
    return float(medians(values[:, None])[0])
