"""The reporting rate that a column of times keeps to."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np

from pdc_filter.archive.formats.table.grid import NO_SLOT, TOLERANCE, USUAL_RATES, Grid, as_rate
from pdc_filter.archive.formats.table.options import MAX_RATE
from pdc_filter.archive.formats.table.read.placing import Placer
from pdc_filter.archive.formats.table.stamps import SECOND
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Ints

_ON_GRID = 0.95  # a wrong rate puts 72% of rows within the tolerance by chance
_HUNDREDTH = 0.01  # the shortest step of times with two decimals, which says nothing of the rate
_SCATTER_COST = 20  # with a dozen times, a scatter of a fifth of a slot outweighs any share of single steps
_HINT = "give --rate, or --time-column none with --rate to count rows"
_FEWEST_STEPS = 12  # true times rounded to milliseconds can take five equal steps in a row
_STEP_NOISE_NS = 300  # Unix seconds that have been through a float
_CLOCK_ERROR = 0.01  # a simulator's period is a whole number of its own steps, as 0.019998 s is
_STEP_ERROR = 0.05  # 0.016 for 1/60 is 4% short


def _resolution_ns(time_ns: Ints) -> int:
    steps = (60 * SECOND, *(10**power for power in range(9, -1, -1)))
    return next(step for step in steps if (time_ns % step == 0).mean() > 0.99)


def _fit(rate: Fraction, times: Ints) -> tuple[tuple[bool, float, bool], Grid]:
    """How well distinct, rising times suit a rate: whether it is likely, a score, and whether they fit it at all."""
    rest = Grid(rate).position(times)[1]
    phase = float(np.angle(np.exp(2j * np.pi * rest).mean()) / (2 * np.pi))
    error = (rest - phase + 0.5) % 1 - 0.5
    if (abs(error) <= TOLERANCE).any():
        phase += float(error[abs(error) <= TOLERANCE].mean())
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


def _is_rounded_period(step_ns: int, rate: Fraction) -> bool:
    """Whether the step is the period, rounded or cut to some decimals, and not the period itself."""
    period = SECOND / rate
    unit = math.gcd(step_ns, SECOND)
    last_digit = next(10**power for power in range(9, -1, -1) if unit % 10**power == 0)
    return 0 < abs(period - step_ns) < min(last_digit, _STEP_ERROR * period)


def _usual_step_ns(times: Ints) -> float:
    steps = np.diff(times)
    short = np.quantile(steps, 0.2, method="lower")
    return float(steps[(steps > 0.6 * short) & (steps < 1.4 * short)].mean())


def _stepped_grid(times: Ints, rate: float | None) -> Grid | None:
    """The grid of distinct, rising times whose steps are steady, but a little off the rate that they stand for."""
    if len(times) <= _FEWEST_STEPS:
        return None
    step_ns = _usual_step_ns(times)
    meant = as_rate(rate or min(USUAL_RATES, key=lambda usual: abs(usual * step_ns / SECOND - 1)))
    if abs(meant * step_ns / SECOND - 1) > _STEP_ERROR:
        return None
    off = scatter(replace(_fit(meant, times)[1], resolution_ns=_resolution_ns(times)), times)
    if not off:
        return None
    line = Grid(meant).following(times, step_ns)
    # The period may have been rounded, and then added over and over: from the start, or from each whole second.
    round_ns = int(round(step_ns, -3))
    is_rounded = bool(rate or SECOND % round_ns) and _is_rounded_period(round_ns, meant)  # 0.008 may be 125 a second
    if is_rounded or abs(meant * line.step_ns / SECOND - 1) < _CLOCK_ERROR:
        grids = [line, *[Grid(meant, step_ns=round_ns)] * (is_rounded and meant.denominator == 1)]
        fitting = (
            grid for grid in grids if 4 * scatter(replace(grid, resolution_ns=_resolution_ns(times)), times) < off
        )
        return next(fitting, None)
    return None


def scatter(grid: Grid, times: Ints) -> float:
    """How far the times lie from their slots beyond what rounding explains, in slots."""
    rest = grid.position(times)[1]
    error = float(np.quantile(abs(rest - np.rint(rest)), 0.9))
    return max(error - float(grid.rate) * max(grid.resolution_ns, _STEP_NOISE_NS) / SECOND, 0.0)


def _fine_grid(times: Ints, rate: float | None) -> Grid:
    if rate is not None:
        (_, _, fits), grid = _fit(as_rate(rate), times)
        if not fits:
            raise PdcFilterError(f"the times do not fit {rate:g} rows a second; correct --rate, or leave it out")
        return grid
    if len(times) < 2:
        raise PdcFilterError("one time does not show the reporting rate; give --rate")
    steps = np.diff(times)
    short, period = np.quantile(steps, 0.2, method="lower"), _usual_step_ns(times) / SECOND
    measured = Fraction(round(1 / period)) if period < 1 else Fraction(1, round(period))
    for rates in (USUAL_RATES, [measured], [as_rate(1 / period)] * bool(np.ptp(steps % short) == 0)):
        scores = [_fit(Fraction(each), times) for each in rates if Fraction(1, 3600) <= each <= MAX_RATE]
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
    grid = _stepped_grid(times, rate) or _fine_grid(times, rate)
    while resolution * grid.rate > SECOND:  # so few times that they are all round by chance
        resolution = min(resolution // 10, SECOND)
    return replace(grid, resolution_ns=resolution)


def steady_steps(time_ns: Ints, rate: float | None) -> int:
    """How many of the steps from each time to the next higher one are of one slot. It is 0 if they fit no rate."""
    times = np.unique(time_ns)
    try:
        slots = find_grid(times, False, rate).nearest(times) if len(times) > 1 else times
    except PdcFilterError:
        return 0
    return int(np.count_nonzero(np.diff(slots[slots != NO_SLOT]) == 1))
