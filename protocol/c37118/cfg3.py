"""The CFG-3 of a stream whose source gave only a CFG-2. openPDC, in its 2011 mode, asks for nothing else."""

import re
from dataclasses import replace
from enum import IntFlag

from c37118.config import AnalogChannel, Component, Format, PhasorChannel, PmuConfig


class Modification(IntFlag):
    """Those of a phasor's modification flags in CFG-3 that a relay may have cause to set."""

    DOWN_SAMPLED_BY_SELECTION = 1 << 3
    DOWN_SAMPLED_WITH_FIR = 1 << 4
    MAGNITUDE_CALIBRATED = 1 << 7
    PHASE_CALIBRATED = 1 << 8
    PHASE_ROTATED = 1 << 9
    COMBINED = 1 << 10  # a pseudo-phasor, made from others
    OTHER = 1 << 15


# Whole words of a name, with the quantity and the component that each states. V0, V1 and V2 are left out: as often
# as not, the digit numbers a bus or a line. VAB is between phases, which CFG-3 cannot say.
_PHASES = {"A": Component.PHASE_A, "B": Component.PHASE_B, "C": Component.PHASE_C}
_SEQUENCES = {"ZERO": Component.ZERO_SEQUENCE, "NEG": Component.NEGATIVE_SEQUENCE, "POS": Component.POSITIVE_SEQUENCE}
_QUANTITY_AND_PHASE = r"\b{quantity} ?([ABC])(?:[NG]|\d+|[A-Z]?PM)?\b"  # VA, V_A, VAN, IA2, and relays' VAYPM
_PHASE_IN_WORDS = re.compile(r"\bPH(?:ASE)? ?([ABC])\b|\b([ABC]) PH(?:ASE)?\b")
_SEQUENCE_IN_WORDS = re.compile(r"\b(ZERO|NEG|POS)(?:ATIVE|ITIVE)? ?SEQ")


def component_in_name(name: str, is_current: bool) -> Component | None:
    """The phase or sequence that a phasor's name plainly states, or None if it states none, or several."""
    words = re.sub(r"[^A-Z0-9]+", " ", name.upper())
    letters = re.findall(_QUANTITY_AND_PHASE.format(quantity="I" if is_current else "[VU]"), words)
    letters += [before or after for before, after in _PHASE_IN_WORDS.findall(words)]
    stated = {_PHASES[letter] for letter in letters} | {_SEQUENCES[word] for word in _SEQUENCE_IN_WORDS.findall(words)}
    return stated.pop() if len(stated) == 1 else None


def made_for_cfg3(pmu: PmuConfig) -> PmuConfig:
    """A block of a CFG-2, as a CFG-3 should give it.

    Names lose their padding, which would be most of the frame: openPDC cannot join the standard's fragments.
    CFG-2 scales mean nothing for floats, and devices leave litter there that a CFG-3 reader may apply.
    """
    return replace(
        pmu,
        station=str(pmu.station),
        phasors=tuple(_phasor(phasor, pmu.format) for phasor in pmu.phasors),
        analogs=tuple(map(_analog, pmu.analogs)),
        digitals=tuple(replace(word, names=tuple(map(str, word.names))) for word in pmu.digitals),
    )


def _phasor(phasor: PhasorChannel, form: Format) -> PhasorChannel:
    scale = 1.0 if form & Format.FLOAT_PHASORS else phasor.scale
    component = phasor.component
    stated = component_in_name(phasor.name, phasor.is_current)
    if stated is not None and component == Component.POSITIVE_SEQUENCE:  # the default, as CFG-3 has no "unknown"
        component = stated
    return replace(phasor, name=str(phasor.name), scale=scale, component=component)


def _analog(analog: AnalogChannel) -> AnalogChannel:
    """What ANUNIT means is the user's to define, so it cannot stand for ANSCALE, which readers multiply by."""
    return replace(analog, name=str(analog.name), scale=1.0)


def needs_scaling(pmu: PmuConfig) -> bool:
    """Whether a reader who ignores the CFG-3's scales gets wrong phasors."""
    if pmu.format & Format.FLOAT_PHASORS:
        return False
    return any(phasor.scale != 1 or phasor.angle_offset_rad for phasor in pmu.phasors)
