"""Whose clock a concentrated output keeps, and which of its sources are therefore placed by arrival."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from pdc_filter.conditioning.inputs.axis import TimeAxis
from pdc_filter.conditioning.inputs.epochs import Epoch
from pdc_filter.conditioning.inputs.store import Cells, Epochs, Row, SlotStore
from pdc_filter.conditioning.notices import Remark
from pdc_filter.recovery.channels import Mask


class OutputClock:
    """Follows the majority of the output's own synchronised sources, slot by slot, so that it leaps when they do.

    Attributes:
        skew_s: a slot's position less its timestamp.
        placed_by_arrival: the names of those sources.
    """

    def __init__(self, output: str, store: SlotStore, axis: TimeAxis, notify: Callable[[Remark], None]) -> None:
        self._output = output
        self._store = store
        self._axis = axis
        self._notify = notify
        self.skew_s = 0.0
        self._is_in_use = False
        self.placed_by_arrival: set[str] = set()

    def vote(self, cells: Cells, epochs: Epochs, is_live: Mask) -> None:
        """Take a slot that is about to leave, and set `skew_s` for it."""
        was_in_use, self._is_in_use = self._is_in_use, True
        agrees = epochs.skew_s == self.skew_s
        synced = self._store.synced[cells.rows]
        if agrees.all() or 2 * np.count_nonzero(agrees & cells.present & synced) > len(agrees):
            return
        rows = [self._store.row(number) for number in cells.rows.tolist()]
        placed = [row.epoch_at(position) for row, position in zip(rows, cells.positions.tolist(), strict=True)]
        # A source that has lost this slot still votes, but not against a leap second since which it has been silent.
        leaps_s = [
            epoch.first / rows[k].rate for k, epoch in enumerate(placed) if epoch and epoch.leap and cells.present[k]
        ]
        leapt_s = max(leaps_s, default=-math.inf)
        votes = [
            (epoch.skew_s, bool(synced[k]))
            for k, epoch in enumerate(placed)
            if epoch and (cells.present[k] or (is_live[k] and _has_kept_clock(rows[k], epoch, leapt_s)))
        ]
        is_kept = was_in_use and any(epoch and epoch.skew_s == self.skew_s for epoch in placed)
        chosen_s = self._axis.majority(votes, self.skew_s if is_kept else None)
        if chosen_s is not None:
            self.skew_s = chosen_s

    def by_arrival(self, epochs: Epochs) -> Mask | None:
        """(parts,) those that are not placed by timestamp, if any."""
        astray: Mask = (epochs.skew_s != self.skew_s) | epochs.loose
        return astray if np.count_nonzero(astray) else None

    def remark_on(self, names: Sequence[str], epochs: Epochs, present: Mask, by_arrival: Mask | None) -> None:
        """Say which sources have come to be placed by arrival, or ceased to be, as their frames show it."""
        if by_arrival is None and not self.placed_by_arrival:
            return
        now_astray = {} if by_arrival is None else {names[k]: k for k in (by_arrival & present).nonzero()[0].tolist()}
        for name in now_astray.keys() - self.placed_by_arrival:
            k = now_astray[name]
            fault = "does not fit its rate" if epochs.loose[k] else f"is {self.skew_s - epochs.skew_s[k]:+.2f} s off"
            message = f"the clock of {name} {fault}, so its blocks are placed by arrival (STAT bit 12)"
            self._notify(Remark(self._output, message))
            self.placed_by_arrival.add(name)
        for name in sorted(self.placed_by_arrival - now_astray.keys()):
            if name not in names:
                self.placed_by_arrival.remove(name)
            elif present[names.index(name)]:
                self._notify(Remark(self._output, f"the blocks of {name} are placed by timestamp again", warning=False))
                self.placed_by_arrival.remove(name)


def _has_kept_clock(row: Row, epoch: Epoch, leapt_s: float) -> bool:
    """Whether a source has gone on by this epoch's clock since others leapt, if they have."""
    return leapt_s == -math.inf or (row.newest >= leapt_s * row.rate and row.epochs[-1].skew_s == epoch.skew_s)
