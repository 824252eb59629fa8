"""The published predictor, run on a stream."""

import numpy as np

from pdc_filter.recovery.channels import Channels, Floats, Ints, wrap
from pdc_filter.recovery.estimates import Guess
from pdc_filter.recovery.history import History
from pdc_filter.recovery.hold import RotatingHold
from pdc_filter.recovery.published import PublishedPredictor, reference_column


class Published(RotatingHold):
    """The published predictor. Rotating hold supplies its bounds, and stands in where it has no answer."""

    def __init__(self, channels: Channels, history: History, reach: int, predictor: PublishedPredictor) -> None:
        super().__init__(channels, history, reach)
        self._channels, self._predictor = channels, predictor

    def guess(self, slot: int, columns: Ints) -> Guess:
        held = super().guess(slot, columns)
        first = slot - self._predictor.window
        past = self._history.window(first, self._predictor.window)
        seen = ~np.isnan(past)
        if not seen.any() or not self._top - self._history.capacity < first < self._done:
            return held
        past[0] = np.where(seen[0], past[0], self._carried(first, reference_column(seen, self._channels)))
        values = self._predictor.predict(past)[columns]
        self.rank = self._predictor.rank
        values = np.where(np.isfinite(values), values, held.values)
        apart = values - held.values
        return Guess(values, held.spread + abs(np.where(self._angle[columns], wrap(apart), apart)) / 2, held.age)

    def _carried(self, slot: int, reference: int | None) -> Floats:
        """Each channel's last measurement, brought forward to `slot`. Angles keep their place against the reference."""
        size = self._history.capacity
        carried, anchor = self._filled[slot % size], self._anchor[slot % size]
        if reference is not None:
            then = self._history.at(anchor, np.arange(len(anchor))) - self._filled[anchor % size, reference]
            relative = then + carried[reference]
            carried = np.where(self._angle & ~np.isnan(relative), relative, carried)
        return np.where(self._angle, wrap(carried), carried)
