"""The time-quality byte, and the reporting schedule that turns timestamps into whole slot numbers."""

from dataclasses import dataclass
from enum import IntFlag

from c37118.errors import FrameError


class TimeQuality(IntFlag):
    """The byte before FRACSEC. `CODE_BITS` is 0 when locked to UTC and 15 when the clock has failed."""

    LEAP_DELETED = 0x40
    LEAP_OCCURRED = 0x20
    LEAP_PENDING = 0x10
    CODE_BITS = 0x0F


@dataclass(frozen=True, slots=True)
class Schedule:
    """Numbers a stream's reporting instants from the Unix epoch, in integer arithmetic.

    A positive `data_rate` is frames per second, and a negative one seconds per frame.
    Raises FrameError if either field is zero, since no frame then has a place.
    """

    time_base: int
    data_rate: int

    def __post_init__(self) -> None:
        if self.time_base <= 0 or self.data_rate == 0:
            raise FrameError(f"TIME_BASE {self.time_base} with DATA_RATE {self.data_rate} gives no schedule")

    @property
    def rate(self) -> float:
        """Frames per second."""
        return self.data_rate if self.data_rate > 0 else -1 / self.data_rate

    def locate(self, soc: int, fracsec: int) -> tuple[int, float]:
        """The nearest slot, and how far past it the timestamp lies, in slots from -0.5 to 0.5."""
        ticks, per_slot = soc * self.time_base + fracsec, self.time_base
        if self.data_rate > 0:
            ticks *= self.data_rate
        else:
            per_slot *= -self.data_rate
        slot = (2 * ticks + per_slot) // (2 * per_slot)
        return slot, (ticks - slot * per_slot) / per_slot

    def slot(self, soc: int, fracsec: int) -> int:
        """The slot nearest to a timestamp."""
        return self.locate(soc, fracsec)[0]

    def stamp(self, slot: int, offset: float = 0.0) -> tuple[int, int]:
        """The SOC and FRACSEC of a slot, rounded half up as devices do; the inverse of `locate`."""
        if self.data_rate > 0:
            ticks = (slot * self.time_base + self.data_rate // 2) // self.data_rate
        else:
            ticks = slot * self.time_base * -self.data_rate
        return divmod(ticks + round(offset * self.time_base / self.rate), self.time_base)
