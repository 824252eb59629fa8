"""Choosing a format: by content for an input, and by extension for an output."""

import os
from collections.abc import Sequence
from pathlib import Path

from pdc_filter.archive.corrected import with_corrections
from pdc_filter.archive.formats.capture.format import Captures
from pdc_filter.archive.formats.comtrade.format import Comtrade
from pdc_filter.archive.formats.interface import Format, Target
from pdc_filter.archive.formats.table.format import Tables
from pdc_filter.archive.recording import InputOptions, Progress, Recording, no_progress
from pdc_filter.errors import PdcFilterError

# In the order of asking. A .dat may hold any bytes, and any text passes for a table.
_FORMATS: Sequence[Format] = (Comtrade(), Captures(), Tables())


def open_recording(
    path: str | os.PathLike[str], options: InputOptions | None = None, progress: Progress = no_progress
) -> Recording:
    """Open a capture, a table or a COMTRADE record. A capture is read through once, to find its streams.

    `progress` is called whenever the file is being read, now or later.

    Raises:
        PdcFilterError, C37118Error: the file cannot be used; the message says why, and which option helps.
    """
    path, options = Path(path), options or InputOptions()
    for given in filter(None, (path, options.config_from)):
        require_file(given)
    for format in _FORMATS:
        if format.recognises(path, options):
            recording = format.open(path, options, progress)
            return with_corrections(recording, options.corrections) if options.corrections else recording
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
