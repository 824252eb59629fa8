"""A recording in another format, with nothing estimated, reordered or judged."""

from pdc_filter.archive.formats.interface import Target, payload_of
from pdc_filter.archive.recording import Recording


def convert(recording: Recording, target: Target) -> list[str]:
    """Returns warnings. Raises PdcFilterError if the target cannot hold the recording."""
    target.require_fit(recording)
    return target.write(payload_of(recording)) + recording.warnings
