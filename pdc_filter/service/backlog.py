"""Frames that waited in the sockets while this process could not run, put back at the times when they came.

A paused virtual machine or a starved processor makes every source look late at once. Judged by the time at which
they were read, the first source's frames would push out estimates for all the others, whose measurements were
already here. So while the filter is behind, the engine lives in the past. The rules, and their reasons:

- A frame is dated by its timestamp's distance from the one before it on its link: never before its socket was last
  seen empty, and never after it was read.
- The engine's time stops at the *horizon*: the date of the newest frame of any link that may have more to be read.
  So no wait runs out on a frame that is still in a socket.
- A link may have more if it gave something in the last turn of the loop. If its socket may have been full, its sender
  holds more still, and is given a moment to send that.
- A link holds the horizon only while it gains on the present. So one that floods, or has really become late, cannot
  hold up the others.
"""

import heapq
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count

from c37118.framing import time_of

Step = Callable[[float], None]

STALL_S = 0.06  # above the driver's pulse plus two ticks of Windows' clock, and below the default wait on UDP

_REORDERED_S = 0.5  # a frame that is stamped further from its place than this is taken to be on another clock
_FULL_SOCKET_BYTES = 16 << 10  # a quarter of the smallest usual TCP window
_REFILL_S = 0.25  # above a continent's round trip
_LEAST_GAIN_S = 0.05
_FULL_BYTES = 32 << 20  # beyond this, nothing more is read until all that is due has been done
_MOST_BYTES = 512 << 20  # of frames that wait for another link to be read as far; beyond this they do not
_BYTES_PER_STEP = 400  # beyond its frame


@dataclass(slots=True, eq=False)
class Track:
    """One link's newest frame, and when it came."""

    time_base: int = 0
    frame: bytes | None = None
    at: float = -math.inf

    def stamp_s(self, frame: bytes) -> float:
        soc, fracsec, _ = time_of(frame)
        return soc + fracsec / (self.time_base or math.inf)


@dataclass(slots=True)
class _Unread:
    """A link that may have more to be read.

    Attributes:
        dated_before, turn_bytes: its newest date before this turn of the loop, and what it has given in this turn.
        lag_s, patient_until: how far behind it was when it last gained, and when it must have gained again.
        was_full: whether its socket may have been full.
        was_wild: whether its last frame was stamped far from its place.
    """

    dated_before: float
    turn_bytes: int = 0
    lag_s: float = math.inf
    patient_until: float = -math.inf
    was_full: bool = False
    was_wild: bool = False


class Backlog:
    """Steps for the engine, by date. Those of one link keep their order. Call `end_turn` after each round of reads.

    Args:
        empty_at: when all the sockets were last seen empty.

    Attributes:
        horizon: everything that came before this time has been read.
    """

    def __init__(self, empty_at: float) -> None:
        self.horizon = self._empty_at = self._turn_ended_at = empty_at
        self._unread: dict[Track, _Unread] = {}
        self._steps: list[tuple[float, int, int, Step]] = []  # a heap of date, serial number, size and step
        self._serial = count()
        self._size_bytes = 0

    def __len__(self) -> int:
        return len(self._steps)

    @property
    def is_full(self) -> bool:
        """Whether the rest should wait in the sockets until some of this is done."""
        return self._size_bytes > _FULL_BYTES

    @property
    def oldest_at(self) -> float:
        return self._steps[0][0] if self._steps else math.inf

    def add_frame(self, track: Track, frame: bytes, read_at: float, step: Step) -> None:
        if (link := self._unread.get(track)) is None:
            link = self._unread[track] = _Unread(track.at)
            earliest_at = max(track.at, self._empty_at)
        else:
            earliest_at = track.at
        link.turn_bytes += len(frame)
        since_s = track.stamp_s(frame) - track.stamp_s(track.frame) if track.frame else 0.0
        came_at = track.at + since_s
        # One wild timestamp is passed over. A second shows that the link's clock has moved.
        link.was_wild = not link.was_wild and (since_s <= -_REORDERED_S or came_at > read_at + _REORDERED_S)
        if link.was_wild or -_REORDERED_S < since_s < 0:  # or the next frame would count the same time again
            track.at = earliest_at
        else:
            track.frame, track.at = frame, max(earliest_at, min(came_at, read_at))
        self._push(track.at, len(frame), step)

    def add(self, track: Track, step: Step) -> None:
        """Something that happened to a link after its newest frame."""
        self._push(track.at if track in self._unread else max(track.at, self._empty_at), 0, step)

    def end_turn(self, began_at: float, now: float) -> None:
        """The loop has read once from each socket that held anything at `began_at`."""
        was_stalled = now - self._turn_ended_at > STALL_S
        self._turn_ended_at = now
        for track, link in list(self._unread.items()):
            lag_s = now - track.at
            is_held_back = was_stalled and link.turn_bytes >= _FULL_SOCKET_BYTES  # by us, so it could not gain
            if track.at > link.dated_before and (is_held_back or lag_s < link.lag_s - _LEAST_GAIN_S):
                link.lag_s, link.patient_until = lag_s, now + _REFILL_S
            link.was_full |= link.turn_bytes >= _FULL_SOCKET_BYTES
            may_have_more = link.turn_bytes > 0 or link.was_full
            if not (may_have_more and lag_s > STALL_S and now < link.patient_until):
                del self._unread[track]
            link.dated_before, link.turn_bytes = track.at, 0
        self._empty_at = began_at
        is_current = now - began_at <= STALL_S
        self.horizon = min([track.at for track in self._unread], default=math.inf if is_current else began_at)

    def due(self, everything: bool = False) -> Iterator[tuple[float, Step]]:
        """Take out the steps up to the horizon, each with its date. Beyond the limit of memory, none is held back."""
        while self._steps and (everything or self._steps[0][0] <= self.horizon or self._size_bytes > _MOST_BYTES):
            at, _, size_bytes, step = heapq.heappop(self._steps)
            self._size_bytes -= size_bytes
            yield at, step

    def _push(self, at: float, frame_bytes: int, step: Step) -> None:
        self._size_bytes += frame_bytes + _BYTES_PER_STEP
        heapq.heappush(self._steps, (at, next(self._serial), frame_bytes + _BYTES_PER_STEP, step))
