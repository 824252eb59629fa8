"""Filters a full-rate output, and keeps every n-th slot. The rules, and their reasons:

- The filter is symmetric about the slot that it stands for, so timestamps stay true and frames leave late instead.
- Off nominal frequency a phasor turns, and an average of it would shrink. So it is filtered in a frame that turns with
  it. Filtering magnitude and angle apart would do as much, but fails where a current passes through zero.
- Nothing unsound enters a result. A block or channel with a hole in its window leaves as its own slot had it,
  unfiltered, which is no worse than an output with no filter.
- A filtered block has STAT bit 9, the worst time quality in its window, and the mark of any estimate there.
- Analogs and digitals are those of the slot itself: they may be settings or states, which have no average.
"""

from collections import deque
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from c37118 import Layout, Stat
from c37118.framing import time_of
from pdc_filter.conditioning.conversion.configuration import ConvertedFrame
from pdc_filter.conditioning.conversion.reading import Sample
from pdc_filter.conditioning.plan import FILTER_DELAY_FRAMES
from pdc_filter.conditioning.stat_policy import BY_ARRIVAL, CODE_SHIFT, MODIFIED, SYNC_LOST, Words
from pdc_filter.recovery.bounds import WIDEST_TVE
from pdc_filter.recovery.channels import Floats, Ints, Mask

Phasors = NDArray[np.complex128]

# In units of the output's rate. C37.118.1's M class passes up to 0.2 and must reject from 0.5; this lies midway.
_CUTOFF = 0.35
_KAISER_BETA = 4.6  # the deepest stopband that this length reaches by 0.5
_LEAST_WEIGHT = 1e-6  # so that an estimate shows in the bound even where its tap is zero
_LEAST_FREQ_HZ = 10.0  # anything lower means no signal, and is not to be averaged
_WORST_OF = (SYNC_LOST, BY_ARRIVAL, int(Stat.TIME_ERROR_BITS), int(Stat.UNLOCKED_TIME_BITS))


def taps_for(factor: int) -> Floats:
    """A Kaiser-windowed sinc with a gain of 1, for keeping one slot in `factor`."""
    half = FILTER_DELAY_FRAMES * factor
    taps: Floats = np.sinc(2 * _CUTOFF * np.arange(-half, half + 1) / factor) * np.kaiser(2 * half + 1, _KAISER_BETA)
    return taps / float(taps.sum())


class Decimator:
    """Keeps one window of slots in rings, where a slot's row is its number modulo the length.

    Attributes:
        waiting: the slots that are to leave, each with its number, until the far side of their window has come.
    """

    def __init__(self, frame: ConvertedFrame, layout: Layout, estimate_code: int) -> None:
        self._schedule = frame.original.config.schedule
        self._factor = frame.factor
        self._layout = layout
        self._estimate_bits = np.uint16(estimate_code << CODE_SHIFT)
        self._taps = taps_for(frame.factor)
        self._owner = layout.pmu_of[layout.magnitudes]
        self._scalars = slice(layout.frequencies.start, None)
        length, pmus = len(self._taps), len(frame.recipes)
        self._phasors: Phasors = np.zeros((length, len(self._owner)), np.complex128)
        self._errors = np.zeros((length, len(self._owner)))  # each bound times its magnitude
        self._frequencies = np.zeros((length, 2 * pmus))  # with DFREQ
        self._stat = np.zeros((length, pmus), np.uint16)
        self._sound = np.zeros((length, pmus), bool)
        self._estimated = np.zeros((length, pmus), bool)
        self._newest = -1
        self._run = 0  # slots in a row, up to the newest
        self.waiting: deque[tuple[int, Sample]] = deque()

    def add(self, sample: Sample) -> list[Sample]:
        """Take the next frame. Returns the slots that can now leave."""
        slot = self._schedule.slot(*time_of(sample.raw)[:2])
        ready = []
        if slot != self._newest + 1:  # a hole, a leap second or a jump of the clock
            ready = self.flush()
            self._run = 0
        self._newest = slot
        self._run += 1
        self._keep(slot % len(self._taps), sample)
        if slot % self._factor == 0:
            self.waiting.append((slot, sample))
        if self.waiting and self.waiting[0][0] == slot - len(self._taps) // 2:
            _, centre = self.waiting.popleft()
            ready.append(self._filtered(centre) if self._run >= len(self._taps) else centre)
        return ready

    def flush(self) -> list[Sample]:
        """Give up on the rest of their windows, and return the slots that were waiting."""
        ready = [sample for _, sample in self.waiting]
        self.waiting.clear()
        return ready

    def _keep(self, row: int, sample: Sample) -> None:
        layout = self._layout
        magnitudes, angles = sample.values[layout.magnitudes], sample.values[layout.angles]
        self._phasors[row].real = magnitudes * np.cos(angles)
        self._phasors[row].imag = magnitudes * np.sin(angles)
        self._errors[row] = magnitudes * sample.bounds
        self._frequencies[row] = sample.values[self._scalars]
        frequency = self._frequencies[row, : len(sample.stat)]
        frequency[frequency < _LEAST_FREQ_HZ] = np.nan
        self._stat[row] = sample.stat
        self._sound[row] = sample.sound
        self._estimated[row] = sample.estimated

    def _filtered(self, centre: Sample) -> Sample:
        layout, length = self._layout, len(self._taps)
        rows = (self._newest + 1 + np.arange(length)) % length  # oldest first
        taps = np.empty(length)
        taps[rows] = self._taps
        sound = self._sound.all(axis=0)
        phasors = self._filtered_phasors(rows)
        magnitudes = abs(phasors)
        values = np.concatenate([magnitudes, np.angle(phasors), taps @ self._frequencies])
        taken = np.isfinite(values) & sound.take(layout.pmu_of)
        taken[layout.angles] = taken[layout.magnitudes]

        # |error| <= sum |h[k]| |error[k]|
        errors = np.maximum(abs(taps), _LEAST_WEIGHT) @ self._errors
        bounds = np.where(errors > 0, np.minimum(errors / magnitudes, WIDEST_TVE), errors)
        estimated = np.where(sound, self._estimated.any(axis=0), centre.estimated)
        return centre._replace(
            stat=np.where(sound, self._marked(centre.stat, estimated), centre.stat),
            values=np.where(taken, values, centre.values),
            bounds=np.where(taken[layout.magnitudes], bounds, centre.bounds),
            estimated=estimated,
        )

    def _filtered_phasors(self, rows: Ints) -> Phasors:
        """(phasors,) at the middle of the window."""
        window = [self._phasors[row] for row in rows.tolist()]
        # Each phasor's mean turn per slot: r = exp(j arg sum z[k+1] conj(z[k]))
        lagged = np.zeros(len(self._owner), np.complex128)
        for earlier, later in pairwise(window):
            lagged += later * earlier.conj()
        turn_rad = np.angle(lagged)
        turn = np.exp(1j * turn_rad)
        # y = sum h[k] z[k] r^(middle - k), by Horner's rule
        total = np.zeros(len(self._owner), np.complex128)
        for tap, phasors in zip(self._taps.tolist(), window, strict=True):
            total *= turn
            total += tap * phasors
        result: Phasors = total * np.exp(-1j * (len(window) // 2) * turn_rad)
        return result

    def _marked(self, stat: Words, estimated: Mask) -> Words:
        marked: Words = stat | np.uint16(MODIFIED)
        for bits in map(np.uint16, _WORST_OF):
            marked = marked & ~bits | (self._stat & bits).max(axis=0)
        marked[estimated] |= self._estimate_bits
        return marked
