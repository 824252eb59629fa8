"""From the data frames of one configuration to those of another, which has other channels or other formats."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from c37118.config import Configuration, Format
from c37118.fields import RAW_WORD, Field, Fields, Floats, Mask
from c37118.framing import PREFIX_SIZE, set_size
from c37118.layout import Layout
from c37118.places import DFREQ_STEP_HZ_PER_S, FREQ_STEP_HZ, fields_of

MOST_SIGNED = 32767
MOST_UNSIGNED = 65535
ABSENT_COUNT = -0x8000

_MOST_FLOAT = float(np.finfo(np.float32).max)
_ROUNDS_IN = MOST_SIGNED + 0.5


class Origins(NamedTuple):
    """For each channel of a new block, its number in the old one. A number past the old ones is a new channel."""

    phasors: Sequence[int]
    analogs: Sequence[int]
    digitals: Sequence[int]


class Transcriber:
    """Copies the prefix, and every field that keeps its size. The rest, and each STAT, is the caller's to write."""

    def __init__(self, old: Configuration, new: Configuration, origins: Sequence[Origins]) -> None:
        self._words = np.zeros(new.data_frame_size // 2, np.int64)  # for each, the one that it is copied from
        self._words[: PREFIX_SIZE // 2] = np.arange(PREFIX_SIZE // 2)
        for there, here, origin in zip(fields_of(old), fields_of(new), origins, strict=True):
            self._plan([there.frequency, there.rocof], [here.frequency, here.rocof], (0, 1))
            self._plan(there.firsts, here.firsts, origin.phasors)
            self._plan(there.seconds, here.seconds, origin.phasors)
            self._plan(there.analogs, here.analogs, origin.analogs)
            self._plan(there.digitals, here.digitals, origin.digitals)

    def copy(self, frame: bytes) -> bytearray:
        new = bytearray(np.frombuffer(frame, RAW_WORD).take(self._words))
        set_size(new)
        return new

    def _plan(self, old: list[Field], new: list[Field], origins: Sequence[int]) -> None:
        for field, origin in zip(new, origins, strict=False):
            if origin < len(old) and old[origin].is_float == field.is_float:
                for word in range(1 + field.is_float):
                    self._words[field.word + word] = old[origin].word + word


class Analog(NamedTuple):
    """One analog of one block. `step` is what a count is worth, if it is an integer."""

    block: int
    number: int
    step: float = 1.0


class Analogs:
    """Reads and writes some analogs of a configuration's frames.

    Attributes:
        is_float: (analogs,)
        reaches: (analogs,) a value fits if its size is below this.
    """

    def __init__(self, config: Configuration, chosen: Sequence[Analog]) -> None:
        blocks = fields_of(config) if chosen else []
        fields = [blocks[block].analogs[number]._replace(scale=step) for block, number, step in chosen]
        self._fields = Fields(fields)
        self.is_float: Mask = self._fields.is_float
        self.reaches: Floats = np.array(
            [_MOST_FLOAT if field.is_float else _ROUNDS_IN * field.scale for field in fields]
        )

    def read(self, frame: bytes) -> Floats:
        """An integer analog has no absent marker, so `ABSENT_COUNT` is read as a number."""
        return self._fields.read(np.frombuffer(frame, RAW_WORD), markers=False)

    def write(self, frame: bytearray, values: Floats) -> None:
        self._fields.write_all(np.frombuffer(frame, RAW_WORD), values)


def most_counts(form: Format) -> int:
    """The largest magnitude that an integer phasor holds at every angle."""
    return MOST_UNSIGNED if Format.POLAR in form else MOST_SIGNED


def ranges(layout: Layout) -> tuple[Floats, Floats]:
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
            reaches[layout.frequencies][block] = _ROUNDS_IN * FREQ_STEP_HZ
            reaches[layout.rocofs][block] = _ROUNDS_IN * DFREQ_STEP_HZ_PER_S
    return centres, reaches
