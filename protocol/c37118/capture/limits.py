"""Limits on the work that a small file can ask for. Each lies far beyond any recording of real devices."""

import re

from c37118.capture.records import CaptureError
from c37118.parser import StreamParser

MAX_STREAMS = 10_000
MAX_STREAMS_PER_DEVICE = 1000
FRAME_START = re.compile(rb"\xaa(?:[\x01\x02\x11\x12\x21\x22\x31\x32\x41\x42\x51\x52\x83\xa3\xb3]|\Z)")

_FREE_RECORDS = 50_000
_FREE_FALSE_STARTS = 50_000
_BYTES_PER_RECORD = 2  # no compression takes a frame below the size of its CRC, or a packet below that of its time
_BYTES_PER_FALSE_START = 100  # noise has one in 4,000 bytes


class TooManyStreamsError(CaptureError):
    def __init__(self) -> None:
        super().__init__(
            f"the capture has over {MAX_STREAMS:,} streams, or {MAX_STREAMS_PER_DEVICE:,} from one device; "
            "filter it by address first"
        )


class Effort:
    """Counts the work of reading one file. Raises CaptureError once that is out of all proportion to its size."""

    def __init__(self, name: str, size_bytes: int) -> None:
        self._name = name
        self._records_left = _FREE_RECORDS + size_bytes // _BYTES_PER_RECORD
        self._false_starts_left = _FREE_FALSE_STARTS + size_bytes / _BYTES_PER_FALSE_START

    def count_records(self, count: int) -> None:
        """Packets or frames."""
        self._records_left -= count
        if self._records_left < 0:
            raise CaptureError(f"{self._name} unpacks to far more than a recording of its size holds; unpack it first")

    def parse(self, parser: StreamParser, data: bytes) -> list[bytes]:
        """The frames that `data` completes. No data ends a run of bytes."""
        if not data:
            return parser.flush()
        skipped_before = parser.skipped_bytes
        frames = parser.feed(data)
        if skipped := parser.skipped_bytes - skipped_before:
            self._false_starts_left -= len(FRAME_START.findall(data)) * min(skipped / len(data), 1.0)
            if self._false_starts_left < 0:
                raise CaptureError(f"{self._name} is full of frames that start and are not whole; capture it again")
        return frames
