"""A recording as it would have been with its PMUs wired and named rightly. Whatever reads it sees nothing else."""

from collections.abc import Sequence

from pdc_filter.archive.corrected.captures import CorrectedCapture
from pdc_filter.archive.corrected.rows import CorrectedRows
from pdc_filter.archive.recording import FrameRecording, Recording, RowRecording
from pdc_filter.conditioning.plan import SourceCorrections


def with_corrections(recording: Recording, sources: Sequence[SourceCorrections]) -> Recording:
    """Raises PdcFilterError if a table fits nothing, since a file can be made again and a wrong one may be kept."""
    if isinstance(recording, RowRecording):
        return CorrectedRows(recording, sources)
    assert isinstance(recording, FrameRecording)
    return CorrectedCapture(recording, sources)
