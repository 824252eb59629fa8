"""Withholds PMUs from the live filter's own model, to see how it stands in for them.

One model learns the recording up to the start of the outage. Each try then takes over its history, as a reload does,
and is given the later slots without the PMUs withheld. Only a few slots a second are given, which keeps it quick.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.channels import Channels, Floats, Ints
from pdc_filter.recovery.finishing.bounds import WIDEST_TVE
from pdc_filter.recovery.finishing.limits import Limits
from pdc_filter.recovery.model import Model
from pdc_filter.recovery.outage.streaming import STALE_S

_STEP_S = 0.8 * STALE_S  # any longer, and the other PMUs would seem to be away too


class Withheld(NamedTuple):
    """`values` and `bounds` are (asked, columns), and NaN where no two sites agree. `witnesses` is by PMU."""

    columns: Ints
    values: Floats
    bounds: Floats
    witnesses: dict[int, tuple[int, ...]]


def slots_of_outage(values: Floats, rate: float, start: int, length: int) -> Ints:
    """The slots to give, up to its last. A frame that the recording lacks gives way to the one before."""
    step = max(int(_STEP_S * rate) - 1, 1)
    received = start + np.flatnonzero(np.isfinite(values[start : start + length]).any(axis=1))
    places = received.searchsorted(np.arange(start + length - 1, start - 1, -step), side="right") - 1
    return np.unique(received[places[places >= 0]])


class Withholding:
    """`values` is (slots, channels), NaN where missing. Its rows are the slots from 0."""

    def __init__(self, channels: Channels, values: Floats, limits: Limits) -> None:
        self._channels = channels
        self._values = values
        self._limits = limits
        self._learnt = self._new_model()
        self._start = 0

    def learn_until(self, start: int) -> None:
        """Outages begin at this slot from now on. It only goes forward."""
        for slot in range(self._start, start):
            self._learnt.put(slot, self._values[slot])
            self._learnt.housekeep(slot)
        self._start = start

    def without(self, pmus: Sequence[int], slots: Ints, asked: Ints) -> Withheld:
        """Give these slots, and estimate those of them that are `asked`. No bound is too wide here."""
        everything = np.arange(len(self._channels))
        columns = np.flatnonzero(np.isin(self._channels.pmu, pmus))
        model = self._new_model()
        model.adopt(self._learnt, everything, everything)
        values, bounds = np.full((2, len(asked), len(columns)), np.nan)
        witnesses: dict[int, tuple[int, ...]] = {}
        rows = {slot: row for row, slot in enumerate(asked.tolist())}
        for slot in slots.tolist():
            given = self._values[slot].copy()
            given[columns] = np.nan
            model.put(slot, given)
            if (row := rows.get(slot)) is None:
                continue
            values[row], bounds[row], _ = model.estimate(slot, columns)
            if len(witnesses) < len(pmus) and not row & (row + 1):  # ever more seldom, as it costs an estimate
                witnesses = {pmu: found.witnesses for pmu, found in model.stand_ins().items() if pmu in pmus}
        return Withheld(columns, values, bounds, witnesses)

    def _new_model(self) -> Model:
        return Model(self._channels, reach_s=self._limits.gap_s, outage_s=self._limits.outage_s + 1, max_tve=WIDEST_TVE)
