"""The journal's records: one JSON object to a line, told apart by `kind`. Bytes are in hexadecimal."""

import hashlib
import math
from collections.abc import Callable, Iterator
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

from c37118 import ConfigFrame, Configuration
from c37118.framing import split, time_of
from pdc_filter.conditioning.notices import Late, RepairedBlock, Stray, Substitution
from pdc_filter.conditioning.plan import OutputPlan

Record = dict[str, Any]

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECONDS = 1_000_000
_DIGEST_SIZE = 12  # no two frames of a century's streams will share one


class OutputFacts(NamedTuple):
    """What restoring needs to know about an output.

    Attributes:
        frame: its configuration before any conversion, which is the one that notices are about.
        source_idcode: the stream ID that its mirror replaced.
        converted: the configuration that its clients get, if that is another.
        after: the time of the last frame that it sent before it was like this, if that is known.
    """

    plan: OutputPlan
    frame: ConfigFrame
    source_idcode: int | None
    converted: Configuration | None = None
    after: str | None = None


def digest(frame: bytes) -> str:
    """Identifies a frame that was sent, even where a timestamp repeats."""
    return hashlib.blake2b(frame, digest_size=_DIGEST_SIZE).hexdigest()


def outline(config: Configuration) -> str:
    """Identifies a configuration by what its CFG-2 and CFG-3 both say."""
    blocks = [
        (pmu.idcode, int(pmu.format), len(pmu.phasors), len(pmu.analogs), len(pmu.digitals), pmu.config_count)
        for pmu in config.pmus
    ]
    return digest(repr((config.data_rate, blocks)).encode())


def format_time(moment: datetime) -> str:
    """Fixed width, so that times sort as text."""
    return moment.astimezone(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")


def slot_time(frame: bytes, config: Configuration) -> str:
    """The time of a frame's slot. It is the same text whatever the TIME_BASE and rate."""
    soc, fracsec, _ = time_of(frame)
    if config.time_base and config.data_rate > 0:
        microseconds = config.schedule.slot(soc, fracsec) * _MICROSECONDS // config.data_rate
    else:
        microseconds = round(soc + fracsec / (config.time_base or math.inf)) * _MICROSECONDS
    return format_time(_EPOCH + timedelta(microseconds=microseconds))


def of_output(facts: OutputFacts) -> Record:
    return {
        "kind": "output",
        "output": facts.plan.name,
        "idcode": facts.frame.idcode,
        "sources": facts.plan.sources,
        "mirrors": facts.plan.mirrors,
        "source_idcode": facts.source_idcode,
        "after": facts.after,
        "layout": outline(facts.frame.config),
        "converted": facts.converted and outline(facts.converted),
    }


def of_substitution(notice: Substitution, output: Configuration, pause: Callable[[], None]) -> Record:
    """`pause` is called between blocks, so that other threads can run."""

    def blocks() -> Iterator[Record]:
        for block in notice.blocks():
            yield _of_block(block)
            pause()

    prefix, _, crc = split(notice.reading.raw) if notice.reading else (None, None, None)
    return {
        "kind": "substitution",
        "time": slot_time(notice.frame, output),
        "output": notice.output,
        "source": notice.source,
        "sent": digest(notice.frame),
        "prefix": prefix and prefix.hex(),
        "crc": crc and crc.hex(),
        "blocks": list(blocks()),
    }


def _of_block(block: RepairedBlock) -> Record:
    bound = block.bound_tve
    return {
        "pmu": block.pmu,
        "station": block.station,
        "offset": block.offset,
        "channels": block.channels,
        "reason": block.reason,
        "bound_tve": float(f"{bound:.4g}") if bound is not None and math.isfinite(bound) else None,
        "original": block.original and block.original.hex(),
    }


def of_late(notice: Late) -> Record:
    """`pmus` pairs each block's IDCODE with where it starts in the frame."""
    config, starts = notice.stream.config, notice.stream.layout.block_starts.tolist()
    return {
        "kind": "late",
        "time": slot_time(notice.frame, config),
        "output": notice.output,
        "source": notice.source,
        "forwarded": notice.forwarded,
        "pmus": [(pmu.idcode, start) for pmu, start in zip(config.pmus, starts, strict=False)],
        "frame": notice.frame.hex(),
    }


def of_stray(notice: Stray, arrival: datetime) -> Record:
    """A stray's own timestamp means nothing, so it is placed by the frame that arrived before it."""
    return {
        "kind": "stray",
        "time": format_time(arrival),
        "source": notice.source,
        "cause": notice.cause,
        "after": notice.after and digest(notice.after),
        "frame": notice.frame.hex(),
    }


def of_drop(records: int) -> Record:
    return {"kind": "dropped", "time": format_time(datetime.now(UTC)), "records": records}
