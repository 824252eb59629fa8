"""A PMU's three-phase sets, and which voltage goes with which current."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from pdc_filter.recovery.three_phase.components import Component


class Label(NamedTuple):
    """What a configuration says of one phasor. `component` is CFG-3's phasor type, and None without a CFG-3."""

    name: str
    is_current: bool
    component: int | None = None


@dataclass(frozen=True)
class PhaseSet:
    """The phasors that measure one voltage or one current.

    Attributes:
        phases: phases A, B and C. Empty if the PMU sends only sequences, and then it sends the positive one.
        sequences: the PMU's own zero, positive and negative sequence channel, or None for each that it lacks.
        evidence: what showed that these belong together. Only "data" says that the values bear it out.
        place: the words of its names that tell it from the PMU's other sets, such as ("BUS", "1").
    """

    is_current: bool
    phases: tuple[int, ...]
    sequences: tuple[int | None, ...] = (None, None, None)
    evidence: Literal["cfg3", "names", "data"] = "names"
    place: tuple[str, ...] = ()

    @property
    def members(self) -> tuple[int, ...]:
        return (*self.phases, *(phasor for phasor in self.sequences if phasor is not None))

    @property
    def for_power(self) -> tuple[int, ...]:
        """The phasors that `components.power` takes: the three phases, or else the positive sequence."""
        positive = self.sequences[Component.POSITIVE]
        return self.phases or (() if positive is None else (positive,))


def lone_positive_sequence(
    phasor: int, is_current: bool, evidence: Literal["cfg3", "names", "data"], place: tuple[str, ...] = ()
) -> PhaseSet:
    return PhaseSet(is_current, (), (None, phasor, None), evidence, place)


def power_pairs(sets: Sequence[PhaseSet]) -> list[tuple[PhaseSet, PhaseSet]]:
    """Each current of one PMU with its voltage, as (voltage, current). A current is left out if that is in doubt.

    Its voltage is the PMU's only one, or the one at the same place, or the one whose place shares most words with it.
    """
    voltages = [found for found in sets if not found.is_current]
    pairs = []
    for current in (found for found in sets if found.is_current):
        likeness = [
            (voltage.place == current.place, len(set(voltage.place) & set(current.place))) for voltage in voltages
        ]
        if voltages and likeness.count(max(likeness)) == 1:
            best = likeness.index(max(likeness))
            if len(voltages) == 1 or _is_named_alike(voltages[best], current):
                pairs.append((voltages[best], current))
    return pairs


def _is_named_alike(voltage: PhaseSet, current: PhaseSet) -> bool:
    """A shared number alone says nothing: LINE 2 need not leave from BUS 2."""
    shared = set(voltage.place) & set(current.place)
    return voltage.place == current.place or any(not word.isdigit() for word in shared)
