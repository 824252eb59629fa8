"""The engine as files use it: one stream in, one stream out, results returned rather than sent."""

from collections.abc import Sequence
from dataclasses import replace

from c37118 import ConfigFrame
from pdc_filter.conditioning.engine import Engine
from pdc_filter.conditioning.notices import Bundle, Gaps, Notice, singly
from pdc_filter.conditioning.plan import LinkPlan, OutputPlan, Plan, RepairPlan, SourcePlan
from pdc_filter.conditioning.status import SourceCounts, Tally

NAME = "stream"

Result = ConfigFrame | bytes | Notice


class Conditioner:
    """Conditions one recorded stream. Each call returns the configurations, data frames and notices that came out.

    By default arrival times are ignored, so no measurement is ever too late, and estimates use only the past. The
    results then do not depend on how the frames are cut into calls. With `wait_ms`, the times given to `push` drive the
    engine as they would a live output with that wait.

    With `lists_slots`, nothing is estimated. In place of each frame, and for the first `max_gap_s` of each hole, comes
    a `Slot`. Only backfill, whose slot has passed, still comes as bytes.
    """

    def __init__(
        self,
        frame: ConfigFrame,
        repair: RepairPlan,
        pass_codes: frozenset[int] = frozenset(),
        wait_ms: float | None = None,
        ordered: bool = True,
        *,
        estimate_code: int = 0,
        lists_slots: bool = False,
    ) -> None:
        self._timed = wait_ms is not None
        self._now = 0.0
        self._frame = frame
        self._results: list[Result] = []
        source = SourcePlan(NAME, (LinkPlan(NAME, ordered),), pass_codes, timed=self._timed, recorded=True)
        output = OutputPlan(NAME, (NAME,), wait_ms=wait_ms, estimate_code=estimate_code, lists_slots=lists_slots)
        self._engine = Engine(Plan((source,), (output,), replace(repair, causal=not self._timed)), self)
        self._engine.configure(NAME, frame, self._now)

    @property
    def tally(self) -> Tally:
        return self._engine.status(self._now).outputs[NAME].tallies[NAME]

    @property
    def counts(self) -> SourceCounts:
        return self._engine.status(self._now).sources[NAME].counts

    def configure(self, frame: ConfigFrame) -> list[Result]:
        if not self._timed and frame.config != self._frame.config:
            self._engine.flush(self._now)
        self._frame = frame
        self._engine.configure(NAME, frame, self._now)
        return self._take()

    def push(self, frames: Sequence[bytes], time: float | None = None) -> list[Result]:
        """Take data frames that came together. The more there are, the less each costs."""
        engine = self._engine
        if self._timed and time is not None:
            while engine.deadline <= time:
                self._now = max(self._now, engine.deadline)
                engine.tick(self._now)
                engine.housekeep(self._now)
            self._now = max(self._now, time)
        engine.place([NAME] * len(frames), frames, self._now)
        engine.send_due(self._now)
        if self._timed:
            engine.housekeep(self._now)
        return self._take()

    def finish(self) -> list[Result]:
        self._engine.finish(self._now)
        return self._take()

    # The engine's sink.

    def send_config(self, output: str, frame: ConfigFrame) -> None:
        self._results.append(frame)

    def send_data(self, output: str, frame: bytes) -> None:
        self._results.append(frame)

    def notify(self, notice: Notice | Bundle) -> None:
        if not isinstance(notice, Gaps):  # a file's own accounts are kept by row
            self._results += singly([notice])

    def _take(self) -> list[Result]:
        results, self._results = self._results, []
        return results
