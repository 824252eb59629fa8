"""A recorded stream's frames, patched with estimates that were made with the whole recording in view."""

import numpy as np

from c37118.framing import seal, set_time, time_quality_of
from pdc_filter.conditioning.frames.patching import FramePatcher, shared_blocks
from pdc_filter.conditioning.frames.stream import Stream
from pdc_filter.conditioning.notices import Slot
from pdc_filter.recovery.channels import Floats, Ints, Mask


def as_rows(slots: list[Slot]) -> tuple[Ints, Floats, Mask]:
    """The numbers, values and unsynchronised values of some slots of one configuration."""
    absent = np.full(len(slots[0].stream.channels), np.nan)
    values = np.array([slot.reading.values if slot.reading else absent for slot in slots])
    unsynced = np.zeros(values.shape, bool)
    for row, slot in enumerate(slots):
        if slot.reading and slot.reading.unsynced is not None:
            unsynced[row] = slot.reading.unsynced
    return np.array([slot.number for slot in slots], np.int64), values, unsynced


class Patcher:
    """Makes the frame that leaves for each slot of one configuration, in order, by the live filter's rules."""

    def __init__(self, stream: Stream, previous: "Patcher | None" = None, estimate_code: int = 0) -> None:
        self._stream = stream
        self._patcher = FramePatcher(stream, estimate_code)
        self._all_blocks = np.ones(len(stream.config.pmus), bool)
        if previous:
            new, old = ([pmu.idcode for pmu in patcher._stream.config.pmus] for patcher in (self, previous))
            self._patcher.inherit(previous._patcher, shared_blocks(new, old))

    def frame(self, slot: Slot, estimates: Floats | None) -> tuple[bytes | None, Ints]:
        """The frame, if there is one to send, and the columns of `estimates` (channels,) that went into it."""
        reading = slot.reading
        raw, columns = reading.raw if reading else None, np.zeros(0, np.int64)
        if estimates is not None and not slot.loose:
            raw, columns = self._patched(slot, estimates) or (raw, columns)
        if reading:
            self._patcher.remember(reading.raw, reading)
        return raw, columns

    def _patched(self, slot: Slot, estimates: Floats) -> tuple[bytes, Ints] | None:
        used = np.isfinite(estimates)
        used &= used[self._stream.other_half]
        if slot.barred is not None:
            used &= ~slot.barred
        if (reading := slot.reading) is None:
            frame = self._patcher.stand_in()
            set_time(frame, *slot.stamp, time_quality_of(frame))
            reading, lost, wanted = self._stream.read(bytes(frame)), self._all_blocks, np.ones_like(used)
        else:
            if (measured := used & np.isfinite(reading.values)).any():  # suspect, or to be denoised
                reading = reading.distrusting(measured)
            lost, wanted = None, np.zeros_like(used) if reading.wanted is None else reading.wanted
        columns = np.flatnonzero(used & wanted)
        frame, repaired, taken = self._patcher.patch(reading, wanted, lost, columns, estimates[columns])
        return (seal(frame), columns if taken is None else columns[taken]) if repaired.any() else None
