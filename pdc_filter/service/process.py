"""The service as a whole process: signals, reloading from the file, and keeping the runtime out of the frame path."""

import asyncio
import faulthandler
import gc
import math
import os
import queue
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import structlog
from threadpoolctl import threadpool_limits

from c37118 import C37118Error
from pdc_filter.errors import PdcFilterError
from pdc_filter.service.logs import Log, logging_to_stderr
from pdc_filter.service.monitor import ServiceStatus
from pdc_filter.service.service import Service
from pdc_filter.service.settings import Settings
from pdc_filter.service.systemd import Notifier

_YOUNG_INTERVAL_S = 0.25  # often, so that each pause is short
_FULL_INTERVAL_S = 300.0
_SAFETY_THRESHOLD = 200_000  # net new objects at which Python collects by itself, as when no frames flow
_SWITCH_INTERVAL_S = 0.0005  # the longest that the journal's or a reload's thread can keep the loop waiting
_WATCH_INTERVAL_S = 0.5
_OPEN_FILES = 65_536
_ORDERLY_STOP_S = 8.5  # with the time for a last line, and for a starved process to be run at all, within 10 s
_LAST_LINE_S = 0.3
_STOP_SIGNALS = ("SIGINT", "SIGTERM", "SIGBREAK")  # each system lacks some

_log = structlog.get_logger()


class Collector:
    """Collects garbage just after frames have left, in place of whenever an allocation happens to trigger it."""

    def __init__(self) -> None:
        self._young_at = self._full_at = -math.inf

    def on_idle(self, now: float) -> None:
        if now >= self._young_at:
            self._young_at, is_full = now + _YOUNG_INTERVAL_S, now >= self._full_at
            if is_full:
                self._full_at = now + _FULL_INTERVAL_S
            gc.collect(2 if is_full else 1)


@contextmanager
def tuned_runtime() -> Iterator[Collector]:
    """What exists on entry, mostly modules, is never scanned again. Nothing made later is frozen, so nothing leaks."""
    thresholds, switch_interval_s = gc.get_threshold(), sys.getswitchinterval()
    gc.collect()
    gc.freeze()
    gc.set_threshold(_SAFETY_THRESHOLD)
    sys.setswitchinterval(_SWITCH_INTERVAL_S)
    try:
        with threadpool_limits(1):
            yield Collector()
    finally:
        sys.setswitchinterval(switch_interval_s)
        gc.set_threshold(*thresholds)
        gc.unfreeze()


def serve(settings: Settings, reread: Callable[[], Settings] | None, watched: Path | None = None) -> ServiceStatus:
    """Run until SIGINT or SIGTERM. SIGHUP, or a change to the `watched` file, applies what `reread` then gives."""
    if settings.http:
        import pdc_filter.service.web  # noqa: F401  (before the freeze)
    _allow_many_sockets()
    with (
        logging_to_stderr(settings.log.format, settings.log.level) as log,
        tuned_runtime() as collector,
        closing(Notifier()) as notifier,
        closing(_StopSignals()) as signals,
    ):
        if notifier.is_watched:
            faulthandler.enable()  # the watchdog kills with SIGABRT, and the log then shows where the filter was stuck
        return asyncio.run(_serve(settings, reread, watched, log, collector, notifier, signals))


class _StopSignals:
    """Passes on a signal to stop, and ends the process if the orderly stop takes too long.

    The handlers are not asyncio's, which would not run while the loop is held up.
    """

    def __init__(self) -> None:
        self._asked: queue.SimpleQueue[None] = queue.SimpleQueue()  # the one kind that a handler may safely use
        self._stopped = threading.Event()
        threading.Thread(target=self._enforce, name="stop", daemon=True).start()

    def pass_to(self, action: Callable[[], None]) -> None:
        loop = asyncio.get_running_loop()

        def handle(*_: object) -> None:
            self._asked.put(None)
            if not loop.is_closed():
                loop.call_soon_threadsafe(action)

        for name in _STOP_SIGNALS:
            if number := getattr(signal, name, None):
                signal.signal(number, handle)

    def close(self) -> None:
        self._stopped.set()
        self._asked.put(None)

    def _enforce(self) -> None:
        self._asked.get()
        if not self._stopped.wait(_ORDERLY_STOP_S):
            _log.error("the stop takes too long, so it is cut short; what is not yet sent or in the journal is lost")
            time.sleep(_LAST_LINE_S)
            os._exit(1)


async def _serve(
    settings: Settings,
    reread: Callable[[], Settings] | None,
    watched: Path | None,
    log: Log,
    collector: Collector,
    notifier: Notifier,
    signals: _StopSignals,
) -> ServiceStatus:
    stop, reload = asyncio.Event(), asyncio.Event()
    signals.pass_to(stop.set)
    if sys.platform != "win32":
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, reload.set)
    tasks = [asyncio.create_task(_watch(watched, reload))] if watched else []
    async with Service(settings, on_idle=collector.on_idle, on_beat=notifier.beat) as service:
        notifier.ready()
        tasks.append(asyncio.create_task(_reload_on(reload, service, reread, log, notifier)))
        with _taking_hangups():
            await stop.wait()
        notifier.stopping()
        _log.info("stopping")
        for task in tasks:
            task.cancel()
    return service.status()


@contextmanager
def _taking_hangups() -> Iterator[None]:
    """The command blocks SIGHUP from its first moment, since with no handler it kills. It is so again for the exit."""
    if sys.platform == "win32":
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


async def _reload_on(
    asked: asyncio.Event, service: Service, reread: Callable[[], Settings] | None, log: Log, notifier: Notifier
) -> None:
    while await asked.wait():
        asked.clear()
        notifier.reloading()
        if reread is None:
            _log.warning("there is nothing to reload; start with --config FILE to change settings while running")
            notifier.ready()
            continue
        try:
            settings = await asyncio.to_thread(reread)
            await asyncio.shield(service.reload(settings))  # a stop waits for it
        except (PdcFilterError, C37118Error, OSError) as error:
            _log.error("the settings were not reloaded; the old ones stay in force", cause=str(error))
        except Exception:
            _log.error("reloading failed; this is a bug, and the filter goes on", exc_info=True)
        else:
            log.set(settings.log.format, settings.log.level)
            _log.info("the settings were reloaded")
        notifier.ready()


async def _watch(path: Path, changed: asyncio.Event) -> None:
    """Editors save in steps, so a change counts once the file has kept still for one more look."""
    applied = previous = _stamp(path)
    while True:
        await asyncio.sleep(_WATCH_INTERVAL_S)
        current = await asyncio.to_thread(_stamp, path)
        if current and current == previous != applied:
            applied = current
            changed.set()
        previous = current


def _stamp(path: Path) -> tuple[int, int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size, status.st_ino


def _allow_many_sockets() -> None:
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft < _OPEN_FILES:
            with suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (_OPEN_FILES if hard < 0 else min(hard, _OPEN_FILES), hard))
