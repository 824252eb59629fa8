"""A live source into a `Recorder`, until the time is up or something ends it."""

import asyncio
import contextlib
import time
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path

from c37118 import StreamInfo
from c37118.aio import Endpoint, Handler, Scheme
from c37118.capture.records import Transport
from c37118.framing import MAX_FRAME_SIZE
from pdc_filter.archive.formats.capture.recorder import Recorder
from pdc_filter.cli.live_source import START_S, borrowed_info, with_remedy
from pdc_filter.cli.progress import say, warn
from pdc_filter.errors import PdcFilterError
from pdc_filter.service.transports import client_for

_PUSHED_CONFIG_S = 60.0  # a source that takes no commands sends its configuration about once a minute


def transport_of(endpoint: Endpoint) -> Transport:
    """What carries the data."""
    return "tcp" if endpoint.ordered else "udp"


class Session(Handler):
    """One recording. The client reconnects by itself, so only `stop`, the time or a failed write ends it.

    Attributes:
        frames: data frames recorded.
        is_past_end: says of a data frame whether the recording ends before it.
        is_patient: a source that gives nothing at first is tried for as long as it would have been recorded.
        on_configured: may end it, by raising PdcFilterError.
    """

    def __init__(self, endpoint: Endpoint, recorder: Recorder, config_from: Path | None) -> None:
        self.frames = 0
        self.is_past_end: Callable[[bytes], bool] = lambda _: False
        self.is_patient = True
        self.on_configured: Callable[[StreamInfo], None] = lambda _: None
        self._endpoint = endpoint
        self._recorder = recorder
        given = borrowed_info(config_from, endpoint.idcode) if config_from else None
        self._client = client_for(endpoint, self, info=given, guest=True)
        self._given = given
        self._begun = asyncio.Event()  # by the first data frame, or by the end
        self._ended = asyncio.Event()
        self._connections = 0
        self._last_problem = ""
        self._failure: Exception | None = None

    async def run(self, seconds: float | None) -> None:
        """Record for this long from the first data frame. Raises PdcFilterError if none comes, or OSError."""
        if self._given:
            self.configured(self._given)
        with contextlib.closing(self._recorder), contextlib.suppress(TimeoutError):
            async with self._client:
                await asyncio.wait_for(self._begun.wait(), self._start_within_s(seconds))
                await asyncio.wait_for(self._ended.wait(), seconds)
        if self._failure:
            raise self._failure
        if not self.frames:
            cause = self._last_problem or f"{self._endpoint} sent no data"
            if self._connections and ";" not in cause:
                cause += "; check that its output is enabled"
            raise PdcFilterError(f"nothing was recorded: {with_remedy(cause, self._endpoint)}")
        self._warn_of_losses()

    def stop(self) -> None:
        self._begun.set()
        self._ended.set()

    def _start_within_s(self, seconds: float | None) -> float | None:
        if seconds is None:
            return None
        awaits_config = self._endpoint.scheme == Scheme.UDP_PUSH and self._given is None
        return START_S + max(seconds * self.is_patient, _PUSHED_CONFIG_S * awaits_config)

    def _warn_of_losses(self) -> None:
        counters = self._client.counters
        losses = {
            "frames with a bad CRC, left out": counters.crc_errors,
            "data frames that fit no configuration, left out": counters.dropped_frames,
            "reconnections, during which frames were lost": self._connections - 1,
        }
        warn(f"{what}: {count:,}" for what, count in losses.items() if count > 0)

    # The client's handler.

    def connected(self) -> None:
        self._connections += 1
        if self.frames:
            say([f"{_now()} connected again"], err=True)

    def disconnected(self, reason: str) -> None:
        self.problem(f"disconnected: {reason}")

    def problem(self, message: str) -> None:
        is_new = message != self._last_problem
        self._last_problem = message
        if not (self.is_patient or self._connections):
            self.stop()
        elif is_new:
            warn([f"{_now()} {message}"])

    def configured(self, info: StreamInfo) -> None:
        self.described(info)
        if self.frames:
            say([f"{_now()} the configuration has changed"], err=True)
        try:
            self.on_configured(info)
        except PdcFilterError as error:
            self._fail(error)

    def described(self, info: StreamInfo) -> None:
        if (size := info.config.data_frame_size) > MAX_FRAME_SIZE:
            cause = f"the frames of {self._endpoint} take {size:,} bytes, and a capture's hold {MAX_FRAME_SIZE:,}"
            self._fail(PdcFilterError(f"{cause}; choose fewer devices with ?filter="))
        else:
            self._recorder.describe(info)

    def data(self, frame: bytes, arrived: float) -> None:
        if self._ended.is_set() or self.is_past_end(frame):
            self.stop()
            return
        try:
            self._recorder.add(frame, time.time() - (asyncio.get_running_loop().time() - arrived))
        except OSError as error:
            self._fail(error)
            return
        self.frames += 1
        if self.frames == 1:
            say([f"{_now()} recording {self._endpoint}"], err=True)
            self._begun.set()
        self._last_problem = ""

    def _fail(self, error: Exception) -> None:
        self._failure = error
        self.stop()


def _now() -> str:
    return f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}"
