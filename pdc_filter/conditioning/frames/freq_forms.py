"""A float FREQ below 10 is a deviation from nominal. But a PMU with no signal may send exactly 0 Hz, which must not
become 60, so a zero is read in the form of that PMU's last other FREQ.
"""

import numpy as np

from c37118 import Configuration
from pdc_filter.recovery.channels import Floats, Mask


class FreqForms:
    """For the frames of one configuration, in order."""

    def __init__(self, config: Configuration) -> None:
        self._nominal_hz = np.array([pmu.nominal_hz for pmu in config.pmus], float)
        self._sends_deviation = np.ones(len(config.pmus), bool)

    def settle_zeros(self, frequency: Floats, deviation: Mask, sound: Mask) -> None:
        """Mend the first two in place. Each is (pmus,), and they are as `c37118.Samples` has them."""
        is_zero = deviation & (frequency == self._nominal_hz)
        np.copyto(self._sends_deviation, deviation, where=sound & ~is_zero & np.isfinite(frequency))
        has_no_signal = is_zero & ~self._sends_deviation
        frequency[has_no_signal] = 0
        deviation[has_no_signal] = False
