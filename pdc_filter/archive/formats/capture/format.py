"""Captures behind the interface of all formats."""

import gzip
from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO, cast

from c37118 import FrameType
from c37118.capture import CaptureFormat, CaptureWriter, detect_format
from c37118.fragments import fragment_config
from c37118.framing import type_of
from pdc_filter.archive.formats.capture.recording import CaptureRecording
from pdc_filter.archive.formats.interface import Format, Payload, Target
from pdc_filter.archive.recording import InputOptions, Progress, Recording
from pdc_filter.archive.staging import staged

_KIND_OF_EXTENSION = {
    ".pcap": "pcap",
    ".cap": "pcap",
    ".pcapng": "pcapng",
    ".pmucapture": "raw",
    ".bin": "raw",
    ".raw": "raw",
}
_BUFFER_BYTES = 1 << 18


class Captures(Format):
    kinds = tuple(str(kind) for kind in CaptureFormat)
    kinds_with_streams = ("pcap", "pcapng")

    def recognises(self, path: Path, options: InputOptions) -> bool:
        return detect_format(path) is not None

    def open(self, path: Path, options: InputOptions, progress: Progress) -> Recording:
        return CaptureRecording(path, options, progress)

    def kind_named(self, path: Path) -> str | None:
        return _KIND_OF_EXTENSION.get(Path(path.name.lower().removesuffix(".gz")).suffix)

    def write(self, target: Target, payload: Payload) -> list[str]:
        """A raw file has the configuration and the data, and no other frames."""
        with staged(target.path) as part, ExitStack() as stack:
            file: BinaryIO = stack.enter_context(part.open("wb", buffering=_BUFFER_BYTES))
            if target.path.suffix.lower() == ".gz":
                file = cast(BinaryIO, stack.enter_context(gzip.GzipFile("", "wb", 6, file, mtime=0)))
            write = CaptureWriter(file, CaptureFormat(target.kind)).write
            takes_every_type = target.holds_several
            for stream, time_s, frame, _ in payload.entries():
                if not isinstance(frame, bytes):
                    for fragment in fragment_config(frame):
                        write(stream, time_s, fragment)
                elif takes_every_type or type_of(frame) == FrameType.DATA:
                    write(stream, time_s, frame)
        return []
