"""The subscriber's side of one connection, with no I/O: responses in, events and commands out.

The rules, and their reasons:

- Give the modes and ask for the metadata; then subscribe, and confirm each cache.
- When the configuration changes, ask for the metadata again. Data flows on while that is read. Subscribe again only if
  the signals differ, since a publisher may lose data while it changes a subscription.
- Data for a cache that has not come is dropped, as GPA does. A response of an unknown kind is skipped.
- Anything broken ends the connection, since TSSC cannot be taken up again in the middle.
"""

import struct
from collections import deque
from dataclasses import dataclass

import numpy as np

from sttpwire.cache import decode_cache
from sttpwire.errors import SttpError
from sttpwire.jobs import Job, stepped
from sttpwire.kernels import Bind, interpreted
from sttpwire.messages import SECOND_CACHE, Command, MessageParser, Modes, Response, command, split_response
from sttpwire.metadata import Metadata, decode_metadata
from sttpwire.packets import Decoder
from sttpwire.subscription import Subscription
from sttpwire.values import Values

EVERY_MEASUREMENT = "FILTER ActiveMeasurements WHERE SignalType <> 'STAT'"  # STAT is GPA's own statistics

_BASE_TIMES = struct.Struct(">4xqq")
_NOTICE_ID_BYTES = 4
_STEP_VALUES = 1 << 15
_STEP_MESSAGES = 512


@dataclass(frozen=True)
class Subscribed:
    """What the `Values` after this are. `guids` has the GUID of each signal that they may name."""

    metadata: Metadata
    guids: dict[int, str]


@dataclass(frozen=True)
class PastComplete:
    """A subscription to past time has had all that there is."""


Event = Subscribed | Values | PastComplete


class SubscriberSession:
    """After each `receive`, `step` until that returns False; then take `events`, and send `commands`.

    Both raise SttpError. The events so far are still good, but the connection must be closed.

    Attributes:
        events, commands: the caller empties them.
        awaits: what is wanted next from the publisher, in words.
    """

    def __init__(self, subscription: Subscription, modes: Modes | None = None, bind: Bind = interpreted) -> None:
        self._subscription, self._modes, self._bind = subscription, modes or Modes(), bind
        self.events: list[Event] = []
        self.commands = [command(Command.MODES, self._modes.encode()), command(Command.METADATA)]
        self.awaits = "metadata"
        self._parser = MessageParser()
        self._messages: deque[bytes] = deque()
        self._cache_job: Job[None] | None = None  # the messages after it wait
        self._metadata_job: Job[None] | None = None  # they do not
        self._metadata: Metadata | None = None
        self._has_asked = True
        self._is_outdated = False  # the configuration has changed since it asked
        self._base_ticks = np.zeros(2, np.int64)
        self._caches: dict[int, tuple[dict[int, str], Decoder]] = {}  # by slot
        self._guids: dict[int, str] | None = None  # of the cache in use
        self._decoder: Decoder | None = None

    @property
    def is_behind(self) -> bool:
        """Whether more should be left in the socket for now."""
        return bool(self._messages)

    def receive(self, data: bytes) -> None:
        self._messages += self._parser.feed(data)

    def step(self) -> bool:
        """Do a millisecond or so of what is waiting. Returns whether there is more."""
        if self._cache_job:
            self._cache_job = stepped(self._cache_job)
        elif self._messages:
            try:
                self._read_messages()
            finally:
                self._gather()
        elif self._metadata_job:
            self._metadata_job = stepped(self._metadata_job)
        return bool(self._messages or self._cache_job or self._metadata_job)

    def _read_messages(self) -> None:
        for _ in range(min(len(self._messages), _STEP_MESSAGES)):
            code, answers, payload = split_response(self._messages.popleft())
            if code == Response.DATA:
                self._read_data(payload)
            else:
                self._read_other(code, answers, payload)
            if self._cache_job or (self._decoder and self._decoder.count >= _STEP_VALUES):
                return

    def _read_data(self, payload: bytes) -> None:
        if cache := self._caches.get(int(bool(payload and payload[0] & SECOND_CACHE))):
            if cache[1] is not self._decoder:
                self._use(*cache)
            cache[1].add(payload)

    def _read_other(self, code: int, answers: int, payload: bytes) -> None:
        if code == Response.FAILURE:
            asked = {Command.METADATA: "to give its metadata", Command.SUBSCRIBE: "the subscription"}
            what = next((words for known, words in asked.items() if known == answers), "the connection")
            raise SttpError(f"the publisher refused {what}: {self._modes.note(payload) or 'it gave no reason'}")
        if code == Response.SUCCESS and answers == Command.METADATA and self._has_asked and not self._metadata_job:
            self._metadata_job = self._read_metadata(payload)
        elif code == Response.CACHE and payload:
            self._cache_job = self._read_cache(int(payload[0] > 0), payload[1:])
        elif code == Response.BASE_TIMES and len(payload) >= _BASE_TIMES.size:
            self._base_ticks[:] = _BASE_TIMES.unpack_from(payload)
        elif code == Response.NOTICE and len(payload) >= _NOTICE_ID_BYTES:
            self.commands.append(command(Command.CONFIRM_NOTICE, payload[:_NOTICE_ID_BYTES]))
        elif code == Response.CONFIGURATION_CHANGED:
            self._is_outdated = True
            self._ask_if_outdated()
        elif code == Response.PAST_COMPLETE:
            self._gather()
            self.events.append(PastComplete())

    def _ask_if_outdated(self) -> None:
        if self._is_outdated and not self._has_asked:
            self._is_outdated, self._has_asked = False, True
            self.commands.append(command(Command.METADATA))

    def _read_metadata(self, payload: bytes) -> Job[None]:
        metadata = yield from decode_metadata(payload, self._modes.gzips_metadata)
        before, self._metadata = self._metadata, metadata
        if before is None or {s.SignalID for s in before.signals} != {s.SignalID for s in metadata.signals}:
            self.commands.append(command(Command.SUBSCRIBE, self._subscription.encode(self._modes.encoding)))
        if self._guids is None:
            self.awaits = "signal cache"
        else:
            self.events.append(Subscribed(metadata, self._guids))
        self._has_asked = False
        self._ask_if_outdated()

    def _read_cache(self, slot: int, payload: bytes) -> Job[None]:
        guids = yield from decode_cache(payload, self._modes.gzips_cache)
        decoder = Decoder(max(guids, default=-1) + 1, self._base_ticks, self._bind)
        is_in_use = slot in self._caches and self._caches[slot][1] is self._decoder
        self._caches[slot] = guids, decoder
        self.commands.append(command(Command.CONFIRM_CACHE))
        if self._decoder is None or is_in_use:  # otherwise the old one serves until data comes for this
            self._use(guids, decoder)

    def _use(self, guids: dict[int, str], decoder: Decoder) -> None:
        self._gather()
        self._guids, self._decoder = guids, decoder
        if self._metadata is not None:
            self.awaits = "data"
            self.events.append(Subscribed(self._metadata, guids))

    def _gather(self) -> None:
        if self._decoder and self._decoder.count:
            values = self._decoder.take()
            if self._metadata is not None:
                self.events.append(values)
