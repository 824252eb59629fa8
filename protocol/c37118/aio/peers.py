"""A server's clients: who is admitted, what each is sent, and when one is dropped. Sockets are the server's."""

import asyncio
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from c37118.aio.endpoint import Endpoint, Network, is_allowed, join_address, networks
from c37118.aio.sockets import Address
from c37118.errors import EndpointError
from c37118.server import CommandCounters, Replies, ServerSession

_REPEAT_PROBLEM_S = 10.0
_DRAIN_POLL_S = 0.005
_FIRST_COMMAND_S = 1.0  # a real client speaks at once
_NEXT_COMMAND_S = 5.0  # openPDC is quiet for up to 3 s between turning data off and asking for the configuration


@dataclass(frozen=True)
class Limits:
    """What a server lets its clients do. Raises EndpointError for a bad value.

    Attributes:
        allow: addresses and networks that may connect or command. If empty, the URL's `allow`; failing that, any.
        max_clients: a further one takes the place of a client that is not using it, or else is refused.
        commands_per_s: requests answered per client, with bursts of two seconds' worth.
        queue_bytes: a client with more than this unsent, beyond the system's own buffer, is dropped.
        idle_s: a client that neither takes data nor has commanded for this long is dropped.
    """

    allow: Sequence[str | Network] = ()
    max_clients: int = 64
    commands_per_s: float = 20.0
    queue_bytes: int = 8 << 20
    idle_s: float = 120.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "allow", networks(self.allow))
        for name in ("max_clients", "commands_per_s", "queue_bytes", "idle_s"):
            if not getattr(self, name) > 0:
                raise EndpointError(f"the limit {name} must be above 0, not {getattr(self, name)}")


@dataclass
class ServerCounters(CommandCounters):
    """Totals since the start. `sent_frames` counts a data frame once for each place that it went."""

    accepted: int = 0
    refused_address: int = 0
    refused_full: int = 0
    failed_handshakes: int = 0
    dropped_slow: int = 0
    dropped_idle: int = 0
    dropped_flooding: int = 0
    sent_frames: int = 0
    unsent_datagrams: int = 0


@dataclass(frozen=True)
class ClientStatus:
    """`queued_bytes` wait here. `system_bytes` more wait in the system, as far as it tells."""

    address: str
    streaming: bool
    queued_bytes: int
    system_bytes: int = 0


class ServerHandler:
    """Override what you need. The methods run in the event loop, so they must not block."""

    def joined(self, address: str) -> None:
        """A client was admitted."""

    def left(self, address: str, reason: str) -> None:
        """A client went, or was dropped."""

    def problem(self, message: str) -> None:
        """One line for the operator. Each kind comes at most once in ten seconds; the counters have the totals."""


class Channel(Protocol):
    """The way to one client. `local_host` is the address of ours that it asked at, or is empty."""

    local_host: str

    def write(self, frame: bytes) -> None: ...
    def queued_bytes(self) -> int: ...

    def system_bytes(self) -> int: ...
    def has_vanished(self) -> bool: ...
    def abort(self) -> None: ...


class Session(Protocol):
    """What admission needs of a client's session. It is `waiting` while the delay is ours."""

    commands_per_s: float

    @property
    def streaming(self) -> bool: ...
    @property
    def waiting(self) -> bool: ...


_Session = TypeVar("_Session", bound=Session)


@dataclass(eq=False)
class Peer(Generic[_Session]):
    address: Address
    channel: Channel
    session: _Session
    active_at: float
    has_commanded: bool = False
    warned_of: Replies | None = None
    is_held: bool = False  # see `feeds`

    @property
    def name(self) -> str:
        return join_address(*self.address[:2])

    @property
    def needs_place_until(self) -> float:
        """One that waits for the configuration needs its place: that delay is ours."""
        if self.session.streaming or self.session.waiting:
            return math.inf
        return self.active_at + (_NEXT_COMMAND_S if self.has_commanded else _FIRST_COMMAND_S)


class Peers(ABC, Generic[_Session]):
    """One server's clients, of any protocol. `changed` is called whenever the set of those streaming may differ."""

    def __init__(self, endpoint: Endpoint, limits: Limits, handler: ServerHandler, changed: Callable[[], None]) -> None:
        self.by_address: dict[Address, Peer[_Session]] = {}
        self.counters = ServerCounters()
        self._endpoint, self._handler, self._changed = endpoint, handler, changed
        self._reported: dict[str, float] = {}
        self.set_limits(limits)

    @abstractmethod
    def new_session(self) -> _Session: ...

    @abstractmethod
    def receive(self, peer: Peer[_Session], data: bytes, now: float) -> None: ...

    def queue_limit(self, peer: Peer[_Session]) -> int:
        """With more bytes than this unsent, it is dropped."""
        return self.limits.queue_bytes

    def statuses(self) -> list[ClientStatus]:
        peers = self.by_address.values()
        return [
            ClientStatus(peer.name, peer.session.streaming, peer.channel.queued_bytes(), peer.channel.system_bytes())
            for peer in peers
        ]

    async def drain(self, timeout_s: float, down_to_bytes: int = 0) -> None:
        loop, peers = asyncio.get_running_loop(), self.by_address
        end = loop.time() + timeout_s
        while any(peer.channel.queued_bytes() > down_to_bytes for peer in peers.values()) and loop.time() < end:
            await asyncio.sleep(_DRAIN_POLL_S)

    def set_limits(self, limits: Limits) -> None:
        self.limits, self._allow = limits, networks(limits.allow) or self._endpoint.allow
        for peer in list(self.by_address.values()):
            peer.session.commands_per_s = limits.commands_per_s
            if not is_allowed(peer.address[0], self._allow):
                self.drop(peer, "it is no longer on the allow-list")

    def allows(self, address: Address, now: float) -> bool:
        if is_allowed(address[0], self._allow):
            return True
        self.counters.refused_address += 1
        self.report("address", f"refused {address[0]}, which is not on the allow-list", now)
        return False

    def admit(self, address: Address, channel: Channel, now: float) -> Peer[_Session] | None:
        if len(self.by_address) == self.limits.max_clients:
            self._make_room(now)
        if len(self.by_address) >= self.limits.max_clients:
            self.counters.refused_full += 1
            self.report("full", f"refused {address[0]}: the limit of {self.limits.max_clients} clients is reached", now)
            return None
        peer = self.by_address[address] = Peer(address, channel, self.new_session(), now)
        self.counters.accepted += 1
        self._handler.joined(peer.name)
        return peer

    def _make_room(self, now: float) -> None:
        """Connections that never speak, such as a scanner's, must not lock a consumer out."""
        peer = min(self.by_address.values(), key=lambda peer: peer.needs_place_until)
        if now > peer.needs_place_until and self.drop(peer, "it was silent, and another client needed its place"):
            self.counters.dropped_idle += 1

    def drop_absent(self, now: float) -> None:
        for peer in list(self.by_address.values()):
            if peer.channel.has_vanished():
                self.drop(peer, "its host has stopped answering")
            elif peer.needs_place_until < math.inf:
                self.drop_if_idle(peer, now)

    def drop_if_idle(self, peer: Peer[_Session], now: float) -> None:
        if now - peer.active_at > self.limits.idle_s and self.drop(peer, f"idle for {self.limits.idle_s:g} s"):
            self.counters.dropped_idle += 1

    def drop(self, peer: Peer[_Session], reason: str) -> bool:
        """Returns whether it was still a client."""
        if self.by_address.get(peer.address) is not peer:
            return False
        del self.by_address[peer.address]
        peer.channel.abort()
        self._changed()
        self._handler.left(peer.name, reason)
        return True

    def report(self, kind: str, message: str, now: float) -> None:
        if kind not in self._reported or now >= self._reported[kind] + _REPEAT_PROBLEM_S:
            self._reported[kind] = now
            self._handler.problem(message)


FramePeer = Peer[ServerSession]


class FramePeers(Peers[ServerSession]):
    """Clients that command, and are answered, in C37.118."""

    replies: Replies | None = None

    def new_session(self) -> ServerSession:
        return ServerSession(self.replies, self.limits.commands_per_s, self.counters)

    def _warn_of_cfg3(self, peer: FramePeer, now: float) -> None:
        if self.replies and peer.session.decodes_by_cfg3 and peer.warned_of is not self.replies:
            peer.warned_of = self.replies
            for pitfall in self.replies.cfg3_pitfalls():
                self.report(pitfall, f"{peer.name} {pitfall}", now)

    def receive(self, peer: FramePeer, data: bytes, now: float, *, datagram: bool = False) -> None:
        session, counters = peer.session, self.counters
        streaming, commands, wrong = session.streaming, counters.commands, counters.wrong_idcode
        for frame in session.receive(data, now, datagram=datagram):
            peer.channel.write(frame)
        if counters.commands - commands > counters.wrong_idcode - wrong:
            peer.active_at = now
            peer.has_commanded = True
            self._warn_of_cfg3(peer, now)
        if counters.wrong_idcode > wrong and self.replies:
            asked = f"{peer.name} asks for IDCODE {session.wrong_idcode}"
            self.report("idcode", f"{asked}, but this stream is {self.replies.info.idcode}", now)
        if session.flooded and self.drop(peer, "it sent far more than commands"):
            counters.dropped_flooding += 1
        elif session.streaming != streaming:
            self._changed()

    def set_replies(self, replies: Replies, now: float) -> None:
        self.replies = replies
        for peer in list(self.by_address.values()):
            if peer.is_held:
                continue
            if peer.session.waiting:
                peer.active_at = now
            for frame in peer.session.set_replies(replies):
                peer.channel.write(frame)
            self._warn_of_cfg3(peer, now)
        self._changed()
