"""What a live filter would make of each PMU's loss, worked out for many slots at once."""

from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.channels import Channels, Floats, Ints
from pdc_filter.recovery.finishing.bounds import Bounds
from pdc_filter.recovery.neighbourhood import Neighbourhood
from pdc_filter.recovery.outage.bridges import Span, follow_witnesses
from pdc_filter.recovery.outage.coarse import CoarseHistory
from pdc_filter.recovery.outage.relation import learn
from pdc_filter.recovery.outage.witnesses import FRESH_S, Layout


class Rehearsed(NamedTuple):
    """`values` and `bounds` are (slots, channels), and NaN but for the lost PMU.

    Where no two sites agree, the bound is the widest.
    """

    values: Floats
    bounds: Floats
    witnesses: tuple[int, ...]


class Rehearsal:
    """Learns from `before`, (slots, channels), whose rows are the slots from 0."""

    def __init__(self, channels: Channels, before: Floats) -> None:
        self._channels, self._before = channels, before
        self._neighbourhood = Neighbourhood(channels)
        self._layout, self._coarse = Layout(self._neighbourhood), CoarseHistory(channels)
        barred = self._neighbourhood.barred_in_recording(before)
        for slot in range(0, len(before), self._coarse.stride):
            self._coarse.put(slot, before[slot], barred=None if barred is None else barred[slot])

    def without(self, pmu: int, slots: Ints, values: Floats) -> Rehearsed | None:
        """Estimate one PMU at some later slots from the others' `values`. None if no relation can be learnt."""
        channels = self._channels
        columns = np.flatnonzero(channels.pmu == pmu)
        measured = np.isfinite(self._before[:, columns]).sum(1)
        if not measured.any():
            return None
        last = int(np.flatnonzero(measured == measured.max())[-1])
        early = values[slots <= slots[0] + FRESH_S * channels.rate]
        live = np.isfinite(early).any(0) & (channels.pmu != pmu)
        history = self._coarse.slots_within(0, last - 1)
        training = self._layout.gather(self._coarse, history, self._before[last], columns, live)
        if training is None:
            return None
        relation = learn(training, channels)
        found = Rehearsed(
            np.full(values.shape, np.nan), np.full(values.shape, np.nan), relation.witnesses(relation.weights)
        )
        if (barred := self._neighbourhood.barred_in_recording(values)) is not None:
            values = np.where(barred, np.nan, values)
        answer = follow_witnesses(Span(relation, last), columns, channels, slots, values)
        found.values[:, columns] = answer.values
        is_doubted = ~answer.is_agreed & ~np.isnan(answer.values)
        found.bounds[:, columns] = np.where(is_doubted, Bounds(channels).widest[columns], answer.bounds)
        return found
