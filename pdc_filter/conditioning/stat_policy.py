"""What is usable, what is replaced, and how it is marked: for live streams, captures and tables alike.

The rules, and their reasons:

- A block is usable when STAT bits 15-14 are 00. The other bits describe a measurement; they do not disown it.
- Any other code asks for the block to be replaced, unless the user passes that code, as for a PMU in test mode.
- A flag covers the whole block. So when a flagged or lost block leaves as usable, its analogs and digitals, which are
  not estimated, are held from its last usable block. With nothing to hold from, it leaves as it came.
- A block with any estimate has bit 9 set.
- A block in which a corrected integer does not fit has code 10 and bit 9, and is not replaced: a value that large is
  likely a fault's, which an estimate would smooth away.
- A lost block, or one that an upstream PDC has filled with ones, has no STAT of its own. It takes the bits of its last
  usable STAT that outlast a frame.

Every function works on arrays of any shape whose last axis is the PMUs.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from c37118 import Stat
from pdc_filter.recovery.channels import Mask

Words = NDArray[np.uint16]

# Plain integers, because flag arithmetic is slow on the frame path.
DATA_ERROR_BITS = int(Stat.DATA_ERROR_BITS)
SYNC_LOST = int(Stat.SYNC_LOST)
BY_ARRIVAL = int(Stat.SORTED_BY_ARRIVAL)
ABSENT_STAT = int(Stat.INVALID)
MODIFIED = int(Stat.DATA_MODIFIED)
LASTING_BITS = 0x25F0  # sync, configuration change and time quality, which outlast a frame
CODE_SHIFT = 14
OVERFLOWS_PASS = 1 << 4  # beside the bits of `passed_codes`
_OVERFLOWED = ABSENT_STAT | MODIFIED

# As arrays, which numpy takes sooner than it converts a number.
_LEAST_FLAGGED = np.array(1 << CODE_SHIFT, np.uint16)
_FILLER = np.array(0xFFFF, np.uint16)
_ALL_BUT_THE_CODE = np.array(0x3FFF, np.uint16)
_LASTING_BITS = np.array(LASTING_BITS, np.uint16)
_MARKS = [np.array(int(Stat.DATA_MODIFIED) | code << CODE_SHIFT, np.uint16) for code in range(4)]


class Verdict(NamedTuple):
    """What leaves.

    Attributes:
        stat: each block's STAT.
        repaired: the blocks that take their estimates. The others leave as they came.
        held: the repaired blocks that came with nothing sound. Their analogs and digitals are to be held, and any
            value with no estimate is to be marked absent.
    """

    stat: Words
    repaired: Mask
    held: Mask


def is_flagged(stat: Words) -> Mask:
    """Which blocks are not usable."""
    return stat >= _LEAST_FLAGGED


def refused_stat(stat: Words) -> Words:
    """For a block whose values cannot be written as they are: code 10, and its other bits."""
    return stat & _ALL_BUT_THE_CODE | np.uint16(ABSENT_STAT)


def overflowed_stat(stat: Words) -> Words:
    """For a block in which a corrected value does not fit. One that was flagged already keeps its STAT."""
    return np.where(is_flagged(stat), stat, stat | np.uint16(_OVERFLOWED))


def has_overflowed(stat: Words) -> Mask:
    overflowed: Mask = stat & (DATA_ERROR_BITS | MODIFIED) == _OVERFLOWED
    return overflowed


def spelt_code(text: str) -> str:
    """A value of bits 15-14 as its two bits, as in "10". It may also be given as their number, "2"."""
    return f"{int(text):02b}" if text in ("0", "1", "2", "3") else text


def passed_codes(codes: frozenset[int]) -> int:
    """Values of bits 15-14 whose blocks pass as they came, as the set of bits that `is_replaced` takes."""
    return sum(1 << code for code in codes)


def is_replaced(stat: Words, passed: int | Words) -> Mask:
    """Which blocks ask for all their values to be replaced. `passed` is from `passed_codes`, for all or by PMU."""
    replaced: Mask = is_flagged(stat) & (passed >> (stat >> CODE_SHIFT) & 1 == 0)
    return replaced & ~(has_overflowed(stat) & (passed & OVERFLOWS_PASS != 0))


def is_passed(stat: Words, passed: int | Words) -> Mask:
    """Which blocks are flagged, and leave as they came all the same."""
    return is_flagged(stat) & ~is_replaced(stat, passed)


def decide(
    stat: Words, lost: Mask | None, estimated: Mask, last_usable: Words, has_extras: Mask, estimate_code: int = 0
) -> Verdict:
    """The one place where a block is vouched for.

    Args:
        stat: as received, and `ABSENT_STAT` for a block that never came.
        lost: the blocks that never came, if any.
        estimated: the blocks for which there are estimates.
        last_usable: the STAT of each PMU's last usable block, or `ABSENT_STAT` if it has had none.
        has_extras: the PMUs that have analogs or digitals.
        estimate_code: bits 15-14 of a repaired block.
    """
    flagged = is_flagged(stat)
    repaired = estimated & ~(flagged & has_extras & is_flagged(last_usable))
    has_no_stat = stat == _FILLER
    if lost is not None:
        has_no_stat |= lost
    kept = np.where(has_no_stat, last_usable & _LASTING_BITS, stat & _ALL_BUT_THE_CODE)
    return Verdict(np.where(repaired, kept | _MARKS[estimate_code], stat), repaired, repaired & flagged)
