"""Decides whether a loud residual is bad data or the grid.

A PMU's values are suspect only if all of these hold:

1. It has been calm of late. Nothing is replaced in the wake of an event.
2. Other PMUs do not bear witness.
3. Its own channels do not: each is either calm or off by the very same amount, as a clock or a gain would put it.
4. Within three slots every channel is back where the earlier slots predicted.
"""

from dataclasses import dataclass, field

import numpy as np

from pdc_filter.recovery.channels import Floats, Ints, Mask
from pdc_filter.recovery.detection.columns import Columns, numbers
from pdc_filter.recovery.detection.habits import Habits
from pdc_filter.recovery.detection.residuals import Forecast, Residuals
from pdc_filter.recovery.detection.verdicts import MAX_WAIT_SLOTS, Cause, Finding
from pdc_filter.recovery.detection.window import Window

WAKE_S = 0.25  # breakers clear a fault, and its first swings pass, within this time
PMUS_PER_WITNESS = 30  # among this many PMUs one is often stirred by something of its own, so one more is needed
LIKENESS = 0.1  # two channels are off by the same amount when they agree to this share of it
RETURN_SHARE = 0.5  # a value has come back only if less than this share of its excursion is left
NOTABLE_CURRENT = 0.1  # loads switch all day: a current alone must change by this share, or radians, to be an event


@dataclass
class Ruling:
    """What one slot's loud residuals amount to.

    Attributes:
        real: (pmus,) the PMUs whose change is accepted.
        event: (pmus,) those that show a grid event.
        bad: for each bad PMU, how many slots it lasts and its suspect channels (channels,).
    """

    real: Mask
    event: Mask
    bad: list[tuple[int, Mask]] = field(default_factory=list)
    causes: dict[int, Cause] = field(default_factory=dict)


class Excursions:
    """Applies the rules above."""

    def __init__(self, columns: Columns, habits: Habits, first_slot: int) -> None:
        self._columns, self._habits = columns, habits
        self._calm_from = np.full(columns.pmu_count, first_slot)
        self._wake = columns.slots(WAKE_S, at_least=MAX_WAIT_SLOTS + 2)

    def examine(self, window: Window, ignore: Mask, final: bool) -> Ruling | None:
        """Rule on the slot at the cursor, or return None if only later slots can tell. Changes nothing."""
        columns = self._columns
        forecast = Forecast(columns, self._habits, window, ignore)
        now = forecast.at(0)
        loud = columns.any(now.loud)
        ruling = Ruling(loud.copy(), np.zeros_like(loud))
        if not loud.any():
            return ruling
        zeroed = self._zeroed(now)
        calm = self._calm_from <= window.slot(window.cursor)
        witnessed = self._witnessed(now, zeroed)
        if (loud & witnessed).any():
            ruling.event = columns.any(now.stirred) & ~(zeroed & ~witnessed)
            ruling.real = loud | ruling.event
        in_sight = min(window.end - window.cursor - 1, MAX_WAIT_SLOTS)
        for pmu in numbers(loud & ~witnessed & calm):
            if not self._try(pmu, forecast, in_sight, bool(zeroed[pmu]), ruling) and not final:
                return None
        return ruling

    def accept(self, ruling: Ruling, window: Window) -> list[Finding]:
        """Act on what `examine` found."""
        row = window.cursor
        slot = window.slot(row)
        self._calm_from[ruling.real] = slot + self._wake
        for slots, channels in ruling.bad:
            window.condemn(slice(row, row + slots), channels)
        return [
            Finding(slot, cause, tuple(pmu for pmu, found in ruling.causes.items() if found is cause))
            for cause in dict.fromkeys(ruling.causes.values())
        ]

    def _zeroed(self, now: Residuals) -> Mask:
        """(pmus,) blocks whose magnitudes have all just dropped to exactly zero."""
        columns = self._columns
        alive = columns.any(columns.is_magnitude & (np.abs(now.values) > 0))
        return columns.any(columns.is_magnitude & now.loud) & ~alive

    def _witnessed(self, now: Residuals, zeroed: Mask) -> Mask:
        """(pmus,) for each PMU, whether enough of the others are disturbed too."""
        columns = self._columns
        measured = ~np.isnan(now.error)
        disturbed = columns.any(now.stirred & ~columns.is_current | now.loud) & ~zeroed
        # A PMU with one loud phasor beside calm ones probably has a spike of its own, and is a poor witness.
        heads = columns.is_phasor & (columns.phasor == np.arange(columns.count))
        moved = columns.tally((now.stirred | now.stirred[columns.partner]) & (heads | columns.is_freq))
        lone = columns.any(now.loud) & (moved == 1) & (columns.tally(heads & measured) > 1)
        sound = disturbed & ~lone
        live = np.count_nonzero(columns.any(measured))
        needed = 1 + live // PMUS_PER_WITNESS
        others = np.count_nonzero(disturbed) - disturbed
        enough: Mask = (np.count_nonzero(sound) - sound >= needed) | (others > needed) | (others >= max(live / 2, 1))
        return enough

    def _try(self, pmu: int, forecast: Forecast, in_sight: int, zeroed: bool, ruling: Ruling) -> bool:
        """Enter one loud PMU in the ruling. Returns False if a later slot could change the entry."""
        columns = self._columns
        own = columns.of_pmu[pmu]
        first = forecast.at(0)
        found = (Cause.ZEROS, np.ones(len(own), dtype=bool)) if zeroed else self._explain(own, forecast.base, first)
        if found is None:
            ruling.event[pmu] = self._notable(own, forecast.base, first)
            return True
        cause, affected = found
        for ahead in range(1, in_sight + 1):
            later = forecast.at(ahead)
            if self._is_back(own, first, later):
                suspect = np.zeros(columns.count, dtype=bool)
                suspect[own[affected]] = True
                ruling.bad.append((ahead, suspect))
                ruling.real[pmu], ruling.causes[pmu] = False, cause
                return True
            if not self._goes_on(pmu, forecast, ahead, cause, affected):
                ruling.event[pmu] = self._notable(own, forecast.base, first)
                return True
        if cause is Cause.SPIKE:
            ruling.event[pmu] = self._notable(own, forecast.base, first)
        else:
            ruling.causes[pmu] = cause
        return False

    def _explain(self, own: Ints, base: Floats, now: Residuals) -> tuple[Cause, Mask] | None:
        """The fault that would give a PMU these residuals and the channels it touches, or None if only a grid would."""
        columns = self._columns
        stirred, is_angle, is_magnitude = now.stirred[own], columns.is_angle[own], columns.is_magnitude[own]
        is_phasor = is_angle | is_magnitude
        if not (stirred & is_phasor).any():
            return Cause.SPIKE, ~is_phasor
        if not (now.loud[own] & is_phasor).any():
            return None
        unit = np.where(is_magnitude, np.abs(base[own]), 1.0)
        if (unit[stirred] == 0).any():
            return None  # a dead channel has come alive
        unit[unit == 0] = np.nan
        error, margin = now.error[own] / unit, now.margin[own] / unit
        alike = np.zeros(len(own), dtype=bool)
        for half in (is_angle, is_magnitude):
            if (stirred & half).any():
                leader = np.where(stirred & half, margin, np.inf).argmin()
                gap = np.abs(error - error[leader])
                gap = np.where(is_angle, np.minimum(gap, 2 * np.pi - gap), gap)
                alike |= half & (gap <= margin + LIKENESS * abs(error[leader]))
        turned_only = not (stirred & is_magnitude).any()
        if (stirred & ~alike & (is_phasor | (not turned_only))).any():
            return None
        affected = stirred | stirred[np.searchsorted(own, columns.partner[own])]
        whole = turned_only and (alike | np.isnan(error))[is_angle].all()
        if whole or len(np.unique(columns.phasor[own[affected & is_phasor]])) > 1:
            affected |= alike | alike[np.searchsorted(own, columns.partner[own])]
        affected |= columns.is_dfreq[own] & (stirred & columns.is_freq[own]).any()
        comparable = np.count_nonzero(is_angle) > 1 or columns.pmu_count > 1
        return (Cause.ANGLE_JUMP if whole and comparable else Cause.SPIKE), affected

    def _is_back(self, own: Ints, first: Residuals, later: Residuals) -> bool:
        """Whether every loud channel has returned and left no trace in the others."""
        watched = own[self._columns.is_phasor[own]]  # FREQ is derived from the angle, and jumps again as it returns
        if not first.loud[watched].any():
            watched = own
        loud = watched[first.loud[watched]]
        returned = np.abs(later.error[loud]) < RETURN_SHARE * np.abs(first.error[loud])
        return bool(returned.all() and not later.stirred[watched].any())

    def _goes_on(self, pmu: int, forecast: Forecast, ahead: int, cause: Cause, affected: Mask) -> bool:
        """Whether a later slot shows the same fault, or nothing at all."""
        columns = self._columns
        own, later = columns.of_pmu[pmu], forecast.at(ahead)
        if np.isnan(later.error[own[forecast.at(0).loud[own]]]).all():
            return True
        zeroed = self._zeroed(later)
        if cause is Cause.ZEROS:
            return bool(zeroed[pmu])
        found = self._explain(own, forecast.base, later)
        if found is None or found[0] is not cause or (found[1] & ~affected).any():
            return False
        # Several magnitudes that stay off together are a sag, however alike.
        sagging = np.count_nonzero(later.stirred[own] & columns.is_magnitude[own]) > 1
        return not sagging and not self._witnessed(later, zeroed)[pmu]

    def _notable(self, own: Ints, base: Floats, now: Residuals) -> bool:
        """Whether a real change in one PMU is worth reporting as an event."""
        columns = self._columns
        unit = np.where(columns.is_magnitude[own], np.abs(base[own]), 1.0)
        large = ~columns.is_current[own] | (np.abs(now.error[own]) > NOTABLE_CURRENT * unit)
        return bool((now.loud[own] & large).any())
