"""One link from a source: a reconnecting client whose events go to the engine."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import structlog

from c37118 import ConfigFrame, Configuration, FrameType, StreamInfo
from c37118.aio import Endpoint, Handler, Scheme
from c37118.client import Timeouts
from pdc_filter.service.backlog import Track
from pdc_filter.service.certificates import Certificates
from pdc_filter.service.driver import Driver
from pdc_filter.service.monitor import LinkStatus, Trouble
from pdc_filter.service.transports import client_for, takes_records

_USUAL_RATE = 60

_log = structlog.get_logger()


def channel_load(config: Configuration) -> int:
    """Channels, counted pro rata above 60 frames/s, since memory and time grow with both."""
    channels = sum(2 * len(pmu.phasors) + 2 for pmu in config.pmus)
    return channels * max(config.data_rate, _USUAL_RATE) // _USUAL_RATE


@dataclass(frozen=True)
class Route:
    """All that defines a link. A reload keeps the connection of one that is unchanged."""

    name: str
    source: str
    endpoint: Endpoint
    timeout_s: float
    given: ConfigFrame | None


class Inlet(Handler):
    """`learnt` is told of each configuration, and decides through `admit` or `refuse` whether the link is used.

    Attributes:
        info: the newest that is known of the stream, whether from the source, a file or the state folder.
        load: the channels that it has been admitted with.
    """

    def __init__(
        self, route: Route, remembered: ConfigFrame | None, driver: Driver, learnt: Callable[["Inlet"], None]
    ) -> None:
        self.route, self._driver, self._learnt = route, driver, learnt
        endpoint, known = route.endpoint, route.given or remembered
        self.info = StreamInfo.from_frame(replace(known, idcode=endpoint.idcode or known.idcode)) if known else None
        self._name, self._source = route.name, route.source  # one object fewer to fetch for each frame
        self.load, self.is_refused = 0, False
        # A source that can be asked is never decoded by memory, which may be out of date.
        # STTP takes only the nominal frequency from it.
        assumed = self.info if route.given or endpoint.scheme == Scheme.UDP_PUSH or takes_records(endpoint) else None
        self._certificates = Certificates(endpoint, server=False)
        timeouts = Timeouts(silence_s=route.timeout_s, first_data_s=max(route.timeout_s, Timeouts.first_data_s))
        self.client = client_for(endpoint, self, info=assumed, timeouts=timeouts, tls=self._certificates.context)
        self._connections = 0
        self._last_error: Trouble | None = None
        self._track = Track()
        self._admitted: Configuration | None = None

    @property
    def frame(self) -> ConfigFrame | None:
        if (info := self.info) is None:
            return None
        kind = FrameType.CFG3 if info.cfg3 is info.config else FrameType.CFG2
        return ConfigFrame(idcode=info.idcode, version=info.version, config=info.config, frame_type=kind)

    def admit(self, frame: ConfigFrame) -> None:
        self.load, self.is_refused = channel_load(frame.config), False
        if frame.config is not self._admitted:
            self._admitted, self._track.time_base = frame.config, frame.config.time_base
            self._driver.tell(self._track, self._driver.engine.configure, self.route.name, frame)

    def tell(self, method: Callable[..., None], *arguments: object) -> None:
        """Call a method with the link's name, these arguments and the time, in order with the link's frames."""
        self._driver.tell(self._track, method, self.route.name, *arguments)

    def refuse(self) -> None:
        self.is_refused = True
        self._last_error = Trouble.now("its data is ignored, as it would make too many channels; raise max_channels")
        self._driver.tell(self._track, self._driver.engine.link_down, self.route.name)

    async def close(self) -> None:
        await self.client.close()
        self._driver.tell(self._track, self._driver.engine.link_down, self.route.name)

    def renew(self) -> None:
        self.client.set_tls(self._certificates.renewed())

    def status(self, now: float) -> LinkStatus:
        track, counters = self._track, self.client.counters
        delay_s = time.time() - (now - track.at) - track.stamp_s(track.frame) if track.frame else None
        return LinkStatus(
            self.route.name,
            self.route.source,
            url=str(replace(self.route.endpoint, query="")),
            connected=self.client.is_connected,
            reconnects=max(self._connections - 1, 0),
            crc_errors=counters.crc_errors,
            delay_s=delay_s,
            misfits=counters.dropped_frames,
            frames=counters.data_frames,
            last_error=self._last_error,
        )

    # The client's handler.

    def data(self, frame: bytes, arrived: float) -> None:
        if not self.is_refused:
            self._driver.receive(self._name, self._source, self._track, frame, arrived)

    def connected(self) -> None:
        self._connections += 1
        _log.info("connected to a source", link=self.route.name)
        if not self.is_refused:
            self._driver.tell(self._track, self._driver.engine.link_up, self.route.name)

    def disconnected(self, reason: str) -> None:
        self._driver.tell(self._track, self._driver.engine.link_down, self.route.name)
        self._last_error = Trouble.now(reason)
        _log.warning("lost a source; reconnecting", link=self.route.name, reason=reason)

    def configured(self, info: StreamInfo) -> None:
        self.described(info)
        pmus = info.config.pmus
        facts = {"idcode": info.idcode, "pmus": len(pmus), "phasors": sum(len(pmu.phasors) for pmu in pmus)}
        _log.info("a source is configured", link=self.route.name, **facts, data_rate=info.config.data_rate)

    def described(self, info: StreamInfo) -> None:
        self.info = info
        self._learnt(self)

    def problem(self, message: str) -> None:
        self._last_error = Trouble.now(message)
        _log.warning(message, link=self.route.name)
