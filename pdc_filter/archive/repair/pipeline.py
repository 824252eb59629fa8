"""The one way to repair a recording, whichever command asks.

rows:    the method's fills  -> `merging.Merger` -> the accountant -> the output
frames:  the method's frames, patched by the live filter's `FramePatcher` -> the accountant -> the output
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial

from c37118.capture import StreamKey
from pdc_filter.archive.content import Catalog, Chunk, Entry
from pdc_filter.archive.formats.interface import FramePayload, RowPayload, Target
from pdc_filter.archive.recording import FrameRecording, FrameStream, Recording, RowRecording
from pdc_filter.archive.repair.accounts import Accountant, ChunkObserver, FrameAccounts, Terms
from pdc_filter.archive.repair.merging import Fills, Merger
from pdc_filter.archive.repair.outcome import Outcome, Summary

_COLUMNS_NAMED = 5


class Method(ABC):
    """A source of estimates. Into an outcome it notes only the frames that it read or left out, and its remarks.

    Attributes:
        name: what the summary calls a recording of rows.
    """

    name: str
    terms: Terms

    @abstractmethod
    def fills(self, recording: RowRecording, chunks: Iterable[Chunk], outcome: Outcome) -> Iterator[Fills]:
        """Estimates for the recording's `chunks`, which it must read through."""

    @abstractmethod
    def frames(self, recording: FrameRecording, outcomes: Mapping[StreamKey, Outcome]) -> Iterator[Entry]:
        """All the recording's entries. Those of the streams that have an outcome are repaired."""

    def rows_before(self, recording: RowRecording) -> Chunk | None:
        """The end of the previous file, if there is one."""
        return None

    def time_before_s(self, stream: FrameStream) -> float | None:
        """That of the previous file's last frame, if there is one."""
        return None


def repair(recording: Recording, target: Target, method: Method, observer: ChunkObserver | None) -> Summary:
    """Raises PdcFilterError if no stream can be repaired, or the target cannot hold them."""
    target.require_fit(recording)
    recording.require_plausible()
    summary = Summary()
    if isinstance(recording, RowRecording):
        warnings = target.write(RowPayload(recording, repaired_rows(recording, method, summary, observer)))
    else:
        assert isinstance(recording, FrameRecording)
        recording.configured()
        warnings = target.write(FramePayload([recording], repaired_frames(recording, method, summary, observer)))
    summary.warnings = recording.warnings + warnings
    return summary


def repaired_rows(
    recording: RowRecording, method: Method, summary: Summary, observer: ChunkObserver | None
) -> Iterator[Chunk]:
    """Its rows with estimates merged in, and the rows that were rebuilt."""
    outcome, before = summary.new_outcome(method.name), method.rows_before(recording)
    merger = Merger(recording, method.terms, before)
    previous = int(before.slots[-1]) if before else None
    accountant = Accountant(outcome, recording.label, recording.catalog, method.terms, observer, previous)

    def held() -> Iterator[Chunk]:
        for chunk in recording.recorded_chunks():
            merger.hold(chunk)
            outcome.frames += len(chunk)
            yield chunk

    for fills in method.fills(recording, held(), outcome):
        if rows := merger.release(fills):
            accountant.add(rows)
            yield rows.chunk
    merger.finish()
    accountant.finish()
    _note_unfilled_columns(outcome, recording.unfilled_columns)


def _note_unfilled_columns(outcome: Outcome, names: Sequence[str]) -> None:
    if names and (outcome.rebuilt or outcome.partly_rebuilt):
        outcome.partly_rebuilt += outcome.rebuilt
        outcome.rebuilt = 0
        more = f" and {len(names) - _COLUMNS_NAMED:,} more" * (len(names) > _COLUMNS_NAMED)
        outcome.remarks[f"added rows are empty in: {', '.join(names[:_COLUMNS_NAMED])}{more}"] = 1


def repaired_frames(
    recording: FrameRecording, method: Method, summary: Summary, observer: ChunkObserver | None
) -> Iterator[Entry]:
    streams = recording.configured()
    outcomes = {stream.key: summary.new_outcome(f"IDCODE {stream.label}") for stream in streams}

    def open_account(stream: FrameStream, catalog: Catalog, previous: int | None) -> Accountant:
        return Accountant(outcomes[stream.key], stream.label, catalog, method.terms, observer, previous)

    accounts = {s.key: FrameAccounts(partial(open_account, s), method.time_before_s(s)) for s in streams}
    for entry in method.frames(recording, outcomes):
        if own := accounts.get(entry.stream):
            own.take(entry)
        yield entry
    for own in accounts.values():
        own.finish()
