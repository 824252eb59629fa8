"""The method's time constants, turned from seconds into slots for one reporting rate.

What describes the grid, such as the length of a swing, is a time. What makes an average steady is a number of samples,
so each time has a least number of slots. A page is always the same few samples: it describes the PMU's own filter.
"""

from typing import NamedTuple

from pdc_filter.recovery.native.marks import kernel


class Tier(NamedTuple):
    """How neighbours are used in gaps of some range of ages. Lengths are in slots.

    Attributes:
        number: its place among the `Tiers`.
        first_age: the youngest gap that the tier serves.
        span: the age at which it is fitted.
        stride: it learns from one slot in this many, since spans that overlap say much the same.
        memory: what it has learnt fades by 1/e in this many.
        reliance: the share of a channel's own forecast in what is expected of it. The rest is to stay put relative
            to the group's rotation. Far ahead, own forecasts differ by noise, which would hide what channels share.
        nugget: variance that is always a channel's own, as a share of the whole.
        across_kinds: what is kept of a correlation between kinds of channel, which changes more in an event.
        doubt: the share of a witness's squared surprise that is taken as its own, so that an outlier counts little.
        recency: the weight of the last few one-step errors beside the fitted model. They take over in an event.
    """

    number: int
    first_age: int
    span: int
    stride: int
    memory: float
    reliance: float
    nugget: float
    across_kinds: float
    doubt: float
    recency: float


class Tiers(NamedTuple):
    first_slot: Tier
    short: Tier
    long: Tier


class Timing(NamedTuple):
    """Lengths are in slots, and a gain is one over the length of a running mean.

    Attributes:
        fast_gain, slow_gain: of the two averages of a channel's steps.
        short_gain, long_gain: of the two records of a forecast's errors.
        calm_growth: the most that the calm level of those errors can grow in a slot, as a factor.
        jolt: how long ago a channel's errors are compared with the present ones, to tell a jolt.
        coasting: how long an angle in mid-swing carries on.
        memory: what a channel's weights rest on fades by 1/e in this many.
        falls_back: 1, or 0 in the ablation that trusts the learnt forecast blindly.
        thresholds: 1, or 0 in the ablation that keeps every singular value.
    """

    fast_gain: float
    slow_gain: float
    short_gain: float
    long_gain: float
    calm_growth: float
    jolt: int
    coasting: float
    memory: float
    tiers: Tiers
    falls_back: int = 1
    thresholds: int = 1


def timing_for(rate: float) -> Timing:
    def slots(seconds: float, least: int, most: int = 10**6) -> int:
        return min(max(round(seconds * rate), least), most)

    span = slots(0.4, 4, 48)  # about half the period of a local swing
    first_slot = Tier(
        number=0,
        first_age=1,
        span=1,
        stride=1,
        memory=slots(15, 900),
        reliance=1.0,
        nugget=0.005,
        across_kinds=0.98,
        doubt=0.05,
        recency=0.08,
    )
    short = first_slot._replace(number=1, first_age=2, span=slots(0.067, 2, 8), stride=2, reliance=0.8, recency=0.03)
    long = Tier(
        number=2,
        first_age=slots(0.133, 3, 16),
        span=span,
        stride=max(span // 6, 1),
        memory=slots(40, 900),  # long spans are few
        reliance=0.0,
        nugget=0.002,
        across_kinds=0.9,
        doubt=0.005,
        recency=0.0,
    )
    return Timing(
        fast_gain=1 / slots(0.133, 2),
        slow_gain=1 / slots(0.533, 8),
        short_gain=1 / slots(0.117, 5),
        long_gain=1 / slots(1.67, 50),
        calm_growth=28 ** (1 / slots(0.25, 3)),
        jolt=slots(0.2, 3, 48),
        coasting=slots(0.133, 1),  # about a sixth of the period of a local swing
        memory=slots(10, 600),
        tiers=Tiers(first_slot, short, long),
    )


@kernel
def tier_for(timing: Timing, age: int) -> Tier:
    if age >= timing.tiers.long.first_age:
        return timing.tiers.long
    return timing.tiers.short if age >= timing.tiers.short.first_age else timing.tiers.first_slot
