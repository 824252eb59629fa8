"""The default method: each gap from its own two sides, then the longer ones again with what other PMUs saw.

Arrays are (channels, slots).
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from pdc_filter.recovery.channels import Channels, Floats, Ints, Kind, Mask
from pdc_filter.recovery.neighbourhood import Neighbourhood
from pdc_filter.recovery.offline import temporal
from pdc_filter.recovery.offline.consult import consult
from pdc_filter.recovery.offline.dead_lines import find_dead_lines
from pdc_filter.recovery.offline.gaps import MARGIN_SLOTS, Gaps, interpolate
from pdc_filter.recovery.offline.pools import pools
from pdc_filter.recovery.offline.temporal import Fill

WINDOW_SLOTS = 60_000  # the most that one set of models serves, which also bounds the working memory
STILL_SLOTS = 8  # on each side


def estimate(series: Floats, line: Floats, endless: Mask, channels: Channels, unsynced: Mask) -> Fill:
    """Improve on `line`, the linear interpolation of `series`. `endless` marks the gaps that will be left unfilled."""
    neighbourhood = Neighbourhood(channels)
    barred = _barred(series, unsynced, neighbourhood)
    missing = np.isnan(series)
    rows, dead, nearest = find_dead_lines(line, missing, neighbourhood)
    if not len(rows):
        return _estimate_live(line, missing, endless, channels, barred)
    line, missing, endless, measured = line.copy(), missing.copy(), endless.copy(), ~missing[rows]
    wanted = ~measured & ~endless[rows] & ~dead
    missing[rows] |= dead
    endless[rows] |= dead
    line[rows] = interpolate(np.where(missing[rows], np.nan, line[rows]), channels.is_angle[rows])
    result = _estimate_live(line, missing, endless, channels, barred)
    result.values[rows] = np.where(wanted & ~np.isnan(line[rows]), result.values[rows], nearest)
    result.spread[rows] = np.where(measured, 0, np.where(dead, np.nan, result.spread[rows]))
    return result


def _barred(series: Floats, unsynced: Mask, neighbourhood: Neighbourhood) -> Mask:
    """The samples that may not testify. They are found a window at a time, to bound the working memory."""
    barred = np.zeros(series.shape, bool)
    for first in range(0, series.shape[1], WINDOW_SLOTS):
        span = slice(max(first - 1, 0), first + WINDOW_SLOTS)
        found = neighbourhood.barred_in_recording(series[:, span].T, unsynced[:, span].T if unsynced.any() else None)
        if found is not None:
            barred[:, span] |= found.T
    return barred


def _estimate_live(line: Floats, missing: Mask, endless: Mask, channels: Channels, barred: Mask) -> Fill:
    """Each gap is estimated whole by the window in which it starts, so there is no seam between windows."""
    fillable, slots = missing & ~endless, line.shape[1]
    result = Fill(line.copy(), np.where(missing, np.float32("nan"), np.float32(0)))  # a spread needs few digits
    longest = 0
    if slots > WINDOW_SLOTS:
        longest = max(int(Gaps.of(row[None]).length.max(initial=0)) for row in fillable)
    edges = np.linspace(0, slots, -(-slots // WINDOW_SLOTS) + 1).astype(int)
    for first, following in pairwise(edges):
        # Gaps are listed a window at a time, since a list of them all would outweigh the recording.
        near = slice(max(0, first - STILL_SLOTS), min(slots, following + longest + STILL_SLOTS))
        gaps = Gaps.of(fillable[:, near])
        start = gaps.start + near.start
        owned = ~_is_still(line[:, near], gaps) & (start >= first) & (start < following)
        if not owned.any():
            continue
        end = max(following, gaps.stop[owned].max() + near.start)
        span = slice(max(0, first - MARGIN_SLOTS), min(slots, end + MARGIN_SLOTS))
        chosen = gaps.within(slice(span.start - near.start, span.stop - near.start)).spread(owned)
        for rows, fill in _by_pool(line[:, span], missing[:, span], endless[:, span], channels, barred[:, span]):
            for whole, part in zip(result, fill, strict=True):
                whole[rows, span] = np.where(chosen[rows], part, whole[rows, span])
    return result


def _is_still(line: Floats, gaps: Gaps) -> Mask:
    """The gaps with the very same value all around them. A dead or stuck channel stays as it is."""
    changes = np.zeros(line.shape, np.int32)
    np.cumsum(line[:, 1:] != line[:, :-1], axis=1, out=changes[:, 1:])
    first, last = (gaps.start - STILL_SLOTS).clip(0), (gaps.stop + STILL_SLOTS).clip(0, line.shape[1]) - 1
    still: Mask = changes[gaps.channel, first] == changes[gaps.channel, last]
    return still


def _by_pool(
    line: Floats, missing: Mask, endless: Mask, channels: Channels, barred: Mask
) -> Iterator[tuple[Ints, Fill]]:
    """Each pool's channels and estimates, for one stretch with models of its own."""
    moving = ((~missing).sum(1) > 2) & (np.ptp(line, axis=1) > 0)
    for pool in pools(line, _phasor_groups(channels, moving, endless.mean(1) > 0.5)):
        rows = np.concatenate(pool)
        fill = Fill(line[rows], np.empty((len(rows), line.shape[1])))
        places = np.split(np.arange(len(rows)), np.cumsum([len(group) for group in pool])[:-1])
        for group, place in zip(pool, places, strict=True):
            fill.values[place], fill.spread[place] = temporal.fill(line[group], missing[group], endless[group])
        if len(pool) > 1:
            consult(fill, missing[rows], endless[rows], barred[rows], channels.kind[rows], channels.pmu[rows], places)
        yield rows, fill


def _phasor_groups(channels: Channels, moving: Mask, mostly_absent: Mask) -> list[Ints]:
    """The `moving` channels that share a model in time: a phasor, with FREQ and DFREQ joining a PMU's first voltage.

    Each group starts with its angle, if it has one. A channel that is mostly absent is kept from those that are not.
    """
    index = np.arange(len(channels))
    leader = np.where(channels.is_magnitude & (channels.partner >= 0), channels.partner, index)
    for pmu_kind in (Kind.FREQ, Kind.DFREQ):
        first_of_kind = np.full(channels.pmu_count, -1)
        for kind in (pmu_kind, Kind.FREQ, Kind.V_ANGLE):  # the last that a PMU has is the one that leads
            found = np.flatnonzero((channels.kind == kind) & moving)[::-1]
            first_of_kind[channels.pmu[found]] = found
        joining = np.flatnonzero((channels.kind == pmu_kind) & moving)
        joining = joining[np.unique(channels.pmu[joining], return_index=True)[1]]
        leader[joining] = first_of_kind[channels.pmu[joining]]
    label = (2 * leader + mostly_absent)[moving]
    order = np.lexsort((channels.kind[moving], ~channels.is_angle[moving], label))
    return [group for group in np.split(index[moving][order], np.flatnonzero(np.diff(label[order])) + 1) if len(group)]
