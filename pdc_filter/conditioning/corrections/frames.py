"""Corrects data frames. An integer that no longer fits is absent, and its block is flagged as `stat_policy` says."""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from weakref import WeakValueDictionary

import numpy as np

from c37118 import Configuration, Layout
from c37118.fields import Words
from c37118.framing import seal
from c37118.rewiring import Rewiring, rows_of
from pdc_filter.conditioning.stat_policy import overflowed_stat
from pdc_filter.conditioning.wiring import PhasorWiring, makings, wiring_of
from pdc_filter.recovery.channels import Mask

_rewirings: WeakValueDictionary[Hashable, Rewiring] = WeakValueDictionary()


class FrameCorrector:
    """For the frames of one corrected configuration.

    Args:
        on_overflow: is told (pmus,) the blocks of a frame that it has flagged.

    Attributes:
        rewiring: the same object for all streams that differ only in their factors, so `correct_together` takes them.
    """

    def __init__(self, config: Configuration, on_overflow: Callable[[Mask], None] = lambda _: None) -> None:
        self.config = config
        self._on_overflow = on_overflow
        self.size = config.data_frame_size
        origins: list[int] = []
        adjusted: dict[int, PhasorWiring] = {}
        owners = []
        for block, pmu in enumerate(config.pmus):
            first = len(origins)
            for number, made in enumerate(makings(pmu)):
                origins.append(first + (made.origin if made else number))
                if made and made.is_adjusted:
                    adjusted[first + number] = made
                    owners.append(block)
        self._owners = np.array(owners, np.int64)
        self._factors = np.array([_factors(made) for made in adjusted.values()]).reshape(-1, 3).T.copy()
        blocks = tuple((pmu.format, len(pmu.phasors), pmu.block_size) for pmu in config.pmus)
        shape = blocks, tuple(origins), tuple(adjusted)
        self.rewiring = _rewirings.get(shape) or _rewirings.setdefault(shape, Rewiring(config, origins, list(adjusted)))

    @property
    def rounds(self) -> bool:
        """Whether `undone` may differ from what was sent."""
        return bool(len(self._owners))

    def correct(self, frames: Sequence[bytes]) -> list[bytes]:
        """Each must have its `size`."""
        return correct_together([self] * len(frames), frames)

    def undone(self, frames: Sequence[bytes]) -> Words:
        """(frames, words) the frames that were sent, to within rounding, unless an integer did not fit."""
        rows = rows_of(frames)
        gains, turns_rad, angle_gains = self._factors[:, None]
        self.rewiring.adjust(rows, 1 / gains, -turns_rad, np.ones_like(gains))
        if (angle_gains != 1).any():
            self.rewiring.scale_angles(rows, 1 / angle_gains)
        self.rewiring.move_back(rows)
        return rows

    @cached_property
    def _layout(self) -> Layout:
        return Layout(self.config)

    def _flag(self, frame: bytearray, overflows: Mask) -> None:
        blocks = np.zeros(len(self.config.pmus), bool)
        blocks[self._owners[overflows]] = True
        stat = self._layout.stat(frame)
        flagged = np.where(blocks, overflowed_stat(stat), stat)
        self._layout.write_stat(frame, flagged)
        self._on_overflow(flagged != stat)


def corrected_frames(config: Configuration, frames: Sequence[bytes]) -> Sequence[bytes]:
    """For a reader that has frames as they were sent, now and then. They fit the configuration."""
    return FrameCorrector(config).correct(frames) if frames and any(map(wiring_of, config.pmus)) else frames


def correct_together(correctors: Sequence[FrameCorrector], frames: Sequence[bytes]) -> list[bytes]:
    """Each frame by its own corrector. All have one `rewiring`."""
    first = correctors[0]
    rows = rows_of(frames)
    first.rewiring.move(rows)
    if correctors.count(first) == len(correctors):
        factors = first._factors[:, None]
    else:
        factors = np.array([corrector._factors for corrector in correctors]).swapaxes(0, 1)
    overflows = first.rewiring.adjust(rows, *factors)
    made = [bytearray(row) for row in rows]
    if overflows is not None:
        for row in np.flatnonzero(overflows.any(axis=1)).tolist():
            correctors[row]._flag(made[row], overflows[row])
    return [seal(frame) for frame in made]


def _factors(made: PhasorWiring) -> tuple[float, float, float]:
    """As `Rewiring.adjust` takes them."""
    return made.factor, made.turn_rad, math.radians(1) if made.in_degrees else 1.0
