"""Many frames in one pass, where a call for each would cost more than the work."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from c37118.fields import FLOAT, WORD, Floats, Ints
from c37118.framing import MAX_FRACSEC, MIN_FRAME_SIZE, PREFIX_SIZE, TIME_AT, FrameType, build_frame, seal
from c37118.layout import Layout

_LONG = np.dtype(">u4")


def times_of(frames: Sequence[bytes]) -> tuple[Ints, Ints, Ints]:
    """(frames,) each SOC, FRACSEC and time-quality byte. The frames may be of any streams."""
    stamps = b"".join([frame[TIME_AT:PREFIX_SIZE] for frame in frames])
    soc, word = np.frombuffer(stamps, _LONG).astype(np.int64).reshape(-1, 2).T
    return soc, word & MAX_FRACSEC, word >> 24


def float_polar_frames(
    layout: Layout, idcode: int, times: Ints, stat: NDArray[Any], values: Floats, analogs: Floats, digitals: Floats
) -> list[bytes]:
    """Data frames of a layout that has only floats, in polar form. Each array has a row for each frame.

    A row of `times` is SOC, FRACSEC and time quality. A value past the range of a float becomes infinite.
    """
    size = layout.size
    data = bytearray(build_frame(FrameType.DATA, idcode, 0, 0, bytes(size - MIN_FRAME_SIZE)) * len(times))

    def at_each_word(dtype: np.dtype[Any]) -> NDArray[Any]:
        return np.ndarray((len(times), size // 2 - 1), dtype, data, 0, (size, 2))

    at_each_word(_LONG)[:, TIME_AT // 2] = times[:, 0]
    at_each_word(_LONG)[:, TIME_AT // 2 + 2] = times[:, 1] | times[:, 2] << 24
    at_each_word(WORD)[:, layout.block_starts[:-1] // 2] = stat
    at_each_word(WORD)[:, layout.digital_words] = digitals
    with np.errstate(over="ignore"):
        at_each_word(FLOAT)[:, layout._channels.word] = values
        at_each_word(FLOAT)[:, layout.analog_words[::2]] = analogs
    return [seal(data[start : start + size]) for start in range(0, len(data), size)]
