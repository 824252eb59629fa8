"""A recording in another format, with nothing estimated, reordered or judged."""

from pdc_filter.archive.formats.capture.recording import CaptureRecording
from pdc_filter.archive.outcome import Summary
from pdc_filter.archive.outputs import Target, write_chunks, write_entries
from pdc_filter.archive.recording import Recording
from pdc_filter.archive.tabular import TabularRecording


def convert(recording: Recording, target: Target) -> Summary:
    """Raises PdcFilterError if the target cannot hold the recording."""
    target.require_fit(recording)
    if isinstance(recording, TabularRecording):
        warnings = write_chunks(target, recording, None)
    else:
        assert isinstance(recording, CaptureRecording)
        warnings = write_entries(target, [recording], recording.entries()) + recording.unconfigured()
    return Summary(understood=recording.describe(), warnings=recording.warnings + warnings)
