"""One stream's frames put in their slots, between the frames that its neighbouring files lend."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from c37118 import ConfigFrame
from pdc_filter.archive.content import Entry
from pdc_filter.archive.frames.configs import fingerprint
from pdc_filter.archive.recording import FrameStream
from pdc_filter.archive.repair.arrivals import Arrivals
from pdc_filter.archive.repair.batching import FrameBatch, batched, without_wild_starts
from pdc_filter.archive.repair.impute.edges import Stamped, Surroundings
from pdc_filter.archive.repair.impute.windows import OfflinePlan
from pdc_filter.archive.repair.outcome import Outcome
from pdc_filter.conditioning.files import Conditioner, Result
from pdc_filter.conditioning.frames.stream import Stream
from pdc_filter.conditioning.notices import Late, Slot, Stray
from pdc_filter.conditioning.plan import RepairPlan

_LONGEST_VOUCHED_HOLE_S = 30.0  # with every PMU lost, no estimate stays within a limit on TVE for this long


class Placed(NamedTuple):
    """`raw` is the slot's frame, if one came. `own` is false for a slot that belongs to a neighbouring file."""

    slot: Slot
    raw: bytes | None
    time_s: float | None
    own: bool


class Placer:
    """It counts into `outcome` the frames that were read and those that have no place."""

    def __init__(self, recorded: FrameStream, plan: OfflinePlan, around: Surroundings, outcome: Outcome) -> None:
        self._key = recorded.key
        self._around = around
        self._outcome = outcome
        hole_s = max(plan.max_gap_s, min(plan.max_outage_s, _LONGEST_VOUCHED_HOLE_S))
        self._aligner = Conditioner(recorded.config, RepairPlan(max_gap_s=hole_s), plan.pass_codes, lists_slots=True)
        self._arrivals = Arrivals(recorded.config.config.data_rate)
        self._config = recorded.config
        self._foreign = {id(frame.raw) for frame in (*around.frames_before, *around.frames_after)}
        self._hole: list[Placed] = []  # empty slots, which belong with the frame that follows them
        self._stream: Stream | None = None

    def runs(self, entries: Iterable[Entry]) -> Iterator[tuple[Stream | None, Iterator[Placed | Entry]]]:
        """The slots of each configuration, with the other frames among and after them. Those before any have None."""
        return groupby(self._placed(entries), self._stream_of)

    def _stream_of(self, item: Placed | Entry) -> Stream | None:
        if isinstance(item, Placed):
            self._stream = item.slot.stream
        return self._stream

    def _placed(self, entries: Iterable[Entry]) -> Iterator[Placed | Entry]:
        aligner, time_s = self._aligner, None
        for number, item in enumerate(batched(without_wild_starts(entries, lambda _: self._outcome.note_wild()))):
            if isinstance(item, FrameBatch):
                self._outcome.frames += len(item.frames)
                for frame, time_s in zip(item.frames, item.times_s, strict=True):
                    self._arrivals.came(frame, time_s)
                yield from self._sorted_out(aligner.push(item.frames), time_s)
            elif isinstance(item.frame, ConfigFrame):
                self._config, time_s = item.frame, item.time_s
                yield from self._sorted_out(aligner.configure(item.frame), time_s)
                if not number:
                    yield from self._borrowed(self._around.frames_before, time_s)
            else:
                yield item
        yield from self._borrowed(self._around.frames_after, time_s)
        yield from self._sorted_out(aligner.finish(), time_s)
        self._outcome.note_duplicates(aligner.counts.duplicates)

    def _borrowed(self, frames: Sequence[Stamped], time_s: float | None) -> Iterator[Placed | Entry]:
        if frames:
            config = fingerprint(self._config)
            fitting = [frame.raw for frame in frames if frame.config == config]
            yield from self._sorted_out(self._aligner.push(fitting), time_s)

    def _sorted_out(self, results: list[Result], now_s: float | None) -> Iterator[Placed | Entry]:
        for result in results:
            if isinstance(result, Slot):
                yield from self._place(result, now_s)
            elif isinstance(result, ConfigFrame):
                yield from self._hole
                self._hole = []
                yield Entry(self._key, now_s, result)
            elif isinstance(result, bytes):  # backfill, too old for its place among the others
                if id(result) not in self._foreign:
                    yield Entry(self._key, self._arrivals.left(result), result)
            elif not (isinstance(result, Stray | Late) and id(result.frame) in self._foreign):
                self._outcome.note(result)

    def _place(self, slot: Slot, now_s: float | None) -> Iterator[Placed]:
        raw = slot.reading.raw if slot.reading else None
        own = id(raw) not in self._foreign
        time_s = self._arrivals.left(raw) if own else None
        placed = Placed(slot, raw, now_s if time_s is None else time_s, own)
        if raw is None:
            self._hole.append(placed)
            return
        if self._hole:
            yield from (empty._replace(own=own) for empty in self._hole)
            self._hole = []
        yield placed
