"""Follows the outages of a stream, learns a relation for each, and answers from them.

- An outage is some columns of one PMU that were last measured at one slot. It opens when they are asked for, half a
  second into their gap, so a source that is merely late opens none.
- Its relation is learnt a step at a time in `housekeep`, at the pace that has it ready for the hand-over. If it is
  needed sooner, it is learnt then.
- From the hand-over, the short-gap estimate fades into this one, so there is no step.
- A witness in a short gap of its own testifies through its short-gap estimate. After that it is absent.
- An outage is kept until the slowest output can no longer ask about it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.channels import Channels, Floats, Ints, Kind, Mask, wrap
from pdc_filter.recovery.estimates import Estimate
from pdc_filter.recovery.history import LARGEST, NEVER, History
from pdc_filter.recovery.outage.batch import renumbered, stacked
from pdc_filter.recovery.outage.coarse import KEPT_S, CoarseHistory
from pdc_filter.recovery.outage.coordinates import ANGLES
from pdc_filter.recovery.outage.evidence import MOST_WITNESSES, Evidence, Layout
from pdc_filter.recovery.outage.limits import Limits
from pdc_filter.recovery.outage.relation import Relation, learn
from pdc_filter.recovery.outage.testimony import Panel, Testimony, convene, judge, jumps, usable

FADE_S = 1.0
STALE_S = 0.5  # a gap this long may become an outage, and its PMU is no longer a witness
REVIEW_S = 1.0
RELEARN_S = 0.75 * KEPT_S  # after this, too little of the history from before the outage is left
CACHED_SLOTS = 8  # outputs ask one after another, and not all for the same slot


class StandIn(NamedTuple):
    """A PMU that is being estimated from others.

    Attributes:
        bound_tve: the 95% bound of its best phasor, in percent TVE.
        witnesses: the numbers of the PMUs that it is estimated from, the weightiest first.
    """

    bound_tve: float
    witnesses: tuple[int, ...]


@dataclass(eq=False)
class _Outage:
    """Attributes:
    last: the slot at which `columns` were last measured.
    until: (columns,), the slot at which each was next measured, or NEVER.
    steps: how many steps of learning are left: 2 to gather evidence, 1 to learn from it.
    is_new: no attempt at learning has ended yet. Only the first is hurried when an estimate needs it.
    live_count: how many columns were live when evidence was last sought.
    jump_rad: the largest jump of a lone witness's angle, which has been searched for up to the slot `searched`.
    """

    pmu: int
    columns: Ints
    last: int
    until: Ints
    steps: int = 2
    is_new: bool = True
    live_count: int = 0
    evidence: Evidence | None = None
    relation: Relation | None = None
    panel: Panel | None = None
    jump_rad: float = 0.0
    searched: int = 0

    @property
    def witness_count(self) -> int:
        if self.relation is None or self.panel is None:
            return 0
        return int((self.relation.leading & self.panel.present[ANGLES]).sum())


class _Batch(NamedTuple):
    """The outages that have a relation, with their arrays stacked."""

    outages: list[_Outage]
    relations: Relation
    panels: Panel
    last: Ints


class Outages:
    """Stands between a model's caller and its short-gap method. Slots are those of `history`.

    Args:
        short: estimates for gaps of up to `hand_over_s` + `FADE_S`, and of up to `limits.gap_s`.
        lag: how many slots behind the newest a call may be.

    Attributes:
        failures: how often the arithmetic of learning failed.
    """

    def __init__(
        self,
        channels: Channels,
        history: History,
        short: Callable[[int, Ints], Estimate],
        limits: Limits,
        hand_over_s: float,
        lag: int,
    ) -> None:
        self.failures = 0
        self._channels, self._history, self._short, self._limits, self._lag = channels, history, short, limits, lag
        self._hand_over = hand_over_s * channels.rate
        self._fade_slots = FADE_S * channels.rate
        self._stale = max(1, round(STALE_S * channels.rate))
        self._layout = Layout(channels)
        self._coarse = CoarseHistory(channels)
        self._last = np.full(len(channels), -NEVER)
        self._away = np.zeros(len(channels), bool)  # in an outage, and not yet back
        self._outages: list[_Outage] = []
        self._batch: _Batch | None = None
        self._found: dict[int, Estimate] = {}
        self._asked = self._reviewed = -NEVER

    def put(self, slot: int, values: Floats, start: int, unsynced: Mask | None) -> None:
        self._coarse.put(slot, values, start, unsynced)
        span, measured = slice(start, start + len(values)), abs(values) < LARGEST
        np.maximum(self._last[span], slot, out=self._last[span], where=measured)
        if not self._outages:
            return
        self._found.pop(slot, None)
        back = measured & self._away[span]
        if back.any():
            self._note_return(slot, set(self._channels.pmu[span][back].tolist()))

    def estimate(self, slot: int, columns: Ints) -> Estimate:
        """As `Model.estimate`."""
        self._asked = max(self._asked, min(slot, self._history.newest + self._stale))
        values, bounds, age = self._recall(slot, columns)
        wanted = np.flatnonzero(np.isnan(values) | (age < self._hand_over + self._fade_slots))
        if len(wanted):
            short = self._short(slot, columns[wanted])
            unknown = age[wanted] == NEVER
            if self._open(slot, columns[wanted[unknown]], short.age[unknown]):
                values, bounds, age = self._recall(slot, columns)
            age[wanted[unknown]] = short.age[unknown]
            long = Estimate(values[wanted], bounds[wanted], age[wanted])
            values[wanted], bounds[wanted] = self._fade(columns[wanted], short, long)
        refused = ~self._allowed(columns, bounds, age)
        values[refused] = bounds[refused] = np.nan
        return Estimate(values, bounds, age)

    def housekeep(self, slot: int, elapsed: int) -> None:
        if slot - self._reviewed >= REVIEW_S * self._channels.rate:
            self._reviewed = slot
            self._review(slot)
        learning = [outage for outage in self._outages if outage.steps]
        if not learning:
            return
        due = min(outage.last for outage in learning) + self._hand_over
        slots_left = due - self._now if due > self._now else REVIEW_S * self._channels.rate
        steps = math.ceil(sum(outage.steps for outage in learning) * min(elapsed / slots_left, 1))
        for outage in learning:
            while steps and outage.steps:
                self._learn_a_step(outage)
                steps -= 1

    def stand_ins(self) -> dict[int, StandIn]:
        """As `Model.stand_ins`, at the latest slot that was asked for."""
        away = [o for o in self._outages if o.relation and o.last + self._hand_over < self._now < o.until.max()]
        if not away:
            return {}
        everything = np.arange(len(self._channels))
        _, bounds, age = self._recall(self._now, everything)
        given = self._allowed(everything, bounds, age) & (self._channels.kind < Kind.FREQ) & ~np.isnan(bounds)
        found = {}
        for outage in away:
            filled = outage.columns[given[outage.columns]]
            if len(filled) and outage.relation and outage.panel:
                witnesses = outage.relation.witnesses(outage.panel.weights)
                found[outage.pmu] = StandIn(float(bounds[filled].min()), witnesses)
        return found

    def adopt(self, old: "Outages", new_columns: Ints, old_columns: Ints) -> None:
        """Take over the history, the outages and their relations. A witness that has left is absent from now on."""
        self._coarse.adopt(old._coarse, new_columns, old_columns)
        self._last[new_columns], self._away[new_columns] = old._last[old_columns], old._away[old_columns]
        self._asked = old._asked
        new_column = np.full(len(old._channels) + 1, -1)
        new_column[old_columns] = new_columns
        for was in old._outages:
            stays = new_column[was.columns] >= 0
            if not stays.any():
                continue
            lost = new_column[was.columns[stays]]
            outage = _Outage(int(self._channels.pmu[lost[0]]), lost, was.last, was.until[stays], 2 * bool(was.steps))
            outage.is_new = was.is_new
            outage.jump_rad, outage.searched = was.jump_rad, was.searched
            if was.relation:
                relation = renumbered(was.relation, new_column)
                pmu = np.append(self._channels.pmu, -1)[relation.live.columns].reshape(-1, 2).max(1)
                outage.relation = relation._replace(pmu=np.repeat(pmu, 2)[None].clip(0))
                outage.panel = was.panel
            self._outages.append(outage)

    @property
    def _now(self) -> int:
        """The slot that the outputs have reached."""
        return max(self._asked, self._history.newest - self._lag)

    def _allowed(self, columns: Ints, bounds: Floats, age: Ints) -> Mask:
        age_s, limits = (age - 1e-6) / self._channels.rate, self._limits
        allowed: Mask = age_s <= limits.gap_s
        if not allowed.all():
            allowed |= (age_s <= limits.outage_s) & limits.vouched(self._channels, columns, bounds)
        return allowed

    def _fade(self, columns: Ints, short: Estimate, long: Estimate) -> tuple[Floats, Floats]:
        """The short-gap estimate until the hand-over, or where there is no other; then less and less of it."""
        values, bounds, age = long
        share = np.clip(1 - (age - self._hand_over) / self._fade_slots, 0, 1)
        alone = np.isnan(values) | (share == 1)
        if alone.all():
            return short.values, short.bounds
        is_angle, is_magnitude = self._channels.is_angle[columns], self._channels.is_magnitude[columns]
        apart = np.nan_to_num(short.values - values)
        moved = share * np.where(is_angle, wrap(apart), apart)
        values = np.where(is_angle, wrap(values + moved), values + moved)
        added = np.zeros(len(self._channels) + 1)
        added[columns] = moved / np.where(is_magnitude, values + 1e-30, 1) * np.where(is_angle | is_magnitude, 100, 1)
        bounds = bounds + np.hypot(added[columns], added[self._channels.partner[columns]])
        return np.where(alone, short.values, values), np.where(alone, short.bounds, bounds)

    # Opening and closing

    def _open(self, slot: int, columns: Ints, age: Ints) -> bool:
        """Open outages for those of these columns, which are in none, whose gaps are long enough. Whether any was."""
        long = (age > self._stale) & (age <= self._limits.longest_s * self._channels.rate + 1)
        groups: dict[tuple[int, int], list[int]] = {}
        for column, last in zip(columns[long].tolist(), (slot - age[long]).tolist(), strict=True):
            groups.setdefault((last, int(self._channels.pmu[column])), []).append(column)
        for (last, pmu), group in sorted(groups.items()):
            lost = np.unique(group)
            until = np.full(len(lost), NEVER)
            back = self._last[lost] > slot
            if back.any():
                until[back] = np.minimum(slot + self._history.distance(slot, lost[back], 1), self._last[lost[back]])
            self._away[lost[~back]] = True
            self._outages.append(_Outage(pmu, lost, last, until, searched=last))
        if groups:
            self._changed()
        return bool(groups)

    def _note_return(self, slot: int, pmus: set[int]) -> None:
        """These PMUs, which were away, have values at this slot. That ends an outage, unless it is from before."""
        measured = ~np.isnan(self._history.row(slot))
        for outage in (outage for outage in self._outages if outage.pmu in pmus):
            back = measured[outage.columns] & (outage.until == NEVER)
            if slot > outage.last and back.any():
                outage.until[back] = slot
                self._away[outage.columns[back]] = False
                outage.steps *= bool(outage.until.max() > outage.last + self._hand_over)
                self._changed()

    def _review(self, slot: int) -> None:
        """Forget outages that are over, open those that nobody has asked about, and look for better witnesses."""
        rate = self._channels.rate
        kept = [outage for outage in self._outages if outage.until.max() >= slot - self._lag]
        if len(kept) < len(self._outages):
            self._outages = kept
            self._changed()
        silent = np.flatnonzero(~self._away & (self._last < slot - self._lag - self._hand_over))
        self._open(slot, silent, slot - self._last[silent])
        live_count = int(self._live(-NEVER).sum())
        for outage in self._outages:
            age_s = (self._now - outage.last) / rate
            if age_s > self._limits.longest_s + 1 + self._lag / rate and outage.relation:
                outage.relation = outage.panel = None
                self._changed()
            may_gain = outage.live_count != live_count and outage.witness_count < MOST_WITNESSES / 2
            if may_gain and age_s < min(RELEARN_S, self._limits.longest_s) and outage.until.max() == NEVER:
                outage.steps = outage.steps or 2

    def _changed(self) -> None:
        self._batch = None
        self._found.clear()

    # Learning

    def _live(self, after: int) -> Mask:
        """The columns that are being measured, and have been since this slot, with a good clock."""
        recent = self._now - self._stale
        unsynced = self._channels.is_angle & (self._history.unsynced_at >= recent)
        live: Mask = (self._last >= recent) & (self._last > after) & ~unsynced
        return live

    def _learn_a_step(self, outage: _Outage) -> None:
        if outage.steps == 2:
            outage.live_count = int(self._live(-NEVER).sum())
            evidence = self._gather(outage)
            if evidence and evidence.witness_count > outage.witness_count:
                outage.evidence, outage.steps = evidence, 1
            else:
                outage.steps, outage.is_new = 0, False
            return
        assert outage.evidence
        evidence, outage.evidence = outage.evidence, None
        outage.steps, outage.is_new = 0, False
        try:
            relation = learn(evidence, self._channels)
            outage.relation, outage.panel = relation, convene(relation, relation.live.columns >= 0)
        except np.linalg.LinAlgError:
            self.failures += 1
        self._changed()

    def _gather(self, outage: _Outage) -> Evidence | None:
        live = self._live(outage.last + self._stale // 2)
        slots = self._coarse.slots_within(-NEVER, outage.last - 1)
        if not live.any() or not len(slots):
            return None
        if outage.last >= self._history.oldest:
            unsynced = self._channels.is_angle & (self._history.unsynced_at >= outage.last)
            edge = np.where(unsynced, np.nan, self._history.row(outage.last))
        else:
            edge = self._coarse.read(slots[-1:], np.arange(len(self._channels)))[0].astype(float)
        return self._layout.gather(self._coarse, slots, edge, outage.columns, live)

    # Answering

    def _recall(self, slot: int, columns: Ints) -> Estimate:
        """What the outages say of these columns. One that is in none has NaN, and the age NEVER."""
        if not self._outages:
            return Estimate(np.full(len(columns), np.nan), np.full(len(columns), np.nan), np.full(len(columns), NEVER))
        found = self._at(slot)
        return Estimate(found.values[columns], found.bounds[columns], found.age[columns])

    def _at(self, slot: int) -> Estimate:
        """`_recall` for every column, and a spare one."""
        if slot not in self._found:
            found = self._work_out(slot)
            if len(self._found) >= CACHED_SLOTS:
                del self._found[next(iter(self._found))]
            self._found[slot] = found
        return self._found[slot]

    def _work_out(self, slot: int) -> Estimate:
        width = len(self._channels) + 1
        found = Estimate(np.full(width, np.nan), np.full(width, np.nan), np.full(width, NEVER))
        row, is_due = np.append(self._history.row(slot), np.nan), False
        for outage in self._outages:
            if slot > outage.last:
                found.age[outage.columns[slot < outage.until]] = slot - outage.last
            if slot > outage.last + self._hand_over:
                while outage.steps and outage.is_new:
                    self._learn_a_step(outage)
                is_due |= outage.relation is not None
        found.age[~np.isnan(row)] = NEVER
        if not is_due:
            return found
        batch, testimony = self._hear(slot, row)
        since_s = (slot - batch.last) / self._channels.rate
        finding = judge(batch.relations, batch.panels, testimony, since_s, np.full(since_s.shape, np.inf))
        columns = batch.relations.lost_columns
        applies = found.age[columns] == slot - batch.last
        found.values[columns[applies]], found.bounds[columns[applies]] = (
            finding.values[applies],
            finding.bounds[applies],
        )
        return found

    def _hear(self, slot: int, row: Floats) -> tuple[_Batch, Testimony]:
        """The witnesses' values at this slot, and the batch with panels of just those that have one."""
        batch = self._batch = self._batch or self._stack()
        relations, columns = batch.relations, batch.relations.live.columns
        bounds, age = np.zeros(len(row)), np.where(np.isnan(row), NEVER, 0)
        heard = np.zeros(len(row), bool)
        heard[columns] = heard[relations.freq.columns] = heard[relations.dfreq.columns] = True
        missing = np.flatnonzero((heard & (age > 0))[:-1])
        if len(missing):
            row[missing], bounds[missing], age[missing] = self._short(slot, missing)
        unsynced = self._channels.is_angle & (self._history.unsynced_at >= slot - age[:-1])
        age[:-1][unsynced] = NEVER
        age[np.isnan(row)] = NEVER

        # If all of an outage's witnesses are in a gap, the freshest still testify, and their own bound is passed on.
        freshest = np.where(relations.leading, age[columns[ANGLES]], NEVER).min(-1, keepdims=True)
        oldest = np.minimum(freshest + self._stale, NEVER - 1)
        present = usable(relations, age[columns] <= oldest)
        self._convene(batch, present)
        anchoring = relations.leading & present[ANGLES]
        nearness = relations.nearness * anchoring
        doubt = (nearness * np.nan_to_num(bounds[columns[ANGLES]])).sum(-1, keepdims=True)
        doubt /= 100 * nearness.sum(-1, keepdims=True) + 1e-30
        for place in np.flatnonzero(anchoring.sum(-1) == 1):
            doubt[place] += self._jump(batch.outages[place], slot, columns[ANGLES][place][anchoring[place]])
        freq, dfreq = (
            np.where(age[part.columns] <= oldest, row[part.columns], np.nan)
            for part in (relations.freq, relations.dfreq)
        )
        return batch, Testimony(np.where(present, row[columns], np.nan), doubt, freq, dfreq)

    def _stack(self) -> _Batch:
        ready = [(o, o.relation, o.panel) for o in self._outages if o.relation and o.panel]
        outages = [outage for outage, _, _ in ready]
        last = np.array([outage.last for outage in outages]).reshape(-1, 1, 1)
        return _Batch(outages, stacked([part[1] for part in ready]), stacked([part[2] for part in ready]), last)

    def _convene(self, batch: _Batch, present: Mask) -> None:
        """Give a new panel to each outage whose witnesses have come or gone."""
        for place in np.flatnonzero((present != batch.panels.present).any(-1)):
            outage = batch.outages[place]
            assert outage.relation
            outage.panel = convene(outage.relation, present[place][:, : outage.relation.live.columns.size])
            for whole, part in zip(batch.panels, outage.panel, strict=True):
                whole[place, : part.shape[0], : part.shape[1]] = part

    def _jump(self, outage: _Outage, slot: int, column: Ints) -> float:
        first = max(min(outage.searched, slot) - 2 * self._stale, self._history.oldest)
        slots = np.arange(first, slot + 1)
        found = jumps(slots, self._history.window(first, len(slots), column)[:, 0])
        outage.jump_rad = max(outage.jump_rad, found.max(initial=0))
        outage.searched = slot
        return outage.jump_rad
