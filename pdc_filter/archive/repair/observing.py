"""Showing repaired data to an observer, such as a report, as it goes to the output."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from c37118.capture import StreamKey
from pdc_filter.archive.content import Catalog, Chunk, Entry
from pdc_filter.archive.frames.decoding import FrameDecoder
from pdc_filter.archive.recording import FrameRecording
from pdc_filter.errors import PdcFilterError

ChunkObserver = Callable[[str, Catalog, Chunk], None]
"""Is given a stream's label, its catalog, and its next chunk, which has NaN wherever a value is still unusable."""


def observe_chunks(
    chunks: Iterable[Chunk], label: str, catalog: Catalog, observer: ChunkObserver | None
) -> Iterator[Chunk]:
    for chunk in chunks:
        _show(observer, label, catalog, chunk)
        yield chunk


def observe_entries(entries: Iterable[Entry], recording: FrameRecording, observer: ChunkObserver) -> Iterator[Entry]:
    decoders: dict[StreamKey, tuple[str, FrameDecoder]] = {}
    for stream in recording.configured():
        try:
            decoders[stream.key] = stream.label, FrameDecoder(stream.configs)
        except PdcFilterError:
            recording.warnings.append(f"the report leaves out IDCODE {stream.label}, whose frames have no single rate")
    for entry in entries:
        if entry.stream in decoders:
            label, decoder = decoders[entry.stream]
            _show(observer, label, decoder.catalog, decoder.push(entry))
        yield entry
    for label, decoder in decoders.values():
        _show(observer, label, decoder.catalog, decoder.flush())


def _show(observer: ChunkObserver | None, label: str, catalog: Catalog, chunk: Chunk | None) -> None:
    if observer and chunk:
        observer(label, catalog, replace(chunk, values=catalog.delivered(chunk)))
