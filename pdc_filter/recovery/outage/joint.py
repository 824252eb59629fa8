"""Estimates one slot of every open outage in one pass, from whichever witnesses have something to say.

A witness in a short gap of its own is read through its short-gap estimate, and passes on its bound. After that it
is absent. If all of an outage's witnesses are in a gap, as when whole frames are lost, the freshest are still read.
"""

from collections.abc import Iterable
from typing import Protocol

import numpy as np

from pdc_filter.recovery.channels import Channels, Floats, Ints, Mask
from pdc_filter.recovery.estimates import Estimate
from pdc_filter.recovery.finishing.stand_ins import Answer
from pdc_filter.recovery.history import NEVER, History
from pdc_filter.recovery.outage.batch import stacked
from pdc_filter.recovery.outage.coordinates import ANGLES, lengths
from pdc_filter.recovery.outage.estimating import WitnessValues, estimate_lost
from pdc_filter.recovery.outage.register import Outage
from pdc_filter.recovery.outage.weighting import usable, weigh


class ShortGaps(Protocol):
    def __call__(self, slot: int, columns: Ints, /, alone: bool = False) -> Estimate:
        """Estimates by the short-gap method. If `alone`, they are the channels' own forecasts."""


class JointEstimator:
    """Holds the relations of some outages side by side. Make a new one when they change.

    Arrays over channels have a spare last entry, which is what column -1 reads.

    Args:
        stale: the age, in slots, past which a witness is absent.
    """

    def __init__(
        self, outages: Iterable[Outage], channels: Channels, history: History, short: ShortGaps, stale: int
    ) -> None:
        self._channels, self._history, self._short, self._stale = channels, history, short, stale
        self._outages = [outage for outage in outages if outage.relation]
        self._relations = relations = stacked([outage.relation for outage in self._outages if outage.relation])
        self._weightings = stacked([outage.weighting for outage in self._outages if outage.weighting])
        self._last = np.array([outage.last for outage in self._outages]).reshape(-1, 1, 1)
        self._lost = relations.lost_columns
        read = np.concatenate([part.columns.ravel() for part in (relations.live, relations.freq, relations.dfreq)])
        self._witness_columns = np.unique(read[read >= 0])

    def answer(self, slot: int, row: Floats, age: Ints, found: Answer) -> None:
        """Write into `found`, for the columns whose `age` is that of their outage."""
        since_s = (slot - self._last) / self._channels.rate
        readings = self._readings(self._witnesses(slot, row))
        estimated = estimate_lost(self._relations, self._weightings, readings, since_s, np.full(since_s.shape, np.inf))
        applies = age[self._lost] == slot - self._last
        for whole, part in zip(found, estimated, strict=True):
            whole[self._lost[applies]] = part[applies]

    def _witnesses(self, slot: int, row: Floats) -> Estimate:
        """The row with estimates for its missing witnesses. The age is NEVER where there is nothing to go on."""
        values, bounds, age = row.copy(), np.zeros(len(row)), np.zeros(len(row), np.int64)
        missing = self._witness_columns[np.isnan(row[self._witness_columns])]
        if len(missing):
            values[missing], bounds[missing], age[missing] = self._short(slot, missing)
        columns = self._witness_columns
        age[columns[self._history.is_barred(slot - age[columns], columns)]] = NEVER
        age[np.isnan(values)] = NEVER
        return Estimate(values, bounds, age)

    def _readings(self, witnesses: Estimate) -> WitnessValues:
        relations, columns = self._relations, self._relations.live.columns
        values, bounds, age = witnesses
        freshest = np.where(relations.leading, age[columns[ANGLES]], NEVER).min(-1, keepdims=True)
        oldest = np.minimum(freshest + self._stale, NEVER - 1)
        present = usable(relations, age[columns] <= oldest)
        self._reweigh(present)
        anchoring = relations.leading & present[ANGLES]
        doubt = self._inherited(np.where(present, bounds[columns], 0) / 100, anchoring)
        freq, dfreq = (
            np.where(age[part.columns] <= oldest, values[part.columns], np.nan)
            for part in (relations.freq, relations.dfreq)
        )
        return WitnessValues(np.where(present, values[columns], np.nan), doubt, freq, dfreq)

    def _reweigh(self, present: Mask) -> None:
        """Give a new weighting to each outage whose witnesses have come or gone."""
        for place in np.flatnonzero((present != self._weightings.present).any(-1)):
            outage = self._outages[place]
            assert outage.relation
            outage.weighting = weigh(outage.relation, present[place][:, : outage.relation.live.columns.size])
            for whole, part in zip(self._weightings, outage.weighting, strict=True):
                whole[place, : part.shape[0], : part.shape[1]] = part

    def _inherited(self, bounds: Floats, anchoring: Mask) -> Floats:
        """What the witnesses' own `bounds` add: each by its weight, and what they may all share."""
        if not bounds.any():
            return np.zeros(self._relations.drift.shape)
        nearness = self._relations.nearness * anchoring
        shared = (nearness * bounds[ANGLES]).sum(-1, keepdims=True) / (nearness.sum(-1, keepdims=True) + 1e-30)
        inherited: Floats = np.hypot(shared, lengths(np.sqrt(bounds**2 @ self._weightings.weights**2 / 2)))
        return inherited
