"""The default method: each gap from its own two sides, then the longer ones again with what other PMUs saw.

Arrays are (channels, slots).
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from pdc_filter.recovery.channels import Channels, Floats, Ints, Kind, Mask
from pdc_filter.recovery.offline import temporal
from pdc_filter.recovery.offline.gaps import MARGIN_SLOTS, Gaps, bridge, unit_steps
from pdc_filter.recovery.offline.spatial import shared_motion
from pdc_filter.recovery.offline.temporal import Fill

WINDOW_SLOTS = 60_000  # the most that one set of models serves, which also bounds the working memory
POOL_CHANNELS = 400  # choosing witnesses costs the square of this
STILL_SLOTS = 8  # on each side
LONG_GAP_SLOTS = 4  # in a shorter gap, a PMU's own samples say more than any other PMU does


def estimate(line: Floats, missing: Mask, endless: Mask, channels: Channels, unsynced: Mask) -> Fill:
    """Improve on `line`, the linear interpolation. `endless` marks the gaps that will be left unfilled.

    Each gap is estimated whole by the window in which it starts, so there is no seam between windows.
    """
    fillable, slots = missing & ~endless, line.shape[1]
    result = Fill(line.copy(), np.where(missing, np.float32("nan"), np.float32(0)))  # a spread needs few digits
    longest = max((int(Gaps.of(row[None]).length.max(initial=0)) for row in fillable), default=0)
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
        window = _Window(line[:, span], missing[:, span], endless[:, span], channels)
        for whole, part in zip(result, window.estimate(unsynced[:, span]), strict=True):
            np.copyto(whole[:, span], part, where=chosen)
    return result


def _is_still(line: Floats, gaps: Gaps) -> Mask:
    """The gaps with the very same value all around them. A dead or stuck channel stays as it is."""
    changes = np.zeros(line.shape, np.int32)
    np.cumsum(line[:, 1:] != line[:, :-1], axis=1, out=changes[:, 1:])
    first, last = (gaps.start - STILL_SLOTS).clip(0), (gaps.stop + STILL_SLOTS).clip(0, line.shape[1]) - 1
    still: Mask = changes[gaps.channel, first] == changes[gaps.channel, last]
    return still


class _Window:
    """One stretch of the recording, with models of its own."""

    def __init__(self, line: Floats, missing: Mask, endless: Mask, channels: Channels) -> None:
        self._missing, self._endless, self._channels = missing, endless, channels
        self._values, self._spread = line.copy(), np.where(missing, np.nan, 0)
        self._moving = ((~missing).sum(1) > 2) & (np.ptp(line, axis=1) > 0)

    def estimate(self, unsynced: Mask) -> Fill:
        """A PMU with any `unsynced` sample is no witness for the others."""
        groups = _phasor_groups(self._channels, self._moving, self._endless.mean(1) > 0.5)
        for group in groups:
            self._values[group], self._spread[group] = temporal.fill(
                self._values[group], self._missing[group], self._endless[group]
            )
        pmu = self._channels.pmu
        witness = np.where(np.isin(pmu, pmu[unsynced.any(1)]), -1, pmu)
        for pool in self._pools(groups):
            if len(pool) > 1:
                self._consult(pool, witness)
        return Fill(self._values, self._spread)

    def _pools(self, groups: list[Ints]) -> Iterator[list[Ints]]:
        """Halve the groups along the direction in which their slow motions differ most, until each pool is small."""
        if sum(map(len, groups)) <= POOL_CHANNELS:
            yield groups
            return
        stride = 1 + self._values.shape[1] // 128
        motion, _ = unit_steps(self._values[[group[0] for group in groups], ::stride])
        motion = np.tanh(motion / 3)
        motion -= motion.mean(0)
        order = np.argsort(motion @ np.linalg.eigh(motion.T @ motion)[1][:, -1], kind="stable")
        for half in np.array_split(order, 2):
            yield from self._pools([groups[index] for index in half])

    def _consult(self, pool: list[Ints], witness: Ints) -> None:
        """Take out what the pool explains of each group, fill the long gaps in what is left, and put it back."""
        columns = np.concatenate(pool)
        gaps, endless = Gaps.of(self._missing[columns]), self._endless[columns]
        long = gaps.spread(gaps.length >= LONG_GAP_SLOTS)
        if not (long & ~endless).any():
            return
        variance = np.nan_to_num(self._spread[columns]) ** 2
        shared = shared_motion(self._values[columns], variance, gaps, long & ~endless, witness[columns])
        for group, stop in zip(pool, np.cumsum([len(group) for group in pool]), strict=True):
            rows = slice(stop - len(group), stop)
            motion, doubt = shared.motion[rows], shared.variance[rows]
            if not motion.any():
                continue
            own = bridge(self._values[group] - motion, long[rows], self._channels.is_angle[group])
            rest = temporal.fill(own, long[rows], endless[rows], check=False)
            unwitnessed = np.divide(doubt, variance[rows], out=np.zeros(doubt.shape), where=variance[rows] > 0)
            unwitnessed = np.where(long[rows], unwitnessed.clip(0, 1), 1)  # the witnesses were missing too
            self._values[group] += (1 - unwitnessed) * (motion + rest.values - self._values[group])
            mixed = np.sqrt(unwitnessed * variance[rows] + (1 - unwitnessed) * rest.spread**2)
            self._spread[group] = np.where(long[rows] & (mixed > 0), mixed, self._spread[group])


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
