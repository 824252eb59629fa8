"""The layout of a concentrated output: its sources' chosen blocks, in source order."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from fractions import Fraction

from c37118 import ConfigFrame, Configuration, FrameError, FrameType
from c37118.config import WideConfiguration
from c37118.config_codec import encode_configuration
from c37118.framing import MAX_FRAME_SIZE, MIN_FRAME_SIZE
from pdc_filter.conditioning.frames.joining import JoinedStream, Part
from pdc_filter.conditioning.frames.stream import Stream
from pdc_filter.conditioning.plan import MOST_FILTERED_SLOTS, OutputPlan

_COMMON_TIME_BASE = 1_000_000
_MOST_NAMED = 10


class Combination:
    """Raises FrameError, with the remedy, if these streams cannot share a frame.

    Attributes:
        streams: by source, including those that have no chosen block.
        strides: for each part of `joined`, its slots per output slot.
    """

    def __init__(self, plan: OutputPlan, streams: dict[str, Stream]) -> None:
        if not streams:
            raise FrameError("no source has sent its configuration")
        self._plan = plan
        self.streams = streams
        # A source that declares no rate must not set that of the others.
        carried = {name: stream for name, stream in streams.items() if stream.config.data_rate} or streams
        self._without_rate = [name for name in streams if name not in carried]
        rates = {name: _per_second(stream.schedule.data_rate) for name, stream in carried.items()}
        rate = min(rates.values()) if plan.rate is None else _per_second(plan.rate)
        _require_divisor(rate, rates)
        parts = [part for name, stream in carried.items() if (part := Part.of(name, stream, plan.pmus)).blocks]
        if not parts:
            raise FrameError("its sources have none of the chosen PMUs; `pdc-filter inspect` lists their IDCODEs")
        if plan.filters:
            rate = _rate_to_filter(rate, [rates[part.source] for part in parts])
        self.strides = [int(rates[part.source] / rate) for part in parts]

        frames = [stream.frame for stream in streams.values()]
        time_bases = {frame.config.time_base for frame in frames}
        time_base = (time_bases.pop() if len(time_bases) == 1 else 0) or _COMMON_TIME_BASE
        pmus = tuple(part.stream.config.pmus[block] for part in parts for block in part.blocks)
        kind = WideConfiguration if plan.is_wide else Configuration
        config = kind(pmus, int(rate) if rate >= 1 else -int(1 / rate), time_base)
        if not plan.is_wide:
            _require_one_frame(config)
        extended = any(frame.frame_type == FrameType.CFG3 for frame in frames)
        self.frame = ConfigFrame(
            idcode=plan.idcode or frames[0].idcode,
            soc=max(frame.soc for frame in frames),
            config=config,
            frame_type=FrameType.CFG3 if extended else FrameType.CFG2,
            version=2 if extended else 1,
        )
        self.joined = JoinedStream(parts, self.frame)

    def warnings(self) -> Iterator[str]:
        """What is odd about it, though it works."""
        for name in self._without_rate:
            yield f"leaves out {name}, whose DATA_RATE is 0; set the device's rate, or mirror it on its own output"
        idcodes = Counter(pmu.idcode for pmu in self.frame.config.pmus)
        unknown = sorted(set(self._plan.pmus or ()) - idcodes.keys())
        if unknown and len(self.streams) == len(self._plan.sources):
            yield f"no source has the chosen PMUs {unknown}"
        if repeated := sorted(idcode for idcode, count in idcodes.items() if count > 1):
            named = ", ".join(map(str, repeated[:_MOST_NAMED])) + " and more" * (len(repeated) > _MOST_NAMED)
            yield f"several of its PMUs have IDCODE {named}, so consumers may mix them up; give each device its own"
        thinned = [part.source for part, stride in zip(self.joined.parts, self.strides, strict=True) if stride > 1]
        if thinned and self._plan.filters:
            yield (
                f"frames of {', '.join(thinned[:_MOST_NAMED])} are dropped ahead of the anti-alias filter, to reach a "
                "rate that its sources share; give each rate an output of its own"
            )


def _rate_to_filter(rate: Fraction, rates: Sequence[Fraction]) -> Fraction:
    """The highest rate that these share, from which a filter goes down to `rate`."""
    shared = _per_second(_common_data_rate(rates))
    if shared > rate * MOST_FILTERED_SLOTS:
        raise FrameError(f"anti_alias lowers a rate {MOST_FILTERED_SLOTS} times at most; raise its rate")
    return shared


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
