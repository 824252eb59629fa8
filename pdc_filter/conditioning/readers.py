"""Tells the outputs and the models what has happened to the store, and the store which frames they still need."""

import math
from collections.abc import Iterable

from pdc_filter.conditioning.inputs.changes import Backfilled, Placed
from pdc_filter.conditioning.inputs.store import Row
from pdc_filter.conditioning.outputs.concentrator import Concentrator
from pdc_filter.conditioning.outputs.output import Output, Surroundings
from pdc_filter.recovery.channels import Ints


class Readers:
    """Call it between the steps of sources, never within one."""

    def __init__(self, around: Surroundings) -> None:
        self._store = around.store
        self._models = around.models
        self._outputs = around.outputs_of
        self._concentrators: list[Concentrator] = []

    def replan(self, outputs: Iterable[Output]) -> None:
        self._concentrators = [output for output in outputs if isinstance(output, Concentrator)]

    def outputs_of(self, row: Row) -> list[Output]:
        return self._outputs.get(row, [])

    def count_silence(self, row: Row, now: float) -> None:
        """Before a source speaks: outputs that have nothing to send count the slots that are lost by now."""
        for output in self._outputs.get(row, ()):
            if output.is_idle:
                output.pump(now)

    def announce(self, row: Row, now: float) -> None:
        """After a source's step, which can have changed only its own row."""
        outputs = self._outputs.get(row, ())
        for change in self._store.take_changes():
            if isinstance(change, Placed):
                self._models.placed(row, change.position)
                for output in outputs:
                    output.placed(change)
            elif isinstance(change, Backfilled):
                for output in outputs:
                    output.backfilled(change)
            else:
                for output in outputs:
                    output.renumbered(change)
                if change.before is not None:
                    self._models.erased(row, change.first, change.before.newest)
        if self._store.is_filling(row):
            self._make_room(row, now)

    def admit(self, rows: Ints, positions: Ints) -> Ints:
        """Of some rows' next frames, the indices of those that every reader can take as a batch."""
        admitted = self._store.has_room(rows, positions)
        for output in self._concentrators:
            admitted &= output.is_in_time(rows, positions)
        return admitted.nonzero()[0]

    def announce_batch(self, rows: Ints, positions: Ints, now: float) -> None:
        """Frames that were admitted have been stored."""
        self._models.placed_many(rows, positions)
        for output in self._concentrators:
            output.placed_many(rows, now)

    def _make_room(self, row: Row, now: float) -> None:
        outputs = self.outputs_of(row)
        for output in outputs:
            output.make_room(row, now)
        unsent = min((output.needs_from(row) for output in outputs), default=math.inf)
        unread = self._models.make_room(row, min(unsent - 1, row.newest - row.reach // 2), now)
        self._store.release(row, min(unsent, unread))
