"""The published predictor: regress the last row of a stacked, thresholded Page matrix on its other rows.

Many channels of one kind ring at the same few frequencies. So a few seconds of all of them show the grid's present
modes, where one channel's own page would need minutes. The corrections to the published form are these:

- The matrix holds steps and not levels, and a page starts at every stride.
- Each channel and each page is scaled by its own size, so that no channel and no fault outweighs the rest.
- The threshold is in units of the noise, which is read from the smallest singular value. The median would cut too
  much, since a PMU's noise is not white.
- Singular values under it are levelled and not dropped, since the page that the weights are applied to has that noise.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pdc_filter.recovery.blackout.steps import Steps
from pdc_filter.recovery.channels import Floats
from pdc_filter.recovery.osvt import optimal_threshold

# The equal steps across an earlier gap would teach a motion that no grid has. Each one multiplies its page's weight by
# the first of these, and one in the last row also by the second.
BRIDGED, BRIDGED_LAST = 0.6, 0.01
ROUNDING = 1e-9  # of a singular value's square, as a share of their sum
OUTLIER = 3.0  # upper quartiles of a page: a larger step is a jump, which says nothing of what follows
QUIETED = 16.0  # steps this many times the latest two are of a disturbance that has ended
BOLDEST = 4.0  # root mean squares of a page: no step is forecast to be larger, should the recursion be unstable


def fit(steps: Steps, rows: int, memory: float) -> Floats:
    """(rows,), the weights that forecast a step from the `rows` before it. Older pages fade by 1/e in `memory`."""
    fading = np.exp(np.arange(-len(steps.values), 0) / memory)
    size = np.sqrt(fading @ steps.values**2 / fading.sum())
    if not size.any():
        return np.zeros(rows)
    scaled = steps.values[:, size > 0] / size[size > 0]
    pages = sliding_window_view(scaled, rows + 1, axis=0)  # (strides, channels, rows + 1)
    total = np.cumsum(scaled**2, axis=0)
    energy = total[rows:] - total[:-rows] + scaled[:-rows] ** 2
    measured = steps.measured[:, size > 0]
    bridged = np.cumsum(~measured, axis=0)
    trust = np.where(measured[rows:], 1, BRIDGED_LAST) * BRIDGED ** (bridged[rows:] - bridged[:-rows])
    trust *= fading[rows:, None]
    scale = np.sqrt(trust / (energy + np.median(energy) + ROUNDING))
    matrix = np.multiply(pages, scale[..., None], order="C").reshape(-1, rows + 1)

    # Z'Z = V diag(s^2) V'
    power, modes = np.linalg.eigh(matrix.T @ matrix)
    power = np.maximum(power, ROUNDING * power.sum())
    is_noise = power <= optimal_threshold(min(matrix.shape) / max(matrix.shape)) ** 2 * power[0]
    power[is_noise] = power[is_noise].mean() if is_noise.any() else 0
    gram = modes * power @ modes.T
    return np.linalg.solve(gram[:-1, :-1], gram[:-1, -1]).astype(float)


def forecast(weights: Floats, steps: Floats, ahead: int, starts: list[int], span: int) -> tuple[Floats, Floats]:
    """Forecast (strides, channels) steps from their end, and try the same from some earlier strides.

    Returns:
        (ahead, channels), the change by each stride after the end; and (starts, channels), the change over `span`
        strides from each of the `starts`, which count the strides that were known then.
    """
    rows = len(weights)
    recursion = np.eye(rows + ahead, rows)  # each step, as a sum of those in the last page
    for row in range(ahead):
        recursion[rows + row] = weights @ recursion[row : rows + row]
    recursion = recursion[rows:]

    quartile = np.sort(abs(steps[-rows:]), axis=0)[3 * rows // 4]
    limit = np.minimum(OUTLIER * quartile, QUIETED * abs(steps[-2:]).max(0))
    steps = np.clip(steps, -limit, limit)
    boldest = BOLDEST * np.sqrt((steps[-rows:] ** 2).mean(0))
    changes = np.clip(recursion @ steps[-rows:], -boldest, boldest).cumsum(0)

    trials = np.zeros((len(starts), len(steps)))
    for trial, start in zip(trials, starts, strict=True):
        trial[start - rows : start] = recursion[:span].sum(0)
    return changes, trials @ steps
