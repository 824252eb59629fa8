"""What the engine tells its owner. Notices never change, so another thread may read them."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple, Protocol

import numpy as np

from c37118 import ConfigFrame
from pdc_filter.conditioning.stream import Reading, Stream
from pdc_filter.recovery.channels import Floats, Ints
from pdc_filter.recovery.detection import Cause


class Reason(StrEnum):
    """Why a block has estimates."""

    LOST = "lost"
    FLAGGED = "flagged"
    ABSENT_VALUE = "absent-value"
    SUSPECT = "suspect"


class RepairedBlock(NamedTuple):
    """One block of a substitution. `original` is None if it never came; `bound_tve` if no phasor was estimated."""

    pmu: int
    station: str
    offset: int
    channels: tuple[str, ...]
    reason: Reason
    bound_tve: float | None
    original: bytes | None


@dataclass(frozen=True, slots=True)
class Substitution:
    """Estimates for one source left in a frame.

    Attributes:
        time_s: Unix time of the slot, by the source's clock.
        frame: the bytes that the output sent.
        reading: what the source sent for this slot, or None.
        columns, values, bounds: (estimates,) the channels of `stream` that were filled, with what, and how surely.
        offsets: (pmus,) where each of the source's blocks starts in `frame`.
    """

    output: str
    source: str
    time_s: float
    frame: bytes
    stream: Stream
    reading: Reading | None
    columns: Ints
    values: Floats
    bounds: Floats
    offsets: Ints

    def blocks(self) -> Iterator[RepairedBlock]:
        """The detail, block by block. This loops in Python, so keep it off the frame path."""
        layout = self.stream.layout
        owners = layout.pmu_of[self.columns]
        for block in np.unique(owners):
            columns, bounds = self.columns[owners == block], self.bounds[owners == block]
            tve = bounds[columns < layout.magnitudes.stop]
            start, stop = layout.block_starts[block : block + 2]
            yield RepairedBlock(
                pmu=layout.config.pmus[block].idcode,
                station=layout.config.pmus[block].station,
                offset=int(self.offsets[block]),
                channels=tuple(self.stream.names[c] for c in columns[~self.stream.channels.is_angle[columns]]),
                reason=self._reason(block, columns),
                bound_tve=float(tve.max()) if tve.size else None,
                original=self.reading.raw[start:stop] if self.reading else None,
            )

    def _reason(self, block: int, columns: Ints) -> Reason:
        if self.reading is None:
            return Reason.LOST
        if self.reading.flagged is not None and self.reading.flagged[block]:
            return Reason.FLAGGED
        if self.reading.suspect is not None and self.reading.suspect[columns].any():
            return Reason.SUSPECT
        return Reason.ABSENT_VALUE


@dataclass(frozen=True, slots=True)
class Late:
    """A source's frame came after `output` had sent its slot. `stream` decodes it."""

    output: str
    source: str
    frame: bytes
    stream: Stream
    forwarded: bool


@dataclass(frozen=True, slots=True)
class Stray:
    """A frame with a good CRC has no place in any output: a lone wild timestamp, or the wrong size."""

    source: str
    frame: bytes
    cause: str


@dataclass(frozen=True, slots=True)
class Gap:
    """A run of slots in which a source needed repair has ended. `time_s` is the Unix time of the first."""

    output: str
    source: str
    time_s: float
    slots: int
    lost: int
    estimated: int


@dataclass(frozen=True, slots=True)
class Detection:
    """Suspect data or a grid event began at Unix time `time_s`. `blocks` pairs source names with block numbers."""

    cause: Cause
    time_s: float
    blocks: tuple[tuple[str, int], ...]
    rank: int


@dataclass(frozen=True, slots=True)
class Remark:
    """Something that an operator should read, about the source, link or output named by `subject`."""

    subject: str
    message: str
    warning: bool = True


Notice = Substitution | Late | Stray | Gap | Detection | Remark


class Sink(Protocol):
    """Receives the engine's results, during the call that causes them. It must not call the engine back."""

    def send_config(self, output: str, frame: ConfigFrame) -> None:
        """The output's configuration is known, or has changed. It comes before any data that needs it."""

    def send_data(self, output: str, frame: bytes) -> None: ...

    def notify(self, notice: Notice) -> None:
        """Called after the frame that the notice is about has been sent."""
