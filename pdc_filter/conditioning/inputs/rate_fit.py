"""Whether a stream's timestamps fit the rate that its configuration declares."""

import math

from c37118 import Configuration, Schedule
from c37118.framing import time_of
from pdc_filter.conditioning.inputs.epochs import Arrival

_TOLERANCE_SLOTS = 0.1
_MISFITS = 3.0  # a lone bad timestamp makes two bad steps, one to it and one back
_FAR_WEIGHT = 0.5  # a step of over a second is more likely a wild timestamp than a wrong rate
_FORGIVENESS = 0.8  # what a good step leaves of the count of bad ones
_MIN_RECOVERY_FRAMES = 8
_EQUAL_STRIDES = 5  # even at 50% loss, only one stream in a thousand starts so by chance


class RateFit:
    """Judges the step from each timestamp to the next, so that a constant offset or a slow drift is no fault.

    Attributes:
        broken: the steps are not whole slots, and have not been for a second; or every step so far has been the same
            several slots, so the source sends at a fraction of its rate.
        step_slots: the last step.
    """

    def __init__(self, config: Configuration, schedule: Schedule) -> None:
        self._schedule = schedule
        self._time_base = schedule.time_base
        self._rate = schedule.rate
        self._tolerance = max(_TOLERANCE_SLOTS, 1.05 * self._rate / self._time_base)
        self._last: Arrival | None = None
        self._misfits = 0.0
        self._regular = 0
        self._stride = 0  # 1 once the steps have shown the rate to be right
        self._equal_strides = 0
        self._declared = _declared(config)
        self._has_schedule = bool(config.time_base and config.data_rate)
        self._recovery = max(_MIN_RECOVERY_FRAMES, self._rate) if self._has_schedule else math.inf
        self.broken = not self._has_schedule
        self.step_slots = 1.0

    @property
    def warning(self) -> str:
        seen = f" (one step was {self.step_slots:.3g} slots)" if self._has_schedule else ""
        return f"timestamps do not fit {self._declared}{seen}, so frames pass untouched; check the device's settings"

    @property
    def is_settled(self) -> bool:
        """Whether the steps have shown the rate to be right, and the last was one slot."""
        return self._stride == 1 and not self.broken and abs(self.step_slots - 1) <= self._tolerance

    def step_from(self, arrival: Arrival) -> None:
        """Judge a lone link's frame by the one that came just before it, even if that was placed in a batch."""
        last, before = self._last, arrival.after
        if last is not None and before is not None and before is not last.raw:
            slot, residue = self._schedule.locate(*time_of(before)[:2])
            self._misfits *= _FORGIVENESS ** max(slot - last.slot, 0)
            self._last = Arrival(before, arrival.link, arrival.at, None, slot, residue)

    def is_for(self, config: Configuration) -> bool:
        return _declared(config) == self._declared

    def judge(self, arrival: Arrival, fracsec: int, collides: bool, is_bridged: bool) -> bool:
        """Take the next frame. Returns whether its step fits. It `is_bridged` if a twin has filled what it skips.

        A frame that is a little later than the last and yet `collides` with its slot breaks the fit at once,
        since it could not otherwise be sent.
        """
        last, self._last = self._last, arrival
        if last is None or arrival.raw == last.raw:
            return True
        self.step_slots = step = arrival.slot - last.slot + arrival.residue - last.residue
        whole = round(step)
        error = abs(step - whole)
        fits = whole != 0 and (error <= self._tolerance or self._is_rounded_to_ms(fracsec, error))
        if self._stride != 1 and fits and self._is_sparse(1 if is_bridged else whole):
            self.broken = True
            return False
        if fits and not self.broken:
            self._misfits *= _FORGIVENESS
            return True
        far = abs(step) > self._recovery
        if fits:
            self._misfits *= _FORGIVENESS
            self._regular += 1
        else:
            self._misfits = min(_MISFITS, self._misfits + (_FAR_WEIGHT if far else 1))
            self._regular = 0
        if collides and not fits and 0 < step < 1:
            self._misfits = _MISFITS
        self.broken = self._regular < self._recovery if self.broken else self._misfits >= _MISFITS
        return fits or (far and abs(arrival.residue) <= self._tolerance)  # back on the grid after a wild timestamp

    def _is_sparse(self, stride: int) -> bool:
        """A frame lost now and then makes a multiple of the stride, which changes nothing."""
        if self._stride > 1 and self._equal_strides >= _EQUAL_STRIDES and stride % self._stride == 0:
            return True
        self._equal_strides = self._equal_strides + 1 if stride == self._stride else 1
        self._stride = stride
        return stride > 1 and self._equal_strides >= _EQUAL_STRIDES

    def _is_rounded_to_ms(self, fracsec: int, error_slots: float) -> bool:
        ms = 1000 * fracsec / self._time_base
        return abs(ms - round(ms)) < 0.002 and error_slots <= 1.05e-3 * self._rate


def _declared(config: Configuration) -> str:
    return f"DATA_RATE {config.data_rate} and TIME_BASE {config.time_base}"
