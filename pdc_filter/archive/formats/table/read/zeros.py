"""Rows of zeros, which are either an exporter's filling for a dropout or a dead line.

No PMU measures 0 Hz, so with nothing but zeros beside it the value says that there was no measurement or no voltage.
It is taken for a dropout only if no status vouches for it, and live rows come soon before and after. Otherwise it is
a state, and stays as it is.
"""

from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np

from pdc_filter.archive.formats.table.read.frames import Frames
from pdc_filter.archive.formats.table.read.mapping import ChannelMap
from pdc_filter.recovery.channels import Ints, Kind, Mask

_LONGEST_DROPOUT_S = 2.0
_FAR = 2**61  # in slots


def without_zero_fillers(blocks: Iterable[Frames], mapping: ChannelMap) -> Iterator[Frames]:
    """The same blocks, with NaN in the cells of each dropout."""
    is_absolute = (mapping.channels.kind == Kind.FREQ) & (mapping.offset == 0)
    for status in mapping.statuses:
        is_absolute[status.channels] = False
    columns = np.flatnonzero(is_absolute)
    reach = _LONGEST_DROPOUT_S * mapping.channels.rate + 1
    last_live = np.full(len(columns), -_FAR)
    held: deque[Frames] = deque()

    def settled() -> Frames:
        nonlocal last_live
        block = held[0]
        for place in np.flatnonzero((block.cells[:, columns] == 0).any(axis=0)):
            column = int(columns[place])
            live = np.concatenate([[last_live[place]], *(b.slots[_is_live(b, column)] for b in held), [_FAR]])
            following = live.searchsorted(block.slots)
            _drop_zeros(block, mapping, column, live[following] - live[following - 1] <= reach)
        last_live = np.maximum(last_live, np.where(_is_live(block, columns), block.slots[:, None], -_FAR).max(axis=0))
        return held.popleft()

    for block in blocks:
        held.append(block)
        while block.slots[-1] - held[0].slots[-1] > reach:
            yield settled()
    while held:
        yield settled()


def _is_live(block: Frames, columns: int | Ints) -> Mask:
    return abs(block.cells[:, columns]) > 0


def _drop_zeros(block: Frames, mapping: ChannelMap, frequency: int, is_brief: Mask) -> None:
    own = mapping.channels.pmu == mapping.channels.pmu[frequency]
    is_filler = is_brief & (block.cells[:, frequency] == 0) & ~np.nan_to_num(block.cells[:, own]).any(axis=1)
    block.cells[np.ix_(is_filler, own)] = np.nan
