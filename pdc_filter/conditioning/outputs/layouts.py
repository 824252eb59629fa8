"""A concentrated output's identity, and which of its sources' configurations it carries.

The rules, and their reasons:

- It waits a few seconds at the start for all the configurations.
- Its IDCODE and rate are what consumers are set up for, so no source changes them. The default IDCODE is the one in its
  first source's address. The default rate is settled at the start: of the sources' rates, the one that serves the most
  PMUs. It is settled again only if no source is left that it can serve.
- A source that does not fit the rate or the frame is left out, so that it costs the others nothing. If it has blocks
  in the layout already, those stay, and are absent.
"""

import math
from collections import Counter
from fractions import Fraction

from c37118 import FrameError
from pdc_filter.conditioning.conversion.stage import Stage
from pdc_filter.conditioning.frames.joining import Part
from pdc_filter.conditioning.frames.stream import Stream
from pdc_filter.conditioning.notices import Remark
from pdc_filter.conditioning.outputs.combination import (
    ROOM_BYTES,
    Combination,
    common_data_rate,
    per_second,
    rate_of,
    room_needed,
)
from pdc_filter.conditioning.plan import OutputPlan

_JOIN_S_PER_PMU = 0.002  # a wide layout is slow to make, so sources that come together join it together


class Layouts:
    """Announces each new layout to the sink.

    Attributes:
        current: None until some source's configuration fits.
        problem: why there is none, if it is not just a matter of waiting.
        admits_at: until then, no more sources are taken in, unless that makes all of them.
        left_out: by source, why its configuration does not fit.
    """

    def __init__(self, plan: OutputPlan, sink: Stage, admits_at: float) -> None:
        self._plan = plan
        self._sink = sink
        self.current: Combination | None = None
        self.problem: str | None = None
        self.admits_at = admits_at
        self.left_out: dict[str, str] = {}
        self._first_idcode: int | None = None
        self._default_rate: Fraction | None = None
        self._asked: dict[str, Stream] | None = None
        self._warned: set[str] = set()

    def replan(self, plan: OutputPlan, address_idcode: int | None) -> None:
        """Follow a plan, and the IDCODE in its first source's address. If either is new, it announces its layout."""
        if address_idcode is None and plan.sources[0] == self._plan.sources[0]:
            address_idcode = self._first_idcode
        if (plan, address_idcode) != (self._plan, self._first_idcode):
            self._plan = plan
            self._first_idcode = address_idcode
            self._asked = None

    def hurry(self) -> None:
        self.admits_at = -math.inf

    def choose(self, wanted: dict[str, Stream], now: float) -> bool:
        """Lay out these configurations, in the plan's order. Returns whether none has been left for `admits_at`."""
        may_admit = now >= self.admits_at or len(wanted) == len(self._plan.sources) or bool(self.problem)
        if not may_admit and self.current is None:
            return False
        known = (self.current.streams if self.current else {}).keys() | self.left_out.keys()
        admitted = {name: stream for name, stream in wanted.items() if may_admit or name in known}
        if admitted != self._asked:
            afresh = self._asked is None
            self._asked = admitted
            try:
                self._adopt(self._combine(admitted), afresh, now)
            except FrameError as error:
                self._fail(str(error), afresh)
        return len(admitted) == len(wanted)

    def _combine(self, wanted: dict[str, Stream]) -> Combination:
        if not wanted:
            raise FrameError("no source has sent its configuration")
        parts = {name: Part.of(name, stream, self._plan.pmus) for name, stream in wanted.items()}
        rate = self._rate([part for part in parts.values() if part.blocks], len(wanted))
        streams, left_out = self._fitting(parts, rate)
        if left_out and not any(Part.of(name, stream, self._plan.pmus).blocks for name, stream in streams.items()):
            name, reason = next(iter(left_out.items()))
            raise FrameError(f"{name} does not fit, as {reason}")
        layout = Combination(self._plan, streams, self._idcode(wanted), rate)
        self.left_out = left_out
        self._default_rate = rate if self._plan.rate is None else None
        return layout

    def _idcode(self, wanted: dict[str, Stream]) -> int:
        """Where the first source's address has none, another source's stands in until that one has spoken."""
        if self._first_idcode is None and (first := wanted.get(self._plan.sources[0])):
            self._first_idcode = first.frame.idcode
        stand_in = self.current.frame if self.current else next(iter(wanted.values())).frame
        return self._plan.idcode or (stand_in.idcode if self._first_idcode is None else self._first_idcode)

    def _rate(self, parts: list[Part], known_sources: int) -> Fraction:
        if self._plan.rate is not None:
            return per_second(self._plan.rate)
        pmus: Counter[Fraction] = Counter()
        for part in [part for part in parts if part.stream.config.data_rate] or parts:
            pmus[rate_of(part.stream)] += len(part.blocks)

        def served(rate: Fraction) -> int:
            return sum(count for own, count in pmus.items() if not own % rate)

        sources = len(self._plan.sources)
        if self._default_rate is not None and sources > 1 and (served(self._default_rate) or known_sources < sources):
            return self._default_rate
        return max(pmus, key=served, default=Fraction(1))  # a tie goes to the earlier source

    def _fitting(self, parts: dict[str, Part], rate: Fraction) -> tuple[dict[str, Stream], dict[str, str]]:
        """The configurations to carry, and why each other one does not fit. What is carried now keeps its room."""
        plan = self._plan
        before = self.current.streams if self.current else {}
        streams = {name: before[name] for name in parts if name in before and not rate_of(before[name]) % rate}
        needs = {name: room_needed(plan, Part.of(name, stream, plan.pmus)) for name, stream in streams.items()}
        room = ROOM_BYTES - sum(needs.values())
        if room < 0:  # a new plan has chosen more of their blocks
            streams, needs, room = {}, {}, ROOM_BYTES
        has_rates = any(part.stream.config.data_rate for part in parts.values())
        left_out = {}
        for name, part in parts.items():
            own_rate = rate_of(part.stream)
            more = room_needed(plan, part) - needs.get(name, 0)
            if part.blocks and has_rates and not part.stream.config.data_rate:
                left_out[name] = "its DATA_RATE is 0; set the device's rate, or mirror it on its own output"
            elif part.blocks and own_rate % rate:
                left_out[name] = (
                    f"the output's {rate} frames/s does not divide its {own_rate} frames/s; give the output a rate of "
                    f"{common_data_rate([rate, own_rate])}, or mirror that source on its own output"
                )
            elif more > room:
                left_out[name] = (
                    f"its {len(part.blocks)} PMUs need {more - room} bytes more than a frame has room for; "
                    "choose fewer PMUs, or split them over several outputs"
                )
            else:
                streams[name] = part.stream
                room -= more
        return {name: streams[name] for name in parts if name in streams}, left_out

    def _fail(self, problem: str, afresh: bool) -> None:
        if self.current is not None and not afresh:
            self._remark(f"keeps its layout, without the new data: {problem}")
            return
        if self._asked:
            self._remark(f"cannot start: {problem}")
        self.current = None
        self.problem = problem

    def _adopt(self, layout: Combination, afresh: bool, now: float) -> None:
        assert self._asked is not None
        old = self.current
        self.current = layout
        self.problem = None
        self.admits_at = now + _JOIN_S_PER_PMU * len(layout.frame.config.pmus)
        if old is None and (missing := [name for name in self._plan.sources if name not in self._asked]):
            self._remark(f"starts without {', '.join(missing)}; its layout will change when their configurations come")
        warnings = {*layout.warnings(), *(f"leaves out {name}, as {why}" for name, why in self.left_out.items())}
        if self._first_idcode is None and self._plan.idcode is None:
            first = self._plan.sources[0]
            warnings.add(f"has IDCODE {layout.frame.idcode} until {first} is heard; give it an idcode to fix that")
        for warning in sorted(warnings - self._warned):
            self._remark(warning)
        self._warned = warnings
        if afresh or old is None or (old.frame.idcode, old.frame.config) != (layout.frame.idcode, layout.frame.config):
            sources = [part.source for part in layout.joined.parts for _ in part.blocks]
            self._sink.send_config(self._plan.name, layout.frame, sources)

    def _remark(self, message: str) -> None:
        self._sink.notify(Remark(self._plan.name, message))
