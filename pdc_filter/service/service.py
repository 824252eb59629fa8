"""The running filter: links in, the engine, listeners out, and whatever watches them."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Self

import structlog

from c37118 import ConfigFrame, FrameError, PmuConfig, StreamInfo
from c37118.aio import Endpoint, batching
from c37118.aio.sockets import describe
from c37118.capture import Transport
from pdc_filter.conditioning.conversion.configuration import ConvertedFrame
from pdc_filter.conditioning.corrections.configuration import uncorrected
from pdc_filter.conditioning.notices import Bundle, Notice
from pdc_filter.conditioning.plan import OutputPlan, Plan
from pdc_filter.errors import PdcFilterError
from pdc_filter.history.messages import Description
from pdc_filter.service import phase_types
from pdc_filter.service.archiving import Archiver
from pdc_filter.service.description import describe_converted, describe_corrected, describe_output
from pdc_filter.service.driver import Driver
from pdc_filter.service.inlet import Inlet, Route, channel_load
from pdc_filter.service.journal import Journal
from pdc_filter.service.journal.records import OutputFacts
from pdc_filter.service.monitor import LinkStatus, Observer, ServiceStatus
from pdc_filter.service.outlet import Changeover, Outlet, close_listeners, open_listeners
from pdc_filter.service.reporting import SUMMARY_INTERVAL_S, Reporter
from pdc_filter.service.resources import Resources, gather
from pdc_filter.service.settings import Settings
from pdc_filter.service.settings.model import MEGABYTE
from pdc_filter.service.state import StateFolder
from pdc_filter.service.warmup import Warmup

if TYPE_CHECKING:
    from pdc_filter.service.sttp.originals import Originals
    from pdc_filter.service.web import WebServer

_GATHER_CFG3_S = 0.25  # sources that connect together make one new CFG-3 between them
_GATHER_CFG3_S_PER_LINK = 0.002  # a few need not wait so long
_BATCHED_LINKS = 8  # with fewer, a poller of their own would only add a call to each frame's path

_log = structlog.get_logger()


class Service:
    """Make one inside a running event loop, and use it as an async context manager, or `start` and `stop` it once.

    Args:
        observers: told of every data frame and notice, after it has left.
        on_idle: called with the loop's time just after frames have left, the best moment for other work.
        on_beat: called with the loop's time, many times a second, for as long as frames can be sent.
    """

    def __init__(
        self,
        settings: Settings,
        observers: Sequence[Observer] = (),
        on_idle: Callable[[float], None] | None = None,
        on_beat: Callable[[float], None] | None = None,
    ) -> None:
        self.settings, self._observers = settings, observers
        self._loop, self._changing = asyncio.get_running_loop(), asyncio.Lock()
        self._started_at = self._loop.time()
        self._driver = Driver(Plan((), (), settings.plan().repair))
        self._driver.on_config, self._driver.on_idle = self._publish, on_idle or self._driver.on_idle
        self._driver.on_beat = on_beat or self._driver.on_beat
        self._warmup = Warmup(self._replan)
        self._reporter = Reporter(self._pmus_of)
        self._driver.on_notice = self._notify
        self._inlets: dict[str, Inlet] = {}
        self._former_links: list[LinkStatus] = []
        self._former_outlets: dict[str, Outlet] = {}
        self._former_journal_drops = 0
        self._phase_types = phase_types.PhaseTypes()
        self._has_new_types = False
        self._plans: dict[str, OutputPlan] = {}
        self._published: dict[str, ConfigFrame] = {}
        self._journal: Journal | None = None
        self._archiver: Archiver | None = None
        self._state: StateFolder | None = None
        self._web: WebServer | None = None
        self._batcher: batching.SocketBatcher | None = None
        self._summaries: asyncio.TimerHandle | None = None
        self._republishing: asyncio.TimerHandle | None = None

    async def __aenter__(self) -> Self:
        await self.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.stop()

    async def start(self) -> None:
        """Open the listeners and begin connecting. Raises PdcFilterError or EndpointError, leaving nothing open."""
        await self.reload(self.settings)
        self._driver.start()
        self._summaries = self._loop.call_later(SUMMARY_INTERVAL_S, self._summarise)

    async def reload(self, settings: Settings) -> None:
        """Take new settings, disturbing only what they change. Raises as `start` does, and then changes nothing."""
        async with self._changing:
            resources = await asyncio.to_thread(gather, settings)
            await self._warmup.prepare(settings.repair.method)
            web = self._web if self._web and settings.http == self.settings.http else await self._open_web(settings)
            try:
                change = await open_listeners(settings.output, self._driver.outlets)
            except BaseException:
                if web and web is not self._web:
                    await web.stop()
                raise
            routes = _routes(settings, resources)
            await self._close_inlets([inlet for name, inlet in self._inlets.items() if inlet.route != routes.get(name)])
            await self._change_writers(settings)
            old_archiver = await self._change_archiver(settings)
            old_web, self._web, self.settings = self._web, web, settings
            for source in (resources.cfg3.keys() & resources.remembered.keys()) - self._inlets.keys():
                self._phase_types.learn(source, resources.remembered[source].config, resources.cfg3[source].config)
            self._switch(change, resources)
            self._open_inlets(routes, resources)
            await close_listeners(change.retired)
            if old_web and old_web is not web:
                await old_web.stop()
            if old_archiver:
                await old_archiver.stop()

    async def stop(self) -> None:
        """Send what is waiting, let clients take it, and close everything. `status` still works afterwards."""
        async with self._changing:
            self._warmup.close()
            for timer in filter(None, (self._summaries, self._republishing)):
                timer.cancel()
            await asyncio.gather(*(inlet.client.close() for inlet in self._inlets.values()))
            if self._batcher:
                self._batcher.close()
            self._driver.finish()
            await close_listeners([k for outlet in self._driver.outlets.values() for k in outlet.listeners])
            if self._web:
                await self._web.stop()
            for outlet in self._driver.outlets.values():
                outlet.keep(None, 0, {})
            writers = [asyncio.to_thread(part.stop) for part in (self._journal, self._state) if part]
            await asyncio.gather(*writers, *([self._archiver.stop()] if self._archiver else []))

    def endpoints(self, output: str | None = None) -> list[Endpoint]:
        """Where an output is offered, or by default all of them, with the ports that were bound."""
        outlets = [self._driver.outlets[name] for name in self._plans if output in (None, name)]
        return [listener.server.endpoint for outlet in outlets for listener in outlet.listeners]

    @property
    def http_url(self) -> str | None:
        return self._web.url if self._web else None

    def status(self) -> ServiceStatus:
        now = self._loop.time()
        return ServiceStatus(
            self._driver.engine.status(self._driver.now),
            links={name: inlet.status(now) for name, inlet in self._inlets.items()},
            outputs={name: outlet.status() for name, outlet in self._driver.outlets.items()},
            journal_drops=self._former_journal_drops + self._journal.drops if self._journal else None,
            faults=self._driver.faults,
            uptime_s=now - self._started_at,
            archive=self._archiver.status() if self._archiver else None,
            behind_s=self._driver.behind_s,
            shed=self._driver.shed,
            abandoned_frames=self._driver.abandoned,
            former_links=tuple(self._former_links),
            former_outputs={name: outlet.status() for name, outlet in self._former_outlets.items()},
        )

    def _notify(self, notice: Notice | Bundle) -> None:
        self._reporter.notify(notice)
        if self._archiver:
            self._archiver.notify(notice)

    def _pmus_of(self, source: str) -> Sequence[PmuConfig]:
        return self._driver.engine.pmus_of(source)

    def _summarise(self) -> None:
        self._summaries = self._loop.call_later(SUMMARY_INTERVAL_S, self._summarise)
        self._reporter.summarise(self.status())

    # Changing settings.

    async def _open_web(self, settings: Settings) -> "WebServer | None":
        if settings.http is None:
            return None
        from pdc_filter.service.web import WebServer

        (host, port), web = settings.http, WebServer(*settings.http, self.status)
        try:
            await web.start()
        except (OSError, UnicodeError) as error:
            cause = f"cannot serve HTTP on {host} port {port}: {describe(error)}"
            raise PdcFilterError(f"{cause}; choose another address or port") from error
        _log.info("serving the dashboard", url=web.url)
        return web

    async def _close_inlets(self, inlets: list[Inlet]) -> None:
        await asyncio.gather(*(inlet.close() for inlet in inlets))
        for inlet in inlets:
            if self._archiver:
                inlet.tell(self._archiver.describe, None)
            self._former_links.append(self._inlets.pop(inlet.route.name).status(self._loop.time()))

    async def _change_writers(self, settings: Settings) -> None:
        """The new journal queues while the old one finishes, so that their records stay in order."""
        if not self._state or settings.state_folder != self.settings.state_folder:
            old_state, folder = self._state, settings.state_folder
            self._state = StateFolder(folder) if folder else None
            await _hand_over(old_state, self._state)
        if not self._journal or settings.journal != self.settings.journal:
            old_journal, new = self._journal, settings.journal
            self._driver.deliver()
            self._journal = Journal(new.folder, round(new.max_mb * MEGABYTE)) if new else None
            self._watch()
            for output, frame in self._published.items():
                self._publish(output, frame)
            await _hand_over(old_journal, self._journal)
            self._former_journal_drops += old_journal.drops if old_journal else 0

    async def _change_archiver(self, settings: Settings) -> Archiver | None:
        """Returns the old one, if it is to be stopped once the streams have been given to the new."""
        old, wanted = self._archiver, settings.archive
        if old and wanted and old.folder == wanted.folder:
            old.limits = wanted.limits()
            return None
        new = Archiver(wanted.folder, wanted.limits()) if wanted else None
        if new:
            await new.start()
        self._archiver = new
        self._driver.on_frames = new.received if new else None
        return old

    def _watch(self) -> None:
        observers = self._journal, self._web, *self._observers
        self._driver.observers = [observer for observer in observers if observer is not None]

    def _switch(self, change: Changeover, resources: Resources) -> None:
        """In one step of the loop, so that no frame finds half of each plan. Old outputs drain to their clients."""
        driver, plan = self._driver, self.settings.plan()
        if caution := self.settings.repair.caution:
            _log.warning(caution)
        self._watch()
        self._plans |= {output.name: output for output in plan.outputs}
        for name, listeners in change.by_output.items():
            if name not in driver.outlets:
                driver.outlets[name] = self._former_outlets.pop(name, Outlet(name))
            outlet = driver.outlets[name]
            fresh = set(listeners) - set(outlet.listeners)
            outlet.use(listeners)
            for listener in filter(fresh.__contains__, listeners):
                _log.info("offering an output", output=name, url=str(listener.server.endpoint))
        for output in self.settings.output:
            archiver = self._archiver if output.is_archived else None
            driver.outlets[output.name].keep(archiver, output.catch_up_s, resources.clients.get(output.name, {}))
        for listener, limits in change.limits.items():
            listener.update(limits)
        self._replan()
        for name in self._plans.keys() - change.by_output.keys():
            del self._plans[name]
            self._former_outlets[name] = driver.outlets.pop(name)
            self._former_outlets[name].retire()
            self._published.pop(name, None)

    def _replan(self) -> None:
        self._driver.replan(self._warmup.usable(self._phase_types.given_to(self.settings.plan())))

    def _open_inlets(self, routes: dict[str, Route], resources: Resources) -> None:
        for name, route in routes.items():
            if name not in self._inlets:
                self._inlets[name] = Inlet(route, resources.remembered.get(route.source), self._driver, self._learnt)
            self._inlets[name].renew()
        if len(routes) >= _BATCHED_LINKS and batching.IS_AVAILABLE:
            self._batcher = self._batcher or batching.SocketBatcher(self._driver.batch)
        carriers: dict[str, list[OutputPlan]] = defaultdict(list)
        for plan in self._plans.values():
            for source in plan.sources:
                carriers[source].append(plan)
        for inlet in self._inlets.values():
            self._learnt(inlet)
            inlet.client.prepare(carriers[inlet.route.source], self._batcher)
            inlet.client.start()
        for output, frame in self._published.items():  # an output's links may be others now
            if self._plans[output].takes_records:
                self._publish(output, frame)

    # Configurations.

    def _learnt(self, inlet: Inlet) -> None:
        """Pass a link's configuration to the engine, if the cap on channels allows."""
        if (frame := inlet.frame) is None:
            return
        name, source, cap = inlet.route.name, inlet.route.source, self.settings.max_channels
        loads = {other.route.source: other.load for other in self._inlets.values() if other.load}
        load = channel_load(frame.config)
        total = sum(loads.values()) - loads.get(source, 0) + load
        if total > cap and (load > inlet.load or inlet.is_refused):
            inlet.refuse()
            _log.error(f"ignoring a source: it would make {total} channels; raise max_channels from {cap}", link=name)
            return
        inlet.admit(frame)
        if self._archiver and inlet.info:
            transport: Transport = "tcp" if inlet.route.endpoint.ordered else "udp"
            inlet.tell(self._archiver.describe, Description(inlet.info, transport, source))
        if self._state and (name == source or not self._is_connected(source)):
            self._state.remember(source, frame)
        for output, published in self._published.items():
            if self._plans[output].mirrors and self._plans[output].sources == (source,):
                self._publish(output, published)
        if inlet.info and inlet.info.cfg3:
            self._take_cfg3(source, inlet.info)

    def _take_cfg3(self, source: str, info: StreamInfo) -> None:
        frame = phase_types.cfg3_frame(info)
        if frame and any(output.derive and source in output.sources for output in self.settings.output):
            self._has_new_types |= self._phase_types.learn(source, info.config, frame.config)
            if self._state:
                self._state.remember(phase_types.state_name(source), frame)
        if not self._republishing:
            delay_s = min(_GATHER_CFG3_S_PER_LINK * len(self._inlets), _GATHER_CFG3_S)
            self._republishing = self._loop.call_later(delay_s, self._republish_concentrated)

    def _republish_concentrated(self) -> None:
        self._republishing = None
        if self._has_new_types and not self._changing.locked():
            self._has_new_types = False
            self._replan()
        elif self._has_new_types:  # a reload is half done
            self._republishing = self._loop.call_later(_GATHER_CFG3_S, self._republish_concentrated)
        for output, published in self._published.items():
            if not self._plans[output].mirrors:
                self._publish(output, published)

    def _is_connected(self, link: str) -> bool:
        return link in self._inlets and self._inlets[link].client.is_connected

    def _originals_of(self, plan: OutputPlan) -> list["Originals"]:
        keeping = ((inlet.route.source, inlet.client.originals) for inlet in self._inlets.values())
        return [originals for source, originals in keeping if originals and source in plan.sources]

    def _publish(self, output: str, frame: ConfigFrame) -> None:
        """A mirror also passes on its source's own header, CFG-1 and CFG-3."""
        plan, self._published[output] = self._plans[output], frame
        converted = frame if isinstance(frame, ConvertedFrame) else None
        frame = converted.original if converted else frame
        inlets = [inlet for inlet in self._inlets.values() if plan.mirrors and inlet.route.source == plan.sources[0]]
        as_sent = uncorrected(frame)
        own = next((i.info for i in inlets if i.info and i.info.config == as_sent.config), None)
        if self._journal:
            source_idcode = own.idcode if own and plan.idcode else None
            sent, after = converted.config if converted else None, self._driver.outlets[output].last_time
            self._journal.describe(OutputFacts(plan, frame, source_idcode, sent, after))
        try:
            links = [self._inlets[name] for name in plan.sources if name in self._inlets]
            sources = [link.info for link in links if link.info and not link.is_refused]
            info = replace(own, idcode=frame.idcode) if own else describe_output(as_sent, sources)
            info = describe_corrected(frame, info)
            info = describe_converted(converted, info) if converted else info
            self._driver.outlets[output].publish(info, converted or frame, self._originals_of(plan))
        except FrameError as error:
            _log.error(f"the configuration cannot be sent: {error}", output=output)


def _routes(settings: Settings, resources: Resources) -> dict[str, Route]:
    return {
        name: Route(name, source.name, endpoint, source.timeout_s, resources.given.get(source.name))
        for source in settings.source
        for name, endpoint in source.links.items()
    }


async def _hand_over(old: Journal | StateFolder | None, new: Journal | StateFolder | None) -> None:
    if old:
        await asyncio.to_thread(old.stop)
    if new:
        new.start()
