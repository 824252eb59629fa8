"""Whether a recording's rows fit its rate. If they do not, repair would invent nearly all of the output."""

import numpy as np

from pdc_filter.recovery.channels import Ints

LONGEST_HOLE_S = 60  # in any format, a longer hole gains only its estimated rows, so a wild time cannot blow up a file

_MOST_MISSING = 0.8  # of the slots; a link that is this bad leaves nothing to estimate from
_SNAPSHOT_S = 1.0  # runs of rows this long are records of events, however far apart


class Density:
    """Counts increasing slots, and those in the holes between them."""

    def __init__(self, rate: float) -> None:
        self.rows = 0
        self.missing = 0
        self._rate = rate
        self._runs = 1
        self._last: int | None = None

    def add(self, slots: Ints) -> None:
        skipped = np.diff(slots, prepend=slots[0] if self._last is None else self._last) - 1
        holes = skipped[(skipped > 0) & (skipped <= LONGEST_HOLE_S * self._rate)]
        self.rows += len(slots)
        self.missing += int(holes.sum())
        self._runs += len(holes)
        self._last = int(slots[-1])

    @property
    def is_plausible(self) -> bool:
        is_dense = self.missing <= _MOST_MISSING * (self.rows + self.missing)
        return is_dense or self.rows / self._runs > max(_SNAPSHOT_S * self._rate, 2)
