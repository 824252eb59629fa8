"""Fill the gaps of a few channels from their own two sides. Arrays are (channels, slots).

The estimate is a correction to linear interpolation, with two guards. Around an event, where the measurements surprise
the model, it gives way to a curve that cannot overshoot. And it is tried on hidden measurements, and shrunk on any
channel where it does worse than the line.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from pdc_filter.recovery.channels import Floats, Ints, Mask
from pdc_filter.recovery.offline.gaps import Gaps, bridge, clear_spans, typical, unit_steps, widened
from pdc_filter.recovery.offline.motion import SPAN, excerpt, learn
from pdc_filter.recovery.offline.smoother import Smoother, Weights, innovations

# Surprise is the mean squared innovation of three neighbouring measurements, so it is about 1 in quiet times.
EVENT = 8.0  # noise alone passes this once in tens of thousands of slots
HANDOVER = 30.0  # here the plain curve has a quarter of its weight
DISTRUST = 120.0  # here the model has a quarter of its weight left
CURVE_WEIGHT = 3.0  # the measurements' squared bend over the squared error of the curve's steps, roughly
LEAST_COLUMNS = 4 * SPAN  # per channel: four for each weight that is learnt
FUTILITY = 100.0  # how much more the curve counts where the model explains nothing of the bends
ENDLESS_COST = 5  # against 1 for a slot in an ordinary gap, from which something can still be learnt
HIDE_EVERY = 7  # sparse enough to leave each hidden sample its neighbours, and prime to the usual periods
CALM = 15.0  # a surprise that noise alone does not reach in a window
AMPLE_COLUMNS = 30 * SPAN  # per channel: with so many, what is learnt by chance costs under 2% of the error
COARSE = 0.02  # the share of repeated values from which a channel's rounding shapes its errors
SHRINKS = np.array([1.0, 0.5, 0.0])
DRAWN_SAMPLES = (4000, 20_000)  # the fewest and the most random errors that are averaged for the expected error
DRAWN_PER_SLOT = 1000  # of the longest gap: long gaps are few, so their mean needs more draws
MOST_DRAWS = 16
COMPANY = 0.3  # the share of a channel's surprise that is its companions': an event seldom spares them


class Fill(NamedTuple):
    """Estimates, and the standard deviation of their errors: 0 for a known sample, NaN where there is no model."""

    values: Floats
    spread: Floats


def fill(line: Floats, missing: Mask, endless: Mask, check: bool = True) -> Fill:
    """Improve on `line` where it is `missing`. Nothing is learnt from `endless` gaps, which are left unfilled.

    Gaps with one side keep `line`, and so does everything if there is too little to learn from. `check` tries the
    estimates on hidden measurements.
    """
    unknown = missing.copy()
    unknown[:, : SPAN - 1] = False
    slots = excerpt(np.where(endless.any(0), ENDLESS_COST, unknown.any(0)), len(line))
    spoilt = np.any(endless, axis=0)[slots] | widened(np.diff(slots, prepend=-1) > 1, SPAN // 2)  # or at a join
    usable = clear_spans(spoilt, SPAN)
    measured = np.count_nonzero(~missing.take(slots, 1), axis=1).min()
    if not unknown.any() or min(usable.sum(), measured) < LEAST_COLUMNS * len(line):
        return Fill(line, np.where(missing, np.nan, 0))
    steps, scale = unit_steps(line)
    sample, holes = steps.take(slots, 1).cumsum(1), unknown.take(slots, 1)
    holes[:, : SPAN - 1] = False
    taps = learn(sample, holes, usable)
    series, smoother, gaps = steps.cumsum(1), Smoother(unknown, SPAN), Gaps.of(missing)
    solved, surprise = _solve(taps, series, unknown, smoother)
    trust = (unknown & ~gaps.spread(gaps.is_open)).astype(float)
    if check and not _is_textbook(line, surprise, usable):
        trust *= _skill(taps, sample, holes, spoilt)
    spread = _spread(smoother, missing, gaps) * np.sqrt(uniform_filter1d(surprise, SPAN).clip(1)) * scale
    reach = np.ptp(series, axis=1, keepdims=True)  # a wild value in a companion must not fling a channel further
    correction = (solved - series).clip(-reach, reach)
    return Fill(line + trust * correction * scale, np.where(missing & (trust * spread == 0), np.nan, spread))


def _is_textbook(line: Floats, surprise: Floats, usable: Mask) -> bool:
    """Whether the model is well learnt and its errors are plain noise. No line can then beat it, so none is tried."""
    repeats = np.count_nonzero(line[:, 1:] == line[:, :-1], axis=1).max()
    is_fine = repeats < COARSE * line.shape[1]
    return bool(is_fine and surprise.max() < CALM and usable.sum() >= AMPLE_COLUMNS * len(line))


def _solve(taps: Floats, line: Floats, unknown: Mask, smoother: Smoother) -> tuple[Floats, Floats]:
    """The estimates, and the surprise around each. Gaps near an event are solved again with the model discounted."""
    solved = smoother.solve(taps, line)
    squares = innovations(taps, solved) ** 2
    squares += COMPANY * (squares.mean(0) - squares)
    surprise = np.empty(line.shape)
    for row, own, gone in zip(surprise, squares, unknown, strict=True):
        seen, unseen = np.flatnonzero(~gone), np.flatnonzero(gone)
        row[seen] = sizes = np.maximum(uniform_filter1d(own[seen], 3), 0.5)
        row[unseen] = _across(sizes, seen, unseen)
    disturbed = unknown & widened(surprise.max(0) > EVENT, SPAN)
    if not disturbed.any():
        return solved, surprise
    run = np.cumsum(~unknown, axis=None).reshape(unknown.shape)  # the same number throughout a gap
    again = unknown & np.isin(run, run[disturbed], kind="table")
    near = widened(np.any(again, axis=0), SPAN)  # only these slots have a say
    curve, roughness = _plain_curve(line, unknown, near)
    again, weights = again[:, near], _weights(taps, surprise[:, near], roughness)
    solved[:, near] = Smoother(again, SPAN).solve(taps, np.where(again, curve, solved[:, near]), weights)
    return solved, surprise


def _weights(taps: Floats, surprise: Floats, roughness: Floats) -> Weights:
    """Hand over from the model to the plain curve, the more so where the model's errors are as large as the bends."""
    lasting = maximum_filter1d(surprise.max(0), SPAN - 1, origin=SPAN // 2 - 1)  # an event stays in the model's span
    lasting = np.maximum(surprise, COMPANY * lasting)
    model_error = surprise / (taps**2).sum((0, 1))[:, None]  # the variance of its estimate for a lone sample
    curve = CURVE_WEIGHT * (surprise / (surprise + HANDOVER)) ** 2 / roughness
    return Weights((1 + lasting / DISTRUST) ** -2, curve * (1 + FUTILITY * np.minimum(model_error / roughness, 1) ** 2))


def _plain_curve(line: Floats, unknown: Mask, wanted: Mask) -> tuple[Floats, Floats]:
    """At the `wanted` slots: a cubic through the measurements that does not overshoot, and their squared bend."""
    slots = np.flatnonzero(wanted)
    curve, roughness = line[:, slots], np.ones((len(line), len(slots)))
    for channel, gone in enumerate(unknown[:, slots]):
        seen = slots[~gone]
        if len(seen) < 3:
            continue
        span = np.diff(seen)
        slope = np.diff(line[channel, seen]) / span
        inside = gone & (slots > seen[0]) & (slots < seen[-1])
        curve[channel, inside] += _monotone_bow(seen, slope, slots[inside])
        bends = np.diff(slope) ** 2 * 2 / (span[1:] + span[:-1])
        bends = abs(uniform_filter1d(bends, 3)) + 0.1 * typical(bends[None])[0] + 1e-9
        roughness[channel] = _across(bends, seen[1:-1], slots)
    return curve, roughness


def _monotone_bow(seen: Ints, slope: Floats, slots: Ints) -> Floats:
    """How far a monotone cubic lies from the line. Scipy's PCHIP would take a fifth of the whole method's time."""
    product, tangent = slope[:-1] * slope[1:], np.concatenate((slope[:1], np.zeros(len(slope) - 1), slope[-1:]))
    np.divide(2 * product, slope[:-1] + slope[1:], out=tangent[1:-1], where=product > 0)
    piece = np.searchsorted(seen, slots) - 1
    before, after = slots - seen[piece], seen[piece + 1] - slots
    leaving, arriving = tangent[piece] - slope[piece], tangent[piece + 1] - slope[piece]
    bow: Floats = before * after * (leaving * after - arriving * before) / (before + after) ** 2
    return bow


def _across(sizes: Floats, seen: Ints, slots: Ints) -> Floats:
    """Carry positive sizes across gaps, geometrically."""
    return np.exp(np.interp(slots, seen, np.log(sizes)))


def _skill(taps: Floats, series: Floats, unknown: Mask, spoilt: Mask) -> Floats:
    """(channels, 1): the share of the correction to keep. Less than all must win by a standard error."""
    hidden = np.zeros(unknown.shape, bool)
    hidden[:, SPAN:-SPAN:HIDE_EVERY] = True
    hidden &= ~unknown & ~spoilt
    gone = hidden | unknown
    line = bridge(series, gone, np.zeros(len(series), bool))
    solved, _ = _solve(taps, line, gone, Smoother(gone, SPAN))
    slots = hidden.any(0)
    needed, offered = (((x - line) * hidden)[:, slots] for x in (series, solved))
    loss = abs(needed - SHRINKS[:, None, None] * offered)
    gain = loss[0] - loss
    shares: Floats = SHRINKS[(gain.sum(2) - np.sqrt((gain**2).sum(2))).argmax(0)]
    return shares[:, None]


def _spread(smoother: Smoother, missing: Mask, gaps: Gaps) -> Floats:
    """The model's own expected error, averaged over each channel's samples of about the same reach."""
    samples = np.clip(DRAWN_PER_SLOT * gaps.length.max(), *DRAWN_SAMPLES)
    draws = int(np.clip(samples // gaps.length.sum(), 1, MOST_DRAWS))
    errors, spread = smoother.errors(np.random.default_rng(0), draws), np.zeros(missing.shape)
    spread.ravel()[smoother.places] = (errors**2).sum(1) / draws
    squares = spread[missing]
    half_octave = (2 * np.log2(gaps.reach()) + 0.5).astype(int)
    alike = half_octave * len(missing) + np.repeat(gaps.channel, gaps.length)
    spread[missing] = np.sqrt(np.bincount(alike, squares)[alike] / np.bincount(alike)[alike])
    return spread
