"""A recording in another format, with nothing estimated, reordered or judged."""

from pdc_filter.archive.formats.interface import FramePayload, RowPayload, Target
from pdc_filter.archive.recording import FrameRecording, Recording, RowRecording


def convert(recording: Recording, target: Target) -> list[str]:
    """Returns warnings. Raises PdcFilterError if the target cannot hold the recording."""
    target.require_fit(recording)
    recording.require_plausible()
    if isinstance(recording, RowRecording):
        return target.write(RowPayload(recording)) + recording.warnings
    assert isinstance(recording, FrameRecording)
    return target.write(FramePayload([recording], recording.entries())) + recording.warnings
