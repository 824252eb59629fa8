"""The bodies of configuration frames: the fixed form of CFG-1 and CFG-2, and the extended form of CFG-3."""

import math
import struct
from typing import Any

from c37118.config import (
    BITS_PER_DIGITAL_WORD,
    AnalogChannel,
    Configuration,
    DigitalWord,
    Format,
    Name,
    PhasorChannel,
    PmuConfig,
)
from c37118.errors import FrameError
from c37118.framing import MIN_FRAME_SIZE

_FIXED_NAME_SIZE = 16
_MAX_NAME_SIZE = 255
_LOW_24 = 0xFFFFFF
_COUNTS_PER_UNIT = 100_000  # PHUNIT counts in 1e-5 V or A
_SERVICE = ">cii"
_FLOAT_SIGN, _FLOAT_EXPONENT, _FLOAT_FRACTION, _QUIET_NAN = 0x80000000, 0x7F800000, 0x007FFFFF, 0x00400000
_DOUBLE_EXPONENT = 0x7FF << 52
_EXTRA_FRACTION_BITS = 29  # that a double has over a float


class _Reader:
    def __init__(self, body: bytes, extended: bool) -> None:
        self.body, self.extended, self.at = body, extended, 0

    def take(self, size: int) -> bytes:
        if self.at + size > len(self.body):
            raise FrameError("the configuration frame ends before the channels that it declares")
        self.at += size
        return self.body[self.at - size : self.at]

    def unpack(self, fields: str) -> tuple[Any, ...]:
        return struct.unpack(fields, self.take(struct.calcsize(fields)))

    def floats(self, count: int) -> list[float]:
        return [_widen(self.take(4)) for _ in range(count)]

    def names(self, count: int) -> tuple[str, ...]:
        return tuple(
            Name.from_bytes(self.take(self.take(1)[0] if self.extended else _FIXED_NAME_SIZE)) for _ in range(count)
        )

    def phasor(self, name: str) -> PhasorChannel:
        if self.extended:
            (modifications, kind, user), (scale, offset) = self.unpack(">HBB"), self.floats(2)
            return PhasorChannel(name, bool(kind & 8), scale, offset, kind & 7, modifications, user, kind & 0xF0)
        (unit,) = self.unpack(">I")
        kind = unit >> 24
        return PhasorChannel(name, bool(kind & 1), (unit & _LOW_24) / _COUNTS_PER_UNIT, reserved_bits=kind & 0xFE)

    def analog(self, name: str) -> AnalogChannel:
        if self.extended:
            return AnalogChannel(name, 0, *self.floats(2))
        return AnalogChannel(name, self.take(1)[0], int.from_bytes(self.take(3), signed=True))

    def pmu(self) -> PmuConfig:
        (station,), (idcode,) = self.names(1), self.unpack(">H")
        global_id = self.take(16) if self.extended else bytes(16)
        form, phasor_count, analog_count, digital_count = self.unpack(">4H")
        phasor_names, analog_names = self.names(phasor_count), self.names(analog_count)
        digital_names = [self.names(BITS_PER_DIGITAL_WORD) for _ in range(digital_count)]
        phasors = tuple(self.phasor(name) for name in phasor_names)
        analogs = tuple(self.analog(name) for name in analog_names)
        digitals = tuple(DigitalWord(names, *self.unpack(">HH")) for names in digital_names)
        site: list[Any] = [*self.floats(3), *self.unpack(_SERVICE)] if self.extended else []
        if site:
            site[3] = site[3].decode("latin-1")
        fnom, count = self.unpack(">HH")
        nominal_hz = 50 if fnom & 1 else 60
        fields: list[Any] = [station, idcode, phasors, analogs, digitals, Format(form), nominal_hz, count, global_id]
        return PmuConfig(*fields, *site, reserved_fnom_bits=fnom & 0xFFFE)  # type: ignore[misc]


def decode_configuration(body: bytes, *, extended: bool) -> Configuration:
    """Read a body; for CFG-3 (`extended`), the fragments' payloads joined, without CONT_IDX."""
    reader = _Reader(body, extended)
    time_base, count = reader.unpack(">IH")
    pmus = tuple(reader.pmu() for _ in range(count))
    (data_rate,) = reader.unpack(">h")
    if reader.at != len(body):
        raise FrameError(f"the configuration frame has {len(body) - reader.at} bytes more than it declares")
    return Configuration(pmus, data_rate, time_base & _LOW_24, time_base >> 24)


def encode_configuration(config: Configuration, *, extended: bool) -> bytes:
    """The inverse of `decode_configuration`. Names too long for the form are cut at a whole character."""
    if not 0 <= config.time_base <= _LOW_24:
        raise FrameError(f"TIME_BASE {config.time_base} does not fit in 24 bits")
    try:
        head = struct.pack(">IH", config.reserved_time_base_bits << 24 | config.time_base, len(config.pmus))
        return head + b"".join(_pmu(pmu, extended) for pmu in config.pmus) + struct.pack(">h", config.data_rate)
    except (struct.error, OverflowError, UnicodeError) as error:
        raise FrameError(f"a configuration field is out of range: {error}") from error


def fixed_form_size(config: Configuration) -> int:
    """The bytes that its CFG-2 would have, without making one."""
    names = sum(
        1 + len(pmu.phasors) + len(pmu.analogs) + BITS_PER_DIGITAL_WORD * len(pmu.digitals) for pmu in config.pmus
    )
    units = sum(len(pmu.phasors) + len(pmu.analogs) + len(pmu.digitals) for pmu in config.pmus)
    return MIN_FRAME_SIZE + 8 + _FIXED_NAME_SIZE * names + 4 * units + 14 * len(config.pmus)


def _pmu(pmu: PmuConfig, extended: bool) -> bytes:
    if pmu.nominal_hz not in (50, 60) or any(len(word.names) != BITS_PER_DIGITAL_WORD for word in pmu.digitals):
        raise FrameError(f"PMU {pmu.idcode} needs a nominal frequency of 50 or 60 Hz and 16 names per digital word")
    names = [phasor.name for phasor in pmu.phasors] + [analog.name for analog in pmu.analogs]
    names += [name for word in pmu.digitals for name in word.names]
    service = (pmu.service_class.encode("latin-1"), pmu.window_us, pmu.group_delay_us)
    parts = [
        _name(pmu.station, extended),
        struct.pack(">H", pmu.idcode),
        struct.pack("16s", pmu.global_id) if extended else b"",
        struct.pack(">4H", pmu.format, len(pmu.phasors), len(pmu.analogs), len(pmu.digitals)),
        *(_name(name, extended) for name in names),
        *(_phasor(phasor, extended) for phasor in pmu.phasors),
        *(_analog(analog, extended) for analog in pmu.analogs),
        *(struct.pack(">HH", word.normal_mask, word.valid_mask) for word in pmu.digitals),
        _floats(pmu.latitude, pmu.longitude, pmu.elevation_m) + struct.pack(_SERVICE, *service) if extended else b"",
        struct.pack(">HH", pmu.reserved_fnom_bits | (pmu.nominal_hz == 50), pmu.config_count),
    ]
    return b"".join(parts)


def _name(name: str, extended: bool) -> bytes:
    limit = _MAX_NAME_SIZE if extended else _FIXED_NAME_SIZE
    if isinstance(name, Name) and len(name.raw) <= limit:
        raw = name.raw
    else:
        raw = name.encode()[:limit].decode(errors="ignore").encode()
    return bytes([len(raw)]) + raw if extended else raw.ljust(limit)


def _phasor(phasor: PhasorChannel, extended: bool) -> bytes:
    if extended:
        kind = phasor.reserved_bits & 0xF0 | phasor.is_current << 3 | phasor.component
        flags = struct.pack(">HBB", phasor.modifications, kind, phasor.user_flags)
        return flags + _floats(phasor.scale, phasor.angle_offset_rad)
    unit = _nearest(phasor.scale * _COUNTS_PER_UNIT, 0, _LOW_24)
    return struct.pack(">I", (phasor.reserved_bits | phasor.is_current) << 24 | unit)


def _analog(analog: AnalogChannel, extended: bool) -> bytes:
    if extended:
        return _floats(analog.scale, analog.offset)
    return struct.pack("B", analog.kind) + _nearest(analog.scale, -(1 << 23), (1 << 23) - 1).to_bytes(3, signed=True)


def _widen(raw: bytes) -> float:
    """The processor's own conversion alters a signalling NaN, so a NaN's bits are moved by hand."""
    (value,), bits = struct.unpack(">f", raw), int.from_bytes(raw)
    if math.isnan(value):
        wide = (bits & _FLOAT_SIGN) << 32 | _DOUBLE_EXPONENT | (bits & _FLOAT_FRACTION) << _EXTRA_FRACTION_BITS
        (value,) = struct.unpack(">d", wide.to_bytes(8))
    return float(value)


def _narrow(value: float) -> bytes:
    if not math.isnan(value):
        return struct.pack(">f", value)
    wide = int.from_bytes(struct.pack(">d", value))
    fraction = wide >> _EXTRA_FRACTION_BITS & _FLOAT_FRACTION or _QUIET_NAN
    return (wide >> 32 & _FLOAT_SIGN | _FLOAT_EXPONENT | fraction).to_bytes(4)


def _floats(*values: float) -> bytes:
    return b"".join(map(_narrow, values))


def _nearest(value: float, low: int, high: int) -> int:
    """CFG-3 scales are floats of any size; the fixed form gets the nearest that it can say."""
    return round(min(high, max(low, value)))
