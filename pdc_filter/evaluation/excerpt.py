"""Takes the stretch of a recording that is evaluated, reading no more of it than that."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pdc_filter.errors import PdcFilterError
from pdc_filter.evaluation.stand_ins import LEARNT_S
from pdc_filter.recovery.channels import Channels, Floats, Ints

USUAL_SLOTS = 2400  # 40 s at 60 frames/s withholds thousands of values, and keeps the run short
USUAL_VALUES, FEWEST_SLOTS = 500_000, 900  # a wide recording gets fewer slots, but enough to learn from
MOST_VALUES = 20_000_000  # scoring holds about ten arrays of this size, 1.6 GB


class Excerpt(NamedTuple):
    """Consecutive slots of a recording.

    Attributes:
        values: (slots, channels), NaN where absent.
        start_s: how far into the recording they start.
        is_cut: whether others were left.
        first_slot: the recording's own number for the first, which dates it.
    """

    values: Floats
    start_s: float
    is_cut: bool
    first_slot: int


def slots_to_use(channels: Channels, seconds: float | None) -> int:
    """Raises PdcFilterError if `seconds` of these channels would not fit in memory."""
    width = max(len(channels), 1)
    if seconds is None:
        return min(USUAL_SLOTS, max(USUAL_VALUES // width, FEWEST_SLOTS))
    if seconds * channels.rate * width > MOST_VALUES:
        most_s = math.floor(MOST_VALUES / width / channels.rate)
        raise PdcFilterError(f"{seconds:g} s of {width} channels is too much to hold: use --seconds {most_s} or less")
    return max(round(seconds * channels.rate), 1)


def slots_for_outages(channels: Channels, outage_s: float) -> int:
    """Enough to learn from and then to try an outage this long, as far as memory allows."""
    return min(math.ceil((LEARNT_S + outage_s) * channels.rate), MOST_VALUES // max(len(channels), 1))


def take_excerpt(chunks: Iterable[tuple[Ints, Floats]], rate: float, limit: int, skip_s: float = 0.0) -> Excerpt:
    """At most `limit` consecutive slots, from chunks of (slots, values) that may repeat, go back or leave holes.

    The fullest stretch of the first `limit` rows after `skip_s` is used, so a wild timestamp costs nothing.

    Raises:
        PdcFilterError: if there is nothing after `skip_s`.
    """
    slot_parts, value_parts, origin = [], [], None
    for slots, values in chunks:
        if origin is None and len(slots):
            origin = int(slots[0])
        wanted = slots - (origin or 0) >= (skip_s * rate or -math.inf)
        if wanted.any():
            slot_parts.append(slots[wanted])
            value_parts.append(values[wanted])
        if sum(map(len, slot_parts)) > limit:
            break
    if origin is None or not slot_parts:
        raise PdcFilterError(
            f"the recording has no data after {skip_s:g} s: lower --skip" if skip_s else "the recording has no data"
        )
    read = np.concatenate(slot_parts)
    slots, rows = np.unique(read[:limit], return_index=True)
    ends = np.searchsorted(slots, slots + limit)
    first = int((ends - np.arange(len(slots))).argmax())
    used = slice(first, ends[first])
    dense = np.full((slots[used][-1] - slots[first] + 1, value_parts[0].shape[1]), np.nan)
    dense[slots[used] - slots[first]] = np.vstack(value_parts)[rows[used]]
    is_cut = len(read) > limit or len(slots[used]) < len(slots)
    return Excerpt(dense, max(int(slots[first]) - origin, 0) / rate, is_cut, int(slots[first]))
