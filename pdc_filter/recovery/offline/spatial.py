"""What the other PMUs say about each channel's motion. Arrays are (channels, slots), with every gap already filled.

Slow motions are shared over a whole grid and fast ones only between neighbours, so the steps are split into bands.
In each band a channel takes the few witnesses that explain it best, from among those that were live during its gaps,
and is regressed on the factors of their matrix that pass the optimal threshold.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from pdc_filter.recovery.channels import Floats, Ints, Mask
from pdc_filter.recovery.offline.gaps import Gaps, typical, unit_steps
from pdc_filter.recovery.osvt import optimal_threshold

WIDTHS = (3, 9, 27)  # slots in the moving averages that part the bands
LEAST_SPANS = 400  # a band is split off only from a recording that is this many of its widths long
WITNESSES = 8
EVIDENCE = 2.0  # times log(candidates) / samples: the gain that the best of them would show by chance
FIT_SLOTS = 2400
LEAST_SAMPLES = 20  # independent ones, for a regression
LOCAL_SLOTS = 121  # how far around a gap a regression is checked against the channel's measurements
LONE_EXCESS = 10.0  # how much harder an event may hit the nearest PMU than the next
EVENT_ENERGY = 30.0  # times the usual
PRIOR = 0.01  # of the usual motion: where there is less than this to check against, the regression stands


class Shared(NamedTuple):
    """Each channel's motion as its witnesses give it, and the variance that their own gaps put into that."""

    motion: Floats
    variance: Floats


def shared_motion(filled: Floats, variance: Floats, gaps: Gaps, wanted: Mask, witness: Ints) -> Shared:
    """Explain the channels that have `wanted` samples by the others. A channel without a witness gets no motion.

    `variance` is that of the errors in `filled`. `witness` is (channels,): each one's PMU, or -1 if it may not steer.
    """
    (steps, scale), may_steer = unit_steps(filled), witness >= 0
    explained, weights = np.zeros(steps.shape), np.zeros((len(steps), len(steps)))
    for band, width in _bands(steps):
        blind = gaps.spread(gaps.length >= width)  # a shorter gap hides little of this band
        slots = (wanted & blind).any(0)
        needed, absent = (wanted & blind)[:, slots].astype(np.float32), blind[:, slots].astype(np.float32)
        allowed = (needed @ absent.T < needed.sum(1, keepdims=True) / 2) & may_steer
        if allowed.any():
            measured = ~maximum_filter1d(blind, 2 * width - 1, axis=1)
            weights = _regress(band, measured, allowed, may_steer, width)
            explained += _checked_locally(weights @ _corroborated(band, witness, width), band, measured)
    unit = np.where(scale > 0, scale, 1)
    return Shared(explained.cumsum(1) * scale, weights**2 @ (variance / unit**2) * scale**2)


def _bands(steps: Floats) -> Iterator[tuple[Floats, int]]:
    """Parts that add up to `steps`, fastest first, each with the slots that it takes to change."""
    width = 1
    for following in WIDTHS:
        if width > 1 and steps.shape[1] < LEAST_SPANS * following:
            break
        slower = _smooth(steps, following)
        yield steps - slower, width
        steps, width = slower, following
    yield steps, width


def _smooth(series: Floats, width: int) -> Floats:
    smoothed: Floats = uniform_filter1d(uniform_filter1d(series, width), width)
    return smoothed


def _regress(band: Floats, measured: Mask, allowed: Mask, may_steer: Mask, width: int) -> Floats:
    """(channels, channels): each row's weights on its witnesses."""
    stride = max(1, band.shape[1] // FIT_SLOTS, width // 2)
    sample, measured = band[:, ::stride], measured[:, ::stride]
    energy = ((sample / _usual_size(sample))[may_steer] ** 2).mean(0)
    sample = sample / np.sqrt(energy + np.median(energy) + 1e-12)  # so that a fault does not dominate
    # An event inside a channel's gap would count against the very witnesses that saw it.
    fair = (energy < EVENT_ENERGY * np.median(energy) + 1e-12) | measured[allowed.any(1)].all(0)
    sample, measured = sample[:, fair], measured[:, fair]
    size = _rms(sample)
    sample /= size
    independent = min(sample.shape[1], band.shape[1] / (2 * width))
    weights = np.zeros(allowed.shape)
    for channel, witnesses in enumerate(_choose(sample @ sample.T / sample.shape[1], allowed, independent)):
        slots = measured[channel]
        if len(witnesses) and independent * slots.mean() >= LEAST_SAMPLES:
            weights[channel, witnesses] = _on_factors(sample[witnesses][:, slots], sample[channel, slots])
    return weights * size / size.T


def _usual_size(series: Floats) -> Floats:
    """(channels, 1): about the largest that each channel gets in quiet times."""
    return 4 * typical(abs(series)) + 0.05 * _rms(series)


def _rms(series: Floats) -> Floats:
    size: Floats = np.sqrt((series**2).mean(1, keepdims=True)) + 1e-12
    return size


def _choose(correlation: Floats, allowed: Mask, independent: float) -> list[Ints]:
    """Each channel's witnesses, each the one that explains most of what the earlier ones left. All run at once."""
    every, allowed = np.arange(len(allowed)), allowed.copy()
    left, private = correlation.copy(), np.tile(np.diag(correlation), (len(every), 1))
    loadings, chosen = np.zeros((len(every), WITNESSES, len(every))), np.zeros((len(every), WITNESSES), np.int64)
    counts, chance = np.zeros(len(every), int), np.log1p(allowed.sum(1)) / independent
    for turn in range(WITNESSES):
        private = private.clip(0)
        gain = allowed * left**2 / (private + 1e-6)  # a copy of an earlier witness adds nothing
        best = chosen[:, turn] = gain.argmax(1)
        counts += (counts == turn) & (gain[every, best] > EVIDENCE * chance * private[every, every] + 1e-12)
        new = correlation[best] - (loadings[every, None, :turn, best] @ loadings[:, :turn])[:, 0]
        new = loadings[:, turn] = new / np.sqrt(private[every, best] + 1e-6)[:, None]
        left -= new * new[every, every, None]
        private -= new**2
        allowed[every, best] = False
    return [witnesses[:count] for witnesses, count in zip(chosen, counts, strict=True)]


def _on_factors(witnesses: Floats, target: Floats) -> Floats:
    """Regress on the witnesses' singular vectors, discounting the slots that a first regression explains worst.

    The noise is what the regression leaves. A factor is kept if its part in the target passes the optimal threshold.
    """
    weight = np.ones(len(target))
    for _ in range(2):
        weighted = witnesses * weight
        power, basis = np.linalg.eigh(weighted @ witnesses.T)
        power = power.clip(0) + 1e-9 * len(target)
        fitted = basis.T @ (weighted @ target) / power
        squares = (target - basis @ fitted @ witnesses) ** 2
        noise = weight @ squares / weight.sum()
        weight = 1 / (1 + squares / (20 * np.median(squares) + 1e-24))  # half weight at three standard deviations
    kept = fitted**2 * power > optimal_threshold(len(power) / len(target)) ** 2 * noise
    weights: Floats = basis @ (fitted * kept)
    return weights


def _corroborated(band: Floats, witness: Ints, width: int) -> Floats:
    """Tone down what only one PMU saw, so that its spike or clock jump is not copied into another's gap."""
    pmus = np.unique(witness[witness >= 0])
    if len(pmus) < 3:  # the one with the gap, and a single witness: there is nobody else to ask
        return band
    level = maximum_filter1d(abs(band) / _usual_size(band), 2 * width + 1, axis=1)
    second = np.partition([level[witness == pmu].max(0) for pmu in pmus], -2, axis=0)[-2]
    limit = np.maximum(second, LONE_EXCESS * (second - 1)).clip(1)
    toned: Floats = band * (limit / np.maximum(level, limit))
    return toned


def _checked_locally(explained: Floats, band: Floats, measured: Mask) -> Floats:
    """Shrink `explained` wherever the channel has not been following it, as after its line has tripped."""
    seen = explained * measured
    prior = PRIOR * typical(explained**2) + 1e-24
    followed, offered = (_smooth(seen * other, LOCAL_SLOTS) + prior for other in (band, explained))
    shrunk: Floats = explained * np.clip(followed / np.maximum(offered, prior), 0, 1)
    return shrunk
