"""An output's finished frame as numbers, with what is known of each. The rules, and their reasons:

- A block is sound if it is usable, or has the filter's estimates under whatever code the user gives those.
- A block that was modified upstream is no measurement, and its error is unknown here, so it has no bound.
- Angles in degrees would become absurd in any other form, so such phasors are absent and their blocks flagged.
  What is derived from them is absent too, but a block whose own phasors keep their bytes keeps its STAT.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pdc_filter.conditioning.conversion.configuration import ConvertedFrame
from pdc_filter.conditioning.conversion.derived import Deriver
from pdc_filter.conditioning.frames.angle_units import AngleUnits
from pdc_filter.conditioning.frames.freq_forms import FreqForms
from pdc_filter.conditioning.frames.record import SlotRecord
from pdc_filter.conditioning.frames.stream import Stream
from pdc_filter.conditioning.stat_policy import MODIFIED, Words, is_flagged, refused_stat
from pdc_filter.recovery.channels import Floats, Ints, Mask
from pdc_filter.recovery.three_phase.components import Phasors

Complain = Callable[[str, Mask], None]
"""Takes what is wrong, with {} where PMUs are to be named, and (pmus,) which it is wrong with."""

_NO_POWERS = np.zeros(0, np.complex128), np.zeros(0)
_IN_DEGREES = "the angles of {} seem to be in degrees, so its blocks are flagged; set the device to radians"


class SampleSubstitutes(NamedTuple):
    """As `Substitutes`, for the channels, the powers and the blocks of a `Sample`."""

    channels: Mask
    powers: Mask
    held: Mask


class Sample(NamedTuple):
    """One slot. Channels and phasors are those that the converted frame carries.

    Attributes:
        raw: the unconverted frame.
        values: (channels,) as in `c37118.Samples`, with no negative magnitude.
        deviation: (pmus,) which send FREQ as a deviation.
        bounds: (phasors,) in percent TVE: 0 for a measurement, and NaN if unknown.
        estimated, sound: (pmus,)
        powers, power_bounds: (pairs,) every derived P + jQ, whether it is carried or not, with bounds as for phasors.
        substitutes: None if there are none, or the output does not ask.
    """

    raw: bytes
    stat: Words
    values: Floats
    deviation: Mask
    bounds: Floats
    estimated: Mask
    sound: Mask
    powers: Phasors
    power_bounds: Floats
    substitutes: SampleSubstitutes | None = None


class Reader:
    """For the frames of one configuration, in the order that they leave. `time_s` is how long they have lasted."""

    def __init__(self, frame: ConvertedFrame, complain: Complain, follows_substitutes: bool = False) -> None:
        self._follows_substitutes = follows_substitutes
        stream = Stream(frame.original)
        self.layout = layout = stream.layout
        self._complain = complain
        pmus = stream.config.pmus
        firsts = np.cumsum([0, *(len(pmu.phasors) for pmu in pmus)]).tolist()
        self._deriver = Deriver([recipe.derived for recipe in frame.recipes], firsts)
        # Phasors are numbered through the frame's own, and then on through those that are derived.
        kept: list[int] = []
        next_derived = firsts[-1]
        for first, pmu, recipe in zip(firsts, pmus, frame.recipes, strict=False):
            own = len(pmu.phasors)
            kept += [first + k if k < own else next_derived + k - own for k in recipe.phasors]
            next_derived += len(recipe.derived.phasors)
        self._phasors = np.array(kept, np.int64)
        self._owner = layout.pmu_of[layout.magnitudes]
        rewritten = np.array([flag for recipe in frame.recipes for flag in recipe.rewritten], bool)
        self._rewritten = self._phasors[rewritten & (self._phasors < firsts[-1])]
        self._derives = self._deriver.has_sequences or self._deriver.has_powers
        self._freq_forms = FreqForms(stream.config)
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
        self._freq_forms.settle_zeros(values[layout.frequencies], deviation, sound)
        doubted = None
        if self._derives or len(self._rewritten):
            doubted = self._angle_units.doubted(self.time_s, np.where(sound.take(layout.pmu_of), values, np.nan))
        if doubted is not None:
            self._drop_degrees(stat, values, sound, self._rewritten[doubted[self._rewritten]])
        magnitudes = values[layout.magnitudes]
        if np.count_nonzero(negative := magnitudes < 0):
            magnitudes[negative] *= -1
            values[layout.angles][negative] += np.pi
        by_channel = np.zeros(len(values))
        by_channel[record.columns] = record.bounds
        bounds = by_channel[layout.magnitudes]
        is_unknown = ~sound | ((stat & MODIFIED != 0) & ~estimated)
        bounds[is_unknown.take(self._owner)] = np.nan
        angles = values[layout.angles]
        powers, power_bounds = _NO_POWERS
        if self._derives:
            phasors = np.empty(len(angles), np.complex128)
            phasors.real = magnitudes * np.cos(angles)
            phasors.imag = magnitudes * np.sin(angles)
            phasors[~np.isfinite(phasors)] = np.nan
            if doubted is not None:
                phasors[doubted[layout.magnitudes]] = np.nan
            if self._deriver.has_powers:
                powers, power_bounds = self._deriver.powers(phasors, bounds)
            sequences, their_bounds = self._deriver.sequences(phasors, bounds)
            magnitudes = np.concatenate([magnitudes, abs(sequences)])
            angles = np.concatenate([angles, np.angle(sequences)])
            bounds = np.concatenate([bounds, their_bounds])
        kept = self._phasors
        values = np.concatenate([magnitudes.take(kept), angles.take(kept), values[layout.frequencies.start :]])
        known = bounds.take(kept), estimated, sound, powers, power_bounds, self._substitutes(record)
        return Sample(record.raw, stat, values, deviation, *known)

    def _substitutes(self, record: SlotRecord) -> SampleSubstitutes | None:
        """A derived value is a substitute if any of its inputs is."""
        if not self._follows_substitutes or (own := record.substitutes) is None:
            return None
        layout = self.layout
        magnitudes, angles = own.channels[layout.magnitudes], own.channels[layout.angles]
        sequences, powers = self._deriver.made_from(magnitudes | angles)
        halves = [np.concatenate([half, sequences]).take(self._phasors) for half in (magnitudes, angles)]
        return SampleSubstitutes(np.concatenate([*halves, own.channels[layout.frequencies.start :]]), powers, own.held)

    def _drop_degrees(self, stat: Words, values: Floats, sound: Mask, phasors: Ints) -> None:
        values[phasors] = values[phasors + self.layout.angles.start] = np.nan
        blocks = np.zeros(len(stat), bool)
        blocks[self.layout.pmu_of[phasors]] = True
        stat[blocks] = refused_stat(stat[blocks])
        sound[blocks] = False
        self._complain(_IN_DEGREES, blocks)
