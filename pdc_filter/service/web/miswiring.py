"""Looks for miswiring in the frames that the dashboard keeps anyway, a few PMUs each second, and keeps the sure kinds.

Only what shows within one PMU's phasors is looked for. The rest needs a fleet's data at once: see `commission`.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from pdc_filter.commissioning.examination import SURE_AFTER_S, Confidence, Examination, Finding, Kind
from pdc_filter.commissioning.sampling import samples_of
from pdc_filter.commissioning.survey import steps_for_one
from pdc_filter.conditioning.corrections.frames import corrected_frames
from pdc_filter.conditioning.frames.stream import Stream
from pdc_filter.conditioning.notices import Remark
from pdc_filter.service.web.recorder import Track

_PMUS_PER_S = 5
_AGAIN_AFTER_S = 60
_ROWS = 40
# Detection already reports channels that die or freeze, and these rows are too far apart to follow the angle's slope.
_KINDS = (Kind.PHASE_ORDER, Kind.POLARITY, Kind.RATIO, Kind.SEQUENCE, Kind.TYPE, Kind.DEGREES)


class Miswiring:
    """`found` is by source and block. `remark` is told of each new finding."""

    def __init__(self, remark: Callable[[Remark], None]) -> None:
        self._remark = remark
        self.found: dict[tuple[str, int], list[Finding]] = {}
        self._streams: dict[str, Stream] = {}
        self._due: dict[str, int] = {}  # by source, the second of its next turn
        self._waiting: deque[tuple[str, int]] = deque()
        self._second = 0

    def look(self, tracks: Mapping[str, Track]) -> Iterator[None]:
        """Call it once a second. It works in short steps."""
        self._second += 1
        for name in [
            name for name, stream in self._streams.items() if name not in tracks or tracks[name].stream is not stream
        ]:
            self._forget(name)
        if not self._waiting:
            self._waiting.extend(self._turns(tracks))
        for _ in range(min(_PMUS_PER_S, len(self._waiting))):
            name, block = self._waiting.popleft()
            yield from self._examine(name, block, list(tracks[name].frames.items))

    def _turns(self, tracks: Mapping[str, Track]) -> Iterator[tuple[str, int]]:
        for name, track in tracks.items():
            stream = track.stream
            is_due = self._due.get(name, 0) <= self._second
            if stream and is_due and len(track.frames.items) > (SURE_AFTER_S + 0.5) * stream.channels.rate:
                self._streams[name] = stream
                self._due[name] = self._second + _AGAIN_AFTER_S
                yield from ((name, block) for block in range(len(stream.config.pmus)))

    def _forget(self, name: str) -> None:
        del self._streams[name], self._due[name]
        self.found = {key: findings for key, findings in self.found.items() if key[0] != name}
        self._waiting = deque(key for key in self._waiting if key[0] != name)

    def _examine(self, name: str, block: int, frames: list[bytes]) -> Iterator[None]:
        stream = self._streams[name]
        pmu = stream.config.pmus[block]
        alone = Stream(replace(stream.frame, config=replace(stream.config, pmus=(pmu,))))
        yield
        chosen = frames[:: math.ceil(len(frames) / _ROWS) or 1]
        blocks = [stream.blocks.alone(raw, block) for raw in chosen if len(raw) == stream.layout.size]
        for sample in samples_of(name, alone, corrected_frames(alone.config, blocks)):
            yield
            exam = Examination(sample)
            steps = steps_for_one(exam)
            # Other work runs between the steps, so numpy's state is set for one at a time.
            while np.errstate(all="ignore")(partial(next, steps, True))() is None:
                yield
            sure = [one for one in exam.findings if one.confidence == Confidence.SURE and one.kind in _KINDS]
            known = {(one.kind, one.channels) for one in self.found.pop((name, block), ())}
            for finding in sure:
                self.found.setdefault((name, block), []).append(finding)
                if (finding.kind, finding.channels) not in known:
                    who = f"{pmu.station} (IDCODE {pmu.idcode})"
                    self._remark(Remark(name, f"{who} is miswired: {finding.message}; run `pdc-filter commission`"))
