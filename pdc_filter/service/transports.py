"""The one interface by which the service and the commands reach a stream, in C37.118 or in STTP.

An endpoint's type says which protocol it speaks. Nothing outside this module and `service.sttp` needs to know.
"""

import ssl
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Protocol, Self

from c37118 import ClientCounters, ConfigFrame, EndpointError, FrameError, StreamInfo, Timeouts
from c37118.aio import Client, ClientStatus, Endpoint, Handler, Limits, Scheme, Server, ServerCounters, ServerHandler
from c37118.aio.batching import SocketBatcher
from c37118.aio.feeds import Feed
from c37118.framing import MAX_FRAME_SIZE
from sttpwire.aio.endpoint import SCHEMES, SttpEndpoint, is_sttp

if TYPE_CHECKING:  # a command that only listens should not load the engine
    from pdc_filter.conditioning.frames.record import SlotRecord
    from pdc_filter.conditioning.plan import OutputPlan
    from pdc_filter.service.sttp.originals import Originals


class Offering(NamedTuple):
    """All that an output says of itself.

    Attributes:
        frame: its configuration, as the engine gave it.
        archived: the folder of its captures, if it is archived.
        originals: of its links that keep any.
    """

    info: StreamInfo
    frame: ConfigFrame
    archived: Path | None
    originals: Sequence["Originals"]


class SourceClient(Protocol):
    """Gives a `c37118.aio.Handler` a source's configurations and data frames, and reconnects by itself."""

    @property
    def info(self) -> StreamInfo | None: ...
    @property
    def is_connected(self) -> bool: ...
    @property
    def counters(self) -> ClientCounters: ...
    @property
    def originals(self) -> "Originals | None":
        """What its frames cannot hold, if it has any such thing."""

    def prepare(self, outputs: Sequence["OutputPlan"], batcher: SocketBatcher | None) -> None:
        """Say which outputs carry it, and what may read its socket together with others."""

    def set_tls(self, tls: ssl.SSLContext | None) -> None: ...
    def start(self) -> None: ...
    async def close(self) -> None: ...
    async def __aenter__(self) -> Self: ...
    async def __aexit__(self, *_: object) -> None: ...


class OutputServer(Protocol):
    """Offers one output at one address, as `c37118.aio.Server` does."""

    @property
    def endpoint(self) -> Endpoint: ...
    @property
    def counters(self) -> ServerCounters: ...
    @property
    def clients(self) -> list[ClientStatus]: ...
    @property
    def limits(self) -> Limits: ...

    def offer(self, offering: Offering) -> None:
        """Say what the slots from now on carry. Raises FrameError if this protocol cannot carry that."""

    def send(self, frame: bytes) -> None:
        """A slot of an output none of whose endpoints `takes_records`."""

    def send_record(self, record: "SlotRecord") -> bytes | None:
        """A slot of any other output. Returns any frame that the archive should keep before the slot's own."""

    def watch_feeds(self, on_switch: Callable[[Feed], None] | None) -> set[Feed]:
        """For catching up: be told of clients that turn data on or off. Returns those that have it on."""

    def set_limits(self, limits: Limits) -> None: ...
    def set_tls(self, tls: ssl.SSLContext | None) -> None: ...
    async def start(self) -> None: ...
    async def close(self) -> None: ...


def source_endpoint(url: str) -> Endpoint:
    """Raises EndpointError."""
    return _kind_of(url).source(url)


def listener_endpoint(url: str) -> Endpoint:
    """Raises EndpointError."""
    return _kind_of(url).listener(url)


def takes_records(endpoint: Endpoint) -> bool:
    """Whether it is STTP, which sends values with flags of their own, and no frames."""
    return isinstance(endpoint, SttpEndpoint)


def is_reversed(endpoint: Endpoint) -> bool:
    """Whether the output dials, and the source listens."""
    return isinstance(endpoint, SttpEndpoint) and endpoint.reverse


def client_for(
    endpoint: Endpoint,
    handler: Handler,
    *,
    info: StreamInfo | None = None,
    timeouts: Timeouts | None = None,
    tls: ssl.SSLContext | None = None,
    guest: bool = False,
) -> SourceClient:
    """The arguments are those of `c37118.aio.Client`. Raises EndpointError."""
    if not isinstance(endpoint, SttpEndpoint):
        return _FrameClient(endpoint, handler, info=info, timeouts=timeouts, tls=tls, guest=guest)
    from pdc_filter.service.sttp.source import SttpClient

    return SttpClient(endpoint, handler, info=info, timeouts=timeouts, tls=tls)


def server_for(endpoint: Endpoint, limits: Limits, handler: ServerHandler, tls: ssl.SSLContext | None) -> OutputServer:
    """Raises EndpointError."""
    if not isinstance(endpoint, SttpEndpoint):
        return _FrameServer(endpoint, limits=limits, handler=handler, tls=tls)
    from pdc_filter.service.sttp.output import SttpServer

    return SttpServer(endpoint, limits, handler, tls)


def _kind_of(url: str) -> type[Endpoint]:
    schemes = [*Scheme, *SCHEMES]
    if url.strip().partition("://")[0].lower() not in schemes:
        remedy = f"write SCHEME://HOST:PORT/IDCODE, where SCHEME is one of {', '.join(schemes)}"
        raise EndpointError(f"{url} is not a usable address: {remedy}")
    return SttpEndpoint if is_sttp(url) else Endpoint


class _FrameClient(Client):
    originals = None

    def prepare(self, outputs: Sequence["OutputPlan"], batcher: SocketBatcher | None) -> None:
        if batcher:
            self._read_with(batcher)


class _FrameServer(Server):
    _is_too_wide = False  # as the mirror of a large STTP source may be

    def offer(self, offering: Offering) -> None:
        size = offering.info.config.data_frame_size
        self._is_too_wide = size > MAX_FRAME_SIZE
        if self._is_too_wide:
            raise FrameError(f"its frames take {size} bytes, and C37.118 allows {MAX_FRAME_SIZE}; choose fewer PMUs")
        self.set_config(offering.info)

    def send(self, frame: bytes) -> None:
        if not self._is_too_wide:
            Server.send(self, frame)

    def send_record(self, record: "SlotRecord") -> None:
        self.send(record.raw)

    def watch_feeds(self, on_switch: Callable[[Feed], None] | None) -> set[Feed]:
        return self._tell_of_switches(on_switch)
