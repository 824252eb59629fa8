"""Frames that waited in the sockets while this process could not run, put back at the times when they came.

A paused virtual machine or a starved processor makes every source look late at once. Judged by the time at which
they were read, the first source's frames would push out estimates for all the others, whose measurements were
already here. So after a stall all sockets are read first, and each frame is dated by its timestamp's distance from
the one before it on its link: never before the sockets were last seen empty, and never after it was read.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from operator import itemgetter

from c37118.framing import time_of

Step = Callable[[float], None]

_REORDERED_S = 0.5  # a frame that is stamped further back than this is taken to be on another clock


@dataclass(slots=True)
class Track:
    """One link's newest frame, and when it came."""

    time_base: int = 0
    frame: bytes | None = None
    at: float = -math.inf

    def stamp_s(self, frame: bytes) -> float:
        soc, fracsec, _ = time_of(frame)
        return soc + fracsec / (self.time_base or math.inf)


class Backlog:
    """Steps for the engine. Those of one link keep their order.

    Attributes:
        size_bytes: of the frames that it holds.
    """

    def __init__(self, empty_at: float) -> None:
        self._empty_at = empty_at
        self._steps: list[tuple[float, Step]] = []
        self.size_bytes = 0

    def add_frame(self, track: Track, frame: bytes, read_at: float, step: Step) -> None:
        since_s = track.stamp_s(frame) - track.stamp_s(track.frame) if track.frame else 0.0
        if not -_REORDERED_S < since_s < 0:  # or the next frame would count the same time again
            track.frame, track.at = frame, max(track.at, self._empty_at, min(track.at + since_s, read_at))
        self.size_bytes += len(frame)
        self.add(track, step)

    def add(self, track: Track, step: Step) -> None:
        self._steps.append((max(track.at, self._empty_at), step))

    def in_order(self) -> list[tuple[float, Step]]:
        return sorted(self._steps, key=itemgetter(0))
