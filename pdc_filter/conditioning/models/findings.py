"""Searches the slots that have left for bad data and grid events, and reports them. It never changes a frame."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from pdc_filter.conditioning.models.columns import Columns
from pdc_filter.conditioning.notices import Detection
from pdc_filter.recovery.channels import Mask
from pdc_filter.recovery.detection import Cause, Detector
from pdc_filter.recovery.model import Model
from pdc_filter.recovery.neighbourhood import Neighbourhood

LIVE_SCAN_SLOTS = 8
MOST_SCAN_SLOTS = 32  # a scan's cost is mostly per call, and a file is in no hurry for its findings

_LAG_S = 0.25  # for jitter, behind the latest of the sources
_FURTHEST_BEHIND_S = 10.0


class Findings:
    """For one model. `time_s` gives the Unix time of a source's position."""

    def __init__(self, columns: Columns, neighbourhood: Neighbourhood, time_s: Callable[[str, int], float]) -> None:
        self._columns = columns
        self._time_s = time_s
        self._rate = columns.channels.rate
        self._detector = Detector(columns.channels, neighbourhood)
        self._scanned: int | None = None
        self._suspect_at = np.full(columns.channels.pmu_count, -math.inf)

    @property
    def suspect(self) -> Mask:
        """(pmus,) which have sent suspect values in the last second."""
        return self._suspect_at >= (self._scanned or 0) - self._rate

    def scan(self, model: Model, newest: int, least_slots: float, only_events: bool) -> Iterator[Detection]:
        """Search on towards `newest`, if there are enough slots to be worth a call."""
        stop = newest + 1 - (round(_LAG_S * self._rate) + model.behind if len(self._columns.streams) > 1 else 0)
        if self._scanned is None or stop - self._scanned > max(_FURTHEST_BEHIND_S * self._rate, 2 * LIVE_SCAN_SLOTS):
            self._scanned = stop - 1
        if stop - self._scanned < least_slots:
            return
        first = self._scanned
        self._scanned = min(stop, first + MOST_SCAN_SLOTS)
        for verdict in self._detector.scan(first, model.measured(first, self._scanned - first)):
            if verdict.suspect is not None:
                model.bar(verdict.slot, verdict.suspect)
                self._suspect_at[self._columns.channels.pmu[verdict.suspect]] = verdict.slot
            for finding in verdict.findings:
                if finding.cause is Cause.EVENT or not only_events:
                    blocks = tuple(self._columns.blocks[pmu] for pmu in finding.pmus)
                    source, _ = (blocks or self._columns.blocks)[0]
                    yield Detection(finding.cause, self._time_s(source, finding.slot), blocks, finding.rank)
