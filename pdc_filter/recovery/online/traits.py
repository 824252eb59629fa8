"""What is fixed about each channel, as the kernels read it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.channels import Channels, Kind
from pdc_filter.recovery.native.marks import Floats1, Ints1, Ints2, Mask1, kernel

# A source of so few PMUs is one device or substation, where one fault can spoil them all. A larger one gathers sites.
MOST_PMUS_AT_A_SITE = 4


class Traits(NamedTuple):
    """By column. A column that does not exist is -1.

    Attributes:
        site: the first of the PMUs that can go wrong together with its own.
        voltage_angle, freq: the column of its PMU's first.
        gauge: the column that reads exactly 0 while this one's line is dead: a phasor's magnitude, or FREQ.
        companions: (channels, 3), the columns of its own PMU that help to forecast it.
        pace_gain, pace_zero: turn a level of FREQ or DFREQ into radians per slot.
    """

    kind: Ints1
    angle: Mask1
    pmu: Ints1
    site: Ints1
    partner: Ints1
    voltage_angle: Ints1
    freq: Ints1
    gauge: Ints1
    companions: Ints2
    pace_gain: Floats1
    pace_zero: Floats1


def traits_of(channels: Channels, source_sizes: Sequence[int]) -> Traits:
    kind = channels.kind.astype(np.int64)
    partner = channels.partner.astype(np.int64)
    columns = np.arange(len(channels))

    first = np.full((len(Kind), channels.pmu_count), -1)
    first[kind[::-1], channels.pmu[::-1]] = columns[::-1]
    v_mag, i_mag, v_angle, i_angle, freq, dfreq = np.ascontiguousarray(first[:, channels.pmu])
    angle = np.where(v_angle < 0, i_angle, v_angle)
    companions_by_kind = np.array(
        [
            (partner, i_mag, i_angle),
            (partner, v_angle, v_mag),
            (partner, freq, i_mag),
            (partner, v_angle, freq),
            (angle, v_mag, dfreq),
            (freq, angle, v_mag),
        ]
    )
    radians_per_hz = 2 * np.pi / channels.rate
    return Traits(
        kind=kind,
        angle=channels.is_angle,
        pmu=channels.pmu.astype(np.int64),
        site=_sites(channels.pmu_count, source_sizes)[channels.pmu],
        partner=partner,
        voltage_angle=v_angle,
        freq=freq,
        gauge=np.select([channels.is_angle, kind == Kind.DFREQ], [partner, freq], columns),
        companions=np.ascontiguousarray(companions_by_kind[kind, :, columns]),
        pace_gain=radians_per_hz * ((kind == Kind.FREQ) + (kind == Kind.DFREQ) / channels.rate),
        pace_zero=(kind == Kind.FREQ) * float(channels.nominal_hz),
    )


def _sites(pmu_count: int, source_sizes: Sequence[int]) -> Ints1:
    """By PMU. A sole source is not one site, since every estimate rests on it anyway."""
    sites, first = np.arange(pmu_count), 0
    for size in source_sizes:
        if size <= MOST_PMUS_AT_A_SITE and size < pmu_count:
            sites[first : first + size] = first
        first += size
    return sites


@kernel
def neighbour_of(traits: Traits, column: int, target: int) -> int:
    """Who vouches for a column, to the column `target`: its site, or within the target's own site its PMU."""
    return int(traits.pmu[column] if traits.site[column] == traits.site[target] else traits.site[column])
