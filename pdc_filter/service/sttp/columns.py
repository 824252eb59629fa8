"""An instant as one vector: `c37118.Samples.values`, then analogs, digitals, STATs and time qualities."""

import numpy as np

from c37118 import Layout
from sttpwire.values import Ints

STATUS, QUALITY, FREQ, DFREQ, FIRST_PHASOR = range(5)
"""Places in a block's own order of signals. Each magnitude is followed by its angle; then come analogs and digitals."""

QUALITY_SHIFT = 24  # GPA leaves FRACSEC's top byte where it was


class Columns:
    """For one layout.

    Attributes:
        channels, analogs, digitals, statuses, qualities: the slices of the vector.
        pmu_of: (size,) each column's block.
        by_block: (size,) the columns, block after block, and in each block's own order.
    """

    def __init__(self, layout: Layout) -> None:
        pmus = layout.config.pmus
        blocks = np.arange(len(pmus))
        analogs = np.repeat(blocks, [len(pmu.analogs) for pmu in pmus])
        digitals = np.repeat(blocks, [len(pmu.digitals) for pmu in pmus])
        parts = layout.pmu_of, analogs, digitals, blocks, blocks
        edges = np.cumsum([0, *map(len, parts)]).tolist()
        self.channels, self.analogs, self.digitals, self.statuses, self.qualities = map(slice, edges, edges[1:])
        self.pmu_of: Ints = np.concatenate(parts)
        self.size = len(self.pmu_of)

        rank = FIRST_PHASOR + 2 * np.arange(self.size)
        rank[layout.angles] = rank[layout.magnitudes] + 1
        rank[self.statuses] = STATUS
        rank[self.qualities] = QUALITY
        rank[layout.frequencies] = FREQ
        rank[layout.rocofs] = DFREQ
        self.by_block: Ints = np.lexsort((rank, self.pmu_of))
