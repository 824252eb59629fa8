"""The one accountant of a repair. It reads what goes to the output, whichever command and format made it.

It counts into an `Outcome`, from which the summary is printed, and shows the same rows to a report.
"""

import heapq
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from c37118 import ConfigFrame, FrameType
from c37118.framing import type_of
from c37118.many import times_of
from pdc_filter.archive.content import Catalog, Chunk, Completeness, Entry
from pdc_filter.archive.frames.decoding import FrameDecoder, located
from pdc_filter.archive.repair.outcome import GAPS_KEPT, EmptyGap, Outcome, Reason
from pdc_filter.conditioning import stat_policy
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Ints, Mask

ChunkObserver = Callable[[str, Catalog, Chunk], None]
"""Is given a stream's label, its catalog, and its next chunk, which has NaN wherever a value is still unusable.

A value that was only denoised is not `estimated` there, but has its bound.
"""

_WHOLE, _EMPTY, _PASSED = range(3)  # the states of a block after repair
_FEWEST_JUDGED = 20  # timestamps, to tell whether they fit their rate


@dataclass(frozen=True)
class Terms:
    """What a repair was asked to do, as far as marking and explaining its result needs.

    Attributes:
        pass_codes: values of STAT bits 15-14 whose blocks take no estimates.
        estimate_code: those bits in a block with estimates.
        is_causal: it fills the start of a longer gap, and nothing before a PMU's first measurement.
        limits_every_gap: --max-tve was given, so it may also stop the filling of a short gap.
    """

    pass_codes: frozenset[int]
    estimate_code: int
    max_gap_s: float
    max_outage_s: float
    is_causal: bool = False
    limits_every_gap: bool = False
    denoise: bool = False


class Repaired(NamedTuple):
    """Rows after repair; (rows,) which of them the input had, and (rows, channels) the values that it had usable."""

    chunk: Chunk
    received: Mask
    measured: Mask


class Accountant:
    """Of one stream with one set of channels. `previous` is the slot before its first, if that is known."""

    def __init__(
        self,
        outcome: Outcome,
        label: str,
        catalog: Catalog,
        terms: Terms,
        observer: ChunkObserver | None,
        previous: int | None,
    ) -> None:
        self.catalog = catalog
        self.previous = previous
        self._outcome = outcome
        self._label = label
        self._terms = terms
        self._observer = observer
        self._passed = stat_policy.passed_codes(terms.pass_codes)
        self._completeness = Completeness(catalog)
        pmus = len(catalog.pmu_names)
        self._has_measured = np.zeros(pmus, bool)
        self._states = np.zeros(pmus, np.int8)
        self._opened = np.zeros(pmus, np.int64)  # the slot at which each PMU's state began
        self._last_sound = np.full(pmus, -1 if previous is None else previous)  # its newest that needed no repair
        self._sound_before = self._last_sound.copy()  # the same, when its state began
        self._is_fresh = previous is None
        self._first = 0
        self._opened_stamp = np.zeros(pmus, np.int64)  # the slot that the timestamps gave then

    def add(self, rows: Repaired, slots: Ints | None = None) -> None:
        """`slots` number the rows, where the chunk's own do not increase."""
        chunk, catalog, outcome = rows.chunk, self.catalog, self._outcome
        slots = chunk.slots if slots is None else slots
        if self.previous is None:
            self._first, self.previous = int(slots[0]), int(slots[0]) - 1
            self._last_sound[:] = self.previous
        skipped = np.diff(slots, prepend=self.previous) - 1
        self.previous = int(slots[-1])

        values = catalog.delivered(chunk)
        missing = np.isnan(values)
        filled = chunk.estimated & ~rows.measured if self._terms.denoise else chunk.estimated
        self._has_measured[catalog.channels.pmu[~missing.all(axis=0)]] = True
        lacking, touched = self._completeness.lacking(missing), catalog.any_per_pmu(filled)
        is_made = ~rows.received & touched.any(axis=1)
        is_partial = (lacking & self._has_measured).any(axis=1)
        outcome.lost += int(skipped.sum()) + int(np.count_nonzero(~rows.received))
        outcome.rebuilt += int(np.count_nonzero(is_made & ~is_partial))
        outcome.partly_rebuilt += int(np.count_nonzero(is_made & is_partial))
        outcome.estimated += int(np.count_nonzero(touched & ~lacking))
        outcome.partly_filled += int(np.count_nonzero(touched & lacking))
        outcome.unfilled += int(np.count_nonzero(lacking)) + int(skipped.sum()) * lacking.shape[1]
        stat = chunk.stat
        if self._terms.denoise:
            denoised = catalog.any_per_pmu(chunk.estimated) & ~touched
            outcome.denoised += int(np.count_nonzero(denoised & ~lacking))
            stat = np.where(denoised, stat & ~np.uint16(stat_policy.MODIFIED), stat)

        is_passed = stat_policy.is_passed(chunk.stat, self._passed) & rows.received[:, None] & ~touched
        states = (lacking * np.where(is_passed, _PASSED, _EMPTY)).astype(np.int8)
        sound = np.where(lacking | touched, self._last_sound, slots[:, None])
        holes = np.flatnonzero(skipped)  # each becomes one row, however long it is
        sound = np.maximum.accumulate(np.insert(sound, holes, self._last_sound, axis=0))
        starts, stamps = (np.insert(each, holes, (each - skipped)[holes]) for each in (slots, chunk.slots))
        self._follow(starts, stamps, np.insert(states, holes, _EMPTY, axis=0), sound)
        self._last_sound = sound[-1]
        if self._observer:
            self._observer(self._label, catalog, replace(chunk, values=values, estimated=filled, stat=stat))

    def finish(self) -> None:
        if self.previous is not None:
            end = np.array([self.previous + 1])
            self._follow(end, end, np.zeros_like(self._states)[None], self._last_sound[None])

    def _follow(self, slots: Ints, stamps: Ints, states: NDArray[np.int8], sound: Ints) -> None:
        changes = np.diff(states, axis=0, prepend=self._states[None]) != 0
        for row in np.flatnonzero(changes.any(axis=1)):
            stop, changed = int(slots[row]), changes[row]
            alike: dict[tuple[int, int, Reason], list[str]] = {}
            for pmu in np.flatnonzero(changed & (self._states != _WHOLE)).tolist():
                alike.setdefault(
                    (int(self._opened[pmu]), int(self._opened_stamp[pmu]), self._reason(pmu, stop)), []
                ).append(self.catalog.pmu_names[pmu])
            for (start, stamp, reason), stations in alike.items():
                self._record(stamp, stop - start, tuple(stations), reason)
            self._opened_stamp[changed] = stamps[row]
            self._opened[changed], self._sound_before[changed], self._states[:] = stop, sound[row, changed], states[row]

    def _reason(self, pmu: int, stop: int) -> Reason:
        """Why a PMU's gap, which ends here, began."""
        terms, start = self._terms, int(self._opened[pmu])
        if self._states[pmu] == _PASSED:
            return Reason.PASSED
        if not self._has_measured[pmu]:
            return Reason.NEVER_MEASURED
        # Looking only back, a limit is met as the gap goes on. Looking ahead, its whole length decides.
        slots = start - int(self._sound_before[pmu]) if terms.is_causal else stop - start
        length_s = (slots - 1e-6) / self.catalog.channels.rate
        has_outages = terms.max_outage_s > terms.max_gap_s
        if self._is_fresh and start == self._first:
            if terms.is_causal:
                return Reason.TOO_EARLY
            if length_s <= terms.max_gap_s and any(extra.pmu == pmu for extra in self.catalog.extras):
                return Reason.NOTHING_HELD
        if terms.is_causal and length_s <= terms.max_gap_s:
            return Reason.UNVOUCHED if terms.limits_every_gap else Reason.NO_ESTIMATE
        if has_outages:
            return Reason.UNVOUCHED if length_s <= terms.max_outage_s else Reason.PAST_MAX_OUTAGE
        return Reason.PAST_MAX_GAP

    def _record(self, stamp: int, slots: int, stations: tuple[str, ...], reason: Reason) -> None:
        rate, outcome = self.catalog.channels.rate, self._outcome
        outcome.empty_gaps[reason] += len(stations)
        outcome.empty_blocks[reason] += len(stations) * slots
        gap = EmptyGap(slots / rate, stamp / rate, stations, reason.value)
        heapq.heappush(outcome.longest_gaps, gap)
        if len(outcome.longest_gaps) > GAPS_KEPT:
            heapq.heappop(outcome.longest_gaps)


class FrameAccounts:
    """Brings one stream's frames to an `Accountant` as rows; a new one whenever the channels change.

    `previous_s` is the time of the frame before its first, if that is known.
    """

    def __init__(self, open_account: Callable[[Catalog, int | None], Accountant], previous_s: float | None) -> None:
        self._open_account = open_account
        self._previous_s = previous_s
        self._accountant: Accountant | None = None
        self._decoder: FrameDecoder | None = None
        self._config: ConfigFrame
        self._size = self._most = 0
        self._batch: list[Entry] = []
        self._stamped: tuple[int, int] | None = None  # by their timestamps, the last slot and the highest

    def take(self, entry: Entry) -> None:
        frame = entry.frame
        if not isinstance(frame, bytes):
            self._configure(frame)
        elif len(frame) == self._size and type_of(frame) == FrameType.DATA:
            self._batch.append(entry)
            if len(self._batch) >= self._most:
                self._flush()

    def finish(self) -> None:
        self._flush()
        if self._accountant:
            self._accountant.finish()

    def _configure(self, frame: ConfigFrame) -> None:
        self._flush()
        try:
            self._decoder = FrameDecoder([frame])
        except PdcFilterError:  # it has no rate, so no slots to account for
            self._size = 0
            return
        catalog, old = self._decoder.catalog, self._accountant
        self._config, self._size, self._most = frame, frame.config.data_frame_size, catalog.chunk_slots
        if old and old.catalog.signature == catalog.signature:
            return
        previous = None
        if old:
            old.finish()
            if old.catalog.channels.rate == catalog.channels.rate and self._stamped:
                previous = self._stamped[0]
        elif self._previous_s is not None:
            previous = round(self._previous_s * catalog.channels.rate)
        self._stamped = None if previous is None else (previous, previous)
        self._accountant = self._open_account(catalog, previous)

    def _flush(self) -> None:
        batch, self._batch = self._batch, []
        if not (batch and self._decoder and self._accountant):
            return
        chunk = self._decoder.decode(batch)
        received, measured = np.ones(len(chunk), bool), np.zeros(chunk.values.shape, bool)
        for row, (_, _, _, estimates) in enumerate(batch):
            if estimates:
                received[row] = not estimates.is_rebuilt
                if estimates.measured is not None:
                    measured[row, estimates.columns] = estimates.measured
        previous = self._accountant.previous
        first = int(chunk.slots[0]) - 1 if previous is None else previous
        self._accountant.add(Repaired(chunk, received, measured), first + np.cumsum(self._steps(chunk.slots, batch)))

    def _steps(self, slots: Ints, batch: list[Entry]) -> Ints:
        """How many slots each frame lies after the one before.

        One that goes back, as backfill, a leap second or a reset clock does, takes the next. The return from backfill
        is counted from the highest slot so far. Timestamps that do not fit the rate show no holes.
        """
        last, highest = self._stamped or (int(slots[0]) - 1,) * 2
        highests = np.maximum.accumulate(np.r_[highest, slots])
        self._stamped = int(slots[-1]), int(highests[-1])
        steps: Ints = np.where(slots > highests[:-1], slots - highests[:-1], np.diff(slots, prepend=last))
        if len(slots) >= _FEWEST_JUDGED and steps.max() > 1:
            frames = [entry.frame for entry in batch if isinstance(entry.frame, bytes)]
            _, offsets = located(self._config.config, *times_of(frames)[:2])
            if (steps < 1).mean() > 0.25 or abs(np.exp(2j * np.pi * offsets).mean()) < 0.5:
                steps[:] = 1
        return np.maximum(steps, 1)
