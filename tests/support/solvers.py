"""Every solver behind one call, so that one suite can hold them all to the same contract."""

from dataclasses import dataclass, replace

import numpy as np

from pdc_filter.recovery import impute
from pdc_filter.recovery.model import Model


@dataclass(frozen=True)
class Solver:
    """`gaps_s` are the shortest and the longest gap that it is tried on."""

    is_live: bool
    gaps_s: tuple[float, float]
    max_gap_s: float = 2.0
    max_outage_s: float = 0.0

    @property
    def unconditional(self):
        """The same, filling every gap whatever its bound."""
        return replace(self, max_gap_s=max(self.max_gap_s, self.max_outage_s), max_outage_s=0.0)

    def __call__(self, given, channels, unsynced=None, source_sizes=(), groups=None):
        """The filled values and their bounds. A recording is one source, and has no groups."""
        if not self.is_live:
            found = impute(given, channels, unsynced=unsynced, max_gap_s=self.max_gap_s, max_outage_s=self.max_outage_s)
            return found.values, found.bounds
        limits = {"reach_s": self.max_gap_s, "outage_s": self.max_outage_s}
        model = Model(channels, source_sizes=source_sizes, groups=groups, **limits)
        values, bounds = given.copy(), np.zeros_like(given)
        is_measured = ~np.isnan(given).all(0)
        for slot, row in enumerate(given):
            model.put(slot, row, unsynced=unsynced[slot] if unsynced is not None and unsynced[slot].any() else None)
            if len(missing := np.flatnonzero(np.isnan(row) & is_measured)):
                values[slot, missing], bounds[slot, missing], _ = model.estimate(slot, missing)
            model.housekeep(slot)
        assert model.failures == 0
        return values, bounds


SOLVERS = {
    "streaming": Solver(True, (0.1, 2)),
    "streaming, long gap": Solver(True, (3, 8), max_gap_s=60),
    "streaming, stand-in": Solver(True, (3, 8), max_outage_s=60),
    "offline": Solver(False, (0.1, 1.9)),
    "offline, long gap": Solver(False, (2.2, 8), max_gap_s=60),
    "offline, stand-in": Solver(False, (2.2, 8), max_outage_s=60),
}
