"""The last step of an output, between its finished frames and the sink."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from c37118 import ConfigFrame, FrameError
from pdc_filter.conditioning.conversion.configuration import ConvertedFrame, Designer
from pdc_filter.conditioning.conversion.decimation import Decimator
from pdc_filter.conditioning.conversion.encoding import Encoder
from pdc_filter.conditioning.conversion.reading import Reader, Sample
from pdc_filter.conditioning.frames.record import SlotRecord
from pdc_filter.conditioning.frames.stream import Stream
from pdc_filter.conditioning.notices import Bundle, Notice, RecordSink, Remark, Sink
from pdc_filter.conditioning.plan import TCP_WAIT_MS, ConversionPlan, OutputPlan
from pdc_filter.conditioning.status import Accounts
from pdc_filter.recovery.channels import Mask

_COMPLAINT_INTERVAL_S = 60
_MOST_NAMED = 3
_NO_COLUMNS, _NO_BOUNDS = np.zeros(0, np.int64), np.zeros(0)


class Stage:
    """A sink that converts one output's configurations and frames. A plan takes effect with the next configuration.

    Attributes:
        converted: the configuration that clients have been given, if it is not the output's own. While it is None,
            data frames should go straight to the real sink, unless that takes records.
        problem: why it can send nothing.
        deadline: when to call `tick`, as of the last `watch`.
    """

    def __init__(self, plan: OutputPlan, sink: Sink, accounts: Accounts) -> None:
        self._plan = plan
        self._accounts = accounts
        self._sink = sink
        self._revision = int(plan.conversion is not None)
        self._converter: _Converter | None = None
        self._announced: tuple[ConfigFrame, OutputPlan] | None = None
        self._warned: set[str] = set()
        self._has_heard = False
        self.converted: ConvertedFrame | None = None
        self.problem: str | None = None
        self.deadline = math.inf

    def replan(self, plan: OutputPlan) -> None:
        if plan.conversion != self._plan.conversion:
            self.flush()
        if _as_asked(plan.conversion) != _as_asked(self._plan.conversion):
            self._revision += 1
        self._plan = plan

    def send_config(self, output: str, frame: ConfigFrame, sources: Sequence[str] = ()) -> None:
        """`sources` has the source of each block, if the output has several."""
        plan = self._plan
        if self.converted is None or self._announced != (frame, _bearing_on_frames(plan)):
            self.flush()
            self._announced = frame, _bearing_on_frames(plan)
            self._design(frame, sources or plan.sources[:1] * len(frame.config.pmus))
        if self.problem is None:
            self._sink.send_config(output, self.converted or frame)

    def send_data(self, output: str, frame: bytes) -> None:
        self._sink.send_data(output, frame)

    def send_slot(self, record: SlotRecord) -> None:
        """For an output that is converted, or whose sink takes records."""
        self._has_heard = True
        if self.converted is None:
            self._leave(record)
        elif self._converter is not None:
            self._send(self._converter.convert(record))

    def notify(self, notice: Notice | Bundle) -> None:
        self._sink.notify(notice)

    def watch(self, now: float) -> float:
        """Call after frames have left. Returns `deadline`: a filter must not hold its last frames for ever."""
        if self.converted is None or self._converter is None or not self._converter.is_holding:
            self.deadline = math.inf
        elif self._has_heard:
            wait_ms = TCP_WAIT_MS if self._plan.wait_ms is None else self._plan.wait_ms
            self.deadline = now + self.converted.delay_s + wait_ms / 1000
        self._has_heard = False
        return self.deadline

    def tick(self, now: float) -> None:
        if self.watch(now) <= now:
            self.flush()

    def flush(self) -> None:
        """Send the frames that a filter is holding."""
        self.deadline = math.inf
        if self._converter is not None:
            self._send(self._converter.flush())

    def _design(self, frame: ConfigFrame, sources: Sequence[str]) -> None:
        plan = self._plan
        self.converted = self._converter = self.problem = None
        if plan.conversion is None:
            return
        designer = Designer(plan.conversion, frame, plan.rate, self._revision, sources)
        self.converted = designer.frame
        warnings = set(designer.warnings())
        try:
            if self.converted is not None:
                self._converter = _Converter(self.converted, plan.estimate_code, plan.takes_records)
        except FrameError as error:
            self.problem = f"once converted, {error}; choose fewer PMUs or channels"
            warnings.add(f"cannot start: {self.problem}")
        for warning in sorted(warnings - self._warned):
            self.notify(Remark(plan.name, warning))
        self._warned = warnings

    def _send(self, records: list[SlotRecord]) -> None:
        assert self._converter is not None
        for record in records:
            self._leave(record)
        while self._converter.complaints:
            self.notify(Remark(self._plan.name, self._converter.complaints.pop(0)))

    def _leave(self, record: SlotRecord) -> None:
        if self._plan.takes_records:
            cast(RecordSink, self._sink).send_record(self._plan.name, record)
        else:
            self._sink.send_data(self._plan.name, record.raw)
        self._accounts.frames += 1


def _as_asked(plan: ConversionPlan | None) -> ConversionPlan | None:
    """Without what was learnt from the sources, so that CFGCNT does not depend on when they spoke."""
    return plan and replace(plan, cfg3=())


def _bearing_on_frames(plan: OutputPlan) -> OutputPlan:
    """A change in the rest of a plan leaves a filter its window."""
    bare = OutputPlan(plan.name, (), rate=plan.rate, estimate_code=plan.estimate_code, conversion=plan.conversion)
    return replace(bare, takes_records=plan.takes_records)


class _Converter:
    """The frames of one configuration. Raises FrameError if they would be too large.

    Attributes:
        complaints: for the operator, at most one of each kind in a minute of frames.
    """

    def __init__(self, frame: ConvertedFrame, estimate_code: int, follows_substitutes: bool) -> None:
        self._pmus = frame.config.pmus
        self._reader = Reader(frame, self._complain, follows_substitutes)
        self._encoder = Encoder(frame, self._complain)
        self._stream = Stream(frame)
        self._decimator = Decimator(frame, self._encoder.layout, estimate_code) if frame.factor > 1 else None
        self._quiet_until_s: dict[str, float] = {}
        self.complaints: list[str] = []

    @property
    def is_holding(self) -> bool:
        return self._decimator is not None and bool(self._decimator.waiting)

    @np.errstate(all="ignore")  # a device may send any number, and NaN stands for what is absent
    def convert(self, record: SlotRecord) -> list[SlotRecord]:
        sample = self._reader.read(record)
        return self._encoded([sample] if self._decimator is None else self._decimator.add(sample))

    @np.errstate(all="ignore")
    def flush(self) -> list[SlotRecord]:
        return [] if self._decimator is None else self._encoded(self._decimator.flush())

    def _encoded(self, samples: list[Sample]) -> list[SlotRecord]:
        return list(map(self._record, samples))

    def _record(self, sample: Sample) -> SlotRecord:
        substitutes = self._encoder.substitutes(sample)
        columns = _NO_COLUMNS if substitutes is None else np.flatnonzero(substitutes.channels)
        return SlotRecord(self._encoder.encode(sample), self._stream, columns, _NO_BOUNDS, substitutes)

    def _complain(self, message: str, blocks: Mask) -> None:
        time_s = self._reader.time_s
        if not np.count_nonzero(blocks) or time_s < self._quiet_until_s.get(message, 0):
            return
        self._quiet_until_s[message] = time_s + _COMPLAINT_INTERVAL_S
        pmus = [self._pmus[block] for block in blocks.nonzero()[0].tolist()]
        named = ", ".join(f"{pmu.station} (IDCODE {pmu.idcode})" for pmu in pmus[:_MOST_NAMED])
        self.complaints.append(message.format(named + " and more" * (len(pmus) > _MOST_NAMED)))
