"""What the running service shows of itself: frames and notices as they happen, and a snapshot on request."""

import time
from bisect import bisect_left
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import accumulate
from typing import NamedTuple, Protocol

from c37118.aio.peers import ClientStatus
from pdc_filter.conditioning.notices import Bundle, Notice
from pdc_filter.conditioning.status import Status

# From a bare relay's tens of microseconds to several frame periods.
LATENCY_BOUNDS_S = (5e-5, 1e-4, 2.5e-4, 5e-4, 1e-3, 2.5e-3, 5e-3, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0)
_DEPARTURES_KEPT = 16  # per listener, so that a port scan cannot grow the list


class Observer(Protocol):
    """Called on the event loop, after frames have left. The next frame waits for it, so it must be quick.

    An exception is logged and goes no further.
    """

    def received(self, source: str, raw: bytes) -> None:
        """A data frame with a good CRC came from any of the source's links. It may not fit the configuration."""

    def notify(self, notice: Notice | Bundle) -> None:
        """Substitutions and gaps come in bundles, which cost more to open than to keep."""


@dataclass
class Histogram:
    """`counts[k]` are the durations above `LATENCY_BOUNDS_S[k - 1]` and up to `[k]`; the last has no upper bound."""

    counts: list[int] = field(default_factory=lambda: [0] * (len(LATENCY_BOUNDS_S) + 1))
    total_s: float = 0.0

    def add(self, duration_s: float) -> None:
        self.counts[bisect_left(LATENCY_BOUNDS_S, duration_s)] += 1
        self.total_s += duration_s

    def bound_s(self, share: float) -> float | None:
        """The bound under which this share of the durations lie; None if there are none.

        Beyond the last bound, it is the negative of that, which JSON can carry as it cannot an infinity.
        """
        totals = list(accumulate(self.counts))
        if not totals or totals[-1] <= 0:
            return None
        return (*LATENCY_BOUNDS_S, -LATENCY_BOUNDS_S[-1])[bisect_left(totals, share * totals[-1])]


class Trouble(NamedTuple):
    """A line for the operator, and when it came: Unix time by this machine's clock, as are the other times here."""

    time_s: float
    message: str

    @classmethod
    def now(cls, message: str) -> "Trouble":
        return cls(time.time(), message)


@dataclass(frozen=True)
class LinkStatus:
    """One path from a source. A source's first link has the source's name; the others are its twins.

    Attributes:
        delay_s: this machine's clock minus the timestamp of the newest frame when it arrived; None before the first.
        misfits: data frames that were dropped because no configuration fitted their size.
        frames: data frames that came by this path.
    """

    name: str
    source: str
    url: str
    connected: bool
    reconnects: int
    crc_errors: int
    delay_s: float | None
    misfits: int = 0
    frames: int = 0
    last_error: Trouble | None = None


class KnownClient(NamedTuple):
    """A client of an output, or one that has left.

    Attributes:
        since_s: when it connected, or left.
        queued_bytes: what its host has not acknowledged, as far as the system tells.
        last_error: why it left.
        is_succeeded: it has left, and another has since come from its host, which is likely the same come back.
    """

    address: str
    connected: bool
    streaming: bool
    since_s: float
    queued_bytes: int
    last_error: Trouble | None
    is_succeeded: bool = False


class ClientHistory:
    """When each client of one listener came, and why the last few left."""

    def __init__(self) -> None:
        self.last_error: Trouble | None = None
        self._present: dict[str, float] = {}
        self._departed: dict[str, KnownClient] = {}  # oldest first

    def joined(self, address: str) -> None:
        self._present[address] = time.time()
        self._departed.pop(address, None)
        for client in reversed(self._departed.values()):
            if _host(client.address) == _host(address) and not client.is_succeeded:
                self._departed[client.address] = client._replace(is_succeeded=True)
                break

    def left(self, address: str, reason: str) -> None:
        trouble = Trouble.now(reason)
        self._present.pop(address, None)
        self._departed[address] = KnownClient(address, False, False, trouble.time_s, 0, trouble)
        if len(self._departed) > _DEPARTURES_KEPT:
            succeeded = (client.address for client in self._departed.values() if client.is_succeeded)
            del self._departed[next(succeeded, next(iter(self._departed)))]

    def known_clients(self, clients: Iterable[ClientStatus]) -> list[KnownClient]:
        return list(self._departed.values()) + [
            KnownClient(
                client.address,
                True,
                client.streaming,
                self._present[client.address],
                client.queued_bytes + client.system_bytes,
                None,
            )
            for client in clients
        ]


def _host(address: str) -> str:
    return address.rpartition(":")[0]


@dataclass(frozen=True)
class ClientsStatus:
    """The consumers' side of one output.

    Attributes:
        urls: where it listens or sends, with the ports that were bound.
        dropped: clients cut off for falling behind or sending too many commands.
        refused: clients turned away by the allow-list or the cap on clients.
        latency: from the arrival of the frame, or the end of the wait, that released a slot until it was written.
        last_error: the newest problem of any of its listeners.
        pmus, bytes_per_s: the size of its stream; 0 until its configuration is known.
        unsent_datagrams: too large for UDP, or refused by the system, or past the cap on what may wait.
    """

    name: str
    urls: tuple[str, ...]
    clients: int
    dropped: int
    refused: int
    latency: Histogram
    known_clients: tuple[KnownClient, ...] = ()
    last_error: Trouble | None = None
    pmus: int = 0
    bytes_per_s: float = 0.0
    unsent_datagrams: int = 0


class ArchiveStatus(NamedTuple):
    """`drops` are data frames that it should have and lacks. `problem` is why it is not being written, if it is not."""

    drops: int
    size_bytes: int
    problem: str | None


@dataclass(frozen=True)
class ServiceStatus:
    """`links` and `outputs` are by name.

    Attributes:
        journal_drops: records that a full or slow disk cost; None without a journal.
        faults: unexpected exceptions that were logged and survived.
        behind_s: how long the oldest frame that is still to be dealt with has waited for the filter itself.
        shed: how many kinds of work it is leaving out in order to catch up: a place in `shedding.STEPS`.
        abandoned_frames: were read, and still waiting when the time for a stop ran out.
        former_links, former_outputs: those that reloads have closed, as they were then.
    """

    engine: Status
    links: dict[str, LinkStatus]
    outputs: dict[str, ClientsStatus]
    journal_drops: int | None = None
    faults: int = 0
    uptime_s: float = 0.0
    archive: ArchiveStatus | None = None
    behind_s: float = 0.0
    shed: int = 0
    abandoned_frames: int = 0
    former_links: tuple[LinkStatus, ...] = ()
    former_outputs: dict[str, ClientsStatus] = field(default_factory=dict)
