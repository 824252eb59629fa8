"""What a bad network and a troubled PMU do to a stream: frames in, frames out, the same for the same seed."""

import heapq
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from c37118 import ConfigFrame, Layout, Stat
from c37118.blocks import Blocks
from c37118.framing import seal
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Mask

Cue = tuple[float, ConfigFrame | bytes]
"""A configuration or a data frame, and the seconds from the start at which to send it."""

MAX_JITTER_MS = 10_000.0  # bounds the frames held for reordering


@dataclass(frozen=True)
class Impairment:
    """Raises PdcFilterError for a value out of range.

    Attributes:
        loss: the chance that a frame is lost alone.
        bursts: the chance that a run of `burst_frames` lost frames starts at a frame.
        flagged: the chance that a block is sent as filler: STAT bits 15-14 = 10, and zeros for values.
        jitter_ms: each frame is late by up to this.
        after_s: nothing is lost or flagged before this time.
    """

    loss: float = 0.0
    bursts: float = 0.0
    burst_frames: int = 15
    flagged: float = 0.0
    jitter_ms: float = 0.0
    after_s: float = 0.0
    seed: int = 0

    def __post_init__(self) -> None:
        for name in ("loss", "bursts", "flagged"):
            if not 0 <= (share := getattr(self, name)) <= 1:
                raise PdcFilterError(f"{name} cannot be {share:g}; give a percentage with its sign, as in 10%")
        if not 0 <= self.jitter_ms <= MAX_JITTER_MS:
            raise PdcFilterError(f"jitter cannot be {self.jitter_ms:g} ms; give from 0 to {MAX_JITTER_MS:g}")
        if self.burst_frames < 1:
            raise PdcFilterError(f"a burst cannot have {self.burst_frames} frames; give 1 or more")
        if self.seed < 0:
            raise PdcFilterError(f"the seed cannot be {self.seed}; give 0 or more")
        if not self.after_s >= 0:
            raise PdcFilterError(f"harm cannot start after {self.after_s:g} s; give 0 or more")


class Impairer:
    """Applies an `Impairment` to one stream, and counts what it did.

    Each kind of harm has its own random numbers, so adding jitter does not change which frames are lost.
    """

    def __init__(self, impairment: Impairment) -> None:
        self.lost_frames = self.flagged_blocks = 0
        self._plan = impairment
        self._losses, self._flags, self._delays = np.random.default_rng(impairment.seed).spawn(3)
        self._burst_left = 0

    def apply(self, cues: Iterable[Cue], *, ordered: bool = True) -> Iterator[Cue]:
        """Times never decrease. If `ordered`, a late frame holds up those behind it, as on TCP; else they overtake."""
        kept = self._damage(cues)
        return self._delay(kept, ordered) if self._plan.jitter_ms else kept

    def _damage(self, cues: Iterable[Cue]) -> Iterator[Cue]:
        layout = None
        for at_s, frame in cues:
            if isinstance(frame, ConfigFrame):
                layout = Layout(frame.config) if self._plan.flagged else None
            elif at_s >= self._plan.after_s:
                if self._is_lost():
                    self.lost_frames += 1
                    continue
                if layout and len(frame) == layout.size:
                    frame = self._flag(frame, layout)
            yield at_s, frame

    def _is_lost(self) -> bool:
        alone, burst = self._losses.random(2)
        if not self._burst_left and burst < self._plan.bursts:
            self._burst_left = self._plan.burst_frames
        in_burst, self._burst_left = self._burst_left > 0, max(self._burst_left - 1, 0)
        return in_burst or bool(alone < self._plan.loss)

    def _flag(self, frame: bytes, layout: Layout) -> bytes:
        chosen = self._flags.random(len(layout.config.pmus)) < self._plan.flagged
        if not chosen.any():
            return frame
        self.flagged_blocks += int(chosen.sum())
        return as_filler(frame, layout, chosen)

    def _delay(self, cues: Iterable[Cue], ordered: bool) -> Iterator[Cue]:
        waiting: list[tuple[float, int, ConfigFrame | bytes]] = []
        latest_s = floor_s = -math.inf  # nothing overtakes a configuration, or is overtaken by one
        for count, (at_s, frame) in enumerate(cues):
            while waiting and waiting[0][0] <= at_s:
                yield _without_count(heapq.heappop(waiting))
            if isinstance(frame, ConfigFrame):
                floor_s = late_s = max(at_s, latest_s)
            else:
                late_s = at_s + self._delays.random() * self._plan.jitter_ms / 1000
                late_s = max(late_s, latest_s if ordered else floor_s)
            latest_s = max(latest_s, late_s)
            heapq.heappush(waiting, (late_s, count, frame))
        yield from map(_without_count, sorted(waiting))


_blocks_of = lru_cache(maxsize=8)(Blocks)


def as_filler(frame: bytes, layout: Layout, chosen: Mask) -> bytes:
    """The frame with these blocks (pmus,) as a PDC sends absent ones: STAT bits 15-14 = 10, and zeros for values."""
    patched = bytearray(frame)
    stat = layout.stat(frame)
    _blocks_of(layout).copy(patched, bytes(len(frame)), chosen)
    layout.write_stat(patched, np.where(chosen, stat & int(~Stat.PMU_ERROR) | int(Stat.INVALID), stat))
    return seal(patched)


def _without_count(entry: tuple[float, int, ConfigFrame | bytes]) -> Cue:
    return entry[0], entry[2]
