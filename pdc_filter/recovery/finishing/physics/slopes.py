"""FREQ agrees with the slope of its PMU's angle, and DFREQ with the slope of FREQ, as far as the PMU's own do.

A PMU filters its FREQ, and its angle has noise, so the two never agree exactly. An estimate of FREQ with expected error
e is therefore averaged with the slope, which is known to differ from the measured FREQ by m:

    FREQ += (slope - FREQ) e^2 / (e^2 + m^2)

The change is held within the estimate's bound and, for FREQ, to a few mHz. A site may move an angle by 1% TVE from one
slot to the next, and the slope of that would throw FREQ. Beside a lone witness nothing is changed, since that may
have used all of the quorum's limit already.
"""

import numpy as np

from pdc_filter.recovery.channels import Floats, Ints, Kind, wrap
from pdc_filter.recovery.finishing.bounds import FACTOR
from pdc_filter.recovery.finishing.quorum import LEAST_HZ, MARGIN, held_to
from pdc_filter.recovery.history import NEVER, History
from pdc_filter.recovery.neighbourhood import Neighbourhood

KEPT_SLOTS = 16  # of estimates: outputs ask for slots that are not all the same
LEARNT_SLOTS = 32
PMUS_AT_ONCE = 256  # keeps a step of learning short
MOST_HZ = 0.2 * LEAST_HZ
MOST_SHARE = 0.6  # the slope is itself an estimate. On field recordings, FREQ's error is least at about this
ESTIMATED_SLOPE_FACTOR = 1.5  # how much further an estimate's slope is from the truth than a measurement's


class Slopes:
    """For a stream. Each FREQ and DFREQ is a *rate*, and the angle or FREQ whose slope it is, is its *level*."""

    def __init__(self, neighbourhood: Neighbourhood, history: History) -> None:
        channels = self._channels = neighbourhood.channels
        self._neighbourhood = neighbourhood
        self._history = history
        angle, freq, dfreq = neighbourhood.first[[Kind.V_ANGLE, Kind.FREQ, Kind.DFREQ]]
        self._level = np.full(len(channels), -1)
        self._level[freq[freq >= 0]] = angle[freq >= 0]
        self._level[dfreq[dfreq >= 0]] = freq[dfreq >= 0]
        self._rates = np.flatnonzero(self._level >= 0)
        self._place = np.cumsum(self._level >= 0) - 1
        self._most = np.where(channels.kind[self._rates] == Kind.FREQ, MOST_HZ, np.inf)
        self._mismatch = np.full(len(self._rates), np.nan)
        self._levels = np.zeros((KEPT_SLOTS, len(self._rates)))
        self._levels_at = np.full(self._levels.shape, -NEVER)
        self._is_lone = np.zeros(len(self._rates), bool)
        self._next = 0

    @np.errstate(all="ignore")
    def learn(self, slot: int) -> None:
        """Measure m for the next few rates, in the slots up to this one."""
        live = self._neighbourhood.any_in_pmu(~np.isnan(self._history.row(slot)))
        if live.any():
            self._is_lone = self._neighbourhood.count_others(live)[self._channels.pmu[self._rates]] == 1
        places = slice(self._next, self._next + 2 * PMUS_AT_ONCE)
        self._next = places.stop if places.stop < len(self._rates) else 0
        rates = self._rates[places]
        levels, measured = (
            self._history.window(slot - LEARNT_SLOTS, LEARNT_SLOTS + 1, columns)
            for columns in (self._level[rates], rates)
        )
        apart = abs(self._slope(rates, levels[1:], levels[:-1]) - measured[1:])
        known = np.count_nonzero(apart == apart, axis=0)
        np.copyto(self._mismatch[places], np.nansum(apart, axis=0) / known, where=known > LEARNT_SLOTS // 4)

    def correct(self, slot: int, columns: Ints, row: Floats, bounds: Floats) -> None:
        """Correct the rates among these estimated `columns`, whose `bounds` these are, in the slot's whole `row`."""
        among = np.flatnonzero(self._level[columns] >= 0)
        rates, bounds = columns[among], bounds[among]
        places, levels = self._place[rates], self._level[rates]
        earlier = (slot - 1) % KEPT_SLOTS, places
        before = self._history.row(slot - 1)[levels]
        before = np.where(np.isnan(before) & (self._levels_at[earlier] == slot - 1), self._levels[earlier], before)
        share = 1 / (1 + (ESTIMATED_SLOPE_FACTOR * FACTOR * self._mismatch[places] / bounds) ** 2)
        pull = np.minimum(share, MOST_SHARE) * (self._slope(rates, row[levels], before) - row[rates])
        pull = held_to(pull, np.zeros(len(pull)), np.minimum(MARGIN * bounds, self._most[places]))
        self._levels[slot % KEPT_SLOTS, places] = row[levels]
        self._levels_at[slot % KEPT_SLOTS, places] = slot
        applies = (pull == pull) & (row[rates] != 0) & (row[levels] != before) & ~self._is_lone[places]
        row[rates] += np.where(applies, pull, 0)

    def _slope(self, rates: Ints, levels: Floats, before: Floats) -> Floats:
        """What these rates would read, by their levels' change in one slot."""
        channels, change = self._channels, levels - before
        hz = channels.nominal_hz + wrap(change) * (channels.rate / (2 * np.pi))
        return np.where(channels.kind[rates] == Kind.FREQ, hz, change * channels.rate)
