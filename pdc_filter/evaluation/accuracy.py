"""The answer to "how good are the estimates?": TVE against the standard's limit, by length of gap.

A mean hides the few bad estimates that matter to a consumer, so errors are given as the median, the 99th percentile
and the worst. Voltages and currents are kept apart: a lightly loaded line has a large TVE even when it is measured.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import NamedTuple, Self

import numpy as np

from pdc_filter.evaluation.lengths import length_class
from pdc_filter.recovery.channels import Channels, Floats, Ints, Kind, Mask

LIMIT_PERCENT = 1.0  # the TVE that IEEE C37.118.1 allows a PMU in steady state
QUANTITIES = {"voltage": Kind.V_MAG, "current": Kind.I_MAG}


class PhasorErrors(NamedTuple):
    """One entry per withheld phasor that a method estimated. Each array has shape (phasors,).

    Attributes:
        slot, column: where its magnitude lies in the recording.
        gap_slots: the length of the gap that it was in.
        bound_percent: the method's own 95% bound; NaN if it gives none.
    """

    slot: Ints
    column: Ints
    gap_slots: Ints
    tve_percent: Floats
    bound_percent: Floats

    @classmethod
    def joined(cls, parts: Sequence["PhasorErrors"]) -> "PhasorErrors":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def only(self, chosen: Mask) -> "PhasorErrors":
        return PhasorErrors(*map(itemgetter(chosen), self))


@dataclass(frozen=True)
class Spread:
    """The TVE of some estimated phasors, whose gaps were from `shortest_slots` to `longest_slots` long."""

    shortest_slots: int
    longest_slots: int
    phasors: int
    over_limit: int
    median_percent: float
    p99_percent: float
    worst_percent: float

    @classmethod
    def of(cls, errors: PhasorErrors) -> Self:
        """`errors` must not be empty."""
        tve = errors.tve_percent
        return cls(
            shortest_slots=int(errors.gap_slots.min()),
            longest_slots=int(errors.gap_slots.max()),
            phasors=len(tve),
            over_limit=int((tve > LIMIT_PERCENT).sum()),
            median_percent=float(np.median(tve)),
            p99_percent=float(np.percentile(tve, 99, method="inverted_cdf")),
            worst_percent=float(tve.max()),
        )


@dataclass(frozen=True)
class Accuracy:
    """One method's errors on voltages or on currents, over every loss that was tried.

    Attributes:
        by_length, baseline_by_length: by class of gap length, shortest first. The baseline may lack a class.
    """

    quantity: str
    errors: PhasorErrors
    overall: Spread
    by_length: dict[int, Spread]
    baseline_by_length: dict[int, Spread]

    def worst_place(self) -> tuple[int, int]:
        """The slot and the column of the worst estimate."""
        worst = self.errors.tve_percent.argmax()
        return int(self.errors.slot[worst]), int(self.errors.column[worst])


def sound_slots(spreads: dict[int, Spread]) -> int:
    """The longest gap up to which the 99th percentile of every class is within the limit; 0 if there is none."""
    longest = 0
    for spread in spreads.values():
        if spread.p99_percent > LIMIT_PERCENT:
            break
        longest = spread.longest_slots
    return longest


def measure_accuracy(errors: PhasorErrors, baseline: PhasorErrors, channels: Channels) -> list[Accuracy]:
    """Voltages, then currents; either is left out if no whole phasor of its kind was estimated."""
    found = []
    for quantity, kind in QUANTITIES.items():
        own = errors.only(channels.kind[errors.column] == kind)
        if len(own.slot):
            beside = baseline.only(channels.kind[baseline.column] == kind)
            found.append(Accuracy(quantity, own, Spread.of(own), spread_by_length(own), spread_by_length(beside)))
    return found


def spread_by_length(errors: PhasorErrors) -> dict[int, Spread]:
    """By class of gap length, shortest first."""
    classes = length_class(errors.gap_slots)
    return {index: Spread.of(errors.only(classes == index)) for index in np.unique(classes).tolist()}
