"""The streaming estimator: measurements go in by slot, estimates come out."""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Channels, Floats, Ints, Kind, Mask
from pdc_filter.recovery.effort import Effort
from pdc_filter.recovery.estimates import Estimate, Guess
from pdc_filter.recovery.finishing.bounds import Bounds, in_range
from pdc_filter.recovery.finishing.limits import HAND_OVER_S, Limits
from pdc_filter.recovery.finishing.physics.streaming import Physics
from pdc_filter.recovery.history import NEVER, History
from pdc_filter.recovery.hold import HOLD_STEPS, RotatingHold, held
from pdc_filter.recovery.neighbourhood import Neighbourhood
from pdc_filter.recovery.online.estimator import Estimator
from pdc_filter.recovery.outage.streaming import FADE_S, Outages, StandIn
from pdc_filter.recovery.published import PublishedPredictor
from pdc_filter.recovery.published_stream import Published

__all__ = ["METHODS", "Estimate", "Model", "StandIn"]

METHODS = ("osvt", "hold", "paper", "hankel")

KEPT_S = 15.0  # what `measured` promises
LEAST_KEPT_SLOTS = 320  # what the default method learns from, at any rate
LONG_GAP_SAMPLES = 4_000_000  # 32 MB: the most history that is kept only for the sake of long gaps
STRAYS_FOR_RESTART = 4  # this many slots in a row from before the history mean that the clock has gone back
ADOPTED_SLOTS = 16  # enough to fill a page
NUMERICAL_ERRORS = (np.linalg.LinAlgError, ArithmeticError)


class Model:
    """Estimates missing samples from everything that has been put. The same calls always give the same results.

    Args:
        channels: what the columns measure.
        method: one of `METHODS`.
        reach_s: how long after its last measurement a channel is estimated, whatever its bound.
        outage_s: past `reach_s` and up to this long, a channel is estimated while its bound is within `max_tve`.
        max_tve: that limit, in percent; 1 unless set.
        lag_s: how far behind the newest slot `put`, `estimate` and `measured` may still be called.
        groups: PMU numbers that may inform only each other. PMUs that are not listed are grouped automatically.
        source_sizes: how many PMUs each source has, in the order of their numbers. A few that share a source may all
            go wrong at once, so they count as one neighbour.
        rows, window, single_channel: L, T and the form of the matrix, for "paper" and "hankel".

    Raises:
        PdcFilterError: if the method, the reach, a group or the matrix's shape cannot be used.
    """

    def __init__(
        self,
        channels: Channels,
        method: str = "osvt",
        *,
        reach_s: float = 2.0,
        outage_s: float = 0.0,
        max_tve: float | None = None,
        lag_s: float = 0.0,
        groups: Sequence[Sequence[int]] | None = None,
        source_sizes: Sequence[int] = (),
        rows: int | None = None,
        window: int | None = None,
        single_channel: bool = False,
    ) -> None:
        _check(channels, method, reach_s, groups or ())
        self.channels, self._failures = channels, 0
        # A sole source is not one site, since every estimate rests on it anyway.
        self.neighbourhood = Neighbourhood(channels, groups or (), source_sizes if len(source_sizes) > 1 else ())
        self._limits = Limits(reach_s, outage_s, max_tve)
        # A method that was chosen as a yardstick keeps every gap that it was asked to fill.
        self._hand_over_s = HAND_OVER_S if method == "osvt" else max(HAND_OVER_S, reach_s)
        bridges_outages = outage_s > reach_s or reach_s > self._hand_over_s
        if bridges_outages:
            reach_s = max(reach_s, self._hand_over_s + FADE_S)
        self._reach = math.ceil(min(reach_s * channels.rate, 2**40)) + 1
        self._lag = lag = math.ceil(lag_s * channels.rate)
        kept = max(math.ceil(KEPT_S * channels.rate), min(self._reach, LONG_GAP_SAMPLES // max(len(channels), 1)))
        capacity = max(kept, LEAST_KEPT_SLOTS) + lag + ADOPTED_SLOTS
        self._method: RotatingHold | Estimator
        if method in ("paper", "hankel"):
            predictor = PublishedPredictor(channels, method == "hankel", rows, window, single_channel)
            self._history = History(len(channels), capacity + predictor.window)
            self._method = Published(channels, self._history, self._reach, predictor)
        else:
            self._history = History(len(channels), capacity)
            self._method = (
                RotatingHold(channels, self._history, self._reach)
                if method == "hold"
                else Estimator(self.neighbourhood, self._history, self._reach, lag)
            )
        self._outages = self._new_outages() if bridges_outages else None
        self._physics = Physics(self.neighbourhood, self._history) if method == "osvt" else None
        self._bounds = Bounds(channels)
        self._origin: int | None = None  # inside, slots count from here, so that they are small and only go forward
        self._tended = -1
        self._behind = self._behind_before = 0  # the most in this second, and in the one before
        self._behind_since = -1
        self._barred_at = -NEVER
        self._effort = Effort.FULL
        self._strays: dict[int, list[tuple[Floats, int]]] = {}

    @property
    def failures(self) -> int:
        """How often the arithmetic failed, so that rotating hold stood in or a refit was lost."""
        return self._failures + (self._outages.failures if self._outages else 0)

    @property
    def rank(self) -> int:
        """Singular values kept: in the last prediction by "paper" or "hankel", in the richest group by "osvt"."""
        return self._method.rank

    @property
    def behind(self) -> int:
        """The most slots that a measurement has lately come behind the newest. Every live source has got that far."""
        return max(self._behind, self._behind_before)

    def spend(self, effort: Effort) -> None:
        """Work with this effort from now on. Nothing that has been learnt is lost."""
        was_idle, self._effort = self._is_method_idle, effort
        if isinstance(self._method, Estimator):
            self._method.effort = effort
        if was_idle and not self._is_method_idle:
            self._notice_recent(ADOPTED_SLOTS)

    def put(self, slot: int, values: Floats, start: int = 0, unsynced: Mask | None = None) -> None:
        """Store the measurements of columns `start` onwards. NaN is missing, and erases nothing.

        `unsynced` marks the values whose clock is off: their PMU does not steer other PMUs' estimates.
        A slot older than the history is ignored, unless more follow it: then the model starts again from there.
        """
        if self._origin is None:
            self._origin = int(slot) - 2 * self._history.capacity
        inner = int(slot) - self._origin
        if not self._history.oldest <= inner < NEVER // 2:
            self._put_stray(int(slot), values, start)
            return
        self._strays.clear()
        self._history.put(inner, values, start, unsynced)
        self._screen(inner, start, unsynced)
        newest = self._history.newest
        if newest - self._behind_since > self.channels.rate:
            self._behind_before, self._behind, self._behind_since = self._behind, 0, newest
        self._behind = max(self._behind, newest - inner)
        if not self._is_method_idle:
            self._method.notice(inner)
        if self._outages:
            self._outages.put(inner, values, start)

    def bar(self, slot: int, suspect: Mask) -> None:
        """Keep the PMUs that have these suspect values, (channels,), from testifying about a slot that has been put."""
        self._history.bar(self._inner(slot), self.neighbourhood.any_in_pmu(suspect)[self.channels.pmu])

    def estimate(self, slot: int, columns: Ints) -> Estimate:
        """Estimate these columns from the past, the other channels at this slot, and later slots if there are any.

        Ask for both halves of a phasor together. A column that was measured comes back as it is, with age 0.
        """
        inner = self._inner(slot)
        if self._outages and self._effort > Effort.NO_STAND_INS:
            found = self._outages.estimate(inner, columns)
        else:
            found = self._estimate_gap(inner, columns)
            if self._outages:  # the short-gap method then reaches further than it may alone, for the hand-over
                beyond = found.age > self._limits.gap_s * self.channels.rate + 1e-6
                found.values[beyond] = found.bounds[beyond] = np.nan
        if self._physics and self._effort > Effort.NO_NEIGHBOURS:
            self._physics.correct(inner, columns, found)
        return found

    def stand_ins(self) -> dict[int, StandIn]:
        """The PMUs that are being estimated from others now, by number."""
        return self._outages.stand_ins() if self._outages and self._effort > Effort.NO_STAND_INS else {}

    def housekeep(self, slot: int) -> None:
        """Do a bounded slice of refitting. Call it about once a slot, with the newest, after frames have left."""
        inner = min(self._inner(slot), self._history.newest)
        elapsed, self._tended = inner - self._tended, max(inner, self._tended)
        if elapsed > 0 and not self._is_method_idle:
            try:
                # The yardsticks start again at a late measurement, so they go no further than a late source has come.
                is_yardstick = isinstance(self._method, RotatingHold)
                self._method.housekeep(min(inner, self._history.newest - self.behind * is_yardstick), elapsed)
            except NUMERICAL_ERRORS:
                self._failures += 1
            if self._outages and self._effort > Effort.NO_STAND_INS:
                self._outages.housekeep(inner, elapsed)
            if self._physics and self._effort > Effort.NO_REFITS:
                self._physics.housekeep(min(inner, self._history.newest - self.behind))

    def measured(self, first: int, count: int) -> Floats:
        """A copy of what was put, (count, channels), with NaN where it was missing or is more than 15 s old."""
        return self._history.window(self._inner(first), count)

    def adopt(self, old: "Model", new_columns: Ints, old_columns: Ints) -> None:
        """Take over the history of channels that `old` also has. Call it before anything is put."""
        if old._origin is None:
            return
        self._origin = old._origin
        self._history.adopt(old._history, new_columns, old_columns)
        if self._physics and old._physics:
            self._physics.adopt(old._physics, new_columns, old_columns)
        if self._outages and old._outages:
            self._outages.adopt(old._outages, new_columns, old_columns)
        if isinstance(self._method, Estimator) and isinstance(old._method, Estimator):
            self._method.adopt(old._method, new_columns, old_columns)
            return
        self._notice_recent(self._lag + self._reach + ADOPTED_SLOTS)

    def recent_error(self) -> Floats:
        """Each PMU's recent one-step prediction error as TVE in percent, (pmu_count,), or NaN if it is unknown."""
        values, spread, age = self._method.latest()
        with np.errstate(all="ignore"):
            return self._bounds.by_pmu(values, np.where(age < self._history.capacity, spread, np.nan))

    @property
    def _is_method_idle(self) -> bool:
        return self._effort == Effort.HOLD and isinstance(self._method, Estimator | Published)

    def _notice_recent(self, slots: int) -> None:
        """Show the method the newest of the history, which was put without it."""
        newest = self._history.newest
        for slot in range(max(newest - slots, self._history.oldest, 0), newest + 1):
            self._method.notice(slot)

    def _screen(self, slot: int, start: int, unsynced: Mask | None) -> None:
        """Bar the PMUs that may not testify about this slot. The quick look would miss a repeat across a lost frame."""
        history, row = self._history, self._history.row(slot)
        was_barred = abs(slot - self._barred_at) < self._reach
        if unsynced is None and not was_barred and not self.neighbourhood.might_be_barred(row, history.row(slot - 1)):
            return
        if unsynced is not None:
            unsynced = np.concatenate(
                [np.zeros(start, bool), unsynced, np.zeros(len(row) - start - len(unsynced), bool)]
            )
        barred = self.neighbourhood.barred(row, history.before(slot), unsynced)
        if barred.any():
            history.bar(slot, barred)
            self._barred_at = slot

    def _new_outages(self) -> Outages:
        return Outages(
            self.neighbourhood, self._history, self._estimate_gap, self._limits, self._hand_over_s, self._lag
        )

    def _inner(self, slot: int) -> int:
        """The slot as counted inside. One that is absurdly far away is brought nearer, and stays out of reach."""
        return NEVER // 2 if self._origin is None else min(max(int(slot) - self._origin, -1), NEVER // 2)

    def _put_stray(self, slot: int, values: Floats, start: int) -> None:
        self._strays.setdefault(slot, []).append((values.copy(), start))
        if len(self._strays) >= STRAYS_FOR_RESTART or len(self._strays[slot]) > len(self.channels):
            strays, self._strays = self._strays, {}
            self._origin = slot - self._history.newest - self._reach - 2 * self._history.capacity
            if self._outages:  # nothing from before the clock went back may anchor an estimate
                self._failures += self._outages.failures
                self._outages = self._new_outages()
            for stray in sorted(strays):
                for part in strays[stray] if abs(stray - slot) < self._history.capacity else ():
                    self.put(stray, *part)

    def _estimate_gap(self, inner: int, columns: Ints, alone: bool = False) -> Estimate:
        """By the short-gap method. If `alone`, the default one asks no other PMU."""
        method = None if self._is_method_idle else self._method
        if isinstance(method, Estimator) and (found := method.estimate(inner, columns, alone)):
            return found
        values = self._history.row(inner)[columns]
        missing = np.isnan(values)
        result = Estimate(values, np.zeros(len(columns)), np.zeros(len(columns), np.int64))
        if missing.any():
            with np.errstate(all="ignore"):
                for whole, part in zip(result, self._estimate_missing(inner, columns[missing]), strict=True):
                    whole[missing] = part
        return result

    def _estimate_missing(self, slot: int, columns: Ints) -> Estimate:
        """By one of the simple methods, or in place of a method that has failed."""
        values, spread, age = self._simple_guess(slot, columns) or self._plain_hold(slot, columns)
        values = in_range(self.channels, columns, values)
        bounds, beyond = self._bounds.of(columns, values, spread), age > self._reach
        values[beyond] = bounds[beyond] = np.nan
        return Estimate(values, bounds, age)

    def _simple_guess(self, slot: int, columns: Ints) -> Guess | None:
        if self._is_method_idle:
            return None
        if isinstance(self._method, RotatingHold):
            with suppress(*NUMERICAL_ERRORS):
                guess = self._method.guess(slot, columns)
                if math.isfinite(guess.values[guess.age <= self._reach].sum()):
                    return guess
        self._failures += 1
        return None

    def _plain_hold(self, slot: int, columns: Ints) -> Guess:
        """Rotating hold from the history alone, for when a method's own state cannot be trusted."""
        age = self._history.distance(slot, columns, -1)
        recent = self._history.at(slot - age - np.arange(HOLD_STEPS, -1, -1)[:, None], columns)
        return Guess(held(recent, self.channels.is_angle[columns], age), np.full(len(columns), np.nan), age)


def _check(channels: Channels, method: str, reach_s: float, groups: Sequence[Sequence[int]]) -> None:
    if method not in METHODS:
        raise PdcFilterError(f"there is no method {method!r}: choose from {', '.join(METHODS)}")
    if not 0 < channels.rate < math.inf:
        raise PdcFilterError(f"the rate is {channels.rate}: give a positive number of frames per second")
    kind, partner = channels.kind, channels.partner
    if not kind.shape == channels.pmu.shape == partner.shape == (len(kind),):
        raise PdcFilterError("the channels' kind, pmu and partner differ in shape: give one entry for each channel")
    if ((kind < 0) | (kind >= len(Kind)) | (partner < -1) | (partner >= len(kind))).any():
        raise PdcFilterError("a channel's kind or partner is out of range: give a Kind, and a column or -1")
    if not reach_s >= 0:
        raise PdcFilterError(f"the longest gap is {reach_s} s: give 0 or more")
    for pmu in (pmu for group in groups for pmu in group):
        if not 0 <= pmu < channels.pmu_count:
            raise PdcFilterError(f"a group names PMU {pmu}: PMUs are numbered from 0 to {channels.pmu_count - 1}")
