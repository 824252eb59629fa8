"""Evaluating a live source: it is recorded to a temporary capture, which is then evaluated as any other."""

import asyncio
import math
import tempfile
from pathlib import Path

import click

from c37118 import ConfigFrame, StreamInfo
from c37118.framing import time_of
from pdc_filter.archive import InputOptions, Recording, open_recording
from pdc_filter.archive.formats.capture.recorder import Recorder
from pdc_filter.archive.frames.decoding import FrameDecoder
from pdc_filter.cli.progress import progress_bar
from pdc_filter.cli.record_live import Session, transport_of
from pdc_filter.evaluation.excerpt import slots_to_use
from pdc_filter.service.transports import source_endpoint

LIVE_S = 40.0  # at 60 frames/s, as much as is taken from a file

_LATE_S = 2.0  # how long the last frames are waited for
_PROGRESS_EVERY_S = 0.25


def record_source(url: str, options: InputOptions, seconds: float | None, skip_s: float) -> Recording:
    """The recording lasts as long as the running command. Raises PdcFilterError if the source gives no data."""
    if options != InputOptions(config_from=options.config_from):
        raise click.UsageError("a live source has one stream and no columns; leave out --stream and the table options")
    endpoint = source_endpoint(url)
    folder = click.get_current_context().with_resource(tempfile.TemporaryDirectory(prefix="pdc-filter-"))
    path = Path(folder, "live.pcap")
    session = Session(endpoint, Recorder(path, transport_of(endpoint), None, lambda *_: None), options.config_from)
    session.is_patient = False
    stretch = _Stretch(seconds, skip_s)
    session.on_configured = stretch.plan
    session.is_past_end = stretch.is_past_end
    asyncio.run(_record(session, stretch, skip_s + (seconds or LIVE_S) + _LATE_S))
    return open_recording(path)


class _Stretch:
    """The slots that will be evaluated, and those skipped before them. `share` is how much of that has come."""

    def __init__(self, seconds: float | None, skip_s: float) -> None:
        self.share = 0.0
        self._seconds = seconds
        self._skip_s = skip_s
        self._first: int | None = None

    def plan(self, info: StreamInfo) -> None:
        """Raises PdcFilterError at once for what would be too much to evaluate."""
        channels = FrameDecoder([ConfigFrame(idcode=info.idcode, config=info.config)]).catalog.channels
        wanted = math.ceil((self._seconds or LIVE_S) * channels.rate)
        self._slots = round(self._skip_s * channels.rate) + min(slots_to_use(channels, self._seconds), wanted)
        self._schedule = info.config.schedule

    def is_past_end(self, frame: bytes) -> bool:
        """A timestamp far past it is wild, and ends nothing."""
        slot = self._schedule.slot(*time_of(frame)[:2])
        if self._first is None:
            self._first = slot
        self.share = min(max((slot - self._first) / self._slots, 0.0), 1.0)
        return 0 <= slot - self._first - self._slots <= _LATE_S * self._schedule.rate


async def _record(session: Session, stretch: _Stretch, seconds: float) -> None:
    with progress_bar() as progress:
        recording = asyncio.ensure_future(session.run(seconds))
        while not recording.done():
            progress("recording", stretch.share)
            await asyncio.wait([recording], timeout=_PROGRESS_EVERY_S)
        recording.result()
