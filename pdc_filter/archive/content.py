"""What a recording holds, as frames and as arrays. A slot is Unix second x rate + frame number."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from c37118 import ConfigFrame, DigitalWord
from c37118.capture import StreamKey
from pdc_filter.conditioning.stat_policy import ABSENT_STAT, Words, is_flagged
from pdc_filter.recovery.channels import Channels, Floats, Ints, Mask

_CHUNK_VALUES = 250_000  # 2 MB an array: numpy's overhead is lost in it, and memory stays small
_CHUNK_SLOTS = (64, 8192)


class Estimates(NamedTuple):
    """(estimates,) the channels of one frame that were filled, and their 95% bounds.

    Attributes:
        is_rebuilt: the frame never came.
        measured: (estimates,) those that had a usable value, if any did.
    """

    columns: Ints
    bounds: Floats
    is_rebuilt: bool = False
    measured: Mask | None = None


class Entry(NamedTuple):
    """One frame of a recording.

    Attributes:
        time_s: its arrival by the capture's clock, in Unix seconds; None where the format has no such clock.
        frame: a `ConfigFrame` if it governs the data from here on, and otherwise the frame's bytes.
        estimates: what this run put into it.
    """

    stream: StreamKey
    time_s: float | None
    frame: ConfigFrame | bytes
    estimates: Estimates | None = None


class Extra(NamedTuple):
    """A value that is carried along and never estimated: an analog, or a digital `word`.

    It `is_covered` if the file leaves no doubt that this PMU's STAT speaks for it.
    """

    pmu: int
    name: str
    word: DigitalWord | None = None
    is_covered: bool = True


@dataclass(frozen=True)
class Catalog:
    """The columns of a stream's chunks. `idcodes` has one for each PMU, counted from 1 if the file has none."""

    channels: Channels
    channel_names: Sequence[str]
    pmu_names: Sequence[str]
    idcodes: Sequence[int]
    extras: Sequence[Extra] = ()
    components: Mapping[int, int] = field(default_factory=dict)  # by channel: its `Component`, where the file says

    @cached_property
    def signature(self) -> str:
        """Equal for two files whose rows can follow one another."""
        channels, extras = self.channels, [(extra.pmu, extra.name) for extra in self.extras]
        names = list(self.channel_names), list(self.pmu_names), extras
        return repr((channels.rate, channels.kind.tolist(), channels.pmu.tolist(), names))

    @property
    def chunk_slots(self) -> int:
        """How many slots to handle at a time."""
        return int(np.clip(_CHUNK_VALUES // max(len(self.channels), 1), *_CHUNK_SLOTS))

    def any_per_pmu(self, mask: Mask) -> Mask:
        """Reduce (slots, channels) to (slots, pmus)."""
        order, owners, firsts = self._by_pmu
        blocks = np.zeros((len(self.pmu_names), len(mask)), bool)
        blocks[owners] = np.logical_or.reduceat(np.ascontiguousarray(mask.T)[order], firsts, axis=0)
        return np.ascontiguousarray(blocks.T)

    @cached_property
    def _by_pmu(self) -> tuple[Ints, Ints, Ints]:
        """The channels in the order of their PMUs; the PMUs that have any; and where each one's start."""
        order = np.argsort(self.channels.pmu, kind="stable")
        owners, firsts = np.unique(self.channels.pmu[order], return_index=True)
        return order, owners, firsts

    def trusted(self, chunk: "Chunk") -> Floats:
        """(slots, channels) a chunk's values, NaN where they are not finite or STAT flags their block."""
        usable = ~is_flagged(chunk.stat)[:, self.channels.pmu] & np.isfinite(chunk.values)
        return np.where(usable, chunk.values, np.nan)

    def delivered(self, chunk: "Chunk") -> Floats:
        """The same of a chunk just repaired, in which a block with estimates may have a code that flags it."""
        usable = (~is_flagged(chunk.stat) | self.any_per_pmu(chunk.estimated))[:, self.channels.pmu]
        return np.where(usable & np.isfinite(chunk.values), chunk.values, np.nan)

    def absent(self, slots: Ints) -> "Chunk":
        """Rows with nothing in them."""
        rows, width = len(slots), len(self.channels)
        return Chunk(
            slots=slots,
            values=np.full((rows, width), np.nan),
            stat=np.full((rows, len(self.pmu_names)), ABSENT_STAT, np.uint16),
            estimated=np.zeros((rows, width), bool),
            bounds=np.zeros((rows, width)),
            extras=np.full((rows, len(self.extras)), np.nan),
            time_quality=np.zeros(rows, np.uint8),
        )


def carried_forward(values: np.ndarray, known: Mask, before: np.ndarray) -> np.ndarray:
    """Down each column, the newest value so far that is `known`. The row `before` stands above the first."""
    rows = np.arange(1, len(values) + 1).reshape(-1, *[1] * (values.ndim - 1))
    return np.take_along_axis(np.concatenate([before[None], values]), np.maximum.accumulate(rows * known), axis=0)


class Completeness:
    """Follows which blocks of a stream lack a value. A channel is not missed until it has had one."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._seen = np.zeros(len(catalog.channels), bool)

    def lacking(self, missing: Mask) -> Mask:
        """(slots, pmus) from the next (slots, channels)."""
        present, missed = ~missing, missing & self._seen
        new = ~self._seen & present.any(axis=0)
        missed[:, new] = missing[:, new] & np.logical_or.accumulate(present[:, new], axis=0)
        self._seen |= new
        return self._catalog.any_per_pmu(missed) | ~self._catalog.any_per_pmu(present)


@dataclass(frozen=True)
class Chunk:
    """Some slots of a stream. Those that the file lacks are left out.

    Attributes:
        slots: (slots,).
        values: (slots, channels) in the units of `Channels`; NaN where missing.
        stat: (slots, pmus) STAT words.
        estimated: (slots, channels) the values known to be estimates. A capture says so only by STAT bit 9.
        bounds: (slots, channels) the 95% bounds of estimates made in this run, and 0 elsewhere.
        extras: (slots, extras) as received.
        time_quality: (slots,) the time-quality byte.
    """

    slots: Ints
    values: Floats
    stat: Words
    estimated: Mask
    bounds: Floats
    extras: Floats
    time_quality: NDArray[np.uint8]

    def __len__(self) -> int:
        return len(self.slots)

    def __getitem__(self, rows: slice | Ints | Mask) -> Self:
        return replace(self, **{field.name: getattr(self, field.name)[rows] for field in fields(self)})

    @classmethod
    def joined(cls, chunks: Sequence[Self]) -> Self:
        """One or more chunks end to end, in new arrays."""
        return cls(*(np.concatenate([getattr(chunk, field.name) for chunk in chunks]) for field in fields(cls)))
