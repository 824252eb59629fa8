"""Reads one slot of many sources from the store, as one sample vector."""

from collections.abc import Iterator, Sequence

import numpy as np

from c37118.framing import MAX_FRAME_SIZE
from pdc_filter.conditioning.frames.joining import JoinedStream, Part
from pdc_filter.conditioning.frames.stream import Reading, Stream
from pdc_filter.conditioning.inputs.store import Row, SlotStore


class SourceGroup:
    """As many sources as fit one joined frame. They are decoded together.

    Attributes:
        start: the model's column for the first channel of `joined`.
    """

    def __init__(self, store: SlotStore, members: Sequence[tuple[Row, Stream]], start: int) -> None:
        self._store = store
        self._rows = [row for row, _ in members]
        self._numbers = np.array([row.number for row in self._rows])
        self.joined = JoinedStream([Part.of(row.name, stream) for row, stream in members])
        self.start = start

    def read(self, position: int) -> Reading | None:
        """The frames at a position that fit the group's configurations, or None if there are none."""
        store, joined = self._store, self.joined
        if len(self._rows) == 1:  # the store's own reading, which outputs share
            row = self._rows[0]
            epoch = row.epoch_at(position)
            fits = epoch is not None and not epoch.loose and epoch.stream.signature == joined.stream.signature
            return store.reading(row, position) if fits and store.cell(row, position) is not None else None
        cells = store.cells(self._numbers, np.full(len(self._rows), position))
        epochs = store.epochs(cells)
        present = cells.present & (epochs.signature == joined.signatures) & ~epochs.loose
        if not present.any():
            return None
        frame, _ = joined.join(store.frames[cells.at].tolist(), present)
        return joined.read(bytes(frame), store.suspects(cells, present))


def grouped(store: SlotStore, members: Sequence[tuple[Row, Stream]]) -> Iterator[SourceGroup]:
    """The sources in order, in as few groups as will hold them."""
    batches: list[list[tuple[Row, Stream]]] = []
    size = MAX_FRAME_SIZE
    for row, stream in members:
        if size + stream.layout.size > MAX_FRAME_SIZE:
            batches.append([])
            size = 0
        batches[-1].append((row, stream))
        size += stream.layout.size
    start = 0
    for batch in batches:
        group = SourceGroup(store, batch, start)
        start += len(group.joined.stream.channels)
        yield group
