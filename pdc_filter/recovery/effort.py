"""How much work a streaming model does. A filter that cannot keep up goes down these steps in turn."""

from enum import IntEnum


class Effort(IntEnum):
    """Each step also leaves out what those above it do."""

    HOLD = 0  # rotating hold, which has no bound
    NO_NEIGHBOURS = 1  # each channel's own forecast
    NO_STAND_INS = 2  # no estimate past the longest gap
    NO_REFITS = 3  # what has been learnt serves on
    FULL = 4
