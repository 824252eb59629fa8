"""The STAT word that leads each PMU's block, as the 2011 edition defines it."""

from enum import IntEnum, IntFlag
from typing import Self


class Stat(IntFlag):
    """Any of the 65,536 words is a valid `Stat`. The plural names are masks of multi-bit fields."""

    INVALID = 0x8000
    PMU_ERROR = 0x4000
    SYNC_LOST = 0x2000
    SORTED_BY_ARRIVAL = 0x1000
    TRIGGER = 0x0800
    CONFIG_CHANGE = 0x0400
    DATA_MODIFIED = 0x0200

    DATA_ERROR_BITS = 0xC000
    TIME_ERROR_BITS = 0x01C0
    UNLOCKED_TIME_BITS = 0x0030
    TRIGGER_REASON_BITS = 0x000F


class DataError(IntEnum):
    """STAT bits 15-14."""

    GOOD = 0b00
    PMU_ERROR_NO_INFORMATION = 0b01
    TEST_MODE_OR_ABSENT = 0b10
    PMU_ERROR = 0b11

    @classmethod
    def of(cls, stat: int) -> Self:
        return cls(stat >> 14 & 3)
