"""The samples that `commission` examines: from a recording, or from live sources, to which it only listens."""

import asyncio
import contextlib
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from c37118 import ConfigFrame, FrameError, FrameType, StreamInfo, decode_frame
from c37118.aio import Endpoint, Handler
from c37118.capture import StreamKey
from c37118.framing import type_of
from pdc_filter.archive import RecordedStream, Recording
from pdc_filter.archive.recording import Progress
from pdc_filter.cli.live_source import START_S, with_remedy
from pdc_filter.commissioning.sampling import PmuSample, Sampler
from pdc_filter.conditioning.corrections.configuration import corrected
from pdc_filter.conditioning.corrections.resolving import resolve
from pdc_filter.conditioning.plan import PmuCorrection
from pdc_filter.conditioning.wiring import wiring_of
from pdc_filter.errors import PdcFilterError
from pdc_filter.service.transports import client_for

_POLL_S = 0.25


class LiveSource(NamedTuple):
    """`given` is the configuration for a source that sends none."""

    name: str
    endpoint: Endpoint
    corrections: Sequence[PmuCorrection] = ()
    given: StreamInfo | None = None


def stream_name(stream: RecordedStream) -> str:
    return f"stream {stream.label}"


def sample_recording(recording: Recording, seconds: float) -> tuple[list[PmuSample], list[str]]:
    """The start of each stream, and warnings. Of a stream that changes, the configuration that lasts longest counts."""
    recording.require_plausible()
    names = {stream.key: stream_name(stream) for stream in recording.streams if stream.has_config}
    warnings = [
        f"IDCODE {s.label} has no configuration frame; give --config-from"
        for s in recording.streams
        if not s.has_config
    ]
    current: dict[StreamKey, Sampler] = {}
    best: dict[StreamKey, Sampler] = {}
    unfinished = set(names)
    for key, time_s, frame, _ in recording.entries() if names else ():
        if key not in unfinished:
            continue
        if not isinstance(frame, bytes):
            with contextlib.suppress(FrameError):
                current[key] = Sampler(names[key], frame, seconds, is_corrected=True)
        elif (sampler := current.get(key)) and type_of(frame) == FrameType.DATA:
            sampler.add(frame, time_s)
            if best.setdefault(key, sampler).seen < sampler.seen:
                best[key] = sampler
            if sampler.is_full:
                unfinished.remove(key)
                if not unfinished:
                    break
        elif sampler and type_of(frame) == FrameType.CFG3 and not any(map(wiring_of, sampler.stream.config.pmus)):
            with contextlib.suppress(FrameError):
                if isinstance(cfg3 := decode_frame(frame), ConfigFrame):
                    sampler.cfg3 = cfg3.config.pmus
    samples = [sample for key in names if key in best for sample in best[key].samples()]
    if not samples:
        raise PdcFilterError(warnings[0] if warnings else f"{recording.path.name} has no data that can be decoded")
    return samples, recording.warnings + warnings


class _Listener(Handler):
    def __init__(self, source: LiveSource, seconds: float) -> None:
        self._source = source
        self._seconds = seconds
        self._unix_minus_loop_s = time.time() - asyncio.get_running_loop().time()
        self.sampler: Sampler | None = None
        self.problems: list[str] = []
        self.last_trouble = "it sent no data"
        self.is_unreachable = False
        self._was_connected = False

    def connected(self) -> None:
        self._was_connected = True
        self.is_unreachable = False

    def configured(self, info: StreamInfo) -> None:
        self._wirings, problems = resolve(self._source.corrections, info.config.pmus)
        self.problems = list(problems)
        frame = ConfigFrame(idcode=info.idcode, config=corrected(info.config, self._wirings))
        if self.sampler is None or self.sampler.stream.config != frame.config:
            self.sampler = Sampler(self._source.name, frame, self._seconds)
        self.described(info)

    def described(self, info: StreamInfo) -> None:
        if self.sampler and info.cfg3 and len(info.cfg3.pmus) == len(self._wirings):
            self.sampler.cfg3 = corrected(info.cfg3, self._wirings).pmus

    def data(self, frame: bytes, arrived: float) -> None:
        if self.sampler:
            self.sampler.add(frame, arrived + self._unix_minus_loop_s)

    def disconnected(self, reason: str) -> None:
        self.problem(reason)

    def problem(self, message: str) -> None:
        self.last_trouble = message
        self.is_unreachable = not self._was_connected


async def sample_sources(
    sources: Sequence[LiveSource], seconds: float, progress: Progress
) -> tuple[list[PmuSample], list[str]]:
    """And warnings. Raises PdcFilterError if none gives data."""
    listeners = [_Listener(source, seconds) for source in sources]
    loop = asyncio.get_running_loop()
    began = loop.time()
    clients = []
    for source, listener in zip(sources, listeners, strict=True):
        given = source.given and replace(source.given, idcode=source.endpoint.idcode or source.given.idcode)
        clients.append(client_for(source.endpoint, listener, info=given, guest=True))
        if given:
            listener.configured(given)
    try:
        for client in clients:
            client.start()
        while (elapsed_s := loop.time() - began) < seconds + START_S:
            if all(k.is_unreachable or (k.sampler and k.sampler.is_full) for k in listeners):
                break
            progress("listening", min(elapsed_s / seconds, 1))
            await asyncio.sleep(_POLL_S)
    finally:
        await asyncio.gather(*(client.close() for client in clients))
    samples: list[PmuSample] = []
    warnings = []
    for source, listener in zip(sources, listeners, strict=True):
        if listener.sampler and listener.sampler.seen:
            samples += listener.sampler.samples()
        else:
            warnings.append(f"{source.name} was not examined: {listener.last_trouble}")
        warnings += [f"{source.name}: {problem}" for problem in listener.problems]
    if not samples:
        raise PdcFilterError(with_remedy(warnings[0], sources[0].endpoint))
    return samples, warnings
