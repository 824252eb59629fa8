"""A dead line is a state, not a gap. Arrays are (channels, slots).

A magnitude or a FREQ of exactly zero says that the line is out. Such samples teach no model anything, and no value
between zero and the live one ever occurred. So a missing sample has the state of its nearest measurement: dead ones
repeat that measurement, and live ones are estimated as if the dead stretch had not been measured.
"""

from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.channels import Channels, Floats, Ints, Kind, Mask


class DeadLines(NamedTuple):
    """The channels that are dead at some time.

    Attributes:
        rows: (rows,) their numbers.
        dead: (rows, slots) when.
        nearest: (rows, slots) each slot's nearest measurement.
    """

    rows: Ints
    dead: Mask
    nearest: Floats


def find_dead_lines(line: Floats, missing: Mask, channels: Channels) -> DeadLines:
    """`line` has the measurements. An angle is dead with its magnitude, and DFREQ with its PMU's FREQ."""
    reads_dead = _dead_readings(line, missing, channels)
    has_died = np.any(reads_dead, axis=1)
    teller = np.where(channels.is_angle & (channels.partner >= 0), channels.partner, np.arange(len(channels)))
    for freq in np.flatnonzero(has_died & (channels.kind == Kind.FREQ)):
        teller[(channels.kind == Kind.DFREQ) & (channels.pmu == channels.pmu[freq])] = freq
    rows = np.flatnonzero(has_died[teller] & ~missing.all(1))
    dead = np.empty((len(rows), line.shape[1]), bool)
    nearest = np.empty(dead.shape)
    for place, row in enumerate(rows):
        dead[place] = reads_dead[teller[row], _nearest(missing[teller[row]])]
        nearest[place] = line[row, _nearest(missing[row])]
    return DeadLines(rows, dead, nearest)


def _dead_readings(line: Floats, missing: Mask, channels: Channels) -> Mask:
    """In a frame, a FREQ of zero is read as no deviation. So without any voltage, the nominal frequency is dead too."""
    is_freq, is_voltage = channels.kind == Kind.FREQ, channels.kind == Kind.V_MAG
    dead: Mask = (line == 0) & ~missing & (channels.is_magnitude | is_freq)[:, None]
    for pmu in np.unique(channels.pmu[is_voltage & dead.any(1)]):
        freq = is_freq & (channels.pmu == pmu)
        has_no_voltage = dead[is_voltage & (channels.pmu == pmu)].all(0)
        dead[freq] |= has_no_voltage & ~missing[freq] & (line[freq] == channels.nominal_hz)
    return dead


def _nearest(missing: Mask) -> Ints:
    """For each slot of one channel, the nearest that was measured."""
    seen = np.flatnonzero(~missing)
    nearest: Ints = seen[np.searchsorted((seen[:-1] + seen[1:]) / 2, np.arange(len(missing)))]
    return nearest
