"""Splitting many channels into pools that move alike, so that each can be estimated without the rest."""

from collections.abc import Iterator, Sequence

import numpy as np

from pdc_filter.recovery.channels import Channels, Floats, Ints
from pdc_filter.recovery.offline.gaps import interpolate, unit_steps

POOL_CHANNELS = 400  # choosing witnesses costs the square of this
MOTION_SLOTS = 128  # of each channel, which show its slow motion


def pmu_pools(values: Floats, channels: Channels) -> list[Ints]:
    """The ascending columns of pools of whole PMUs. `values` is (slots, channels), NaN where missing."""
    by_pmu = np.lexsort((channels.kind, ~channels.is_angle, channels.pmu))
    groups = np.split(by_pmu, np.flatnonzero(np.diff(channels.pmu[by_pmu])) + 1)
    leads = [group[0] for group in groups]
    stride = 1 + len(values) // MOTION_SLOTS
    line = np.zeros((len(channels), len(values[::stride])))
    for lead in leads:
        line[lead] = np.nan_to_num(
            interpolate(values[None, :, lead].astype(float), channels.is_angle[[lead]])[0, ::stride]
        )
    if line.shape[1] < 2:
        return [np.arange(len(channels))]
    return [np.sort(np.concatenate(pool)) for pool in pools(line, groups)]


def some_channels(channels: Channels, columns: Ints) -> Channels:
    """These ascending columns, among which are both halves of each phasor, with their PMUs numbered anew."""
    partner = channels.partner[columns]
    partner = np.where(partner < 0, -1, columns.searchsorted(partner))
    pmu = np.unique(channels.pmu[columns], return_inverse=True)[1]
    places = np.flatnonzero(np.isin(np.flatnonzero(channels.is_magnitude), columns))
    labels = [channels.labels[place] for place in places.tolist()] if channels.labels else ()
    return Channels(channels.kind[columns], pmu, partner, channels.rate, channels.nominal_hz, labels)


def pools(line: Floats, groups: Sequence[Ints]) -> Iterator[Sequence[Ints]]:
    """Halve the groups along the direction in which their slow motions differ most, until each pool is small.

    `line` is (channels, slots), without gaps and with angles unwrapped. A group moves as its first channel does.
    """
    if len(groups) < 2 or sum(map(len, groups)) <= POOL_CHANNELS:
        if groups:
            yield groups
        return
    stride = 1 + line.shape[1] // MOTION_SLOTS
    motion, _ = unit_steps(line[[group[0] for group in groups], ::stride])
    motion = np.tanh(motion / 3)
    motion -= motion.mean(0)
    order = np.argsort(motion @ np.linalg.eigh(motion.T @ motion)[1][:, -1], kind="stable")
    for half in np.array_split(order, 2):
        yield from pools(line, [groups[index] for index in half])
