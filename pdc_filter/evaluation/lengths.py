"""The classes of gap length by which errors and gaps are counted."""

import numpy as np

from pdc_filter.recovery.channels import Ints

LONGEST_SLOTS = (1, 3, 10, 30, 100)  # of each class but the last; about three times apart, as errors grow slowly
LABELS = ("1", "2-3", "4-10", "11-30", "31-100", "over 100")


def length_class(slots: Ints) -> Ints:
    """The index in `LABELS` of each gap length."""
    return np.searchsorted(LONGEST_SLOTS, slots).astype(np.int64)
