"""What shows in a channel by itself: angles in degrees, the wrong type, and no signal."""

import re

import numpy as np

from c37118 import Format
from pdc_filter.commissioning.examination import Confidence, Examination, Kind, median
from pdc_filter.commissioning.frequency import angle_misfit_hz
from pdc_filter.conditioning.frames.angle_units import could_be_degrees

_MOST_AMPERES = 40e3  # above the load current of the largest generator
_LEAST_HIGH_VOLTS = 2e3  # from here up, a current would hardly have a voltage's size by chance
_SAME_SIZE = 0.05
_CLEARLY = 5  # one reading of the angles must fit FREQ this many times better than the other
_LEAST_MISFIT_HZ = 0.005
_NEARLY_ALWAYS = 0.95
_LEAST_ROWS = 10
_NAMED_AS = {
    False: re.compile(r"\b(?:V(?:[ABC][NG]?|[012P])(?:[A-Z]?PM)?|VOLT(?:AGE|S)?)\b"),
    True: re.compile(r"\b(?:I(?:[ABC]|[012P])(?:[A-Z]?PM)?|CURRENT|AMPS)\b"),
}


def check_degrees(exam: Examination) -> None:
    """Radians that were never wrapped are large too, so FREQ decides where it can."""
    sample = exam.sample
    if Format.POLAR | Format.FLOAT_PHASORS not in sample.pmu.format or not np.isfinite(exam.sizes).any():
        return
    angles = sample.angles[:, int(np.nanargmax(exam.sizes))]
    as_radians = angle_misfit_hz(sample, angles)
    as_degrees = angle_misfit_hz(sample, np.radians(angles))
    are_large = could_be_degrees(sample.angles).any(axis=1).mean() > 1 - _NEARLY_ALWAYS
    fits_degrees = as_radians > max(_CLEARLY * as_degrees, _LEAST_MISFIT_HZ)
    if fits_degrees or (are_large and not as_degrees > max(_CLEARLY * as_radians, _LEAST_MISFIT_HZ)):
        confidence = Confidence.SURE if fits_degrees and are_large else Confidence.LIKELY
        if not are_large and _CLEARLY * as_degrees >= median(abs(sample.frequency_hz - sample.pmu.nominal_hz)):
            return  # a FREQ that is stuck at nominal fits any angle better, once that is made 57 times slower
        exam.find(Kind.DEGREES, confidence, (), "its angles are in degrees, where the standard has radians", True)
        exam.read_as_degrees()


def check_types(exam: Examination) -> None:
    is_current = exam.is_current
    volts = [size for size, current in zip(exam.sizes.tolist(), is_current, strict=True) if not current and size > 0]
    for number, size in enumerate(exam.sizes.tolist()):
        words = re.sub(r"[^A-Z0-9]+", " ", exam.names[number].upper())
        by_name = bool(
            _NAMED_AS[not is_current[number]].search(words) and not _NAMED_AS[is_current[number]].search(words)
        )
        if is_current[number]:
            is_like_a_voltage = any(abs(size / other - 1) < _SAME_SIZE for other in volts if other > _LEAST_HIGH_VOLTS)
            # Currents may have been given in any unit, so size alone is not enough where the name says current.
            by_size = size > _MOST_AMPERES and not _NAMED_AS[True].search(words)
            signs = by_name + by_size + (is_like_a_voltage and (by_name or by_size))
            what = "a voltage, and is typed as a current"
        else:
            signs = by_name + (by_name and size < _SAME_SIZE * max(volts, default=0))
            what = "a current, and is typed as a voltage"
        if signs:
            why = "name and size" if by_name and signs > 1 else "name" if by_name else "size"
            confidence = Confidence.SURE if signs > 1 else Confidence.LIKELY
            exam.find(Kind.TYPE, confidence, [number], f"by its {why}, {exam.names[number]} is {what}", True)
            exam.retype(number)


def check_signals(exam: Examination) -> None:
    """Channels that never have a value, or never change. Those that are zero are judged with their sets."""
    sample = exam.sample
    absent = np.flatnonzero(np.isnan(exam.sizes)).tolist()
    if absent and len(absent) == len(exam.names):
        exam.find(Kind.DEAD, Confidence.SURE, (), "every block is flagged or has no value, so nothing else is checked")
    elif absent:
        exam.find(Kind.DEAD, Confidence.SURE, absent, f"there is never a value in {exam.named(absent)}")
    exam.ruled_out.update(absent)

    steps = np.diff(exam.phasors, axis=0)
    counts = np.isfinite(steps).sum(axis=0)
    is_still = ((steps == 0).sum(axis=0) >= _NEARLY_ALWAYS * counts) & (counts >= _LEAST_ROWS)
    # Counts of an integer repeat by themselves where there is next to no signal.
    has_floats = Format.FLOAT_PHASORS in sample.pmu.format
    least = [0 if has_floats else 20 * phasor.scale for phasor in sample.pmu.phasors]
    frozen = np.flatnonzero(is_still & (exam.sizes > least)).tolist()
    if frozen:
        others_move = bool((~is_still & (counts >= _LEAST_ROWS) & (exam.sizes > 0)).any())
        should_turn = abs(median(sample.frequency_hz) - sample.pmu.nominal_hz) > _LEAST_MISFIT_HZ / _CLEARLY
        if others_move or should_turn:
            exam.find(Kind.FROZEN, Confidence.SURE, frozen, f"the value of {exam.named(frozen)} never changes")
            exam.ruled_out.update(frozen)
        else:
            exam.find(Kind.FROZEN, Confidence.POSSIBLE, frozen, "no value ever changes: it is frozen, or on a test set")
