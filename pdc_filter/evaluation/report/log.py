"""Collects what a report needs from a repaired stream, chunk by chunk."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pdc_filter.evaluation.accuracy import LIMIT_PERCENT
from pdc_filter.evaluation.applications import HIGHEST_PER_UNIT
from pdc_filter.evaluation.lengths import LABELS, length_class
from pdc_filter.evaluation.report.longest import LongestRepairs, Repair, Samples
from pdc_filter.evaluation.report.tallies import Calendar, Runs, Spans, Timeline
from pdc_filter.recovery.channels import Channels, Floats, Ints, Kind, Mask


class Availability(NamedTuple):
    """Per PMU. A block is available when it has a value for every channel that the PMU has ever given.

    Attributes:
        before, after: (pmus,) slots with an available block, without and with the estimates.
        gaps: (pmus, classes) gaps before repair, by the classes of `lengths.LABELS`.
        longest_gap: (pmus,) in slots.
        timeline_before, timeline_after: (stretches, pmus) the share available in equal stretches of time.
    """

    before: Ints
    after: Ints
    gaps: Ints
    longest_gap: Ints
    timeline_before: Floats
    timeline_after: Floats


class RepairLog:
    """Availability, gap lengths and the longest repairs of one stream. Its memory does not grow with the stream.

    Attributes:
        name: what to call the stream when a report has several.
        slots: the slots from the first one added to the last, absent ones included.
        files: those that it came from, where a report has several.
        calendar: dates a position.
        filled_in_part: blocks that got estimates, and still lack a value.
        came_modified: blocks that had STAT bit 9 before this repair. They do not count as available before.
        bounded_voltages, sure_voltages: estimates with a bound, and those whose bound is within the TVE limit.
    """

    def __init__(
        self, channels: Channels, pmu_names: Sequence[str], channel_names: Sequence[str], name: str = ""
    ) -> None:
        self.channels, self.name, self.slots = channels, name, 0
        self.pmu_names, self.channel_names = list(pmu_names), list(channel_names)
        self.files: list[str] = []
        self.calendar = Calendar()
        self.bounded_voltages = self.sure_voltages = 0
        self.filled_in_part = self.came_modified = 0
        self._highest_voltage = 0.0
        pmus = channels.pmu_count
        self._last_slot: int | None = None
        self._seen = np.zeros(len(channels), dtype=bool)
        self._before, self._after, self._runs = Timeline(pmus), Timeline(pmus), Runs(pmus)
        self._gaps, self._longest_gap = np.zeros((pmus, len(LABELS)), dtype=np.int64), np.zeros(pmus, dtype=np.int64)
        self._repairs = LongestRepairs(channels)
        self._by_pmu = np.argsort(channels.pmu, kind="stable")
        self._owners, self._firsts = np.unique(channels.pmu[self._by_pmu], return_index=True)

    def add(
        self,
        slots: Ints,
        values: Floats,
        estimated: Mask,
        bounds: Floats | None = None,
        truth: Floats | None = None,
        modified: Mask | None = None,
    ) -> None:
        """Add the next chunk.

        Args:
            slots: (slots,) those left out count as missing; one that goes back is taken to follow the last.
            values: (slots, channels) after repair, NaN where still missing.
            estimated: (slots, channels) which values are estimates.
            bounds: (slots, channels) their 95% bounds: percent TVE for a phasor, Hz for FREQ.
            truth: (slots, channels) the measurements that were withheld, if any.
            modified: (slots, pmus) the blocks that have STAT bit 9 after repair, if that is known.
        """
        if not len(slots):
            return
        steps = np.diff(slots, prepend=slots[0] - 1 if self._last_slot is None else self._last_slot).clip(min=1)
        positions = self.slots - 1 + np.cumsum(steps)
        self._last_slot, self.slots = int(slots[-1]), int(positions[-1]) + 1
        self.calendar.add(positions, slots)
        self._note_voltages(values, estimated, bounds)

        present = np.isfinite(values)
        seen = np.logical_or.accumulate(present, axis=0) | self._seen
        self._seen = seen[-1].copy()
        repaired = self._any(estimated & present)
        after = self._any(present) & ~self._any(seen & ~present)
        before = after & ~repaired
        came_modified = before & (False if modified is None else modified)
        self.came_modified += int(np.count_nonzero(came_modified))
        self.filled_in_part += int(np.count_nonzero(repaired & ~after))
        self._before.add(positions, before & ~came_modified)
        self._after.add(positions, after)

        holes = np.flatnonzero(steps > 1)  # each becomes one row, however long it is
        starts = np.insert(positions, holes, (positions - steps + 1)[holes])
        _count(self._runs.add(starts, np.insert(~before, holes, True, axis=0)), self._gaps, self._longest_gap)
        self._repairs.track(starts, np.insert(repaired, holes, False, axis=0))
        self._repairs.keep(Samples(positions, values, estimated, bounds, truth))

    def availability(self) -> Availability:
        gaps, longest = self._gaps.copy(), self._longest_gap.copy()
        _count(self._runs.unfinished(self.slots), gaps, longest)
        before, after = self._before, self._after
        return Availability(
            before.totals(), after.totals(), gaps, longest, before.shares(self.slots), after.shares(self.slots)
        )

    def longest_repairs(self) -> list[Repair]:
        return self._repairs.repairs(self.slots)

    def goes_on_at(self, slot: int) -> bool:
        """Whether a file that starts at this slot follows what has been added. Exports often repeat their last row."""
        return self._last_slot is None or slot > self._last_slot - self.channels.rate

    def time_s(self, position: int) -> float:
        """Unix time, by the recording's timestamps."""
        return self.calendar.slot(position) / self.channels.rate

    @property
    def is_per_unit(self) -> bool:
        """Magnitudes come in volts and amperes, unless the file gave them per unit."""
        return 0 < self._highest_voltage < HIGHEST_PER_UNIT

    def _note_voltages(self, values: Floats, estimated: Mask, bounds: Floats | None) -> None:
        is_voltage = self.channels.kind == Kind.V_MAG
        highest = np.fmax.reduce(values[:, is_voltage], axis=None, initial=self._highest_voltage)
        self._highest_voltage = float(highest)
        if bounds is not None:
            own = bounds[estimated & is_voltage]
            self.bounded_voltages += int((own > 0).sum())
            self.sure_voltages += int(((own > 0) & (own <= LIMIT_PERCENT)).sum())

    def _any(self, mask: Mask) -> Mask:
        """(slots, channels) to (slots, pmus)."""
        blocks = np.zeros((len(mask), self.channels.pmu_count), dtype=bool)
        blocks[:, self._owners] = np.logical_or.reduceat(mask[:, self._by_pmu], self._firsts, axis=1)
        return blocks


def _count(spans: Spans, gaps: Ints, longest: Ints) -> None:
    lengths = spans.stop - spans.start
    np.add.at(gaps, (spans.pmu, length_class(lengths)), 1)
    np.maximum.at(longest, spans.pmu, lengths)
