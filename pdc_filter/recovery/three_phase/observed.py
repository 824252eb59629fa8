"""The sets that a PMU's values show, where its configuration says nothing.

Three phasors are a set if they are a third of a turn apart and of like size. One with a single wiring fault, a reversed
phase or a wrong ratio, is still found, since commissioning must report it. Medians are used throughout, so a grid fault
in less than half of the data changes nothing.
"""

import cmath
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pdc_filter.recovery.channels import Floats
from pdc_filter.recovery.three_phase.components import SEQUENCES, Component, Phasors, to_sequences
from pdc_filter.recovery.three_phase.sets import PhaseSet, lone_positive_sequence

MOST_SLOTS = 64  # spread over the data; more do not move a median
THIRD_TURN_RAD = 2 * math.pi / 3

# How far from balance a sound set may be. A lightly loaded line's currents are far less even than any voltage.
VOLTAGE_SKEW_RAD = math.radians(15)
CURRENT_SKEW_RAD = math.radians(30)
SOUND_SIZE_RATIO = 2.0
# A set with a wiring fault must be more even in every other way, or any three lines' currents would pass for one.
MISWIRED_SKEW_RAD = math.radians(12)
MISWIRED_SIZE_RATIO = 1.3
WRONG_RATIO = 8.0  # beyond this, the small one is more likely a zero or negative sequence

# A sequence channel is within both of these of what its phases give.
SHARE_OF_PHASES = 0.001  # a 16-bit angle is rounded to 0.0001 rad; phase A alone is seldom as near as this
SHARE_OF_ITSELF = 0.1  # so a channel of noise or zeros is not taken for the negative sequence of a balanced set


def observed_sets(phasors: Phasors, is_current: Sequence[bool], declared: Sequence[PhaseSet] = ()) -> list[PhaseSet]:
    """One PMU's sets: those `declared` with phases, as they are, and what the data shows among its other phasors.

    A set from the data has its phases in the PMU's order, whichever way they turn. Each phasor that is left over is
    taken for a positive sequence, so that it can be paired.

    Args:
        phasors: (slots, phasors), with NaN for what is missing.
    """
    sample = _sample(phasors)
    sets = [found for found in declared if found.phases]
    taken = {at for found in sets for at in found.phases}
    for current in (False, True):
        kin = [at for at, kind in enumerate(is_current) if kind == current]
        # A PMU that sends one phasor per bus sends one per line, and three of those can look like a miswired set.
        may_be_miswired = not current or all(is_current) or any(not found.is_current for found in sets)
        for phases, in_a_row in _triples(kin):
            if taken.isdisjoint(phases) and _is_set(sample[:, phases], current, may_be_miswired and in_a_row):
                taken.update(phases)
                sets.append(PhaseSet(current, phases, evidence="data"))

    taken.update(at for found in sets for at in found.members if found.evidence != "data")
    for k, found in enumerate(sets):
        free = [at for at, kind in enumerate(is_current) if kind == found.is_current and at not in taken]
        sets[k] = with_observed_sequences(sample, found, free)
        taken.update(sets[k].members)

    sets += [found for found in declared if not found.phases and taken.isdisjoint(found.members)]
    taken.update(at for found in sets for at in found.members)
    sets += [lone_positive_sequence(at, bool(kind), "data") for at, kind in enumerate(is_current) if at not in taken]
    return sorted(sets, key=lambda found: min(found.members))


def with_observed_sequences(phasors: Phasors, found: PhaseSet, candidates: Sequence[int]) -> PhaseSet:
    """The set, with each sequence channel that it lacks and that one of the candidates equals."""
    sequences, free = list(found.sequences), list(candidates)
    if not free:
        return found
    given = to_sequences(phasors[:, found.phases])
    size = medians(np.abs(phasors[:, found.phases]).mean(1, keepdims=True))[0]
    for sequence in sorted(SEQUENCES, key=lambda one: one != Component.POSITIVE):
        if sequences[sequence] is None and free:
            mismatch = medians(np.abs(phasors[:, free] - given[:, [sequence]]))
            limit = np.minimum(SHARE_OF_PHASES * size, SHARE_OF_ITSELF * medians(np.abs(phasors[:, free])))
            if (mismatch < limit).any():
                sequences[sequence] = free.pop(int(np.where(mismatch < limit, mismatch, np.inf).argmin()))
    return replace(found, sequences=tuple(sequences))


def _sample(phasors: Phasors) -> Phasors:
    """Some of the slots in which anything was measured."""
    rows = np.flatnonzero(np.isfinite(phasors).any(1))
    sample = phasors[rows[:: max(math.ceil(len(rows) / MOST_SLOTS), 1)]]
    return np.where(np.isfinite(sample), sample, np.nan)


def medians(values: Floats) -> Floats:
    """Of each column, without its NaNs, or NaN. numpy's own is slow for small arrays, and warns."""
    if not len(values):
        return np.full(values.shape[1], np.nan)
    counts = np.count_nonzero(~np.isnan(values), axis=0)
    medians: Floats = np.sort(values, axis=0)[counts // 2, np.arange(values.shape[1])]
    return medians


def _triples(kin: Sequence[int]) -> Iterator[tuple[tuple[int, ...], bool]]:
    """Evenly spaced triples, and whether they are in a row. Those come first: A B C A B C, then A A B B C C."""
    for stride in range(1, min(len(kin) // 3, 8) + 1):
        for first in range(len(kin) - 2 * stride):
            yield tuple(kin[first : first + 2 * stride + 1 : stride]), stride == 1


def _is_set(triple: Phasors, is_current: bool, may_be_miswired: bool) -> bool:
    """`triple` is (slots, 3)."""
    with np.errstate(all="ignore"):
        ratios = triple[:, 1:] / triple[:, :1]
    parts = medians(np.concatenate([ratios.real, ratios.imag], axis=1))
    second, third = complex(parts[0], parts[2]), complex(parts[1], parts[3])
    if not all(cmath.isfinite(ratio) and ratio for ratio in (second, third)):
        return False
    small, middle, large = sorted((1.0, abs(second), abs(third)))
    skew_rad = _skew_rad(second, third)
    if skew_rad < (CURRENT_SKEW_RAD if is_current else VOLTAGE_SKEW_RAD) and large < SOUND_SIZE_RATIO * small:
        return True
    if not may_be_miswired:
        return False
    if skew_rad < MISWIRED_SKEW_RAD:
        return min(large / middle, middle / small) < MISWIRED_SIZE_RATIO and large < WRONG_RATIO * small
    with_one_reversed = min(_skew_rad(-second, third), _skew_rad(second, -third), _skew_rad(-second, -third))
    return with_one_reversed < MISWIRED_SKEW_RAD and large < MISWIRED_SIZE_RATIO * small


def _skew_rad(second: complex, third: complex) -> float:
    """How far two phasors, relative to a first, are from a third of a turn either side of it."""
    low, high = sorted((cmath.phase(second), cmath.phase(third)))
    return max(abs(low + THIRD_TURN_RAD), abs(high - THIRD_TURN_RAD))
