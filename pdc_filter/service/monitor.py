"""What the running service shows of itself: frames and notices as they happen, and a snapshot on request."""

from bisect import bisect_left
from dataclasses import dataclass, field
from typing import Protocol

from pdc_filter.conditioning.notices import Notice
from pdc_filter.conditioning.status import Status

# From a bare relay's tens of microseconds to several frame periods.
LATENCY_BOUNDS_S = (5e-5, 1e-4, 2.5e-4, 5e-4, 1e-3, 2.5e-3, 5e-3, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0)


class Observer(Protocol):
    """Called on the event loop, after frames have left. The next frame waits for it, so it must be quick.

    An exception is logged and goes no further.
    """

    def received(self, source: str, raw: bytes) -> None:
        """A data frame with a good CRC came from any of the source's links. It may not fit the configuration."""

    def notify(self, notice: Notice) -> None: ...


@dataclass
class Histogram:
    """`counts[k]` are the durations above `LATENCY_BOUNDS_S[k - 1]` and up to `[k]`; the last has no upper bound."""

    counts: list[int] = field(default_factory=lambda: [0] * (len(LATENCY_BOUNDS_S) + 1))
    total_s: float = 0.0

    def add(self, duration_s: float) -> None:
        self.counts[bisect_left(LATENCY_BOUNDS_S, duration_s)] += 1
        self.total_s += duration_s


@dataclass(frozen=True)
class LinkStatus:
    """One path from a source. A source's first link has the source's name; the others are its twins.

    Attributes:
        delay_s: this machine's clock minus the timestamp of the newest frame when it arrived; None before the first.
        misfits: data frames that were dropped because no configuration fitted their size.
    """

    name: str
    source: str
    url: str
    connected: bool
    reconnects: int
    crc_errors: int
    delay_s: float | None
    misfits: int = 0


@dataclass(frozen=True)
class ClientsStatus:
    """The consumers' side of one output.

    Attributes:
        urls: where it listens or sends, with the ports that were bound.
        dropped: clients cut off for falling behind or sending too many commands.
        refused: clients turned away by the allow-list or the cap on clients.
        latency: from the arrival of the frame, or the end of the wait, that released a slot until it was written.
    """

    name: str
    urls: tuple[str, ...]
    clients: int
    dropped: int
    refused: int
    latency: Histogram


@dataclass(frozen=True)
class ServiceStatus:
    """`links` and `outputs` are by name.

    Attributes:
        journal_drops: records that a full or slow disk cost; None without a journal.
        faults: unexpected exceptions that were logged and survived.
    """

    engine: Status
    links: dict[str, LinkStatus]
    outputs: dict[str, ClientsStatus]
    journal_drops: int | None = None
    faults: int = 0
    uptime_s: float = 0.0
