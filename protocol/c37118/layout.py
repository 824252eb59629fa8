"""Data frames as numpy arrays, through index tables compiled once per configuration.

Every field of a data frame starts on an even byte. So a frame is viewed twice, as 16-bit words and as
overlapping 32-bit floats, and one gather from each view reads every channel of every block at once.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from c37118.config import Configuration, Format, PmuConfig
from c37118.errors import FrameError
from c37118.framing import MAX_FRAME_SIZE, MIN_FRAME_SIZE, PREFIX_SIZE, FrameType, build_frame, seal

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]

_ABSENT = -0x8000
_FLOAT_MAX = float(np.finfo(np.float32).max)
_DEVIATION_BELOW_HZ = 10  # no grid runs this slowly, so a smaller float FREQ is a deviation from nominal
_WORD, _SIGNED, _FLOAT = np.dtype(">u2"), np.dtype(">i2"), np.dtype(">f4")


class Samples(NamedTuple):
    """One frame's measurements; from `decode_many`, each array has a leading axis of frames.

    Attributes:
        stat: (pmus,) STAT words.
        values: (channels,) every magnitude in V or A, every angle in radians, each FREQ in absolute Hz,
            then each DFREQ in Hz/s. An absent value is NaN.
        deviation: (pmus,) which blocks sent a float FREQ as a deviation from nominal, as some simulators do.
    """

    stat: NDArray[np.uint16]
    values: Floats
    deviation: Mask


class _Field(NamedTuple):
    """Where one number lies, and what a count of it is worth: value = count * scale + offset."""

    word: int
    is_float: bool
    scale: float = 1.0
    offset: float = 0.0
    unsigned: bool = False


class Layout:
    """Reads and patches the data frames of one configuration.

    Attributes:
        size: bytes in a data frame.
        magnitudes, angles, frequencies, rocofs: the slices of `Samples.values` that hold each quantity.
        pmu_of: (channels,) the block that each channel belongs to.
        block_starts: (pmus + 1,) the byte at which each block starts, then the byte after the last.
        analog_words, digital_words: the 16-bit words of a frame that hold analogs and digitals.
    """

    def __init__(self, config: Configuration) -> None:
        self.config, self.size = config, config.data_frame_size
        if self.size > MAX_FRAME_SIZE:
            raise FrameError(f"a data frame of this configuration has {self.size} bytes; the limit is {MAX_FRAME_SIZE}")
        pmus = config.pmus
        self.block_starts: Ints = PREFIX_SIZE + np.cumsum([0, *(pmu.block_size for pmu in pmus)])
        self._stat_words = self.block_starts[:-1] // 2
        blocks = [_block_fields(pmu, int(word)) for pmu, word in zip(pmus, self._stat_words, strict=True)]
        firsts, seconds, freqs, rocofs, analogs, digitals = ([f for b in blocks for f in b[k]] for k in range(6))

        owner = np.repeat(np.arange(len(pmus)), [len(pmu.phasors) for pmu in pmus])
        count = len(owner)
        self.pmu_of: Ints = np.r_[owner, owner, np.arange(len(pmus)), np.arange(len(pmus))]
        self.magnitudes, self.angles = slice(0, count), slice(count, 2 * count)
        self.frequencies = slice(2 * count, 2 * count + len(pmus))
        self.rocofs = slice(2 * count + len(pmus), len(self.pmu_of))

        self._channels, self._analogs = _Table(firsts + seconds + freqs + rocofs), _Table(analogs)
        self.analog_words: Ints = np.sort(np.r_[self._analogs.word, self._analogs.word[self._analogs.is_float] + 1])
        self.digital_words: Ints = _Table(digitals).word
        self._nominal_hz = np.array([pmu.nominal_hz for pmu in pmus], float)
        self._float_freq = self._channels.is_float[self.frequencies]
        self._is_rectangular = np.array([not pmus[k].format & Format.POLAR for k in owner], bool)
        self._rectangular = np.flatnonzero(self._is_rectangular)
        self._rotation = np.array([a for pmu in pmus for a in _angle_offsets(pmu)], float)
        self._rotated = bool(self._rotation.any())
        self._plain = self._channels.all_float and not self._rectangular.size

    def decode(self, frame: bytes | bytearray) -> Samples:
        """Raises FrameError if the size does not fit the configuration. The CRC is not checked again."""
        self._require_size(frame)
        return self._decode(frame, ())

    def decode_many(self, frames: Sequence[bytes]) -> Samples:
        return self._decode(self._joined(frames), (len(frames),))

    def stat(self, frame: bytes | bytearray) -> NDArray[np.uint16]:
        """(pmus,) STAT words alone."""
        self._require_size(frame)
        return np.frombuffer(frame, _WORD).take(self._stat_words).astype(np.uint16)

    def analogs(self, frames: Sequence[bytes]) -> Floats:
        """(frames, analogs) as sent: their scaling is the user's to define."""
        return self._analogs.read(self._joined(frames), (len(frames),), self.size, markers=False)

    def digitals(self, frames: Sequence[bytes]) -> NDArray[np.uint16]:
        """(frames, digital words)."""
        words = np.frombuffer(self._joined(frames), _WORD).reshape(len(frames), self.size // 2)
        return words[:, self.digital_words].astype(np.uint16)

    def encode(
        self,
        idcode: int,
        soc: int,
        fracsec: int,
        stat: ArrayLike,
        values: Floats,
        *,
        analogs: Floats | None = None,
        digitals: ArrayLike = 0,
        deviation: Mask | None = None,
        time_quality: int = 0,
        version: int = 1,
    ) -> bytes:
        """Build a data frame from arrays shaped as in `Samples`. Analogs and digitals default to zero."""
        if values.shape != self.pmu_of.shape:
            raise FrameError(f"this configuration has {len(self.pmu_of)} channels, not {values.shape}")
        body = bytes(self.size - MIN_FRAME_SIZE)
        frame = bytearray(
            build_frame(FrameType.DATA, idcode, soc, fracsec, body, time_quality=time_quality, version=version)
        )
        self.write_stat(frame, stat)
        self.write_values(frame, np.arange(len(values)), values, deviation)
        if analogs is not None:
            self._analogs.write(frame, np.arange(len(self._analogs.word)), analogs)
        np.frombuffer(frame, _WORD)[self.digital_words] = digitals
        return seal(frame)

    def write_stat(self, frame: bytearray, stat: ArrayLike) -> None:
        """Set every block's STAT in place. The frame needs `seal` afterwards."""
        np.frombuffer(frame, _WORD)[self._stat_words] = stat

    def write_values(self, frame: bytearray, columns: Ints, values: Floats, deviation: Mask | None = None) -> None:
        """Set some channels in place, each in its block's own format. The frame needs `seal` afterwards.

        `columns` is ascending and has both halves of each phasor. NaN writes the absent marker; any other
        value is clamped to the format's range, so it never becomes the marker. Other bytes do not change.
        """
        if deviation is not None and deviation.any():
            shift = np.zeros(len(self.pmu_of))
            shift[self.frequencies] = self._nominal_hz * deviation
            values = values - shift[columns]
        if not self._plain:
            values = self._to_wire(columns, values)
        self._channels.write(frame, columns, values)

    def _to_wire(self, columns: Ints, values: Floats) -> Floats:
        count = int(columns.searchsorted(self.angles.start))
        phasors, values = columns[:count], values.copy()
        first, second = values[:count], values[count : 2 * count]
        second += self._rotation[phasors]
        outside = abs(second) > 3.14165  # the integer form reaches 31416 counts
        second[outside] = (second[outside] + np.pi) % (2 * np.pi) - np.pi
        rectangular = self._is_rectangular[phasors]
        magnitude, angle = first[rectangular], second[rectangular]
        first[rectangular], second[rectangular] = magnitude * np.cos(angle), magnitude * np.sin(angle)
        second[np.isnan(first)] = np.nan  # an integer polar phasor has its marker in the angle
        return values

    def _decode(self, data: bytes | bytearray, shape: tuple[int, ...]) -> Samples:
        stat = _view(data, _WORD, shape, self.size).take(self._stat_words, -1).astype(np.uint16)
        values = self._channels.read(data, shape, self.size)
        if not self._plain:
            self._from_wire(values[..., self.magnitudes], values[..., self.angles])
        frequency = values[..., self.frequencies]
        deviation = abs(frequency) < _DEVIATION_BELOW_HZ
        if np.count_nonzero(deviation):
            deviation &= self._float_freq
            frequency += deviation * self._nominal_hz
        return Samples(stat, values, deviation)

    def _from_wire(self, first: Floats, second: Floats) -> None:
        if self._rectangular.size:
            real, imaginary = first[..., self._rectangular], second[..., self._rectangular]
            first[..., self._rectangular] = np.hypot(real, imaginary)
            second[..., self._rectangular] = np.arctan2(imaginary, real)
        if self._rotated:
            second -= self._rotation
        first[np.isnan(second)] = np.nan

    def _joined(self, frames: Sequence[bytes]) -> bytes:
        for frame in frames:
            self._require_size(frame)
        return b"".join(frames)

    def _require_size(self, frame: bytes | bytearray) -> None:
        if len(frame) != self.size:
            raise FrameError(f"a data frame has {len(frame)} bytes where its configuration needs {self.size}")


class _Table:
    """Fields as parallel arrays, read and written together."""

    def __init__(self, fields: list[_Field]) -> None:
        word, is_float, self.scale, self.offset, unsigned = np.array(fields, float).reshape(-1, 5).T
        self.word: Ints = word.astype(np.int64)
        self.is_float: Mask = is_float.astype(bool)
        self.unsigned: Mask = unsigned.astype(bool)
        self.all_float = bool(self.is_float.all())
        self.integers = np.flatnonzero(~self.is_float)
        self.low, self.high = np.where(self.unsigned, 0, -0x7FFF), np.where(self.unsigned, 0xFFFF, 0x7FFF)

    def read(self, data: bytes | bytearray, shape: tuple[int, ...], size: int, markers: bool = True) -> Floats:
        with np.errstate(invalid="ignore"):  # widening a signalling NaN is no error
            values: Floats = _view(data, _FLOAT, shape, size)[..., self.word].astype(np.float64)
        if not self.all_float:
            at = self.integers
            counts = _view(data, _SIGNED, shape, size).take(self.word[at], -1).astype(np.float64)
            counts += (self.unsigned[at] & (counts < 0)) * 0x10000
            if markers:
                counts[counts == _ABSENT] = np.nan
            values[..., at] = counts * self.scale[at] + self.offset[at]
        return values

    def write(self, frame: bytearray, columns: Ints, values: Floats) -> None:
        if not self.all_float:
            is_float = self.is_float[columns]
            at = columns[~is_float]
            counts = np.rint((values[~is_float] - self.offset[at]) / self.scale[at])
            counts = np.minimum(np.maximum(counts, self.low[at]), self.high[at])
            absent = np.isnan(counts)
            counts[absent] = np.where(self.unsigned[at[absent]], 0, _ABSENT)
            np.frombuffer(frame, _WORD)[self.word[at]] = counts.astype(np.int64) & 0xFFFF
            columns, values = columns[is_float], values[is_float]
        _view(frame, _FLOAT, (), len(frame))[self.word[columns]] = np.minimum(
            np.maximum(values, -_FLOAT_MAX), _FLOAT_MAX
        )


def _view(data: bytes | bytearray, dtype: np.dtype[Any], shape: tuple[int, ...], size: int) -> NDArray[Any]:
    """A number of this type at every even byte of each frame."""
    return np.ndarray((*shape, size // 2 - 1), dtype, data, 0, (size, 2) if shape else (2,))


def _angle_offsets(pmu: PmuConfig) -> list[float]:
    applies = not pmu.format & Format.FLOAT_PHASORS
    return [p.angle_offset_rad if applies and math.isfinite(p.angle_offset_rad) else 0.0 for p in pmu.phasors]


def _block_fields(pmu: PmuConfig, word: int) -> tuple[list[_Field], ...]:
    """A block's first phasor halves, second halves, FREQ, DFREQ, analogs and digitals."""

    def take(flag: int, scale: float = 1.0, offset: float = 0.0, unsigned: bool = False) -> _Field:
        nonlocal word
        is_float, at = bool(pmu.format & flag), word
        word += 1 + is_float
        return _Field(at, True) if is_float else _Field(at, False, scale, offset, unsigned)

    word += 1  # STAT
    polar = bool(pmu.format & Format.POLAR)
    firsts, seconds = [], []
    for phasor in pmu.phasors:
        scale = phasor.scale if 0 < phasor.scale < math.inf else 1.0  # an unusable scale leaves bare counts
        firsts.append(take(Format.FLOAT_PHASORS, scale, unsigned=polar))
        seconds.append(take(Format.FLOAT_PHASORS, 1e-4 if polar else scale))
    frequency = [take(Format.FLOAT_FREQUENCY, 1e-3, pmu.nominal_hz)]
    rocof = [take(Format.FLOAT_FREQUENCY, 1e-2)]
    analogs = [take(Format.FLOAT_ANALOGS) for _ in pmu.analogs]
    return firsts, seconds, frequency, rocof, analogs, [take(0) for _ in pmu.digitals]
