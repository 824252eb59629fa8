"""The client's side of a stream, with no I/O: bytes and a clock in, events and commands out.

The rules, and their reasons:

- Commands go one at a time, since some devices read only one from each packet.
- Ask for CFG-2; then, once per configuration, for the header, CFG-1 and CFG-3; then turn data on. Never wait for
  those three, since many devices ignore them. Some even hang up, so they go before the data, and such a request is
  never made again.
- Nothing acknowledges data-on, and a device that is slow to read may have skipped it. So it is repeated until data
  comes, at intervals that double, in case each one sets a slow starter back.
- If CFG-2 goes unanswered, turn data off and ask again, since some devices answer only then; next, try CFG-3. After
  that, say so, and go on with the configuration already known, if there is one.
- While the layout is in doubt, data is kept (see `gate`), and the configuration is asked for again.
  A bit 10 that flaps holds up no data, and draws one request a second.
- A guest leaves the device's data switch as it found it (see `guest`). So it does not turn data off to get an answer
  either, unless the data comes on its own connection.
- A source that falls silent is asked for CFG-2. That draws a reset from a peer that has rebooted, and an answer from
  one that only needs its data turned on again. Longer silence ends the link. A slow starter gets longer still.
- Bytes that make no good frame are not silence, and are reported as what they are: the remedy is another.
"""

import math
import time
from collections import deque
from collections.abc import Callable, Hashable
from dataclasses import dataclass

from c37118.datagrams import DatagramParser
from c37118.errors import FrameError, UnsupportedProtocolError
from c37118.events import Data, Described, Disconnected, Event, Problem
from c37118.frames import Command, CommandFrame
from c37118.framing import FrameType, idcode_of, type_of
from c37118.gate import Doubt, Gate
from c37118.guest import Guest
from c37118.learner import Learner, News
from c37118.parser import StreamParser
from c37118.plain import PlainFrames
from c37118.stream_info import StreamInfo

_COMMAND_SPACING_S = 0.02
_REFRESH_S = 30.0  # over UDP: shows the server that we are alive, and makes up for a lost configuration
_REPEAT_PROBLEM_S = 60.0
_SILENT_PERIODS = 3  # slow streams are not silent until they have missed this many frames
_FLAPPING_REPLIES, _FLAPPING_S = 8, 10.0  # so many replies in this time mean that bit 10 is only noise
_ATTEMPTS = (Command.SEND_CFG2, Command.DATA_OFF, Command.SEND_CFG2, Command.SEND_CFG3)
_DETAILS = {FrameType.HEADER: Command.SEND_HEADER, FrameType.CFG1: Command.SEND_CFG1, FrameType.CFG3: Command.SEND_CFG3}
_FIRST_OTHER_KIND = FrameType.HEADER << 4
_BAD_CHECKSUM = "frames arrive with a wrong checksum; check the source's CRC-CCITT, and any serial link on the way"
_NO_FRAME = "bytes arrive that make no whole frame; check that this port speaks C37.118, and whether it needs TLS"


@dataclass(frozen=True)
class Timeouts:
    """Seconds to wait: for a connection or a reply; and in silence, before a probe or before giving up the link."""

    connect_s: float = 10.0
    reply_s: float = 1.0
    probe_s: float = 2.0
    silence_s: float = 10.0  # outlasts five TCP retransmissions, whose data a new connection would lose
    first_data_s: float = 30.0


@dataclass(frozen=True)
class ClientCounters:
    """Totals over all links. `dropped_frames` fit no configuration; `foreign_frames` had another stream's IDCODE."""

    links: int
    received_bytes: int
    data_frames: int
    dropped_frames: int
    foreign_frames: int
    crc_errors: int
    skipped_bytes: int


class ClientSession:
    """One source, over any number of links in turn.

    Call `start` on each new link, `receive` or `receive_datagram` with what arrives, and `tick` at `wake_at`; after
    each, send `commands_to_send()`. `now` is in seconds, on any steady clock.

    Args:
        idcode: the stream to address. A spontaneous source needs none: the first one heard is taken.
        info: what to decode by if the source gives no configuration.
        spontaneous: the source takes no commands.
        reliable: commands cannot be lost on the way, as over TCP.
        guest: listen before turning data on, and at the end turn off only what this session started.
        shared: the data does not come on the commands' connection, so others may be taking it too.
        utc: gives the Unix time that commands carry.
    """

    def __init__(
        self,
        idcode: int | None,
        info: StreamInfo | None = None,
        *,
        spontaneous: bool = False,
        reliable: bool = True,
        guest: bool = False,
        shared: bool = False,
        timeouts: Timeouts | None = None,
        utc: Callable[[], float] = time.time,
    ) -> None:
        self._idcode = info.idcode if idcode is None and info else idcode
        if self._idcode is None and not spontaneous:
            raise FrameError("commands need the stream's IDCODE")
        self._spontaneous, self._reliable, self._utc = spontaneous, reliable, utc
        self._timeouts = timeouts or Timeouts()
        self._guest = Guest() if guest else None
        self._has_answered = False  # on any connection, so its IDCODE is right
        self._may_pause_data = not (guest and shared)
        self._learner, self._gate = Learner(info), Gate()
        self._gate.holds_on_edges = not spontaneous
        self._stream, self._datagrams = StreamParser(), DatagramParser()
        self._plain = PlainFrames()
        self._links = self._received_bytes = self._foreign_frames = 0
        self._answered_at: deque[float] = deque(maxlen=_FLAPPING_REPLIES)
        self._safe_details = list(_DETAILS.values())
        self._reported: dict[str, float] = {}
        self._commands: list[bytes] = []
        self._reset(math.inf)

    def _reset(self, now: float) -> None:
        self.wake_at = math.inf
        self.heard = self._flowing = self._data_on = False
        self._data_at = self._probed_at = now
        self._attempt, self._attempt_at = 0, math.inf  # the next step of a request for the configuration
        self._queue: deque[Command] = deque()
        self._unanswered: dict[int, float] = {}  # when each detail was asked for, by command
        self._queue_at = self._decide_at = math.inf
        self._data_on_at = math.inf
        self._listening_until = math.inf  # when a guest will turn data on
        self._data_on_repeats = 0
        self._damage = ""  # what was last wrong with this link's bytes
        self._damaged_at = -math.inf

    @property
    def info(self) -> StreamInfo | None:
        """The stream as last reported."""
        return self._gate.info

    @property
    def damage(self) -> str:
        """What was last wrong with the bytes that came over this link, with the remedy; or empty."""
        return self._damage

    @property
    def _crc_errors(self) -> int:
        return self._stream.crc_errors + self._datagrams.crc_errors

    @property
    def counters(self) -> ClientCounters:
        skipped = self._stream.skipped_bytes + self._datagrams.skipped_bytes
        frames = self._gate.passed + self._plain.count, self._gate.dropped, self._foreign_frames
        received_bytes = self._received_bytes + self._plain.count * self._gate.size
        return ClientCounters(self._links, received_bytes, *frames, self._crc_errors, skipped)

    def start(self, now: float) -> list[Event]:
        """Begin on a new link."""
        events = self.stop(now)
        self._commands.clear()
        self._links += 1
        self._reset(now)
        self._gate.doubt = Doubt.UNCONFIRMED
        if self._learner.info and (self._spontaneous or not (self._gate.holds_on_edges or self._answered_at)):
            self._settle(now, events)
            self._turn_data_on(now)
        else:
            self._attempt_at = now + self._timeouts.probe_s * self._spontaneous
        return events + self.tick(now)

    def stop(self, now: float) -> list[Event]:
        """End the link. If it is still open, `commands_to_send()` then turns the data off."""
        events: list[Event] = []
        self._take(self._parse(self._stream.flush, now, events), now, events)
        if self._gate.undecided:
            self._settle(now, events, wait=False)
        self._gate.discard()
        suspects = [command for command, at in self._unanswered.items() if now - at < self._timeouts.reply_s]
        self._safe_details = [command for command in self._safe_details if command not in suspects]
        self._commands.clear()
        if self._data_on and (self._guest is None or self._guest.started_data):
            self._send(Command.DATA_OFF)
        self._reset(math.inf)
        return events

    def commands_to_send(self) -> list[bytes]:
        """Take the frames that should go to the source now."""
        commands, self._commands = self._commands, []
        return commands

    def receive(self, data: bytes, now: float) -> list[Event]:
        """Take any piece of a TCP stream."""
        events: list[Event] = []
        self._received_bytes += len(data)
        self._take(self._parse(lambda: self._stream.feed(data), now, events), now, events)
        self._open_plain(events)
        return events

    def _open_plain(self, events: list[Event]) -> None:
        """Let `_plain` take what follows the frames that have just passed. It is for `c37118.aio` alone."""
        is_calm = self._flowing and self._gate.doubt is None and self._stream._is_between_frames
        if is_calm and events and type(last := events[-1]) is Data and len(last.frame) == self._gate.size:
            self._plain.open(last.frame, self._gate.is_as_before)

    def _shut_plain(self) -> None:
        if count := self._plain.shut():
            self._received_bytes += count * self._gate.size
            self._stream.frames += count
            self._gate.passed += count
            self._data_at = self._plain.last_at

    def receive_datagram(self, data: bytes, now: float, sender: Hashable = None) -> list[Event]:
        """Take one datagram. A frame may span several from one `sender`.

        A port may be shared, so frames of other streams are counted and left.
        """
        events: list[Event] = []
        self._received_bytes += len(data)
        frames = self._parse(lambda: self._datagrams.feed(data, sender, now), now, events)
        self._take([frame for frame in frames if self._is_ours(frame, now, events)], now, events)
        return events

    def tick(self, now: float) -> list[Event]:
        """Do what is due. Calling it early does no harm. First give it whatever the socket holds."""
        self._shut_plain()
        events: list[Event] = []
        if now >= self._decide_at:
            self._decide_at = math.inf
            if self._gate.undecided:
                self._settle(now, events, wait=False)
        if now >= self._attempt_at:
            self._try_next(now, events)
        if now >= self._queue_at:
            self._send_next(now)
        if now >= self._listening_until:
            self._turn_data_on(now)
        if now >= self._repeat_data_on_at():
            self._data_on_repeats += 1
            self._turn_data_on(now)
        if now >= self._probe_at():
            self._probed_at = now
            self._send(Command.SEND_CFG2)
        if now >= self._give_up_at():
            events.append(Disconnected(self._describe_silence(now - self._data_at)))
            self._data_at = now
        self._plan()
        return events

    def _parse(self, parse: Callable[[], list[bytes]], now: float, events: list[Event]) -> list[bytes]:
        self._shut_plain()
        crc_errors = self._crc_errors
        try:
            frames = parse()
        except UnsupportedProtocolError as error:
            self._report("protocol", str(error), now, events)
            self._damage, self._damaged_at = "the source speaks another protocol or edition", now
            return []
        if self._crc_errors > crc_errors:
            self._damage, self._damaged_at = _BAD_CHECKSUM, now
        elif frames and self._damage == _NO_FRAME:  # they were the start of these
            self._damage, self._damaged_at = "", -math.inf
        elif not (frames or self.heard or self._damage):
            self._damage, self._damaged_at = _NO_FRAME, now
        return frames

    def _is_ours(self, frame: bytes, now: float, events: list[Event]) -> bool:
        idcode = idcode_of(frame)
        if self._idcode is None:
            self._idcode = idcode
        if idcode == self._idcode or (self._learner.info and idcode == self._learner.info.idcode):
            self._has_answered = True
            return True
        self._foreign_frames += 1
        if not self.heard:
            message = f"frames arrive with IDCODE {idcode}, not {self._idcode}; check the IDCODE in the address"
            self._report("foreign", message, now, events)
        return False

    def _take(self, frames: list[bytes], now: float, events: list[Event]) -> None:
        for frame in frames:
            self.heard = True
            if frame[1] >= _FIRST_OTHER_KIND:
                self._take_description(frame, now, events)
                self._plan()
                continue
            self._data_at = now
            if (doubt := self._gate.admit(frame, now, events)) or not self._flowing:
                self._flowing = True
                if self._guest:
                    self._guest.heard_data()
                self._resolve(doubt, now, events)
                self._plan()

    def _resolve(self, doubt: Doubt | None, now: float, events: list[Event]) -> None:
        """Ask for the configuration that would settle a doubt."""
        if doubt and self._gate.doubt:
            self._attempt, self._attempt_at = 0, now + self._timeouts.probe_s
            if not self._spontaneous:
                self._try_next(now, events)
        elif doubt and now >= self._probed_at + self._timeouts.reply_s:
            self._probed_at = now
            self._send(Command.SEND_CFG2)

    def _take_description(self, frame: bytes, now: float, events: list[Event]) -> None:
        before = self._learner.info
        self._unanswered.pop(_DETAILS.get(FrameType(type_of(frame)), 0), None)
        try:
            news = self._learner.take(frame, asking=self._attempt > 0, spontaneous=self._spontaneous)
        except FrameError as error:
            self._report("malformed", f"a {FrameType(type_of(frame)).name} frame is unusable: {error}", now, events)
            return
        info = self._learner.info
        is_fallback = type_of(frame) == FrameType.CFG3 and self._attempt == len(_ATTEMPTS)
        if news is News.CONFLICT:
            self._gate.doubt = self._gate.doubt or Doubt.FALLING_EDGE  # the frames after it may have a new layout
            self._resolve(self._gate.doubt, now, events)
        elif info and (news is News.LAYOUT or (news is News.DETAIL and is_fallback)):
            self._take_layout(info, now, events)
        elif info and info is not before and self._gate.info and info.config is self._gate.info.config:
            self._gate.info = info
            events.append(Described(info))
        elif self._gate.undecided:
            self._gate.undecided = info

    def _take_layout(self, info: StreamInfo, now: float, events: list[Event]) -> None:
        changed = self._gate.info is None or info.config is not self._gate.info.config
        if changed and info.idcode != self._idcode:
            self._report("idcode", f"the source calls itself IDCODE {info.idcode}, not {self._idcode}", now, events)
        if changed and info.cfg1 is info.config:
            self._report("cfg1", "the source answers a CFG-2 request with CFG-1; decoding by that", now, events)
        if changed or not self._answered_at:
            self._queue = deque(self._safe_details)
        self._answered_at.append(now)
        flapping = len(self._answered_at) == _FLAPPING_REPLIES and now - self._answered_at[0] < _FLAPPING_S
        self._gate.holds_on_edges = not (self._spontaneous or flapping)
        self._settle(now, events)
        stalled = self._probed_at > self._data_at + self._allow(self._timeouts.probe_s) / 2
        if (stalled or not self._data_on) and Command.DATA_ON not in self._queue:
            self._queue.insert(0 if self._flowing else len(self._queue), Command.DATA_ON)
        self._send_next(now)

    def _send_next(self, now: float) -> None:
        if self._queue:
            command = self._queue.popleft()
            if command == Command.DATA_ON:
                self._turn_data_on(now)
            else:
                self._send(command)
                self._unanswered[command] = now
        self._queue_at = now + _COMMAND_SPACING_S if self._queue else math.inf

    def _settle(self, now: float, events: list[Event], *, wait: bool = True) -> None:
        gate = self._gate
        if self._learner.info and gate.settle(self._learner.info, events, wait=wait):
            self._send(Command.SEND_CFG2)
        self._stream.data_size = gate.size
        self._decide_at = now + self._allow(self._timeouts.reply_s) if gate.undecided else math.inf
        self._attempt, self._attempt_at = 0, math.inf
        if gate.doubt is Doubt.SIZE and not gate.undecided:
            sizes = f"data frames have {len(gate.held[-1].frame)} bytes where the configuration needs {gate.size}"
            self._report("size", f"{sizes}; they are kept back until the source sends one that fits", now, events)
            self._attempt_at = now + self._timeouts.probe_s

    def _try_next(self, now: float, events: list[Event]) -> None:
        """Take the next step in asking for the configuration."""
        if self._gate.doubt is None:  # a stray frame raised it
            self._attempt, self._attempt_at = 0, math.inf
            if not self._data_on:
                self._turn_data_on(now)
        elif self._attempt < len(_ATTEMPTS) and not self._spontaneous:
            command = _ATTEMPTS[self._attempt]
            if command != Command.DATA_OFF or self._may_pause_data:
                self._send(command)
            self._attempt += 1
            self._attempt_at = now + (_COMMAND_SPACING_S if command == Command.DATA_OFF else self._timeouts.reply_s)
        else:
            self._report("unanswered", self._describe_no_answer(now), now, events)
            self._gate.holds_on_edges = False
            self._settle(now, events)
            self._turn_data_on(now)  # some sources push their configuration once data is on
            if self._gate.doubt:
                self._attempt_at = now + self._timeouts.silence_s

    def _describe_no_answer(self, now: float) -> str:
        asked_at = now - len(_ATTEMPTS) * self._timeouts.reply_s
        if self._damage and (not self.heard or self._damaged_at >= asked_at):
            return f"no usable configuration has come: {self._damage}"
        if self._spontaneous and not self.heard:
            return "nothing has arrived yet; check that the source sends to this address and port"
        if not self.heard and self._has_answered:
            return "the source does not answer, though it has before; it may have hung"
        if not self.heard:
            return f"the source does not answer; check that its IDCODE is {self._idcode}, as devices ignore any other"
        if self._learner.info and self._gate.doubt is not Doubt.SIZE:
            return "the source does not send its configuration; going on with the one already known"
        return "the source sends no configuration for its data; have it send CFG-2, or take one from TCP or a file"

    def _describe_silence(self, seconds: float) -> str:
        if self._damage and (not self.heard or self._damaged_at > self._data_at):
            return f"no usable data for {seconds:.0f} s: {self._damage}"
        if self.heard or self._has_answered:
            return f"no data for {seconds:.0f} s"
        return f"no answer for {seconds:.0f} s; check that the stream's IDCODE is {self._idcode}"

    def _allow(self, seconds: float) -> float:
        rate = self._gate.info.config.data_rate if self._gate.info else 1
        return max(seconds, -rate * _SILENT_PERIODS)

    def _repeat_data_on_at(self) -> float:
        """Over UDP the probe does this, as the configuration may have been lost too."""
        if self._flowing or self._attempt or not (self._data_on and self._reliable):
            return math.inf
        return self._data_on_at + self._allow(self._timeouts.probe_s) * 2.0**self._data_on_repeats

    def _probe_at(self) -> float:
        if not self._data_on or self._attempt or (self._reliable and not self._flowing):
            return math.inf
        at = max(self._data_at, self._probed_at) + self._allow(self._timeouts.probe_s)
        return at if self._reliable else min(at, self._probed_at + _REFRESH_S)

    def _give_up_at(self) -> float:
        if self._spontaneous and not self._flowing:
            return math.inf
        return self._data_at + self._allow(self._timeouts.silence_s if self._flowing else self._timeouts.first_data_s)

    def _plan(self) -> None:
        in_silence = min(self._repeat_data_on_at(), self._probe_at(), self._give_up_at())
        self.wake_at = min(self._decide_at, self._attempt_at, self._queue_at, self._listening_until, in_silence)

    def _turn_data_on(self, now: float) -> None:
        if self._guest:
            period_s = 1 / self._gate.info.config.schedule.rate if self._gate.info else 1.0
            self._listening_until = self._guest.may_ask_at(now, period_s)
            if now < self._listening_until:
                return
            self._listening_until = math.inf
            self._guest.asked_for_data()
        self._data_on_at = now
        self._send(Command.DATA_ON)

    def _send(self, command: Command) -> None:
        if self._spontaneous or self._idcode is None:
            return
        if command in (Command.DATA_ON, Command.DATA_OFF):
            self._data_on = command == Command.DATA_ON
        self._commands.append(CommandFrame(idcode=self._idcode, soc=int(self._utc()), command=command).encode())

    def _report(self, kind: str, message: str, now: float, events: list[Event]) -> None:
        key = f"{kind} {self.heard}"
        if now >= self._reported.get(key, -math.inf) + _REPEAT_PROBLEM_S:
            self._reported[key] = now
            events.append(Problem(message))
