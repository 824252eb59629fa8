"""Turns a frame and some estimates into the frame that leaves, as `stat_policy` decides."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from c37118.framing import idcode_of, set_idcode, set_prefix, set_size
from pdc_filter.conditioning import stat_policy
from pdc_filter.conditioning.frames.stream import Reading, Stream
from pdc_filter.recovery.channels import Floats, Ints, Mask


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
        self._layout = stream.layout
        self._blocks = stream.blocks
        self._estimate_code = estimate_code
        self._usable = stream.blank
        self._has_extras = np.array([bool(pmu.analogs or pmu.digitals) for pmu in stream.config.pmus], bool)
        self._any_has_extras = bool(self._has_extras.any())

    def inherit(self, old: "FramePatcher", blocks: dict[int, int]) -> None:
        """Carry over what is known of the PMUs that outlast a change. `blocks` gives each one's number in `old`."""
        frame = bytearray(self._usable)
        set_prefix(frame, old._usable)
        set_size(frame)
        set_idcode(frame, idcode_of(self._usable))
        for block, was in blocks.items():
            pmu, before = self._stream.config.pmus[block], old._stream.config.pmus[was]
            if (pmu.format, pmu.analogs, pmu.digitals) == (before.format, before.analogs, before.digitals):
                self._blocks.copy_all_but_phasors(frame, block, old._usable, old._blocks, was)
        self._usable = bytes(frame)

    def remember(self, raw: bytes, reading: Reading | None = None) -> None:
        """Take a received frame. Its `reading` is needed unless it is whole."""
        if reading is None or reading.is_whole:
            self._usable = raw
            return
        frame = bytearray(raw)
        self._blocks.copy(frame, self._usable, stat_policy.is_flagged(reading.stat))
        if reading.incomplete:  # an absent FREQ does not show its form
            self._blocks.copy_freq_form(frame, self._usable, np.isnan(reading.values[self._layout.frequencies]))
        self._usable = bytes(frame)

    def stand_in(self) -> bytearray:
        """A frame for a slot that never came: absent blocks, under the prefix of the last frame that did."""
        frame = bytearray(self._stream.blank)
        set_prefix(frame, self._usable)
        return frame

    def patch(self, reading: Reading, wanted: Mask, lost: Mask | None, columns: Ints, values: Floats) -> Patch:
        """Write estimates into some ascending columns of those `wanted`. `lost` (pmus,) are blocks that never came."""
        stream = self._stream
        last_stat = self._layout.stat(self._usable)
        estimated = stream.blocks_with(columns)
        stat, repaired, held = stat_policy.decide(
            reading.stat, lost, estimated, last_stat, self._has_extras, self._estimate_code
        )
        frame, taken = bytearray(reading.raw), None
        if self._any_has_extras:
            self._blocks.copy_extras(frame, self._usable, held)
            taken = repaired[stream.channels.pmu[columns]]
            columns, values = columns[taken], values[taken]
        if len(columns) < np.count_nonzero(wanted):
            columns, values = self._with_markers(columns, values, held)
        self._layout.write_values(frame, columns, values, self._blocks.sends_deviation(self._usable))
        if reading.incomplete:
            self._keep_measured_halves(frame, reading, columns)
        self._layout.write_stat(frame, stat)
        return Patch(frame, repaired, taken)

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
        self._blocks.copy_finite_halves(frame, reading.raw, columns[~doubted[columns]])


def shared_blocks(new: Sequence[object], old: Sequence[object]) -> dict[int, int]:
    """For each block whose key is in both lists, its number in the old one. Keys that repeat are paired in order."""
    places: dict[object, list[int]] = {}
    for block, key in enumerate(old):
        places.setdefault(key, []).append(block)
    return {block: places[key].pop(0) for block, key in enumerate(new) if places.get(key)}
