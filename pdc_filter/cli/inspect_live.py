"""Survey a live source for a few seconds, as one more client of it."""

import asyncio
import contextlib
import time
from pathlib import Path

from c37118 import ConfigFrame, StreamInfo
from c37118.aio import Handler
from pdc_filter.archive.inspection.survey import FrameSurvey, Report
from pdc_filter.cli.live_source import START_S, borrowed_info, with_remedy
from pdc_filter.errors import PdcFilterError
from pdc_filter.service.transports import client_for, source_endpoint

_MAX_WARNINGS = 20


class _Listener(Handler):
    def __init__(self) -> None:
        self.survey, self.started = FrameSurvey(), asyncio.Event()
        self.has_data = self.was_connected = False
        self.warnings: dict[str, None] = {}
        self._unix_minus_loop_s = time.time() - asyncio.get_running_loop().time()

    def connected(self) -> None:
        self.was_connected = True

    def configured(self, info: StreamInfo) -> None:
        self.survey.add(ConfigFrame(idcode=info.idcode, config=info.config))

    def data(self, frame: bytes, arrived: float) -> None:
        self.has_data = True
        self.started.set()
        self.survey.add(frame, arrived + self._unix_minus_loop_s)

    def disconnected(self, reason: str) -> None:
        self.problem(f"disconnected: {reason}")

    def problem(self, message: str) -> None:
        if len(self.warnings) < _MAX_WARNINGS:
            self.warnings[message] = None
        if not self.was_connected:
            self.started.set()  # the address is wrong or nothing listens there, and waiting will not mend it


async def survey_source(url: str, seconds: float, config_from: Path | None) -> Report:
    """Listen for `seconds` from the first data frame. Raises PdcFilterError if not even a configuration comes."""
    listener, endpoint = _Listener(), source_endpoint(url)
    given = borrowed_info(config_from, endpoint.idcode) if config_from else None
    client = client_for(endpoint, listener, info=given, guest=True)
    if client.info:
        listener.configured(client.info)
    async with client:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(listener.started.wait(), START_S + seconds)
        if listener.has_data:
            await asyncio.sleep(seconds)
    if client.info is None or not (listener.has_data or listener.was_connected):
        cause = next(iter(listener.warnings), f"{url} sent no configuration in {START_S + seconds:g} s")
        raise PdcFilterError(with_remedy(cause, endpoint))
    if not listener.has_data:
        listener.problem(f"{url} gave its configuration but no data; check that its output is enabled")
    identity = {"stream": str(client.info.idcode), "idcode": client.info.idcode}
    faults = {"crc_errors": client.counters.crc_errors, "wrong_size": client.counters.dropped_frames}
    first, *later = listener.survey.finish()
    return {
        "format": "live",
        "understood": [f"header: {client.info.header}"] if client.info.header else [],
        "warnings": list(listener.warnings),
        "streams": [identity | first | faults, *(identity | report | {"crc_errors": 0} for report in later)],
    }
