"""`impute` as a method of the pipeline. A hole between two files belongs to the later one."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from c37118.capture import StreamKey
from pdc_filter.archive.content import Chunk, Entry
from pdc_filter.archive.recording import FrameRecording, FrameStream, RowRecording
from pdc_filter.archive.repair.accounts import Terms
from pdc_filter.archive.repair.impute.edges import Surroundings, identity
from pdc_filter.archive.repair.impute.frames import imputed_frames
from pdc_filter.archive.repair.impute.outages import estimates_with_outages
from pdc_filter.archive.repair.impute.rereading import Rereading, samples_of
from pdc_filter.archive.repair.impute.windows import OfflinePlan, Samples
from pdc_filter.archive.repair.impute.workers import Workers
from pdc_filter.archive.repair.merging import Fills
from pdc_filter.archive.repair.outcome import Outcome
from pdc_filter.archive.repair.pipeline import Method


class Imputing(Method):
    """`around` is by `identity`."""

    def __init__(self, plan: OfflinePlan, around: dict[str, Surroundings], again: Rereading, workers: Workers) -> None:
        self.name = str(again.source.name)
        self.terms = Terms(plan.pass_codes, plan.estimate_code, plan.max_gap_s, plan.max_outage_s, denoise=plan.denoise)
        self._plan = plan
        self._around = around
        self._again = again
        self._workers = workers

    def rows_before(self, recording: RowRecording) -> Chunk | None:
        rows = self._around.get(identity(recording), Surroundings()).rows_before
        return Chunk.joined(rows) if rows else None

    def time_before_s(self, stream: FrameStream) -> float | None:
        frames = self._around.get(identity(stream), Surroundings()).frames_before
        return frames[-1].time_s if frames else None

    def frames(self, recording: FrameRecording, outcomes: Mapping[StreamKey, Outcome]) -> Iterator[Entry]:
        return imputed_frames(recording, self._plan, self._around, self._again, self._workers, outcomes)

    def fills(self, recording: RowRecording, chunks: Iterable[Chunk], outcome: Outcome) -> Iterator[Fills]:
        catalog, around = recording.catalog, self._around.get(identity(recording), Surroundings())
        foreign_upto = around.rows_before[-1].slots[-1] if around.rows_before else -np.inf
        own_upto = 0  # the newest slot read, which no window is past until the file has ended

        def surrounded() -> Iterator[Chunk]:
            nonlocal own_upto
            yield from around.rows_before
            for chunk in chunks:
                own_upto = int(chunk.slots[-1])
                yield chunk
            yield from around.rows_after

        def reread() -> Iterator[Samples]:
            own = ((samples_of(chunk, catalog), 0) for chunk in self._again.open().one_stream().recorded_chunks())
            return self._again.surrounded(identity(recording), catalog, own)

        samples = (samples_of(chunk, catalog) for chunk in surrounded())
        for fills in estimates_with_outages(samples, reread, catalog.channels, self._plan, self._workers):
            yield fills.only((fills.slots > foreign_upto) & (fills.slots <= own_upto))
