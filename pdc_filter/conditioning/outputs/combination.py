"""The layout of a concentrated output: its sources' chosen blocks, in source order."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from fractions import Fraction

from c37118 import ConfigFrame, Configuration, FrameError, FrameType
from c37118.config import WideConfiguration
from c37118.config_codec import fixed_form_size
from c37118.framing import MAX_FRAME_SIZE
from pdc_filter.conditioning.frames.joining import JoinedStream, Part
from pdc_filter.conditioning.frames.stream import Stream
from pdc_filter.conditioning.plan import MOST_FILTERED_SLOTS, OutputPlan

_COMMON_TIME_BASE = 1_000_000
_MOST_NAMED = 10
_NO_PMUS = Configuration((), 1)

ROOM_BYTES = MAX_FRAME_SIZE - fixed_form_size(_NO_PMUS)  # for blocks, in a frame


class Combination:
    """Of streams that fit one frame, and whose rates `rate` divides. Raises FrameError, with the remedy, if it fails.

    Attributes:
        streams: by source, including those that have no chosen block.
        strides: for each part of `joined`, its slots per output slot.
    """

    def __init__(self, plan: OutputPlan, streams: dict[str, Stream], idcode: int, rate: Fraction) -> None:
        self._plan = plan
        self.streams = streams
        rates = {name: rate_of(stream) for name, stream in streams.items()}
        parts = [part for name, stream in streams.items() if (part := Part.of(name, stream, plan.pmus)).blocks]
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
        extended = any(frame.frame_type == FrameType.CFG3 for frame in frames)
        self.frame = ConfigFrame(
            idcode=idcode,
            soc=max(frame.soc for frame in frames),
            config=config,
            frame_type=FrameType.CFG3 if extended else FrameType.CFG2,
            version=2 if extended else 1,
        )
        self.joined = JoinedStream(parts, self.frame)

    def warnings(self) -> Iterator[str]:
        """What is odd about it, though it works."""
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
    shared = per_second(common_data_rate(rates))
    if shared > rate * MOST_FILTERED_SLOTS:
        raise FrameError(f"anti_alias lowers a rate {MOST_FILTERED_SLOTS} times at most; raise its rate")
    return shared


def per_second(data_rate: int) -> Fraction:
    return Fraction(data_rate) if data_rate > 0 else Fraction(1, -data_rate)


def rate_of(stream: Stream) -> Fraction:
    return per_second(stream.schedule.data_rate)


def common_data_rate(rates: Sequence[Fraction]) -> int:
    """The highest DATA_RATE that divides all these."""
    period = math.lcm(*(rate.denominator for rate in rates))
    return math.gcd(*(rate.numerator for rate in rates)) if period == 1 else -period


def room_needed(plan: OutputPlan, part: Part) -> int:
    """The bytes that a source's blocks take in the output's largest frame, which is its CFG-2, if it sends one."""
    if plan.is_wide:
        return 0
    pmus = tuple(part.stream.config.pmus[block] for block in part.blocks)
    return fixed_form_size(Configuration(pmus, 1)) - fixed_form_size(_NO_PMUS)
