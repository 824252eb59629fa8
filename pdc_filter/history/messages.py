"""What the filter and its scribe say to each other: pickled batches one way, and lines of JSON back."""

from typing import NamedTuple

from c37118 import StreamInfo
from c37118.capture import Transport
from pdc_filter.history.keeper import Limits

Stream = str | tuple[str]
"""A link's name, or an output's in a tuple, since the two may be the same."""

Frames = tuple[int, list[Stream] | list[str], list[bytes]]
"""Data frames that came or left together: the host's time in microseconds, the stream of each, and the frames."""


class Description(NamedTuple):
    """What a stream's frames carry from here on.

    Attributes:
        source: the name of the source that it is a link of; None for an output.
    """

    info: StreamInfo
    transport: Transport
    source: str | None


class Change(NamedTuple):
    """A stream has a new description or, with None, has ended."""

    stream: Stream
    description: Description | None


class Restored(NamedTuple):
    """An output estimated so many of a PMU's blocks, in a gap that began at this timestamp."""

    output: str
    source: str
    block: int
    time_s: float
    blocks: int


class Batch(NamedTuple):
    """All that has happened since the last one. They come several times a second, even if they are empty.

    Attributes:
        tape: in order. Frames of a stream that has no description are passed over.
        suspects: source, block and timestamp of each episode of suspect data.
        clients: by output, what to keep in `layout.CLIENTS`, if that has changed.
        is_last: the filter is stopping in good order.
    """

    now_s: float
    limits: Limits
    tape: list[Frames | Change]
    restored: list[Restored]
    suspects: list[tuple[str, int, float]]
    clients: dict[str, dict[str, list[int]]]
    is_last: bool = False


class Report(NamedTuple):
    """Totals since the scribe began.

    Attributes:
        handled: data frames that it has written or dropped.
        problem: what has gone wrong since the last report, or nothing.
    """

    handled: int = 0
    dropped: int = 0
    size_bytes: int = 0
    problem: str = ""
