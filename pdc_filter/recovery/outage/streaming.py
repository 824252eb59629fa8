"""Follows the outages of a stream, and answers for them."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.channels import Channels, Floats, Ints, Kind, wrap
from pdc_filter.recovery.estimates import Estimate
from pdc_filter.recovery.history import NEVER, History

HAND_OVER_S = 2.0
LEARNT_S = 10.0


class StandIn(NamedTuple):
    """A PMU that is being estimated from others.

    Attributes:
        bound_tve: the 95% bound of its best phasor, in percent TVE.
        witnesses: the numbers of the PMUs that it is estimated from, the weightiest first.
    """

    bound_tve: float
    witnesses: tuple[int, ...]


@dataclass
class _Tie:
    """A column keeps its last value, and an angle its distance from `witness`."""

    last: int
    witness: int
    offset: float
    wander: float


class Outages:
    def __init__(self, channels: Channels, history: History) -> None:
        self._channels, self._history = channels, history
        self._ties: dict[int, _Tie] = {}
        self.stand_ins: dict[int, StandIn] = {}

    def adopt(self, old: "Outages", new_columns: Ints, old_columns: Ints) -> None:
        moved = dict(zip(old_columns.tolist(), new_columns.tolist(), strict=True))
        for column, tie in old._ties.items():
            if column in moved and tie.witness in moved:
                self._ties[moved[column]] = _Tie(tie.last, moved[tie.witness], tie.offset, tie.wander)

    def estimate(self, slot: int, columns: Ints, short: Estimate) -> Estimate:
        channels, row = self._channels, self._history.row(slot)
        values, bounds, age = short.values.copy(), short.bounds.copy(), short.age.copy()
        self.stand_ins = {}
        for place in np.flatnonzero(age > HAND_OVER_S * channels.rate):
            column = int(columns[place])
            tie = self._ties.get(column)
            if age[place] < NEVER // 4 and (tie is None or tie.last != slot - age[place]):
                tie = self._learn(column, slot - int(age[place]), row)
            if tie is None or math.isnan(row[tie.witness]):
                continue
            self._ties[column], age[place] = tie, slot - tie.last
            values[place] = wrap(row[tie.witness] + tie.offset) if channels.is_angle[column] else tie.offset
            bounds[place] = 300 * tie.wander * math.sqrt(1 + age[place] / channels.rate / LEARNT_S)
            if channels.kind[column] == Kind.V_ANGLE:
                witnesses = (int(channels.pmu[tie.witness]),)
                self.stand_ins[int(channels.pmu[column])] = StandIn(float(bounds[place]), witnesses)
        return Estimate(values, bounds, age)

    def _learn(self, column: int, last: int, row: Floats) -> _Tie | None:
        channels, count = self._channels, math.ceil(LEARNT_S * self._channels.rate)
        past = self._history.window(last - count + 1, count)
        live = np.flatnonzero((channels.kind == Kind.V_ANGLE) & ~np.isnan(row + past[-1]))
        angles = np.flatnonzero(channels.is_angle & (channels.pmu == channels.pmu[column]))
        if not len(live) or not len(angles):
            return None
        angle = column if channels.is_angle[column] else channels.partner[column]
        apart = past[:, [angle if angle >= 0 else angles[0]]] - past[:, live]
        wander = np.sqrt(np.nanmean(wrap(apart - apart[-1]) ** 2, axis=0))
        best = int(np.nan_to_num(wander, nan=np.inf).argmin())
        offset = apart[-1, best] if channels.is_angle[column] else past[-1, column]
        return _Tie(last, int(live[best]), float(offset), float(wander[best]))
