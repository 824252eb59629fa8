"""Channels that an output computes from a PMU's own: sequence phasors, and three-phase power. The rules:

- What is derived follows from the configuration and the user's declarations, never from data, so a layout is stable.
- A derived value is absent if one of its inputs is, and an estimate if one of them is.
- A sequence that the PMU sends itself is not made again.
"""

import cmath
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from c37118 import AnalogChannel, Format, PhasorChannel, PmuConfig
from c37118.cfg3 import Modification
from c37118.places import usable_scale
from pdc_filter.conditioning.frames.stream import labels_of
from pdc_filter.conditioning.wiring import wiring_of
from pdc_filter.recovery.channels import Floats, Ints, Mask
from pdc_filter.recovery.finishing.bounds import WIDEST_TVE
from pdc_filter.recovery.three_phase import (
    TO_SEQUENCES,
    Component,
    PhaseSet,
    declared_sets,
    power_pairs,
    sequence_name,
)
from pdc_filter.recovery.three_phase.components import Phasors
from pdc_filter.recovery.three_phase.declared import CFG2_NAME_LENGTH
from pdc_filter.recovery.three_phase.sets import lone_positive_sequence

_SEQUENCES = {"positive": Component.POSITIVE, "negative": Component.NEGATIVE, "zero": Component.ZERO}
_MEGA = 1e6
_RMS = 1  # an analog's kind


class Term(NamedTuple):
    """One of a PMU's phasors, by number, with its weight in a sum."""

    phasor: int
    weight: complex


Sum = tuple[Term, Term, Term]


@dataclass(frozen=True)
class Derived:
    """What is added to one block, after its own phasors and its own analogs.

    Attributes:
        sums: one for each of `phasors`.
        powers: one for each MW and the Mvar after it: three products of a voltage and a current, in MVA.
    """

    phasors: tuple[PhasorChannel, ...] = ()
    sums: tuple[Sum, ...] = ()
    analogs: tuple[AnalogChannel, ...] = ()
    powers: tuple[tuple[tuple[Sum, Sum], ...], ...] = ()


def three_phase_sets(pmu: PmuConfig, cfg3: PmuConfig | None) -> list[PhaseSet]:
    """What the user declares, then what CFG-3 and the names say of the other phasors."""
    wiring = wiring_of(pmu)
    sets = [PhaseSet(pmu.phasors[phases[0]].is_current, phases) for phases in (wiring.phases if wiring else ())]
    taken = {phasor for found in sets for phasor in found.phases}
    for named in declared_sets(labels_of(pmu, cfg3)):
        alike = [k for k, found in enumerate(sets) if found.is_current == named.is_current and found.phases]
        owners = [k for k in alike if sets[k].phases == named.phases or (not named.phases and len(alike) == 1)]
        if owners and not taken.isdisjoint(sets[owners[0]].phases) and sets[owners[0]].sequences == (None,) * 3:
            sets[owners[0]] = replace(sets[owners[0]], sequences=named.sequences, place=named.place)
        elif taken.isdisjoint(named.members):
            sets.append(named)
    return sorted(sets, key=lambda found: min(found.members))


def derive(pmu: PmuConfig, cfg3: PmuConfig | None, wanted: Sequence[str]) -> Derived:
    """`cfg3` is the same block as its source's CFG-3 gives it, if that says more."""
    if not wanted:
        return Derived()
    sets = three_phase_sets(pmu, cfg3)
    calibration = _calibration(pmu, cfg3)
    names = _Names(pmu)
    labels = labels_of(pmu, None)
    phasors, sums = [], []
    for word, sequence in _SEQUENCES.items():
        for found in sets:
            if word in wanted and found.phases and found.sequences[sequence] is None:
                inputs = [pmu.phasors[phase] for phase in found.phases]
                name = names.unique(sequence_name(labels, found, sequence))
                scale = max(
                    usable_scale(own) * abs(calibration[phase]) for own, phase in zip(inputs, found.phases, strict=True)
                )
                flags = int(Modification.COMBINED)
                for phasor in inputs:
                    flags |= phasor.modifications
                phasors.append(PhasorChannel(name, found.is_current, scale, component=sequence, modifications=flags))
                sums.append(_sum(found.phases, TO_SEQUENCES[sequence], calibration))
    pairs = _pairs(pmu, sets) if "power" in wanted else []
    analogs = [
        AnalogChannel(names.unique(_power_name(pmu, current, unit, len(pairs))), _RMS)
        for _, current in pairs
        for unit in ("MW", "MVAR")
    ]
    powers = tuple(_products(voltage, current, calibration) for voltage, current in pairs)
    return Derived(tuple(phasors), tuple(sums), tuple(analogs), powers)


def extended(pmu: PmuConfig, derived: Derived) -> PmuConfig:
    """The block with all that could leave, for `channels` to choose from."""
    return replace(pmu, phasors=pmu.phasors + derived.phasors, analogs=pmu.analogs + derived.analogs)


class Deriver:
    """Computes the derived channels of a whole frame. `firsts` has the number of each block's first phasor."""

    def __init__(self, blocks: Sequence[Derived], firsts: Sequence[int]) -> None:
        self._sequences = _Sums(
            [(first, each) for first, block in zip(firsts, blocks, strict=False) for each in block.sums]
        )
        products = [
            (first, product)
            for first, block in zip(firsts, blocks, strict=False)
            for power in block.powers
            for product in power
        ]
        self._volts = _Sums([(first, volts) for first, (volts, _) in products])
        self._amperes = _Sums([(first, amperes) for first, (_, amperes) in products])
        self.has_sequences = any(block.sums for block in blocks)
        self.has_powers = bool(products)

    def sequences(self, phasors: Phasors, bounds: Floats) -> tuple[Phasors, Floats]:
        """From (phasors,) values and their bounds in percent TVE, the same for every derived phasor."""
        values = self._sequences.of(phasors)
        errors = self._sequences.errors(phasors, bounds)
        return values, _as_percent(errors, np.abs(values))

    def powers(self, phasors: Phasors, bounds: Floats) -> tuple[Phasors, Floats]:
        """For every pair, P + jQ in MW and Mvar, and its bound in percent of the apparent power."""
        volts = self._volts.of(phasors)
        amperes = self._amperes.of(phasors)
        # S = sum of V I*, so |dS| <= sum of |dV| |I| + |V| |dI|
        values = (volts * amperes.conj()).reshape(-1, 3).sum(axis=1)
        errors = self._volts.errors(phasors, bounds) * abs(amperes) + abs(volts) * self._amperes.errors(phasors, bounds)
        return values / _MEGA, _as_percent(errors.reshape(-1, 3).sum(axis=1), np.abs(values))

    def made_from(self, chosen: Mask) -> tuple[Mask, Mask]:
        """Which derived phasors, and which pairs' powers, have one of these (phasors,) among their inputs."""
        powers = (self._volts.uses(chosen) | self._amperes.uses(chosen)).reshape(-1, 3).any(axis=1)
        return self._sequences.uses(chosen), np.asarray(powers)


class _Sums:
    def __init__(self, sums: Sequence[tuple[int, Sum]]) -> None:
        inputs = [[first + term.phasor for term in each] for first, each in sums]
        self._inputs: Ints = np.array(inputs, np.int64).reshape(-1, 3).T.copy()
        weights = [[term.weight for term in each] for _, each in sums]
        self._weights: Phasors = np.array(weights, np.complex128).reshape(-1, 3).T.copy()

    def of(self, phasors: Phasors) -> Phasors:
        total: Phasors = (phasors.take(self._inputs) * self._weights).sum(axis=0)
        return total

    def uses(self, chosen: Mask) -> Mask:
        return np.asarray((chosen.take(self._inputs) & (self._weights != 0)).any(axis=0))

    def errors(self, phasors: Phasors, bounds: Floats) -> Floats:
        """100 times the most that each sum is off, if each input is within its bound."""
        if not np.count_nonzero(bounds):
            return np.zeros(self._inputs.shape[1])
        # |error| <= sum |w[k]| |x[k]| bound[k]
        errors: Floats = (abs(phasors.take(self._inputs) * self._weights) * bounds.take(self._inputs)).sum(axis=0)
        return errors


class _Names:
    """Hands out names that no other channel of the block has."""

    def __init__(self, pmu: PmuConfig) -> None:
        self._taken = {phasor.name.casefold() for phasor in pmu.phasors} | {a.name.casefold() for a in pmu.analogs}

    def unique(self, wanted: str) -> str:
        name = wanted
        count = 1
        while name.casefold() in self._taken:
            count += 1
            name = f"{wanted[: CFG2_NAME_LENGTH - 1 - len(str(count))]}_{count}"
        self._taken.add(name.casefold())
        return name


def _as_percent(errors: Floats, sizes: Floats) -> Floats:
    return np.where(errors > 0, np.minimum(errors / sizes, WIDEST_TVE), errors)


def _calibration(pmu: PmuConfig, cfg3: PmuConfig | None) -> list[complex]:
    """What CFG-3 adds to each integer phasor. Frames are decoded by CFG-2, and a sum cannot be mended afterwards."""
    if cfg3 is None or Format.FLOAT_PHASORS in pmu.format:
        return [1.0] * len(pmu.phasors)
    return [
        cmath.rect(usable_scale(full) / usable_scale(short), short.angle_offset_rad - full.angle_offset_rad)
        if cmath.isfinite(full.angle_offset_rad)
        else 1.0
        for short, full in zip(pmu.phasors, cfg3.phasors, strict=True)
    ]


def _sum(phasors: Sequence[int], weights: Sequence[complex] | Phasors, calibration: Sequence[complex]) -> Sum:
    first, second, third = (Term(k, complex(w) * calibration[k]) for k, w in zip(phasors, weights, strict=True))
    return first, second, third


def _products(voltage: PhaseSet, current: PhaseSet, calibration: Sequence[complex]) -> tuple[tuple[Sum, Sum], ...]:
    """Phase by phase where both have phases. Otherwise three times that of the positive sequences."""

    def alone(phasor: int) -> Sum:
        return _sum([phasor] * 3, (1, 0, 0), calibration)

    def positive(found: PhaseSet) -> Sum:
        return (
            _sum(found.phases, TO_SEQUENCES[Component.POSITIVE], calibration)
            if found.phases
            else alone(*found.for_power)
        )

    if voltage.phases and current.phases:
        return tuple(zip(map(alone, voltage.phases), map(alone, current.phases), strict=True))
    return ((positive(voltage), positive(current)),) * 3


def _pairs(pmu: PmuConfig, sets: Sequence[PhaseSet]) -> list[tuple[PhaseSet, PhaseSet]]:
    """Those that the user declares overrule the names. A declared phasor in no set is taken for a positive sequence."""

    def set_of(phasor: int) -> PhaseSet:
        alone = lone_positive_sequence(phasor, pmu.phasors[phasor].is_current, "names")
        return next((found for found in sets if phasor in found.members), alone)

    wiring = wiring_of(pmu)
    declared = [(set_of(voltage), set_of(current)) for voltage, current in (wiring.pairs if wiring else ())]
    named = [pair for pair in power_pairs(sets) if all(pair[1] != current for _, current in declared)]
    return sorted(declared + named, key=lambda pair: min(pair[1].members))


def _power_name(pmu: PmuConfig, current: PhaseSet, unit: str, pairs: int) -> str:
    """Where a block has several, each is named after its current."""
    place = " ".join(current.place) or pmu.phasors[current.for_power[0]].name
    return unit if pairs == 1 else f"{place[-(CFG2_NAME_LENGTH - len('MVAR') - 1) :].strip()} {unit}".strip()
