"""An output's side of the network: its listeners, and changing them without disturbing the rest."""

import asyncio
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import structlog

from c37118 import C37118Error, ConfigFrame, FrameError, StreamInfo
from c37118.aio import Endpoint, Limits, ServerHandler
from pdc_filter.conditioning.frames.record import SlotRecord
from pdc_filter.history import layout
from pdc_filter.history.messages import Description
from pdc_filter.service.archiving import Archiver
from pdc_filter.service.catch_up import CatchUp, Marks, now_us
from pdc_filter.service.certificates import Certificates
from pdc_filter.service.journal.records import slot_time
from pdc_filter.service.monitor import ClientHistory, ClientsStatus, Histogram, Trouble
from pdc_filter.service.settings import OutputSettings
from pdc_filter.service.settings.loading import share_port
from pdc_filter.service.transports import Offering, OutputServer, server_for

if TYPE_CHECKING:
    from pdc_filter.service.sttp.originals import Originals

_log = structlog.get_logger()


class Listener(ServerHandler):
    """One address of one output. `endpoint` is as the settings gave it, less its allow-list, which can change."""

    def __init__(self, output: str, endpoint: Endpoint, limits: Limits) -> None:
        self.output, self.endpoint = output, endpoint
        self.history = ClientHistory()
        self._certificates = Certificates(endpoint, server=True)
        self.server = server_for(endpoint, limits, self, self._certificates.context)

    def update(self, limits: Limits) -> None:
        """Take new limits, and a renewed certificate for the connections to come."""
        self.server.set_limits(limits)
        self.server.set_tls(self._certificates.renewed())

    def joined(self, address: str) -> None:
        self.history.joined(address)
        _log.info("a client connected", output=self.output, client=address)

    def left(self, address: str, reason: str) -> None:
        self.history.left(address, reason)
        _log.info("a client left", output=self.output, client=address, reason=reason)

    def problem(self, message: str) -> None:
        self.history.last_error = Trouble.now(message)
        _log.warning(message, output=self.output)


class Outlet:
    """One output's listeners and counts. `senders` write a data frame to every client."""

    def __init__(self, name: str) -> None:
        self.name, self.latency = name, Histogram()
        self.listeners: Sequence[Listener] = ()
        self.senders: Sequence[Callable[[bytes], None]] = ()
        self.last_frame: bytes | None = None
        self._info: StreamInfo | None = None
        self._frame: ConfigFrame | None = None
        self._originals: Sequence[Originals] = ()
        self._archiver: Archiver | None = None
        self._catch_up: CatchUp | None = None
        self._left_us = 0  # when the newest frame did
        self._bytes_per_s = 0.0
        self._closed: Counter[str] = Counter()  # the counts of listeners that have closed, so that totals only grow

    def use(self, listeners: Sequence[Listener]) -> None:
        for gone in set(self.listeners) - set(listeners):
            self._closed += _counts(gone.server)
        self.listeners = listeners
        self._connect()

    def keep(self, archiver: Archiver | None, catch_up_s: float, marks: Marks) -> None:
        """Keep its frames in this archive, and for clients that were away. `marks` are those of an earlier run."""
        if self._archiver and self._archiver is not archiver:
            self._archiver.describe((self.name,), None)
        self._archiver = archiver
        if catch_up_s:
            self._catch_up = catch_up = self._catch_up or CatchUp(self.name, catch_up_s, marks)
            catch_up.keep_s = catch_up_s
            catch_up.archived = self._archived
            catch_up.on_marks = partial(archiver.remember_clients, self.name) if archiver else None
        elif self._catch_up:
            self._catch_up.close()
            self._catch_up = None
        self._connect()

    def _connect(self) -> None:
        senders = [listener.server.send for listener in self.listeners]
        self.senders = [*senders, self._keep_frame] if self._archiver or self._catch_up else senders
        for listener in self.listeners:
            for feed in listener.server.watch_feeds(self._catch_up.switched if self._catch_up else None):
                if self._catch_up:
                    self._catch_up.adopt(feed)
        if self._info and self._frame:
            with suppress(FrameError):  # it was reported when it was first published
                self.publish(self._info, self._frame, self._originals)

    def send_record(self, record: SlotRecord) -> None:
        """In place of `senders`, for an output that takes records."""
        note = None
        for listener in self.listeners:
            note = listener.server.send_record(record) or note
        if self._archiver or self._catch_up:
            self._keep_frame(record.raw, note)

    def _keep_frame(self, frame: bytes, note: bytes | None = None) -> None:
        self._left_us = max(now_us(), self._left_us + 1)
        if self._archiver and note:
            self._archiver.sent(self.name, self._left_us, note)
        if self._archiver:
            self._archiver.sent(self.name, self._left_us, frame)
        if self._catch_up and self._info:
            self._catch_up.add(self._left_us, frame, self._info)

    @property
    def _archived(self) -> Path | None:
        """The folder of its captures."""
        return self._archiver.folder / layout.stream_folder("output", self.name) if self._archiver else None

    @property
    def last_time(self) -> str | None:
        """That of the last data frame that left, as the journal writes it."""
        return slot_time(self.last_frame, self._info.config) if self.last_frame and self._info else None

    def retire(self) -> None:
        """Keep only the counts, in case a later reload brings the output back."""
        self._info = None
        self.keep(None, 0, {})
        self.use(())

    def publish(self, info: StreamInfo, frame: ConfigFrame, originals: Sequence["Originals"]) -> None:
        """Raises FrameError if a listener cannot carry it. The others do."""
        if self._info and self._info.config != info.config:
            self.last_frame = None
        self._info, self._frame, self._originals = info, frame, originals
        self._bytes_per_s = 0.0
        with suppress(FrameError):  # a DATA_RATE or TIME_BASE of zero gives no rate, and is passed on all the same
            self._bytes_per_s = info.config.data_frame_size * info.config.schedule.rate
        if self._archiver:
            self._archiver.describe((self.name,), Description(info, "tcp", None))
        offering = Offering(info, frame, self._archived, originals)
        failure = None
        for listener in self.listeners:
            try:
                listener.server.offer(offering)
            except FrameError as error:
                failure = error
        if failure:
            raise failure

    def status(self) -> ClientsStatus:
        servers = [listener.server for listener in self.listeners]
        counts = sum(map(_counts, servers), self._closed)
        return ClientsStatus(
            self.name,
            urls=tuple(str(replace(server.endpoint, query="")) for server in servers),
            clients=sum(len(server.clients) for server in servers),
            dropped=counts["dropped"],
            refused=counts["refused"],
            latency=Histogram(self.latency.counts.copy(), self.latency.total_s),
            known_clients=tuple(c for k in self.listeners for c in k.history.known_clients(k.server.clients)),
            last_error=max(filter(None, (listener.history.last_error for listener in self.listeners)), default=None),
            pmus=len(self._info.config.pmus) if self._info else 0,
            bytes_per_s=self._bytes_per_s,
            unsent_datagrams=counts["unsent_datagrams"],
        )


def _counts(server: OutputServer) -> Counter[str]:
    counters = server.counters
    return Counter(
        dropped=counters.dropped_slow + counters.dropped_flooding,
        refused=counters.refused_address + counters.refused_full + counters.failed_handshakes,
        unsent_datagrams=counters.unsent_datagrams,
    )


@dataclass
class Changeover:
    """The listeners that new settings need, all open. `retired` are the old ones that they do not."""

    by_output: dict[str, list[Listener]]
    limits: dict[Listener, Limits]
    retired: list[Listener]


async def open_listeners(outputs: Sequence[OutputSettings], outlets: dict[str, Outlet]) -> Changeover:
    """Open what is new. If a port cannot be had, raises EndpointError with the old listeners open as before."""
    old = [listener for outlet in outlets.values() for listener in outlet.listeners]
    change = Changeover({output.name: [] for output in outputs}, {}, old.copy())
    for output in outputs:
        for given in output.listen:
            endpoint, limits = replace(given, allow=(), idcode=None), output.limits(given)
            kept = next((k for k in change.retired if (k.output, k.endpoint) == (output.name, endpoint)), None)
            if kept:
                change.retired.remove(kept)
                change.limits[kept] = limits
            change.by_output[output.name].append(kept or Listener(output.name, endpoint, limits))
    fresh = [listener for listeners in change.by_output.values() for listener in listeners if listener not in old]
    await _start(fresh, change.retired, outlets)
    return change


async def _start(fresh: list[Listener], retired: list[Listener], outlets: dict[str, Outlet]) -> None:
    """Ports that must first be given up come last, so that any other failure costs no client its connection."""
    holders = {new: [old for old in retired if share_port(new.endpoint, old.endpoint)] for new in fresh}
    started: list[Listener] = []
    closed: list[Listener] = []
    try:
        for listener in sorted(fresh, key=lambda new: bool(holders[new])):
            closed += (in_the_way := [old for old in holders[listener] if old not in closed])
            await close_listeners(in_the_way)
            await listener.server.start()
            started.append(listener)
    except C37118Error:
        await close_listeners(started)
        for old in closed:
            await _reopen(old, outlets[old.output])
        raise


async def _reopen(old: Listener, outlet: Outlet) -> None:
    try:
        again = Listener(old.output, old.endpoint, old.server.limits)
        await again.server.start()
    except C37118Error as error:
        _log.error("a listener could not be opened again; reload to retry", output=old.output, cause=str(error))
        outlet.use([listener for listener in outlet.listeners if listener is not old])
    else:
        outlet.use([again if listener is old else listener for listener in outlet.listeners])


async def close_listeners(listeners: Sequence[Listener]) -> None:
    await asyncio.gather(*(listener.server.close() for listener in listeners))
