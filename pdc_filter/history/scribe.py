"""The process that writes the archive: `python -m pdc_filter.history.scribe FOLDER`, with batches on standard input.

It is a process, because a thread would take the interpreter's lock from the frame path at each read of a socket. It
also outlives a filter that is killed, for just long enough to write what that had sent.
"""

import gc
import json
import os
import pickle
import signal
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from pdc_filter.errors import PdcFilterError
from pdc_filter.history import layout
from pdc_filter.history.accountant import Accountant
from pdc_filter.history.captures import MICROSECONDS, StreamWriter
from pdc_filter.history.keeper import Keeper, Limits
from pdc_filter.history.messages import Batch, Change, Description, Report, Stream
from pdc_filter.history.summaries import Book
from pdc_filter.history.turns import await_turn

_FLUSH_S = 0.5  # with the time between batches, this is what a kill of both processes loses
_SUMMARY_S = 10.0
_AWAY_S = 5.0  # with no batch for this long, the filter was not running, or what it read was dropped
_NICENESS = 10
_GARBAGE_THRESHOLD = 200_000  # net new objects; frames wait in many small ones, which make no cycles
_ORPHANED_S = 0.25


class _Stream:
    """Its frames wait, and are then handled in a run. That is twice as quick as turning to each stream for one frame.

    Attributes:
        accountant: of its source, which its twins share; None for an output.
    """

    def __init__(self, writer: StreamWriter) -> None:
        self.writer = writer
        self.accountant: Accountant | None = None
        self.waiting: list[tuple[int, bytes]] = []

    def handle_waiting(self) -> None:
        waiting, self.waiting = self.waiting, []
        for time_us, frame in waiting:
            self.writer.add(time_us, frame)
        if self.accountant:
            for time_us, frame in waiting:
                self.accountant.add(frame, time_us / MICROSECONDS)


class Scribe:
    """Raises OSError or PdcFilterError if the folder cannot be used as an archive."""

    def __init__(self, folder: Path, report: Callable[[Report], None]) -> None:
        layout.mark(folder)
        self._folder, self._report = folder, report
        self._keeper = Keeper(folder / layout.MANIFEST, Limits(), layout.CAPTURE_PATH)
        self._book = Book()
        self._streams: dict[Stream, _Stream] = {}
        self._accountants: dict[str, Accountant] = {}  # by source
        self._clients: dict[str, dict[str, list[int]]] = {}  # still to be written
        self._handled = self._dropped = 0
        self._problem = ""
        self._now_s = self._flushed_s = self._summarised_s = 0.0

    def take(self, batch: Batch) -> None:
        self._note_running(batch.now_s)
        self._keeper.limits = batch.limits
        for item in batch.tape:
            if not isinstance(item, Change):
                self._gather(*item)
            elif item.description is None:
                self._end(item.stream)
            else:
                self._describe(item.stream, item.description)
        for output, source, block, time_s, blocks in batch.restored:
            if accountant := self._accountants.get(source):
                accountant.note_restored(output, block, time_s, blocks)
        for source, block, time_s in batch.suspects:
            if accountant := self._accountants.get(source):
                accountant.note_suspect(block, time_s)
        self._clients |= batch.clients
        if abs(self._now_s - self._flushed_s) >= _FLUSH_S:
            self._flush()

    def finish(self) -> None:
        for stream in list(self._streams):
            self._end(stream)
        self._summarised_s = 0.0
        self._flush()

    def _note_running(self, now_s: float) -> None:
        before_s, self._now_s = self._now_s, now_s
        if 0 <= now_s - before_s <= _AWAY_S:
            self._book.note_running(before_s, now_s)
        else:
            for accountant in self._accountants.values():
                accountant.excuse(before_s, now_s)

    def _gather(self, time_us: int, names: Sequence[Stream], frames: list[bytes]) -> None:
        self._handled += len(frames)
        for name, frame in zip(names, frames, strict=True):
            if stream := self._streams.get(name):
                stream.waiting.append((time_us, frame))

    def _describe(self, name: Stream, description: Description) -> None:
        if name not in self._streams:
            self._streams[name] = _Stream(StreamWriter(self._folder_of(name), self._keeper))
        stream = self._streams[name]
        stream.handle_waiting()
        stream.writer.describe(description.info, description.transport)
        if (source := description.source) is not None:
            if source not in self._accountants:
                self._accountants[source] = Accountant(source, self._book, self._now_s)
            stream.accountant = self._accountants[source]
            stream.accountant.describe(description.info.config, is_twin=name != source)

    def _folder_of(self, name: Stream) -> Path:
        if isinstance(name, str):
            return self._folder / layout.stream_folder("source", name)
        return self._folder / layout.stream_folder("output", *name)

    def _end(self, name: Stream) -> None:
        if (stream := self._streams.pop(name, None)) is None:
            return
        stream.handle_waiting()
        stream.writer.close()
        self._collect(stream.writer)
        accountant = stream.accountant
        if accountant and all(other.accountant is not accountant for other in self._streams.values()):
            accountant.finish(self._now_s)
            accountant.advance(self._now_s)
            del self._accountants[accountant.source]

    def _flush(self) -> None:
        self._flushed_s = self._now_s
        largest_bytes = self._keeper.limits.file_bytes(len(self._streams))
        for stream in self._streams.values():
            stream.handle_waiting()
            stream.writer.flush(self._now_s, largest_bytes)
            self._collect(stream.writer)
        for step in self._prune, self._write_clients, self._summarise:
            try:
                step()
            except OSError as error:
                self._problem = self._problem or str(error)
        self._report(Report(self._handled, self._dropped, self._keeper.size_bytes, self._problem))
        self._problem = ""

    def _collect(self, writer: StreamWriter) -> None:
        if writer.dropped:
            self._dropped += writer.dropped
            self._problem, writer.dropped = str(writer.error), 0

    def _prune(self) -> None:
        self._keeper.prune(self._now_s)
        if self._keeper.refusal:
            raise OSError(f"an old capture cannot be deleted: {self._keeper.refusal}")

    def _write_clients(self) -> None:
        for output, marks in list(self._clients.items()):
            layout.replace_file(self._folder_of((output,)) / layout.CLIENTS, json.dumps(marks).encode())
            del self._clients[output]

    def _summarise(self) -> None:
        if abs(self._now_s - self._summarised_s) >= _SUMMARY_S:
            self._summarised_s = self._now_s
            for accountant in self._accountants.values():
                accountant.advance(self._now_s)
            self._book.save(self._folder, self._now_s)


def _batches(pipe: BinaryIO) -> Iterator[Batch]:
    """Until the filter closes the pipe or dies, perhaps in the middle of one."""
    with suppress(EOFError, pickle.UnpicklingError):
        while True:
            yield pickle.load(pipe)


def _say(report: Report) -> None:
    with suppress(OSError):  # the filter has died
        os.write(sys.stdout.fileno(), json.dumps(report).encode() + b"\n")


def _give_way() -> None:
    """Run only when the filter does not want the processor. With niceness alone, a frame may wait its turn."""
    with suppress(OSError):
        if sys.platform == "linux":
            os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
        elif sys.platform != "win32":  # there, it is started with a low priority
            os.nice(_NICENESS)


def main(folder: Path) -> int:
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):  # they are for the filter, which then ends the input
        if number := getattr(signal, name, None):
            signal.signal(number, signal.SIG_IGN)
    gc.set_threshold(_GARBAGE_THRESHOLD)
    _give_way()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        await_turn(folder)
        scribe = Scribe(folder, _say)
    except (OSError, PdcFilterError) as error:
        _say(Report(problem=str(error)))
        return 1
    for batch in _batches(sys.stdin.buffer):
        scribe.take(batch)
        if batch.is_last:
            break
    else:  # whoever killed the filter may be removing the folder too, and it must not come back
        time.sleep(_ORPHANED_S)
        if not layout.is_archive(folder):
            return 1
    scribe.finish()
    return 0


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
