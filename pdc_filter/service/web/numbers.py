"""Numbers as JSON can carry them: short, and null where they are not finite."""

import math

import numpy as np

from pdc_filter.recovery.channels import Floats


def rounded(value: float | None, digits: int) -> float | None:
    return round(float(value), digits) if value is not None and math.isfinite(value) else None


def listed(values: Floats, digits: int) -> list[float | None]:
    items: list[float | None] = np.round(values, digits).tolist()
    for at in np.flatnonzero(~np.isfinite(values)).tolist():
        items[at] = None
    return items
