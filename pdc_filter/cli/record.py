"""`pdc-filter record`: a live stream to captures."""

import asyncio
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import click

from pdc_filter.archive.formats.capture.recorder import Recorder
from pdc_filter.cli.file_options import PATH, Number
from pdc_filter.cli.progress import say
from pdc_filter.cli.record_live import Session, transport_of
from pdc_filter.history.keeper import Limits
from pdc_filter.service.transports import source_endpoint

_YEAR_S = 366 * 86_400


@click.command("record", short_help="Record a live stream to a capture.")
@click.argument("url")
@click.option(
    "-o", "--output", type=PATH, required=True, help="A new .pcap, .pcapng or .PmuCapture; add .gz to compress it."
)
@click.option(
    "--seconds",
    type=Number(0, _YEAR_S, min_open=True),
    metavar="SECONDS",
    help="Stop this long after the first data frame.  [default: at Ctrl-C]",
)
@click.option(
    "--rotate",
    "rotate_s",
    type=Number(1, _YEAR_S),
    metavar="SECONDS",
    help="Begin a new file at each multiple of this, with the UTC time in its name.",
)
@click.option(
    "--keep-days", type=Number(0, min_open=True), metavar="DAYS", help="With --rotate: delete its files at this age."
)
@click.option(
    "--max-gb", type=Number(0, min_open=True), metavar="GB", help="With --rotate: delete its oldest files beyond this."
)
@click.option("--config-from", type=PATH, metavar="FILE", help="A capture with the configuration, if none is sent.")
def command(
    url: str,
    output: Path,
    seconds: float | None,
    rotate_s: float | None,
    keep_days: float | None,
    max_gb: float | None,
    config_from: Path | None,
) -> None:
    """Record a source such as tcp://HOST:PORT/IDCODE, as one more client of it.

    It reconnects by itself and overwrites nothing. Each file opens alone, even if a kill cut it off.
    """
    limits = Limits.of(keep_days, max_gb) if keep_days or max_gb else None
    if limits and not rotate_s:
        raise click.UsageError("--keep-days and --max-gb delete whole files, so they need --rotate SECONDS")
    endpoint = source_endpoint(url)
    recorder = Recorder(output, transport_of(endpoint), rotate_s, _announce, limits)
    asyncio.run(_record(Session(endpoint, recorder, config_from), seconds))


def _announce(path: Path, frames: int) -> None:
    say([f"wrote {path}: {frames:,} data frames"])


async def _record(session: Session, seconds: float | None) -> None:
    loop = asyncio.get_running_loop()
    with _on_stop_signals(lambda: loop.call_soon_threadsafe(session.stop)):
        await session.run(seconds)


@contextmanager
def _on_stop_signals(action: Callable[[], object]) -> Iterator[None]:
    """They are the usual end of a recording, so they finish its file and are no failure."""
    with ExitStack() as restoring:
        for name in ("SIGINT", "SIGTERM", "SIGBREAK"):
            if hasattr(signal, name) and threading.current_thread() is threading.main_thread():
                number = getattr(signal, name)
                restoring.callback(signal.signal, number, signal.signal(number, lambda *_: action()))
        yield
