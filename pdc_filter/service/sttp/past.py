"""An output's archived frames as STTP values, for a subscription to past time."""

import asyncio
import time
from collections.abc import AsyncGenerator, Hashable, Iterator
from pathlib import Path

from c37118 import ConfigFrame, FrameError, PmuConfig, StreamInfo
from c37118.framing import FrameType, time_of, type_of
from pdc_filter.history import layout
from pdc_filter.history.captures import read_captures
from pdc_filter.recovery.three_phase.declared import CFG2_NAME_LENGTH
from pdc_filter.service.sttp.naming import Block
from pdc_filter.service.sttp.offer import Offer
from sttpwire.catalog import Catalog
from sttpwire.errors import SttpError
from sttpwire.values import Values

_WRITTEN_WITHIN_S = 2.0  # a frame that has left is on disk by then
_ROUNDING_S = 0.0005  # a subscriber may give its times in milliseconds
_LAST_SECOND = 2.0**32
_READ_FRAMES = 500
_READ_BYTES = 1 << 20
_READ_WITHIN_S = 30.0

_Run = list[tuple[bytes, bytes | None, StreamInfo]]  # frames, each with its note


async def archived_values(
    folder: Path, live: Offer, start_s: float, stop_s: float
) -> AsyncGenerator[tuple[Catalog, Values], None]:
    """The instants with timestamps in this span, in the order in which they left. The disk is read on a thread."""
    await asyncio.sleep(min(stop_s - time.time(), 0) + _WRITTEN_WITHIN_S)
    runs = _runs(folder, max(start_s - _ROUNDING_S, 0), min(stop_s + _ROUNDING_S, _LAST_SECOND))
    described, offer = None, None
    try:
        while run := await asyncio.wait_for(asyncio.to_thread(next, runs, None), _READ_WITHIN_S):
            for frame, note, info in run:
                if offer is None or (info is not described and info != described):
                    offer = await asyncio.to_thread(_offer_then, info, live)  # 0.2 s for 500 PMUs
                described = info
                if len(frame) == offer.stream.layout.size:
                    yield offer.catalog, offer.archived_values(frame, note)
    except (OSError, FrameError) as error:
        raise SttpError(f"the archive cannot be read: {str(error) or 'it does not answer'}") from error


def _runs(folder: Path, start_s: float, stop_s: float) -> Iterator[_Run]:
    run: _Run = []
    note = None
    for _, frame, info in read_captures(layout.captures_stamped(folder, start_s, stop_s)):
        if type_of(frame) == FrameType.COMMAND:
            note = frame
            continue
        soc, fracsec, _ = time_of(frame)
        if start_s <= soc + fracsec / (info.config.time_base or 1) <= stop_s:
            run.append((frame, note, info))
            if len(run) >= _READ_FRAMES or len(run) * len(frame) >= _READ_BYTES:
                yield run
                run = []
        note = None
    if run:
        yield run


def _offer_then(info: StreamInfo, live: Offer) -> Offer:
    """A block that is still there has its present signals, which may rest on more than the archive keeps."""
    present: dict[Hashable, list[Block]] = {}
    for block in live.blocks:
        present.setdefault(_outline(block.pmu), []).append(block)
    blocks = [(present.get(_outline(pmu)) or [Block(pmu, pmu)]).pop(0) for pmu in info.config.pmus]
    return Offer(ConfigFrame(idcode=info.idcode, config=info.config), blocks)


def _outline(pmu: PmuConfig) -> Hashable:
    names = [pmu.station, *(phasor.name for phasor in pmu.phasors), *(analog.name for analog in pmu.analogs)]
    short = (name.encode()[:CFG2_NAME_LENGTH].decode(errors="ignore").strip() for name in names)
    return pmu.idcode, len(pmu.phasors), len(pmu.digitals), *short
