"""The publisher's side of one connection, with no I/O: commands and values in, responses out.

The rules, and their reasons:

- Commands, changes of the catalog and values are dealt with in the order that they came. So a value that comes while a
  cache is being made or confirmed waits for it, and none is lost to a new subscription or a change of configuration.
- Commands wait until there is a catalog. Empty metadata would make openPDC delete its points.
- A command that cannot be obeyed is answered with the reason, and a subscription that was running goes on.
- Bytes that cannot be STTP, or a flood of commands, end the connection.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sttpwire import limits
from sttpwire.cache import encode_cache
from sttpwire.catalog import Catalog
from sttpwire.errors import SttpError
from sttpwire.jobs import Job, stepped
from sttpwire.kernels import Bind, interpreted
from sttpwire.messages import LENGTH, Command, MessageParser, Modes, Response, read_counted, response
from sttpwire.packets import CompactEncoder, TsscEncoder
from sttpwire.subscription import Subscription
from sttpwire.values import Ints, Values

_BURST_S = 2  # a subscriber may spend this many seconds' allowance at once
_LEAST_BURST = 16  # enough for any handshake
_MOST_WAITING = 64  # commands
_HELD_BYTES_PER_VALUE = 4  # about what it will take in TSSC


class FloodError(SttpError):
    """The subscriber sent far more than it needs to."""


class _Flow(NamedTuple):
    """A subscription whose cache has been sent. `places` has each of the catalog's signals' index there, or -1."""

    subscription: Subscription
    catalog: Catalog
    places: Ints
    encoder: CompactEncoder | TsscEncoder


class PublisherSession:
    """One subscriber. After each call, `step` until that returns False, and send `responses` and `datagrams`.

    Args:
        vet: raises SttpError for a subscription that the owner cannot serve.

    Attributes:
        responses, datagrams, refusals: what to send, and the reasons that it has been given. The caller empties them.
        chose_nothing: a subscription has just matched no signal. The caller clears it.
        held_bytes: about how much data is waiting its turn.
        largest_reply: in bytes. A subscriber that is behind by only this much is not slow.
        commands_per_s: the sustained rate of commands that is not a flood.
    """

    def __init__(
        self,
        catalog: Catalog | None = None,
        commands_per_s: float = 20.0,
        bind: Bind = interpreted,
        vet: Callable[[Subscription], None] = lambda subscription: None,
    ) -> None:
        self.responses: list[bytes] = []
        self.datagrams: list[bytes] = []
        self.refusals: list[str] = []
        self.chose_nothing = False
        self.held_bytes = self.largest_reply = self.commands = 0
        self.commands_per_s = commands_per_s
        self.modes: Modes | None = None
        self._catalog, self._bind, self._vet = catalog, bind, vet
        self._parser = MessageParser()
        self._queue: deque[bytes | Catalog | Values] = deque()
        self._waiting_sizes: deque[int] = deque()  # of the commands there
        self._job: Job[None] | None = None
        self._flow: _Flow | None = None
        self._cache_slot = 1
        self._is_unconfirmed = self._has_subscribed = False
        self._spent = self._spent_at = 0.0

    @property
    def subscription(self) -> Subscription | None:
        """The one that is in force."""
        return self._flow.subscription if self._flow and not self._is_unconfirmed else None

    @property
    def streaming(self) -> bool:
        return self.subscription is not None

    @property
    def waiting(self) -> bool:
        """Whether it has a command that we have yet to answer."""
        return not self._is_unconfirmed and bool(self._waiting_sizes or self._job)

    def receive(self, data: bytes, now: float) -> None:
        """Take any piece of the stream. Raises SttpError, after which it should be sent `responses` and dropped."""
        self._spent = max(0.0, self._spent - (now - self._spent_at) * self.commands_per_s)
        self._spent_at = now
        try:
            for message in self._parser.feed(data):
                self._count(message)
                self._take(message)
        except SttpError as error:
            self._fail(Command.MODES if self.modes is None else Command.SUBSCRIBE, error)
            raise

    def set_catalog(self, catalog: Catalog) -> None:
        """Say what the values that are published from now on are."""
        if self._catalog is None:
            self._catalog = catalog
        elif self._queue and isinstance(self._queue[-1], Catalog):
            self._queue[-1] = catalog
        else:
            self._queue.append(catalog)

    def publish(self, values: Values) -> None:
        """Live values, which must not be changed afterwards."""
        if not self._has_subscribed:
            return
        if self._queue or self._job or self._is_unconfirmed:
            self._queue.append(values)
            self.held_bytes += _HELD_BYTES_PER_VALUE * values.size
        else:
            self._send_live(values)

    def places_for(self, catalog: Catalog) -> Ints:
        """For past time: where each signal of an earlier catalog is in the cache, or -1."""
        assert self._flow is not None
        guids = (signal.SignalID for signal in self._flow.catalog.metadata.signals)
        places = dict(zip(guids, self._flow.places.tolist(), strict=True))
        return np.array([places.get(signal.SignalID, -1) for signal in catalog.metadata.signals], np.int64)

    def publish_past(self, values: Values, places: Ints) -> None:
        assert self._flow is not None
        self._send(self._flow, values.renumbered(places))

    def end_past(self) -> None:
        self._respond(Response.PAST_COMPLETE, Command.SUBSCRIBE, self._text("the archive"))

    def keep_alive(self) -> None:
        if self.modes:
            self._respond(Response.KEEP_ALIVE, Command.SUBSCRIBE)

    def step(self) -> bool:
        """Do a millisecond or so of what is waiting. Returns whether more can be done at once."""
        if self._job is None:
            if not self._queue or self._catalog is None or self._is_unconfirmed:
                return False
            self._job = self._deal_with(self._queue.popleft())
        self._job = stepped(self._job)
        return True

    def _count(self, message: bytes) -> None:
        self.commands += 1
        self._spent += 1
        is_too_fast = self._spent > max(_LEAST_BURST, _BURST_S * self.commands_per_s)
        sizes = self._waiting_sizes
        if is_too_fast or len(sizes) >= _MOST_WAITING or sum(sizes) + len(message) > 2 * limits.MESSAGE_BYTES:
            raise FloodError("it sent far more commands than a subscriber needs")

    def _take(self, message: bytes) -> None:
        code = message[0] if message else None
        if code == Command.MODES:
            self.modes = self.modes or Modes.decode(message[1:])
        elif self.modes is None or code is None:
            raise SttpError("it did not begin by giving its operational modes; check that it speaks STTP")
        elif code == Command.CONFIRM_CACHE:
            self._is_unconfirmed = False
        elif code != Command.CONFIRM_NOTICE:
            if self._is_unconfirmed and code in (Command.SUBSCRIBE, Command.UNSUBSCRIBE):
                self._flow, self._is_unconfirmed = None, False
            self._has_subscribed |= code == Command.SUBSCRIBE
            self._queue.append(message)
            self._waiting_sizes.append(len(message))

    def _deal_with(self, item: bytes | Catalog | Values) -> Job[None]:
        if isinstance(item, Values):
            self.held_bytes -= _HELD_BYTES_PER_VALUE * item.size
            self._send_live(item)
            return
        try:
            if isinstance(item, Catalog):
                yield from self._change_to(item)
            else:
                self._waiting_sizes.popleft()
                yield from self._obey(item[0], item[1:])
        except SttpError as error:
            self._fail(Command.SUBSCRIBE if isinstance(item, Catalog) else item[0], error)

    def _change_to(self, catalog: Catalog) -> Job[None]:
        self._catalog = catalog
        if self.modes:
            self._respond(Response.CONFIGURATION_CHANGED, Command.SUBSCRIBE)
        if self._flow and not self._flow.subscription.past_s:
            try:
                yield from self._subscribe(self._flow.subscription)
            except SttpError:
                self._flow = None
                raise

    def _obey(self, code: int, payload: bytes) -> Job[None]:
        assert self.modes is not None
        assert self._catalog is not None
        if code == Command.METADATA:
            expression = read_counted(payload, self.modes.encoding) if len(payload) > LENGTH.size else ""
            encoded = yield from self._catalog.encoded(expression, self.modes.gzips_metadata)
            self._respond(Response.SUCCESS, code, encoded)
        elif code == Command.SUBSCRIBE:
            subscription = Subscription.decode(payload, self.modes.encoding)
            self._vet(subscription)
            yield
            count = yield from self._subscribe(subscription)
            self.chose_nothing = not count
            self._respond(Response.SUCCESS, code, self._text(f"subscribed to {count} signals"))
        elif code == Command.UNSUBSCRIBE:
            self._flow = None
            self._respond(Response.SUCCESS, code, self._text("unsubscribed"))
        elif code == Command.SET_INTERVAL and self._flow and len(payload) == LENGTH.size:
            self._flow.subscription.interval_ms = int.from_bytes(payload, signed=True)
            self._respond(Response.SUCCESS, code, self._text("the processing interval is set"))
        else:
            raise SttpError(f"command {code} is not offered")

    def _subscribe(self, subscription: Subscription) -> Job[int]:
        """Send its cache. Returns how many signals that has."""
        modes, catalog = self.modes, self._catalog
        assert modes is not None
        assert catalog is not None
        signals = catalog.metadata.signals
        chosen = yield from catalog.signals_of(subscription.expression)
        cache = yield from encode_cache([signals[k] for k in chosen.tolist()], modes.encoding, modes.gzips_cache)
        has_slots = modes.version > 1
        slot = self._cache_slot = (1 - self._cache_slot) * has_slots
        self._respond(Response.CACHE, Command.SUBSCRIBE, bytes([slot]) * has_slots + cache)
        places = np.full(len(signals), -1)
        places[chosen] = np.arange(len(chosen))
        encoder: CompactEncoder | TsscEncoder = CompactEncoder(slot, subscription.has_times)
        if modes.tssc and not subscription.udp_port:  # TSSC cannot outlive a lost datagram
            encoder = TsscEncoder(slot, len(chosen), self._bind)
        self._flow = _Flow(subscription, catalog, places, encoder)
        self._is_unconfirmed = has_slots
        return len(chosen)

    def _send_live(self, values: Values) -> None:
        if (flow := self._flow) and not flow.subscription.past_s:
            self._send(flow, values.renumbered(flow.places))

    def _send(self, flow: _Flow, values: Values) -> None:
        if flow.subscription.skips_nan:
            values = values.only(~np.isnan(values.value))
        packets = [response(Response.DATA, Command.SUBSCRIBE, payload) for payload in flow.encoder.encode(values)]
        if flow.subscription.udp_port:
            self.datagrams += [packet[LENGTH.size :] for packet in packets]
        else:
            self.responses += packets

    def _fail(self, code: int, error: SttpError) -> None:
        self.refusals.append(str(error))
        self._respond(Response.FAILURE, code, self._text(str(error)))

    def _respond(self, code: Response, answers: int, payload: bytes = b"") -> None:
        self.responses.append(response(code, answers, payload))
        self.largest_reply = max(self.largest_reply, len(payload))

    def _text(self, text: str) -> bytes:
        return text.encode((self.modes or Modes()).encoding, "replace")
