"""Between times and slots."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from pdc_filter.archive.formats.table.stamps import SECOND
from pdc_filter.recovery.channels import Floats, Ints

NO_SLOT = np.iinfo(np.int64).min
USUAL_RATES = (1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 25, 30, 50, 60, 100, 120, 200, 240)
TOLERANCE = 0.36  # of a slot: times rounded to 10 ms are up to 0.3 off at 60 a second


@dataclass(frozen=True)
class Grid:
    """Slot n is at (n + phase) / rate Unix seconds.

    Attributes:
        phase: how far the times lie from whole slots, in slots.
        resolution_ns: times are multiples of this.
        coarse: several slots share a time, so the order of the rows counts too.
        rounded: coarse times were rounded, not cut.
        backwards: coarse times run newest first.
        step_ns: each slot adds this much to the time, though it is not quite the period, as 0.033 s is not; or 0.
        steps_from: the slot from which those steps count, and its time; None if they start again each second.
    """

    rate: Fraction
    phase: float = 0.0
    resolution_ns: int = 1
    coarse: bool = False
    rounded: bool = True
    backwards: bool = False
    step_ns: int = 0
    steps_from: tuple[int, int] | None = None

    def position(self, time_ns: Ints) -> tuple[Ints, Floats]:
        """Times in slots, as a whole number and a small rest, so that nothing is lost to rounding."""
        if self.steps_from:
            steps, rest_ns = np.divmod(time_ns - self.steps_from[1], self.step_ns)
            return self.steps_from[0] + steps, rest_ns / self.step_ns
        seconds, rest_ns = np.divmod(time_ns, SECOND)
        if self.step_ns:
            return seconds * int(self.rate), rest_ns / self.step_ns
        whole, rest = np.divmod(seconds * self.rate.numerator, self.rate.denominator)
        return whole, (rest + rest_ns * self.rate.numerator / SECOND) / self.rate.denominator - self.phase

    def nearest(self, time_ns: Ints) -> Ints:
        """The slot of each time, or NO_SLOT if it lies between two."""
        whole, rest = self.position(time_ns)
        return np.where(abs(rest - np.rint(rest)) <= TOLERANCE, whole + np.rint(rest).astype(np.int64), NO_SLOT)

    def span(self, time_ns: Ints) -> tuple[Ints, Ints]:
        """The first and last slot that could show each coarse time. One half way between may show either."""
        whole, rest = self.position(time_ns - self.rounded * self.resolution_ns // 2)
        end = rest + float(self.rate * self.resolution_ns / SECOND) + (1e-6 if self.rounded else -1e-6)
        return whole + np.ceil(rest - 1e-6).astype(np.int64), whole + np.floor(end).astype(np.int64)

    def time_ns(self, slot: int) -> int:
        """The time that the table's clock has at a slot, before it is rounded."""
        if self.steps_from:
            return self.steps_from[1] + (slot - self.steps_from[0]) * self.step_ns
        rate = self.rate
        if self.step_ns:
            return slot // int(rate) * SECOND + slot % int(rate) * self.step_ns
        exact = (2 * slot * SECOND * rate.denominator + rate.numerator) // (2 * rate.numerator)
        return exact + round(self.phase * SECOND * rate.denominator / rate.numerator)

    def shown_ns(self, time_ns: int) -> int:
        """A time, rounded or cut as the table's are."""
        return (time_ns + self.rounded * self.resolution_ns // 2) // self.resolution_ns * self.resolution_ns


def as_rate(rate: float) -> Fraction:
    return Fraction(rate).limit_denominator(3600)
