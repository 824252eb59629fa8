"""Estimates merged into rows, as `stat_policy` decides.

A row differs from a frame in one way: a file may not say whose STAT covers an analog or a digital. Such a value is
never replaced, so that one PMU's flag cannot cost another's measurement. It is held only where its cell is empty.
"""

from collections import deque
from dataclasses import fields
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from pdc_filter.archive.content import Chunk, carried_forward
from pdc_filter.archive.density import Density
from pdc_filter.archive.recording import RowRecording
from pdc_filter.archive.repair.accounts import Repaired, Terms
from pdc_filter.conditioning import stat_policy
from pdc_filter.recovery.channels import Floats, Ints, Mask

Number = TypeVar("Number", bound=np.generic)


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

    `before` is the end of the previous file, which says what the first rebuilt rows inherit.
    """

    def __init__(self, recording: RowRecording, terms: Terms, before: Chunk | None = None) -> None:
        self._recording = recording
        self._catalog = catalog = recording.catalog
        self._passed = stat_policy.passed_codes(terms.pass_codes)
        self._estimate_code = terms.estimate_code
        self._density = Density(catalog.channels.rate)
        self._waiting: deque[Chunk] = deque()
        self._owners = np.array([extra.pmu for extra in catalog.extras], np.int64)
        self._is_covered = np.array([extra.is_covered for extra in catalog.extras], bool)
        self._has_extras = np.isin(np.arange(len(catalog.pmu_names)), self._owners[self._is_covered])
        self._last = catalog.absent(np.zeros(1, np.int64))  # of each column, what the next rows would hold
        if before:
            self._lasting(before, np.ones(len(before), bool), catalog.any_per_pmu(np.isfinite(before.values)))

    def hold(self, chunk: Chunk) -> None:
        self._waiting.append(chunk)
        self._density.add(chunk.slots)

    def release(self, fills: Fills) -> Repaired | None:
        """The rows that these fills complete, if there are any."""
        parts = [self._catalog.absent(np.zeros(0, np.int64))]
        while self._waiting and self._waiting[0].slots[0] <= fills.upto:
            chunk = self._waiting.popleft()
            cut = int(chunk.slots.searchsorted(fills.upto, "right"))
            parts.append(chunk[:cut])
            if cut < len(chunk):
                self._waiting.appendleft(chunk[cut:])
        recorded = Chunk.joined(parts)
        rows = self._merge(recorded, fills) if len(recorded) or len(fills.slots) else None
        return rows if rows and len(rows.chunk) else None

    def finish(self) -> None:
        """Raises PdcFilterError if nearly every slot had to be invented."""
        self._recording.require_dense(self._density)

    def _merge(self, recorded: Chunk, fills: Fills) -> Repaired:
        catalog, pmu = self._catalog, self._catalog.channels.pmu
        chunk, received = self._with_rows_for(recorded, fills.slots)
        lost = np.broadcast_to(~received[:, None], chunk.stat.shape)
        has_values = catalog.any_per_pmu(np.isfinite(chunk.values))
        measured = np.isfinite(catalog.trusted(chunk))
        lasting = self._lasting(chunk, received, has_values)

        filled = chunk.slots.searchsorted(fills.slots)
        chunk.estimated[filled] = np.isfinite(fills.values)
        offered = catalog.any_per_pmu(chunk.estimated)
        passed = stat_policy.is_passed(chunk.stat, self._passed) & ~lost
        stat, repaired, held = stat_policy.decide(
            chunk.stat, lost, offered & ~passed, lasting.stat, self._has_extras, self._estimate_code
        )

        chunk.stat[:] = stat
        chunk.estimated[~repaired[:, pmu]] = False
        chunk.values[held[:, pmu]] = np.nan
        chunk.values[chunk.estimated] = fills.values[chunk.estimated[filled]]
        if fills.bounds is not None:
            chunk.bounds[chunk.estimated] = fills.bounds[chunk.estimated[filled]]
        was_empty = (lost | repaired & ~has_values)[:, self._owners] & np.isnan(chunk.extras)
        np.copyto(chunk.extras, lasting.extras, where=was_empty | held[:, self._owners] & self._is_covered)
        chunk.time_quality[:] = lasting.time_quality

        kept = received | repaired.any(axis=1)
        return (
            Repaired(chunk, received, measured) if kept.all() else Repaired(chunk[kept], received[kept], measured[kept])
        )

    def _with_rows_for(self, recorded: Chunk, slots: Ints) -> tuple[Chunk, Mask]:
        """The rows, with absent ones for the slots that they lack; and which were received."""
        chunk = self._catalog.absent(np.union1d(recorded.slots, slots))
        own = chunk.slots.searchsorted(recorded.slots)
        for name in (field.name for field in fields(Chunk) if field.name not in ("estimated", "bounds")):
            getattr(chunk, name)[own] = getattr(recorded, name)
        received = np.zeros(len(chunk), bool)
        received[own] = True
        return chunk, received

    def _lasting(self, chunk: Chunk, received: Mask, has_values: Mask) -> "_Lasting":
        """What each of the next rows would hold from those up to it."""
        usable = has_values & ~stat_policy.is_flagged(chunk.stat)
        is_sound = np.where(
            self._is_covered, usable[:, self._owners], has_values[:, self._owners] | np.isfinite(chunk.extras)
        )
        return _Lasting(
            _newest(chunk.stat, usable, self._last.stat),
            _newest(chunk.extras, is_sound, self._last.extras),
            _newest(chunk.time_quality, received, self._last.time_quality),
        )


class _Lasting(NamedTuple):
    """As in `Chunk`."""

    stat: stat_policy.Words
    extras: Floats
    time_quality: NDArray[np.uint8]


def _newest(values: NDArray[Number], counts: Mask, last: NDArray[Number]) -> NDArray[Number]:
    """Down each column, the newest value that `counts`. `last` is one row that stands above, and is moved on."""
    newest = carried_forward(values, counts, last[0])
    last[:] = newest[-1]
    return newest
