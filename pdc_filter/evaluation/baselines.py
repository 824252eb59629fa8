"""The simple predictors that a method has to beat. Each fills the NaNs of (slots, channels) from earlier slots."""

from collections.abc import Callable

import numpy as np

from pdc_filter.recovery.channels import Floats, Mask, wrap

STEPS = 2  # the most that a predictor here looks back on
RUNAWAY = 1e30  # the quadratic predictor diverges when fed its own output; beyond this, how far is of no interest


def plain_hold(values: Floats, is_angle: Mask) -> Floats:
    """Repeat the last value."""
    return _extrapolate(values, is_angle, lambda steps: np.zeros(steps.shape[1]))


def quadratic(values: Floats, is_angle: Mask) -> Floats:
    """Follow the parabola through the last three samples: x[n] = 3 x[n-1] - 3 x[n-2] + x[n-3]."""
    return _extrapolate(values, is_angle, lambda steps: 2 * steps[-1] - steps[-2])


def _extrapolate(values: Floats, is_angle: Mask, next_step: Callable[[Floats], Floats]) -> Floats:
    """Step on from the last value by a rule of the last `STEPS` steps, or hold while those are not known."""
    filled = np.vstack([np.full((STEPS + 1, values.shape[1]), np.nan), values])
    for slot in np.flatnonzero(np.isnan(values).any(axis=1)):
        past, row = filled[slot : slot + STEPS + 1], filled[slot + STEPS + 1]
        steps = np.diff(past, axis=0)
        step = next_step(np.where(is_angle, wrap(steps), steps))
        guess = (past[-1] + np.where(np.isnan(step), 0.0, step)).clip(-RUNAWAY, RUNAWAY)
        np.copyto(row, np.where(is_angle, wrap(guess), guess), where=np.isnan(row))
    return filled[STEPS + 1 :]
