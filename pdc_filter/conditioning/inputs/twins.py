"""Redundant copies of one stream: the first usable copy of each block wins."""

import numpy as np

from c37118.framing import seal
from pdc_filter.conditioning.frames.stream import Reading, Stream
from pdc_filter.recovery.channels import Floats

_MOST_CREDIT = 1000  # copies; months of agreement must not buy months of reports once a twin is another device


def interchangeable(one: Stream, other: Stream) -> bool:
    """Whether the same bytes mean the same measurements in both. Names and IDCODEs may differ."""
    return one is other or (one.encoding, one.config.time_base) == (other.encoding, other.config.time_base)


class Agreement:
    """Tells a copy that repeats a stored frame from one that brings other measurements for the same slot.

    Twins that differ more often than they agree measure for themselves, so their differences are no news.
    """

    def __init__(self) -> None:
        self._balance = 0  # copies that agreed, less those that did not

    def is_broken_by(self, stream: Stream, stored: bytes, copy: bytes) -> bool:
        if stored != copy and self._balance < 0:
            return False
        differs = stored != copy and _has_other_values(stream, stored, copy)
        self._balance = self._balance - 1 if differs else min(self._balance + 1, _MOST_CREDIT)
        return differs


def _has_other_values(stream: Stream, stored: bytes, copy: bytes) -> bool:
    if len(stored) != len(copy):  # from before a change of configuration
        return True
    usable = stream.read_many([copy])[1][0]
    return bool(np.any((usable != stream.layout.decode(stored).values) & ~np.isnan(usable)))


def improved(stream: Stream, first: Reading, second: Reading) -> Reading | None:
    """`first` with the blocks in which `second` lacks fewer values, or None if there are none."""
    if first.wanted is None:
        return None

    def lacking(reading: Reading) -> Floats:
        return np.bincount(stream.channels.pmu, np.isnan(reading.values), len(reading.stat)).astype(np.float64)

    better = lacking(second) < lacking(first)
    if first.suspect is not None:  # the same suspect values by another route are no better
        better &= stream.blocks.differing(first.raw, second.raw)
    if not better.any():
        return None
    frame = bytearray(first.raw)
    stream.blocks.copy(frame, second.raw, better)
    merged = stream.read(seal(frame))
    suspect = None if first.suspect is None else first.suspect & ~better[stream.channels.pmu]
    return merged.distrusting(suspect) if suspect is not None and suspect.any() else merged
