"""The shared models: one for each reporting rate and nominal frequency that any source has."""

import math
from collections.abc import Callable

from pdc_filter.conditioning.frames.stream import Stream
from pdc_filter.conditioning.inputs.store import Row, SlotStore
from pdc_filter.conditioning.models.shared_model import Health, SharedModel
from pdc_filter.conditioning.notices import Notice
from pdc_filter.conditioning.plan import RepairPlan
from pdc_filter.recovery.channels import Ints
from pdc_filter.recovery.effort import Effort


class Models:
    """Keeps each source in the model that suits its configuration."""

    def __init__(self, store: SlotStore, notify: Callable[[Notice], None]) -> None:
        self._store = store
        self._notify = notify
        self.plan = RepairPlan()
        self._lag_s = 0.0
        self._effort = Effort.FULL
        self._models: dict[tuple[float, float], SharedModel] = {}
        self._of_row: dict[Row, SharedModel] = {}
        self._past_failures = 0

    @property
    def failures(self) -> int:
        return self._past_failures + sum(model.failures for model in self._models.values())

    def retune(self, plan: RepairPlan, lag_s: float, now: float) -> None:
        self.plan = plan
        self._lag_s = lag_s
        for model in self._models.values():
            model.retune(plan, lag_s, now)

    def spend(self, effort: Effort) -> None:
        self._effort = effort
        for model in self._models.values():
            model.spend(effort)

    def for_stream(self, stream: Stream) -> SharedModel | None:
        return self._models.get(_key(stream))

    def follow(self, row: Row, stream: Stream | None, now: float) -> None:
        """Model a source by this configuration from now on; with None, not at all."""
        if stream is not None and not len(stream.channels):
            stream = None
        old = self._of_row.get(row)
        if old is not None and (stream is None or self.for_stream(stream) is not old):
            self._of_row.pop(row).dismiss(row, now)
            if old.is_empty:
                self._past_failures += old.failures
                self._models = {key: model for key, model in self._models.items() if model is not old}
        if stream is not None:
            if (model := self.for_stream(stream)) is None:
                model = self._models[_key(stream)] = SharedModel(self._store, stream.channels.rate, self._notify)
                model.retune(self.plan, self._lag_s, now)
                model.spend(self._effort)
            self._of_row[row] = model
            model.admit(row, stream, now)

    def placed(self, row: Row, position: int) -> None:
        if model := self._of_row.get(row):
            model.placed(row, position)

    def placed_many(self, rows: Ints, positions: Ints) -> None:
        for model in self._models.values():
            model.placed_many(rows, positions)

    def erased(self, row: Row, first: int, last: int) -> None:
        """A source's frames at these positions are gone, and others will take their places."""
        if model := self._of_row.get(row):
            model.erased(row, first, last)

    def make_room(self, row: Row, upto: float, now: float) -> float:
        """Have a source's frames read up to this position. Returns the oldest that may still be unread."""
        model = self._of_row.get(row)
        return model.make_room(upto, now) if model else math.inf

    def housekeep(self, now: float) -> None:
        for model in self._models.values():
            model.housekeep(now)

    def finish(self) -> None:
        for model in self._models.values():
            model.finish()

    def health(self) -> dict[str, Health]:
        """By source."""
        return {name: found for model in self._models.values() for name, found in model.health().items()}


def _key(stream: Stream) -> tuple[float, float]:
    return stream.channels.rate, stream.channels.nominal_hz
