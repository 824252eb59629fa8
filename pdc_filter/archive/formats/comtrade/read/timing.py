"""When each sample was taken.

A record can say so twice: by a rate and the samples' numbers, and by their timestamps. Timestamps are believed where
the two agree, since only they show where rows are absent. Where they disagree, the one that gives a rate which PMUs use
is believed. If both do, the user must say.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from pdc_filter.archive.formats.comtrade.header import Header
from pdc_filter.archive.formats.comtrade.samples import NO_STAMP, Rows
from pdc_filter.archive.formats.table import TableOptions
from pdc_filter.archive.formats.table.grid import USUAL_RATES, as_rate
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Floats, Ints

_RATE_TOLERANCE = 0.02  # timestamps that step within this of a rate agree with it
_LONGEST_STEP_SLOTS = 2**40
_FASTEST_RATE = 1e7


@dataclass(frozen=True)
class Timing:
    """How a record's samples become slots.

    Attributes:
        stamped: the timestamps, and not the sample numbers, time the record.
        past_slot_s: how long after its slot the first sample was taken.
        remark: what was overruled.
    """

    rate: float
    stamped: bool
    first_slot: int
    tick_s: float
    past_slot_s: float
    remark: str

    def slotted(self, blocks: Iterable[Rows]) -> Iterator[tuple[Ints, Rows]]:
        """Each step is rounded by itself, so timestamps that drift (33333 us at 30/s) or overflow do no harm."""
        slot = self.first_slot - 1
        number = stamp = np.nan
        for rows in blocks:
            steps = np.diff(rows.numbers, prepend=number)
            steps[~(steps >= 1)] = 1
            if self.stamped:
                ticks = np.diff(rows.stamps, prepend=stamp)
                ticks[ticks < -NO_STAMP // 2] += NO_STAMP + 1
                steps = np.where(np.isnan(ticks), steps, np.rint(ticks * self.tick_s * self.rate))
            if (wrong := (steps < 1) | (steps > _LONGEST_STEP_SLOTS)).any():
                raise PdcFilterError(
                    f"the time of sample {rows.numbers[wrong][0]:.0f} does not follow the one before at "
                    f"{self.rate:g} a second; correct --rate, or count the samples with --time-column none"
                )
            slots = slot + np.cumsum(steps.astype(np.int64))
            slot, number, stamp = slots[-1], rows.numbers[-1], rows.stamps[-1]
            yield slots, rows


def find_timing(header: Header, first: Rows, options: TableOptions) -> Timing:
    """From the `first` block of samples. Raises PdcFilterError if the rate is in doubt."""
    if len(set(header.rates)) > 1:
        raise PdcFilterError("its sampling rate changes part-way; export each stretch as a record of its own")
    stated = header.rates[0] if header.rates else None
    shown = None if (options.time_column or "").lower() == "none" else _rate_of(first.stamps, header.tick_s)
    rate = options.rate or _believed(stated, shown)
    if not rate or not rate < _FASTEST_RATE or not as_rate(rate):
        raise PdcFilterError("it has neither a sampling rate nor timestamps that advance; give --rate")
    stamped = shown is not None and (stated is None or _agree(shown, rate))
    lead_s = np.nan_to_num(first.stamps[0]) * header.tick_s if stamped else 0.0
    if abs(lead_s) > NO_STAMP:
        raise PdcFilterError("its first timestamp is centuries from its start; give --time-column none and --rate")
    position = Fraction(header.start_ns + round(lead_s * 1e9), 10**9) * as_rate(rate)
    first_slot = round(position)
    remark = ""
    if stated and not _agree(stated, rate):
        remark = f"not the {stated:g} that it states"
    elif shown and not _agree(shown, rate):
        remark = f"though its timestamps show {shown:.6g}"
    return Timing(float(as_rate(rate)), stamped, first_slot, header.tick_s, float(position - first_slot) / rate, remark)


def _agree(one: float, other: float) -> bool:
    return abs(one / other - 1) < _RATE_TOLERANCE


def _believed(stated: float | None, shown: float | None) -> float | None:
    if stated is None or shown is None or shown not in USUAL_RATES:
        return stated or shown
    if stated in USUAL_RATES and stated != shown:
        raise PdcFilterError(
            f"it states {stated:g} samples a second, but its timestamps show {shown:g}; say which is right with --rate"
        )
    return shown


def _rate_of(stamps: Floats, tick_s: float) -> float | None:
    """Samples a second by the timestamps, leaving out the holes; a whole number or period if that is within 0.1%."""
    steps = np.diff(stamps)
    steps = steps[steps > 0]
    if 2 * len(steps) < len(stamps):
        return None
    steps = steps[steps < 1.5 * np.quantile(steps, 0.1, method="lower")]
    period_s = float(steps.mean()) * tick_s
    if not 1 / _FASTEST_RATE < period_s < NO_STAMP:
        return None
    whole = round(1 / period_s) if period_s < 4 / 3 else 1 / round(period_s)
    if abs(whole * period_s - 1) < 1e-3 + 1 / (steps.sum() + 100):
        return whole
    return _rounded_from(period_s) or 1 / period_s


def _rounded_from(period_s: float) -> int | None:
    """The usual rate of a writer that adds a whole number of milliseconds each time, as 33 for 30 a second."""
    period_ms = round(1000 * period_s, 6)
    if period_ms % 1 or period_ms < 8:
        return None
    return next((rate for rate in USUAL_RATES if abs(1000 / rate - period_ms) < 1), None)
