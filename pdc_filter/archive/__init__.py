"""Recordings on disk: captures, tables and COMTRADE, all seen in the same two ways.

::

    recording = open_recording(path, InputOptions())
    recording.streams                # every stream with data, or the one that the options choose
    stream = recording.one_stream()  # refuses, with a list, if there are several

    for entry in stream.frames():    # a ConfigFrame, then data frames as bytes; another ConfigFrame at each change
        entry.frame, entry.time_s

    stream.catalog                   # .channels, .channel_names, .pmu_names
    for chunk in stream.chunks():    # .slots, .values, .stat, .estimated
        ...

    recording.describe()             # how the file was understood
    recording.warnings               # truncation and the like

Both iterators stream, and may be called again. Every refusal is a `PdcFilterError` or a `c37118.C37118Error`.
"""

from pdc_filter.archive.content import Catalog, Chunk, Entry
from pdc_filter.archive.formats.registry import open_recording
from pdc_filter.archive.recording import InputOptions, RecordedStream, Recording

__all__ = ["Catalog", "Chunk", "Entry", "InputOptions", "RecordedStream", "Recording", "open_recording"]
