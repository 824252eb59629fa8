"""Moves blocks, and parts of blocks, between data frames without decoding them. A changed frame needs `seal`."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from c37118.config import Format
from c37118.fields import RAW_WORD, WORD, Ints, Mask, Words
from c37118.framing import CRC_SIZE, PREFIX_SIZE, TIME_QUALITY_AT
from c37118.layout import Layout

_BODY = slice(PREFIX_SIZE // 2, -CRC_SIZE // 2)  # in words

# Of the first word of a float.
_EXPONENT = 0x7F80
_ALL_BUT_THE_SIGN = np.array(0x7FFF, np.uint16)
_TEN = np.array(0x4120, np.uint16)  # a FREQ below 10 Hz is a deviation from nominal, as `Layout` reads it


class Blocks:
    """For the frames of one layout. Each `chosen` has shape (pmus,)."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._stat_words = layout.block_starts[:-1] // 2
        self._block_of_word = np.repeat(np.arange(len(self._stat_words)), np.diff(layout.block_starts) // 2)
        self._extra_words = np.r_[layout.analog_words, layout.digital_words]
        self._extra_blocks = self._block_of_word[self._extra_words - _BODY.start]
        self._freq_words = layout._channels.word[layout.frequencies]
        self._has_float_freq = layout._channels.is_float[layout.frequencies]

    def span(self, block: int) -> slice:
        """The bytes of a frame that one block takes."""
        return slice(*self._layout.block_starts[block : block + 2].tolist())

    def number_at(self, offset: int) -> int:
        """The block that starts at this byte."""
        return int(self._layout.block_starts.searchsorted(offset))

    def alone(self, frame: bytes, block: int) -> bytes:
        """One block, to be decoded by the layout of a configuration that has only its PMU."""
        return frame[:PREFIX_SIZE] + frame[self.span(block)] + bytes(CRC_SIZE)

    def differing(self, one: bytes, other: bytes) -> Mask:
        differs = _words(one)[_BODY] != _words(other)[_BODY]
        return np.bincount(self._block_of_word, differs, len(self._stat_words)) > 0

    def copy(self, target: bytearray, source: bytes, chosen: Mask) -> None:
        np.copyto(_words(target)[_BODY], _words(source)[_BODY], where=chosen.take(self._block_of_word))

    def copy_extras(self, target: bytearray, source: bytes, chosen: Mask) -> None:
        """Copy analogs and digitals."""
        words = self._extra_words[chosen[self._extra_blocks]]
        _words(target)[words] = _words(source)[words]

    def copy_freq_form(self, target: bytearray, source: bytes, chosen: Mask) -> None:
        """Copy as much of FREQ as `sends_deviation` reads."""
        words = self._freq_words[chosen]
        _words(target)[words] = _words(source)[words]

    def copy_all_but_phasors(self, target: bytearray, block: int, source: bytes, theirs: "Blocks", was: int) -> None:
        """Copy from block `was` of another layout, which has the same format, analogs and digitals there."""
        for here, there in zip(self._around_phasors(block), theirs._around_phasors(was), strict=True):
            target[here] = source[there]

    def copy_finite_halves(self, target: bytearray, source: bytes, columns: Ints) -> None:
        """Of these channels, copy each float magnitude or angle that is a number. Other forms have no such halves."""
        original = _words(source).view(WORD)
        words = self._float_polar_words[columns]
        words = words[(words > 0) & (original[words] & _EXPONENT != _EXPONENT)]
        words = np.r_[words, words + 1]
        _words(target)[words] = _words(source)[words]

    def add_stat_bits(self, frame: bytearray, chosen: Mask, bits: int) -> None:
        _words(frame).view(WORD)[self._stat_words[chosen]] |= bits

    def sends_deviation(self, frame: bytes) -> Mask:
        """(pmus,) as `Samples.deviation`."""
        sizes = _words(frame).view(WORD).take(self._freq_words) & _ALL_BUT_THE_SIGN
        deviation: Mask = (sizes < _TEN) & self._has_float_freq
        return deviation

    def _around_phasors(self, block: int) -> tuple[slice, slice]:
        """Where a block's STAT is, and all that follows its phasors."""
        span = self.span(block)
        return slice(span.start, span.start + WORD.itemsize), slice(2 * self._freq_words[block], span.stop)

    @cached_property
    def _float_polar_words(self) -> Ints:
        """(channels,) the first word of each float magnitude and angle, and 0 for other channels."""
        layout = self._layout
        form = Format.POLAR | Format.FLOAT_PHASORS
        is_half = np.array([form in pmu.format for pmu in layout.config.pmus], bool)[layout.pmu_of]
        is_half[layout.frequencies.start :] = False
        return np.where(is_half, layout._channels.word, 0)


class Joiner:
    """Puts chosen blocks of several streams' frames into one frame. `parts` pairs each layout with its blocks."""

    def __init__(self, parts: Sequence[tuple[Layout, Sequence[int]]]) -> None:
        starts = np.cumsum([0] + [layout.size for layout, _ in parts[:-1]])  # of the frames, laid end to end
        self._time_qualities = starts + TIME_QUALITY_AT
        words = [np.zeros(0, np.int64)]
        for start, (layout, blocks) in zip(starts.tolist(), parts, strict=True):
            edges = ((start + layout.block_starts) // 2).tolist()
            words += [np.arange(edges[block], edges[block + 1]) for block in blocks]
        self._words = np.concatenate(words)
        self._size = PREFIX_SIZE + 2 * len(self._words) + CRC_SIZE

    def join(self, frames: Sequence[bytes]) -> tuple[bytearray, NDArray[np.uint8]]:
        """The frame, with zeros for its prefix and CRC, and (parts,) the time-quality byte of each part's."""
        together = np.frombuffer(b"".join(frames), np.uint8)
        frame = bytearray(self._size)
        frame[PREFIX_SIZE:-CRC_SIZE] = together.view(RAW_WORD).take(self._words).data
        return frame, together.take(self._time_qualities)


def _words(frame: bytes | bytearray) -> Words:
    return np.frombuffer(frame, RAW_WORD)
