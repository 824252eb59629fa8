"""Imputing a table or a COMTRADE record. A hole between two files belongs to the later one."""

from collections.abc import Iterator

import numpy as np

from pdc_filter.archive.content import Chunk
from pdc_filter.archive.recording import RowRecording
from pdc_filter.archive.repair.impute.edges import Surroundings
from pdc_filter.archive.repair.impute.windows import OfflinePlan, Window, Windower, fill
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
    merger, windower = Merger(catalog, outcome, before, plan.pass_codes), Windower(catalog.channels, plan)
    foreign_upto = before.slots[-1] if before else -np.inf
    own_upto = 0  # the newest slot read, which no window is past until the file has ended

    def windows(chunk: Chunk) -> Iterator[tuple[Window, int]]:
        unsynced = (chunk.stat & SYNC_LOST != 0)[:, catalog.channels.pmu]
        return ((window, window.last_slot) for window in windower.add(chunk.slots, catalog.trusted(chunk), unsynced))

    def jobs() -> Iterator[tuple[Window, int]]:
        nonlocal own_upto
        if before:
            yield from windows(before)
        for chunk in recording.recorded_chunks():
            merger.hold(chunk)
            own_upto = int(chunk.slots[-1])
            yield from windows(chunk)
        for chunk in around.rows_after:
            yield from windows(chunk)
        yield from ((window, window.last_slot) for window in windower.finish())

    for fills, last_slot in workers.map(fill, jobs(), lambda window: window.needs_work, lambda window: window.is_slow):
        own = (fills.slots > foreign_upto) & (fills.slots <= own_upto)
        yield from merger.release(fills.only(own), last_slot)
    merger.finish()
