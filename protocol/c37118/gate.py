"""Lets a data frame through only when its layout is certain, and keeps it while that is in doubt.

STAT bit 10 has two meanings. In 2005 it rises with the first frame of a new layout; in 2011 it rises a minute
ahead, and falls with that frame. A change may keep the frame size. So either edge raises a doubt, as does a frame
of the wrong size, and the next configuration settles it.
"""

from collections import deque
from collections.abc import Callable
from enum import Enum, auto
from itertools import accumulate
from operator import itemgetter

from c37118.config import Configuration
from c37118.events import Configured, Data, Event
from c37118.framing import PREFIX_SIZE
from c37118.stat import Stat
from c37118.stream_info import StreamInfo

MAX_HELD_BYTES = 8 << 20
MAX_HELD_FRAMES = 8192  # two minutes at 60 frames/s: spontaneous sources send their configuration once a minute

_SET, _UNKNOWN = 1, 2  # STAT 0xFFxx is filler, and says nothing of bit 10
_MARKS = bytes(_UNKNOWN if high == 0xFF else _SET * bool(high << 8 & Stat.CONFIG_CHANGE) for high in range(256))


class Doubt(Enum):
    UNCONFIRMED = auto()  # no configuration has come over this link
    RISING_EDGE = auto()
    FALLING_EDGE = auto()
    SIZE = auto()


class _ChangeBits:
    """Follows bit 10 of every block, as one integer with a byte per block."""

    def __init__(self, config: Configuration) -> None:
        starts = list(accumulate((pmu.block_size for pmu in config.pmus[:-1]), initial=PREFIX_SIZE))
        self._high_bytes = itemgetter(*starts, PREFIX_SIZE)  # the repeat makes it give a tuple for one block too
        self._ones = int.from_bytes(bytes([_SET]) * (len(starts) + 1))
        self._marks, self._bits, self._risen = b"", 0, 0
        self._last: tuple[int, ...] = ()

    def is_as_before(self, frame: bytes) -> bool:
        """Whether no block's bit 10 has changed, so that `edge` need not see this frame."""
        high_bytes = self._high_bytes(frame)
        return high_bytes == self._last or bytes(high_bytes).translate(_MARKS) == self._marks

    def edge(self, frame: bytes) -> Doubt | None:
        self._last = self._high_bytes(frame)
        marks = bytes(self._last).translate(_MARKS)
        if marks == self._marks:
            return None
        word, before, first = int.from_bytes(marks), self._bits, not self._marks
        self._marks, self._bits = marks, (word | before & word >> 1) & self._ones
        if first or self._bits == before:
            return None
        self._risen = self._bits & ~before
        return Doubt.RISING_EDGE if self._risen else Doubt.FALLING_EDGE

    def has_fallen(self, frame: bytes) -> bool:
        """Whether the bits that last rose are clear again in this frame."""
        word = int.from_bytes(bytes(self._high_bytes(frame)).translate(_MARKS))
        return not (word | word >> 1) & self._risen


class Gate:
    """Appends `Configured` and `Data` events to the list that it is given.

    Attributes:
        info: the stream as last announced.
        doubt: why frames are being kept, or None.
        holds_on_edges: whether an edge of bit 10 keeps frames; off for a source that will not settle it.
        undecided: a new configuration that waits for one more frame to show where it starts.
        passed, dropped: data frames let through; and those that fit no configuration, or overflowed.
    """

    def __init__(self) -> None:
        self.info: StreamInfo | None = None
        self.doubt: Doubt | None = Doubt.UNCONFIRMED
        self.holds_on_edges = True
        self.undecided: StreamInfo | None = None
        self.passed = self.dropped = 0
        self.size = 0
        self.held: deque[Data] = deque()
        self._held_bytes = 0
        self._bits = _ChangeBits(Configuration((), 1))

    @property
    def is_as_before(self) -> Callable[[bytes], bool]:
        """While there is no doubt: whether `admit` would plainly pass a frame that fits, and change only `passed`."""
        return self._bits.is_as_before

    def admit(self, frame: bytes, now: float, events: list[Event]) -> Doubt | None:
        """Pass or keep a frame. Returns the doubt that it raises, if it raises one."""
        fits, raised = len(frame) == self.size, None
        if fits and self.doubt is Doubt.SIZE:  # the misfits were strays
            self.discard()
            self.doubt = None
        if self.doubt is None:
            raised = self._bits.edge(frame) if fits else Doubt.SIZE
            if raised is None or (fits and not self.holds_on_edges):
                self.passed += 1
                events.append(Data(frame, now))
                return raised
            self.doubt = raised
        self._keep(Data(frame, now))
        if self.undecided:
            self.settle(self.undecided, events, wait=False)
        return raised

    def settle(self, info: StreamInfo, events: list[Event], *, wait: bool = True) -> bool:
        """Take `info` as the stream's present state, and release what was kept, each frame under its own layout.

        Returns whether a further edge was among those frames, so that `info` may be out of date already.
        """
        if self.info is None or info.config is not self.info.config:
            old = self._count_old_frames(info.config.data_frame_size)
            if old is None and wait:
                self.undecided = info
                return False
            self._release(old or 0, events)
            self.size, self._bits = info.config.data_frame_size, _ChangeBits(info.config)
            events.append(Configured(info))
        self.info, self.undecided = info, None
        saw_edge = self._release(self._past_last_fit(), events)
        self.doubt = Doubt.SIZE if self.held else None  # misfits at the end may belong to a later configuration
        return saw_edge

    def discard(self) -> None:
        """Drop what is kept."""
        self.dropped += len(self.held)
        self.held.clear()
        self._held_bytes = 0

    def _count_old_frames(self, new_size: int) -> int | None:
        """How many of the kept frames have the old layout, or None if only the next frame can tell."""
        if new_size != self.size:
            return self._past_last_fit()
        if self.doubt is not Doubt.RISING_EDGE:
            return 0
        fallen = (
            k for k, data in enumerate(self.held) if len(data.frame) == self.size and self._bits.has_fallen(data.frame)
        )
        return next(fallen, None)

    def _past_last_fit(self) -> int:
        return max((k + 1 for k, data in enumerate(self.held) if len(data.frame) == self.size), default=0)

    def _keep(self, data: Data) -> None:
        self.held.append(data)
        self._held_bytes += len(data.frame)
        while self._held_bytes > MAX_HELD_BYTES or len(self.held) > MAX_HELD_FRAMES:
            self._held_bytes -= len(self.held.popleft().frame)
            self.dropped += 1

    def _release(self, count: int, events: list[Event]) -> bool:
        saw_edge = False
        for _ in range(count):
            data = self.held.popleft()
            self._held_bytes -= len(data.frame)
            if len(data.frame) == self.size:
                saw_edge |= self._bits.edge(data.frame) is not None
                self.passed += 1
                events.append(data)
            else:
                self.dropped += 1
        return saw_edge
