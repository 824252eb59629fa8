"""The source's side of a stream, with no I/O: commands and a clock in, replies out.

One `Replies` holds the encoded answers for all clients, and each client has a `ServerSession`. Data frames do not
pass through here: send them to each client whose session is `streaming`.
"""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from c37118.cfg3 import needs_scaling
from c37118.errors import FrameError, UnsupportedProtocolError
from c37118.fragments import fragment_config
from c37118.frames import Command, ConfigFrame, HeaderFrame
from c37118.framing import CRC_SIZE, MIN_FRAME_SIZE, PREFIX_SIZE, FrameType, crc, idcode_of, seal, set_time, type_of
from c37118.parser import StreamParser
from c37118.stream_info import StreamInfo

MAX_DATAGRAM_SIZE = 65507
_FORMS = {Command.SEND_CFG1: FrameType.CFG1, Command.SEND_CFG2: FrameType.CFG2, Command.SEND_CFG3: FrameType.CFG3}
_MAX_EARLY_COMMANDS = 32
_BURST_S = 2  # a client may spend this many seconds' allowance at once
_BYTES_PER_COMMAND = 128  # a command has 18; the rest is room for requests over the rate, and for noise


def starts_with_command(datagram: bytes) -> bool:
    """Whether a datagram from a stranger deserves a session."""
    frame = datagram[: int.from_bytes(datagram[2:4])]
    return len(frame) > MIN_FRAME_SIZE and type_of(frame) == FrameType.COMMAND and not crc(frame)


class Replies:
    """A stream's header and configuration frames, each encoded once. Raises FrameError if it has no valid form.

    A configuration too large for a CFG-1 or CFG-2 is answered with a CFG-3, in fragments.
    `utc` gives the Unix time that the frames carry.
    """

    def __init__(self, info: StreamInfo, utc: Callable[[], float] = time.time) -> None:
        self.info, self._utc = info, utc
        self._frames: dict[Command, list[bytes]] = {}
        self._encoded(Command.SEND_CFG2)

    def to(self, request: Command) -> list[bytes]:
        """The answer to a request for the header or a configuration, stamped with the present time."""
        soc, fraction = divmod(self._utc(), 1)
        frames = [bytearray(frame) for frame in self._encoded(request)]
        for frame in frames:
            set_time(frame, int(soc), int(fraction * self.info.config.time_base), 0)
        return [seal(frame) for frame in frames]

    def differs(self, other: "Replies", request: Command) -> bool:
        return self._encoded(request) != other._encoded(request)

    def cfg3_pitfalls(self) -> list[str]:
        """What goes wrong if a client that decodes this stream by its CFG-3 is openPDC, each with its remedy."""
        pitfalls = []
        if any(map(needs_scaling, (self.info.cfg3 or self.info.config).pmus)):
            pitfalls.append(
                "reads integer phasors by CFG-3, whose scale openPDC's parser does not apply; "
                "if its magnitudes are wrong, set it to C37.118-2005, or send floats"
            )
        if len(self._encoded(Command.SEND_CFG3)) > 1:
            pitfalls.append(
                "is sent a CFG-3 in fragments, which openPDC cannot join; if it gets no data, split the stream"
            )
        return pitfalls

    def _encoded(self, request: Command) -> list[bytes]:
        if request not in self._frames:
            self._frames[request] = self._encode(request)
        return self._frames[request]

    def _encode(self, request: Command) -> list[bytes]:
        info = self.info
        if request == Command.SEND_HEADER:
            text = ", ".join(pmu.station for pmu in info.config.pmus) if info.header is None else info.header
            text = text[: MAX_DATAGRAM_SIZE - MIN_FRAME_SIZE]
            return [HeaderFrame(idcode=info.idcode, version=info.version, text=text).encode()]
        form = _FORMS[request]
        version = 2 if form == FrameType.CFG3 else info.version  # CFG-3 came with version 2
        frame = ConfigFrame(idcode=info.idcode, version=version, config=info.config_as(form), frame_type=form)
        if form == FrameType.CFG3:
            return fragment_config(frame, MAX_DATAGRAM_SIZE)
        try:
            return [frame.encode()]
        except FrameError:
            return self._encoded(Command.SEND_CFG3)


@dataclass
class CommandCounters:
    """Commands received; and of those, the ones ignored for their IDCODE, and for their rate."""

    commands: int = 0
    wrong_idcode: int = 0
    over_rate: int = 0


class ServerSession:
    """One client. Each method returns the frames to send to it, in order. `now` is in seconds, on any steady clock.

    Attributes:
        streaming: the client has turned data on, and the configuration is known.
        waiting: the client's commands are held until the configuration is known.
        flooded: the client sent far more than commands could explain, and is no longer read. Drop it.
        commands_per_s: the sustained rate of requests answered. Data on and off are always obeyed.
        counters: may be shared between sessions.
        wrong_idcode: the last other IDCODE that the client addressed, if any.
    """

    def __init__(
        self, replies: Replies | None = None, commands_per_s: float = 20.0, counters: CommandCounters | None = None
    ) -> None:
        self.streaming = self.flooded = False
        self.commands_per_s = commands_per_s
        self.counters = counters or CommandCounters()
        self.wrong_idcode: int | None = None
        self._replies = replies
        self._parser = StreamParser()
        self._early: deque[tuple[int, int]] = deque(maxlen=_MAX_EARLY_COMMANDS)
        self._asked: set[Command] = set()
        self._spent_requests = self._spent_bytes = 0.0
        self._spent_at: float | None = None

    @property
    def waiting(self) -> bool:
        return bool(self._early)

    @property
    def decodes_by_cfg3(self) -> bool:
        """Whether CFG-3 is the only configuration that the client has asked for."""
        return self._asked == {Command.SEND_CFG3}

    def receive(self, data: bytes, now: float, *, datagram: bool = False) -> list[bytes]:
        """Take any piece of a TCP stream, or one datagram."""
        earned = 0.0 if self._spent_at is None else (now - self._spent_at) * self.commands_per_s
        self._spent_at, self._spent_requests = now, max(0.0, self._spent_requests - earned)
        self._spent_bytes = max(0.0, self._spent_bytes - earned * _BYTES_PER_COMMAND) + len(data)
        self.flooded |= self._spent_bytes > _BYTES_PER_COMMAND * max(self._burst, _MAX_EARLY_COMMANDS)
        if self.flooded:
            return []
        try:
            frames = self._parser.feed(data) + (self._parser.flush() if datagram else [])
        except UnsupportedProtocolError:  # a client may try version 3 first, and then fall back
            self._parser = StreamParser()
            return []
        replies = []
        for frame in frames:
            if type_of(frame) == FrameType.COMMAND and len(frame) >= MIN_FRAME_SIZE + 2:
                self.counters.commands += 1
                replies += self._obey(idcode_of(frame), int.from_bytes(frame[PREFIX_SIZE:-CRC_SIZE][:2]))
        return replies

    def set_replies(self, replies: Replies) -> list[bytes]:
        """Announce the stream. Held requests are answered, and a change is pushed in the forms that were asked for."""
        before, self._replies = self._replies, replies
        if before is None:
            early = list(dict.fromkeys(reversed(self._early)))  # the last of each, since clients retry
            self._early.clear()
            return [frame for idcode, command in reversed(early) for frame in self._obey(idcode, command)]
        forms = sorted(self._asked) or [Command.SEND_CFG2] * self.streaming
        return [frame for form in forms if replies.differs(before, form) for frame in replies.to(form)]

    @property
    def _burst(self) -> float:
        return max(len(Command), _BURST_S * self.commands_per_s)

    def _obey(self, idcode: int, command: int) -> list[bytes]:
        if self._replies is None:
            self._early.append((idcode, command))
        elif idcode != self._replies.info.idcode:
            self.counters.wrong_idcode += 1
            self.wrong_idcode = idcode
        elif command in (Command.DATA_ON, Command.DATA_OFF):
            self.streaming = command == Command.DATA_ON
        elif command == Command.SEND_HEADER or command in _FORMS:
            return self._answer(self._replies, Command(command))
        return []

    def _answer(self, replies: Replies, request: Command) -> list[bytes]:
        if self._spent_requests + 1 > self._burst:
            self.counters.over_rate += 1
            return []
        self._spent_requests += 1
        if request in (Command.SEND_CFG2, Command.SEND_CFG3):
            self._asked.add(request)
        return replies.to(request)
