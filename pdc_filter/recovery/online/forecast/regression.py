"""Adds a stretch of slots to one channel's moments, the two sides of its normal equations:

    G    = sum(g z z')
    b[h] = sum(g z y[h]),   y[h] = w[h].z + clip(x[t+h] - x[t] - h r - w[h].z)

Every horizon is regressed directly, from pages as they stood at the time, so no forecast is iterated. Each target y
is the present forecast plus the clipped residual. That is a robust regression in which all horizons share one G.
The weight g falls with the size of the page, so that a fault counts little more than a quiet slot.

A stretch is the new slots and the FARTHEST before them, whose pages forecast into the new ones.
"""

import math
from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.history import value_at
from pdc_filter.recovery.native.marks import Floats1, Ints1, Singles1, Singles2, kernel, prefetch, sqrt
from pdc_filter.recovery.online.algebra import LANES, add_products, add_rows, clip, padded, select, unwind
from pdc_filter.recovery.online.forecast.pages import AHEAD, FARTHEST, HORIZON_COUNT, PAGE, PAGE_SIZE, STEP, TURN
from pdc_filter.recovery.online.forecast.tracker import Tracks, prefetch_state

OUTLIER = 4.5  # a residual is cut to this many typical ones, so that a step that nothing foretold teaches little
TYPICAL_SLOTS = 20  # the weight of the old typical residual in the new
OWN = STEP + 1 - PAGE  # the feature that gives a channel its scale
MOMENT_COLUMNS = PAGE_SIZE + HORIZON_COUNT
LOOK_AHEAD = 12  # slots: about as long as memory takes to answer
TINY = 1e-30


class Stretch(NamedTuple):
    """Scratch space. The last axis runs along the stretch.

    Attributes:
        history_rows, ring_rows: where each slot is kept, or -1.
        pages: the Page matrix, a row for each feature. A slot with no page has zeros, and NaN in `turns`.
        sizes, weights: each page's size in the channel's own unit, and how much it counts.
        scores: by horizon, the weighted and clipped residual of each page's forecast.
        gram: (features, features), of the new pages.
    """

    history_rows: Ints1
    ring_rows: Ints1
    levels: Floats1
    turns: Singles1
    pages: Singles2
    sizes: Singles1
    weights: Singles1
    scores: Singles2
    spare: Singles1
    gram: Singles2


def blank_stretch(depth: int) -> Stretch:
    length, features = padded(depth), padded(PAGE_SIZE)
    return Stretch(
        history_rows=np.zeros(length, np.int64),
        ring_rows=np.zeros(length, np.int64),
        levels=np.zeros(length),
        turns=np.zeros(length, np.float32),
        pages=np.zeros((features, length), np.float32),
        sizes=np.zeros(length, np.float32),
        weights=np.zeros(length, np.float32),
        scores=np.zeros((HORIZON_COUNT, length), np.float32),
        spare=np.zeros(length, np.float32),
        gram=np.zeros((features, features), np.float32),
    )


@kernel
def gather(tracks: Tracks, stretch: Stretch, column: int, length: int) -> bool:
    """Copy in a channel's pages and levels. Returns whether it has moved. The newest slot's page is not used."""
    moved = False
    for t in range(padded(length)):
        if t + LOOK_AHEAD < length:
            prefetch_state(tracks, stretch.ring_rows[t + LOOK_AHEAD], column)
            prefetch(tracks.past.values[max(stretch.history_rows[t + LOOK_AHEAD], 0)], column)
        row = stretch.ring_rows[t] if t < length - 1 else -1
        stretch.levels[t] = value_at(tracks.past, stretch.history_rows[t], column) if t < length else math.nan
        stretch.turns[t] = tracks.ring[row, column, TURN] if row >= 0 else math.nan
        if math.isnan(stretch.turns[t]):
            for feature in range(PAGE_SIZE):
                stretch.pages[feature, t] = 0
        else:
            state = tracks.ring[row, column]
            for feature in range(PAGE_SIZE):
                stretch.pages[feature, t] = state[PAGE + feature]
            moved |= t >= FARTHEST - 1 and state[STEP] != 0
    return moved


@kernel
def weigh(stretch: Stretch, length: int) -> None:
    """g = energy^(-7/8), where the energy of a page is its mean square with every feature at a common scale."""
    pages, energy, stop, own = stretch.pages, stretch.sizes, padded(length), np.float32(0)
    energy[:stop] = 0
    for feature in range(PAGE_SIZE):
        total = np.float32(TINY)
        for t in range(stop):
            total += pages[feature, t] * pages[feature, t]
        own, share = total if feature == OWN else own, np.float32(1 / total)
        for t in range(stop):
            energy[t] += share * pages[feature, t] * pages[feature, t]
    count, mean = 0, 0.0
    for t in range(FARTHEST - 1, length):
        if not math.isnan(stretch.turns[t]):
            stretch.spare[count], count, mean = energy[t], count + 1, mean + energy[t]
    floor = select(stretch.spare, count, count // 2) + 1e-4 * mean / count  # the median may be 0 if it is quantised
    for t in range(stop):
        size = sqrt(np.float32((energy[t] + floor) * own / PAGE_SIZE + TINY))
        stretch.sizes[t], stretch.weights[t] = size, sqrt(sqrt(size)) / (size * size)


@kernel
def score(stretch: Stretch, weights: Singles2, typical: Singles1, angle: bool, length: int) -> int:
    """Find the residuals of the present weights, and update `typical`. Returns how many one-step ones are known."""
    forecasts, levels, known = stretch.spare, stretch.levels, 0
    for horizon in range(HORIZON_COUNT - 1, -1, -1):
        ahead, scores, limit = AHEAD[horizon], stretch.scores[horizon], OUTLIER * typical[horizon]
        start, stop, total, known = FARTHEST - ahead, length - ahead, 0.0, 0
        forecasts[: padded(length)] = 0
        scores[: padded(length)] = 0
        add_rows(forecasts, stretch.pages, weights[horizon], PAGE_SIZE, start // LANES * LANES, padded(stop))
        later = levels[ahead:]
        for t in range(start, stop):
            departure = later[t] - levels[t] - ahead * float(stretch.turns[t])
            residual = ((unwind(departure) if angle else departure) - forecasts[t]) / stretch.sizes[t]
            usable = abs(residual) < math.inf
            residual = clip(residual, limit) if usable else 0.0
            scores[t] = residual * stretch.sizes[t] * stretch.weights[t]
            total, known = total + abs(residual), known + usable
        typical[horizon] = (total + TYPICAL_SLOTS * typical[horizon]) / (known + TYPICAL_SLOTS) + 1e-3
    return known


@kernel
def accumulate(stretch: Stretch, weights: Singles2, moments: Singles2, kept: float, length: int) -> bool:
    """Keep a share of the moments, and add the stretch. Returns False if they overflowed, and were cleared."""
    pages, gram, weighted, stop = stretch.pages, stretch.gram, stretch.spare, padded(length)
    first = (FARTHEST - 1) // LANES * LANES
    for k in range(PAGE_SIZE):
        for t in range(first, stop):
            weighted[t] = pages[k, t] * stretch.weights[t] if t >= FARTHEST - 1 else 0
        gram[k, :] = 0
        add_products(gram[k], pages, weighted, k + 1, first, stop)
        for j in range(k):
            gram[j, k] = gram[k, j]
    keep, total = np.float32(kept), np.float32(0)
    for k in range(PAGE_SIZE):
        row = moments[k]
        for j in range(MOMENT_COLUMNS):
            row[j] *= keep
        for j in range(PAGE_SIZE):
            row[j] += gram[k, j]
        add_products(row[PAGE_SIZE:], weights, gram[k], HORIZON_COUNT, 0, PAGE_SIZE)
        add_products(row[PAGE_SIZE:], stretch.scores, pages[k], HORIZON_COUNT, 0, stop)
        for j in range(MOMENT_COLUMNS):
            total += row[j]
    if not np.isfinite(total):
        moments[:] = 0
    return bool(np.isfinite(total))
