"""The arrays that go into and come out of tables. A slot is Unix second x rate + frame number."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pdc_filter.recovery.channels import Floats, Ints, Mask

Words = NDArray[np.uint16]


@dataclass(frozen=True)
class TableChunk:
    """Some rows of a table, in time order.

    Attributes:
        slots: (slots,), strictly increasing, also from chunk to chunk. Absent rows are absent.
        values: (slots, channels) in the units of `Channels`; NaN where missing or flagged.
        stat: (slots, pmus). The file's STAT word, or else 0. It has bit 15 where another kind of status
            column rejects the PMU or its row is absent, and bit 9 where `estimated` marks one of its channels.
        estimated: (slots, channels), the values that the file marks as estimates.
        progress: how much of `Table.size` has been read.
        extras: (slots, extras), the other columns of numbers, such as power and digitals; NaN where there is none.
    """

    slots: Ints
    values: Floats
    stat: Words
    estimated: Mask
    progress: int
    extras: Floats


@dataclass(frozen=True)
class TablePatch:
    """Estimates to merge into a table.

    Attributes:
        slots: (slots,), strictly increasing, also from patch to patch. The file need not have them.
        values: (slots, channels) in the units of `Channels`. Only finite, estimated ones are used.
        estimated: (slots, channels).
    """

    slots: Ints
    values: Floats
    estimated: Mask


@dataclass(frozen=True)
class FreshChunk:
    """Rows of a new table.

    Attributes:
        slots: (slots,).
        values: (slots, channels) in the units of `Channels`; NaN is written as an empty cell.
        stat: (slots, pmus), or None for 0.
        estimated: (slots, channels), or None for no estimates.
        extras: (slots, extra names), analogs and digital words, or None for empty cells.
    """

    slots: Ints
    values: Floats
    stat: Words | None = None
    estimated: Mask | None = None
    extras: Floats | None = None
