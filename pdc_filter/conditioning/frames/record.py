"""The slot record: all that an output knows of one frame as it leaves."""

from c37118 import Samples
from pdc_filter.conditioning.frames.stream import Stream
from pdc_filter.recovery.channels import Floats, Ints, Mask


class SlotRecord:
    """Whatever needs more than the bytes reads this, so a frame is decoded once at most, and only if someone asks.

    Attributes:
        raw: the frame, which `stream` decodes.
        columns: (estimates,) the channels that were estimated, in ascending order.
        bounds: (estimates,) their 95% bounds: percent TVE for a phasor, and otherwise in the channel's unit.
    """

    __slots__ = ("_samples", "bounds", "columns", "raw", "stream")

    def __init__(self, raw: bytes, stream: Stream, columns: Ints, bounds: Floats) -> None:
        self.raw = raw
        self.stream = stream
        self.columns = columns
        self.bounds = bounds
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
