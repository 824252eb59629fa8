"""Values that repeat exactly where they never used to: an exporter covering a gap, or a stalled input."""

from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.channels import Floats, Ints, Kind, Mask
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
        self._accepted: Floats = np.full(columns.count, np.nan)
        self._until = np.zeros(columns.count, dtype=np.int64)
        self._longest = columns.slots(ACCEPT_AFTER_S, at_least=MAX_WAIT_SLOTS + 1)
        self.active = False

    def examine(self, window: Window, final: bool) -> Repeats | None:
        """What is frozen at the cursor, or None if only later slots can tell. Changes nothing."""
        columns, row = self._columns, window.cursor
        now, before = window.values[row], window.values[row - 1]
        going_on = (now == self._value) & self._running(now, window.slot(row))
        same = now == before
        same &= same[columns.companion]
        if not (same & (self._habits.surprise > LIVELY)).any():
            return Repeats(going_on, np.zeros_like(going_on))
        rows = window.values[row - 1 : min(window.end, row + MAX_WAIT_SLOTS + 1)]
        length, weight = self._evidence(rows)
        fresh = length * weight >= CERTAIN
        could_be = (length == len(rows) - 1) & ((MAX_WAIT_SLOTS + 1) * weight >= CERTAIN) & ~fresh
        return None if could_be.any() and not final else Repeats(going_on | fresh, fresh)

    def accept(self, repeats: Repeats, window: Window) -> list[Finding]:
        """Act on what `examine` found."""
        row = window.cursor
        now, slot = window.values[row], window.slot(row)
        if not (self.active or repeats.frozen.any()):
            return []
        self._until[repeats.fresh] = slot + self._longest
        expired, running = slot >= self._until, self._running(now, slot)
        np.copyto(self._accepted, self._value, where=expired & ~np.isnan(self._value))
        self._value = np.where(repeats.frozen, now, np.where(np.isnan(now) & running, self._value, np.nan))
        self.active = not np.isnan(self._value).all()
        window.condemn(row, repeats.frozen)
        pmus = numbers(self._columns.any(repeats.fresh))
        return [Finding(slot, Cause.FROZEN, pmus)] if pmus else []

    def _running(self, now: Floats, slot: int) -> Mask:
        """(channels,) runs not yet over. One that moves ends its PMU's, as the rest may be constant by nature."""
        columns = self._columns
        thawed = columns.any((np.abs(now - self._value) > 0) & ~columns.is_dfreq)
        return (slot < self._until) & ~thawed[columns.pmu]

    def _evidence(self, rows: Floats) -> tuple[Ints, Floats]:
        """(channels,) for how many slots of `rows[1:]` each block or phasor repeats `rows[0]`, and how surprisingly."""
        columns, pmu = self._columns, self._columns.pmu
        run = np.logical_and.accumulate(rows[1:] == rows[0], axis=0).sum(axis=0)
        measured = ~np.isnan(rows[:2]).any(axis=0) & ~columns.is_dfreq
        dead = columns.neighbourhood.dead(rows[1]) & columns.is_phasor
        surprise = self._habits.surprise * (measured & ~dead[columns.companion] & (rows[1] != self._accepted))
        at_nominal = columns.any(columns.is_freq & (rows[1] == columns.nominal_hz))
        surprise[at_nominal[pmu] & columns.is_angle] = 0.0  # there an angle may well stand still

        block_run = np.full(columns.pmu_count, len(rows))
        np.minimum.at(block_run, pmu[measured], run[measured])
        strongest = np.zeros(columns.pmu_count * len(Kind))
        own = np.where(self._habits.tied, 0.0, surprise)
        np.maximum.at(strongest, pmu * len(Kind) + columns.kind, own)  # the phases of a circuit are one witness
        block_weight = strongest.reshape(-1, len(Kind)).sum(axis=1)

        # One phasor among moving ones is weaker evidence: only its duller half counts, and never for a slot or two.
        phasor_run = np.minimum(run, run[columns.partner]) * columns.is_phasor
        phasor_weight = np.minimum(np.minimum(surprise, surprise[columns.partner]), CERTAIN / MAX_WAIT_SLOTS)
        whole = block_run[pmu] > 0
        length = np.where(whole, block_run[pmu] * (run > 0), phasor_run)
        return length, np.where(whole, block_weight[pmu], phasor_weight)
