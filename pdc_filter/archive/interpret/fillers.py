"""Numbers that an exporter writes where it has no value: runs of nines, and rows of zeros.

A PMU's row of zeros is either a dropout or a dead line. It is taken for a dropout only if live rows come soon before
and after. Otherwise it is a state, and stays as it is.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from pdc_filter.recovery.channels import Floats, Ints, Mask

Block = TypeVar("Block")

_NINES = (999.0, 999.9, 999.99, 999.999, 9999.0, 9999.9, 9999.99, 9999.999, 99999.0, 999999.0, 9999999.0)
_SENTINELS = np.sort([*_NINES, *(-nines for nines in _NINES), -32768.0])
HUGE = 1e30  # the largest float is a common filler
_LONGEST_DROPOUT_S = 2.0
_FAR = 2**61  # in slots


def is_sentinel(numbers: Floats) -> Mask:
    """Which are runs of nines or the like, which some programs write for "no value"."""
    found: Mask = _SENTINELS.take(_SENTINELS.searchsorted(numbers), mode="clip") == numbers
    return found


class Zeros(NamedTuple, Generic[Block]):
    """A block of rows at rising `slots`, and (rows, pmus) where a PMU has nothing but zeros, and where it is live."""

    block: Block
    slots: Ints
    is_zero: Mask
    is_live: Mask


def find_dropouts(blocks: Iterable[Zeros[Block]], rate: float) -> Iterator[tuple[Block, Mask]]:
    """Each block, and those of its zeros (rows, pmus) that are dropouts."""
    reach = _LONGEST_DROPOUT_S * rate + 1
    last_live: Ints = np.array(-_FAR)  # by PMU, before the held blocks
    held: deque[Zeros[Block]] = deque()

    def settled() -> tuple[Block, Mask]:
        nonlocal last_live
        block, slots, is_zero, is_live = held[0]
        last_live = np.broadcast_to(last_live, is_live.shape[1])
        for pmu in np.flatnonzero(is_zero.any(axis=0)):
            live = np.concatenate([[last_live[pmu]], *(each.slots[each.is_live[:, pmu]] for each in held), [_FAR]])
            following = live.searchsorted(slots)
            is_zero[:, pmu] &= live[following] - live[following - 1] <= reach
        last_live = np.maximum(last_live, np.where(is_live, slots[:, None], -_FAR).max(axis=0))
        held.popleft()
        return block, is_zero

    for zeros in blocks:
        held.append(zeros)
        while zeros.slots[-1] - held[0].slots[-1] > reach:
            yield settled()
    while held:
        yield settled()
