"""What has happened to the store. It only lists these; the engine tells the readers once a source's step is over.

`stream` is the source's configuration and `newest` its highest position, as they were just before. `at` is when the
frame came.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from pdc_filter.conditioning.frames.stream import Stream

if TYPE_CHECKING:
    from pdc_filter.conditioning.inputs.store import Row


@dataclass(slots=True)
class Placed:
    """A frame has been stored. Each output judges for itself whether it is late."""

    row: "Row"
    position: int
    raw: bytes
    at: float
    stream: Stream
    newest: int


@dataclass(slots=True)
class Backfilled:
    """A measurement has come for a slot that is not in the store."""

    row: "Row"
    raw: bytes
    stream: Stream
    newest: int


@dataclass(slots=True)
class Renumbered:
    """A row's positions have started again at `first`. If that erased any frames, `before` is the row as it was."""

    row: "Row"
    first: int
    at: float
    before: "Row | None"


Change = Placed | Backfilled | Renumbered
