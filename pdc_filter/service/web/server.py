"""The HTTP server, its routes, and the task that samples the service once a second."""

import asyncio
import contextlib
import ipaddress
import logging
import time
from collections.abc import Awaitable, Callable
from functools import lru_cache, partial
from importlib.resources import files
from typing import Any

import structlog
from aiohttp import web

from c37118.aio.listening import TcpListener
from pdc_filter import plotting
from pdc_filter.conditioning.notices import Remark
from pdc_filter.service.monitor import ServiceStatus
from pdc_filter.service.web import documents, guards, metrics
from pdc_filter.service.web.connections import Connections
from pdc_filter.service.web.health import Health
from pdc_filter.service.web.miswiring import Miswiring
from pdc_filter.service.web.pacing import Answers, give_way, paced, paced_json
from pdc_filter.service.web.recorder import Recorder
from pdc_filter.service.web.trace import Tracer

_SAMPLE_S = 1.0
_SHED_OVERVIEW_S = 5.0  # how old the overview may be while the filter is behind
_FRESH_S = 0.2  # how old a status or a trace may be when it is served
_MAX_CONNECTIONS = 64  # so that browsers can never use up the descriptors that PMUs and consumers need
_MAX_TRACERS = 16
_JSON = "application/json"
_STATIC_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}

_log = structlog.get_logger()
_quiet = logging.Logger(__name__, logging.CRITICAL)  # aiohttp would print a traceback for each malformed request


class WebServer:
    """Serves one service, on its event loop. It is an `Observer`, and never changes what it observes.

    Attributes:
        port: the port that is bound, once started.
    """

    def __init__(self, host: str, port: int, status: Callable[[], ServiceStatus]) -> None:
        self.host, self.port, self._read_status = host, port, status
        self._recorder, self._health, self._answers = Recorder(), Health(), Answers()
        self._connections = Connections()
        self._miswiring = Miswiring(self._remark)
        self.received, self.notify = self._recorder.received, self._recorder.notify
        self._latest: tuple[float, ServiceStatus] | None = None
        self._tracer = lru_cache(_MAX_TRACERS)(Tracer)
        self._is_on_loopback = True  # until it is known what the host's name stands for
        self._running = contextlib.AsyncExitStack()

    @property
    def url(self) -> str:
        return f"http://[{self.host}]:{self.port}/" if ":" in self.host else f"http://{self.host}:{self.port}/"

    async def start(self) -> None:
        """Raises OSError if the address cannot be bound, or UnicodeError if the host is no possible name."""
        runner = web.AppRunner(self._application(), access_log=None, logger=_quiet, shutdown_timeout=0.5)
        await runner.setup()
        self._running.push_async_callback(runner.cleanup)
        try:
            listener = await TcpListener.open(partial(_admit, runner), host=self.host, port=self.port)
        except BaseException:
            await self.stop()
            raise
        self.port = listener.port
        self._is_on_loopback = all(ipaddress.ip_address(host).is_loopback for host in listener.hosts)
        self._running.callback(listener.close)
        sampler = asyncio.create_task(self._keep_sampling())
        self._running.push_async_callback(asyncio.wait, [sampler])
        self._running.callback(sampler.cancel)

    async def stop(self) -> None:
        await self._running.aclose()

    async def sample(self) -> None:
        """Add a second to the history. A started server does this by itself."""
        async with self._answers.turn:
            status, unread = await self._status(0.0), self._recorder.unread
            detections = [unread.popleft() for _ in range(len(unread))]
            await paced(self._health.sample(status.engine, detections, self._recorder.newest_frames(), time.time()))
            await paced(self._connections.sample(status, self._health, time.time()))
            await paced(self._recorder.fit(status))
            self._answers.forget("status", "metrics")
            if not status.shed:
                await paced(self._miswiring.look(self._recorder.tracks))
                self._answers.forget("overview")

    def _remark(self, remark: Remark) -> None:
        _log.warning(remark.message, subject=remark.subject)
        self._recorder.notify(remark)

    async def _keep_sampling(self) -> None:
        failing = False
        while True:
            try:
                await self.sample()
                failing = False
            except Exception:
                if not failing:
                    _log.exception("the dashboard cannot sample the service")
                failing = True
            await asyncio.sleep(_SAMPLE_S * (1.5 - (time.monotonic() / _SAMPLE_S + 0.5) % 1))  # even if woken early

    async def _status(self, max_age_s: float) -> ServiceStatus:
        if self._latest is None or time.monotonic() - self._latest[0] >= max_age_s:
            self._latest = time.monotonic(), self._read_status()
            await give_way()  # with hundreds of sources, that was a slice
        return self._latest[1]

    def _application(self) -> web.Application:
        guard = guards.guard(self.host, lambda: self._is_on_loopback)
        application = web.Application(middlewares=[guard], client_max_size=1024)
        application.on_response_prepare.append(guards.add_headers)
        add = application.router.add_get
        add("/healthz", self._healthz)
        add("/metrics", partial(self._shared, "metrics", _FRESH_S, self._metrics, metrics.CONTENT_TYPE))
        add("/status", partial(self._shared, "status", _FRESH_S, self._public_status, _JSON))
        add("/dashboard/overview", partial(self._shared, "overview", _SHED_OVERVIEW_S, self._overview, _JSON))
        add("/dashboard/trace", self._trace)
        add("/dashboard/plot.js", partial(_static, plotting.library().encode(), _STATIC_TYPES["js"]))
        for file in files(__package__).joinpath("static").iterdir():
            # Not from the mimetypes module: a Windows registry may call scripts text/plain.
            if kind := _STATIC_TYPES.get(file.name.rpartition(".")[2]):
                path = "/" if file.name == "index.html" else f"/dashboard/{file.name}"
                add(path, partial(_static, file.read_bytes(), kind))
        return application

    async def _shared(
        self, key: str, keep_s: float, build: Callable[[], Awaitable[bytes]], content_type: str, _: web.Request
    ) -> web.Response:
        return web.Response(body=await self._answers.get(key, keep_s, build), headers={"Content-Type": content_type})

    async def _healthz(self, request: web.Request) -> web.Response:
        try:
            up_for_s = float(request.query.get("up_for_s", 0))
        except ValueError as error:
            raise web.HTTPBadRequest(text="up_for_s is a number of seconds.\n") from error
        status = await self._status(_FRESH_S)
        state, problems = documents.verdict(status, self._health)
        if status.uptime_s < up_for_s:
            state, problems = "down", [f"the filter has been up for only {status.uptime_s:.0f} s", *problems]
        return web.json_response({"state": state, "problems": problems}, status=503 if state == "down" else 200)

    async def _metrics(self) -> bytes:
        collector = metrics.StatusCollector(await self._status(_FRESH_S), self._health, self._recorder.detections)
        return b"".join(await paced(metrics.exposition(collector)))

    async def _public_status(self) -> bytes:
        document = documents.status_document(await self._status(_FRESH_S), self._health)
        return await paced_json(document | documents.miswiring(self._miswiring, self._health))

    async def _overview(self) -> bytes:
        status = await self._status(2 * _SAMPLE_S)
        document = documents.overview_document(status, self._health, self._connections, self._recorder)
        return await paced_json(document | documents.miswiring(self._miswiring, self._health))

    async def _trace(self, request: web.Request) -> web.Response:
        query = request.query
        try:
            frames, estimates = map(int, query.get("cursor", "0-0").split("-"))
            key = query["source"], int(query["block"]), int(query.get("phasor", 0)), (frames, estimates)
        except (KeyError, ValueError) as error:
            raise web.HTTPBadRequest(text="A trace needs a source and a block number.\n") from error
        if self._latest and self._latest[1].shed:
            raise web.HTTPServiceUnavailable(text="The filter is behind, so it draws no plots.\n")
        body = await self._answers.get(key, _FRESH_S, partial(self._trace_body, *key))
        return web.Response(body=body, content_type=_JSON)

    async def _trace_body(self, source: str, block: int, phasor: int, cursors: tuple[int, int]) -> bytes:
        """`silent_s` is the age of the newest frame. A plot needs it only as it starts, so it is fresh only then."""
        engine = (await self._status(2 * _SAMPLE_S if any(cursors) else _FRESH_S)).engine
        track = self._recorder.tracks.get(source)
        pmus = track.stream.config.pmus if track and track.stream else ()
        if not (track and 0 <= block < len(pmus) and 0 <= phasor < max(1, len(pmus[block].phasors))):
            raise web.HTTPNotFound(text="No such PMU or phasor.\n")
        carrying = [output.name for output in engine.outputs.values() if source in output.tallies]
        frames, estimates = track.frames.after(cursors[0]), self._recorder.estimates_after(cursors[1], carrying)
        document: dict[str, Any] = {"cursor": f"{track.frames.count}-{self._recorder.estimate_count}"}
        document["silent_s"] = engine.sources[source].silent_s if source in engine.sources else None
        await paced(self._tracer(source, track.stream, block).fill(document, frames, estimates, phasor))
        return await paced_json(document)


async def _static(body: bytes, content_type: str, _: web.Request) -> web.Response:
    return web.Response(body=body, content_type=content_type, charset="utf-8")


def _admit(runner: web.AppRunner) -> asyncio.Protocol:
    assert runner.server is not None
    # Of connections that come in one burst, none is listed yet. Each will be by the time that the next makes room.
    asyncio.get_running_loop().call_soon(_make_room, runner.server)
    return runner.server()


def _make_room(server: web.Server) -> None:
    """The oldest connections give way, so that idle ones cannot lock a scraper out."""
    for connection in server.connections[: 1 - _MAX_CONNECTIONS]:
        if connection.transport:
            connection.transport.abort()  # closing would wait for a peer that never reads
        connection.force_close()
