"""Decides whether a loud residual is bad data or the grid.

A PMU's values are suspect only if all of these hold:

1. It has been calm of late. Nothing is replaced in the wake of a real change.
2. Other PMUs do not bear witness.
3. Its own channels do not: each is either calm or off by the very same amount, as a clock or a gain would put it.
4. Within three slots every channel is back where the earlier slots predicted.
"""

from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.channels import Ints, Mask
from pdc_filter.recovery.detection import shapes
from pdc_filter.recovery.detection.columns import Columns, numbers
from pdc_filter.recovery.detection.residuals import Forecast
from pdc_filter.recovery.detection.verdicts import MAX_WAIT_SLOTS, Cause, Finding
from pdc_filter.recovery.detection.window import Window

WAKE_S = 0.25  # breakers clear a fault, and its first swings pass, within this time


class Trial(NamedTuple):
    """What became of the PMUs that might have bad data.

    Attributes:
        length: (pmus,) the slots after which the values came back; 0 if they did not.
        lasting: (pmus,) the fault's pattern was still there when the wait ended.
    """

    shape: shapes.Shape
    length: Ints
    lasting: Mask


class Outcome(NamedTuple):
    """The bad data found in a slot, and the PMUs (pmus,) that show a grid event in it."""

    findings: list[Finding]
    event: Mask


class Excursions:
    """Applies the rules above."""

    def __init__(self, columns: Columns, first_slot: int) -> None:
        self._columns = columns
        self._calm_from = np.full(columns.pmu_count, first_slot)
        self._wake = columns.slots(WAKE_S, at_least=MAX_WAIT_SLOTS + 2)
        # A lone angle with nothing to compare it to cannot show that the clock is at fault.
        self._can_jump = (columns.tally(columns.is_angle) > 1) | (columns.pmu_count > 1)

    def judge(self, window: Window, forecast: Forecast, final: bool) -> Outcome | None:
        """Rule on the slot at the cursor and condemn its bad values; or change nothing and return None, to wait."""
        columns, slot = self._columns, window.slot(window.cursor)
        now = forecast.at(0)
        loud = columns.any(now.loud)
        findings: list[Finding] = []
        faulty = columns.neighbourhood.all_zero(now.values) | columns.neighbourhood.all_zero(forecast.base)
        vouched = np.zeros_like(loud)
        if loud.any():
            calm = self._calm_from <= slot
            vouched = loud & shapes.witnessed(columns, now, forecast.unit, credible=calm & ~faulty)
            real = loud | columns.any(now.stirred) if vouched.any() else loud
            if (loud & calm & ~vouched).any():
                trial = self._try(window, forecast, loud & calm & ~vouched, credible=calm)
                if trial.lasting.any() and not final:
                    return None
                findings = self._sentence(window, trial)
                real = real & (trial.length == 0)
            self._calm_from[real] = slot + self._wake
        faulty[[pmu for finding in findings for pmu in finding.pmus]] = True
        plain = forecast.against_habit()
        is_event = ((shapes.notable(columns, plain, forecast.unit) | vouched) & ~faulty).any()
        return Outcome(findings, columns.any(plain.stirred) & ~faulty & is_event)

    def _try(self, window: Window, forecast: Forecast, accused: Mask, credible: Mask) -> Trial:
        """Follow the accused PMUs (pmus,) through the slots in sight."""
        columns, first = self._columns, forecast.at(0)
        shape = shapes.shape_of(columns, first, forecast.unit)
        lasting = accused & shape.explained
        length = np.zeros(columns.pmu_count, dtype=np.int64)
        for ahead in range(1, min(window.end - window.cursor, MAX_WAIT_SLOTS + 1)):
            back = lasting & shapes.came_back(columns, first, forecast.at(ahead))
            length[back] = ahead
            lasting &= ~back
            if lasting.any():
                lasting &= self._goes_on(forecast, ahead, shape, credible)
            if not lasting.any():
                break
        return Trial(shape, length, lasting)

    def _goes_on(self, forecast: Forecast, ahead: int, shape: shapes.Shape, credible: Mask) -> Mask:
        """(pmus,) whether a later slot shows the same fault, or nothing at all."""
        columns, later = self._columns, forecast.at(ahead)
        unseen = ~columns.any(forecast.at(0).loud & ~np.isnan(later.error))
        again = shapes.shape_of(columns, later, forecast.unit)
        same = again.explained & ~again.zeroed & (again.rotated == shape.rotated)
        same &= ~columns.any(again.affected & ~shape.affected & columns.is_phasor)
        same &= columns.tally(later.stirred & columns.is_magnitude) <= 1  # several that stay off together are a sag
        same &= ~shape.rotated | shapes.holds_steady(columns, forecast.at(0), later)
        same &= ~shapes.witnessed(columns, later, forecast.unit, credible & ~again.zeroed)
        goes_on: Mask = unseen | np.where(shape.zeroed, again.zeroed, same)
        return goes_on

    def _sentence(self, window: Window, trial: Trial) -> list[Finding]:
        """Condemn what came back, and report that and any lasting zeros or angle jump."""
        shape, row = trial.shape, window.cursor
        for ahead in range(trial.length.max()):
            window.condemn(row + ahead, shape.affected & (trial.length > ahead)[self._columns.pmu])
        returned, jumped = trial.length > 0, shape.rotated & self._can_jump
        causes = {
            Cause.ZEROS: shape.zeroed & (returned | trial.lasting),
            Cause.ANGLE_JUMP: jumped & (returned | trial.lasting),
            Cause.SPIKE: returned & ~shape.zeroed & ~jumped,
        }
        return [Finding(window.slot(row), cause, numbers(pmus)) for cause, pmus in causes.items() if pmus.any()]
