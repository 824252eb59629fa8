"""A stream's frames, thinned and decoded PMU by PMU. Wiring does not change from frame to frame, so a few will do."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import median

import numpy as np

from c37118 import ConfigFrame, PmuConfig
from c37118.many import times_of
from pdc_filter.conditioning.corrections.frames import corrected_frames
from pdc_filter.conditioning.frames.stream import Stream
from pdc_filter.conditioning.stat_policy import Words
from pdc_filter.conditioning.wiring import as_sent
from pdc_filter.recovery.channels import Floats

ROWS_PER_S = 10  # an angle then turns by less than half a turn from row to row, up to 5 Hz off nominal
_ROWS_IN_STEP = 25


@dataclass(frozen=True)
class PmuSample:
    """Some frames of one PMU, in time order. A value is NaN where it is absent or flagged.

    Attributes:
        source, block: its stream's name, and its place there from 0.
        is_ambiguous: another block of its stream arrives with the same IDCODE.
        cfg3: as its source's CFG-3 gives it, if it has one.
        times_s, stat, frequency_hz: (rows,)
        magnitudes, angles: (rows, phasors). The angles are in radians, if the device keeps to the standard.
        delay_s: the usual time from a frame's timestamp to its arrival, if arrivals are known.
    """

    source: str
    block: int
    is_ambiguous: bool
    pmu: PmuConfig
    cfg3: PmuConfig | None
    times_s: Floats
    stat: Words
    magnitudes: Floats
    angles: Floats
    frequency_hz: Floats
    delay_s: float | None = None

    @property
    def span_s(self) -> float:
        """How long it lasts, with holes and jumps of its clock left out."""
        return float(np.median(np.diff(self.times_s))) * len(self.times_s) if len(self.times_s) > 1 else 0.0


class Sampler:
    """Keeps about `seconds` of one configuration's frames. They get `frame`'s corrections, unless each `is_corrected`.

    Raises FrameError if the configuration has no data frames.
    """

    def __init__(self, source: str, frame: ConfigFrame, seconds: float, is_corrected: bool = False) -> None:
        self._source = source
        self._is_corrected = is_corrected
        self.stream = Stream(frame)
        self.cfg3: Sequence[PmuConfig] = ()
        rate = self.stream.channels.rate
        self._stride = max(math.floor(rate / ROWS_PER_S), 1)
        self._most_seen = math.ceil(seconds * rate)
        self.seen = 0
        self._frames: list[bytes] = []
        self._arrivals_s: list[float] = []

    @property
    def is_full(self) -> bool:
        return self.seen >= self._most_seen

    def add(self, raw: bytes, arrival_s: float | None) -> None:
        if self.seen < self._most_seen and len(raw) == self.stream.layout.size:
            # The choice moves on now and then, so that it cannot keep step with a device that flags every n-th block.
            if not (self.seen + self.seen // (self._stride * _ROWS_IN_STEP)) % self._stride:
                self._frames.append(raw)
                if arrival_s is not None:
                    self._arrivals_s.append(arrival_s)
            self.seen += 1

    def samples(self) -> Iterator[PmuSample]:
        delay_s = None
        if self._arrivals_s and len(self._arrivals_s) == len(self._frames):
            delay_s = median((np.array(self._arrivals_s) - _times_s(self.stream, self._frames)).tolist())
        frames = self._frames if self._is_corrected else corrected_frames(self.stream.config, self._frames)
        return samples_of(self._source, self.stream, frames, self.cfg3, delay_s)


def samples_of(
    source: str, stream: Stream, frames: Sequence[bytes], cfg3: Sequence[PmuConfig] = (), delay_s: float | None = None
) -> Iterator[PmuSample]:
    """`frames` fit the stream. Of those with one timestamp, the first is taken."""
    if not frames:
        return
    pmus, layout = stream.config.pmus, stream.layout
    times_s, firsts = np.unique(_times_s(stream, frames), return_index=True)
    frames = [frames[k] for k in firsts.tolist()]
    stat, values = stream.read_many(frames)
    idcodes = [as_sent(pmu).idcode for pmu in pmus]
    first = 0
    for block, pmu in enumerate(pmus):
        own = slice(first, first := first + len(pmu.phasors))
        yield PmuSample(
            source,
            block,
            idcodes.count(idcodes[block]) > 1,
            pmu,
            cfg3[block] if len(cfg3) == len(pmus) and len(cfg3[block].phasors) == len(pmu.phasors) else None,
            times_s,
            stat[:, block],
            values[:, layout.magnitudes][:, own].copy(),
            values[:, layout.angles][:, own].copy(),
            values[:, layout.frequencies][:, block].copy(),
            delay_s,
        )


def _times_s(stream: Stream, frames: Sequence[bytes]) -> Floats:
    soc, fracsec, _ = times_of(frames)
    return soc + fracsec / stream.schedule.time_base
