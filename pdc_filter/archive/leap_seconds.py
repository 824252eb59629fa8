"""Putting a table's leap seconds back among its rows.

Unix time has no slot for a leap second, so its rows take no part in repair. On the way into another format they follow
the second that they repeat, as in a C37.118 stream, and the time quality says so.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from c37118.timestamps import TimeQuality
from pdc_filter.archive.content import Chunk
from pdc_filter.recovery.channels import Ints

_PENDING, _OCCURRED = int(TimeQuality.LEAP_PENDING), int(TimeQuality.LEAP_OCCURRED)
_PENDING_S, _OCCURRED_S = 60, 86_400  # how long before and after it the standard has each flag set


def with_leap_rows(chunks: Iterable[Chunk], leap_rows: Iterable[Chunk], rate: float) -> Iterator[Chunk]:
    """Both have rising slots."""
    leaps = list(leap_rows)
    if not leaps:
        yield from chunks
        return
    waiting = Chunk.joined(leaps)
    waiting.time_quality[:] |= _PENDING | _OCCURRED
    leap_seconds = np.unique(_seconds(waiting, rate))
    for chunk in chunks:
        seconds = _seconds(chunk, rate)
        after = seconds[:, None] - leap_seconds
        flags = _PENDING * ((after > -_PENDING_S) & (after <= 0)) + _OCCURRED * ((after > 0) & (after <= _OCCURRED_S))
        chunk = replace(chunk, time_quality=chunk.time_quality | flags.max(axis=1).astype(np.uint8))
        is_due = _seconds(waiting, rate) < seconds[-1]
        rows, waiting = Chunk.joined([chunk, waiting[is_due]]), waiting[~is_due]
        yield rows[np.argsort(_seconds(rows, rate), kind="stable")]
    yield from filter(len, [waiting])


def _seconds(chunk: Chunk, rate: float) -> Ints:
    return (chunk.slots // rate).astype(np.int64)
