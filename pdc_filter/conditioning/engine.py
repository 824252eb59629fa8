"""The conditioning engine.

    frames that have come -> `place` each in the slot store -> `send_due`: decide, estimate, patch and send

Inputs write the store, and models and outputs read it. The engine only connects them as a plan says. Every step of
a source ends in `_stepped`, where the readers hear of it.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from c37118 import ConfigFrame, PmuConfig
from pdc_filter.conditioning.conversion.stage import Stage
from pdc_filter.conditioning.corrections.links import Corrections
from pdc_filter.conditioning.inputs import in_step
from pdc_filter.conditioning.inputs.axis import FAR_S, TimeAxis
from pdc_filter.conditioning.inputs.source import Source
from pdc_filter.conditioning.inputs.store import SlotStore
from pdc_filter.conditioning.models.registry import Models
from pdc_filter.conditioning.models.shared_model import Health
from pdc_filter.conditioning.notices import Sink
from pdc_filter.conditioning.outputs.concentrator import Concentrator
from pdc_filter.conditioning.outputs.mirror import Mirror
from pdc_filter.conditioning.outputs.output import Output, Surroundings
from pdc_filter.conditioning.outputs.slot_list import SlotList
from pdc_filter.conditioning.plan import TCP_WAIT_MS, OutputPlan, Plan
from pdc_filter.conditioning.readers import Readers
from pdc_filter.conditioning.status import SourceCounts, SourceStatus, Status
from pdc_filter.recovery.effort import Effort

_SPARE_S = 2.0  # frames are kept this long past the longest wait, so that late ones still have a place


class Engine:
    """Frames and a clock in, frames out. `now` is any monotonic time in seconds. Results go to the sink.

    Args:
        utc: turns a time on that clock into the host's Unix time, which settles ties between live sources' clocks.

    Attributes:
        deadline: call `tick` at this time, or sooner. It may move earlier in any call.
    """

    def __init__(self, plan: Plan, sink: Sink, now: float = 0.0, utc: Callable[[float], float] | None = None) -> None:
        self._sink = sink
        self._corrections = Corrections(sink.notify)
        self._store = SlotStore()
        self._axis = TimeAxis(self._store, utc)
        self._in_step = in_step.InStep(self._store, self._note_flawed)
        self._models = Models(self._store, sink.notify)
        self._awake: dict[Output, None] = {}
        self._around = Surroundings(self._store, self._axis, self._models, sink, self._awake)
        self._readers = Readers(self._around)
        self._sources: dict[str, Source] = {}
        self._mirrored: set[str] = set()  # a mirror sends each frame by itself, so these are never in step
        self._former_sources: dict[str, SourceCounts] = {}
        self._by_link: dict[str, Source] = {}
        self._row_of_link: dict[str, int] = {}
        self._holding: dict[Source, None] = {}  # those that have a deadline of their own
        self._outputs: dict[str, Output] = {}
        self._filters: list[Stage] = []  # the stages that hold frames back
        self._keep_s = 0.0
        self._estimates = True
        self.deadline = math.inf
        self.replan(plan, now)

    def replan(self, plan: Plan, now: float) -> None:
        """Follow a new plan. Sources and outputs that it leaves unchanged carry on undisturbed."""
        resume_s = self._close_outputs(plan, now)
        self._plan = plan
        self._keep_s = max(self._keep_s, _keep_s(plan, spread_s=0.0))
        self._mirrored = {output.sources[0] for output in plan.outputs if output.mirrors}
        self._estimates = not any(output.lists_slots for output in plan.outputs)
        self._models.retune(plan.repair, self._keep_s, now)
        old, self._sources = self._sources, {}
        for source_plan in plan.sources:
            source = old.pop(source_plan.name, None)
            source = source or Source(source_plan, self._store, self._axis, self._sink.notify)
            source.replan(source_plan, plan.repair, self._keep_s, now)
            self._sources[source_plan.name] = source
            self._stepped(source, now)
        self._by_link = {link.name: self._sources[source.name] for source in plan.sources for link in source.links}
        self._row_of_link = {link: source.row.number for link, source in self._by_link.items()}
        self._store.hold_s[:] = 0
        for output_plan in plan.outputs:
            rows = [self._sources[name].row.number for name in output_plan.sources if not output_plan.mirrors]
            self._store.hold_s[rows] = np.maximum(self._store.hold_s[rows], output_plan.longest_hold_s)
        for output_plan in plan.outputs:
            if is_new := output_plan.name not in self._outputs:
                self._outputs[output_plan.name] = self._new_output(output_plan, resume_s.get(output_plan.name), now)
            self._outputs[output_plan.name].replan(output_plan, now)
            if is_new:
                self._outputs[output_plan.name].begin(now)
        self._readers.replan(self._outputs.values())
        self._filters = [output.stage for output in self._outputs.values() if output.plan.filters]
        for name, source in old.items():
            self._former_sources[name] = self._former_sources.get(name, SourceCounts()) + source.counts
            self._models.follow(source.row, None, now)
            self._holding.pop(source, None)
            self._in_step.expect(source.row, None)
            self._around.outputs_of.pop(source.row, None)
            source.close()
        self._awake.update(dict.fromkeys(self._outputs.values()))
        self.send_due(now)
        for link, frame in self._corrections.replan(plan.sources):
            self._configure(link, frame, now)

    def configure(self, link: str, frame: ConfigFrame, now: float) -> None:
        """Take a link's configuration. Repeating one changes nothing."""
        for name, corrected in self._corrections.configure(link, frame):
            self._configure(name, corrected, now)

    def _configure(self, link: str, frame: ConfigFrame, now: float) -> None:
        source = self._by_link[link]
        self.send_due(now)
        source.configure(link, frame, now)
        self._follow(source, now)

    def link_up(self, link: str, now: float) -> None:
        source = self._by_link[link]
        self._wake(source, now)  # an outage is counted by the links as they were
        source.link_up(link, now)
        self._stepped(source, now)
        self._wake(source, now)

    def link_down(self, link: str, now: float) -> None:
        source = self._by_link[link]
        source.link_down(link, now)
        self._follow(source, now)

    def place(self, links: Sequence[str], frames: Sequence[bytes], now: float) -> None:
        """Take data frames whose CRCs are good, each with its link. Call `send_due` afterwards.

        If a frame raises, which is a bug, the others are still placed before the error is passed on.
        """
        failure = None
        frames = self._corrections.correct(links, frames, now)
        is_small = len(frames) < in_step.LEAST_BATCH or len(self._in_step) < in_step.LEAST_BATCH
        for link, frame in zip(links, frames, strict=True) if is_small else self._not_in_step(links, frames, now):
            source = self._by_link[link]
            try:
                self._take(source, link, frame, now)
            except Exception as error:
                failure = error
        if failure:
            raise failure

    def send_due(self, now: float) -> None:
        """Send the slots that the frames just placed have completed."""
        while self._awake:
            output = next(iter(self._awake))
            del self._awake[output]
            output.pump(now)
            if output.deadline < self.deadline:
                self.deadline = output.deadline

    def receive(self, link: str, frame: bytes, now: float) -> None:
        """A batch of one frame."""
        self.place([link], [frame], now)
        self.send_due(now)

    def tick(self, now: float) -> None:
        """Send the slots whose wait has run out."""
        for source in list(self._holding):
            self._readers.count_silence(source.row, now)
            if source.tick(now):
                self._follow(source, now)
            else:
                self._stepped(source, now)
        self._holding = {source: None for source in self._holding if source.deadline < math.inf}
        self._awake.update((output, None) for output in self._outputs.values() if output.deadline <= now)
        self.send_due(now)
        for stage in self._filters:
            stage.tick(now)
        waiting: list[Source | Output | Stage] = [*self._holding, *self._outputs.values(), *self._filters]
        self.deadline = min((part.deadline for part in waiting), default=math.inf)

    def housekeep(self, now: float) -> None:
        """Update the models, look for bad data and check the clocks. Call it after frames have left; it sends none."""
        for stage in self._filters:
            self.deadline = min(self.deadline, stage.watch(now))
        self._models.housekeep(now)
        if now >= self._axis.check_at:
            self._check_clocks(now)

    def spend(self, effort: Effort) -> None:
        """Estimate with this effort from now on."""
        self._models.spend(effort)

    def flush(self, now: float) -> None:
        """Send everything that has arrived, without waiting for what has not."""
        for source in self._sources.values():
            source.settle(now)
            self._stepped(source, now)
        for output in self._outputs.values():
            output.drain(now)
            output.stage.flush()
            self.deadline = min(self.deadline, output.deadline)

    def finish(self, now: float) -> None:
        """Flush, and report the gaps and findings that are still open."""
        self.flush(now)
        for output in self._outputs.values():
            output.close_gaps()
        self._models.finish()

    def pmus_of(self, source: str) -> Sequence[PmuConfig]:
        """A source's blocks, as corrected."""
        stream = self._sources[source].row.stream if source in self._sources else None
        return stream.config.pmus if stream else ()

    def status(self, now: float) -> Status:
        health = self._models.health()
        sources = {name: _status(source, health.get(name), now) for name, source in self._sources.items()}
        found = {name: output.status(now) for name, output in self._outputs.items()}
        outputs = {name: status for name, (status, _) in found.items()}
        open_gaps = tuple(gap for _, gaps in found.values() for gap in gaps)
        return Status(sources, outputs, self._models.failures, open_gaps, self._around.accounts, self._former_sources)

    def _not_in_step(self, links: Sequence[str], frames: Sequence[bytes], now: float) -> Iterator[tuple[str, bytes]]:
        """Place what can be placed in arrays, and give the other frames, each link's in their order."""
        for links_now, frames_now in _rounds(links, frames):
            left: Iterable[int] = range(len(links_now))
            if len(links_now) >= in_step.LEAST_BATCH:
                left = self._place_in_step(links_now, frames_now, now)
            for k in left:
                yield links_now[k], frames_now[k]

    def _place_in_step(self, links: Sequence[str], frames: Sequence[bytes], now: float) -> list[int]:
        """Take frames of different links. Returns the indices of those that are left for their sources."""
        rows = np.array([self._row_of_link[link] for link in links])
        usual, positions = self._in_step.usual(rows, frames, now)
        admitted = self._readers.admit(rows[usual], positions)
        taken, positions = usual[admitted], positions[admitted]
        self._in_step.place(rows[taken], positions, [frames[k] for k in taken.tolist()], now)
        self._readers.announce_batch(rows[taken], positions, now)
        is_left = np.ones(len(links), bool)
        is_left[taken] = False
        left: list[int] = is_left.nonzero()[0].tolist()
        return left

    def _take(self, source: Source, link: str, frame: bytes, now: float) -> None:
        if not source.row.timed and source.may_go_back(frame):
            self._wake(source, now)  # so that what is late does not depend on how a file is cut into batches
        self._readers.count_silence(source.row, now)
        try:
            source.receive(link, frame, now)
        finally:
            self._stepped(source, now)

    def _stepped(self, source: Source, now: float) -> None:
        """A source has done something. Tell its readers, and note what it expects next, and when."""
        row = source.row
        self._readers.announce(row, now)
        self._in_step.expect(row, None if row.name in self._mirrored else source.next_frame)
        if (deadline := source.deadline) < math.inf:
            self._holding[source] = None
            self.deadline = min(self.deadline, deadline)

    def _check_clocks(self, now: float) -> None:
        for row in self._axis.check(now):
            self._sources[row.name].realign()
            self._stepped(self._sources[row.name], now)
        for output in self._outputs.values():
            output.watch_delays(now)
        if _keep_s(self._plan, self._axis.spread_s) > self._keep_s:  # the models are rebuilt, so leave some to spare
            self._keep_s = _keep_s(self._plan, self._axis.spread_s + _SPARE_S)
            self._models.retune(self._plan.repair, self._keep_s, now)
            for source in self._sources.values():
                source.keep(self._keep_s)

    def _note_flawed(self, row: int, position: int, frame: bytes) -> None:
        self._sources[self._store.row(row).name].note_flawed(position, frame)

    def _new_output(self, plan: OutputPlan, resume_s: float | None, now: float) -> Output:
        if not plan.mirrors:
            return Concentrator(plan, self._around, resume_s, now)
        return (SlotList if plan.lists_slots else Mirror)(plan, self._around, resume_s)

    def _close_outputs(self, plan: Plan, now: float) -> dict[str, float | None]:
        """Close those that cannot carry on under a plan. Returns where the ones that it replaces had got to."""
        plans, resume_s = {output.name: output for output in plan.outputs}, {}
        for name, output in list(self._outputs.items()):
            new = plans.get(name)
            if new is None or not set(new.sources) & set(output.plan.sources):
                output.drain(now)
            elif new.mirrors != output.plan.mirrors:
                resume_s[name] = output.next_position_s
            else:
                continue
            self._outputs.pop(name).close()
            self._awake.pop(output, None)
        return resume_s

    def _follow(self, source: Source, now: float) -> None:
        """Have the models and the outputs take up a source's configuration, in case it has changed."""
        self._stepped(source, now)
        self.send_due(now)
        self._models.follow(source.row, source.row.shared if self._estimates else None, now)
        for output in self._readers.outputs_of(source.row):
            output.reconfigured(now)
        self._wake(source, now)

    def _wake(self, source: Source, now: float) -> None:
        self._awake.update(dict.fromkeys(self._readers.outputs_of(source.row)))
        self.send_due(now)


def _keep_s(plan: Plan, spread_s: float) -> float:
    """How far back the store and the models reach, when the sources' steady delays are spread this widely."""
    wait_s = max([TCP_WAIT_MS, *(output.wait_ms or 0 for output in plan.outputs)]) / 1000
    if len(plan.sources) > 1:
        spread_s = max(spread_s, FAR_S)
    if any(len(source.links) > 1 for source in plan.sources):  # a late twin is heard only if its frames have a place
        spread_s = max([spread_s, *(output.longest_delay_s for output in plan.outputs)])
    return spread_s + wait_s + _SPARE_S


def _rounds(links: Sequence[str], frames: Sequence[bytes]) -> list[tuple[Sequence[str], Sequence[bytes]]]:
    """Each link's first frame, then each one's second, and so on."""
    if len(set(links)) == len(links):
        return [(links, frames)]
    rounds: dict[int, tuple[list[str], list[bytes]]] = {}
    seen: Counter[str] = Counter()
    for link, frame in zip(links, frames, strict=True):
        links_then, frames_then = rounds.setdefault(seen[link], ([], []))
        links_then.append(link)
        frames_then.append(frame)
        seen[link] += 1
    return list(rounds.values())


def _status(source: Source, health: Health | None, now: float) -> SourceStatus:
    row = source.row
    count = len(row.stream.config.pmus) if row.stream else 0
    if health is None or len(health.suspect) != count:
        health = Health(0, np.full(count, np.nan), np.zeros(count, bool), {})
    silent_s = newest_time_s = None
    if row.epochs:
        silent_s = now - source.heard_at
        newest_time_s = (row.epoch_at(row.newest) or row.epochs[-1]).time_s(row.newest)
    return SourceStatus(row.name, row.stream, source.counts, silent_s, newest_time_s, *health)
