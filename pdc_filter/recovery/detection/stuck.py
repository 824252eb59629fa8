"""Values that repeat exactly where they never used to: an exporter covering a gap, or a stalled input."""

from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.channels import Floats, Kind, Mask
from pdc_filter.recovery.detection.columns import Columns, numbers
from pdc_filter.recovery.detection.habits import CERTAIN, Habits
from pdc_filter.recovery.detection.verdicts import MAX_WAIT_SLOTS, Cause, Finding
from pdc_filter.recovery.detection.window import Window

LIVELY = 2.5  # the surprise of a channel that repeats in under 8% of slots; quantised ones say nothing by repeating
ACCEPT_AFTER_S = 5.0  # longer than any gap worth estimating: by then the constant is the channel's new habit


class Repeats(NamedTuple):
    """(channels,) masks: values frozen in this slot, and those among them that begin a run."""

    frozen: Mask
    fresh: Mask


class Stuck:
    """Follows runs of frozen values."""

    def __init__(self, columns: Columns, habits: Habits) -> None:
        self._columns, self._habits = columns, habits
        self._value: Floats = np.full(columns.count, np.nan)
        self._until = np.zeros(columns.count, dtype=np.int64)
        self._longest = columns.slots(ACCEPT_AFTER_S, at_least=MAX_WAIT_SLOTS + 1)
        self.active = False

    def examine(self, window: Window, final: bool) -> Repeats | None:
        """What is frozen at the cursor, or None if only later slots can tell. Changes nothing."""
        columns, row = self._columns, window.cursor
        now, before = window.values[row], window.values[row - 1]
        going_on = (now == self._value) & (window.slot(row) < self._until)
        same = (now == before) & ~(columns.is_magnitude & (now == 0))[columns.phasor]
        fresh = np.zeros(columns.count, dtype=bool)
        for pmu in numbers(columns.any(same & same[columns.companion] & (self._habits.surprise > LIVELY))):
            found = self._fresh_in(pmu, window, final)
            if found is None:
                return None
            fresh[columns.of_pmu[pmu]] = found
        return Repeats(going_on | fresh, fresh)

    def accept(self, repeats: Repeats, window: Window) -> list[Finding]:
        """Act on what `examine` found."""
        row = window.cursor
        now, slot = window.values[row], window.slot(row)
        self._until[repeats.fresh] = slot + self._longest
        expired = slot >= self._until
        self._habits.surprise[expired & (now == self._value)] = 0.0
        self._value = np.where(repeats.frozen, now, np.where(np.isnan(now) & ~expired, self._value, np.nan))
        self.active = not np.isnan(self._value).all()
        window.condemn(slice(row, row + 1), repeats.frozen)
        pmus = numbers(self._columns.any(repeats.fresh))
        return [Finding(slot, Cause.FROZEN, pmus)] if pmus else []

    def _fresh_in(self, pmu: int, window: Window, final: bool) -> Mask | None:
        """Which of a PMU's channels start a run too long to be chance."""
        columns = self._columns
        own = columns.of_pmu[pmu]
        rows = window.values[window.cursor - 1 : min(window.end, window.cursor + MAX_WAIT_SLOTS + 1), own]
        run = np.logical_and.accumulate(rows[1:] == rows[0], axis=0).sum(axis=0)
        measured = ~np.isnan(rows[:2]).any(axis=0) & ~columns.is_dfreq[own]
        surprise = self._habits.surprise[own] * measured
        if (rows[1, columns.is_freq[own]] == columns.nominal_hz).any():
            surprise = np.minimum(surprise, CERTAIN / 2)  # at nominal frequency an angle may well stand still
        if run[measured].all():
            strongest = np.zeros(len(Kind))
            np.maximum.at(strongest, columns.kind[own], surprise)  # the phases of one circuit are one witness
            length, weight = np.full(len(own), run[measured].min()), np.full(len(own), strongest.sum())
        else:
            other = np.searchsorted(own, columns.partner[own])
            length = np.minimum(run, run[other]) * columns.is_phasor[own]
            # One phasor among moving ones is weaker evidence, so only its duller half counts.
            weight = np.minimum(np.minimum(surprise, surprise[other]), CERTAIN / MAX_WAIT_SLOTS)
        certain: Mask = (length * weight >= CERTAIN) & (run > 0)
        could_be = (length == len(rows) - 1) & ((MAX_WAIT_SLOTS + 1) * weight >= CERTAIN) & ~certain
        return None if could_be.any() and not final else certain
