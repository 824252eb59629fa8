"""The reporting rate, and the slot of each row."""

from dataclasses import dataclass, field, replace
from fractions import Fraction

import numpy as np

from pdc_filter.archive.formats.table.options import MAX_RATE
from pdc_filter.archive.formats.table.stamps import LEAP_SECOND, SECOND
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Floats, Ints

NO_SLOT = np.iinfo(np.int64).min
USUAL_RATES = (1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 25, 30, 50, 60, 100, 120, 200, 240)
_TOLERANCE = 0.36  # of a slot: times rounded to 10 ms are up to 0.3 off at 60 a second
_ON_GRID = 0.95  # a wrong rate puts 72% of rows within the tolerance by chance
_HUNDREDTH = 0.01  # the shortest step of times with two decimals, which says nothing of the rate
_SCATTER_COST = 20  # with a dozen times, a scatter of a fifth of a slot outweighs any share of single steps
_HINT = "give --rate, or --time-column none with --rate to count rows"


@dataclass(frozen=True)
class Grid:
    """Slot n is at (n + phase) / rate Unix seconds.

    Attributes:
        phase: how far the times lie from whole slots, in slots.
        resolution_ns: times are multiples of this.
        coarse: several slots share a time, so the order of the rows counts too.
        rounded: coarse times were rounded, not cut.
        backwards: coarse times run newest first.
    """

    rate: Fraction
    phase: float = 0.0
    resolution_ns: int = 1
    coarse: bool = False
    rounded: bool = True
    backwards: bool = False

    def position(self, time_ns: Ints) -> tuple[Ints, Floats]:
        """Times in slots, as a whole number and a small rest, so that nothing is lost to rounding."""
        seconds, rest_ns = np.divmod(time_ns, SECOND)
        whole, rest = np.divmod(seconds * self.rate.numerator, self.rate.denominator)
        return whole, (rest + rest_ns * self.rate.numerator / SECOND) / self.rate.denominator - self.phase

    def nearest(self, time_ns: Ints) -> Ints:
        """The slot of each time, or NO_SLOT if it lies between two."""
        whole, rest = self.position(time_ns)
        return np.where(abs(rest - np.rint(rest)) <= _TOLERANCE, whole + np.rint(rest).astype(np.int64), NO_SLOT)

    def span(self, time_ns: Ints) -> tuple[Ints, Ints]:
        """The first and last slot that could show each coarse time. One half way between may show either."""
        whole, rest = self.position(time_ns - self.rounded * self.resolution_ns // 2)
        end = rest + float(self.rate * self.resolution_ns / SECOND) + (1e-6 if self.rounded else -1e-6)
        return whole + np.ceil(rest - 1e-6).astype(np.int64), whole + np.floor(end).astype(np.int64)

    def shown_ns(self, slot: int, ahead_ns: int) -> int:
        """The time that the table would show for a slot."""
        rate, step = self.rate, self.resolution_ns
        exact = (2 * slot * SECOND * rate.denominator + rate.numerator) // (2 * rate.numerator)
        exact += round(self.phase * SECOND * rate.denominator / rate.numerator) + ahead_ns
        return (exact + self.rounded * step // 2) // step * step


@dataclass
class Placer:
    """One pass through a table. `doubtful` counts the rows of coarse times that lack some of their rows."""

    grid: Grid
    doubtful: int = 0
    _state: dict[int, tuple[int, int]] = field(default_factory=dict)  # terminal -> its last time and next slot

    def place(self, time_ns: Ints, terminals: Ints) -> Ints:
        slots = np.full(len(time_ns), NO_SLOT)
        known = time_ns > LEAP_SECOND
        if not self.grid.coarse:
            slots[known] = self.grid.nearest(time_ns[known])
            return slots
        for terminal in np.unique(terminals[known]).tolist():
            rows = known & (terminals == terminal)
            slots[rows] = self._in_order(time_ns[rows], terminal)
        return slots

    def _in_order(self, time_ns: Ints, terminal: int) -> Ints:
        """Give the rows of each time its slots in turn. After a hole, a short group takes the last of them."""
        starts = np.flatnonzero(np.r_[True, time_ns[1:] != time_ns[:-1]])
        counts = np.diff(starts, append=len(time_ns))
        lows, highs = self.grid.span(time_ns[starts])
        sign = -1 if self.grid.backwards else 1
        lows, highs = (-highs, -lows) if self.grid.backwards else (lows, highs)
        times, step = (sign * time_ns[starts]).tolist(), self.grid.resolution_ns
        last_time, following = self._state.get(terminal, (NO_SLOT, NO_SLOT))
        firsts = []
        for group, (low, high, count) in enumerate(zip(lows.tolist(), highs.tolist(), counts.tolist(), strict=True)):
            continued = group + 1 < len(times) and times[group + 1] - times[group] == step
            if 0 <= times[group] - last_time <= step:
                first = max(following, low)
                self.doubtful += count * (continued and first + count < lows[group + 1])
            else:
                first = max(low, int(lows[group + 1]) - count) if continued else low
            firsts.append(first)
            last_time, following = times[group], min(first + count, high + 1)
        self._state[terminal] = last_time, following
        slots = np.repeat(firsts - starts, counts) + np.arange(len(time_ns))
        return np.where(slots <= np.repeat(highs, counts), sign * slots, NO_SLOT)


def as_rate(rate: float) -> Fraction:
    return Fraction(rate).limit_denominator(3600)


def _resolution_ns(time_ns: Ints) -> int:
    steps = (60 * SECOND, *(10**power for power in range(9, -1, -1)))
    return next(step for step in steps if (time_ns % step == 0).mean() > 0.99)


def _fit(rate: Fraction, times: Ints) -> tuple[tuple[bool, float, bool], Grid]:
    """How well distinct, rising times suit a rate: whether it is likely, a score, and whether they fit it at all."""
    rest = Grid(rate).position(times)[1]
    phase = float(np.angle(np.exp(2j * np.pi * rest).mean()) / (2 * np.pi))
    error = (rest - phase + 0.5) % 1 - 0.5
    if (abs(error) <= _TOLERANCE).any():
        phase += float(error[abs(error) <= _TOLERANCE].mean())
    grid = Grid(rate, phase)
    slots = grid.nearest(times)
    placed = slots[slots != NO_SLOT]
    fits = len(np.unique(placed)) >= _ON_GRID * len(times) - (len(times) > 8)
    single = float((np.diff(placed) == 1).sum() / max(len(times) - 1, 1))
    # A few times fit almost any rate loosely, so scatter counts against a rate the more, the fewer they are.
    rounding = min(_resolution_ns(times) / SECOND, _HUNDREDTH) * float(rate) / 12**0.5
    scatter = float(np.sqrt(np.mean(error**2)))
    scatter -= 0.9 * min(scatter, rounding) * (rate in (30, 60))  # the rates that such rounding is known to blur
    return (fits and single >= 0.1, single - _SCATTER_COST * scatter / len(times) ** 0.5, fits), grid


def _fine_grid(times: Ints, rate: float | None) -> Grid:
    if rate is not None:
        (_, _, fits), grid = _fit(as_rate(rate), times)
        if not fits:
            raise PdcFilterError(f"the times do not fit {rate:g} rows a second; correct --rate, or leave it out")
        return grid
    if len(times) < 2:
        raise PdcFilterError("one time does not show the reporting rate; give --rate")
    steps = np.diff(times)
    short = np.quantile(steps, 0.2, method="lower")
    period = float(steps[(steps > 0.6 * short) & (steps < 1.4 * short)].mean()) / SECOND
    measured = Fraction(round(1 / period)) if period < 1 else Fraction(1, round(period))
    for rates in (USUAL_RATES, [measured] if Fraction(1, 3600) <= measured <= MAX_RATE else []):
        scores = [_fit(Fraction(candidate), times) for candidate in rates]
        (likely, _, _), grid = max(scores, key=lambda scored: scored[0], default=((False, 0.0, False), Grid(measured)))
        if likely and (len(times) < 30 or 0.7 < period * grid.rate < 1.3 or period == _HUNDREDTH):
            return grid
    raise PdcFilterError(f"the times, about {period:.4g} s apart, keep to no reporting rate; {_HINT}")


def _coarse_grid(time_ns: Ints, resolution_ns: int, rate: float | None) -> Grid:
    counts = np.unique(time_ns, return_counts=True)[1]
    if rate is None:
        inner = counts[1:-1] if len(counts) > 2 else counts[:0]
        if not len(inner):
            raise PdcFilterError("many rows share each time, which does not show the reporting rate; give --rate")
        full = inner[inner >= np.quantile(inner, 0.9, method="higher") - 1]
        measured = float(full.mean()) * SECOND / resolution_ns
        rate = next((usual for usual in USUAL_RATES if -0.02 < 1 - measured / usual < 0.1), None)
        if rate is None:
            raise PdcFilterError(f"rows share their times, at about {measured:.3g} a second; give --rate")
    backwards = bool(np.sign(np.diff(time_ns)).sum() < 0)
    habits = (True, False) if resolution_ns < SECOND else (False, True)  # fractions are rounded, and seconds cut
    grids = [Grid(as_rate(rate), 0.0, resolution_ns, True, rounded, backwards) for rounded in habits]

    def misfit(grid: Grid) -> tuple[int, int, bool]:
        slots = Placer(grid).place(time_ns, np.zeros(len(time_ns), dtype=np.int64))
        placed = slots[slots != NO_SLOT]
        return len(slots) - len(placed), int((abs(np.diff(placed)) != 1).sum()), placed.min() % grid.rate != 0

    return min(grids, key=misfit)


def find_grid(time_ns: Ints, repeats_differ: bool, rate: float | None) -> Grid:
    """The grid of one terminal's first times, in the order of the file.

    Args:
        repeats_differ: rows that share a time hold different values, so they are not copies.

    Raises:
        PdcFilterError: the times show no rate, or do not fit the one given.
    """
    times = np.unique(time_ns)
    resolution = _resolution_ns(times)
    shared = repeats_differ and (np.diff(time_ns) == 0).sum() > 0.1 * len(time_ns)
    if shared and resolution >= 10**7 and (len(times) < 2 or np.median(np.diff(times)) == resolution):
        if len(times) < 2 and rate is not None:
            resolution = min(resolution, SECOND if len(time_ns) <= rate else resolution)
        return _coarse_grid(time_ns, resolution, rate)
    grid = _fine_grid(times, rate)
    while resolution * grid.rate > SECOND:  # so few times that they are all round by chance
        resolution = min(resolution // 10, SECOND)
    return replace(grid, resolution_ns=resolution)
