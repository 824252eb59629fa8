"""The filter's side of the archive: it only lists what happens, and pipes that to the process in `history.scribe`.

Nothing here waits for the scribe or its disk. What the scribe has no room for is dropped and counted.
"""

import asyncio
import json
import os
import pickle
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import structlog

from c37118.framing import MAX_FRAME_SIZE
from pdc_filter.conditioning.notices import Bundle, Detection, Gaps, Notice
from pdc_filter.history.keeper import Limits
from pdc_filter.history.messages import Batch, Change, Description, Frames, Report, Restored, Stream
from pdc_filter.recovery.detection import Cause
from pdc_filter.service.monitor import ArchiveStatus

QUEUE_BYTES = 32 << 20

_BATCH_S = 0.05  # a kill of the filter loses this much, and a longer batch would hold up a frame while it is pickled
_PIPE_BYTES = 1 << 20  # the most that Linux gives any user
_RESTART_S = 5.0
_STOP_WAIT_S = 4.0
_STALLED_S = 5.0

_log = structlog.get_logger()


class Archiver:
    """Call `start` before anything else. A stream's frames are kept from its first description on.

    Attributes:
        limits: may be changed at any time.
    """

    def __init__(self, folder: Path, limits: Limits) -> None:
        self.folder, self.limits = folder, limits
        self._loop = asyncio.get_running_loop()
        self._described: dict[Stream, Description | None] = {}
        self._tape: list[Frames | Change] = []
        self._taped = 0  # data frames on it
        self._restored: list[Restored] = []
        self._suspects: list[tuple[str, int, float]] = []
        self._clients: dict[str, dict[str, list[int]]] = {}
        self._epoch_s = time.time() - self._loop.time()
        self._scribe: asyncio.subprocess.Process | None = None
        self._report = Report()  # the newest of this scribe's
        self._reported_at = self._loop.time()
        self._sent = 0  # data frames, to this scribe
        self._dropped = 0  # other than by this scribe
        self._problem: str | None = None
        self._is_stopping = False

    async def start(self) -> None:
        await self._spawn()
        self._supervisor = asyncio.create_task(self._supervise())
        self._timer = self._loop.call_later(_BATCH_S, self._tick)

    async def stop(self) -> None:
        """Have everything written. If the disk hangs, it gives up, and says what that has cost."""
        self._is_stopping = True
        self._timer.cancel()
        self._send(is_last=True)
        if scribe := self._scribe:
            await asyncio.wait([self._supervisor], timeout=_STOP_WAIT_S)
        self._supervisor.cancel()
        if scribe and scribe.returncode is None:
            with suppress(ProcessLookupError):
                scribe.kill()
            frames = self._write_off()
            _log.error("the archive lost frames, as its disk was too slow at the stop", frames=frames)

    def status(self) -> ArchiveStatus:
        return ArchiveStatus(self._dropped + self._report.dropped, self._report.size_bytes, self._problem)

    # What to keep.

    def describe(self, stream: Stream, description: Description | None, _now: float = 0.0) -> None:
        """Say what a stream's frames carry from here on or, with None, that it has ended."""
        if description and description.info.config.data_frame_size > MAX_FRAME_SIZE:
            _log.error("a stream is too wide for the archive's C37.118 frames; split it to keep it", stream=stream)
            description = None
        if self._described.get(stream) != description:
            self._described[stream] = description
            self._tape.append(Change(stream, description))

    def received(self, links: list[str], frames: list[bytes], at: float) -> None:
        """`at` is by the loop's clock. The lists are kept."""
        self._tape.append((int((at + self._epoch_s) * 1e6), links, frames))
        self._taped += len(frames)

    def sent(self, output: str, time_us: int, frame: bytes) -> None:
        streams: list[Stream] = [(output,)]
        self._tape.append((time_us, streams, [frame]))
        self._taped += 1

    def remember_clients(self, output: str, marks: dict[str, list[int]]) -> None:
        self._clients[output] = marks

    def notify(self, notice: Notice | Bundle) -> None:
        if isinstance(notice, Gaps):
            filled = (gap for gap in notice if gap.estimated)
            self._restored += (Restored(g.output, g.source, g.block, g.time_s, g.estimated) for g in filled)
        elif isinstance(notice, Detection) and notice.cause != Cause.EVENT:
            self._suspects += ((source, block, notice.time_s) for source, block in notice.blocks)

    # The pipe.

    def _tick(self) -> None:
        self._timer = self._loop.call_later(_BATCH_S, self._tick)
        self._epoch_s = time.time() - self._loop.time()
        self._send(is_last=False)

    def _send(self, is_last: bool) -> None:
        pipe = self._scribe.stdin if self._scribe else None
        if pipe is None or pipe.is_closing():
            self._drop_tape()
            return
        if pipe.transport.get_write_buffer_size() > QUEUE_BYTES and not is_last:
            self._complain("its disk has stalled or is too slow", self._drop_tape())
            return
        if self._loop.time() - self._reported_at > _STALLED_S and pipe.transport.get_write_buffer_size():
            self._complain("its disk has stalled or is too slow", 0)
        facts = self._tape, self._restored, self._suspects, self._clients
        pipe.write(pickle.dumps(Batch(time.time(), self.limits, *facts, is_last)))
        self._sent += self._taped
        self._tape, self._taped, self._restored, self._suspects, self._clients = [], 0, [], [], {}

    def _drop_tape(self) -> int:
        """Keep only what the next frames need. Returns how many data frames are lost."""
        frames, newest = self._taped, {item.stream: item for item in self._tape if isinstance(item, Change)}
        self._tape, self._taped, self._restored, self._suspects = [*newest.values()], 0, [], []
        self._dropped += frames
        return frames

    # The scribe.

    async def _spawn(self) -> None:
        command = sys.executable, "-P", "-m", "pdc_filter.history.scribe", str(self.folder)
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
        apart: dict[str, Any] = {"process_group": 0}  # from the terminal's Ctrl-C
        if sys.platform == "win32":
            apart = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.BELOW_NORMAL_PRIORITY_CLASS}
        pipe = asyncio.subprocess.PIPE
        try:
            scribe = await asyncio.create_subprocess_exec(*command, stdin=pipe, stdout=pipe, env=environment, **apart)
        except OSError as error:
            self._complain(f"its writer cannot be started: {error}", 0)
            return
        if sys.platform == "linux" and scribe.stdin:
            import fcntl

            with suppress(OSError):
                fcntl.fcntl(scribe.stdin.get_extra_info("pipe"), fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
        self._drop_tape()
        self._tape = [Change(*described) for described in self._described.items()]
        self._scribe, self._reported_at = scribe, self._loop.time()

    async def _supervise(self) -> None:
        while True:
            if scribe := self._scribe:
                assert scribe.stdin is not None
                assert scribe.stdout is not None
                async for line in scribe.stdout:
                    self._take(Report(*json.loads(line)))
                status = await scribe.wait()
                scribe.stdin.close()
                problem, frames = self._report.problem, self._write_off()
                if frames or not self._is_stopping:
                    self._complain(problem or f"its writer ended with status {status}", frames)
            if self._is_stopping:
                return
            await asyncio.sleep(_RESTART_S)
            await self._spawn()

    def _take(self, report: Report) -> None:
        dropped, is_writing = report.dropped - self._report.dropped, report.handled > self._report.handled
        self._report, self._reported_at = report, self._loop.time()
        if report.problem:
            self._complain(report.problem, dropped)
        elif self._problem and is_writing:
            self._problem = None
            _log.info("the archive is being written again", frames_lost=self.status().drops)

    def _write_off(self) -> int:
        """The scribe has gone. Returns how many frames it was sent and never accounted for."""
        frames = self._sent - self._report.handled
        self._dropped += frames + self._report.dropped
        self._scribe, self._sent, self._report = None, 0, Report(size_bytes=self._report.size_bytes)
        return frames

    def _complain(self, cause: str, frames: int) -> None:
        if frames or self._problem is None:
            facts = {"folder": str(self.folder), "cause": cause, "frames_lost": self.status().drops}
            _log.error("cannot write the archive; the stream goes on", **facts)
        self._problem = cause
