"""Several files of one stream, repaired into a single output."""

from collections.abc import Iterable, Iterator, Sequence

from c37118 import ConfigFrame, FrameType
from c37118.capture import StreamKey
from c37118.framing import time_of, type_of
from pdc_filter.archive.content import Chunk, Entry
from pdc_filter.archive.formats.interface import FramePayload, RowPayload, Target
from pdc_filter.archive.frames.configs import same_config
from pdc_filter.archive.recording import FrameRecording, Recording, RowRecording
from pdc_filter.archive.repair.accounts import ChunkObserver
from pdc_filter.archive.repair.impute.edges import identity
from pdc_filter.archive.repair.impute.tasks import Task
from pdc_filter.archive.repair.impute.workers import Workers
from pdc_filter.archive.repair.outcome import Summary
from pdc_filter.archive.repair.pipeline import repaired_frames, repaired_rows
from pdc_filter.errors import PdcFilterError


def join(
    opened: Sequence[tuple[Task, Recording]], target: Target, workers: Workers, observer: ChunkObserver | None
) -> Summary:
    """`opened` is in time order. Raises PdcFilterError unless one output can hold them all."""
    summary, first = Summary(), opened[0][1]
    tables = [(task, file) for task, file in opened if isinstance(file, RowRecording)]
    captures = [(task, file) for task, file in opened if isinstance(file, FrameRecording)]
    for _, recording in opened:
        target.require_fit(recording)
        if (tables or not target.holds_several) and identity(recording.streams[0]) != identity(first.streams[0]):
            raise PdcFilterError(
                f"{first.path.name} and {recording.path.name} have different channels; give -o a folder"
            )
    if tables:
        chunks = (
            chunk for task, table in tables for chunk in repaired_rows(table, task.method(workers), summary, observer)
        )
        warnings = target.write(
            RowPayload(tables[0][1], _once_each(chunks, summary), [table for _, table in tables[1:]])
        )
        warnings.append("joined files are written in pdc-filter's own layout; give -o a folder to keep theirs")
    else:
        files = (repaired_frames(capture, task.method(workers), summary, observer) for task, capture in captures)
        entries = _without_repeats(files, not target.holds_several, summary)
        warnings = target.write(FramePayload([capture for _, capture in captures], entries))
    summary.warnings = [line for _, recording in opened for line in recording.warnings] + warnings
    return summary


def _once_each(chunks: Iterable[Chunk], summary: Summary) -> Iterator[Chunk]:
    newest = None
    for chunk in chunks:
        new = chunk if newest is None else chunk[chunk.slots > newest]
        summary.outcomes[-1].note_duplicates(len(chunk) - len(new))
        if len(new):
            newest = new.slots[-1]
            yield new


def _without_repeats(files: Iterable[Iterable[Entry]], one_stream: bool, summary: Summary) -> Iterator[Entry]:
    """Each file opens with its configuration, which is no change, and perhaps with the last one's last frames."""
    configs: dict[StreamKey | None, ConfigFrame] = {}
    newest: dict[StreamKey | None, tuple[int, int]] = {}
    for entries in files:
        written_upto = dict(newest)
        for entry in entries:
            frame, stream = entry.frame, None if one_stream else entry.stream
            if isinstance(frame, ConfigFrame):
                if stream in configs and same_config(frame, configs[stream]):
                    continue
                configs[stream] = frame
            elif type_of(frame) == FrameType.DATA:
                stamp = time_of(frame)[:2]
                if stream in written_upto and stamp <= written_upto[stream]:
                    summary.outcomes[-1].note_duplicates(1)
                    continue
                written_upto.pop(stream, None)
                newest[stream] = stamp
            yield entry
