"""Which of its sources' configurations a concentrated output carries.

It waits a few seconds at the start for all of them. After that, a change that does not fit leaves that source's blocks
as they were, and absent, so that it costs the other sources nothing.
"""

import math

from c37118 import FrameError
from pdc_filter.conditioning.frames.stream import Stream
from pdc_filter.conditioning.notices import Remark, Sink
from pdc_filter.conditioning.outputs.combination import Combination
from pdc_filter.conditioning.plan import OutputPlan

_JOIN_S_PER_PMU = 0.002  # a wide layout is slow to make, so sources that come together join it together


class Layouts:
    """Announces each new layout to the sink.

    Attributes:
        current: None until the sources' configurations can share a frame.
        problem: why there is none, if it is not just a matter of waiting.
        admits_at: until then, no more sources are taken in, unless that makes all of them.
    """

    def __init__(self, plan: OutputPlan, sink: Sink, admits_at: float) -> None:
        self._plan = plan
        self._sink = sink
        self.current: Combination | None = None
        self.problem: str | None = None
        self.admits_at = admits_at
        self._asked: dict[str, Stream] | None = None
        self._warned: set[str] = set()

    def replan(self, plan: OutputPlan) -> None:
        """The next choice is laid out and announced afresh."""
        self._plan = plan
        self._asked = None

    def hurry(self) -> None:
        self.admits_at = -math.inf

    def choose(self, wanted: dict[str, Stream], now: float) -> bool:
        """Lay out these configurations, in the plan's order. Returns whether none has been left for `admits_at`."""
        may_admit = now >= self.admits_at or len(wanted) == len(self._plan.sources) or bool(self.problem)
        if not may_admit and self.current is None:
            return False
        known = self.current.streams if self.current else {}
        admitted = {name: stream for name, stream in wanted.items() if may_admit or name in known}
        if admitted != self._asked:
            afresh, self._asked = self._asked is None, admitted
            if layout := self._fitting(admitted):
                self._adopt(layout, afresh, now)
        return len(admitted) == len(wanted)

    def _fitting(self, wanted: dict[str, Stream]) -> Combination | None:
        """The layout of what is wanted, or else the present one with each wanted change that fits it."""
        try:
            return Combination(self._plan, wanted)
        except FrameError as error:
            problem = str(error)
        found = None
        if self.current is not None:
            kept = {name: self.current.streams[name] for name in wanted if name in self.current.streams}
            for change in ({}, *({name: new} for name, new in wanted.items() if kept.get(name) is not new)):
                trial = {name: stream for name in wanted if (stream := change.get(name) or kept.get(name))}
                try:
                    found = Combination(self._plan, trial)
                except FrameError:
                    continue
                kept = trial
        if wanted:
            self._remark(f"{'keeps its layout, without the new data' if found else 'cannot start'}: {problem}")
        if found is None:
            self.current = None
            self.problem = problem
        return found

    def _adopt(self, layout: Combination, afresh: bool, now: float) -> None:
        old, self.current = self.current, layout
        self.problem = None
        self.admits_at = now + _JOIN_S_PER_PMU * len(layout.frame.config.pmus)
        if old is None and (missing := [name for name in self._plan.sources if name not in layout.streams]):
            self._remark(f"starts without {', '.join(missing)}; its layout will change when their configurations come")
        warnings = set(layout.warnings())
        for warning in sorted(warnings - self._warned):
            self._remark(warning)
        self._warned = warnings
        if afresh or old is None or old.frame.config != layout.frame.config:
            self._sink.send_config(self._plan.name, layout.frame)

    def _remark(self, message: str) -> None:
        self._sink.notify(Remark(self._plan.name, message))
