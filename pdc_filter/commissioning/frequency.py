"""FREQ against the slope of the angle. The standard defines one by the other: f = nominal + (d angle / dt) / 2 pi."""

import numpy as np

from pdc_filter.commissioning.examination import Confidence, Examination, Kind, median
from pdc_filter.commissioning.sampling import ROWS_PER_S, PmuSample
from pdc_filter.recovery.channels import Floats, wrap

_LEAST_MISFIT_HZ = 0.005  # what C37.118.1 allows FREQ in a steady state
_PLAIN_MISFIT_HZ = 0.02
_LONGEST_STEP_S = 1.5  # over a longer one, the angle may have made whole turns


def angle_misfit_hz(sample: PmuSample, angles_rad: Floats) -> float:
    """How far FREQ usually is from the slope of these angles (rows,). NaN if that cannot be told."""
    slopes_hz, deviations_hz = _each_second(sample, angles_rad)
    return median(abs(slopes_hz - deviations_hz))


def check_frequency(exam: Examination) -> None:
    sample = exam.sample
    voltage = exam.reference()
    if voltage is None:
        return
    if not np.isfinite(sample.frequency_hz).any():
        exam.find(Kind.DEAD, Confidence.SURE, (), "there is never a value in FREQ")
        return
    slopes_hz, deviations_hz = _each_second(sample, np.angle(voltage))
    misfit_hz = median(abs(slopes_hz - deviations_hz))
    noise_hz = median(abs(np.diff(slopes_hz - deviations_hz)))
    if not misfit_hz > max(_LEAST_MISFIT_HZ, 2 * noise_hz):
        return
    nominal_hz = sample.pmu.nominal_hz
    usual_hz = median(sample.frequency_hz)
    if abs(usual_hz - (110 - nominal_hz)) < 2:
        cause = f"FREQ is about {usual_hz:.0f} Hz, and the configuration says {nominal_hz} Hz; mend the device's FNOM"
    elif median(abs(slopes_hz + deviations_hz)) < misfit_hz / 4:
        cause = "the angle turns the other way than FREQ says; check the device's sign convention"
    elif np.nanmin(sample.frequency_hz) == np.nanmax(sample.frequency_hz):
        cause = f"FREQ stays at {usual_hz:.3f} Hz, which is not what the angle shows; check the channel that it tracks"
    else:
        cause = f"FREQ is {1000 * misfit_hz:.0f} mHz from the slope of the angle; check the channel that it tracks"
    is_plain = misfit_hz > max(_PLAIN_MISFIT_HZ, 5 * noise_hz)
    exam.find(Kind.FREQUENCY, Confidence.SURE if is_plain else Confidence.LIKELY, (), cause)


def _each_second(sample: PmuSample, angles_rad: Floats) -> tuple[Floats, Floats]:
    """The slope of the angle and FREQ's deviation, both in Hz, as means over each run of `ROWS_PER_S` steps."""
    steps_s = np.diff(sample.times_s)
    slopes_hz = wrap(np.diff(angles_rad)) / (2 * np.pi * steps_s)
    deviations_hz = (sample.frequency_hz[1:] + sample.frequency_hz[:-1]) / 2 - sample.pmu.nominal_hz
    usable = np.flatnonzero(np.isfinite(slopes_hz + deviations_hz) & (steps_s < _LONGEST_STEP_S))
    runs = usable[: len(usable) // ROWS_PER_S * ROWS_PER_S].reshape(-1, ROWS_PER_S)
    return slopes_hz[runs].mean(axis=1), deviations_hz[runs].mean(axis=1)
