"""Frames as they arrive, and the epochs that give them their positions.

A *slot* is a reporting instant by a source's own clock. A *position* is a slot on the time axis that all sources share,
which runs on through leap seconds and clock jumps. Both count in the source's own frame periods.
"""

from dataclasses import dataclass

from pdc_filter.conditioning.frames.stream import Stream
from pdc_filter.conditioning.inputs.links import Link

_ON_GRID_SLOTS = 0.1  # a device nearer to its slots than this means to be on them


@dataclass(slots=True, eq=False)
class Arrival:
    """A frame on its way to a position.

    Attributes:
        after: the source's frame that came before it.
        residue: how far past `slot` its timestamp lies, in slots.
        fits: its step from the frame before was whole slots.
        overtaken: how many frames have come since it was held, and speak against it.
    """

    raw: bytes
    link: Link
    at: float
    after: bytes | None
    slot: int = 0
    residue: float = 0.0
    fits: bool = True
    overtaken: int = 0


@dataclass(slots=True, eq=False)
class Epoch:
    """A run of one source's positions with one clock and one configuration.

    Attributes:
        shared: the configuration by which models and concentrators know the source. It lags `stream` while that churns.
        first: its first position.
        void_from: where the epoch before it ended. The positions from there up to `first` belong to no slot.
        skew_s: position less timestamp, in seconds. It is the same for sources whose clocks agree.
        offset: the same in slots.
        phase: how far past its slot a timestamp usually lies, in slots.
        time_quality: that of the frame which began it.
        loose: timestamps do not fit the rate, so frames are placed as they come, and pass untouched.
        leap: a leap second began it.
    """

    stream: Stream
    shared: Stream
    first: int
    void_from: int
    skew_s: float
    offset: int
    phase: float
    time_quality: int
    loose: bool = False
    leap: bool = False

    def position(self, arrival: Arrival) -> int:
        return arrival.slot + round(arrival.residue - self.phase) + self.offset

    def stamp(self, position: int) -> tuple[int, int]:
        """The SOC and FRACSEC that the source would have given this position."""
        phase = self.phase if abs(self.phase) > _ON_GRID_SLOTS else 0.0
        soc, fracsec = self.stream.schedule.stamp(position - self.offset, phase)
        return soc % 2**32, fracsec

    def time_s(self, position: int) -> float:
        """Unix time, by the source's clock."""
        return (position - self.offset) / self.stream.channels.rate
