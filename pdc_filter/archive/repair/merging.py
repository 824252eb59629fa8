"""Estimates merged into the rows of a table or a COMTRADE record, under the STAT rules that frames follow."""

from collections import deque
from collections.abc import Iterator
from dataclasses import fields
from typing import NamedTuple

import numpy as np

from c37118 import Stat
from pdc_filter.archive.content import LASTING_STATES, Catalog, Chunk, Words
from pdc_filter.archive.repair.outcome import Outcome, Reason, Tallier
from pdc_filter.conditioning.stat_policy import CODE_SHIFT, DATA_ERROR_BITS
from pdc_filter.recovery.channels import Floats, Ints, Mask

_FILLER = 0xFFFF


class Fills(NamedTuple):
    """Estimates for increasing `slots`. No more will come for any slot up to `upto`.

    `values` and `bounds` are (slots, channels); a value is NaN where there is none.
    """

    slots: Ints
    values: Floats
    bounds: Floats | None
    upto: int

    def only(self, rows: Mask) -> "Fills":
        bounds = None if self.bounds is None else self.bounds[rows]
        return Fills(self.slots[rows], self.values[rows], bounds, self.upto)


class Merger:
    """Holds rows until their estimates are known. In what it gives back, `estimated` has only the new ones.

    `before` is the end of the previous file, which says what the first rebuilt rows inherit. Blocks with one
    of the `pass_codes` in STAT bits 15-14 take no estimates.
    """

    def __init__(
        self,
        catalog: Catalog,
        outcome: Outcome,
        before: Chunk | None = None,
        pass_codes: frozenset[int] = frozenset(),
        usual_reason: Reason = Reason.TOO_LONG,
    ) -> None:
        self._pass_codes = sorted(pass_codes)
        self._catalog, self._outcome = catalog, outcome
        self._tallier = Tallier(outcome, catalog, int(before.slots[-1]) if before else None, usual_reason)
        self._held: deque[Chunk] = deque()
        self._last = before[-1:] if before else catalog.absent(np.zeros(1, np.int64))
        self._usable: Words = np.zeros(len(catalog.pmu_names), np.uint16)
        if before:
            self._usable = self._usable_stat(before.stat)[-1]

    def hold(self, chunk: Chunk) -> None:
        self._held.append(chunk)
        self._outcome.frames += len(chunk)

    def release(self, fills: Fills) -> Iterator[Chunk]:
        """The rows that these fills complete."""
        upto = fills.upto
        parts = [self._catalog.absent(np.zeros(0, np.int64))]
        while self._held and self._held[0].slots[0] <= upto:
            chunk = self._held.popleft()
            cut = int(chunk.slots.searchsorted(upto, "right"))
            parts.append(chunk[:cut])
            if cut < len(chunk):
                self._held.appendleft(chunk[cut:])
        recorded = Chunk.joined(parts)
        if len(recorded) or len(fills.slots):
            yield self._merge(recorded, fills)

    def finish(self) -> None:
        self._tallier.finish()

    def _merge(self, recorded: Chunk, fills: Fills) -> Chunk:
        catalog = self._catalog
        chunk = catalog.absent(np.union1d(recorded.slots, fills.slots))
        own, filled = chunk.slots.searchsorted(recorded.slots), chunk.slots.searchsorted(fills.slots)
        for name in (field.name for field in fields(Chunk) if field.name != "estimated"):
            getattr(chunk, name)[own] = getattr(recorded, name)
        received = np.zeros(len(chunk), bool)
        received[own] = True
        chunk.estimated[filled] = np.isfinite(fills.values)
        passed = np.isin(chunk.stat >> CODE_SHIFT, self._pass_codes) & received[:, None]
        chunk.estimated[passed[:, catalog.channels.pmu]] = False
        touched = catalog.any_per_pmu(chunk.estimated)
        # A block that is about to look usable must not keep flagged values.
        np.copyto(chunk.values, catalog.trusted(chunk), where=touched[:, catalog.channels.pmu])
        chunk.values[chunk.estimated] = fills.values[chunk.estimated[filled]]
        if fills.bounds is not None:
            chunk.bounds[chunk.estimated] = fills.bounds[chunk.estimated[filled]]
        self._mark(chunk, received, touched)
        self._hold_extras(chunk, received)
        times_s, missing = chunk.slots / catalog.channels.rate, np.isnan(catalog.trusted(chunk))
        self._tallier.add(chunk.slots, times_s, received, chunk.estimated, missing)
        return chunk

    def _usable_stat(self, stat: Words) -> Words:
        """(rows, pmus) each PMU's newest STAT that was not flagged."""
        newest = np.maximum.accumulate(np.where(stat & DATA_ERROR_BITS, 0, np.arange(1, len(stat) + 1)[:, None]))
        usable: Words = np.take_along_axis(np.r_[self._usable[None], stat], newest, axis=0)
        return usable

    def _mark(self, chunk: Chunk, received: Mask, touched: Mask) -> None:
        usable = self._usable_stat(chunk.stat)
        self._usable = usable[-1]
        is_absent = ~received[:, None] | (chunk.stat == _FILLER)
        kept = np.where(is_absent, usable & LASTING_STATES, chunk.stat & (_FILLER ^ DATA_ERROR_BITS))
        np.copyto(chunk.stat, kept | int(Stat.DATA_MODIFIED), where=touched)

    def _hold_extras(self, chunk: Chunk, received: Mask) -> None:
        newest = np.maximum.accumulate(np.where(received, np.arange(1, len(chunk) + 1), 0))
        chunk.extras[:] = np.r_[self._last.extras, chunk.extras][newest]
        chunk.time_quality[:] = np.r_[self._last.time_quality, chunk.time_quality][newest]
        self._last = chunk[np.array([-1])]
