"""A recorded stream's frames, patched with estimates that were made with the whole recording in view."""

import numpy as np

from pdc_filter.conditioning.files import Slot
from pdc_filter.conditioning.repair import Repairer
from pdc_filter.conditioning.stream import Stream
from pdc_filter.recovery.channels import Floats, Ints, Mask


def as_rows(slots: list[Slot]) -> tuple[Ints, Floats, Mask]:
    """The arguments of `Windower.add`, for some slots of one configuration."""
    absent = np.full(len(slots[0].stream.channels), np.nan)
    values = np.array([slot.reading.values if slot.reading else absent for slot in slots])
    unsynced = np.zeros(values.shape, bool)
    for row, slot in enumerate(slots):
        if slot.reading and slot.reading.unsynced is not None:
            unsynced[row] = slot.reading.unsynced
    return np.array([slot.number for slot in slots], np.int64), values, unsynced


class Patcher:
    """Makes the frame that leaves for each slot of one configuration, in order, by the live filter's rules."""

    def __init__(self, stream: Stream, previous: "Patcher | None" = None) -> None:
        self._repairer = Repairer(stream)
        if previous:
            self._repairer.inherit(previous._repairer)
        partner = stream.channels.partner
        self._other_half = np.where(partner < 0, np.arange(len(partner)), partner)
        self._none: Ints = np.zeros(0, np.int64)

    def frame(self, slot: Slot, estimates: Floats | None) -> tuple[bytes | None, Ints]:
        """The frame, if there is one to send, and the columns of `estimates` (channels,) that went into it."""
        reading, columns = slot.reading, self._none
        raw = reading.raw if reading else None
        if estimates is not None and not slot.loose:
            used = np.isfinite(estimates)
            used &= used[self._other_half]
            if reading is None:
                columns = np.flatnonzero(used)
                raw = self._repairer.rebuild(*slot.stamp, columns, estimates[columns]) if len(columns) else None
            else:
                measured = used & np.isfinite(reading.values)  # suspect, or to be denoised
                doubted = reading.distrusting(measured) if measured.any() else reading
                columns = self._none if doubted.wanted is None else np.flatnonzero(used & doubted.wanted)
                raw = self._repairer.patch(doubted, columns, estimates[columns])
        if reading:
            self._repairer.remember(reading)
        return raw, columns
