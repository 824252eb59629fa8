"""How long a channel may be estimated, and how well."""

from dataclasses import dataclass

import numpy as np

from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Channels, Floats, Ints, Kind, Mask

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

    def vouched(self, channels: Channels, columns: Ints, bounds: Floats) -> Mask:
        """Which estimates are within the limit. `bounds` is (columns,) or (rows, columns).

        FREQ and DFREQ have no TVE. They go with their PMU's best phasor among these columns.
        """
        is_phasor = channels.kind[columns] < Kind.FREQ
        sound: Mask = is_phasor & (bounds <= self.tve)
        pmus, owner = np.unique(channels.pmu[columns], return_inverse=True)
        any_sound = np.zeros((*bounds.shape[:-1], len(pmus)), bool)
        *rows, places = sound.nonzero()
        any_sound[(*rows, owner[places])] = True
        return np.where(is_phasor, sound, any_sound[..., owner])
