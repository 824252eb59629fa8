"""Data frames as numpy arrays, through index tables compiled once per configuration."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from c37118.config import Configuration, Format, PmuConfig
from c37118.errors import FrameError
from c37118.fields import RAW_WORD, WORD, Fields, Floats, Ints, Mask, Words
from c37118.framing import MAX_FRAME_SIZE, PREFIX_SIZE, FrameType, pack_prefix, seal
from c37118.places import fields_of

_DEVIATION_BELOW_HZ = np.array(10.0)  # no grid runs this slowly, so a smaller float FREQ is a deviation from nominal
_LARGEST_ANGLE = np.array(3.14165)  # the integer form reaches 31416 counts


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
        if not config.fits:
            raise FrameError(f"a data frame of this configuration has {self.size} bytes; the limit is {MAX_FRAME_SIZE}")
        pmus = config.pmus
        self.block_starts: Ints = PREFIX_SIZE + np.cumsum([0, *(pmu.block_size for pmu in pmus)])
        self._stat_words = self.block_starts[:-1] // 2
        blocks = fields_of(config)

        owner = np.repeat(np.arange(len(pmus)), [len(pmu.phasors) for pmu in pmus])
        count = len(owner)
        self.pmu_of: Ints = np.r_[owner, owner, np.arange(len(pmus)), np.arange(len(pmus))]
        self.magnitudes, self.angles = slice(0, count), slice(count, 2 * count)
        self.frequencies = slice(2 * count, 2 * count + len(pmus))
        self.rocofs = slice(2 * count + len(pmus), len(self.pmu_of))

        halves = [field for b in blocks for field in b.firsts] + [field for b in blocks for field in b.seconds]
        self._channels = Fields(halves + [b.frequency for b in blocks] + [b.rocof for b in blocks])
        self._analogs = Fields([field for b in blocks for field in b.analogs])
        self.analog_words: Ints = np.sort(np.r_[self._analogs.word, self._analogs.word[self._analogs.is_float] + 1])
        self.digital_words: Ints = np.array([field.word for b in blocks for field in b.digitals], np.int64)
        self._nominal_hz = np.array([pmu.nominal_hz for pmu in pmus], float)
        self._float_freq = self._channels.is_float[self.frequencies]
        self._is_rectangular = np.array([not pmus[k].format & Format.POLAR for k in owner], bool)
        self._rectangular = np.flatnonzero(self._is_rectangular)
        self._rotation = np.array([a for pmu in pmus for a in _angle_offsets(pmu)], float)
        self._rotated = bool(self._rotation.any())
        polar_integers = ~self._is_rectangular & ~self._channels.is_float[self.magnitudes]
        self._all_rectangular = len(self._rectangular) == count
        self._plain = not (self._rectangular.size or polar_integers.any())
        self._any_float_freq = bool(self._float_freq.any())

    def decode(self, frame: bytes | bytearray) -> Samples:
        """Raises FrameError if the size does not fit the configuration. The CRC is not checked again."""
        return self._decode(self._words(frame))

    def decode_many(self, frames: Sequence[bytes]) -> Samples:
        return self._decode(self._rows(frames))

    def stat(self, frame: bytes | bytearray) -> NDArray[np.uint16]:
        """(pmus,) STAT words alone."""
        words: Words = self._words(frame).take(self._stat_words)
        return words.view(WORD).astype(np.uint16)

    def stats(self, frames: Sequence[bytes]) -> NDArray[np.uint16]:
        """(frames, pmus) STAT words alone."""
        words: Words = self._rows(frames).take(self._stat_words, -1)
        return words.view(WORD).astype(np.uint16)

    def analogs(self, frames: Sequence[bytes]) -> Floats:
        """(frames, analogs) as sent: their scaling is the user's to define."""
        return self._analogs.read(self._rows(frames), markers=False)

    def digitals(self, frames: Sequence[bytes]) -> NDArray[np.uint16]:
        """(frames, digital words)."""
        return self._rows(frames).take(self.digital_words, -1).view(WORD).astype(np.uint16)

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
        prefix = pack_prefix(FrameType.DATA, self.size, idcode, soc, fracsec, time_quality, version)
        frame = bytearray(prefix.ljust(self.size, b"\0"))
        words = np.frombuffer(frame, RAW_WORD)
        self._channels.write_all(words, self._to_wire(None, values, deviation))
        words.view(WORD)[self._stat_words] = stat
        if analogs is not None:
            self._analogs.write_all(words, analogs)
        if self.digital_words.size:
            words.view(WORD)[self.digital_words] = digitals
        return seal(frame)

    def write_stat(self, frame: bytearray, stat: ArrayLike) -> None:
        """Set every block's STAT in place. The frame needs `seal` afterwards."""
        np.frombuffer(frame, WORD)[self._stat_words] = stat

    def write_values(self, frame: bytearray, columns: Ints, values: Floats, deviation: Mask | None = None) -> None:
        """Set some channels in place, each in its block's own format. The frame needs `seal` afterwards.

        `columns` is ascending and has both halves of each phasor. NaN writes the absent marker; any other
        value is clamped to the format's range, so it never becomes the marker. Other bytes do not change.
        """
        self._channels.write(self._words(frame), columns, self._to_wire(columns, values, deviation))

    def _to_wire(self, columns: Ints | None, values: Floats, deviation: Mask | None) -> Floats:
        """The numbers that the fields hold, before scaling. No `columns` means all of them."""
        if deviation is not None and np.count_nonzero(deviation):
            shift = np.zeros(len(self.pmu_of))
            shift[self.frequencies] = self._nominal_hz * deviation
            values = values - (shift if columns is None else shift[columns])
        if self._plain:
            return values
        count = self.angles.start if columns is None else int(columns.searchsorted(self.angles.start))
        phasors, wire = slice(None) if columns is None else columns[:count], values.astype(np.float64)
        first, second = wire[:count], wire[count : 2 * count]
        if self._rotated:
            second += self._rotation[phasors]
        if self._all_rectangular:
            cosine = np.cos(second)
            np.sin(second, second)
            second *= first
            first *= cosine
            return wire
        if np.count_nonzero(outside := abs(second) > _LARGEST_ANGLE):
            second[outside] = (second[outside] + np.pi) % (2 * np.pi) - np.pi
        if self._rectangular.size:
            rectangular = self._is_rectangular[phasors]
            magnitude, angle = first[rectangular], second[rectangular]
            first[rectangular], second[rectangular] = magnitude * np.cos(angle), magnitude * np.sin(angle)
        second[np.isnan(first)] = np.nan  # an integer polar phasor has its marker in the angle
        return wire

    def _decode(self, words: Words) -> Samples:
        stat = words.take(self._stat_words, -1).view(WORD).astype(np.uint16)
        values = self._channels.read(words)
        if not self._plain:
            self._from_wire(values[..., self.magnitudes], values[..., self.angles])
        if not self._any_float_freq:
            return Samples(stat, values, np.zeros(stat.shape, bool))
        frequency = values[..., self.frequencies]
        deviation = abs(frequency) < _DEVIATION_BELOW_HZ
        if np.count_nonzero(deviation):
            deviation &= self._float_freq
            frequency += deviation * self._nominal_hz
        return Samples(stat, values, deviation)

    def _from_wire(self, first: Floats, second: Floats) -> None:
        if self._rectangular.size:
            at = slice(None) if self._all_rectangular else self._rectangular
            real, imaginary = first[..., at], second[..., at]
            first[..., at], second[..., at] = np.hypot(real, imaginary), np.arctan2(imaginary, real)
        if self._rotated:
            second -= self._rotation
        first[np.isnan(second)] = np.nan

    def _words(self, frame: bytes | bytearray) -> Words:
        if len(frame) != self.size:
            raise self._misfit(frame)
        return np.frombuffer(frame, RAW_WORD)

    def _rows(self, frames: Sequence[bytes]) -> Words:
        for frame in frames:
            if len(frame) != self.size:
                raise self._misfit(frame)
        return np.frombuffer(b"".join(frames), RAW_WORD).reshape(len(frames), self.size // 2)

    def _misfit(self, frame: bytes | bytearray) -> FrameError:
        return FrameError(f"a data frame has {len(frame)} bytes where its configuration needs {self.size}")


def _angle_offsets(pmu: PmuConfig) -> list[float]:
    applies = not pmu.format & Format.FLOAT_PHASORS
    return [p.angle_offset_rad if applies and math.isfinite(p.angle_offset_rad) else 0.0 for p in pmu.phasors]
