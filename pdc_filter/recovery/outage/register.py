"""Which outages a stream has, and when each began and ended.

An outage is some columns of one PMU that were last measured at one slot. It is kept until the slowest output can no
longer ask about it, so a column may be in several, one after another.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pdc_filter.recovery.channels import Floats, Ints, Mask
from pdc_filter.recovery.history import LARGEST, NEVER, History
from pdc_filter.recovery.neighbourhood import Neighbourhood
from pdc_filter.recovery.outage.batch import renumbered
from pdc_filter.recovery.outage.coordinates import ANGLES
from pdc_filter.recovery.outage.relation import Relation
from pdc_filter.recovery.outage.weighting import Weighting, weigh
from pdc_filter.recovery.outage.witnesses import TrainingData, by_pmu

LEARNING_STEPS = 2  # one gathers the training data, and one learns from it


@dataclass(eq=False)
class Outage:
    """One outage of a stream, and what has been learnt for it.

    Attributes:
        last: the slot at which `columns` were last measured.
        until: (columns,), the slot at which each was next measured, or NEVER.
        dead: (columns,), what each read at `last` if its line was dead, and otherwise NaN.
        steps: how many steps of learning are left.
        is_new: no attempt at learning has ended yet. Only the first is hurried when an estimate needs it.
        live_count: how many columns were live when witnesses were last sought.
    """

    pmu: int
    columns: Ints
    last: int
    until: Ints
    dead: Floats
    steps: int = LEARNING_STEPS
    is_new: bool = True
    live_count: int = 0
    training: TrainingData | None = None
    relation: Relation | None = None
    weighting: Weighting | None = None

    @property
    def end(self) -> int:
        return int(self.until.max())

    @cached_property
    def has_dead_line(self) -> bool:
        return not np.isnan(self.dead).all()

    @property
    def witness_count(self) -> int:
        if self.relation is None or self.weighting is None:
            return 0
        return int((self.relation.leading & self.weighting.present[ANGLES]).sum())


class Register:
    """Slots are those of `history`. Methods that return a bool say whether they changed any outage.

    Attributes:
        last: (channels,), the newest slot at which each column was measured.
    """

    def __init__(self, neighbourhood: Neighbourhood, history: History) -> None:
        self._neighbourhood = neighbourhood
        channels = neighbourhood.channels
        self._channels, self._history = channels, history
        self.last = np.full(len(channels), -NEVER)
        self._away = np.zeros(len(channels), bool)  # in an outage, and not yet back
        self._outages: list[Outage] = []

    def __iter__(self) -> Iterator[Outage]:
        return iter(self._outages)

    def __len__(self) -> int:
        return len(self._outages)

    def put(self, slot: int, values: Floats, start: int) -> bool:
        """Note what has been put into the history. A measurement ends an outage, unless it is from before it."""
        span, measured = slice(start, start + len(values)), abs(values) < LARGEST
        np.maximum(self.last[span], slot, out=self.last[span], where=measured)
        if not self._outages or not (back := measured & self._away[span]).any():
            return False
        pmus, row = set(self._channels.pmu[span][back].tolist()), self._history.row(slot)
        for outage in self._outages:
            if outage.pmu in pmus and slot > outage.last:
                ended = ~np.isnan(row[outage.columns]) & (outage.until == NEVER)
                outage.until[ended] = slot
                self._away[outage.columns[ended]] = False
        return True

    def open(self, slot: int, columns: Ints, age: Ints) -> bool:
        """These columns, which are in no outage at this slot, were last measured `age` slots before it."""
        dead: dict[int, Floats] = {}
        for last, lost in by_pmu(self._channels, columns, slot - age):
            if last not in dead:
                row = self._history.row(last)
                dead[last] = np.where(self._neighbourhood.dead(row), row, np.nan)
            until, back = np.full(len(lost), NEVER), self.last[lost] > slot
            if back.any():
                until[back] = np.minimum(slot + self._history.distance(slot, lost[back], 1), self.last[lost[back]])
            self._away[lost[~back]] = True
            self._outages.append(Outage(int(self._channels.pmu[lost[0]]), lost, last, until, dead[last][lost]))
        return bool(len(columns))

    def unnoticed(self, before: float) -> Ints:
        """The columns that were last measured before this slot, and are in no outage."""
        return np.flatnonzero(~self._away & (self.last < before))

    def forget(self, before: int) -> bool:
        """Drop the outages that had ended before this slot."""
        count = len(self._outages)
        self._outages = [outage for outage in self._outages if outage.end >= before]
        return len(self._outages) < count

    def ages(self, slot: int, missing: Mask) -> Ints:
        """Slots since each `missing` column was measured, if it is in an outage at this slot. Otherwise NEVER."""
        age = np.full(len(missing), NEVER)
        for outage in self._outages:
            if slot > outage.last:
                age[outage.columns[slot < outage.until]] = slot - outage.last
        return np.where(missing, age, NEVER)

    def adopt(self, old: "Register", new_columns: Ints, old_columns: Ints) -> None:
        """Take over the outages and their relations. A witness that has left the group is absent from now on."""
        self.last[new_columns] = old.last[old_columns]
        self._away[new_columns] = old._away[old_columns]
        new_column = np.full(len(old._channels) + 1, -1)
        new_column[old_columns] = new_columns
        owner = np.append(self._channels.pmu, 0)
        for was in old._outages:
            stays = new_column[was.columns] >= 0
            if not stays.any():
                continue
            lost = new_column[was.columns[stays]]
            outage = replace(was, pmu=int(owner[lost[0]]), columns=lost, until=was.until[stays], training=None)
            outage.dead = was.dead[stays]
            outage.steps = LEARNING_STEPS * bool(was.steps)
            if was.relation:
                site = self._neighbourhood.neighbours_of(outage.pmu)
                relation = renumbered(was.relation, np.where(site[owner[new_column]] < 0, -1, new_column))
                pmu = np.repeat(owner[relation.live.columns.reshape(-1, 2).max(1)], 2)[None]
                outage.relation = relation._replace(pmu=pmu, site=site[pmu])
                outage.weighting = weigh(outage.relation, relation.live.columns >= 0)
            self._outages.append(outage)
