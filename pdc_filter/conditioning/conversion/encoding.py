"""Writes a sample as a converted frame. The rules, and their reasons:

- A field whose form does not change is copied, so it keeps its bytes.
- A change of form is no modification, so it leaves STAT bit 9 alone (C37.118.2-2011, 6.3.1).
- A value that does not fit leaves as absent, and its block gets code 10. Clamped, it would pass for a measurement.
- The default voltage scale would round a low-voltage PMU to nothing. So a block is flagged until one of its voltages
  has been large enough for that scale. It then stays trusted, since a collapse of voltage is real data. Exact zeros
  lose nothing at any scale.
"""

import numpy as np

from c37118 import Format, Layout
from c37118.framing import seal
from c37118.transcribing import ABSENT_COUNT, MOST_SIGNED, Analog, Analogs, Origins, Transcriber, ranges
from pdc_filter.conditioning.conversion.configuration import BOUND_STEP_TVE, ConvertedFrame
from pdc_filter.conditioning.conversion.reading import Complain, Sample
from pdc_filter.conditioning.frames.record import Substitutes
from pdc_filter.conditioning.stat_policy import MODIFIED, refused_stat
from pdc_filter.recovery.channels import Floats, Ints, Mask

_FEWEST_COUNTS = 100  # below this, rounding alone takes most of the 1% TVE that a PMU is allowed

_DOES_NOT_FIT = "a value of {} does not fit its format, so its block is flagged; raise full_scale, or send floats"
_TOO_COARSE = "the voltages of {} are too small for the default integer scale, so it is flagged; set full_scale"


class Encoder:
    """Raises FrameError if the converted frame is too large."""

    def __init__(self, frame: ConvertedFrame, complain: Complain) -> None:
        self.layout = layout = Layout(frame.config)
        self._complain = complain
        pmus = frame.config.pmus
        self._owner = layout.pmu_of[layout.magnitudes]
        origins = [Origins(recipe.phasors, recipe.analogs, recipe.digitals) for recipe in frame.recipes]
        self._transcriber = Transcriber(frame.original.config, frame.config, origins)
        self._analogs = _Analogs(frame)
        marks = np.array([MODIFIED * recipe.is_marked for recipe in frame.recipes], np.uint16)
        self._marks = marks if marks.any() else None

        phasors = [flag for recipe in frame.recipes for flag in recipe.rewritten]
        changes = [old.format ^ new.format for old, new in zip(frame.original.config.pmus, pmus, strict=True)]
        scalars = [frame.factor > 1 or Format.FLOAT_FREQUENCY in change for change in changes]
        self._columns = np.flatnonzero(2 * phasors + 2 * scalars)
        self._centres, self._reaches = (limits[self._columns] for limits in ranges(layout))
        self._has_float_freq = np.array([Format.FLOAT_FREQUENCY in pmu.format for pmu in pmus], bool)
        self._other_half = np.arange(len(layout.pmu_of))
        self._other_half[: layout.angles.stop] = np.roll(self._other_half[: layout.angles.stop], len(phasors))

        channels = [phasor for pmu in pmus for phasor in pmu.phasors]
        defaults = [flag for recipe in frame.recipes for flag in recipe.has_default_scale]
        unproven = [k for k, phasor in enumerate(channels) if defaults[k] and not phasor.is_current]
        self._unproven = np.array(unproven, np.int64)
        self._least = np.array([_FEWEST_COUNTS * phasor.scale for phasor in channels])

    def encode(self, sample: Sample) -> bytes:
        frame = self._transcriber.copy(sample.raw)
        refused = np.zeros(len(sample.stat), bool)
        if len(self._columns):
            values = self._fitted(sample.values, refused)
            self.layout.write_values(frame, self._columns, values, sample.deviation & self._has_float_freq)
        self._analogs.write(frame, sample, refused)
        refused &= sample.sound  # the others say so already, and their values may be filler
        self._complain(_DOES_NOT_FIT, refused)
        if len(self._unproven):
            refused = refused | self._too_coarse(sample)
        if self._analogs.has_bounds:
            self._analogs.write_bounds(frame, self._bounds(sample, refused))
        stat = sample.stat if self._marks is None else sample.stat | self._marks * sample.sound
        self.layout.write_stat(frame, np.where(refused, refused_stat(sample.stat), stat))
        return seal(frame)

    def substitutes(self, sample: Sample) -> Substitutes | None:
        """Those of the frame that `encode` makes."""
        if (own := sample.substitutes) is None:
            return None
        causes = np.concatenate([own.held, own.powers, [False]])
        return Substitutes(own.channels, causes.take(self._analogs.causes), own.held)

    def _fitted(self, values: Floats, refused: Mask) -> Floats:
        """The values to write, with NaN for those that do not fit. Their blocks are added to `refused`."""
        chosen = values.take(self._columns)
        beyond = abs(chosen - self._centres) > self._reaches
        if not np.count_nonzero(beyond):
            return chosen
        columns = self._columns[beyond]
        refused[self.layout.pmu_of[columns]] = True
        values = values.copy()
        values[columns] = values[self._other_half[columns]] = np.nan
        return values.take(self._columns)

    def _too_coarse(self, sample: Sample) -> Mask:
        """(pmus,) the sound blocks that have yet to show a voltage which suits the default scale."""
        owners = self._owner[self._unproven]
        volts = np.where(sample.sound[owners], sample.values[self._unproven], 0)
        proven = np.zeros(len(sample.stat), bool)
        proven[owners[volts >= self._least[self._unproven]]] = True
        coarse = np.zeros(len(sample.stat), bool)
        coarse[owners[volts > 0]] = True
        coarse &= ~proven
        self._unproven = self._unproven[~proven[owners]]
        self._complain(_TOO_COARSE, coarse)
        return coarse

    def _bounds(self, sample: Sample, refused: Mask) -> Floats:
        """(pmus,) the largest over each block's phasors and powers that are present. NaN for none, or unknown."""
        present = np.isfinite(sample.values[self.layout.magnitudes] + sample.values[self.layout.angles])
        largest = np.full(len(refused), -1.0)
        np.maximum.at(largest, self._owner[present], sample.bounds[present])
        if len(pairs := self._analogs.pairs):
            present = np.isfinite(sample.powers.take(pairs))
            np.maximum.at(largest, self._analogs.pair_owners[present], sample.power_bounds.take(pairs)[present])
        largest[refused | (largest < 0)] = np.nan
        return largest


class _Analogs:
    """The analogs that are not copied: those that change between integer and float, the powers, and the bounds.

    Attributes:
        pairs, pair_owners: (powers,) for each MW or Mvar that is carried, its place in `Sample.powers`, and its block.
        causes: (analogs,) what makes each a substitute: its block, its pair after all the blocks, or -1 for a bound.
    """

    def __init__(self, frame: ConvertedFrame) -> None:
        sources, converted, powers, bounds = [], [], [], []
        parts: list[int] = []  # of each power, its place in `Sample.powers` when that is viewed as real numbers
        first_part = 0
        causes: list[int] = []
        for block, (old, pmu, recipe) in enumerate(
            zip(frame.original.config.pmus, frame.config.pmus, frame.recipes, strict=True)
        ):
            new = [Analog(block, number, step) for number, step in enumerate(recipe.analog_steps)]
            for origin, analog in zip(recipe.analogs, new, strict=False):
                causes.append(block)
                if origin >= len(old.analogs):
                    parts.append(first_part + origin - len(old.analogs))
                    causes[-1] = len(frame.recipes) + parts[-1] // 2
                    powers.append(analog)
                elif Format.FLOAT_ANALOGS in old.format ^ pmu.format:
                    sources.append(Analog(block, origin))
                    converted.append(analog)
            bounds += new[len(recipe.analogs) :]
            causes += [-1] * (len(new) - len(recipe.analogs))
            first_part += len(recipe.derived.analogs)
        self._sources = Analogs(frame.original.config, sources)
        self._targets = Analogs(frame.config, converted + powers)
        self._owners: Ints = np.array([analog.block for analog in converted + powers], np.int64)
        self.causes = np.array(causes, np.int64)
        self._parts = np.array(parts, np.int64)
        self._has_marker = np.r_[~self._sources.is_float, np.zeros(len(powers), bool)]
        self.pairs = self._parts // 2
        self.pair_owners = self._owners[len(converted) :]
        self._bounds = Analogs(frame.config, bounds)
        self._has_integer_bounds = not self._bounds.is_float.all()
        self.has_bounds = bool(bounds)

    def write(self, frame: bytearray, sample: Sample, refused: Mask) -> None:
        """Integer analogs have no absent marker: NaN does not fit, and 0x8000 is one only in an unsound block."""
        if not len(self._owners):
            return
        values = np.concatenate([self._sources.read(sample.raw), sample.powers.view(np.float64).take(self._parts)])
        is_marker = (values == ABSENT_COUNT) & self._has_marker & ~sample.sound[self._owners]
        beyond = (abs(values) >= self._targets.reaches) | (np.isnan(values) & ~self._targets.is_float)
        refused[self._owners[beyond]] = True
        values[is_marker | beyond] = np.nan
        self._targets.write(frame, values)

    def write_bounds(self, frame: bytearray, bounds: Floats) -> None:
        """An integer is rounded up, and is the largest count where there is no bound, so that it never flatters."""
        if self._has_integer_bounds:
            bounds = np.fmin(np.ceil(bounds / BOUND_STEP_TVE), MOST_SIGNED) * BOUND_STEP_TVE
        self._bounds.write(frame, bounds)
