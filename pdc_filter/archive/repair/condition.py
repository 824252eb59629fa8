"""Conditioning a recording: the engine of the live filter, from file to file."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import repeat

import numpy as np

from c37118 import ConfigFrame
from c37118.capture import StreamKey
from c37118.framing import time_of
from pdc_filter.archive.content import Catalog, Chunk, Entry, Estimates
from pdc_filter.archive.formats.interface import Target
from pdc_filter.archive.frames.encoding import FrameEncoder, data_rate_of
from pdc_filter.archive.recording import FrameRecording, FrameStream, Recording, RowRecording
from pdc_filter.archive.repair.accounts import ChunkObserver, Terms
from pdc_filter.archive.repair.arrivals import Arrivals
from pdc_filter.archive.repair.batching import FrameBatch, batched, without_wild_starts
from pdc_filter.archive.repair.merging import Fills
from pdc_filter.archive.repair.outcome import Outcome, Summary
from pdc_filter.archive.repair.pipeline import Method, repair
from pdc_filter.conditioning.files import Conditioner, Result
from pdc_filter.conditioning.notices import Late, Slot, Stray, Substitution
from pdc_filter.conditioning.plan import RepairPlan
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Floats, Ints


@dataclass(frozen=True)
class CausalPlan:
    """With `wait_ms`, a capture's arrival times decide what is too late, as they would have live."""

    repair: RepairPlan = field(default_factory=RepairPlan)
    pass_codes: frozenset[int] = frozenset()
    wait_ms: float | None = None
    estimate_code: int = 0


def condition(recording: Recording, target: Target, plan: CausalPlan, observer: ChunkObserver | None = None) -> Summary:
    """Raises PdcFilterError if no stream can be conditioned, or the target cannot hold them."""
    if plan.wait_ms is not None and not (isinstance(recording, FrameRecording) and recording.has_arrival_times):
        raise PdcFilterError(f"{recording.path.name} has no arrival times; leave out --wait-ms, or give a pcap")
    return repair(recording, target, _Conditioning(recording.path.name, plan), observer)


class _Conditioning(Method):
    def __init__(self, name: str, plan: CausalPlan) -> None:
        self.name, self._plan, limits = name, plan, plan.repair
        self.terms = Terms(
            plan.pass_codes,
            plan.estimate_code,
            limits.max_gap_s,
            limits.max_outage_s,
            is_causal=True,
            limits_every_gap=limits.max_tve is not None,
        )

    def fills(self, recording: RowRecording, chunks: Iterable[Chunk], outcome: Outcome) -> Iterator[Fills]:
        return _RowRun(recording.catalog, self._plan, outcome).fills(chunks)

    def frames(self, recording: FrameRecording, outcomes: Mapping[StreamKey, Outcome]) -> Iterator[Entry]:
        runs = {s.key: _StreamRun(s, self._plan, outcomes[s.key]) for s in recording.configured()}
        entries, is_live = recording.entries(), self._plan.wait_ms is not None
        if not is_live:  # live, nothing would have shown what follows them
            entries = without_wild_starts(entries, lambda key: outcomes.get(key, Outcome("")).note_wild())
        for item in batched(entries, one_by_one=is_live):
            run = runs.get(item.stream)
            if isinstance(item, FrameBatch):
                yield from run.take(item) if run else map(Entry, repeat(item.stream), item.times_s, item.frames)
            elif run and isinstance(item.frame, ConfigFrame):
                yield from run.configure(item.frame, item.time_s)
            else:
                yield item
        for run in runs.values():
            yield from run.finish()


class _StreamRun:
    """One stream of a capture on its way through the engine."""

    def __init__(self, stream: FrameStream, plan: CausalPlan, outcome: Outcome) -> None:
        self.key, self.outcome, self._live = stream.key, outcome, plan.wait_ms is not None
        ordered = stream.key.transport != "udp"
        self.engine = Conditioner(
            stream.config, plan.repair, plan.pass_codes, plan.wait_ms, ordered, estimate_code=plan.estimate_code
        )
        self._arrivals = Arrivals(stream.config.config.data_rate)
        self._now_s: float | None = None

    def configure(self, frame: ConfigFrame, time_s: float | None) -> list[Entry]:
        self._now_s = time_s
        return self._entries(self.engine.configure(frame))

    def take(self, batch: FrameBatch) -> list[Entry]:
        self._now_s = batch.times_s[-1]
        for frame, time_s in zip(batch.frames, batch.times_s, strict=True):
            self._arrivals.came(frame, time_s)
        return self._entries(self.engine.push(batch.frames, self._now_s))

    def finish(self) -> list[Entry]:
        entries, counts = self._entries(self.engine.finish()), self.engine.counts
        self.outcome.frames += counts.frames
        self.outcome.note_duplicates(counts.duplicates)
        return entries

    def _entries(self, results: list[Result]) -> list[Entry]:
        entries: list[Entry] = []
        for result in results:
            if isinstance(result, bytes):
                entries.append(Entry(self.key, self._now_s if self._live else self._arrivals.left(result), result))
            elif isinstance(result, Substitution):  # it follows its frame
                columns, _, bounds = _used(result)
                stream, time_s, frame, _ = entries[-1]
                entries[-1] = Entry(stream, time_s, frame, Estimates(columns, bounds, result.reading is None))
            elif isinstance(result, ConfigFrame):
                entries.append(Entry(self.key, self._now_s, result))
            elif not isinstance(result, Slot):
                self.outcome.note(result)
        return entries


def _used(notice: Substitution) -> tuple[Ints, Floats, Floats]:
    """The columns, values and bounds that went in. A phasor is estimated whole, but a half that was measured stays."""
    reading, layout = notice.reading, notice.stream.layout
    if reading is None or not reading.incomplete:
        return notice.columns, notice.values, notice.bounds
    replaced = ~np.isfinite(layout.decode(reading.raw).values)
    if reading.flagged is not None:
        replaced |= reading.flagged[layout.pmu_of]
    made = (replaced if reading.suspect is None else replaced | reading.suspect)[notice.columns]
    return notice.columns[made], notice.values[made], notice.bounds[made]


class _RowRun:
    """Rows go through the engine as frames of their channels. Only the estimates come back, so the rest stays exact."""

    def __init__(self, catalog: Catalog, plan: CausalPlan, outcome: Outcome) -> None:
        self._width, self._outcome, rate = len(catalog.channels), outcome, catalog.channels.rate
        # The engine counts slots, so a rate that DATA_RATE cannot say runs as the next that it can.
        self._encoder = FrameEncoder(replace(catalog, extras=()), data_rate_of(rate) or math.ceil(rate))
        self._schedule = self._encoder.frame.config.schedule
        scale = rate / self._schedule.rate
        limits = replace(
            plan.repair, max_gap_s=plan.repair.max_gap_s * scale, max_outage_s=plan.repair.max_outage_s * scale
        )
        self._engine = Conditioner(self._encoder.frame, limits, plan.pass_codes)
        self._shift = 0

    def fills(self, chunks: Iterable[Chunk]) -> Iterator[Fills]:
        last_slot = None
        for chunk in chunks:
            if last_slot is None:
                self._shift = max(0, -int(chunk.slots[0]))  # a frame cannot be dated before 1970
            last_slot = int(chunk.slots[-1])
            frames = self._encoder.encode(replace(chunk, slots=chunk.slots + self._shift))
            yield from self._estimated(self._engine.push(frames))
        yield from self._estimated(self._engine.finish(), last_slot)

    def _slot(self, frame: bytes) -> int:
        return self._schedule.slot(*time_of(frame)[:2]) - self._shift

    def _estimated(self, results: list[Result], upto: int | None = None) -> Iterator[Fills]:
        notices: list[Substitution] = []
        newest = None
        for result in results:
            if isinstance(result, bytes):
                newest = result
            elif isinstance(result, Substitution):
                notices.append(result)
            elif not isinstance(result, ConfigFrame | Slot | Stray | Late):  # a row stays, whatever the engine says
                self._outcome.note(result)
        if upto is None and newest:
            upto = self._slot(newest)
        if upto is not None:
            yield self._fills(notices, upto)

    def _fills(self, notices: list[Substitution], upto: int) -> Fills:
        shape = len(notices), self._width + 1  # the last column takes the stand-in halves
        values, bounds = np.full(shape, np.nan), np.zeros(shape)
        for row, notice in enumerate(notices):
            used, estimates, their_bounds = _used(notice)
            columns = self._encoder.sources[used]
            values[row, columns], bounds[row, columns] = estimates, their_bounds
        slots = np.array([self._slot(notice.frame) for notice in notices], np.int64)
        return Fills(slots, values[:, :-1], bounds[:, :-1], upto)
