"""The slot record: all that an output knows of one frame as it leaves."""

from typing import NamedTuple

import numpy as np

from c37118 import Samples
from pdc_filter.conditioning.frames.stream import Reading, Stream
from pdc_filter.conditioning.stat_policy import is_flagged
from pdc_filter.recovery.channels import Floats, Ints, Mask


class Substitutes(NamedTuple):
    """Which values of a frame were not measured: they are estimated, held, or computed from such values.

    Attributes:
        channels: (channels,)
        analogs: (analogs,)
        held: (pmus,) the blocks whose analogs and digitals are those of an earlier one.
    """

    channels: Mask
    analogs: Mask
    held: Mask


class SlotRecord:
    """Whatever needs more than the bytes reads this, so a frame is decoded once at most, and only if someone asks.

    Args:
        made_from: the frame before its repair, or else its substitutes. A converted frame has those, and no bounds.

    Attributes:
        raw: the frame, which `stream` decodes.
        columns: (estimates,) the channels that were estimated, in ascending order.
        bounds: (estimates,) their 95% bounds: percent TVE for a phasor, and otherwise in the channel's unit.
    """

    __slots__ = ("_made_from", "_samples", "bounds", "columns", "raw", "stream")

    def __init__(
        self, raw: bytes, stream: Stream, columns: Ints, bounds: Floats, made_from: Reading | Substitutes | None = None
    ) -> None:
        self.raw = raw
        self.stream = stream
        self.columns = columns
        self.bounds = bounds
        self._made_from = made_from
        self._samples: Samples | None = None

    @property
    def slot(self) -> int:
        """Its time, as Unix second x rate + frame number."""
        return self.stream.slot_of(self.raw)

    @property
    def samples(self) -> Samples:
        """As they are in the frame, flagged ones too. Readers share these arrays, so copy one before changing it."""
        if self._samples is None:
            self._samples = self.stream.layout.decode(self.raw)
        return self._samples

    @property
    def estimated(self) -> Mask:
        """(pmus,) the blocks that have an estimate."""
        return self.stream.blocks_with(self.columns)

    @property
    def substitutes(self) -> Substitutes | None:
        """None if there are none."""
        if isinstance(self._made_from, Reading):
            self._made_from = self._compared_with(self._made_from) if len(self.columns) else None
        return self._made_from

    def _compared_with(self, received: Reading) -> Substitutes:
        stream = self.stream
        flagged = is_flagged(received.stat)
        channels = np.zeros(len(stream.channels), bool)
        channels[self.columns] = True
        if received.incomplete:  # a phasor that lacked one half has kept the other
            came = stream.layout.decode(received.raw).values
            is_kept = (came == self.samples.values) & ~np.isfinite(came.take(stream.other_half))
            channels &= ~is_kept | flagged.take(stream.layout.pmu_of)
        held = flagged & stream.blocks_with(self.columns)
        return Substitutes(channels, held.take(stream.pmu_of_analog), held)
