"""What shows between the phases of a set: their order, a reversed one, a wrong ratio, and its sequence channels.

Miswiring is there in every frame, and is exact. A grid fault passes, and unbalance is neither exact nor steady. So a
finding must hold in nearly all the data, with the rest of the set in balance.
"""

import cmath
import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from c37118 import PmuConfig
from pdc_filter.commissioning.examination import Confidence, Examination, Kind, median
from pdc_filter.conditioning.conversion.derived import three_phase_sets
from pdc_filter.recovery.channels import Floats
from pdc_filter.recovery.three_phase import Component, PhaseSet, observed_sets, power_pairs, to_sequences
from pdc_filter.recovery.three_phase.components import SEQUENCES, Phasors, positive_sequence

_NEARLY_ALWAYS = 0.95
_LEAST_ROWS = 10
_DEAD_SHARE = 0.05  # of the largest phase
_LEAST_AMPERES = 10.0  # below this a line is open or idle, and its charging current and the CTs' errors are uneven
_SURE_AMPERES = 40.0
_TRANSMISSION_VOLTS = 30e3  # phase to neutral. Below it, single-phase loads make currents uneven
_LOW_VOLTS = 1000.0  # up to this, values may be per unit or secondary, and a few amperes may be full load
_PER_UNIT_VOLTS = 2.0
_SEQUENCE_MISFIT = 0.02  # of the phases' size: twice the TVE that a PMU is allowed
_STEADY = 0.02
_STANDS_OUT = 3
_LEAST_USUAL_POWER_FACTOR = 0.5
_POOR_POWER_FACTOR = 0.77  # what 120 degrees makes of one of 0.94
_USUAL_FACTORS = [*(one / other for one, other in product(range(1, 7), repeat=2)), 3**0.5, 3**-0.5]  # of taps
_SEQUENCE_WORDS = {Component.ZERO: "zero", Component.POSITIVE: "positive", Component.NEGATIVE: "negative"}
_BALANCED = np.exp(-2j * np.pi / 3 * np.arange(3))  # A, B, C


class _Limits(NamedTuple):
    """For a voltage or a current: how far a phase may be from its place, and the rest of a set from even."""

    skew_deg: float
    skew_with_ratio_deg: float
    unevenness: float
    least_ratio: float
    sure_ratio: float


# The readings of a set lie 60 degrees apart. The nearest common taps of a CT, 1200 and 1500, differ by 1.25.
_LIMITS = {False: _Limits(15, 4, 0.04, 1.08, 1.15), True: _Limits(22, 8, 0.08, 1.2, 1.45)}


class _Reading(NamedTuple):
    """One way that a set may be wired."""

    is_crossed: bool
    reversed_phase: int | None

    @property
    def shape(self) -> Phasors:
        shape: Phasors = _BALANCED.conj() if self.is_crossed else _BALANCED.copy()
        if self.reversed_phase is not None:
            shape[self.reversed_phase] *= -1
        return shape


_READINGS = [_Reading(*wiring) for wiring in product((False, True), (None, 0, 1, 2))]
_SHAPES = np.array([reading.shape for reading in _READINGS])


def find_sets(exam: Examination) -> None:
    def retyped(pmu: PmuConfig) -> PmuConfig:
        pairs = zip(pmu.phasors, exam.is_current, strict=True)
        return replace(pmu, phasors=tuple(replace(phasor, is_current=is_current) for phasor, is_current in pairs))

    sample = exam.sample
    declared = three_phase_sets(retyped(sample.pmu), sample.cfg3 and retyped(sample.cfg3))
    exam.sets = observed_sets(exam.phasors, exam.is_current, declared)


def check_sets(exam: Examination) -> Iterator[None]:
    """In short steps. Voltages come first, since a current's phases are told by them."""
    _check_zeros(exam)
    as_sent = exam.phasors.copy()
    crossed: list[PhaseSet] = []
    for found in sorted(exam.sets, key=lambda found: found.is_current):
        if found.phases and exam.ruled_out.isdisjoint(found.phases):
            if _check_phases(exam, found):
                crossed.append(found)
            yield
    for found in crossed:
        _uncross(exam, found, crossed[crossed.index(found) :])
    for found in exam.sets:
        if found.phases and exam.ruled_out.isdisjoint(found.phases):
            _check_sequences(exam, found, as_sent)
    _note_the_unchecked(exam)


def _note_the_unchecked(exam: Examination) -> None:
    """What may be miswiring, and may as well be the grid."""
    for is_current in (False, True) if any(found.phases for found in exam.sets) else ():
        unnamed = (found for found in exam.sets if found.evidence == "data" and found.is_current == is_current)
        alone = [found.for_power[0] for found in unnamed if not found.phases and exam.sizes[found.for_power[0]] > 0]
        if len(alone) >= 3:
            exam.unchecked.append(f"{exam.named(alone)} make no three-phase set; if they should, declare their phases")
    for voltage, current in power_pairs(exam.sets):
        if current.phases and exam.ruled_out.isdisjoint((*voltage.for_power, *current.phases)):
            volts, amperes = (positive_sequence(exam.phasors[:, found.for_power]) for found in (voltage, current))
            factor = abs(math.cos(cmath.phase(np.nansum(volts * amperes.conj()))))
            if factor < _POOR_POWER_FACTOR and exam.sizes[current.phases[0]] > _SURE_AMPERES:
                message = f"{exam.named(current.phases)} have a power factor of {factor:.2f}"
                exam.unchecked.append(f"{message}; if the line has not, their phases are rolled on by one")


def _check_zeros(exam: Examination) -> None:
    """A line that is open has no current, and may have no voltage. Neither is miswiring."""
    sizes = np.nan_to_num(exam.sizes)
    largest = {
        kind: max((s for s, c in zip(sizes, exam.is_current, strict=True) if c == kind), default=0) for kind in (0, 1)
    }
    if len(exam.ruled_out) < len(sizes) and not sizes.any():
        exam.find(Kind.DEAD, Confidence.LIKELY, (), "every phasor is zero: it is not connected, or its bus is dead")
        exam.ruled_out.update(range(len(sizes)))
    for found in exam.sets:
        numbers = found.for_power
        if not exam.ruled_out.isdisjoint(numbers):
            continue
        own = sizes[list(numbers)]
        dead = [number for number in numbers if sizes[number] <= _DEAD_SHARE * own.max()]
        if found.is_current and not found.phases and dead:
            exam.find(
                Kind.DEAD, Confidence.POSSIBLE, dead, f"{exam.named(dead)} is zero: it is dead, or its line is open"
            )
        elif found.is_current and own.max() <= (_LEAST_AMPERES if largest[False] > _LOW_VOLTS else 0):
            if found.phases:
                exam.unchecked.append(f"{exam.named(numbers)} carry next to no current, so their wiring does not show")
            dead = list(numbers)
        elif not found.is_current and (not own.max() or (found.phases and own.max() < _DEAD_SHARE**2 * largest[False])):
            has_no_other = not largest[False]
            if has_no_other and largest[True] > _LEAST_AMPERES:
                exam.find(
                    Kind.DEAD, Confidence.SURE, numbers, f"current flows with no voltage in {exam.named(numbers)}"
                )
            else:
                message = f"there is no voltage in {exam.named(numbers)}: it is not connected, or its line is dead"
                exam.find(Kind.DEAD, Confidence.POSSIBLE, numbers, message)
            dead = list(numbers)
        elif dead:
            cause = "a shorted CT or an open pole" if found.is_current else "a blown fuse"
            message = f"there is next to nothing in {exam.named(dead)}, while the set is live; look for {cause}"
            exam.find(Kind.DEAD, Confidence.LIKELY if found.is_current else Confidence.SURE, dead, message)
        exam.ruled_out.update(dead)


def _check_phases(exam: Examination, found: PhaseSet) -> bool:
    """Report and mend polarity and ratio. Returns whether the set turns the wrong way."""
    phases = exam.phasors[:, found.phases]
    sizes = abs(phases)
    # A line that is switched off for a part of the time shows its wiring in the rest.
    is_live = sizes.min(axis=1) > _DEAD_SHARE * exam.sizes[list(found.phases)].min()
    phases, sizes = phases[is_live], sizes[is_live]
    if len(phases) < _LEAST_ROWS:
        exam.unchecked.append(f"there is too little data in {exam.named(found.phases)}")
        return False
    limits = _LIMITS[found.is_current]
    directions = phases / sizes
    reading = _READINGS[int(abs(directions @ _SHAPES.conj().T).sum(axis=0).argmax())]
    straightened = directions * reading.shape.conj()
    skews_deg: Floats = np.degrees(abs(np.angle(straightened * np.roll(straightened, 1, axis=1).conj()))).max(axis=1)
    if (skews_deg < limits.skew_deg).mean() < _NEARLY_ALWAYS:
        exam.unchecked.append(f"{exam.named(found.phases)} are not steadily in balance, under any wiring")
        return False
    if reading.reversed_phase is not None:
        number = found.phases[reading.reversed_phase]
        message = f"{exam.names[number]} is reversed against the other two phases"
        message += "; check the direction of power, in case it is those two that are"
        exam.find(Kind.POLARITY, _how_sure(exam, found), [number], message, True)
        exam.adjust(number, gain=-1)
    _check_ratio(exam, found, sizes, median(skews_deg))
    return reading.is_crossed


def _check_ratio(exam: Examination, found: PhaseSet, sizes: Floats, skew_deg: float) -> None:
    """`sizes` is (rows, 3)."""
    limits = _LIMITS[found.is_current]
    usual = np.log(exam.sizes[list(found.phases)])
    odd = int(abs(usual - usual.mean()).argmax())
    one, other = np.delete(sizes, odd, axis=1).T
    ratios = sizes[:, odd] / ((one + other) / 2)
    ratio = median(ratios)
    unevenness = median(abs(one / other - 1))
    excess = max(ratio, 1 / ratio)
    if excess < limits.least_ratio:
        return
    # The odd phase must stand out from how uneven the rest is, so a large ratio shows in a set that is less even.
    leeway = min(math.log(excess) / (_STANDS_OUT * limits.unevenness), 2)
    is_steady = (abs(ratios / ratio - 1) < leeway * limits.unevenness).mean() >= _NEARLY_ALWAYS
    if unevenness > leeway * limits.unevenness or skew_deg > leeway * limits.skew_with_ratio_deg or not is_steady:
        exam.unchecked.append(f"{exam.named(found.phases)} are too unbalanced for a wrong ratio to show")
        return
    volts = max((size for size, current in zip(exam.sizes, exam.is_current, strict=True) if not current), default=0)
    may_be_load = found.is_current and (
        _PER_UNIT_VOLTS < volts < _TRANSMISSION_VOLTS or (volts > _PER_UNIT_VOLTS and median(one) < _SURE_AMPERES)
    )
    if may_be_load and (unevenness > limits.unevenness / 4 or excess < limits.sure_ratio):
        exam.unchecked.append(f"{exam.named(found.phases)} are uneven, as a light or a single-phase load makes them")
        return
    number = found.phases[odd]
    confidence = _how_sure(exam, found) if excess > limits.sure_ratio and not may_be_load else Confidence.LIKELY
    message = f"{exam.names[number]} is {ratio:.3g} times the other two phases; confirm the factor from the nameplate"
    exam.find(Kind.RATIO, confidence, [number], message, True)
    exam.adjust(number, gain=_round_factor(1 / ratio, limits.unevenness / 3))


def _uncross(exam: Examination, found: PhaseSet, still_crossed: list[PhaseSet]) -> None:
    """Any two phases may be the crossed ones. Each choice turns the set by another 120 degrees.

    The right one brings it in line with a sound voltage, or gives the best power factor. With nothing to go by, it is
    B and C.
    """
    sound = [one for one in exam.sets if one not in still_crossed and exam.ruled_out.isdisjoint(one.for_power)]
    partners = [pair[pair[0] is found] for pair in power_pairs(exam.sets) if found in pair]
    was_crossed = {finding.channels[0] for finding in exam.findings if finding.kind == Kind.PHASE_ORDER}
    guides = [one for one in sound if not (one.is_current or found.is_current)] or [p for p in partners if p in sound]
    kept = None  # the phase that is in its right place
    if guides:
        guide = guides[0]
        phases = exam.phasors[:, found.phases]
        against = np.nanmean(phases * positive_sequence(exam.phasors[:, guide.for_power]).conj()[:, None], axis=0)
        # Once uncrossed, phase A is A itself if A is kept, and otherwise the phase that it was crossed with.
        leads = np.cos(np.angle(against[[0, 2, 1]]))
        fits = leads if guide.is_current == found.is_current else abs(leads)
        # A reactor or a capacitor has a power factor that says nothing, and B with C is by far the commonest.
        is_crossed_too = any(exam.names[number] in was_crossed for number in guide.phases)
        if fits.max() > math.cos(math.radians(20)) and not is_crossed_too:
            kept = int(fits.argmax())
    one, other = (number for phase, number in enumerate(found.phases) if phase != (kept or 0))
    message = f"{exam.named(found.phases)} turn the wrong way: {exam.named([one, other])} seem to be crossed"
    confidence = _how_sure(exam, found)
    if kept is None:
        message += ", though it could be another two"
        exam.guessed.append(found)
    elif kept and guides[0].is_current != found.is_current:
        b_and_c = exam.named(found.phases[1:])
        message += f", by the power factor; it is {b_and_c} if the line's is really {fits[0]:.2f}"
        confidence = Confidence.LIKELY if fits[0] > _LEAST_USUAL_POWER_FACTOR else confidence
    exam.find(Kind.PHASE_ORDER, confidence, [one, other], message, True)
    exam.swap(one, other)


def _check_sequences(exam: Examination, found: PhaseSet, as_sent: Phasors) -> None:
    """Against the phases as they are mended, since that is what a consumer will get."""
    size = float(exam.sizes[list(found.phases)].mean())
    right = to_sequences(exam.phasors[:, found.phases])
    sent = to_sequences(as_sent[:, found.phases])

    def fits(number: int, expected: Phasors) -> bool:
        return not median(np.abs(exam.phasors[:, number] - expected)) > _SEQUENCE_MISFIT * size

    _, positive, negative = found.sequences
    pair = [number for number in (positive, negative) if number is not None and not np.isnan(exam.sizes[number])]
    if len(pair) == 2 and fits(pair[1], right[:, Component.POSITIVE]) and fits(pair[0], right[:, Component.NEGATIVE]):
        exam.find(Kind.SEQUENCE, Confidence.SURE, pair, f"{exam.named(pair)} have each other's values", True)
        exam.swap(*pair)
    for sequence, number in zip(SEQUENCES, found.sequences, strict=True):
        if number is None or number in exam.ruled_out or fits(number, right[:, sequence]):
            continue
        if sequence != Component.POSITIVE and fits(number, 3 * right[:, sequence]):
            continue  # relays give 3I0 and 3I2
        name = exam.names[number]
        message = f"{name} is not the {_SEQUENCE_WORDS[sequence]} sequence of {exam.named(found.phases)}"
        ratios = exam.phasors[:, number] / right[:, sequence]
        ratio = complex(median(ratios.real), median(ratios.imag))
        if fits(number, sent[:, sequence]):
            message += ", as the device computes it from the miswired ones; rewire the device, or leave it out"
            exam.find(Kind.SEQUENCE, Confidence.SURE, [number], message)
        elif (
            sequence == Component.POSITIVE and abs(ratio) > _DEAD_SHARE and median(np.abs(ratios / ratio - 1)) < _STEADY
        ):
            turn_deg = math.degrees(cmath.phase(ratio))
            message += f": it is {abs(ratio):.3g} times that, at {turn_deg:.0f} degrees"
            exam.find(Kind.SEQUENCE, Confidence.LIKELY, [number], message, True)
            steps_deg = 30 * round(turn_deg / 30)
            turn_deg = steps_deg if abs(turn_deg - steps_deg) < 1 else round(turn_deg, 1)
            exam.adjust(number, _round_factor(1 / abs(ratio), _STEADY / 10), -turn_deg)
        else:
            # V2 may be a second bus.
            confidence = Confidence.LIKELY if sequence == Component.POSITIVE else Confidence.POSSIBLE
            exam.find(Kind.SEQUENCE, confidence, [number], f"{message}; check what the device computes it from")


def _how_sure(exam: Examination, found: PhaseSet) -> Confidence:
    """Three unnamed currents could be three lines, unless the PMU's voltages are three-phase too."""
    has_phase_voltages = any(one.phases and not one.is_current for one in exam.sets)
    return Confidence.SURE if found.evidence != "data" or has_phase_voltages else Confidence.LIKELY


def _round_factor(factor: float, tolerance: float) -> float:
    """The nearest usual factor, if it is as near as real unbalance lets one tell."""
    near = [one for one in _USUAL_FACTORS if abs(one / factor - 1) < tolerance]
    return min(near, key=lambda one: abs(one / factor - 1), default=float(f"{factor:.4g}"))
