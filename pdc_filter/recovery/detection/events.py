"""Reports grid events, once each, with the rank that they raise."""

import numpy as np

from pdc_filter.recovery.channels import Floats, Mask
from pdc_filter.recovery.detection.columns import Columns, numbers
from pdc_filter.recovery.detection.habits import Habits
from pdc_filter.recovery.detection.verdicts import Cause, Finding
from pdc_filter.recovery.detection.window import SPAN, Window
from pdc_filter.recovery.osvt import optimal_threshold

PAGE_ROWS, PAGE_SLOTS = 5, 30  # the published online method's L and T
FLOOR_PER_NOISE = 20.0  # a noiseless channel is given this share of its stirred limit as noise
MAX_RANK_CHANNELS = 256  # more add cost, not rank
EPISODE_S = 2.0  # disturbances this close together, such as a fault and its clearing, are one event
SWING_HZ_PER_S = 0.015  # load alone moves a large grid's frequency a few mHz a second
LEAST_SWING_HZ = 0.01  # at high reporting rates, a smaller change between two spans is noise
SWING_FACTOR = 8.0  # times the usual change, so that a small island's normal wander is no event
SWING_LEARNING = 0.05  # the usual change is an average over about twenty spans


class Events:
    """Gathers the PMUs that an event reaches in its first Page column, then reports it.

    Attributes:
        due: the slot whose verdict carries the event in hand, or None.
    """

    def __init__(self, columns: Columns, habits: Habits, first_slot: int) -> None:
        self._columns, self._habits = columns, habits
        self._over_at = np.full(columns.pmu_count, first_slot)
        self._episode = columns.slots(EPISODE_S, at_least=SPAN + 1)
        self._pmus = np.zeros(columns.pmu_count, dtype=bool)
        self._onset = first_slot
        self.due: int | None = None
        self._freq = np.flatnonzero(columns.is_freq)
        self._mean_hz = np.full(len(self._freq), np.nan)
        self._calm_hz = self._mean_hz.copy()
        self._usual_change_hz = np.full(len(self._freq), np.nan)
        self._least_swing_hz = max(SWING_HZ_PER_S * SPAN / columns.rate, LEAST_SWING_HZ)

    def note(self, slot: int, pmus: Mask, onset: int | None = None) -> None:
        """Record that these PMUs (pmus,) show an event in this slot, or have since an earlier `onset`."""
        new = np.count_nonzero(pmus & (self._over_at <= slot))
        if self.due is None and 2 * new > np.count_nonzero(pmus):
            self._onset, self.due = slot if onset is None else onset, slot + PAGE_ROWS - 1
        if self.due is not None:
            self._pmus |= pmus
        self._over_at[pmus] = slot + self._episode

    def watch_frequency(self, window: Window) -> None:
        """At the end of a span, note a swing of frequency: far from a lost generator, that is all that shows."""
        freq = window.values[SPAN : 2 * SPAN, self._freq]
        count = np.add.reduce(freq > 0, dtype=np.float64)  # NaN is no reading, and nor is 0 Hz
        count[count <= SPAN // 4] = np.nan
        before, mean = self._mean_hz, np.add.reduce(np.fmax(freq, 0.0)) / count
        change, usual = np.abs(mean - before), self._usual_change_hz
        limit = np.maximum(SWING_FACTOR * usual, self._least_swing_hz)
        swinging = change > limit
        learnt = usual + SWING_LEARNING * (np.minimum(change, limit) - usual)
        self._mean_hz, self._usual_change_hz = mean, np.where(np.isnan(learnt), np.fmin(usual, change), learnt)
        np.copyto(self._calm_hz, mean, where=~swinging)
        if 2 * np.count_nonzero(swinging) > np.count_nonzero(change >= 0):
            leader = np.where(swinging, change, 0.0).argmax()
            onset = SPAN + int((np.abs(freq[:, leader] - before[leader]) > limit[leader] / 2).argmax())
            pmus = np.zeros(self._columns.pmu_count, dtype=bool)
            pmus[self._columns.pmu[self._freq[swinging]]] = True
            self.note(window.slot(2 * SPAN), pmus, onset=window.slot(onset))

    def report(self, window: Window, row: int) -> list[Finding]:
        """Close the event in hand, with the slots up to `row`. One that leaves the rank at 0 was only noise."""
        rows = window.values[row - PAGE_SLOTS : row + 1]
        steps = self._columns.steps(rows)
        steps[:, self._freq] = rows[1:, self._freq] - self._calm_hz  # FREQ is already a step, of the angle
        finding = Finding(self._onset, Cause.EVENT, numbers(self._pmus), self._rank(steps, self._pmus))
        self._pmus[:], self.due = False, None
        return [finding] if finding.rank else []

    def _rank(self, steps: Floats, pmus: Mask) -> int:
        """The rank that the optimal threshold keeps of these PMUs' steps (slots, channels), in units of noise."""
        habits = self._habits
        noise = np.maximum(habits.noise, habits.stirred / FLOOR_PER_NOISE)
        chosen = np.flatnonzero(pmus[self._columns.pmu] & habits.known() & (noise > 0))
        chosen = chosen[:: 1 + len(chosen) // MAX_RANK_CHANNELS]
        if not len(chosen):
            return 0
        scaled = (steps[:, chosen] - habits.drift[chosen]) / noise[chosen]
        page = np.nan_to_num(scaled).clip(-1e6, 1e6).T.reshape(-1, PAGE_ROWS)
        singular = np.linalg.svd(page, compute_uv=False)
        return int(np.count_nonzero(singular > optimal_threshold(PAGE_ROWS / len(page)) * np.sqrt(len(page))))
