"""The optimal hard threshold for singular values, from Gavish and Donoho (2014).

`aspect` is always the matrix's shorter side over its longer side, in (0, 1].
"""

from pdc_filter.recovery.native.marks import kernel, sqrt


@kernel
def optimal_threshold(aspect: float) -> float:
    """The cut for a known noise level, in units of noise x sqrt(longer side). It is 4/sqrt(3) for a square."""
    return sqrt(2 * (aspect + 1) + 8 * aspect / (aspect + 1 + sqrt(aspect**2 + 14 * aspect + 1)))


def median_threshold(aspect: float) -> float:
    """The cut for an unknown noise level, in units of the median singular value (the authors' cubic fit)."""
    return 0.56 * aspect**3 - 0.95 * aspect**2 + 1.82 * aspect + 1.43
