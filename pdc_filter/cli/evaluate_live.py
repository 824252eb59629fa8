"""Evaluating a live source: it is recorded to a temporary capture, which is then evaluated as any other."""

import asyncio
import math
import tempfile
from pathlib import Path

import click

from c37118 import ConfigFrame, StreamInfo
from c37118.aio import Endpoint
from pdc_filter.archive import InputOptions, Recording, open_recording
from pdc_filter.archive.formats.capture.recorder import Recorder
from pdc_filter.archive.frames.decoding import FrameDecoder
from pdc_filter.cli.progress import progress_bar
from pdc_filter.cli.record_live import Session, transport_of
from pdc_filter.evaluation.excerpt import slots_to_use

LIVE_S = 40.0  # at 60 frames/s, as much as is taken from a file

_PROGRESS_EVERY_S = 0.25


def record_source(url: str, options: InputOptions, seconds: float | None, skip_s: float) -> Recording:
    """The recording lasts as long as the running command. Raises PdcFilterError if the source gives no data."""
    if options != InputOptions(config_from=options.config_from):
        raise click.UsageError("a live source has one stream and no columns; leave out --stream and the table options")
    endpoint = Endpoint.source(url)
    folder = click.get_current_context().with_resource(tempfile.TemporaryDirectory(prefix="pdc-filter-"))
    path = Path(folder, "live.pcap")
    session = Session(endpoint, Recorder(path, transport_of(endpoint), None, lambda *_: None), options.config_from)
    session.is_patient = False

    def plan(info: StreamInfo) -> None:
        """Refuses at once what would be too much to evaluate."""
        channels = FrameDecoder([ConfigFrame(idcode=info.idcode, config=info.config)]).catalog.channels
        slots = min(slots_to_use(channels, seconds), math.ceil((seconds or LIVE_S) * channels.rate))
        session.most_frames = round(skip_s * channels.rate) + slots

    session.on_configured = plan
    asyncio.run(_record(session, skip_s + (seconds or LIVE_S)))
    return open_recording(path)


async def _record(session: Session, seconds: float) -> None:
    with progress_bar() as progress:
        recording = asyncio.ensure_future(session.run(seconds))
        while not recording.done():
            progress("recording", session.frames / session.most_frames)
            await asyncio.wait([recording], timeout=_PROGRESS_EVERY_S)
        recording.result()
