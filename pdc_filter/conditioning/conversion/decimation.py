"""Filters a full-rate output, and keeps every n-th slot. The rules, and their reasons:

- The filter is symmetric about the slot that it stands for, so timestamps stay true and frames leave late instead.
- Off nominal frequency a phasor turns, and an average of it would shrink. So it is filtered in a frame that turns with
  it. Filtering magnitude and angle apart would do as much, but fails where a current passes through zero.
- That frame turns by the plain mean of the window's steps in angle, in which swings cancel and a jump counts for
  little. Weighted by power, a fault or a strong swing would pull the phasor itself into the stop band.
- Nothing unsound enters a result. A block or channel with a hole in its window leaves as its own slot had it,
  unfiltered, which is no worse than an output with no filter. A measured block then has no bit 9.
- A filtered block has STAT bit 9, the worst time quality in its window, and the mark of any estimate there.
- Analogs and digitals are those of the slot itself: they may be settings or states, which have no average.
"""

from collections import deque

import numpy as np
from numpy.typing import NDArray

from c37118 import Layout, Stat
from c37118.framing import time_of
from pdc_filter.conditioning.conversion.configuration import ConvertedFrame
from pdc_filter.conditioning.conversion.reading import Sample, SampleSubstitutes
from pdc_filter.conditioning.plan import FILTER_DELAY_FRAMES
from pdc_filter.conditioning.stat_policy import BY_ARRIVAL, CODE_SHIFT, MODIFIED, SYNC_LOST, Words
from pdc_filter.recovery.channels import Floats, Ints, Mask
from pdc_filter.recovery.finishing.bounds import WIDEST_TVE

Phasors = NDArray[np.complex128]

# In units of the output's rate. C37.118.1's M class passes up to 0.2 and must reject from 0.5; this lies midway.
_CUTOFF = 0.35
_KAISER_BETA = 4.6  # the deepest stop band that this length reaches by 0.5
_LEAST_WEIGHT = 1e-6  # so that an estimate shows in the bound even where its tap is zero
_LIVE_SHARE = 0.1  # of its mean magnitude; below this a phasor's angle may be a dead line's noise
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
        self._errors = np.zeros(self._phasors.shape, np.float32)  # each bound times its magnitude
        self._steps_rad = np.zeros(self._phasors.shape, np.float32)  # in angle, from the slot before
        self._step_sizes = np.zeros(self._phasors.shape, np.float32)  # the lesser magnitude of those two slots
        self._frequencies = np.zeros((length, 2 * pmus))  # with DFREQ
        self._stat = np.zeros((length, pmus), np.uint16)
        self._sound = np.zeros((length, pmus), bool)
        self._estimated = np.zeros((length, pmus), bool)
        self._substitutes: list[SampleSubstitutes | None] = [None] * length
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
        self._steps_rad[row] = np.angle(self._phasors[row] * self._phasors[row - 1].conj())
        self._step_sizes[row] = np.minimum(magnitudes, abs(self._phasors[row - 1]))
        self._frequencies[row] = sample.values[self._scalars]
        frequency = self._frequencies[row, : len(sample.stat)]
        frequency[frequency < _LEAST_FREQ_HZ] = np.nan
        self._stat[row] = sample.stat
        self._sound[row] = sample.sound
        self._estimated[row] = sample.estimated
        self._substitutes[row] = sample.substitutes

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
        errors = np.maximum(abs(taps), _LEAST_WEIGHT).astype(np.float32) @ self._errors
        bounds = np.where(errors > 0, np.minimum(errors / magnitudes, WIDEST_TVE), errors)
        estimated = np.where(sound, self._estimated.any(axis=0), centre.estimated)
        return centre._replace(
            stat=np.where(sound, self._marked(centre.stat, estimated), centre.stat),
            values=np.where(taken, values, centre.values),
            bounds=np.where(taken[layout.magnitudes], bounds, centre.bounds),
            estimated=estimated,
            substitutes=self._window_substitutes(centre, taken),
        )

    def _window_substitutes(self, centre: Sample, filtered: Mask) -> SampleSubstitutes | None:
        """A filtered value is a substitute if any in its window is."""
        window = [each.channels for each in self._substitutes if each is not None]
        if not window:
            return None
        own = centre.substitutes or SampleSubstitutes(
            *(np.zeros(len(part), bool) for part in (centre.values, centre.powers, centre.stat))
        )
        return own._replace(channels=own.channels | (np.any(window, axis=0) & filtered))

    def _filtered_phasors(self, rows: Ints) -> Phasors:
        """(phasors,) at the middle of the window."""
        turn_rad = self._turn_rad(oldest=rows[0])
        turn = np.exp(1j * turn_rad)
        # y = sum h[k] z[k] turn^(middle - k), by Horner's rule
        total = np.zeros(len(self._owner), np.complex128)
        for tap, row in zip(self._taps.tolist(), rows.tolist(), strict=True):
            total *= turn
            total += tap * self._phasors[row]
        result: Phasors = total * np.exp(-1j * (len(rows) // 2) * turn_rad)
        return result

    def _turn_rad(self, oldest: int) -> Floats:
        """(phasors,) how far each turns in a slot."""
        self._steps_rad[oldest] = self._step_sizes[oldest] = 0  # that step came from outside the window
        is_live = self._step_sizes > _LIVE_SHARE * self._step_sizes.mean(axis=0)
        turn_rad: Floats = (self._steps_rad * is_live).sum(axis=0) / np.maximum(is_live.sum(axis=0), 1)
        return turn_rad

    def _marked(self, stat: Words, estimated: Mask) -> Words:
        marked: Words = stat | np.uint16(MODIFIED)
        for bits in map(np.uint16, _WORST_OF):
            marked = marked & ~bits | (self._stat & bits).max(axis=0)
        marked[estimated] |= self._estimate_bits
        return marked
