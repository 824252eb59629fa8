"""Imputing a table or a COMTRADE record. A hole between two files belongs to the later one."""

from collections.abc import Iterator

import numpy as np

from pdc_filter.archive.content import Chunk
from pdc_filter.archive.recording import RowRecording
from pdc_filter.archive.repair.impute.edges import Surroundings
from pdc_filter.archive.repair.impute.filling import estimates
from pdc_filter.archive.repair.impute.windows import OfflinePlan, Samples
from pdc_filter.archive.repair.impute.workers import Workers
from pdc_filter.archive.repair.merging import Merger
from pdc_filter.archive.repair.outcome import Outcome
from pdc_filter.conditioning.stream import SYNC_LOST


def imputed_rows(
    recording: RowRecording, plan: OfflinePlan, around: Surroundings, workers: Workers, outcome: Outcome
) -> Iterator[Chunk]:
    """The recording's rows with estimates merged in, and the rows that were rebuilt."""
    catalog = recording.catalog
    before = Chunk.joined(around.rows_before) if around.rows_before else None
    merger = Merger(catalog, outcome, before, plan.pass_codes)
    foreign_upto = before.slots[-1] if before else -np.inf
    own_upto = 0  # the newest slot read, which no window is past until the file has ended

    def chunks() -> Iterator[Chunk]:
        nonlocal own_upto
        yield from around.rows_before
        for chunk in recording.recorded_chunks():
            merger.hold(chunk)
            own_upto = int(chunk.slots[-1])
            yield chunk
        yield from around.rows_after

    def samples(chunk: Chunk) -> Samples:
        return Samples(chunk.slots, catalog.trusted(chunk), (chunk.stat & SYNC_LOST != 0)[:, catalog.channels.pmu])

    for fills in estimates(map(samples, chunks()), catalog.channels, plan, workers):
        yield from merger.release(fills.only((fills.slots > foreign_upto) & (fills.slots <= own_upto)))
    merger.finish()
