"""Runs one method over a damaged recording."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pdc_filter.errors import PdcFilterError
from pdc_filter.evaluation import baselines
from pdc_filter.recovery import published
from pdc_filter.recovery.channels import Channels, Floats, Ints
from pdc_filter.recovery.hold import rotating_hold
from pdc_filter.recovery.model import Model
from pdc_filter.recovery.offline import impute

PUBLISHED = ("paper", "hankel")
METHODS = ("osvt", *PUBLISHED)
YARDSTICK, OFFLINE_YARDSTICK = "rotating hold", "linear"
BASELINES = {YARDSTICK: rotating_hold, "plain hold": baselines.plain_hold, "quadratic": baselines.quadratic}


class Filled(NamedTuple):
    """A method's answer.

    Attributes:
        values: (slots, channels) NaN where it gave no estimate.
        bounds: (slots, channels) its 95% bounds, if it gives any.
        ranks: the retained rank at each slot with a gap; empty if the method does not tell.
    """

    values: Floats
    bounds: Floats | None = None
    ranks: Ints | None = None


@dataclass(frozen=True)
class Method:
    """A way to fill gaps.

    Attributes:
        name: one of `METHODS` or `BASELINES`, or `OFFLINE_YARDSTICK`.
        offline: it also looks ahead, as `impute` does.
        rows, window: L and T, for `paper` and `hankel`; None for the published ones.
        single_channel: a matrix per channel, for `paper` and `hankel`.

    Raises:
        PdcFilterError: if there is no such method, or L and T give no matrix.
    """

    name: str
    offline: bool = False
    rows: int | None = None
    window: int | None = None
    single_channel: bool = False

    def __post_init__(self) -> None:
        if self.name not in (*METHODS, *((OFFLINE_YARDSTICK,) if self.offline else BASELINES)):
            raise PdcFilterError(f"there is no method {self.name!r}: choose from {', '.join(METHODS)}")
        self.shape()

    @property
    def label(self) -> str:
        return f"offline {self.name}" if self.offline else self.name

    @property
    def yardstick(self) -> "Method":
        """The baseline that its errors are compared with."""
        return Method(OFFLINE_YARDSTICK if self.offline else YARDSTICK, self.offline)

    def shape(self) -> tuple[int | None, int | None]:
        """L and T as they will be used; None where the method chooses."""
        if self.name not in PUBLISHED:
            return None, None
        if self.offline:
            return self.rows, self.window
        usual = published.ONLINE_ROWS, published.ONLINE_WINDOW
        return published.matrix_shape(self.rows, self.window, self.name == "hankel", *usual)

    def fill(self, given: Floats, channels: Channels, max_gap_s: float) -> Filled:
        """Estimate the NaNs of (slots, channels)."""
        if self.offline:
            result = impute(
                given,
                channels,
                method=self.name,
                max_gap_s=max_gap_s,
                rows=self.rows,
                window=self.window,
                single_channel=self.single_channel,
            )
            return Filled(result.values, result.bounds if self.name in METHODS else None)
        if self.name in BASELINES:
            return Filled(BASELINES[self.name](given, channels.is_angle))
        return self._stream(given, channels, max_gap_s)

    def _stream(self, given: Floats, channels: Channels, max_gap_s: float) -> Filled:
        """Feed the model a slot at a time, as the live filter does."""
        model = Model(
            channels,
            self.name,
            reach_s=max_gap_s,
            rows=self.rows,
            window=self.window,
            single_channel=self.single_channel,
        )
        slots = np.arange(len(given))[:, None]
        age = slots - np.maximum.accumulate(np.where(np.isnan(given), -np.inf, slots), axis=0)
        wanted = (age > 0) & (age <= max_gap_s * channels.rate + 1e-9)
        values, bounds, ranks = given.copy(), np.full(given.shape, np.nan), []
        for slot, row in enumerate(given):
            model.put(slot, row)
            if len(columns := np.flatnonzero(wanted[slot])):
                estimate = model.estimate(slot, columns)
                values[slot, columns], bounds[slot, columns] = estimate.values, estimate.bounds
                ranks.append(model.rank)
            model.housekeep(slot)
        return Filled(values, bounds, np.array(ranks, dtype=np.int64))
