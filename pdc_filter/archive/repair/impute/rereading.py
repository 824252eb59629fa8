"""A second reading of a file, and of as much of the files around it as its outages may reach into."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pdc_filter.archive.content import Catalog, Chunk
from pdc_filter.archive.formats.registry import open_recording
from pdc_filter.archive.recording import InputOptions, Recording
from pdc_filter.archive.repair.impute.edges import identity
from pdc_filter.archive.repair.impute.inputs import Input, Neighbours
from pdc_filter.archive.repair.impute.windows import Samples
from pdc_filter.conditioning.stat_policy import SYNC_LOST
from pdc_filter.errors import PdcFilterError


def samples_of(chunk: Chunk, catalog: Catalog) -> Samples:
    return Samples(chunk.slots, catalog.trusted(chunk), (chunk.stat & SYNC_LOST != 0)[:, catalog.channels.pmu])


@dataclass(frozen=True)
class Rereading:
    """`neighbours` is by `identity`."""

    source: Input
    options: InputOptions
    neighbours: dict[str, Neighbours]

    def open(self) -> Recording:
        return open_recording(self.source.path, self.options)

    def surrounded(self, stream: str, catalog: Catalog, own: Iterable[tuple[Samples, int]]) -> Iterator[Samples]:
        """A stream's `own` samples between those of its neighbours.

        Each comes with how far its slots are ahead of those that its timestamps give, as they are after a clock jump.
        """
        files = self.neighbours.get(stream, Neighbours([], [], [], []))
        shift = None
        for samples, ahead in own:
            if shift is None:
                for earlier in self._read(files.earlier, stream, catalog, ahead):
                    yield earlier.only(earlier.slots < samples.slots[0])
            shift = ahead
            yield samples
        yield from self._read(files.later, stream, catalog, shift or 0)

    def _read(self, files: Iterable[Input], stream: str, catalog: Catalog, shift: int) -> Iterator[Samples]:
        """A file whose channels differ is passed over. What is wrong with one is reported when it is repaired."""
        for file in files:
            with suppress(PdcFilterError):
                for found in open_recording(file.path, self.options).streams:
                    if found.has_config and identity(found) == stream and found.catalog.signature == catalog.signature:
                        for samples in (samples_of(chunk, catalog) for chunk in found.recorded_chunks()):
                            # A wild timestamp must not hide the rows after it.
                            fits = np.append(samples.slots[:-1] < samples.slots[1:], True)
                            yield samples._replace(slots=samples.slots + shift).only(fits)
