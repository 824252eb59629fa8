"""A recorded outage with no witness: the smoothest course between its two ends."""

from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.channels import Channels, Floats, Ints, Kind, Mask, wrap
from pdc_filter.recovery.finishing.bounds import Bounds
from pdc_filter.recovery.outage.coordinates import Reals, middle

RATE_STEPS = 3  # rows whose median step gives the rotation at an end
LAG_ROWS = 10  # over which the usual change is measured
SPREADS_PER_BOUND = 2.5


class End(NamedTuple):
    """What some columns measured beside their outage.

    Attributes:
        slot, values: the nearest measurement, (columns,).
        dead: whether each one's line was dead there.
        turn: radians a slot by which each angle was turning.
        wander: how far each column left its course in `lag` slots, as a root mean square. NaN if that is unknown.
    """

    slot: int
    values: Floats
    dead: Mask
    turn: Floats
    wander: Floats
    lag: int

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, slots: Ints, rows: Reals, is_angle: Mask, dead: Mask) -> "End":
        """From rows that run towards the outage, evenly spaced but for the last."""
        steps = wrap(np.diff(rows.astype(float), axis=0))
        rates = steps / np.diff(slots)[:, None]
        known = np.isfinite(rates)
        nearest = known & (np.cumsum(known[::-1], axis=0)[::-1] <= RATE_STEPS)
        turn = middle(np.vstack([np.where(nearest, rates, np.nan), np.full((1, len(is_angle)), np.nan)]).T)[:, 0]
        lag = max(1, min(LAG_ROWS, len(rows) // 4))
        even = rows[:-1].astype(float)
        change = even[lag:] - even[:-lag]
        change = np.where(is_angle, wrap(change[lag:] - change[:-lag]), change[lag:])
        wander = np.sqrt(np.nansum(change**2, axis=0) / np.isfinite(change).sum(0))
        lag_slots = lag * abs(int(slots[1] - slots[0])) if len(slots) > 1 else 1
        turn = np.nan_to_num(turn.astype(float)) * (is_angle & ~dead)
        return cls(int(slots[-1]), rows[-1].astype(float), dead, turn, wander, lag_slots)

    def only(self, chosen: Ints) -> "End":
        return End(self.slot, self.values[chosen], self.dead[chosen], self.turn[chosen], self.wander[chosen], self.lag)


class Course:
    """Levels go straight from end to end, and angles on the cubic that meets their rotation at both.

    With one end, levels stay and angles keep turning.

    Attributes:
        dead: (columns,), those whose line is dead at each end. They repeat the first, with a bound of 0.
    """

    def __init__(self, channels: Channels, columns: Ints, ends: list[End]) -> None:
        self._ends = ends
        self._channels, self._columns = channels, columns
        self._is_angle = channels.is_angle[columns]
        self._is_freq = channels.kind[columns] == Kind.FREQ
        self.dead: Mask = ends[0].dead & ends[-1].dead
        # A PMU's angles turn together. Counting each one's turns by itself could leave them whole turns apart.
        angles = np.flatnonzero(self._is_angle & (ends[0].turn != 0))
        self._lead = angles[np.argsort(channels.kind[columns[angles]] != Kind.V_ANGLE, kind="stable")][:1]

    @np.errstate(all="ignore")
    def at(self, slots: Ints) -> tuple[Floats, Floats]:
        """The estimates and their 95% bounds, each (slots, columns)."""
        near, far = self._ends[0], self._ends[-1]
        since = (slots - near.slot)[:, None].astype(float)
        if near is far:
            values, reach = near.values + since * self._turn(near), abs(since)
        else:
            span = far.slot - near.slot
            share, turns = since / span, (self._turn(near), self._turn(far))
            steady = span * (turns[0] + turns[1]) / 2
            change = self._change(far.values - near.values, steady)
            bend = (span * turns[0] - change) * (1 - share) - (span * turns[1] - change) * share
            values = near.values + share * change + (steady != 0) * share * (1 - share) * bend
            # FREQ is the slope of the angle, and the cubic's departs from a line between its ends by a parabola.
            extra_hz = (change - steady)[self._lead].sum() / span * self._channels.rate / (2 * np.pi)
            values += (self._is_freq & (near.wander > 0)) * 6 * share * (1 - share) * extra_hz
            reach = since * (1 - share)
        values = np.where(self._is_angle, wrap(values), values)

        # A level wanders as a random walk does. An angle is the integral of a frequency that does.
        wander = np.fmax(near.wander, far.wander)
        error = SPREADS_PER_BOUND * wander * np.maximum(reach / near.lag, 0.5) ** np.where(self._is_angle, 1.5, 0.5)
        bounds = Bounds(self._channels).of(self._columns, values, error, factor=1)
        return np.where(self.dead, near.values, values), np.where(self.dead, 0, bounds)

    def _turn(self, end: End) -> Floats:
        """The PMU's rotation, for each angle that was turning at all. That of a dead line is not."""
        turn: Floats = (end.turn != 0) * end.turn[self._lead].sum()
        return turn

    def _change(self, apart: Floats, steady: Floats) -> Floats:
        """From end to end, with the whole turns that steady rotation suggests."""
        rotation = (steady + wrap(apart - steady))[self._lead].sum() * (steady != 0)
        return np.where(self._is_angle, rotation + wrap(apart - rotation), apart)
