"""What the engine tells its owner. Notices never change, so another thread may read them.

Hundreds of PMUs can need repair in one slot, so substitutions and gaps come in bundles. `singly` opens them, for
whoever has the time.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple, Protocol

import numpy as np

from c37118 import ConfigFrame, Configuration
from pdc_filter.conditioning.frames.joining import JoinedStream
from pdc_filter.conditioning.frames.record import SlotRecord
from pdc_filter.conditioning.frames.stream import Reading, Stream
from pdc_filter.recovery.channels import Floats, Ints, Mask
from pdc_filter.recovery.detection import Cause


class Reason(StrEnum):
    """Why a block needs repair."""

    LOST = "lost"
    FLAGGED = "flagged"
    ABSENT_VALUE = "absent-value"
    SUSPECT = "suspect"


REASONS = tuple(Reason)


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
        time_s: Unix time of the slot, by the output's clock.
        frame: the bytes that the output sent.
        reading: what the source sent for this slot, or None.
        columns, values, bounds: (estimates,) the channels of `stream` that were filled, with what, and how surely.
        offsets: (pmus,) where each of the source's blocks starts in `frame`, or -1.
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
            yield RepairedBlock(
                pmu=layout.config.pmus[block].idcode,
                station=layout.config.pmus[block].station,
                offset=int(self.offsets[block]),
                channels=tuple(self.stream.names[c] for c in columns[~self.stream.channels.is_angle[columns]]),
                reason=self._reason(block, columns),
                bound_tve=float(tve.max()) if tve.size else None,
                original=self.reading.raw[self.stream.blocks.span(block)] if self.reading else None,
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
class Substitutions:
    """All the estimates in one frame that left, in the columns of `joined`.

    Attributes:
        reading: the joined frame before its repair.
        received: (parts,) each source's own frame, where it is `present`.
        suspects: by part, the channels that detection objected to.
    """

    output: str
    time_s: float
    frame: bytes
    joined: JoinedStream
    reading: Reading
    received: Sequence[bytes]
    present: Mask
    suspects: Mapping[int, Mask]
    columns: Ints
    values: Floats
    bounds: Floats

    def __iter__(self) -> Iterator[Substitution]:
        joined, parts = self.joined, self.joined.part_of_channel[self.columns]
        for part in sorted(set(parts.tolist())):
            source, stream, blocks = joined.parts[part]
            own = parts == part
            offsets = np.full(len(stream.config.pmus), -1)
            offsets[list(blocks)] = joined.stream.layout.block_starts[:-1][joined.part_of_block == part]
            estimates = joined.own_channel[self.columns[own]], self.values[own], self.bounds[own]
            yield Substitution(
                self.output, source, self.time_s, self.frame, stream, self._reading_of(part), *estimates, offsets
            )

    def _reading_of(self, part: int) -> Reading | None:
        stream = self.joined.parts[part].stream
        if not self.present[part]:
            return None
        if stream is self.joined.stream:
            return self.reading
        reading = stream.read(self.received[part])
        return reading.distrusting(self.suspects[part]) if part in self.suspects else reading


class Gap(NamedTuple):
    """A run of slots in which one PMU's block needed repair.

    Attributes:
        block: its number in the source.
        time_s: Unix time of the first slot.
        length_s: the slots, in seconds.
        cause: what was wrong in the first.
        estimated: how many of them left with estimates. The rest were given up.
    """

    output: str
    source: str
    block: int
    station: str
    time_s: float
    slots: int
    length_s: float
    cause: Reason
    estimated: int


@dataclass(frozen=True, slots=True)
class Gaps:
    """The gaps of one output that ended in the same slot. Each array has an entry per gap; `causes` index `REASONS`."""

    output: str
    joined: JoinedStream
    blocks: Ints
    times_s: Floats
    slots: Ints
    causes: Ints
    estimated: Ints

    def __len__(self) -> int:
        return len(self.blocks)

    def __iter__(self) -> Iterator[Gap]:
        return map(self._gap, range(len(self)))

    @property
    def longest(self) -> Gap:
        return self._gap(int(self.slots.argmax()))

    def _gap(self, k: int) -> Gap:
        joined, block, slots = self.joined, self.blocks.item(k), self.slots.item(k)
        return Gap(
            self.output,
            joined.parts[joined.part_of_block.item(block)].source,
            joined.own_block.item(block),
            joined.stream.config.pmus[block].station,
            self.times_s.item(k),
            slots,
            slots / joined.stream.channels.rate,
            REASONS[self.causes.item(k)],
            self.estimated.item(k),
        )


@dataclass(frozen=True, slots=True)
class Late:
    """A source's frame came after `output` had dealt with its slot. `stream` decodes it."""

    output: str
    source: str
    frame: bytes
    stream: Stream
    forwarded: bool


@dataclass(frozen=True, slots=True)
class Stray:
    """A frame with a good CRC has no place in any output. `after` is the source's frame that came before it."""

    source: str
    frame: bytes
    cause: str
    after: bytes | None = None


@dataclass(frozen=True, slots=True)
class Corrected:
    """Frames were scaled or turned, which rounds. Each has its configuration, and its bytes before and after."""

    configs: Sequence[Configuration]
    sent: Sequence[bytes]
    made: Sequence[bytes]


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


class Slot(NamedTuple):
    """One slot of an output that `lists_slots`.

    Attributes:
        number: counts slots through holes, and runs on through clock jumps. It restarts when the rate changes.
        reading: None if no frame came.
        stamp: the SOC and FRACSEC for a frame made for it.
        loose: timestamps do not fit the rate, so the frame must pass untouched.
        barred: (channels,) those that must not be estimated, if any.
    """

    number: int
    stream: Stream
    reading: Reading | None
    stamp: tuple[int, int]
    loose: bool
    barred: Mask | None = None


Notice = Substitution | Gap | Late | Stray | Corrected | Detection | Remark | Slot
Bundle = Substitutions | Gaps


def singly(notices: Iterable[Notice | Bundle]) -> Iterator[Notice]:
    for notice in notices:
        if isinstance(notice, Substitutions | Gaps):
            yield from notice
        else:
            yield notice


class Sink(Protocol):
    """Receives the engine's results, during the call that causes them. It must not call the engine back."""

    def send_config(self, output: str, frame: ConfigFrame) -> None:
        """The output's configuration is known, or has changed. It comes before any data that needs it."""

    def send_data(self, output: str, frame: bytes) -> None: ...

    def notify(self, notice: Notice | Bundle) -> None:
        """Called after the frame that the notice is about has been sent."""


class RecordSink(Sink, Protocol):
    """The sink of a plan in which an output `takes_records`."""

    def send_record(self, output: str, record: SlotRecord) -> None:
        """In place of `send_data`."""
