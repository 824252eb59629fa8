"""How long a channel may be estimated, and how well."""

from dataclasses import dataclass

import numpy as np

from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Channels, Floats, Ints, Kind, Mask
from pdc_filter.recovery.finishing.quorum import LEAST_HZ

HAND_OVER_S = 2.0  # about where a channel's own past stops helping
LONGEST_OUTAGE_S = 3600
DEFAULT_TVE = 1.0  # percent: what C37.118.1 allows a measurement in steady state


@dataclass(frozen=True)
class Limits:
    """A channel is filled for `gap_s` whatever its bound, then until `outage_s` while its bound is within the limit.

    Raises:
        PdcFilterError: if a limit is out of range.
    """

    gap_s: float
    outage_s: float = 0.0
    max_tve: float | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.outage_s <= LONGEST_OUTAGE_S:
            raise PdcFilterError(f"the longest outage is {self.outage_s} s: give 0 to {LONGEST_OUTAGE_S:g}")
        if self.max_tve is not None and not self.max_tve > 0:
            raise PdcFilterError(f"the limit on TVE is {self.max_tve}%: give more than 0")

    @property
    def tve(self) -> float:
        return self.max_tve or DEFAULT_TVE

    @property
    def longest_s(self) -> float:
        return max(self.gap_s, self.outage_s)

    @property
    def hz(self) -> float:
        """The limit for FREQ: 10 mHz, and more in proportion if that for phasors is over 1%."""
        return LEAST_HZ * max(self.tve / DEFAULT_TVE, 1)

    def vouched(self, channels: Channels, columns: Ints, values: Floats, bounds: Floats) -> Mask:
        """Which estimates, (..., columns), are within the limits. Each phasor and FREQ is judged by its own bound.

        DFREQ goes with FREQ. A block ends when all its live voltages are past the limit, or failing those all its live
        currents: a current near zero has a large TVE even when the block is well supported.
        """
        kind = channels.kind[columns]
        pmus, owner = np.unique(channels.pmu[columns], return_inverse=True)

        def in_block(chosen: Mask) -> Mask:
            found = np.zeros((*chosen.shape[:-1], len(pmus)), bool)
            *rows, places = chosen.nonzero()
            found[(*rows, owner[places])] = True
            return found[..., owner]

        within: Mask = bounds <= np.select([kind < Kind.FREQ, kind == Kind.FREQ], [self.tve, self.hz], np.inf)
        within &= (kind != Kind.DFREQ) | ~in_block((kind == Kind.FREQ) & ~within & ~np.isnan(values))
        voltages, currents = ((kind == judge) & (values > 0) for judge in (Kind.V_MAG, Kind.I_MAG))
        judges = voltages | currents & ~in_block(voltages)
        return within & (in_block(judges & within) | ~in_block(judges))
