"""Between times and slots."""

from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from pdc_filter.archive.density import MOST_WILD
from pdc_filter.archive.formats.table.stamps import SECOND
from pdc_filter.recovery.channels import Floats, Ints

NO_SLOT = np.iinfo(np.int64).min
USUAL_RATES = (1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 25, 30, 50, 60, 100, 120, 200, 240)
_FIRST_FITTED_SLOTS = 16
_FIRST_DATE_NS = 10**15  # in the second week of 1970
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
    step_ns: float = 0
    steps_from: tuple[int, int] | None = None

    def position(self, time_ns: Ints) -> tuple[Ints, Floats]:
        """Times in slots, as a whole number and a small rest, so that nothing is lost to rounding."""
        if self.steps_from:
            steps, rest = np.divmod((time_ns - self.steps_from[1]) / self.step_ns, 1)
            return self.steps_from[0] + steps.astype(np.int64), rest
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
            return self.steps_from[1] + round((slot - self.steps_from[0]) * self.step_ns)
        rate = self.rate
        if self.step_ns:
            return slot // int(rate) * SECOND + round(slot % int(rate) * self.step_ns)
        exact = (2 * slot * SECOND * rate.denominator + rate.numerator) // (2 * rate.numerator)
        return exact + round(self.phase * SECOND * rate.denominator / rate.numerator)

    def following(self, times: Ints, step_ns: float) -> "Grid":
        """At the same rate, the grid whose steps of about `step_ns` keep to these distinct, rising times.

        A line is fitted to the times around the middle. It counts the slots of those further out, which refine it.
        """
        times = times[MOST_WILD:-MOST_WILD]
        middle = int(times[len(times) // 2])
        elapsed = (times - middle).astype(float)
        zero_ns, reach_ns = 0.0, _FIRST_FITTED_SLOTS * step_ns
        while True:
            near = elapsed[abs(elapsed) <= reach_ns]
            steps = np.rint((near - zero_ns) / step_ns)
            fits = abs(near - zero_ns - steps * step_ns) <= TOLERANCE * step_ns
            if len(np.unique(steps[fits])) > 3:
                step_ns, zero_ns = np.polyfit(steps[fits], near[fits], 1).tolist()
            if len(near) == len(elapsed):
                break
            reach_ns *= 4
        first_ns = middle + round(zero_ns + float(steps[0]) * step_ns)
        # Times that count from zero have had these steps from there. A date is true at the start of the table.
        slot = round(first_ns / step_ns) if first_ns < _FIRST_DATE_NS else round(first_ns * self.rate / SECOND)
        return replace(self, phase=0.0, step_ns=step_ns, steps_from=(slot, first_ns))

    def shown_ns(self, time_ns: int) -> int:
        """A time, rounded or cut as the table's are."""
        return (time_ns + self.rounded * self.resolution_ns // 2) // self.resolution_ns * self.resolution_ns


def as_rate(rate: float) -> Fraction:
    return Fraction(rate).limit_denominator(3600)
