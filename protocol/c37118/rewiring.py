"""Moves, scales and turns phasors inside data frames, each in its block's own format. No other byte changes.

The arithmetic is on the numbers that the wire holds, so an integer's PHUNIT plays no part. Frames are handled as rows
of one array, `rows_of`, since numpy's cost is per call.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from c37118.config import Configuration, Format
from c37118.fields import FLOAT, RAW_WORD, SIGNED, WORD, Floats, Ints, Mask, Words
from c37118.places import ANGLE_STEP_RAD, fields_of
from c37118.transcribing import ABSENT_COUNT, most_counts

_FORM = Format.POLAR | Format.FLOAT_PHASORS


class _Group(NamedTuple):
    """The adjusted phasors that have one form: their places among those, and the words that they take."""

    form: Format
    places: Ints | slice
    words: Ints


class Rewiring:
    """Phasors are numbered through the whole frame.

    Args:
        origins: for each phasor, the one in its block whose value it takes.
        adjusted: the phasors that are then scaled or turned.
    """

    def __init__(self, config: Configuration, origins: Sequence[int], adjusted: Sequence[int]) -> None:
        forms = [pmu.format & _FORM for pmu in config.pmus for _ in pmu.phasors]
        firsts = [field for block in fields_of(config) for field in block.firsts]
        words = [range(field.word, field.word + 2 * (1 + field.is_float)) for field in firsts]
        moved = [phasor for phasor, origin in enumerate(origins) if origin != phasor]
        self._moved_to = np.array([word for phasor in moved for word in words[phasor]], np.int64)
        self._moved_from = np.array([word for phasor in moved for word in words[origins[phasor]]], np.int64)
        self._groups = []
        for form in {forms[phasor] for phasor in adjusted}:
            places = [place for place, phasor in enumerate(adjusted) if forms[phasor] == form]
            own_words = np.array([word for place in places for word in words[adjusted[place]]], np.int64)
            self._groups.append(
                _Group(form, slice(None) if len(places) == len(adjusted) else np.array(places), own_words)
            )

    def move(self, rows: Words) -> None:
        if len(self._moved_to):
            rows[:, self._moved_to] = rows.take(self._moved_from, 1)

    def move_back(self, rows: Words) -> None:
        rows[:, self._moved_from] = rows.take(self._moved_to, 1)

    @np.errstate(all="ignore")  # a device may send any number
    def adjust(self, rows: Words, gains: Floats, turns_rad: Floats, angle_gains: Floats) -> Mask | None:
        """Multiply each adjusted phasor by a positive gain, and turn it. What is absent or zero stays so.

        The factors have shape (frames, adjusted), or (1, adjusted). A polar angle is first multiplied by its
        `angle_gains`. An integer that no longer fits becomes absent, and the result says which did, if any.
        """
        overflows = None
        for form, places, words in self._groups:
            raw = rows.take(words, 1)
            is_float = Format.FLOAT_PHASORS in form
            numbers = raw.view(FLOAT if is_float else SIGNED).astype(np.float64).reshape(len(rows), -1, 2)
            is_present = None if is_float else _counts_as_numbers(numbers, form)
            if Format.POLAR in form:
                _adjust_polar(numbers, gains[:, places], turns_rad[:, places], angle_gains[:, places], is_float)
            else:
                numbers.view(np.complex128)[..., 0] *= gains[:, places] * np.exp(1j * turns_rad[:, places])
            if is_present is None:
                rows[:, words] = numbers.astype(FLOAT).view(RAW_WORD).reshape(raw.shape)
                continue
            beyond = _round_to_counts(numbers, form) & is_present
            counts = numbers.astype(np.int64).astype(WORD).view(RAW_WORD)
            rows[:, words] = np.where(is_present[..., None], counts, raw.reshape(counts.shape)).reshape(raw.shape)
            if np.count_nonzero(beyond):
                overflows = np.zeros((len(rows), gains.shape[1]), bool) if overflows is None else overflows
                overflows[:, places] = beyond
        return overflows

    @np.errstate(all="ignore")
    def scale_angles(self, rows: Words, angle_gains: Floats) -> None:
        """Multiply the adjusted phasors' angles, where they are polar floats, and do not wrap them."""
        for form, places, words in self._groups:
            if form == _FORM:
                numbers = rows.take(words, 1).view(FLOAT)
                numbers[:, 1::2] *= angle_gains[:, places]
                rows[:, words] = numbers.view(RAW_WORD)


def rows_of(frames: Sequence[bytes]) -> Words:
    """(frames, words) a copy of frames of one size. `seal(bytearray(row))` makes a frame of each row again."""
    return np.frombuffer(bytearray().join(frames), RAW_WORD).reshape(len(frames), -1)


def _adjust_polar(numbers: Floats, gains: Floats, turns_rad: Floats, angle_gains: Floats, is_float: bool) -> None:
    magnitudes = numbers[..., 0]
    angles = numbers[..., 1]
    magnitudes *= gains
    unit_rad = 1.0 if is_float else ANGLE_STEP_RAD
    turned = angles * angle_gains + turns_rad / unit_rad
    # One turn at most is taken off, so that angles in degrees still show as such.
    turned -= np.copysign(2 * np.pi / unit_rad, turned) * (abs(turned) > np.pi / unit_rad)
    np.copyto(angles, turned, where=((turns_rad != 0) | (angle_gains != 1)) & (magnitudes != 0))


def _counts_as_numbers(numbers: Floats, form: Format) -> Mask:
    """Read each polar magnitude as unsigned. Returns (frames, phasors) which are not absent."""
    if Format.POLAR in form:
        numbers[..., 0] %= 1 << 16
    is_present: Mask = (numbers[..., 0] != ABSENT_COUNT) & (numbers[..., 1] != ABSENT_COUNT)
    return is_present


def _round_to_counts(numbers: Floats, form: Format) -> Mask:
    """Returns (frames, phasors) which do not fit. Those get the absent marker."""
    np.rint(numbers, numbers)
    beyond: Mask = np.maximum(abs(numbers[..., 0]), abs(numbers[..., 1])) > most_counts(form)
    if np.count_nonzero(beyond):
        numbers[beyond] = 0 if Format.POLAR in form else ABSENT_COUNT, ABSENT_COUNT
    return beyond
