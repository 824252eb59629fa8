"""Writing a recording, in the format that the output's extension asks for."""

import gzip
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, Self, cast

import numpy as np

from c37118 import FrameType
from c37118.capture import CaptureFormat, CaptureWriter
from c37118.fragments import fragment_config
from c37118.framing import type_of
from pdc_filter.archive.content import Catalog, Chunk, Entry
from pdc_filter.archive.decoding import FrameDecoder
from pdc_filter.archive.formats import comtrade
from pdc_filter.archive.formats import table as tables
from pdc_filter.archive.formats.capture.recording import CaptureRecording
from pdc_filter.archive.formats.table import FreshChunk, TablePatch, table_format
from pdc_filter.archive.recording import Recording
from pdc_filter.archive.staging import require_writable, staged
from pdc_filter.archive.tabular import TIME_QUALITY_NAME, TableRecording, TabularRecording
from pdc_filter.errors import PdcFilterError

_EXTENSIONS = {
    **dict.fromkeys((".pcap", ".cap"), "pcap"),
    ".pcapng": "pcapng",
    **dict.fromkeys((".pmucapture", ".bin", ".raw"), "raw"),
    **dict.fromkeys((".cfg", ".dat", ".cff"), "comtrade"),
}
_CAPTURES = tuple(str(format) for format in CaptureFormat)
_BUFFER_BYTES = 1 << 18


def format_named(path: Path) -> str | None:
    """The format that a name's extension asks for. Captures and text tables may end in .gz."""
    packed = _EXTENSIONS.get(Path(path.stem).suffix.lower()) if path.suffix.lower() == ".gz" else None
    return table_format(path) or (packed if packed in _CAPTURES else _EXTENSIONS.get(path.suffix.lower()))


@dataclass(frozen=True)
class Target:
    """An output. `variant` is the type of COMTRADE to write, by default the input's own or else FLOAT32."""

    path: Path
    format: str
    variant: str | None = None

    @classmethod
    def named(cls, path: Path, variant: str | None = None) -> Self:
        """Raises PdcFilterError if the extension is not known."""
        format = format_named(path)
        if format is None:
            raise PdcFilterError(
                f"the extension of {path} names no format; "
                "use .pcap, .pcapng, .PmuCapture, .csv, .tsv, .xlsx, .parquet, .cfg or .cff"
            )
        if variant and format != "comtrade":
            raise PdcFilterError(f"{path.name} is not COMTRADE; write a .cfg or a .cff, or leave out --comtrade")
        if path.suffix.lower() == ".cff" and (variant or "").endswith("1999"):
            raise PdcFilterError("COMTRADE 1999 has no .cff; write a .cfg")
        return cls(path, format, variant)

    @property
    def is_capture(self) -> bool:
        return self.format in _CAPTURES

    @property
    def holds_several(self) -> bool:
        """Whether it can hold several streams."""
        return self.format in ("pcap", "pcapng")

    def files(self, recording: Recording | None = None) -> list[Path]:
        """Every file that writing it makes."""
        if self.format != "comtrade":
            return [self.path]
        notes = tuple(recording.parts.notes) if isinstance(recording, comtrade.ComtradeRecording) else ()
        return list(comtrade.output_files(self.path, notes).values())

    def require_fit(self, recording: Recording) -> None:
        """Raises PdcFilterError if it would overwrite the recording, or cannot hold its streams."""
        require_writable(self.files(recording), recording.files)
        if not self.holds_several:
            recording.one_stream("write .pcap or .pcapng, which holds them all")


def write_entries(target: Target, recordings: Sequence[CaptureRecording], entries: Iterable[Entry]) -> list[str]:
    """Write frames that come from these captures. Returns warnings about what the format could not hold."""
    if target.is_capture:
        _write_capture(target, entries)
        return []
    streams = [stream for recording in recordings for stream in recording.configured()]
    decoder = FrameDecoder([config for stream in streams for config in stream.configs])
    with_quality = any(stream.has_time_quality for stream in streams)
    warnings = _write_fresh(target, decoder.catalog, streams[0].key.idcode, decoder.chunks(entries), with_quality)
    if decoder.misfits:
        warnings.append(f"frames left out because no configuration decodes them: {decoder.misfits:,}")
    if decoder.off_grid:
        warnings.append(f"frames whose time was moved to the nearest reporting instant: {decoder.off_grid:,}")
    return warnings


def write_chunks(
    target: Target, recording: TabularRecording, repaired: Iterable[Chunk] | None, own_layout: bool = True
) -> list[str]:
    """Write a table or a COMTRADE record; with no `repaired` chunks, as it is. Returns warnings.

    If the target is of its own kind it keeps its layout, unless `own_layout` is false.
    """
    chunks = recording.recorded_chunks() if repaired is None else repaired
    if target.is_capture:
        _write_capture(target, recording.encoded(chunks))
    elif own_layout and target.format == "comtrade" and isinstance(recording, comtrade.ComtradeRecording):
        comtrade.rewrite_comtrade(target.path, recording, repaired, target.variant)
    elif own_layout and isinstance(recording, TableRecording) and target.format != "comtrade":
        with staged(target.path) as part:
            recording.rewrite(part, target.format, _patches(repaired or ()))
    else:
        return _write_fresh(target, recording.catalog, recording.key.idcode, chunks, recording.has_time_quality)
    return []


def _patches(chunks: Iterable[Chunk]) -> Iterator[TablePatch]:
    for chunk in chunks:
        # With the last row too, the table's writer never has to read far ahead for the next patch.
        rows = chunk.estimated.any(axis=1) | (chunk.slots == chunk.slots[-1])
        yield TablePatch(chunk.slots[rows], chunk.values[rows], chunk.estimated[rows])


def _write_capture(target: Target, entries: Iterable[Entry]) -> None:
    """A raw file has the configuration and the data, and no other frames."""
    with staged(target.path) as part, ExitStack() as stack:
        file: BinaryIO = stack.enter_context(part.open("wb", buffering=_BUFFER_BYTES))
        if target.path.suffix.lower() == ".gz":
            file = cast(BinaryIO, stack.enter_context(gzip.GzipFile("", "wb", 6, file, mtime=0)))
        write, every_type = CaptureWriter(file, CaptureFormat(target.format)).write, target.holds_several
        for stream, time_s, frame, _ in entries:
            if not isinstance(frame, bytes):
                for fragment in fragment_config(frame):
                    write(stream, time_s, fragment)
            elif every_type or type_of(frame) == FrameType.DATA:
                write(stream, time_s, frame)


def _write_fresh(
    target: Target, catalog: Catalog, idcode: int, chunks: Iterable[Chunk], with_quality: bool
) -> list[str]:
    if target.format == "comtrade":
        repeats = comtrade.write_comtrade(target.path, catalog, idcode, chunks, target.variant)
        return [f"frames left out because their timestamp repeats: {repeats:,}"] if repeats else []
    extras = [f"{catalog.pmu_names[extra.pmu]}:{extra.name}" for extra in catalog.extras]
    extras += [TIME_QUALITY_NAME] * with_quality
    rows = (
        FreshChunk(c.slots, c.values, c.stat, c.estimated, np.c_[c.extras, c.time_quality][:, : len(extras)])
        for c in chunks
    )
    with staged(target.path) as part:
        tables.write_table(
            part, target.format, catalog.channels, catalog.channel_names, catalog.pmu_names, rows, extras
        )
    return []
