"""The streaming estimator: measurements go in by slot, estimates come out."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.channels import Channels, Floats, Ints, Mask, wrap
from pdc_filter.recovery.history import History

METHODS = ("osvt", "hold", "paper", "hankel")
NEVER = 2**62


class Estimate(NamedTuple):
    """Each array has one entry per column asked for."""

    values: Floats
    bounds: Floats
    age: Ints


class Model:
    """Estimates missing samples from all that has been put."""

    def __init__(
        self,
        channels: Channels,
        method: str = "osvt",
        *,
        reach_s: float = 2.0,
        lag_s: float = 0.0,
        groups: Sequence[Sequence[int]] | None = None,
        rows: int | None = None,
        window: int | None = None,
        single_channel: bool = False,
    ) -> None:
        self.channels, self.rank, self.failures = channels, 0, 0
        self._reach = math.ceil(reach_s * channels.rate) + 1
        self._history = History(len(channels), math.ceil((15 + lag_s) * channels.rate) + self._reach + 16)

    def put(self, slot: int, values: Floats, start: int = 0, unsynced: Mask | None = None) -> None:
        self._history.put(slot, values, start)

    def estimate(self, slot: int, columns: Ints) -> Estimate:
        depth = self._reach + 8
        past = self._history.window(slot - depth + 1, depth)[:, columns]
        seen, index = ~np.isnan(past), np.arange(len(columns))
        age = seen[::-1].argmax(0)
        angle = self.channels.is_angle[columns]
        steps = wrap(np.diff(past[np.maximum(depth - 1 - age + np.arange(-4, 1)[:, None], 0), index], axis=0))
        turn = np.nansum(steps, 0) / np.maximum(np.isfinite(steps).sum(0), 1)
        last = past[depth - 1 - age, index]
        values = np.where(angle & (age > 0), wrap(last + age * turn), last)
        return Estimate(values, 0.1 * age, np.where(seen.any(0), age, NEVER))

    def housekeep(self, slot: int) -> None:
        """Do a bounded slice of refitting."""

    def measured(self, first: int, count: int) -> Floats:
        return self._history.window(first, count)

    def adopt(self, old: "Model", new_columns: Ints, old_columns: Ints) -> None:
        newest = old._history.newest
        if newest is not None:
            first = newest - self._history.capacity + 1
            for offset, row in enumerate(old.measured(first, self._history.capacity)):
                values = np.full(len(self.channels), np.nan)
                values[new_columns] = row[old_columns]
                self.put(first + offset, values)

    def recent_error(self) -> Floats:
        return np.full(self.channels.pmu_count, np.nan)
