"""What the detector says about a slot."""

from enum import StrEnum
from typing import NamedTuple

from pdc_filter.recovery.channels import Mask

MAX_WAIT_SLOTS = 3  # the longest that a doubtful slot waits to see whether its values come back


class Cause(StrEnum):
    """Four kinds of bad data, and the grid event that must never be mistaken for them."""

    SPIKE = "spike"
    FROZEN = "frozen"
    ZEROS = "zeros"
    ANGLE_JUMP = "angle_jump"
    EVENT = "event"


class Finding(NamedTuple):
    """One episode, reported once.

    Attributes:
        slot: its onset. An event is reported with a later verdict, once its rank and extent are known.
        cause: what it is.
        pmus: the PMUs that show it.
        rank: the retained rank of their Page matrix for an event, otherwise 0.
    """

    slot: int
    cause: Cause
    pmus: tuple[int, ...]
    rank: int = 0


class Verdict(NamedTuple):
    """The final word on one slot.

    Attributes:
        slot: the slot judged.
        suspect: (channels,) the values to replace, both halves of a phasor together; None when clean.
        findings: the episodes that became certain with this slot.
    """

    slot: int
    suspect: Mask | None = None
    findings: tuple[Finding, ...] = ()
