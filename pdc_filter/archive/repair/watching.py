"""Showing repaired data to an onlooker, such as a report, as it goes to the output."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from c37118.capture import StreamKey
from pdc_filter.archive.content import Catalog, Chunk, Entry
from pdc_filter.archive.frames.decoding import FrameDecoder
from pdc_filter.archive.recording import FrameRecording
from pdc_filter.errors import PdcFilterError

Onlooker = Callable[[str, Catalog, Chunk], None]
"""Is given a stream's label, its catalog, and its next chunk, which has NaN wherever a value is still unusable."""


def watch_chunks(chunks: Iterable[Chunk], label: str, catalog: Catalog, onlooker: Onlooker | None) -> Iterator[Chunk]:
    for chunk in chunks:
        _show(onlooker, label, catalog, chunk)
        yield chunk


def watch_entries(entries: Iterable[Entry], recording: FrameRecording, onlooker: Onlooker) -> Iterator[Entry]:
    decoders: dict[StreamKey, tuple[str, FrameDecoder]] = {}
    for stream in recording.configured():
        try:
            decoders[stream.key] = stream.label, FrameDecoder(stream.configs)
        except PdcFilterError:
            recording.warnings.append(f"the report leaves out IDCODE {stream.label}, whose frames have no single rate")
    for entry in entries:
        if entry.stream in decoders:
            label, decoder = decoders[entry.stream]
            _show(onlooker, label, decoder.catalog, decoder.push(entry))
        yield entry
    for label, decoder in decoders.values():
        _show(onlooker, label, decoder.catalog, decoder.flush())


def _show(onlooker: Onlooker | None, label: str, catalog: Catalog, chunk: Chunk | None) -> None:
    if onlooker and chunk:
        onlooker(label, catalog, replace(chunk, values=catalog.delivered(chunk)))
