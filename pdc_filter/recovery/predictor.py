"""The streaming estimator in its simplest form: one sample vector in, the filled vector out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Channels, Floats, Mask
from pdc_filter.recovery.history import LARGEST
from pdc_filter.recovery.model import Model

__all__ = ["Filled", "Predictor"]


class Filled(NamedTuple):
    """One slot. Each array has shape (channels,).

    Attributes:
        values: measurements unchanged, and estimates for what was missing. NaN where nothing could be estimated.
        estimated: True where the value is an estimate.
        bounds: 0 for a measurement and NaN where nothing could be estimated. For an estimate, the 95% bound on its
            error: TVE in percent for both halves of a phasor, Hz for FREQ, Hz/s for DFREQ.
    """

    values: Floats
    estimated: Mask
    bounds: Floats


class Predictor:
    """Fills the missing samples of a stream, slot by slot, from the past and from the other channels.

    Args:
        channels: what the columns measure.
        method: "osvt", "hold", "paper" or "hankel".
        max_gap_s: a channel is estimated for this long after its last measurement.
        max_outage_s: past that and up to this long, a lost PMU is estimated from the live ones, each phasor only
            while its bound is within `max_tve`. At most 3,600.
        max_tve: that limit, in percent; 1 unless set.
        groups: PMU numbers that may inform only each other. PMUs that are not listed are grouped automatically.
        rows, window, single_channel: L, T and the form of the matrix, for "paper" and "hankel".

    Raises:
        PdcFilterError: if an argument cannot be used.
    """

    def __init__(
        self,
        channels: Channels,
        method: str = "osvt",
        *,
        max_gap_s: float = 2.0,
        max_outage_s: float = 0.0,
        max_tve: float | None = None,
        groups: Sequence[Sequence[int]] | None = None,
        rows: int | None = None,
        window: int | None = None,
        single_channel: bool = False,
    ) -> None:
        self._model = Model(
            channels,
            method,
            reach_s=max_gap_s,
            outage_s=max_outage_s,
            max_tve=max_tve,
            groups=groups,
            rows=rows,
            window=window,
            single_channel=single_channel,
        )
        self._channels, self._slot = channels, 0
        self._max_age = max(max_gap_s, max_outage_s) * channels.rate + 1e-9

    @property
    def rank(self) -> int:
        """Singular values kept: in the last prediction by "paper" or "hankel", in the richest group by "osvt"."""
        return self._model.rank

    def step(self, sample: ArrayLike | None, unsynced: ArrayLike | None = None) -> Filled:
        """Take the next slot and fill it. Call this once for every slot, in order.

        Args:
            sample: (channels,), with NaN for what is missing; None for a lost frame. It is not changed. If half of a
                phasor is missing, the whole phasor is estimated.
            unsynced: (channels,), True where the clock is off. Such a PMU does not steer other PMUs' estimates.

        Raises:
            PdcFilterError: if an array has the wrong shape.
        """
        width, partner = len(self._channels), self._channels.partner
        values = np.full(width, np.nan) if sample is None else np.array(sample, float)
        clock_off = None if unsynced is None else np.asarray(unsynced, bool)
        for array in (values, clock_off):
            if array is not None and array.shape != (width,):
                raise PdcFilterError(f"an array has shape {array.shape}: give one value for each of {width} channels")
        missing, bounds = ~(abs(values) < LARGEST), np.zeros(width)
        missing |= missing[partner] & (partner >= 0)
        values[missing] = np.nan
        self._model.put(self._slot, values, unsynced=clock_off)
        if len(columns := missing.nonzero()[0]):
            found = self._model.estimate(self._slot, columns)
            values[columns], bounds[columns] = np.where(
                found.age <= self._max_age, (found.values, found.bounds), np.nan
            )
        self._model.housekeep(self._slot)
        self._slot += 1
        return Filled(values, missing & ~np.isnan(values), bounds)
