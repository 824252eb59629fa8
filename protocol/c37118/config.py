"""What a stream carries: the content of CFG-1, CFG-2 and CFG-3, in one form."""

import math
from dataclasses import dataclass
from enum import IntEnum, IntFlag
from typing import Self

from c37118.framing import MAX_FRAME_SIZE, MIN_FRAME_SIZE
from c37118.timestamps import Schedule

BITS_PER_DIGITAL_WORD = 16


class Name(str):
    """A name from a device, trimmed, that remembers its bytes so that it is encoded as it came."""

    raw: bytes

    @classmethod
    def from_bytes(cls, raw: bytes) -> Self:
        text = raw.split(b"\0")[0]  # C strings leave litter after the terminator
        try:
            name = cls(text.decode().strip())
        except UnicodeDecodeError:
            name = cls(text.decode("latin-1").strip())
        name.raw = raw
        return name


class Format(IntFlag):
    """A block's FORMAT word. With no flag set, all values are integers and phasors are rectangular."""

    POLAR = 1
    FLOAT_PHASORS = 2
    FLOAT_ANALOGS = 4
    FLOAT_FREQUENCY = 8


FLOAT_POLAR = Format.POLAR | Format.FLOAT_PHASORS | Format.FLOAT_ANALOGS | Format.FLOAT_FREQUENCY


class Component(IntEnum):
    """Which sequence or phase a phasor is. Only CFG-3 says."""

    ZERO_SEQUENCE = 0
    POSITIVE_SEQUENCE = 1
    NEGATIVE_SEQUENCE = 2
    PHASE_A = 4
    PHASE_B = 5
    PHASE_C = 6


@dataclass(frozen=True)
class PhasorChannel:
    """`scale` is volts or amperes per count. It and `angle_offset_rad` apply to integer phasors only.

    The fields from `angle_offset_rad` to `user_flags` travel in CFG-3 only.
    """

    name: str
    is_current: bool = False
    scale: float = 1.0
    angle_offset_rad: float = 0.0
    component: int = Component.POSITIVE_SEQUENCE
    modifications: int = 0
    user_flags: int = 0
    reserved_bits: int = 0


@dataclass(frozen=True)
class AnalogChannel:
    """CFG-2 carries `kind` (0 point-on-wave, 1 RMS, 2 peak) and a whole `scale`; CFG-3 `scale` and `offset`."""

    name: str
    kind: int = 0
    scale: float = 1.0
    offset: float = 0.0


@dataclass(frozen=True)
class DigitalWord:
    """Sixteen inputs, named from bit 0 up."""

    names: tuple[str, ...] = ("",) * BITS_PER_DIGITAL_WORD
    normal_mask: int = 0
    valid_mask: int = 0xFFFF


@dataclass(frozen=True)
class PmuConfig:
    """One PMU's block. The fields from `global_id` to `group_delay_us` travel in CFG-3 only."""

    station: str
    idcode: int
    phasors: tuple[PhasorChannel, ...] = ()
    analogs: tuple[AnalogChannel, ...] = ()
    digitals: tuple[DigitalWord, ...] = ()
    format: Format = FLOAT_POLAR
    nominal_hz: int = 60
    config_count: int = 0
    global_id: bytes = bytes(16)
    latitude: float = math.inf  # infinity means unknown
    longitude: float = math.inf
    elevation_m: float = math.inf
    service_class: str = "M"
    window_us: int = 0
    group_delay_us: int = 0
    reserved_fnom_bits: int = 0

    @property
    def block_size(self) -> int:
        """Bytes that this PMU takes in a data frame."""
        phasor, analog, frequency = (
            4 if self.format & flag else 2
            for flag in (Format.FLOAT_PHASORS, Format.FLOAT_ANALOGS, Format.FLOAT_FREQUENCY)
        )
        return 2 + 2 * phasor * len(self.phasors) + 2 * frequency + analog * len(self.analogs) + 2 * len(self.digitals)


@dataclass(frozen=True)
class Configuration:
    """A stream's layout. A positive `data_rate` is frames per second, a negative one seconds per frame."""

    pmus: tuple[PmuConfig, ...]
    data_rate: int
    time_base: int = 1_000_000
    reserved_time_base_bits: int = 0

    @property
    def data_frame_size(self) -> int:
        return MIN_FRAME_SIZE + sum(pmu.block_size for pmu in self.pmus)

    @property
    def fits(self) -> bool:
        """Whether its data frames can exist."""
        return self.data_frame_size <= MAX_FRAME_SIZE

    @property
    def schedule(self) -> Schedule:
        """Raises FrameError if TIME_BASE or DATA_RATE is zero."""
        return Schedule(self.time_base, self.data_rate)


class WideConfiguration(Configuration):
    """One whose data frames never go on a C37.118 wire, so they may be of any size. A large one has FRAMESIZE 0."""

    @property
    def fits(self) -> bool:
        return True
