"""Takes notices on the event loop and writes them on a thread, so that no disk can stop the stream."""

import threading
import time
from collections import deque
from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import structlog

from pdc_filter.conditioning.notices import Bundle, Corrected, Late, Notice, Stray, Substitution, Substitutions
from pdc_filter.service.journal import records
from pdc_filter.service.journal.corrections import Rounding, of_corrections
from pdc_filter.service.journal.files import Folder, encode
from pdc_filter.service.journal.records import OutputFacts, Record

QUEUE_BYTES = 32 << 20

_INTERVAL_S = 0.1  # waking per record would have the thread compete with every repaired frame
_STOP_WAIT_S = 3.0
_ROUNDING_INTERVAL_S = 1.0  # the more blocks that a record has, the better they compress
_BYTES_PER_FRAME_BYTE = 8  # a notice holds the frame, the original, and their values as doubles
_BYTES_PER_NOTICE = 1500

_log = structlog.get_logger()


def _let_others_run() -> None:
    """Python would otherwise let this thread hold the event loop up for 5 ms at a time."""
    time.sleep(0)


def _of_output(facts: OutputFacts) -> Record:
    corrections = of_corrections(facts.frame)
    return records.of_output(facts) | ({"corrections": corrections} if corrections else {})


class Journal:
    """An observer that records substitutions, late frames and strays. Each counter is written by one thread only."""

    def __init__(self, folder: Path, max_bytes: int, queue_bytes: int = QUEUE_BYTES) -> None:
        self._path, self._folder, self._queue_bytes = folder, Folder(folder, max_bytes), queue_bytes
        self._queue: deque[tuple[int, Callable[[], Record | None]]] = deque()
        self._outputs: dict[str, OutputFacts] = {}
        self._bytes_in = self._bytes_out = self._overflowed = self._unwritten = self._drops_recorded = 0
        self._abandoned = 0
        self._described: dict[str, Record] = {}  # by output, the newest that has been written
        self._rounding = Rounding()
        self._rounding_at = 0.0
        self._failing = False
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._work, name="journal", daemon=True)

    @property
    def drops(self) -> int:
        """Records lost because the queue was full, or the disk had not taken them by the stop."""
        return self._overflowed + self._unwritten + self._abandoned

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        """Write what is queued. This blocks, but if the disk hangs it gives up, and says what that has cost."""
        self._stopping.set()
        self._thread.join(_STOP_WAIT_S)
        is_stalled = self._thread.is_alive()
        self._abandoned = len(self._queue)
        self._queue = deque()  # a thread that wakes later must not write among a successor's records
        if self._abandoned:
            cause = "too slow" if is_stalled else "still failing"
            _log.error(f"the journal lost records, as its disk was {cause} at the stop", records=self._abandoned)
        elif is_stalled:
            _log.error("the journal's disk has stalled; its newest records are not synced, and may be lost")

    def describe(self, facts: OutputFacts) -> None:
        """An output's configuration is known, or has changed."""
        self._outputs[facts.plan.name] = facts
        self._put(0, partial(_of_output, facts))

    def received(self, source: str, raw: bytes) -> None:
        """Only what changes a frame is recorded."""

    def notify(self, notice: Notice | Bundle) -> None:
        for single in notice if isinstance(notice, Substitutions) else (notice,):
            self._record(single)

    def _record(self, notice: Notice | Bundle) -> None:
        if isinstance(notice, Substitution):
            config = self._outputs[notice.output].frame.config
            size = notice.stream.layout.size * _BYTES_PER_FRAME_BYTE + len(notice.frame)
            self._put(size, partial(records.of_substitution, notice, config, _let_others_run))
        elif isinstance(notice, Late):
            self._put(len(notice.frame), partial(records.of_late, notice))
        elif isinstance(notice, Stray):
            self._put(len(notice.frame), partial(records.of_stray, notice, datetime.now(UTC)))
        elif isinstance(notice, Corrected):
            self._put(2 * sum(map(len, notice.sent)), partial(self._rounding.add, notice))

    def _put(self, size: int, make: Callable[[], Record | None]) -> None:
        """A description, whose `size` is 0, has room beyond the rest, since the records after it depend on it."""
        room = self._queue_bytes if size else 2 * self._queue_bytes
        size += _BYTES_PER_NOTICE
        if self._bytes_in - self._bytes_out + size > room:
            self._overflowed += 1
        else:
            self._bytes_in += size
            self._queue.append((size, make))

    def _work(self) -> None:
        while not self._stopping.wait(_INTERVAL_S):
            self._drain()
        self._drain()
        self._folder.close()

    def _drain(self) -> None:
        """A record that the disk refuses stays at the head of the queue, for the next try."""
        queue = self._queue
        try:
            for _ in range(len(queue)):
                if queue is not self._queue:
                    return
                size, make = queue[0]
                self._write(make)
                queue.popleft()
                self._bytes_out += size
            if self._stopping.is_set() or time.monotonic() >= self._rounding_at:
                self._rounding_at = time.monotonic() + _ROUNDING_INTERVAL_S
                self._write_rounding()
            if dropped := self.drops - self._drops_recorded:
                self._write(partial(records.of_drop, dropped))
                self._drops_recorded += dropped
                _log.warning("the journal dropped records because its disk was full or slow", records=dropped)
            self._folder.sync()
        except OSError as error:
            self._complain(error)

    def _write_rounding(self) -> None:
        """What the disk refuses is dropped, since those frames can still be restored to within rounding."""
        for record in self._rounding.records(_let_others_run):
            try:
                self._write(record.copy)
            except OSError as error:
                self._unwritten += 1
                self._complain(error)

    def _write(self, make: Callable[[], Record | None]) -> None:
        """Raises OSError. Any other fault is the record's own, so trying again would only hold up the rest."""
        try:
            if (record := make()) is None:
                return
            self._folder.append(encode(record), self._described.values())
            if record["kind"] == "output":
                self._described[record["output"]] = record
        except OSError:
            raise
        except Exception as error:
            self._unwritten += 1
            self._complain(error)
        else:
            self._failing = False

    def _complain(self, error: Exception) -> None:
        if not self._failing:
            _log.error("cannot write the journal; the stream goes on", folder=str(self._path), cause=str(error))
        self._failing = True
