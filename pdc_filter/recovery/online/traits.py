"""What is fixed about each channel, as the kernels read it."""

from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.channels import Kind
from pdc_filter.recovery.native.marks import Floats1, Ints1, Ints2, Mask1, kernel
from pdc_filter.recovery.neighbourhood import Neighbourhood, neighbour


class Traits(NamedTuple):
    """By column. A column that does not exist is -1.

    Attributes:
        site, line: as in `Neighbourhood`.
        voltage_angle, freq: the column of its PMU's first.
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
    line: Ints1
    companions: Ints2
    pace_gain: Floats1
    pace_zero: Floats1


def traits_of(neighbourhood: Neighbourhood) -> Traits:
    channels = neighbourhood.channels
    kind = channels.kind.astype(np.int64)
    partner = channels.partner.astype(np.int64)
    columns = np.arange(len(channels))

    v_mag, i_mag, v_angle, i_angle, freq, dfreq = np.ascontiguousarray(neighbourhood.first[:, channels.pmu])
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
        site=neighbourhood.site[channels.pmu],
        partner=partner,
        voltage_angle=v_angle,
        freq=freq,
        line=neighbourhood.line,
        companions=np.ascontiguousarray(companions_by_kind[kind, :, columns]),
        pace_gain=radians_per_hz * ((kind == Kind.FREQ) + (kind == Kind.DFREQ) / channels.rate),
        pace_zero=(kind == Kind.FREQ) * float(channels.nominal_hz),
    )


@kernel
def neighbour_of(traits: Traits, column: int, target: int) -> int:
    """Who vouches for a column, to the column `target`."""
    return int(neighbour(traits.pmu[column], traits.site[column], traits.site[target]))
