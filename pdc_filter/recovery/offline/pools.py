"""Splitting many channels into pools that move alike, so that each can be estimated without the rest."""

from collections.abc import Iterator, Sequence

import numpy as np

from pdc_filter.recovery.channels import Floats, Ints
from pdc_filter.recovery.offline.gaps import unit_steps

MOTION_SLOTS = 128  # of each channel, which show its slow motion


def pools(line: Floats, groups: Sequence[Ints], most_channels: int) -> Iterator[Sequence[Ints]]:
    """Halve the groups along the direction in which their slow motions differ most, until each pool is small.

    `line` is (channels, slots), without gaps and with angles unwrapped. A group moves as its first channel does.
    """
    if len(groups) < 2 or sum(map(len, groups)) <= most_channels:
        if groups:
            yield groups
        return
    stride = 1 + line.shape[1] // MOTION_SLOTS
    motion, _ = unit_steps(line[[group[0] for group in groups], ::stride])
    motion = np.tanh(motion / 3)
    motion -= motion.mean(0)
    order = np.argsort(motion @ np.linalg.eigh(motion.T @ motion)[1][:, -1], kind="stable")
    for half in np.array_split(order, 2):
        yield from pools(line, [groups[index] for index in half], most_channels)
