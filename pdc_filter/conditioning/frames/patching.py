"""Turns a frame and some estimates into the frame that leaves, as `stat_policy` decides."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from c37118 import Format
from c37118.framing import PREFIX_SIZE, seal
from pdc_filter.conditioning import stat_policy
from pdc_filter.conditioning.frames.stream import Reading, Stream
from pdc_filter.conditioning.stat_policy import Words
from pdc_filter.recovery.channels import Floats, Ints, Mask

BODY = slice(PREFIX_SIZE // 2, -1)  # in words

# Of the first word of a float.
_EXPONENT = 0x7F80
_SIZE_BITS = np.array(0x7FFF, np.uint16)
_TEN = np.array(0x4120, np.uint16)  # a FREQ below 10 Hz is a deviation from nominal, as `c37118.Layout` reads it


class Patch(NamedTuple):
    """A frame that still needs its CRC.

    Attributes:
        repaired: (pmus,) the blocks that took their estimates.
        taken: (estimates,) which went in, or None if all did.
    """

    frame: bytearray
    repaired: Mask
    taken: Mask | None


class FramePatcher:
    """Patches one stream's frames, in slot order. `remember` each frame once its slot has left.

    All that a repair needs of the past is each PMU's last usable block: its STAT, analogs and digitals, and the form
    of its FREQ. Those blocks are kept as one frame.
    """

    def __init__(self, stream: Stream, estimate_code: int = 0) -> None:
        self._stream = stream
        self._layout = layout = stream.layout
        self._estimate_code = estimate_code
        self._usable = stream.blank
        self._stat_words = layout.block_starts[:-1] // 2
        self._extra_words = np.r_[layout.analog_words, layout.digital_words]
        self._extra_blocks = stream.block_of_word[self._extra_words - BODY.start]
        pmus = stream.config.pmus
        self._has_extras = np.array([bool(pmu.analogs or pmu.digitals) for pmu in pmus], bool)
        self._has_float_freq = np.array([Format.FLOAT_FREQUENCY in pmu.format for pmu in pmus], bool)
        phasor_words = [len(pmu.phasors) * (4 if Format.FLOAT_PHASORS in pmu.format else 2) for pmu in pmus]
        self._freq_words = self._stat_words + 1 + np.array(phasor_words, np.int64)

    def inherit(self, old: "FramePatcher", blocks: dict[int, int]) -> None:
        """Carry over what is known of the PMUs that outlast a change. `blocks` gives each one's number in `old`."""
        frame = bytearray(self._usable)
        frame[:PREFIX_SIZE] = old._usable[:PREFIX_SIZE]
        frame[2:6] = self._usable[2:6]  # FRAMESIZE and IDCODE
        for block, was in blocks.items():
            pmu, before = self._stream.config.pmus[block], old._stream.config.pmus[was]
            if (pmu.format, pmu.analogs, pmu.digitals) == (before.format, before.analogs, before.digitals):
                for here, there in zip(self._lasting_bytes(block), old._lasting_bytes(was), strict=True):
                    frame[here] = old._usable[there]
        self._usable = bytes(frame)

    def remember(self, raw: bytes, reading: Reading | None = None) -> None:
        """Take a received frame. Its `reading` is needed unless it is whole."""
        if reading is None or reading.is_whole:
            self._usable = raw
            return
        frame = bytearray(raw)
        unsound = stat_policy.is_flagged(reading.stat).take(self._stream.block_of_word)
        if reading.incomplete:  # an absent FREQ does not show its form
            unsound[self._freq_words[np.isnan(reading.values[self._layout.frequencies])] - BODY.start] = True
        np.copyto(words_of(frame)[BODY], words_of(self._usable)[BODY], where=unsound)
        self._usable = bytes(frame)

    def stand_in(self) -> bytearray:
        """A frame for a slot that never came: absent blocks, under the prefix of the last frame that did."""
        return bytearray(self._usable[:PREFIX_SIZE] + self._stream.blank[PREFIX_SIZE:])

    def patch(self, reading: Reading, wanted: Mask, lost: Mask | None, columns: Ints, values: Floats) -> Patch:
        """Write estimates into some ascending columns of those `wanted`. `lost` (pmus,) are blocks that never came."""
        stream, usable = self._stream, words_of(self._usable)
        last_stat = usable.take(self._stat_words).astype(np.uint16)
        estimated = stream.blocks_with(columns)
        stat, repaired, held = stat_policy.decide(
            reading.stat, lost, estimated, last_stat, self._has_extras, self._estimate_code
        )
        frame, taken = bytearray(reading.raw), None
        if self._extra_words.size:
            extras = self._extra_words[held[self._extra_blocks]]
            words_of(frame)[extras] = usable[extras]
            taken = repaired[stream.channels.pmu[columns]]
            columns, values = columns[taken], values[taken]
        if len(columns) < np.count_nonzero(wanted):
            columns, values = self._with_markers(columns, values, held)
        deviation = (usable.take(self._freq_words) & _SIZE_BITS < _TEN) & self._has_float_freq
        self._layout.write_values(frame, columns, values, deviation)
        if reading.incomplete:
            self._keep_measured_halves(frame, reading, columns)
        self._layout.write_stat(frame, stat)
        return Patch(frame, repaired, taken)

    def _lasting_bytes(self, block: int) -> tuple[slice, slice]:
        """Where a block's STAT is, and all that follows its phasors."""
        start, stop = self._layout.block_starts[block : block + 2]
        return slice(start, start + 2), slice(2 * self._freq_words[block], stop)

    def _with_markers(self, columns: Ints, values: Floats, blocks: Mask) -> tuple[Ints, Floats]:
        """Add every other channel of these blocks, as absent."""
        written = blocks[self._layout.pmu_of]
        written[columns] = True
        full = np.full(len(written), np.nan)
        full[columns] = values
        return np.flatnonzero(written), full[written]

    def _keep_measured_halves(self, frame: bytearray, reading: Reading, columns: Ints) -> None:
        """A float polar phasor can lack its magnitude or its angle alone. The other half is a measurement."""
        doubted = stat_policy.is_flagged(reading.stat)[self._layout.pmu_of]
        if reading.suspect is not None:
            doubted |= reading.suspect
        original = words_of(reading.raw)
        words = self._float_polar_words[columns[~doubted[columns]]]
        words = words[(words > 0) & (original[words] & _EXPONENT != _EXPONENT)]
        words = np.r_[words, words + 1]
        words_of(frame)[words] = original[words]

    @cached_property
    def _float_polar_words(self) -> Ints:
        """(channels,) the first word of each float polar magnitude and angle, and 0 for other channels."""
        layout, form = self._layout, Format.POLAR | Format.FLOAT_PHASORS
        owner = layout.pmu_of[layout.magnitudes]
        is_float_polar = np.array([form in pmu.format for pmu in self._stream.config.pmus], bool)[owner]
        magnitude = self._stat_words[owner] + 1 + 4 * (np.arange(len(owner)) - owner.searchsorted(owner))
        words = np.zeros(len(layout.pmu_of), np.int64)
        words[layout.magnitudes] = magnitude * is_float_polar
        words[layout.angles] = (magnitude + 2) * is_float_polar
        return words


def words_of(frame: bytes | bytearray) -> Words:
    """A view of a frame as 16-bit numbers."""
    return np.frombuffer(frame, ">u2")


def readdressed(raw: bytes, idcode: int) -> bytes:
    """The same frame under this IDCODE."""
    if raw[4] << 8 | raw[5] == idcode:
        return raw
    frame = bytearray(raw)
    frame[4:6] = idcode.to_bytes(2)
    return seal(frame)


def shared_blocks(new: Sequence[object], old: Sequence[object]) -> dict[int, int]:
    """For each block whose key is in both lists, its number in the old one. Keys that repeat are paired in order."""
    places: dict[object, list[int]] = {}
    for block, key in enumerate(old):
        places.setdefault(key, []).append(block)
    return {block: places[key].pop(0) for block, key in enumerate(new) if places.get(key)}
