"""Where each field of a data frame lies. Everything else that reads or writes one asks here."""

import math
from typing import NamedTuple

from c37118.config import Configuration, Format, PhasorChannel, PmuConfig
from c37118.fields import Field
from c37118.framing import PREFIX_SIZE

ANGLE_STEP_RAD = 1e-4
FREQ_STEP_HZ = 1e-3
DFREQ_STEP_HZ_PER_S = 1e-2


class BlockFields(NamedTuple):
    """One PMU's fields, in the order of the wire. A phasor's halves are magnitude and angle, or real and imaginary."""

    stat_word: int
    firsts: list[Field]
    seconds: list[Field]
    frequency: Field
    rocof: Field
    analogs: list[Field]
    digitals: list[Field]


def fields_of(config: Configuration) -> list[BlockFields]:
    blocks = []
    word = PREFIX_SIZE // 2
    for pmu in config.pmus:
        blocks.append(_block_fields(pmu, word))
        word += pmu.block_size // 2
    return blocks


def usable_scale(phasor: PhasorChannel) -> float:
    """What a count of an integer phasor is read as. An unusable scale leaves bare counts."""
    return phasor.scale if 0 < phasor.scale < math.inf else 1.0


def _block_fields(pmu: PmuConfig, stat_word: int) -> BlockFields:
    word = stat_word + 1

    def take(is_float: bool, scale: float = 1.0, offset: float = 0.0, unsigned: bool = False) -> Field:
        nonlocal word
        field = Field(word, True) if is_float else Field(word, False, scale, offset, unsigned)
        word += 1 + is_float
        return field

    is_polar = Format.POLAR in pmu.format
    has_float_phasors = Format.FLOAT_PHASORS in pmu.format
    firsts, seconds = [], []
    for phasor in pmu.phasors:
        scale = usable_scale(phasor)
        firsts.append(take(has_float_phasors, scale, unsigned=is_polar))
        seconds.append(take(has_float_phasors, ANGLE_STEP_RAD if is_polar else scale))
    frequency = take(Format.FLOAT_FREQUENCY in pmu.format, FREQ_STEP_HZ, pmu.nominal_hz)
    rocof = take(frequency.is_float, DFREQ_STEP_HZ_PER_S)
    analogs = [take(Format.FLOAT_ANALOGS in pmu.format) for _ in pmu.analogs]
    return BlockFields(stat_word, firsts, seconds, frequency, rocof, analogs, [take(False) for _ in pmu.digitals])
