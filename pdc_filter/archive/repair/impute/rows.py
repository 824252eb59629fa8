"""Imputing a table or a COMTRADE record. A hole between two files belongs to the later one."""

from collections.abc import Iterator

import numpy as np

from pdc_filter.archive.content import Chunk
from pdc_filter.archive.recording import RowRecording
from pdc_filter.archive.repair.impute.edges import Surroundings, identity
from pdc_filter.archive.repair.impute.outages import estimates_with_outages
from pdc_filter.archive.repair.impute.rereading import Rereading, samples_of
from pdc_filter.archive.repair.impute.windows import OfflinePlan, Samples
from pdc_filter.archive.repair.impute.workers import Workers
from pdc_filter.archive.repair.merging import Merger
from pdc_filter.archive.repair.outcome import Outcome


def imputed_rows(
    recording: RowRecording,
    plan: OfflinePlan,
    around: Surroundings,
    again: Rereading,
    workers: Workers,
    outcome: Outcome,
) -> Iterator[Chunk]:
    """The recording's rows with estimates merged in, and the rows that were rebuilt."""
    catalog = recording.catalog
    before = Chunk.joined(around.rows_before) if around.rows_before else None
    merger = Merger(recording, outcome, plan.pass_codes, plan.estimate_code, plan.usual_reason, before)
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

    def reread() -> Iterator[Samples]:
        own = ((samples_of(chunk, catalog), 0) for chunk in again.open().one_stream().recorded_chunks())
        return again.surrounded(identity(recording), catalog, own)

    samples = (samples_of(chunk, catalog) for chunk in chunks())
    for fills in estimates_with_outages(samples, reread, catalog.channels, plan, workers):
        yield from merger.release(fills.only((fills.slots > foreign_upto) & (fills.slots <= own_upto)))
    merger.finish()
