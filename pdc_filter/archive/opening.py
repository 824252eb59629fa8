"""Telling a recording's format by its content."""

import os
from pathlib import Path

from c37118.capture import detect_format
from pdc_filter.archive.formats import comtrade
from pdc_filter.archive.formats.capture.recording import CaptureRecording
from pdc_filter.archive.formats.table import looks_like_table
from pdc_filter.archive.recording import InputOptions, Progress, Recording, no_progress
from pdc_filter.archive.tabular import TableRecording
from pdc_filter.errors import PdcFilterError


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
    if comtrade.is_comtrade(path):
        return comtrade.ComtradeRecording(path, options, progress)
    if detect_format(path):
        return CaptureRecording(path, options, progress)
    if looks_like_table(path) or options.table.encoding:
        return TableRecording(path, options, progress)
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
