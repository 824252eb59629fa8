"""How long a channel may be estimated, and how well."""

from dataclasses import dataclass

import numpy as np

from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Channels, Floats, Ints, Mask

LONGEST_OUTAGE_S = 3600.0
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

    def allow(self, channels: Channels, columns: Ints, bounds: Floats, age: Ints) -> Mask:
        """Which of these estimates may be given out."""
        age_s = (age - 1e-6) / channels.rate
        worst = np.zeros(len(channels) + 1)
        worst[columns] = bounds
        sound = np.maximum(bounds, worst[channels.partner[columns]]) <= self.tve
        allowed: Mask = (age_s <= self.gap_s) | (sound & (age_s <= self.outage_s))
        return allowed
