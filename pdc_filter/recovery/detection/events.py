"""Reports grid events, once each, with the rank that they raise."""

import numpy as np

from pdc_filter.recovery.channels import Floats, Mask
from pdc_filter.recovery.detection.columns import Columns, numbers
from pdc_filter.recovery.detection.habits import STIRRED_SIGMAS, Habits
from pdc_filter.recovery.detection.verdicts import Cause, Finding
from pdc_filter.recovery.detection.window import Window
from pdc_filter.recovery.osvt import optimal_threshold

PAGE_ROWS, PAGE_SLOTS = 5, 30  # the published online method's L and T
MAX_RANK_CHANNELS = 256  # more add cost, not rank
EPISODE_S = 2.0  # disturbances this close together, such as a fault and its clearing, are one event


class Events:
    """Gathers the PMUs that an event reaches in its first Page column, then reports it.

    Attributes:
        due: the slot whose verdict carries the event in hand, or None.
    """

    def __init__(self, columns: Columns, habits: Habits, first_slot: int) -> None:
        self._columns, self._habits = columns, habits
        self._over_at = np.full(columns.pmu_count, first_slot)
        self._episode = columns.slots(EPISODE_S, at_least=2 * PAGE_ROWS)
        self._pmus = np.zeros(columns.pmu_count, dtype=bool)
        self._onset = first_slot
        self.due: int | None = None

    def note(self, slot: int, pmus: Mask) -> None:
        """Record that these PMUs (pmus,) show an event in this slot."""
        new = np.count_nonzero(pmus & (self._over_at <= slot))
        if self.due is None and 2 * new > np.count_nonzero(pmus):
            self._onset, self.due = slot, slot + PAGE_ROWS - 1
        if self.due is not None:
            self._pmus |= pmus
        self._over_at[pmus] = slot + self._episode

    def report(self, window: Window, row: int) -> Finding:
        """Close the event in hand, with the slots up to and including `row`."""
        steps = self._columns.steps(window.values[row - PAGE_SLOTS : row + 1])
        finding = Finding(self._onset, Cause.EVENT, numbers(self._pmus), self._rank(steps, self._pmus))
        self._pmus[:], self.due = False, None
        return finding

    def _rank(self, steps: Floats, pmus: Mask) -> int:
        """The rank that the optimal threshold keeps of these PMUs' steps (slots, channels), in units of noise."""
        habits = self._habits
        chosen = np.flatnonzero(pmus[self._columns.pmu] & habits.known() & (habits.stirred > 0))
        chosen = chosen[:: 1 + len(chosen) // MAX_RANK_CHANNELS]
        if not len(chosen):
            return 0
        scaled = (steps[:, chosen] - habits.drift[chosen]) * STIRRED_SIGMAS / habits.stirred[chosen]
        page = np.nan_to_num(scaled).clip(-1e6, 1e6).T.reshape(-1, PAGE_ROWS)
        singular = np.linalg.svd(page, compute_uv=False)
        return int(np.count_nonzero(singular > optimal_threshold(PAGE_ROWS / len(page)) * np.sqrt(len(page))))
