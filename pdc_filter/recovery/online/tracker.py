"""Follows each channel through its measurements, and keeps a forecast of it ready."""

import numpy as np

from pdc_filter.recovery.channels import Channels, Floats, Ints, Kind, Mask
from pdc_filter.recovery.history import NEVER, History
from pdc_filter.recovery.online import pages
from pdc_filter.recovery.online.pages import (
    BORROWED,
    FEATURES,
    FORECAST,
    HORIZONS,
    KEPT_ROWS,
    MISS,
    PACE,
    PAGE,
    SHARED,
    SPREAD,
    STEP,
    TOP,
    TURN,
    Singles,
)
from pdc_filter.recovery.published import HOLD_STEPS

# Rows of the state that are not kept slot by slot: one-step forecasts by the contenders, then their track records.
CONTENDERS = 4  # the learnt weights, the last step continued, rotating hold, and the blend of these three
LEARNT, TREND, HOLD, BLEND = range(CONTENDERS)
GUESSES = slice(KEPT_ROWS, KEPT_ROWS + CONTENDERS)
RECORDS = slice(GUESSES.stop, GUESSES.stop + 2 * CONTENDERS)
RECORD_GAINS = (0.15, 0.01)  # a record is a mean absolute error: over about 7 slots, and over 100
LONG_RECORD_LIMIT = 5.0  # times the short one, so that a disturbance is forgotten soon after it ends
TRUST_SQUARINGS = 3  # the eighth power: a contender with errors 10% above the best one's has half its weight
TREND_DAMPING = 0.8  # each step of a continued trend is this share of the one before
CAP = 1.5  # a correction is at most this many times the error that rotating hold's two records would lead to
# Weights learnt in calm are untried in a jolt. When rotating hold's short record passes USUAL long ones, this share of
# the excess counts against them, so they must be clearly the best to be used.
HANDICAP, USUAL = 0.6, 2.0
FREQ_GROWTH = 0.5  # FREQ jumps in a fault and soon returns, so its cap grows only as this power of the horizon
SURGE = 3.0  # the short record counts for at most this many long ones, so one jolt does not lift the cap
ADOPTED_SLOTS = 16  # copying the whole ring would stall the stream
ABSENT = np.array([[np.nan], [0]], np.float32)  # TURN and MISS of a channel that was not taken in
TINY = np.float32(1e-20)


class Tracker:
    """Each channel's state as of its latest measurement, and a ring of its states at recent slots.

    A channel's state depends on its own PMU alone and stands still through a gap, so estimates never feed on
    estimates, and a source that lags is taken in when it comes.

    Attributes:
        weights: (horizons, features, channels), set by the learner.
        last: (channels,), the slot of the latest measurement taken in. `level` is its value.
        state: (rows, channels), with rows as in `pages`.
        ring: (depth, kept rows, channels). TURN is NaN where the channel was not taken in at that slot.
    """

    def __init__(self, channels: Channels, history: History, depth: int) -> None:
        width = len(channels)
        self.history, self.depth, self.top = history, depth, -1
        self.weights = np.zeros((len(HORIZONS), pages.FEATURE_COUNT, width), np.float32)
        self.last, self.level = np.full(width, -NEVER), np.zeros(width)
        self.state = np.zeros((RECORDS.stop, width), np.float32)
        self.ring = np.zeros((depth, KEPT_ROWS, width), np.float32)
        self.ring[:, TURN] = np.nan
        self.turns_per_unit = channels.is_angle / (2 * np.pi)
        self.pending: set[int] = set()
        self.cold = np.ones(width, bool)
        self._angle = channels.is_angle.astype(np.float32)
        self._companions = pages.companions(channels)
        self._pace_gain = np.isin(channels.kind, (Kind.FREQ, Kind.DFREQ)) * 2 * np.pi / channels.rate
        self._pace_gain[channels.kind == Kind.DFREQ] /= channels.rate
        self._pace_zero = (channels.kind == Kind.FREQ) * channels.nominal_hz
        self._usable = _usable_rows(channels, self._companions)
        kind = channels.kind
        self._less_own = (np.maximum(kind, kind[self._companions]) != Kind.DFREQ).astype(np.float32)
        ahead = np.array(HORIZONS, np.float32)[:, None]
        self._trend = (1 - TREND_DAMPING**ahead) / (1 - TREND_DAMPING)
        self._cap = CAP * ahead * (1 + self._angle * (ahead - 1) / (HOLD_STEPS + 1))
        self._cap[:, channels.kind >= Kind.FREQ] = CAP * ahead**FREQ_GROWTH
        self._gains = np.array(RECORD_GAINS, np.float32)[:, None, None]
        self._transitions = pages.transitions()
        self._one_slot = self._transitions[1, :-1, : pages.PAGE_SIZE + 1].copy()

    def catch_up(self, slot: int) -> None:
        """Take in whatever has been put at or before `slot`."""
        for due in sorted(self.pending):
            if due > slot:
                break
            self.pending.discard(due)
            self._take_in(due)

    def adopt(self, old: "Tracker", new_columns: Ints, old_columns: Ints) -> None:
        """Copy some of another tracker's channels into this new one, with their last few slots."""
        self.top, self.pending = old.top, set(old.pending)
        for name in ("weights", "last", "level", "state", "cold"):
            getattr(self, name)[..., new_columns] = getattr(old, name)[..., old_columns]
        for slot in range(self.top - ADOPTED_SLOTS + 1, self.top + 1):
            self.ring[slot % self.depth][:, new_columns] = old.ring[slot % old.depth][:, old_columns]

    @property
    def activity(self) -> Singles:
        """(channels,): rotating hold's mean one-step error over the last hundred slots or so."""
        activity: Singles = self.state[RECORDS.start + CONTENDERS + HOLD]
        return activity

    @property
    def latest_error(self) -> Singles:
        """(channels,): the forecast's mean one-step error over the last few slots."""
        error: Singles = self.state[RECORDS.start + BLEND]
        return error

    def holds(self, slots: Ints) -> Mask:
        """Whether the ring reaches these slots."""
        return (slots > self.top - self.depth) & (slots <= self.top)

    def _take_in(self, slot: int) -> None:
        values = self.history.row(slot)
        fresh = (values == values) & (self.last < slot)
        columns = fresh.nonzero()[0]
        if not len(columns):
            return
        span = slice(columns[0], columns[-1] + 1)
        state, fresh = self.state[:, span], fresh[span]
        stale = (~fresh).nonzero()[0] if len(columns) < len(fresh) else None
        saved = None if stale is None else state[:, stale]
        # Taken before this slot counts, so that a sudden step is not extrapolated.
        short, long = state[RECORDS.start + HOLD], state[RECORDS.start + CONTENDERS + HOLD]
        hold_error = long + np.minimum(short, SURGE * long)
        self._move_pages(slot, span, fresh, stale, values[span])
        self._borrow(slot, span)
        self._forecast(span, hold_error)
        if stale is not None:
            state[:, stale] = saved
        self._keep(slot, span, columns, stale)

    def _move_pages(self, slot: int, span: slice, fresh: Mask, stale: Ints | None, values: Floats) -> None:
        state, level, last = self.state[:, span], self.level[span], self.last[span]
        gap = slot - last
        if stale is not None:  # these take a harmless step, which is undone later
            values, gap[stale] = np.where(fresh, values, level), 1
        departure = pages.unwound(values - level - gap * state[TURN], self.turns_per_unit[span])
        state[PAGE.stop] = departure  # borrowed rows are rewritten below, so one serves to complete the operand
        moved = self._one_slot @ state[PAGE.start : PAGE.stop + 1]
        misses = state[PAGE.stop] - state[GUESSES]
        records = state[RECORDS].reshape(2, CONTENDERS, -1)
        state[MISS], change = misses[BLEND], self._gains * (abs(misses) - records)
        odd = ((gap > 1) | (self.cold[span] & fresh)).nonzero()[0]
        if len(odd):  # only the blend's error is known across a gap; it keeps the bounds honest under heavy loss
            after = self._after_gap(state[:, odd], gap[odd], odd + span.start)
            moved[:, odd], change[..., odd], state[MISS, odd] = after[:-1], 0, 0
            change[:, BLEND, odd] = self._gains[:, 0] * (abs(after[-1]) - records[:, BLEND, odd])
        records += change
        records[1] *= np.fmin(LONG_RECORD_LIMIT * records[0, HOLD] / records[1, HOLD], 1)
        turn = moved[-1] * self._angle[span]
        np.subtract(moved[:-1], turn, out=state[PAGE])
        turn += state[TURN]
        state[TURN] = turn - 2 * np.pi * np.rint(turn / (2 * np.pi))  # else a dead line's noise would wind it up
        level[:], last[fresh] = values, slot
        state[PACE] = state[TURN] + (level - self._pace_zero[span]) * self._pace_gain[span]

    def _after_gap(self, state: Singles, gap: Ints, columns: Ints) -> Singles:
        """What `transitions` gives for channels that were not measured in the slot before, or have no step yet."""
        cold, restart = self.cold[columns], gap > TOP
        if cold.any():
            state[PAGE.stop] *= np.where(cold, self._angle[columns] / gap, 1)
            gap = np.where(cold, pages.FIRST_STEP, gap)
        self.cold[columns] = restart
        state[PAGE.stop + 1 : PAGE.stop + 1 + len(HORIZONS)] = state[FORECAST]
        operand = state[PAGE.start : PAGE.stop + 1 + len(HORIZONS)].T[..., None]
        moved: Singles = (self._transitions[np.where(restart, pages.RESTART, gap)] @ operand)[..., 0].T
        return moved

    def _borrow(self, slot: int, span: slice) -> None:
        """Copy in the newest rows of each channel's companions, where they were measured in this slot too."""
        companions = self._companions[:, span]
        rows = self.state[:SHARED].take(companions, axis=1)
        rows[PACE] -= self.state[PACE, span] * self._less_own[:, span]
        rows *= self._usable[..., span]
        borrowed = self.state[BORROWED, span].reshape(rows.shape)
        np.multiply(rows, self.last.take(companions) == slot, out=borrowed)

    def _forecast(self, span: slice, hold_error: Singles) -> None:
        """Blend the contenders by their track records, and limit the result to what rotating hold has been missing."""
        state = self.state[:, span]
        guesses, records = state[GUESSES], state[RECORDS]
        learnt = np.einsum("hfc,fc->hc", self.weights[..., span], state[FEATURES])
        errors = records[:CONTENDERS] + records[CONTENDERS:] + TINY
        errors[LEARNT] += HANDICAP * np.maximum(records[HOLD] - USUAL * records[CONTENDERS + HOLD], 0)
        trust = errors[:BLEND].min(0) / errors[:BLEND]
        for _ in range(TRUST_SQUARINGS):
            trust *= trust
        trust /= trust.sum(0)
        guesses[LEARNT], guesses[TREND], state[SPREAD] = learnt[0], state[STEP], errors[BLEND] / 2
        learnt *= trust[LEARNT]
        learnt += self._trend * (state[STEP] * trust[TREND])
        limit = self._cap[:, span] * hold_error
        np.minimum(learnt, limit, out=learnt)
        np.maximum(learnt, -limit, out=state[FORECAST])
        guesses[BLEND] = state[FORECAST.start]

    def _keep(self, slot: int, span: slice, columns: Ints, stale: Ints | None) -> None:
        kept = self.ring[slot % self.depth]
        if slot > self.top:
            for entering in range(max(self.top, slot - self.depth) + 1, slot + 1):
                self.ring[entering % self.depth, TURN : MISS + 1] = ABSENT
            self.top = slot
        elif slot <= self.top - self.depth:
            return
        elif stale is not None:
            kept[:, columns] = self.state[:KEPT_ROWS, columns]
            return
        kept[:, span] = self.state[:KEPT_ROWS, span]
        if stale is not None:
            kept[TURN : MISS + 1, span][:, stale] = ABSENT


def _usable_rows(channels: Channels, companions: Ints) -> Singles:
    """(SHARED, companions, channels): 1 where a companion's row means something. Magnitudes have no pace."""
    usable = np.repeat([companions >= 0], SHARED, axis=0)
    usable[PACE] &= ~channels.is_magnitude & ~channels.is_magnitude[companions]
    return usable.astype(np.float32)
