"""Writes a sample as a converted frame. The rules, and their reasons:

- A field whose form does not change is copied, so it keeps its bytes.
- A change of form is no modification, so it leaves STAT bit 9 alone (C37.118.2-2011, 6.3.1).
- A value that does not fit leaves as absent, and its block gets code 10. Clamped, it would pass for a measurement.
- The default voltage scale would round a low-voltage PMU to nothing. So a block is flagged until one of its voltages
  has been large enough for that scale. It then stays trusted, since a collapse of voltage is real data. Exact zeros
  lose nothing at any scale.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from c37118 import Format, Layout, PmuConfig
from c37118.fields import RAW_WORD, WORD, Field, Fields
from c37118.framing import PREFIX_SIZE, seal
from pdc_filter.conditioning.conversion.configuration import (
    BOUND_STEP_TVE,
    MOST_SIGNED,
    ConvertedFrame,
    Recipe,
    most_counts,
)
from pdc_filter.conditioning.conversion.reading import Complain, Sample
from pdc_filter.conditioning.stat_policy import refused_stat
from pdc_filter.recovery.channels import Floats, Ints, Mask

_MOST_FLOAT = float(np.finfo(np.float32).max)
_ROUNDS_IN = MOST_SIGNED + 0.5
_FREQ_STEP_HZ = 1e-3
_DFREQ_STEP_HZ_PER_S = 1e-2
_FEWEST_COUNTS = 100  # below this, rounding alone takes most of the 1% TVE that a PMU is allowed
_ABSENT_COUNT = -0x8000
_FRAMESIZE_WORD = 1

_DOES_NOT_FIT = "a value of {} does not fit its format, so its block is flagged; raise full_scale, or send floats"
_TOO_COARSE = "the voltages of {} are too small for the default integer scale, so it is flagged; set full_scale"


class _Places(NamedTuple):
    """The words of a frame that each field of one block takes."""

    phasors: list[range]
    frequency: range  # with DFREQ
    analogs: list[range]
    digitals: list[range]


class Encoder:
    """Raises FrameError if the converted frame is too large. `source` is the layout of the unconverted one."""

    def __init__(self, frame: ConvertedFrame, source: Layout, complain: Complain) -> None:
        self.layout = layout = Layout(frame.config)
        self._complain = complain
        pmus = frame.config.pmus
        self._owner = layout.pmu_of[layout.magnitudes]
        self._origins = np.zeros(layout.size // 2, np.int64)  # for each word, the one that it is copied from
        self._origins[: PREFIX_SIZE // 2] = np.arange(PREFIX_SIZE // 2)
        self._analogs = _Analogs(frame, source, layout)
        for (old, new), recipe in zip(_places_in(source, layout), frame.recipes, strict=True):
            self._copy(old, new, recipe)

        phasors = [flag for recipe in frame.recipes for flag in recipe.rewritten]
        changes = [old.format ^ new.format for old, new in zip(source.config.pmus, pmus, strict=True)]
        scalars = [frame.factor > 1 or Format.FLOAT_FREQUENCY in change for change in changes]
        self._columns = np.flatnonzero(2 * phasors + 2 * scalars)
        self._centres, self._reaches = (limits[self._columns] for limits in _ranges(layout))
        self._has_float_freq = np.array([Format.FLOAT_FREQUENCY in pmu.format for pmu in pmus], bool)
        self._other_half = np.arange(len(layout.pmu_of))
        self._other_half[: layout.angles.stop] = np.roll(self._other_half[: layout.angles.stop], len(phasors))

        channels = [phasor for pmu in pmus for phasor in pmu.phasors]
        defaults = [flag for recipe in frame.recipes for flag in recipe.has_default_scale]
        unproven = [k for k, phasor in enumerate(channels) if defaults[k] and not phasor.is_current]
        self._unproven = np.array(unproven, np.int64)
        self._least = np.array([_FEWEST_COUNTS * phasor.scale for phasor in channels])

    def encode(self, sample: Sample) -> bytes:
        old = np.frombuffer(sample.raw, RAW_WORD)
        frame = bytearray(old.take(self._origins))
        words = np.frombuffer(frame, RAW_WORD)
        words.view(WORD)[_FRAMESIZE_WORD] = len(frame)
        refused = np.zeros(len(sample.stat), bool)
        if len(self._columns):
            values = self._fitted(sample.values, refused)
            self.layout.write_values(frame, self._columns, values, sample.deviation & self._has_float_freq)
        self._analogs.write(old, words, sample.sound, refused)
        refused &= sample.sound  # the others say so already, and their values may be filler
        self._complain(_DOES_NOT_FIT, refused)
        if len(self._unproven):
            refused = refused | self._too_coarse(sample)
        if self._analogs.has_bounds:
            self._analogs.write_bounds(words, self._bounds(sample, refused))
        self.layout.write_stat(frame, np.where(refused, refused_stat(sample.stat), sample.stat))
        return seal(frame)

    def _copy(self, old: _Places, new: _Places, recipe: Recipe) -> None:
        """Copy every field that keeps its size. Those that change in any other way are written over afterwards."""
        pairs = [(old.frequency, new.frequency)]
        pairs += zip((old.phasors[k] for k in recipe.phasors), new.phasors, strict=True)
        pairs += zip((old.analogs[k] for k in recipe.analogs), new.analogs, strict=False)  # the bound has no origin
        pairs += zip((old.digitals[k] for k in recipe.digitals), new.digitals, strict=True)
        for there, here in pairs:
            if len(there) == len(here):
                self._origins[here.start : here.stop] = there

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
        """(pmus,) the largest over each block's phasors that are present. NaN if it has none, or one is unknown."""
        present = np.isfinite(sample.values[self.layout.magnitudes] + sample.values[self.layout.angles])
        largest = np.full(len(refused), -1.0)
        np.maximum.at(largest, self._owner[present], sample.bounds[present])
        largest[refused | (largest < 0)] = np.nan
        return largest


class _Analogs:
    """The analogs that change between integer and float, and the bounds."""

    def __init__(self, frame: ConvertedFrame, source: Layout, layout: Layout) -> None:
        sources, targets, owners, bounds = [], [], [], []
        for block, ((old, new), recipe) in enumerate(zip(_places_in(source, layout), frame.recipes, strict=True)):
            fields = [_field(*pair) for pair in zip(new.analogs, recipe.analog_steps, strict=True)]
            for k, field in zip(recipe.analogs, fields, strict=False):
                if (origin := _field(old.analogs[k])).is_float != field.is_float:
                    sources.append(origin)
                    targets.append(field)
                    owners.append(block)
            bounds += fields[len(recipe.analogs) :]
        self._sources = Fields(sources)
        self._targets = Fields(targets)
        self._owners: Ints = np.array(owners, np.int64)
        self._reaches = np.array([np.inf if field.is_float else _ROUNDS_IN * field.scale for field in targets])
        self._bounds = Fields(bounds)
        self.has_bounds = bool(bounds)

    def write(self, old: np.ndarray, words: np.ndarray, sound: Mask, refused: Mask) -> None:
        """Integer analogs have no absent marker: NaN does not fit, and 0x8000 is one only in an unsound block."""
        if not len(self._owners):
            return
        values = self._sources.read(old, markers=False)
        is_marker = (values == _ABSENT_COUNT) & ~self._sources.is_float & ~sound[self._owners]
        beyond = ~(abs(values) < self._reaches)
        refused[self._owners[beyond]] = True
        values[is_marker | beyond] = np.nan
        self._targets.write_all(words, values)

    def write_bounds(self, words: np.ndarray, bounds: Floats) -> None:
        """An integer is rounded up, and is the largest count where there is no bound, so that it never flatters."""
        if not self._bounds.all_float:
            bounds = np.fmin(np.ceil(bounds / BOUND_STEP_TVE), MOST_SIGNED) * BOUND_STEP_TVE
        self._bounds.write_all(words, bounds)


def _field(words: range, step: float = 1.0) -> Field:
    return Field(words.start, is_float=len(words) == 2, scale=step)


def _places_in(*layouts: Layout) -> list[tuple[_Places, ...]]:
    """For each block, its places in each layout."""
    places = [list(map(_places, layout.config.pmus, layout.block_starts.tolist())) for layout in layouts]
    return list(zip(*places, strict=True))


def _places(pmu: PmuConfig, start: int) -> _Places:
    word = start // 2 + 1  # past STAT

    def take(channels: Sequence[object], size: int) -> list[range]:
        nonlocal word
        first, word = word, word + size * len(channels)
        return [range(at, at + size) for at in range(first, word, size)]

    def words_per_number(flag: Format) -> int:
        return 2 if flag in pmu.format else 1

    phasors = take(pmu.phasors, 2 * words_per_number(Format.FLOAT_PHASORS))
    (frequency,) = take([pmu], 2 * words_per_number(Format.FLOAT_FREQUENCY))
    return _Places(phasors, frequency, take(pmu.analogs, words_per_number(Format.FLOAT_ANALOGS)), take(pmu.digitals, 1))


def _ranges(layout: Layout) -> tuple[Floats, Floats]:
    """(channels,) the middle of what each channel can hold, and how far from that it reaches."""
    centres = np.zeros(len(layout.pmu_of))
    reaches = np.full(len(layout.pmu_of), _MOST_FLOAT)
    first = 0
    for block, pmu in enumerate(layout.config.pmus):
        own = slice(first, first := first + len(pmu.phasors))
        if Format.FLOAT_PHASORS not in pmu.format:
            reaches[own] = [(most_counts(pmu.format) + 0.5) * phasor.scale for phasor in pmu.phasors]
        if Format.FLOAT_FREQUENCY not in pmu.format:
            centres[layout.frequencies][block] = pmu.nominal_hz
            reaches[layout.frequencies][block] = _ROUNDS_IN * _FREQ_STEP_HZ
            reaches[layout.rocofs][block] = _ROUNDS_IN * _DFREQ_STEP_HZ_PER_S
    return centres, reaches
