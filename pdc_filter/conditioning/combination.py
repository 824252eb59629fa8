"""The layout of a concentrated output: its sources' chosen blocks, in source order."""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from c37118 import ConfigFrame, Configuration, FrameError, FrameType, Stat
from c37118.config_codec import encode_configuration
from c37118.framing import MAX_FRAME_SIZE, MIN_FRAME_SIZE, PREFIX_SIZE
from pdc_filter.conditioning.plan import OutputPlan
from pdc_filter.conditioning.stream import Stream
from pdc_filter.recovery.channels import Ints

_COMMON_TIME_BASE = 1_000_000
_BY_ARRIVAL_BYTE = Stat.SORTED_BY_ARRIVAL >> 8


class Section:
    """One source's blocks in the output.

    Attributes:
        stride: source slots per output slot.
        offsets: (pmus,) where each of the source's blocks starts in the output's frames, or -1.
    """

    def __init__(self, stream: Stream, chosen: tuple[int, ...] | None, stride: int, at: int) -> None:
        self.stride, self._blank = stride, stream.blank
        self.pmus = [pmu for pmu in stream.config.pmus if chosen is None or pmu.idcode in chosen]
        carried = np.array([chosen is None or pmu.idcode in chosen for pmu in stream.config.pmus], bool)
        starts, sizes = stream.layout.block_starts, np.diff(stream.layout.block_starts) * carried
        self.size = int(sizes.sum())
        self.offsets: Ints = np.where(carried, at + np.cumsum(sizes) - sizes, -1)
        self._stat_bytes = self.offsets[carried] - at
        self._kept = None if carried.all() else np.flatnonzero(np.repeat(carried, np.diff(starts))) + PREFIX_SIZE

    def body(self, frame: bytes | None, by_arrival: bool) -> bytes:
        """The carried blocks of a source's frame, or absent blocks for None."""
        raw = frame or self._blank
        body = raw[PREFIX_SIZE:-2] if self._kept is None else np.frombuffer(raw, np.uint8)[self._kept].tobytes()
        if not by_arrival:
            return body
        marked = np.frombuffer(body, np.uint8).copy()
        marked[self._stat_bytes] |= _BY_ARRIVAL_BYTE
        return marked.tobytes()


class Combination:
    """Raises FrameError, with the remedy, if these streams cannot share a frame."""

    def __init__(self, plan: OutputPlan, streams: dict[str, Stream]) -> None:
        rates = {name: _per_second(stream.config.data_rate or 1) for name, stream in streams.items()}
        rate = min(rates.values()) if plan.rate is None else _per_second(plan.rate)
        _require_divisor(rate, rates)
        self.sections: dict[str, Section] = {}
        at = PREFIX_SIZE
        for name, stream in streams.items():
            self.sections[name] = Section(stream, plan.pmus, int(rates[name] / rate), at)
            at += self.sections[name].size
        pmus = tuple(pmu for section in self.sections.values() for pmu in section.pmus)
        if not pmus:
            raise FrameError("its sources have none of the chosen PMUs; `pdc-filter inspect` lists their IDCODEs")
        self.unknown_pmus = sorted(set(plan.pmus or ()) - {pmu.idcode for pmu in pmus})

        frames = [stream.frame for stream in streams.values()]
        time_bases = {frame.config.time_base for frame in frames}
        time_base = (time_bases.pop() if len(time_bases) == 1 else 0) or _COMMON_TIME_BASE
        config = Configuration(pmus, int(rate) if rate >= 1 else -int(1 / rate), time_base)
        _require_one_frame(config)
        extended = any(frame.frame_type == FrameType.CFG3 for frame in frames)
        self.frame = ConfigFrame(
            idcode=plan.idcode or frames[0].idcode,
            soc=max(frame.soc for frame in frames),
            config=config,
            frame_type=FrameType.CFG3 if extended else FrameType.CFG2,
            version=2 if extended else 1,
        )
        self.schedule = config.schedule


def _per_second(data_rate: int) -> Fraction:
    return Fraction(data_rate) if data_rate > 0 else Fraction(1, -data_rate)


def _require_divisor(rate: Fraction, rates: dict[str, Fraction]) -> None:
    for name, own in rates.items():
        if own % rate:
            raise FrameError(
                f"its rate of {rate} frames/s does not divide the {own} frames/s of source {name}; "
                f"set its rate to {_common_data_rate(list(rates.values()))}, or mirror that source on its own output"
            )


def _common_data_rate(rates: Sequence[Fraction]) -> int:
    period = math.lcm(*(rate.denominator for rate in rates))
    return math.gcd(*(rate.numerator for rate in rates)) if period == 1 else -period


def _require_one_frame(config: Configuration) -> None:
    size = max(config.data_frame_size, MIN_FRAME_SIZE + len(encode_configuration(config, extended=False)))
    if size > MAX_FRAME_SIZE:
        raise FrameError(
            f"the configuration of its {len(config.pmus)} PMUs takes {size} bytes, and a frame holds "
            f"{MAX_FRAME_SIZE}; choose fewer PMUs, or split them over several outputs"
        )
