"""Brings values into their ranges, and turns expected errors into 95% bounds."""

import numpy as np

from pdc_filter.recovery.channels import Channels, Floats, Ints, Kind, wrap
from pdc_filter.recovery.native.marks import kernel, sqrt

# A normal error is within 2.45 times its mean size 95% of the time. The errors of PMU data have longer tails.
FACTOR = 2.6
ROUNDING = 1e-7  # no value is known better than a 32-bit float holds it
WIDEST_TVE = 200.0  # percent: the phasor points the other way
WIDEST_OTHER = 10.0  # Hz or Hz/s


@kernel
def bound(kind: int, relative: float, partners: float) -> float:
    """`Bounds.of` for one column, from its relative spread and that of its partner, or 0."""
    found = FACTOR * sqrt(relative**2 + partners**2) + ROUNDING
    found, widest = (100 * found, WIDEST_TVE) if kind < Kind.FREQ else (found, WIDEST_OTHER)
    return found if found < widest else widest


def in_range(channels: Channels, columns: Ints, values: Floats) -> Floats:
    """These (..., columns) values with their angles wrapped, and no magnitude below zero."""
    floored = np.where(channels.is_magnitude[columns], np.maximum(values, 0), values)
    return np.where(channels.is_angle[columns], wrap(values), floored)


class Bounds:
    """Expresses errors as the standard does: TVE in percent for a phasor, Hz for FREQ and Hz/s for DFREQ."""

    def __init__(self, channels: Channels) -> None:
        self._channels = channels
        phasor = channels.is_magnitude | channels.is_angle
        self._unit = np.where(phasor, 100.0, 1.0)
        self.widest = np.where(phasor, WIDEST_TVE, WIDEST_OTHER)

    def of(self, columns: Ints, values: Floats, spread: Floats, factor: float = FACTOR) -> Floats:
        """The bound for each column. An unknown `spread` (NaN) gives the widest."""
        found = factor * self.size(columns, values, spread) + ROUNDING * self._unit[columns]
        return np.fmin(found, self.widest[columns])

    def size(self, columns: Ints, values: Floats, errors: Floats) -> Floats:
        """Errors in each channel's own unit, (..., columns), as the standard's. The halves of a phasor share one."""
        channels = self._channels
        relative = errors / np.where(channels.is_magnitude[columns], abs(values) + 1e-30, 1)
        place = np.full(len(channels) + 1, -1)  # the spare entry is the partner of channels that have none
        place[columns] = np.arange(len(columns))
        partner = place[channels.partner[columns]]
        found: Floats = np.hypot(relative, np.where(partner >= 0, relative[..., partner], 0)) * self._unit[columns]
        return found

    def by_pmu(self, values: Floats, spread: Floats) -> Floats:
        """Each PMU's mean TVE in percent over its voltages, or failing those its currents. NaN where unknown."""
        channels = self._channels
        tve = self.of(np.arange(len(channels)), values, spread, factor=1)
        result = np.full(channels.pmu_count, np.nan)
        for kind in (Kind.I_MAG, Kind.V_MAG):
            known = (channels.kind == kind) & ~np.isnan(spread)
            counts = np.bincount(channels.pmu[known], minlength=len(result))
            np.divide(np.bincount(channels.pmu[known], tve[known], len(result)), counts, out=result, where=counts > 0)
        return result
