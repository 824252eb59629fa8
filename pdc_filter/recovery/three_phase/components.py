"""Symmetrical components (Fortescue), and three-phase power."""

from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

Phasors = NDArray[np.complex128]


class Component(IntEnum):
    """What a phasor is, numbered as in CFG-3's phasor type. A sequence's number is its row of `TO_SEQUENCES`."""

    ZERO = 0
    POSITIVE = 1
    NEGATIVE = 2
    A = 4
    B = 5
    C = 6


SEQUENCES = (Component.ZERO, Component.POSITIVE, Component.NEGATIVE)
PHASES = (Component.A, Component.B, Component.C)

# With a = 1 at 120 degrees:   [X0]         [1  1    1  ] [Xa]
#                              [X1] = 1/3 * [1  a    a^2] [Xb]
#                              [X2]         [1  a^2  a  ] [Xc]
_A = np.exp(2j * np.pi / 3)
TO_SEQUENCES: Phasors = np.array([[1, 1, 1], [1, _A, _A**2], [1, _A**2, _A]]) / 3


def to_sequences(phases: Phasors) -> Phasors:
    """(..., 3) phases A, B and C as (..., 3) zero, positive and negative sequence."""
    return phases @ TO_SEQUENCES


def to_phases(sequences: Phasors) -> Phasors:
    """The inverse of `to_sequences`."""
    return sequences @ (3 * TO_SEQUENCES.conj())


def positive_sequence(phasors: Phasors) -> Phasors:
    """(...,) from (..., 3) phases, or from (..., 1) that is the positive sequence already."""
    return phasors[..., 0] if phasors.shape[-1] == 1 else phasors @ TO_SEQUENCES[Component.POSITIVE]


def power(volts: Phasors, amperes: Phasors) -> Phasors:
    """Three-phase P + jQ in W and var, (...,), from RMS currents and phase-to-neutral voltages.

    Each argument is (..., 3) phases or (..., 1) positive sequence. Unless both are phases, unbalance is left out.
    """
    if volts.shape[-1] == amperes.shape[-1] == 3:
        # S = Va Ia* + Vb Ib* + Vc Ic*
        total: Phasors = (volts * amperes.conj()).sum(-1)
        return total
    # S = 3 V1 I1*
    return 3 * positive_sequence(volts) * positive_sequence(amperes).conj()
