"""The cheap first look that lets quiet slots through, many at a time."""

import numpy as np

from pdc_filter.recovery.channels import Floats
from pdc_filter.recovery.detection.columns import Columns
from pdc_filter.recovery.detection.habits import Habits
from pdc_filter.recovery.detection.stuck import LIVELY


class Screen:
    """Compares each slot with rotating hold's prediction and with the slot before.

    Attributes:
        latest: (channels,) the last trusted values, turned on through any gap since.
    """

    def __init__(self, columns: Columns, habits: Habits) -> None:
        self._columns, self._habits = columns, habits
        self.latest: Floats = np.full(columns.count, np.nan)

    def admit(self, rows: Floats) -> int:
        """Count the slots of `rows[1:]` before the first doubtful one, and move past them.

        `rows` is (1 + slots, channels), and starts with the last slot already judged.
        """
        columns, habits = self._columns, self._habits
        bridged = self._bridge(rows[1:])
        residuals = bridged[1:] - bridged[:-1]
        residuals -= habits.drift
        doubtful = np.abs(columns.wrap(residuals), out=residuals) > habits.loud
        repeated = rows[1:] == rows[:-1]
        repeated &= repeated.take(columns.companion, axis=1)
        if np.count_nonzero(repeated):  # several times faster than any() on small arrays
            doubtful |= repeated & (habits.surprise > LIVELY)
        quiet = int(doubtful.argmax()) // columns.count if np.count_nonzero(doubtful) else len(doubtful)
        self.latest = bridged[quiet]
        return quiet

    def skip(self, row: Floats) -> None:
        """Move past one slot (channels,) that was judged elsewhere."""
        self.latest = np.where(np.isnan(row), self.latest + self._habits.drift, row)

    def _bridge(self, rows: Floats) -> Floats:
        """`latest`, then the rows with their gaps filled by rotating hold."""
        bridged = np.concatenate((self.latest[None], rows))
        missing, drift = np.isnan(rows), self._habits.drift
        if np.count_nonzero(missing):
            for before, row, gaps in zip(bridged, bridged[1:], missing, strict=False):
                np.add(before, drift, out=row, where=gaps)
        return bridged
