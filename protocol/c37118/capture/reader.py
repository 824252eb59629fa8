"""The frames in a capture file, whatever its format, in bounded memory."""

import gzip
import io
import os
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from c37118 import foreign
from c37118.capture import containers
from c37118.capture.containers import DamagedError, Read
from c37118.capture.flows import FrameFinder
from c37118.capture.limits import MAX_STREAMS, Effort, TooManyStreamsError
from c37118.capture.packets import PacketDecoder
from c37118.capture.records import CapturedFrame, CaptureError, CaptureFormat, StreamKey
from c37118.capture.tcp import Arrival
from c37118.errors import UnsupportedProtocolError
from c37118.framing import MAX_FRAME_SIZE, SYNC, FrameType, idcode_of, type_of
from c37118.parser import StreamParser

_GZIP_MAGIC = b"\x1f\x8b"
_OTHER_CONTAINERS = {b"snoo": "snoop", b"GMBU": "Network Monitor"}  # by their first bytes
_REST_WAS_READ = "; everything before that point was read"
_GZIP_ERRORS = (EOFError, zlib.error, gzip.BadGzipFile)
_CHUNK_SIZE = 1 << 16
_SNIFF_SIZE = 3 * MAX_FRAME_SIZE  # part of a frame, then two whole ones


def detect_format(path: str | os.PathLike[str]) -> CaptureFormat | None:
    """The format of a file by its content, looking through gzip, or None if it is no capture.

    Raises OSError, or UnsupportedProtocolError for a raw file of IEEE 1344 or version 3 frames.
    """
    with _opened(Path(path)) as (_, content):
        head = b"".join(_head(content))
    if head[:4] in containers.PCAP_MAGICS:
        return CaptureFormat.PCAP
    if head.startswith(containers.PCAPNG_MAGIC):
        return CaptureFormat.PCAPNG
    try:
        return CaptureFormat.RAW if _holds_frames(head) else None
    except UnsupportedProtocolError as error:
        if str(error) == foreign.VERSION_3 and head[0] != SYNC:
            return None  # one good CRC somewhere inside a file may be chance
        raise UnsupportedProtocolError(f"{path}: {error}") from error


class CaptureReader:
    """Iterate over it for the frames that devices sent, in capture order. Each iteration reads the file afresh.

    Command frames belong to no stream and are left out. Raises OSError; CaptureError if the file is no
    capture or, when the iteration ends, held no frame; UnsupportedProtocolError if it held only IEEE 1344
    or version 3. Damage part-way through is a warning.

    Attributes:
        size_bytes: the size of the file, for progress with `bytes_read`.
        crc_errors: frames dropped for a bad CRC so far, by stream.
        warnings: lines for the user, complete when the iteration ends.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        detected = detect_format(self.path)
        if detected is None:
            raise CaptureError(f"{self.path} is not a capture; give a pcap, a pcapng or a file of C37.118 frames")
        self.format = detected
        self.size_bytes = self.path.stat().st_size
        self.crc_errors: Counter[StreamKey] = Counter()
        self.warnings: list[str] = []
        self._file: io.BufferedReader | None = None

    @property
    def bytes_read(self) -> int:
        """How far into the file the newest iteration has come."""
        if self._file is None:
            return 0
        return self.size_bytes if self._file.closed else self._file.tell()

    def __iter__(self) -> Iterator[CapturedFrame]:
        self.crc_errors = Counter()
        self.warnings = []
        effort = Effort(str(self.path), self.size_bytes)
        with _opened(self.path) as (self._file, content):
            if self.format == CaptureFormat.RAW:
                yield from self._raw_frames(content.read1, effort)
            else:
                yield from self._packet_frames(content.read, effort)

    def _raw_frames(self, read: Read, effort: Effort) -> Iterator[CapturedFrame]:
        parser = StreamParser()
        keys = _StreamKeys()
        stream = None
        errors_seen = unframed = 0
        for chunk in self._chunks(read):
            frames = effort.parse(parser, chunk)
            effort.count_records(len(frames))
            unframed += len(chunk) - sum(map(len, frames))
            for raw in frames:
                if type_of(raw) != FrameType.COMMAND:
                    stream = keys[idcode_of(raw)]
                    yield CapturedFrame(stream, None, raw)
            if stream and parser.crc_errors > errors_seen:
                self.crc_errors[stream] += parser.crc_errors - errors_seen
                errors_seen = parser.crc_errors
        if stream is None:
            raise CaptureError(f"{self.path} holds only command frames; record what the device sends")
        if unframed and not self.warnings:
            self.warnings.append(self._describe_unframed(unframed))

    def _describe_unframed(self, size: int) -> str:
        with _opened(self.path) as (_, content):
            program = _OTHER_CONTAINERS.get(next(_head(content))[:4])
        if program:
            return f"{self.path} is from {program}, so only whole frames were found; convert it with editcap -F pcapng"
        return f"{self.path} is truncated or damaged: {size} bytes are in no good frame"

    def _chunks(self, read: Read) -> Iterator[bytes]:
        """The last is empty."""
        with self._damage_as_warning():
            while chunk := read(_CHUNK_SIZE):
                yield chunk
        yield b""

    def _packet_frames(self, read: Read, effort: Effort) -> Iterator[CapturedFrame]:
        decoder = PacketDecoder()
        finder = FrameFinder(self.crc_errors, effort)
        found = 0
        packets = containers.pcap_packets if self.format == CaptureFormat.PCAP else containers.pcapng_packets
        with self._damage_as_warning():
            for number, (time_s, link, packet) in enumerate(packets(read)):
                segment = decoder.decode(link, packet, time_s or 0.0)
                frames = finder.add(segment, Arrival(number, time_s)) if segment else []
                effort.count_records(len(frames) or 1)
                found += len(frames)
                yield from frames
        frames = finder.finish()
        self.warnings += _losses(self.path, decoder, finder)
        if not found and not frames:
            raise self._nothing_found(finder)
        yield from frames

    def _nothing_found(self, finder: FrameFinder) -> Exception:
        if finder.refusals:
            return UnsupportedProtocolError(f"{self.path}: {min(finder.refusals)}")
        if self.warnings:
            damage = self.warnings[0].removesuffix(_REST_WAS_READ)
            remedy = "" if ";" in damage else "; copy or capture it again"
            return CaptureError(f"found no C37.118 frame: {damage}{remedy}")
        if finder.commands:
            return CaptureError(f"{self.path} holds only command frames; capture both directions")
        return CaptureError(f"{self.path} holds no C37.118 frames; capture unencrypted traffic while a PMU is sending")

    @contextmanager
    def _damage_as_warning(self) -> Iterator[None]:
        try:
            yield
        except (DamagedError, *_GZIP_ERRORS) as error:
            cause = error if isinstance(error, DamagedError) else "is truncated or damaged inside its compression"
            self.warnings.append(f"{self.path} {cause}{_REST_WAS_READ}")


class _StreamKeys(dict[int, StreamKey]):
    """The streams of a raw file, by IDCODE."""

    def __missing__(self, idcode: int) -> StreamKey:
        if len(self) >= MAX_STREAMS:
            raise TooManyStreamsError
        return self.setdefault(idcode, StreamKey(idcode))


def _losses(path: Path, decoder: PacketDecoder, finder: FrameFinder) -> Iterator[str]:
    if decoder.cut_packets:
        yield f"{path} has {decoder.cut_packets} packets cut short by the snap length; capture again with -s 0"
    elif finder.holes:
        yield f"{path} lacks TCP segments in {finder.holes} places; the frames in them are missing"
    for link in sorted(decoder.unknown_links):
        yield f"{path} has packets of link type {link}, which were skipped; capture on an Ethernet interface"
    for refusal in sorted(finder.refusals):
        yield f"{path} has a stream that was skipped: {refusal}"


@contextmanager
def _opened(path: Path) -> Iterator[tuple[io.BufferedReader, io.BufferedIOBase]]:
    """The file, and its content with any gzip undone."""
    with path.open("rb") as file:
        if file.peek(2).startswith(_GZIP_MAGIC):
            with gzip.GzipFile(fileobj=file) as content:
                yield file, content
        else:
            yield file, file


def _head(content: io.BufferedIOBase) -> Iterator[bytes]:
    left = _SNIFF_SIZE
    try:
        while left and (chunk := content.read1(left)):
            left -= len(chunk)
            yield chunk
    except _GZIP_ERRORS:
        return  # reading proper meets the same damage, and reports it


def _holds_frames(head: bytes) -> bool:
    """Other binary files pass a 16-bit CRC now and then, but not at their start, or twice with one IDCODE."""
    parser = StreamParser()
    frames = parser.feed(head) + parser.flush()
    return bool(frames) and (head.startswith(frames[0]) or len(set(map(idcode_of, frames))) < len(frames))
