"""The work on one file. A task can be pickled, so another process of this machine may do it."""

import pickle
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from c37118 import C37118Error
from pdc_filter.archive.formats.interface import Target
from pdc_filter.archive.formats.registry import open_recording
from pdc_filter.archive.recording import InputOptions, Progress, Recording, no_progress
from pdc_filter.archive.repair.accounts import ChunkObserver
from pdc_filter.archive.repair.impute.edges import Edges, Span, Surroundings, find_edges, surroundings
from pdc_filter.archive.repair.impute.inputs import Input, Neighbours
from pdc_filter.archive.repair.impute.ledger import key_of
from pdc_filter.archive.repair.impute.method import Imputing
from pdc_filter.archive.repair.impute.rereading import Rereading
from pdc_filter.archive.repair.impute.windows import OfflinePlan
from pdc_filter.archive.repair.impute.workers import Workers
from pdc_filter.archive.repair.outcome import Summary
from pdc_filter.archive.repair.pipeline import Method, repair
from pdc_filter.archive.staging import staged
from pdc_filter.errors import PdcFilterError

REFUSALS = (PdcFilterError, C37118Error, OSError)


class Outline(NamedTuple):
    """What reading a file through shows: when each stream runs, by its `identity`, and how the file was understood."""

    spans: dict[str, Span]
    understood: list[str]


@dataclass(frozen=True)
class Task:
    """`scratch` is a private folder, in which tasks keep each file's edges for its neighbours."""

    source: Input
    options: InputOptions
    plan: OfflinePlan
    scratch: Path | None = None
    neighbours: dict[str, Neighbours] = field(default_factory=dict)

    def open(self, progress: Progress = no_progress) -> Recording:
        return open_recording(self.source.path, self.options, progress)

    def outline(self) -> Outline:
        recording = self.open()
        recording.require_plausible()
        edges = self._edges(self.source, recording)
        return Outline({stream: own.span for stream, own in edges.items()}, recording.describe())

    def _edges(self, source: Input, opened: Recording | None = None) -> dict[str, Edges]:
        assert self.scratch
        kept = self.scratch / key_of(source.path)
        if kept.exists():
            edges: dict[str, Edges] = pickle.loads(kept.read_bytes())
            return edges
        edges = find_edges(opened or open_recording(source.path, self.options), self.plan)
        with suppress(PermissionError), staged(kept) as part:  # on Windows, if another task has just kept them too
            part.write_bytes(pickle.dumps(edges))
        return edges

    def _around(self) -> dict[str, Surroundings]:
        around = {}
        for stream, sides in self.neighbours.items():
            if any(sides):
                before, after = ([self._edges(file)[stream] for file in side] for side in (sides.before, sides.after))
                around[stream] = surroundings(self._edges(self.source)[stream].span, before, after)
        return around

    def method(self, workers: Workers) -> Method:
        return Imputing(self.plan, self._around(), Rereading(self.source, self.options, self.neighbours), workers)

    def write(self, recording: Recording, target: Target, workers: Workers, observer: ChunkObserver | None) -> Summary:
        """Repair the opened source into a file of its own."""
        return repair(recording, target, self.method(workers), observer)
