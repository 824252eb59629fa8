"""Choosing a format: by content for an input, and by extension for an output."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from pdc_filter.archive.corrected import with_corrections
from pdc_filter.archive.formats.capture import folder
from pdc_filter.archive.formats.capture.cut import CutReader
from pdc_filter.archive.formats.capture.format import Captures
from pdc_filter.archive.formats.capture.recording import CaptureRecording
from pdc_filter.archive.formats.comtrade.format import Comtrade
from pdc_filter.archive.formats.cut_rows import CutRows
from pdc_filter.archive.formats.interface import Format, Target
from pdc_filter.archive.formats.table.format import Tables
from pdc_filter.archive.recording import InputOptions, Progress, Recording, RowRecording, no_progress
from pdc_filter.errors import PdcFilterError
from pdc_filter.history import layout

# In the order of asking. A .dat may hold any bytes, and any text passes for a table.
_FORMATS: Sequence[Format] = (Comtrade(), Captures(), Tables())
_DOUBTFUL_EXTENSIONS = (".txt", ".bin", ".raw", ".dat", ".cfg")


def open_recording(
    path: str | os.PathLike[str], options: InputOptions | None = None, progress: Progress = no_progress
) -> Recording:
    """Open a capture, a table or a COMTRADE record. A capture is read through once, to find its streams.

    A folder of them, or one stream of an archive, opens as one recording in time order.
    `progress` is called whenever the file is being read, now or later.

    Raises:
        PdcFilterError, C37118Error: the file cannot be used; the message says why, and which option helps.
    """
    path, options = Path(path), options or InputOptions()
    for given in filter(None, (None if path.is_dir() else path, options.config_from)):
        require_file(given)
    if path.is_dir() or options.selection:
        recording = _open_selected(path, options, progress)
    else:
        recording = _format_of(path, options).open(path, options, progress)
    return with_corrections(recording, options.corrections) if options.corrections else recording


def _open_selected(path: Path, options: InputOptions, progress: Progress) -> Recording:
    selection = options.selection
    if layout.is_archive(path):
        stream = folder.archived_stream(path, selection)
        files = layout.captures_stamped(stream, selection.since_s, selection.until_s)
        cut = CutReader(path, files, selection, folder.ends_of(stream), is_one_stream=True)
        return CaptureRecording(path, options, progress, cut)
    if selection.source is not None or selection.output is not None:
        raise PdcFilterError(f"{path} is not an archive, so its streams have no names; leave out --source and --name")
    files = [file for file in files_in(path) if _may_be_recording(file)] if path.is_dir() else [path]
    formats = {file: _format_of(file, options) for file in files}
    captures = [file for file in files if isinstance(formats[file], Captures)]
    if not files:
        raise PdcFilterError(f"there are no recordings in {path}; give a file, or a folder that has some")
    if captures:
        every, needed = folder.in_time_order(captures, selection) if captures[1:] else (captures, captures)
        recording = CaptureRecording(path, options, progress, CutReader(path, needed, selection, every))
        recording.warnings += [
            f"passed over {file}, which is no capture with data" for file in files if file not in every
        ]
        return recording
    parts = [formats[file].open(file, options, progress) for file in files]
    return CutRows(path, [part for part in parts if isinstance(part, RowRecording)], selection)


def _may_be_recording(path: Path) -> bool:
    """A folder may have notes and the like too. A capture is known by its content, and anything else by its name."""
    if not path.stat().st_size:
        return False
    return Captures().recognises(path, InputOptions()) or is_named_as_recording(path)


def is_named_as_recording(path: Path) -> bool:
    return (names_a_format(path) and path.suffix.lower() not in _DOUBTFUL_EXTENSIONS) or len(input_files(path)) > 1


def files_in(top: Path, but: Path | None = None) -> Iterator[Path]:
    """At any depth, less hidden ones, web pages and the folder `but`. A recording of several files is given once."""

    def refuse(error: OSError) -> None:
        raise error

    for parent, folders, names in os.walk(top, onerror=refuse):
        folders[:] = sorted(name for name in folders if name[0] != "." and Path(parent, name).resolve() != but)
        for file in (Path(parent, name) for name in sorted(names) if name[0] != "."):
            if file.is_file() and file.suffix.lower() not in (".html", ".htm") and input_files(file)[0] == file:
                yield file


def _format_of(path: Path, options: InputOptions) -> Format:
    for format in _FORMATS:
        if format.recognises(path, options):
            return format
    raise PdcFilterError(
        f"{path.name} is in no format that is known here; "
        "give a pcap, C37.118 frames, COMTRADE, a text table, xlsx or Parquet"
    )


def require_file(path: Path) -> None:
    if not path.exists():
        raise PdcFilterError(f"there is no file {path}; check the path")
    if not path.is_file():
        raise PdcFilterError(f"{path} is {'a folder' if path.is_dir() else 'a pipe or a device'}; give a file")
    if not path.stat().st_size:
        raise PdcFilterError(f"{path.name} is empty; record or export it again")


def input_files(path: Path) -> tuple[Path, ...]:
    """All the files of the recording that `path` is part of, the one to open first."""
    for format in _FORMATS:
        if files := format.input_files(path):
            return tuple(files)
    return (path,)


def names_a_format(path: Path) -> bool:
    return any(format.kind_named(path) for format in _FORMATS)


def target_named(path: Path, variant: str | None = None) -> Target:
    """The output that a name's extension asks for. Raises PdcFilterError if it is not known."""
    for format in _FORMATS:
        if kind := format.kind_named(path):
            if variant:
                format.require_variant(path, variant)
            return Target(path, format, kind, variant)
    raise PdcFilterError(
        f"the extension of {path} names no format; "
        "use .pcap, .pcapng, .PmuCapture, .csv, .tsv, .xlsx, .parquet, .cfg or .cff"
    )


def target_like(recording: Recording, path: Path, variant: str | None = None) -> Target:
    """An output of the recording's own kind, whatever its name."""
    format = next(format for format in _FORMATS if recording.format in format.kinds)
    return Target(path, format, recording.format, variant)
