"""An output's finished frame as numbers, with what is known of each. The rules, and their reasons:

- A block is sound if it is usable, or has the filter's estimates under whatever code the user gives those.
- A block that was modified upstream is no measurement, and its error is unknown here, so it has no bound.
- A float FREQ below 10 is a deviation from nominal. But a PMU with no signal may send exactly 0 Hz, which must not
  become 60, so a zero is read in the form of that PMU's last other FREQ.
- Angles in degrees would become absurd in any other form, so such phasors are absent and their blocks flagged.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pdc_filter.conditioning.conversion.configuration import ConvertedFrame
from pdc_filter.conditioning.frames.angle_units import AngleUnits
from pdc_filter.conditioning.frames.record import SlotRecord
from pdc_filter.conditioning.frames.stream import Stream
from pdc_filter.conditioning.stat_policy import MODIFIED, Words, is_flagged, refused_stat
from pdc_filter.recovery.channels import Floats, Mask

Complain = Callable[[str, Mask], None]
"""Takes what is wrong, with {} where PMUs are to be named, and (pmus,) which it is wrong with."""

_IN_DEGREES = "the angles of {} seem to be in degrees, so its blocks are flagged; set the device to radians"


class Sample(NamedTuple):
    """One slot. Channels and phasors are those that the converted frame carries.

    Attributes:
        raw: the unconverted frame.
        values: (channels,) as in `c37118.Samples`, with no negative magnitude.
        deviation: (pmus,) which send FREQ as a deviation.
        bounds: (phasors,) in percent TVE: 0 for a measurement, and NaN if unknown.
        estimated, sound: (pmus,)
    """

    raw: bytes
    stat: Words
    values: Floats
    deviation: Mask
    bounds: Floats
    estimated: Mask
    sound: Mask


class Reader:
    """For the frames of one configuration, in the order that they leave. `time_s` is how long they have lasted."""

    def __init__(self, frame: ConvertedFrame, complain: Complain) -> None:
        stream = Stream(frame.original)
        self.layout = layout = stream.layout
        self._complain = complain
        pmus = stream.config.pmus
        firsts = np.cumsum([0, *(len(pmu.phasors) for pmu in pmus)]).tolist()
        kept = [first + k for first, recipe in zip(firsts, frame.recipes, strict=False) for k in recipe.phasors]
        self._phasors = np.array(kept, np.int64)
        scalars = np.arange(layout.frequencies.start, layout.rocofs.stop)
        self._columns = np.r_[self._phasors, self._phasors + layout.angles.start, scalars]
        self._owner = layout.pmu_of[self._phasors]
        self._rewritten = self._phasors[np.array([flag for recipe in frame.recipes for flag in recipe.rewritten], bool)]
        self._nominal_hz = np.array([pmu.nominal_hz for pmu in pmus], float)
        self._sends_deviation = np.ones(len(pmus), bool)
        self._angle_units = AngleUnits(stream.channels)
        self._period_s = 1 / stream.schedule.rate
        self.time_s = 0.0

    def read(self, record: SlotRecord) -> Sample:
        layout = self.layout
        self.time_s += self._period_s
        stat = record.samples.stat.copy()
        values = record.samples.values.copy()
        deviation = record.samples.deviation.copy()
        estimated = record.estimated
        sound = estimated | ~is_flagged(stat)
        self._settle_zeros(values[layout.frequencies], deviation, sound)
        if len(self._rewritten):
            self._drop_degrees(stat, values, sound)
        magnitudes = values[layout.magnitudes]
        if np.count_nonzero(negative := magnitudes < 0):
            magnitudes[negative] *= -1
            values[layout.angles][negative] += np.pi
        by_channel = np.zeros(len(values))
        by_channel[record.columns] = record.bounds
        bounds = by_channel.take(self._phasors)
        is_unknown = ~sound | ((stat & MODIFIED != 0) & ~estimated)
        bounds[is_unknown.take(self._owner)] = np.nan
        return Sample(record.raw, stat, values[self._columns], deviation, bounds, estimated, sound)

    def _settle_zeros(self, frequency: Floats, deviation: Mask, sound: Mask) -> None:
        is_zero = deviation & (frequency == self._nominal_hz)
        np.copyto(self._sends_deviation, deviation, where=sound & ~is_zero & np.isfinite(frequency))
        has_no_signal = is_zero & ~self._sends_deviation
        frequency[has_no_signal] = 0
        deviation[has_no_signal] = False

    def _drop_degrees(self, stat: Words, values: Floats, sound: Mask) -> None:
        doubted = self._angle_units.doubted(self.time_s, np.where(sound.take(self.layout.pmu_of), values, np.nan))
        if doubted is None:
            return
        phasors = self._rewritten[doubted[self._rewritten]]
        values[phasors] = values[phasors + self.layout.angles.start] = np.nan
        blocks = np.zeros(len(stat), bool)
        blocks[self.layout.pmu_of[phasors]] = True
        stat[blocks] = refused_stat(stat[blocks])
        sound[blocks] = False
        self._complain(_IN_DEGREES, blocks)
