"""What the pattern of one slot's residuals says, within each PMU and across them."""

from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.channels import Floats, Mask
from pdc_filter.recovery.detection.columns import TURN_RAD, Columns
from pdc_filter.recovery.detection.habits import LOUD_FLOOR
from pdc_filter.recovery.detection.residuals import Residuals

LIKENESS = 0.1  # two channels are off by the same amount when they agree to this share of it
WITNESS_SHARE = 0.25  # of the loud floor: a neighbour's voltage must move by 0.5% to vouch for a change of 2% or more
PMUS_PER_WITNESS = 30  # among this many PMUs one is often stirred by something of its own, so one more is needed
RETURN_SHARE = 0.5  # a value has come back only if less than this share of its excursion is left
NOTABLE_CURRENT = 0.1  # loads switch all day: a current alone must change by this share, or radians, to be an event


class Shape(NamedTuple):
    """How far a fault in the measuring chain explains the residuals.

    Attributes:
        explained: (pmus,) every channel is calm, or off by the same amount as the others of its sort.
        rotated: (pmus,) every angle is off alike and no magnitude is, as when the clock is wrong.
        zeroed: (pmus,) every magnitude has dropped to exactly zero.
        affected: (channels,) what that fault would have touched.
    """

    explained: Mask
    rotated: Mask
    zeroed: Mask
    affected: Mask


def shape_of(columns: Columns, now: Residuals, unit: Floats) -> Shape:
    """Fit each PMU's residuals with one gain error and one angle error. `unit` is as in `Forecast`."""
    stirred, pmu = now.stirred, columns.pmu
    alike = _alike(columns, now, unit)
    scaled, turned = columns.any(stirred & columns.is_magnitude), columns.any(stirred & columns.is_angle)
    # FREQ is derived from the angle, so it jumps when the clock does, but a gain error leaves it alone.
    unexplained = columns.any(stirred & ~alike & (columns.is_phasor | scaled[pmu]))
    explained = ~unexplained & (columns.any(now.loud & columns.is_phasor) | ~(scaled | turned))
    rotated = turned & ~scaled & ~columns.any(columns.is_angle & ~alike & ~np.isnan(now.error))
    zeroed = columns.neighbourhood.all_zero(now.values) & scaled

    affected = stirred | stirred[columns.partner]
    several = columns.tally(affected & columns.is_head) > 1
    affected |= (alike | alike[columns.partner]) & (rotated | several)[pmu]
    affected |= columns.is_dfreq & columns.any(stirred & columns.is_freq)[pmu]
    return Shape(explained | zeroed, rotated, zeroed, affected | zeroed[pmu])


def _alike(columns: Columns, now: Residuals, unit: Floats) -> Mask:
    """(channels,) magnitudes, or angles, off by as much as the least noisy stirred one of their PMU."""
    unit = np.where(unit > 0, unit, np.nan)
    error, margin = now.error / unit, now.margin / unit
    sort = 2 * columns.pmu + columns.is_angle
    stirred = np.flatnonzero(now.stirred & columns.is_phasor)
    stirred = stirred[np.argsort(margin[stirred])]
    sorts, first = np.unique(sort[stirred], return_index=True)
    common = np.full(2 * columns.pmu_count, np.nan)
    common[sorts] = error[stirred[first]]
    gap = np.abs(error - common[sort])
    gap = np.where(columns.is_angle, np.minimum(gap, TURN_RAD - gap), gap)
    alike: Mask = columns.is_phasor & (gap <= margin + LIKENESS * np.abs(common[sort]))
    return alike


def witnessed(columns: Columns, now: Residuals, unit: Floats, credible: Mask) -> Mask:
    """(pmus,) for each PMU, whether enough of its neighbours have a `credible` PMU (pmus,) that is disturbed too."""
    measured = ~np.isnan(now.error)
    telling = now.stirred & ~columns.is_current
    stirred = columns.any(telling | now.loud) & credible
    clear = np.abs(now.error) > WITNESS_SHARE * LOUD_FLOOR[columns.kind] * unit
    shaken = columns.any(telling & clear | now.loud) & credible
    # One loud phasor beside calm ones is probably a spike of its own, and makes a poor witness.
    moved = columns.tally((now.stirred | now.stirred[columns.partner]) & (columns.is_head | columns.is_freq))
    lone = columns.any(now.loud) & (moved == 1) & (columns.tally(columns.is_head & measured) > 1)

    live = np.count_nonzero(columns.any(measured))
    needed = 1 + live // PMUS_PER_WITNESS
    sound_others, others, stirred_others = map(columns.neighbourhood.count_others, (shaken & ~lone, shaken, stirred))
    enough: Mask = (sound_others >= needed) | (others > needed) | (stirred_others >= max(live / 2, 1))
    return enough


def came_back(columns: Columns, first: Residuals, later: Residuals) -> Mask:
    """(pmus,) whether every loud channel has returned and left no trace in the others."""
    # FREQ jumps again as an angle returns, so it is watched only when it was the one to leave.
    watched = columns.is_phasor | ~columns.any(first.loud & columns.is_phasor)[columns.pmu]
    returned = np.abs(later.error) < RETURN_SHARE * np.abs(first.error)
    return ~columns.any(watched & (later.stirred | first.loud & ~returned))


def holds_steady(columns: Columns, first: Residuals, later: Residuals) -> Mask:
    """(pmus,) whether the angles are still off by the same amount: a wrong clock stays put, but a rotor swings on."""
    change = np.abs(columns.wrap(later.error - first.error))
    return ~columns.any(columns.is_angle & (change > later.margin + LIKENESS * np.abs(first.error)))


def notable(columns: Columns, now: Residuals, unit: Floats) -> Mask:
    """(pmus,) whether a real change would be worth reporting even if no other PMU saw it."""
    return columns.any(now.loud & (~columns.is_current | (np.abs(now.error) > NOTABLE_CURRENT * unit)))
