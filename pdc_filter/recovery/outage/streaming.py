"""Follows the outages of a stream, learns a relation for each, and answers from them.

- An outage opens when its columns are asked for, half a second into their gap, so a source that is merely late
  opens none.
- Its relation is learnt a step at a time in `housekeep`, at the pace that has it ready for the hand-over. If it is
  needed sooner, it is learnt then.
- From the hand-over, the short-gap estimate fades into this one, so there is no step unless the two disagree.
"""

import math
from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.channels import Floats, Ints, Kind, Mask, wrap
from pdc_filter.recovery.estimates import Estimate
from pdc_filter.recovery.finishing.bounds import Bounds, in_range
from pdc_filter.recovery.finishing.limits import Limits
from pdc_filter.recovery.finishing.quorum import allowed_share
from pdc_filter.recovery.finishing.stand_ins import Answer, Bounded, limit, settle
from pdc_filter.recovery.history import NEVER, History
from pdc_filter.recovery.neighbourhood import Neighbourhood
from pdc_filter.recovery.outage.coarse import KEPT_S, CoarseHistory
from pdc_filter.recovery.outage.joint import JointEstimator, ShortGaps
from pdc_filter.recovery.outage.register import LEARNING_STEPS, Outage, Register
from pdc_filter.recovery.outage.relation import learn
from pdc_filter.recovery.outage.weighting import weigh
from pdc_filter.recovery.outage.witnesses import MOST_WITNESSES, Layout, TrainingData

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
        neighbourhood: Neighbourhood,
        history: History,
        short: ShortGaps,
        limits: Limits,
        hand_over_s: float,
        lag: int,
    ) -> None:
        self.failures = 0
        self._neighbourhood = neighbourhood
        channels = neighbourhood.channels
        self._bounds = Bounds(channels)
        self._channels, self._history, self._short, self._limits, self._lag = channels, history, short, limits, lag
        self._hand_over = hand_over_s * channels.rate
        self._fade_slots = FADE_S * channels.rate
        self._stale = max(1, round(STALE_S * channels.rate))
        self._layout = Layout(neighbourhood)
        self._coarse = CoarseHistory(channels)
        self._outages = Register(neighbourhood, history)
        self._joint: JointEstimator | None = None
        self._found: dict[int, tuple[Answer, Ints]] = {}
        self._asked = self._reviewed = -NEVER

    def put(self, slot: int, values: Floats, start: int) -> None:
        """These values have been put into the history, and screened."""
        self._coarse.put(
            slot, values, start, self._history.barred[slot % self._history.capacity, start:][: len(values)]
        )
        self._found.pop(slot, None)
        if self._outages.put(slot, values, start):
            self._found.clear()

    def estimate(self, slot: int, columns: Ints) -> Estimate:
        """As `Model.estimate`."""
        self._asked = max(self._asked, min(slot, self._history.newest + self._stale))
        answer, age = self._recall(slot, columns)
        values, bounds, _ = answer
        wanted = np.flatnonzero(np.isnan(values) | (age < self._hand_over + self._fade_slots))
        if len(wanted):
            short = self._short(slot, columns[wanted])
            unknown = age[wanted] == NEVER
            if self._open(slot, columns[wanted[unknown]], short.age[unknown]):
                answer, age = self._recall(slot, columns)
                values, bounds, _ = answer
            age[wanted[unknown]] = short.age[unknown]
        self._settle(slot, columns, answer, age)
        if len(wanted):
            long = Estimate(values[wanted], bounds[wanted], age[wanted])
            values[wanted], bounds[wanted] = self._fade(columns[wanted], short, long)
        refused = ~self._allowed(columns, answer, age)
        values[refused] = bounds[refused] = np.nan
        return Estimate(values, bounds, age)

    def housekeep(self, slot: int, elapsed: int) -> None:
        if slot - self._reviewed >= REVIEW_S * self._channels.rate:
            self._reviewed = slot
            self._review(slot)
        learning = [outage for outage in self._outages if outage.steps and outage.end > outage.last + self._hand_over]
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
        """As `Model.stand_ins`, at the latest slot that was asked for. A PMU that measures again is not among them."""
        away = [o for o in self._outages if o.relation and o.last + self._hand_over < self._now and o.end == NEVER]
        if not away:
            return {}
        everything = np.arange(len(self._channels))
        answer, age = self._recall(self._now, everything)
        bounds = answer.bounds
        given = self._allowed(everything, answer, age) & (self._channels.kind < Kind.FREQ) & (bounds > 0)
        found = {}
        for outage in away:
            filled = outage.columns[given[outage.columns]]
            if len(filled) and outage.relation and outage.weighting:
                witnesses = outage.relation.witnesses(outage.weighting.weights)
                found[outage.pmu] = StandIn(float(bounds[filled].min()), witnesses)
        return found

    def adopt(self, old: "Outages", new_columns: Ints, old_columns: Ints) -> None:
        self._coarse.adopt(old._coarse, new_columns, old_columns)
        self._outages.adopt(old._outages, new_columns, old_columns)
        self._asked = old._asked

    @property
    def _now(self) -> int:
        """The slot that the outputs have reached."""
        return max(self._asked, self._history.newest - self._lag)

    def _is_within(self, age: Ints, limit_s: float) -> Mask:
        return age <= limit_s * self._channels.rate + 1e-6

    def _settle(self, slot: int, columns: Ints, answer: Answer, age: Ints) -> None:
        """Where an answer that lacks two sites that agree must serve, hold it to the own forecast, in place."""
        is_doubted = ~answer.is_agreed & ~np.isnan(answer.values) & (age > self._hand_over)
        doubted = np.flatnonzero(is_doubted & self._is_within(age, self._limits.gap_s))
        if len(doubted):
            own = self._short(slot, columns[doubted], alone=True)
            some = Answer(*(part[doubted] for part in answer))
            found = settle(self._channels, columns[doubted], some, Bounded(own.values, own.bounds))
            answer.values[doubted], answer.bounds[doubted] = found

    def _allowed(self, columns: Ints, answer: Answer, age: Ints) -> Mask:
        """Past the longest gap, only what two sites agree on. The short-gap method's bound covers any dispute."""
        channels, allowed = self._channels, self._is_within(age, self._limits.gap_s)
        if allowed.all():
            return allowed
        is_supported = answer.is_agreed
        if (is_young := ~allowed & (age <= self._hand_over)).any():
            live = self._neighbourhood.any_in_pmu(self._live(-NEVER))
            has_two = self._neighbourhood.count_others(live)[channels.pmu[columns]] >= 2
            is_supported = np.where(is_young, has_two, is_supported)
        bounds = np.where(is_supported | allowed, answer.bounds, np.inf)
        vouched = self._limits.vouched(channels, columns, answer.values, bounds) & is_supported
        return allowed | vouched & self._is_within(age, self._limits.outage_s)

    def _fade(self, columns: Ints, short: Estimate, long: Estimate) -> tuple[Floats, Floats]:
        """The short-gap estimate until the hand-over, or where there is no other; then less and less of it."""
        values, bounds, age = long
        share = np.clip(1 - (age - self._hand_over) / self._fade_slots, 0, 1)
        alone = np.isnan(values) | (share == 1)
        if alone.all():
            return short.values, short.bounds
        is_angle = self._channels.is_angle[columns]
        apart = np.nan_to_num(short.values - values)
        moved = share * np.where(is_angle, wrap(apart), apart)
        # With and without a site it may pull in opposite directions, so it has a third of the least limit.
        size = self._bounds.size(columns, values, moved)
        allowed = allowed_share(size, limit(self._channels.kind[columns], np.zeros(len(columns))) / 3)
        values, bounds = in_range(self._channels, columns, values + allowed * moved), bounds + allowed * size
        return np.where(alone, short.values, values), np.where(alone, short.bounds, bounds)

    # Opening and closing

    def _open(self, slot: int, columns: Ints, age: Ints) -> bool:
        """Open outages for those of these columns, which are in none, whose gaps are long enough. Whether any was."""
        long = (age > self._stale) & (age <= self._limits.longest_s * self._channels.rate + 1)
        if opened := self._outages.open(slot, columns[long], age[long]):
            self._found.clear()
        return opened

    def _review(self, slot: int) -> None:
        """Forget outages that are over, open those that nobody has asked about, and look for better witnesses."""
        rate = self._channels.rate
        if self._outages.forget(slot - self._lag):
            self._changed()
        unnoticed = self._outages.unnoticed(slot - self._lag - self._hand_over)
        self._open(slot, unnoticed, slot - self._outages.last[unnoticed])
        live_count = int(self._live(-NEVER).sum())
        for outage in self._outages:
            age_s = (self._now - outage.last) / rate
            if age_s > self._limits.longest_s + 1 + self._lag / rate and outage.relation:
                outage.relation = outage.weighting = None
                self._changed()
            may_gain = outage.live_count != live_count and outage.witness_count < MOST_WITNESSES / 2
            if may_gain and age_s < min(RELEARN_S, self._limits.longest_s) and outage.end == NEVER:
                outage.steps = outage.steps or LEARNING_STEPS

    def _changed(self) -> None:
        self._joint = None
        self._found.clear()

    # Learning

    def _live(self, after: int) -> Mask:
        """The columns that are being measured, and have been since this slot, and may testify."""
        last = self._outages.last
        live: Mask = (last >= self._now - self._stale) & (last > after)
        live &= ~self._history.is_barred(last, np.arange(len(last)))
        return live

    def _learn_a_step(self, outage: Outage) -> None:
        if outage.steps == LEARNING_STEPS:
            outage.live_count = int(self._live(-NEVER).sum())
            training = self._gather(outage)
            if training and training.witness_count > outage.witness_count:
                outage.training, outage.steps = training, 1
            else:
                outage.steps, outage.is_new = 0, False
            return
        assert outage.training
        training, outage.training = outage.training, None
        outage.steps, outage.is_new = 0, False
        try:
            relation = learn(training, self._channels)
            outage.relation, outage.weighting = relation, weigh(relation, relation.live.columns >= 0)
        except np.linalg.LinAlgError:
            self.failures += 1
        self._changed()

    def _gather(self, outage: Outage) -> TrainingData | None:
        live = self._live(outage.last + self._stale // 2)
        slots = self._coarse.slots_within(-NEVER, outage.last - 1)
        if not live.any() or not len(slots):
            return None
        if outage.last >= self._history.oldest:
            barred = self._history.is_barred(outage.last, np.arange(len(self._channels)))
            barred &= (self._channels.pmu != outage.pmu) | (self._history.unsynced_at >= outage.last)
            edge = np.where(barred, np.nan, self._history.row(outage.last))
        else:
            edge = self._coarse.read(slots[-1:], np.arange(len(self._channels)))[0].astype(float)
        return self._layout.gather(self._coarse, slots, edge, outage.columns, live)

    # Answering

    def _recall(self, slot: int, columns: Ints) -> tuple[Answer, Ints]:
        """What the outages say of these columns, and their ages. One that is in none has NaN, and the age NEVER."""
        if not self._outages:
            return Answer.unknown(len(columns)), np.full(len(columns), NEVER)
        answer, age = self._at(slot)
        return Answer(*(part[columns] for part in answer)), age[columns]

    def _at(self, slot: int) -> tuple[Answer, Ints]:
        """`_recall` for every column, and a spare one."""
        if slot not in self._found:
            found = self._work_out(slot)
            if len(self._found) >= CACHED_SLOTS:
                del self._found[next(iter(self._found))]
            self._found[slot] = found
        return self._found[slot]

    def _work_out(self, slot: int) -> tuple[Answer, Ints]:
        row = np.append(self._history.row(slot), np.nan)
        found, age = Answer.unknown(len(row)), self._outages.ages(slot, np.isnan(row))
        due = [outage for outage in self._outages if slot > outage.last + self._hand_over]
        for outage in due:
            while outage.steps and outage.is_new and slot < outage.end:
                self._learn_a_step(outage)
        if any(outage.relation for outage in due):
            if self._joint is None:
                self._joint = JointEstimator(self._outages, self._channels, self._history, self._short, self._stale)
            self._joint.answer(slot, row, age, found)
        for outage in due:  # a dead line is a state, and needs no witness
            if outage.has_dead_line:
                stays = ~np.isnan(outage.dead) & (age[outage.columns] == slot - outage.last)
                dead = outage.columns[stays]
                found.values[dead], found.bounds[dead], found.dispute[dead] = outage.dead[stays], 0, 0
        return found, age
