"""Finds whole frames in a byte stream, however it is cut and whatever lies between them.

The rules, and their reasons:

- Only a good CRC makes a frame, since 0xAA also occurs in payloads.
- A candidate that has not all arrived is remembered, and the search goes on behind its start. Whichever candidate
  first proves good wins. So a false size holds up nothing, and a real large frame can still arrive in pieces.
- A data frame of the expected size, where a frame is due, is simply waited for: it is nearly always real, and if it
  is not, the next frame completes it.
- Each byte starts at most one candidate, which is judged once, in constant time. Memory holds one largest frame.
"""

import heapq
import re
from binascii import crc_hqx
from collections import deque

from c37118 import foreign
from c37118.errors import UnsupportedProtocolError
from c37118.fragments import SharedCrcRun
from c37118.framing import MIN_FRAME_SIZE, SYNC, FrameType
from c37118.span_crc import SpanCrc

KINDS = frozenset(frame_type << 4 | version for frame_type in FrameType for version in (1, 2))
_SYNCS = bytes(sorted(KINDS | set(filter(foreign.is_version_3, range(256)))))
_CANDIDATE = re.compile(b"\xaa[" + re.escape(_SYNCS) + b"]")
_SIZED_AT = 4  # a candidate's size is known once this many of its bytes are here
_FIRST_OTHER_KIND = FrameType.HEADER << 4  # smaller kinds are data frames


class StreamParser:
    """Bytes in, frames out. Use one per direction of a connection.

    Attributes:
        data_size: the expected size of a data frame, or None. Set it from the configuration; each good data frame
            updates it. It is only a hint: a good frame of another size is still returned.
        frames: good frames returned.
        crc_errors: frames that came where one was due and failed their CRC.
        skipped_bytes: bytes given up as part of no good frame.
    """

    def __init__(self, data_size: int | None = None) -> None:
        self.data_size = data_size
        self.frames = self.crc_errors = self.skipped_bytes = 0
        self._shared_crc = SharedCrcRun()
        self._sample, self._sample_judged = b"", 0  # the stream's first bytes, until a frame is found
        self._refusal = ""
        self._reset()

    def _reset(self) -> None:
        """Positions count from the last reset; the buffer starts at `_base`."""
        self._buffer = bytearray()
        self._crc = SpanCrc(self._buffer)
        self._base = 0
        self._settled = 0  # all before this is returned or counted as skipped
        self._searched = 0  # all candidates before this are found
        self._due = 0  # where the next frame should start
        self._failed_until = 0  # the end of the last frame counted as a CRC error
        self._by_end: list[tuple[int, int]] = []  # a heap of the unfinished candidates' (end, start)
        self._by_start: deque[tuple[int, int]] = deque()  # the same, in order of start

    def feed(self, data: bytes) -> list[bytes]:
        """Take any piece of the stream, and return the frames that it completes, each with a good CRC.

        Raises UnsupportedProtocolError, only while no frame has been found, if the stream is IEEE 1344 or version 3.
        """
        frames: list[bytes] = []
        at = self._complete_due(data, frames) if self._buffer else 0
        if not self._buffer:
            at = self._take_clean(data, at, frames)
        if at < len(data):
            self._buffer += memoryview(data)[at:]
            self._search(frames, final=False)
        self.frames += len(frames)
        if not self.frames:
            self._sample += data[: foreign.SAMPLE_SIZE - len(self._sample)]
            self._refuse_foreign(len(self._sample) >= min(2 * self._sample_judged, foreign.SAMPLE_SIZE))
        return frames

    @property
    def _is_between_frames(self) -> bool:
        """For `ClientSession`."""
        return not self._buffer

    def flush(self) -> list[bytes]:
        """End the input, or a datagram: return any frame that was still behind an unfinished one, and drop the rest.

        The parser can be fed again afterwards. Raises as `feed` does.
        """
        frames: list[bytes] = []
        if self._buffer:
            self._search(frames, final=True)
            self.frames += len(frames)
            if not self.frames:
                self._refuse_foreign(True)
        return frames

    def _complete_due(self, data: bytes, frames: list[bytes]) -> int:
        """If the buffer is just the start of the expected data frame, and `data` ends it well, return where."""
        if self.data_size is None or not self._due == self._settled == self._searched:
            return 0
        head = self._buffer[self._due - self._base :]
        rest = self.data_size - len(head)
        if self.data_size < MIN_FRAME_SIZE or not 0 < rest <= len(data):
            return 0
        frame = bytes(head + data[:rest])
        if frame[1] >= _FIRST_OTHER_KIND or int.from_bytes(frame[2:4]) != len(frame):
            return 0
        if not self._take_clean(frame, 0, frames):
            return 0
        self._reset()
        return rest

    def _take_clean(self, data: bytes, at: int, frames: list[bytes]) -> int:
        """Take good frames from `at` on without buffering them, and return where they end."""
        length = len(data)
        while length - at >= MIN_FRAME_SIZE and data[at] == SYNC and (kind := data[at + 1]) in KINDS:
            size = data[at + 2] << 8 | data[at + 3]
            if not MIN_FRAME_SIZE <= size <= length - at or crc_hqx(frame := data[at : at + size], 0xFFFF):
                break
            if kind < _FIRST_OTHER_KIND:
                self.data_size = size
            frames.append(bytes(frame))
            at += size
        return at

    def _search(self, frames: list[bytes], final: bool) -> None:
        arrived = self._base + len(self._buffer)
        finished = []
        while self._by_end and self._by_end[0][0] <= arrived:
            finished.append(heapq.heappop(self._by_end)[::-1])
        for start, end in sorted(finished):
            if start >= self._settled:
                self._judge(start, end, frames)
        self._find_candidates(arrived, frames, final)

        while self._by_start and self._by_start[0][0] <= arrived:
            self._by_start.popleft()
        needed = arrived if final else self._by_start[0][1] if self._by_start else self._searched
        self.skipped_bytes += needed - self._settled
        if final or self._due == self._settled == arrived:
            self._reset()
        else:
            self._settled = needed
            self._base += self._crc.drop(needed - 1 - self._base if needed > self._base else 0)

    def _find_candidates(self, arrived: int, frames: list[bytes], final: bool) -> None:
        buffer, base = self._buffer, self._base
        while match := _CANDIDATE.search(buffer, self._searched - base):
            at = match.start()
            self._searched = start = base + at
            if arrived - start < _SIZED_AT:
                return
            size = buffer[at + 2] << 8 | buffer[at + 3]
            end = start + size
            expected = start == self._due and size == self.data_size and buffer[at + 1] < _FIRST_OTHER_KIND
            if end > arrived and expected and not final:
                return
            self._searched += 1
            if size < MIN_FRAME_SIZE:
                continue
            if end <= arrived:
                self._judge(start, end, frames)
            else:
                heapq.heappush(self._by_end, (end, start))
                self._by_start.append((end, start))
        self._searched = max(self._searched, arrived - (buffer[-1] == SYNC))

    def _judge(self, start: int, end: int, frames: list[bytes]) -> None:
        at, until = start - self._base, end - self._base
        kind = self._buffer[at + 1]
        if self._crc.of(at, until):
            if start == self._due and start >= self._failed_until and kind in KINDS:
                self._note_bad_crc(start, end, frames)
        elif kind not in KINDS:
            self._refusal = foreign.VERSION_3
        else:
            frames.append(bytes(self._buffer[at:until]))
            if kind < _FIRST_OTHER_KIND:
                self.data_size = end - start
            self._settle(start, end)

    def _note_bad_crc(self, start: int, end: int, frames: list[bytes]) -> None:
        self.crc_errors += 1
        self._due = self._failed_until = end
        run = self._shared_crc
        if fragments := run.add(bytes(self._buffer[start - self._base : end - self._base])):
            frames += fragments
            self.crc_errors -= run.pieces
            self.skipped_bytes -= run.size - (end - start)
            self._settle(start, end)

    def _settle(self, start: int, end: int) -> None:
        self.skipped_bytes += start - self._settled
        self._settled = self._searched = self._due = end
        self._by_end.clear()
        self._by_start.clear()

    def _refuse_foreign(self, judge_sample: bool) -> None:
        if judge_sample and len(self._sample) > self._sample_judged:
            self._sample_judged = len(self._sample)
            if foreign.is_ieee_1344(self._sample):
                self._refusal = foreign.IEEE_1344
        if self._refusal:
            raise UnsupportedProtocolError(self._refusal)
