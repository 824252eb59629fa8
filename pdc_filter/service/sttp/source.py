"""An STTP publisher as a source of C37.118 frames. It is a `transports.SourceClient`."""

import asyncio
import math
import ssl
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from c37118 import ClientCounters, StreamInfo, Timeouts
from c37118.aio import Handler
from pdc_filter.conditioning.plan import OutputPlan
from pdc_filter.service.sttp import machine_code
from pdc_filter.service.sttp.devices import configuration, fleet_of
from pdc_filter.service.sttp.instants import Instant, Instants, Patience
from pdc_filter.service.sttp.intake import Intake
from pdc_filter.service.sttp.originals import Originals
from sttpwire.aio.endpoint import SttpEndpoint
from sttpwire.aio.subscriber import Subscriber, SubscriberHandler
from sttpwire.jobs import Job
from sttpwire.subscriber import Subscribed
from sttpwire.values import Values

_USUAL_HZ = 60
_SPARE_S = 1.0
_NEAR_NOMINAL_HZ = 4.0
_REPORT_EVERY_S = 60.0
_MOST_NAMED = 3
_DROPPED = {
    "late": "values of {} came too late for their instant, and are dropped; wait longer",
    "astray": "values of {} are stamped far from the other devices', and are dropped; check the clock",
    "crowded": "values of {} come faster than the metadata says, and some are dropped; add rate= to the URL",
}


class SttpClient(SubscriberHandler):
    """The metadata has no nominal frequency, so that is 60 Hz, or as `info` had it, until the data shows otherwise.

    Attributes:
        info: the stream as last reported to the handler.
    """

    def __init__(
        self,
        endpoint: SttpEndpoint,
        handler: Handler,
        *,
        info: StreamInfo | None = None,
        timeouts: Timeouts | None = None,
        tls: ssl.SSLContext | None = None,
    ) -> None:
        self.endpoint, self._handler = endpoint, handler
        self.info: StreamInfo | None = None
        self.originals = Originals()
        self._subscriber = Subscriber(endpoint, self, timeouts=timeouts, tls=tls, bind=machine_code.bind)
        self._nominal_hz = info.config.pmus[0].nominal_hz if info and info.config.pmus else _USUAL_HZ
        self._knows_nominal = False
        self._patience = Patience()
        self._intake: Intake | None = None
        self._instants: Instants | None = None
        self._columns = np.zeros(0, np.int64)  # by index in the cache
        self._warnings: list[str] = []
        self._frames = self._dropped_values = 0
        self._report_at = -math.inf
        self._timer: asyncio.TimerHandle | None = None

    @property
    def is_connected(self) -> bool:
        return self._subscriber.is_connected

    @property
    def counters(self) -> ClientCounters:
        """A connection that was ended for what it sent counts as a CRC error, and a dropped value as a misfit."""
        subscriber = self._subscriber
        dropped = self._dropped_values + sum(int(counts.sum()) for _, counts in self._drops())
        return ClientCounters(
            subscriber.links, subscriber.received_bytes, self._frames, dropped, 0, subscriber.broken, 0
        )

    def set_tls(self, tls: ssl.SSLContext | None) -> None:
        self._subscriber.set_tls(tls)

    def prepare(self, outputs: Sequence[OutputPlan], batcher: object) -> None:
        holds_s = [output.longest_hold_s for output in outputs if output.takes_records]
        self.originals.keep_s = max(holds_s) + _SPARE_S if holds_s else 0.0
        patience = Patience.of(outputs)
        if patience != self._patience:
            self._patience = patience
            self._begin_afresh()

    def start(self) -> None:
        self._subscriber.start()

    async def close(self) -> None:
        """Instants that were waiting for a signal are given to the handler first."""
        self._begin_afresh()
        await self._subscriber.close()

    async def __aenter__(self) -> Self:
        self.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    # The subscriber's handler.

    def connected(self) -> None:
        self._handler.connected()

    def disconnected(self, reason: str) -> None:
        self._begin_afresh()
        self._handler.disconnected(reason)

    def problem(self, message: str) -> None:
        self._handler.problem(message)

    def subscribed(self, event: Subscribed) -> Job[None]:
        fleet = yield from fleet_of(event.metadata, event.guids.values(), self.endpoint.rate, self._nominal_hz)
        for warning in (warning for warning in fleet.warnings if warning not in self._warnings):
            self._handler.problem(warning)
        self._warnings = fleet.warnings
        if self._intake is None or self._intake.config != fleet.config:
            pmus = fleet.config.pmus
            idcode = self.endpoint.idcode
            intake = Intake(fleet.config, (pmus[0].idcode if len(pmus) == 1 else 1) if idcode is None else idcode)
            yield
            self._begin_afresh(intake)
            self._announce(intake)
            yield
        assert self._intake is not None
        self._columns = np.full(max(event.guids) + 1, -1)
        self._columns[list(event.guids)] = [self._intake.column_of.get(guid, -1) for guid in event.guids.values()]

    def values(self, values: Values, arrived: float) -> None:
        if self._instants:
            self._give(self._instants.add(values.renumbered(self._columns), arrived), arrived)
            self._arm()
            if arrived >= self._report_at:
                self._report_drops(arrived)

    # Frames.

    def _begin_afresh(self, intake: Intake | None = None) -> None:
        if self._instants:
            self._give(self._instants.flush(), asyncio.get_running_loop().time())
            self._dropped_values = self.counters.dropped_frames
        if intake := intake or self._intake:
            self._intake = intake
            rate = intake.config.data_rate
            self._instants = Instants(intake.expected, intake.is_steady, intake.columns.pmu_of, rate, self._patience)
        self._arm()

    def _announce(self, intake: Intake) -> None:
        self.info = StreamInfo(intake.idcode, intake.config, version=2, cfg3=intake.config)
        self._handler.configured(self.info)

    def _give(self, instants: Iterator[Instant], arrived: float) -> None:
        for instant in instants:
            assert self._intake is not None
            if not self._knows_nominal:
                self._learn_nominal(self._intake, instant)
            self.originals.add(self._intake, instant)
            self._frames += 1
            self._handler.data(self._intake.frame(instant), arrived)

    @np.errstate(invalid="ignore")
    def _learn_nominal(self, intake: Intake, instant: Instant) -> None:
        frequencies = intake.frequencies(instant)
        votes = {hz: np.count_nonzero(abs(frequencies - hz) < _NEAR_NOMINAL_HZ) for hz in (50, 60)}
        self._knows_nominal = any(votes.values())
        if votes[50] != votes[60] and (nominal_hz := max(votes, key=votes.__getitem__)) != self._nominal_hz:
            self._nominal_hz = nominal_hz
            pmus = [replace(pmu, nominal_hz=nominal_hz) for pmu in intake.config.pmus]
            self._intake = Intake(configuration(pmus, intake.config.data_rate), intake.idcode)
            self._announce(self._intake)

    def _arm(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = None
        if self._instants and (deadline := self._instants.deadline) < math.inf:
            self._timer = asyncio.get_running_loop().call_at(deadline, self._wake, deadline)

    def _wake(self, deadline: float) -> None:
        """After a pause of the process, timers run before any read. So the wait ends on a second timer."""
        self._timer = asyncio.get_running_loop().call_later(0, self._tick, deadline)

    def _tick(self, deadline: float) -> None:
        assert self._instants is not None
        now = max(asyncio.get_running_loop().time(), math.nextafter(deadline, math.inf))
        self._give(self._instants.tick(now), now)
        self._arm()

    def _drops(self) -> list[tuple[str, np.ndarray]]:
        return [(message, getattr(self._instants, kind)) for kind, message in _DROPPED.items() if self._instants]

    def _report_drops(self, now: float) -> None:
        assert self._intake is not None
        self._report_at = now + 1
        for message, counts in self._drops():
            if blocks := np.unique(self._intake.columns.pmu_of[counts > 0]).tolist():
                named = ", ".join(self._intake.config.pmus[block].station for block in blocks[:_MOST_NAMED])
                self._handler.problem(message.format(named + " and more" * (len(blocks) > _MOST_NAMED)))
                self._dropped_values += int(counts.sum())
                counts.fill(0)
                self._report_at = now + _REPORT_EVERY_S
