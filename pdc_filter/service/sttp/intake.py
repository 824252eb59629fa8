"""An instant as a C37.118 frame, for the engine. The rules, and their reasons:

- A block's STAT is its status signal. BadTime on any of its phasors or FREQ adds bit 13, and CalculatedValue bit 9, so
  that another's estimate stays marked.
- A value that is missing, or is flagged as bad, is absent. The engine then estimates that one alone.
- A block with no good phasor or FREQ is flagged as a whole, and keeps its values, as a PMU's flagged block does.
- A digital word has no marker for absence, so it is held.
"""

import numpy as np

from c37118 import Configuration, Layout, Stat, TimeQuality
from pdc_filter.conditioning.stat_policy import ABSENT_STAT, MODIFIED, SYNC_LOST, is_flagged
from pdc_filter.service.sttp.columns import QUALITY_SHIFT, Columns
from pdc_filter.service.sttp.devices import origins_of
from pdc_filter.service.sttp.instants import Instant
from sttpwire.values import BAD_DATA, BAD_TIME, CALCULATED_VALUE, DISCARDED_VALUE, SYSTEM_ERROR, Ints, Mask, Singles

UNUSABLE = BAD_DATA | SYSTEM_ERROR | DISCARDED_VALUE

_WORD = 0xFFFF
_CLOCK_CODE = int(TimeQuality.CODE_BITS)


class Intake:
    """For one configuration that `devices` has made.

    Attributes:
        column_of: by GUID.
        expected, is_steady: (columns,) those that have a signal, and of them the phasors and FREQs.
    """

    def __init__(self, config: Configuration, idcode: int) -> None:
        self.config, self.idcode = config, idcode
        self._layout = layout = Layout(config)
        self.columns = columns = Columns(layout)
        signals = [signal for origin in origins_of(config) for signal in origin.signals]
        placed = zip(signals, columns.by_block.tolist(), strict=True)
        self.column_of = {signal.SignalID: column for signal, column in placed if signal}
        self.expected: Mask = np.zeros(columns.size, bool)
        self.expected[list(self.column_of.values())] = True
        self._steady = slice(layout.frequencies.stop)
        self.is_steady: Mask = self.expected.copy()
        self.is_steady[self._steady.stop :] = False
        self._digitals = np.zeros(len(layout.digital_words), np.int64)

    def frequencies(self, instant: Instant) -> Singles:
        """Those that are not flagged."""
        at = self._layout.frequencies
        return instant.value[at].compress(instant.flags[at] & UNUSABLE == 0)

    @np.errstate(invalid="ignore")  # a publisher may send any number
    def frame(self, instant: Instant) -> bytes:
        columns, layout = self.columns, self._layout
        values = instant.value.astype(np.float64)
        is_number = np.isfinite(values)
        is_good = is_number & (instant.flags & UNUSABLE == 0)
        stat = self._stat(instant, is_good)
        np.copyto(self._digitals, _whole(values[columns.digitals]) & _WORD, where=is_good[columns.digitals])
        quality = _whole(values[columns.qualities]) >> QUALITY_SHIFT & 0xFF
        worst_clock = int((quality & _CLOCK_CODE).max())
        if np.count_nonzero(is_good) < len(is_good):
            values[~(is_good | (is_number & is_flagged(stat).take(columns.pmu_of)))] = np.nan
        angles = values[layout.angles]
        if np.count_nonzero(outside := abs(angles) > 180):
            angles[outside] = (angles[outside] + 180) % 360 - 180
        np.radians(angles, out=angles)
        return layout.encode(
            self.idcode,
            *self.config.schedule.stamp(instant.slot),
            stat,
            values[columns.channels],
            analogs=values[columns.analogs],
            digitals=self._digitals,
            time_quality=int(np.bitwise_or.reduce(quality)) & ~_CLOCK_CODE | worst_clock,
            version=2,
        )

    def _stat(self, instant: Instant, is_good: Mask) -> np.ndarray:
        stat = (_whole(instant.value[self.columns.statuses]) & _WORD).astype(np.uint16)
        flags = instant.flags[self._steady]
        is_unsound = ~self._blocks_with(is_good[self._steady]) & ~is_flagged(stat)
        if np.count_nonzero(flags):
            stat[self._blocks_with(flags & BAD_TIME != 0)] |= SYNC_LOST
            stat[self._blocks_with(flags & CALCULATED_VALUE != 0)] |= MODIFIED
            has_error = is_unsound & self._blocks_with(flags & SYSTEM_ERROR != 0)
            stat[has_error] |= int(Stat.PMU_ERROR)
            is_unsound &= ~has_error | self._blocks_with(flags & BAD_DATA != 0)
        stat[is_unsound] |= ABSENT_STAT
        return stat

    def _blocks_with(self, chosen: Mask) -> Mask:
        blocks = np.zeros(len(self.config.pmus), bool)
        blocks[self.columns.pmu_of[self._steady][chosen]] = True
        return blocks


def _whole(values: np.ndarray) -> Ints:
    """Zero for what cannot be 32 bits."""
    return np.where(abs(values) <= 2.0**32, values, 0).astype(np.int64)
