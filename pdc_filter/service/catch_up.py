"""Gives a client that turns data on what it missed, and then the live stream.

A frame's place is the time at which it left, in microseconds. That is in order whatever the timestamps do, and the
archive has it too. The rules, and their reasons:

- A client has a new port each time, so it is known by its host. Each connection that ends leaves that host a *mark*:
  the last frame that TCP had acknowledged.
- A new connection starts a little before the oldest of its host's marks, those of its open connections included: one of
  them may be the same consumer's, and dead. It uses up the newest, so a second consumer there still finds an older one.
- A connection that is cut leaves an earlier mark, since its host had acknowledged more than its program had read.
- One that only turns data off and on carries on from the very next frame.
"""

import asyncio
import concurrent.futures
import threading
import time
from bisect import bisect_right
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterator
from dataclasses import dataclass, field
from operator import itemgetter
from pathlib import Path

import structlog

from c37118 import StreamInfo
from c37118.aio.feeds import Feed
from pdc_filter.history.captures import MICROSECONDS, read_back

Sent = tuple[int, bytes, StreamInfo]
"""When a data frame left, the frame, and its description."""

Marks = dict[str, list[int]]
"""By host."""

MEMORY_BYTES = 64 << 20
OVERLAP_S = 3.0  # for what a consumer had read and not yet stored
SPEED = 100  # times real time

_BYTES_PER_FRAME = 150  # what Python spends on keeping one
_UNREAD_BYTES = 1 << 20  # what a host may have acknowledged for a program that had stopped reading
_SAMPLE_S = 0.25
_STEP_S = 0.005
_STEP_BYTES = 64 << 10
_READ_FRAMES = 2000
_READ_BYTES = 1 << 20
_READ_WITHIN_S = 10.0
_STALLED_S = 60.0
_MOST_HOSTS = 256
_MOST_MARKS = 8  # for one host

_log = structlog.get_logger()


def now_us() -> int:
    return time.time_ns() // 1000


@dataclass(eq=False)
class _Client:
    """Times are places of frames.

    Attributes:
        began_us: its first frame came after this.
        taken_us: its host has acknowledged everything up to this.
        written_us: it has been written everything up to this; None while it gets the live stream.
        checkpoints: how many bytes it had been written at some earlier moments, and up to which frame.
    """

    feed: Feed
    began_us: int
    taken_us: int
    written_us: int | None
    checkpoints: deque[tuple[int, int]] = field(default_factory=deque)
    task: asyncio.Task[None] | None = None


class CatchUp:
    """For one output. `marks` are from an earlier run.

    Attributes:
        keep_s: how far back a client is served.
        archived: the folder of this output's captures, if it has one.
        on_marks: is told of them whenever they change.
    """

    def __init__(self, output: str, keep_s: float, marks: Marks) -> None:
        self.keep_s = keep_s
        self.archived: Path | None = None
        self.on_marks: Callable[[Marks], None] | None = None
        self._output = output
        self._recent: list[Sent] = []
        self._recent_bytes = 0
        self._recent_after_us = self._newest_us = now_us()  # what left after the first of these is in `_recent`
        self._left = marks  # by connections that have ended
        self._told: Marks = {}
        self._clients: dict[Feed, _Client] = {}
        self._loop = asyncio.get_running_loop()
        self._timer = self._loop.call_later(_SAMPLE_S, self._tick)

    def add(self, time_us: int, frame: bytes, info: StreamInfo) -> None:
        """A frame has left, later than any before it."""
        self._recent.append((time_us, frame, info))
        self._recent_bytes += len(frame) + _BYTES_PER_FRAME
        self._newest_us = time_us

    def adopt(self, feed: Feed) -> None:
        """Follow a client that is already getting the live stream."""
        if feed not in self._clients:
            self._clients[feed] = _Client(feed, self._newest_us, self._newest_us, None)

    def switched(self, feed: Feed) -> None:
        """A client has turned data on or off, or has gone."""
        client = self._clients.get(feed)
        if client and not feed.is_on:
            self._pause(client)
        self._sample()
        if feed.is_on:
            client = client or self._clients.setdefault(feed, self._admit(feed))
            client.task = asyncio.create_task(self._serve(client))
            feed.hold()

    def close(self) -> None:
        """Clients that are catching up go straight to the live stream."""
        self._timer.cancel()
        for client in list(self._clients.values()):
            if client.task:
                self._pause(client)
        self._sample()

    def _admit(self, feed: Feed) -> _Client:
        oldest_us = self._oldest_us()
        left = sorted(self._left.get(feed.host, ()))
        open_marks = [client.taken_us for client in self._clients.values() if client.feed.host == feed.host]
        taken_us = max(min(left + open_marks, default=oldest_us), oldest_us)
        self._left[feed.host] = [mark for mark in left[:-1] if mark > oldest_us]
        return _Client(feed, taken_us, taken_us, taken_us - round(OVERLAP_S * MICROSECONDS))

    def _pause(self, client: _Client) -> None:
        if client.written_us is None:
            client.written_us = self._newest_us
        if task := client.task:
            client.task = None
            task.cancel()
            client.feed.release()

    def _oldest_us(self) -> int:
        return now_us() - round(self.keep_s * MICROSECONDS)

    # Sending.

    async def _serve(self, client: _Client) -> None:
        assert client.written_us is not None
        client.written_us = max(client.written_us, self._oldest_us())
        behind_s = (now_us() - client.written_us) / MICROSECONDS
        facts = {"output": self._output, "client": client.feed.name}
        _log.info("a client is catching up", **facts, seconds=round(behind_s, 1))
        described = None
        try:
            async for run in self._missed(client):
                described = await self._write(client, run, described)
        except Exception:
            _log.error("catching up failed; this is a bug, and the client gets the live stream", exc_info=True, **facts)
        client.written_us = client.task = None
        client.feed.release()
        _log.info("a client has caught up", **facts)

    async def _missed(self, client: _Client) -> AsyncIterator[list[Sent]]:
        """Runs of the frames after the last that it was written, until there is none, with no pause after that."""
        is_first = True
        while True:
            assert client.written_us is not None
            if client.written_us < self._recent_after_us:
                before_us = client.written_us
                async for run in self._archived_after(before_us):
                    yield run
                    if client.written_us >= self._recent_after_us:
                        break
                if before_us < client.written_us < self._recent_after_us:
                    continue  # more captures may have been begun meanwhile
                if client.written_us == before_us and not is_first:
                    facts = {"output": self._output, "client": client.feed.name}
                    _log.warning("a client catches up too slowly, and misses frames that are no longer kept", **facts)
            is_first = False
            at = bisect_right(self._recent, client.written_us, key=itemgetter(0))
            client.written_us = max(client.written_us, self._recent_after_us)
            if at == len(self._recent):
                return
            yield self._recent[at : at + _READ_FRAMES]

    async def _archived_after(self, after_us: int) -> AsyncIterator[list[Sent]]:
        """The disk is read on a thread. If it hangs, the client goes without."""
        if self.archived is None:
            return
        frames = read_back(self.archived, after_us)
        try:
            while run := await asyncio.wait_for(_read_apart(frames), _READ_WITHIN_S):
                yield run
        except OSError as error:
            cause = str(error) or "it does not answer"
            _log.warning("cannot read the archive for a client that is catching up", output=self._output, cause=cause)

    async def _write(self, client: _Client, run: list[Sent], described: StreamInfo | None) -> StreamInfo | None:
        """In short steps, and no faster than the client takes them. Returns the description that it has then."""
        feed, step_bytes, step_s = client.feed, 0, 0.0
        for time_us, frame, info in run:
            if step_bytes >= _STEP_BYTES or step_s >= _STEP_S:
                await asyncio.sleep(max(step_s, _STEP_S))
                step_bytes, step_s = 0, 0.0
            waited_s = 0.0
            while feed.connection.queued_bytes():
                if waited_s > _STALLED_S:
                    feed.cut("it stopped reading while it was catching up")  # which cancels this task
                pause_s = min(_STEP_S + waited_s / 4, _SAMPLE_S)
                await asyncio.sleep(pause_s)
                waited_s += pause_s
            if info.idcode == feed.idcode:  # or it is another stream, from before a change of the settings
                if info is not described:
                    feed.describe(described := info)
                feed.connection.write(frame)
            client.written_us = time_us
            step_bytes += len(frame)
            step_s += _period_s(info) / SPEED
        if run[-1][0] < self._newest_us:
            await asyncio.sleep(step_s)
        return described

    # What each host has taken.

    def _tick(self) -> None:
        self._timer = self._loop.call_later(_SAMPLE_S, self._tick)
        self._sample()
        self._trim()

    def _sample(self) -> None:
        for client in list(self._clients.values()):
            if client.feed.is_open:
                self._note_acknowledged(client)
            else:
                self._note_end(client)
        marks = {host: left.copy() for host, left in self._left.items() if left}
        for client in self._clients.values():
            marks.setdefault(client.feed.host, []).append(client.taken_us)
        if self.on_marks and marks != self._told:
            self._told = marks
            self.on_marks(marks)

    def _note_acknowledged(self, client: _Client) -> None:
        connection, checkpoints = client.feed.connection, client.checkpoints
        if not checkpoints or checkpoints[-1][0] < connection.written_bytes:
            written_us = self._newest_us if client.written_us is None else client.written_us
            checkpoints.append((connection.written_bytes, written_us))
        taken_bytes = connection.written_bytes - connection.unacknowledged_bytes()
        while checkpoints and checkpoints[0][0] <= taken_bytes:
            client.taken_us = max(client.taken_us, checkpoints.popleft()[1])

    def _note_end(self, client: _Client) -> None:
        del self._clients[client.feed]
        mark_us = client.taken_us
        if client.feed.connection.was_cut and self._recent:
            _, frame, info = self._recent[-1]
            mark_us = max(mark_us - round(_UNREAD_BYTES / len(frame) * _period_s(info) * MICROSECONDS), client.began_us)
        marks = sorted([*self._left.pop(client.feed.host, ()), mark_us])
        self._left[client.feed.host] = marks[:_MOST_MARKS]
        if len(self._left) > _MOST_HOSTS:
            del self._left[next(iter(self._left))]

    def _trim(self) -> None:
        oldest_us, count = self._oldest_us() - round(OVERLAP_S * MICROSECONDS), 0
        for time_us, frame, _ in self._recent:
            if time_us > oldest_us and self._recent_bytes <= MEMORY_BYTES:
                break
            self._recent_bytes -= len(frame) + _BYTES_PER_FRAME
            self._recent_after_us = time_us
            count += 1
        del self._recent[:count]


def _read_apart(frames: Iterator[Sent]) -> asyncio.Future[list[Sent]]:
    """On a thread that nothing waits for. A hung disk would otherwise use up the pool that reloads and stops need."""
    result: concurrent.futures.Future[list[Sent]] = concurrent.futures.Future()
    result.set_running_or_notify_cancel()

    def read() -> None:
        try:
            result.set_result(_next_run(frames))
        except Exception as error:
            result.set_exception(error)

    threading.Thread(target=read, name="catch-up", daemon=True).start()
    return asyncio.wrap_future(result)


def _next_run(frames: Iterator[Sent]) -> list[Sent]:
    run, size_bytes = [], 0
    for sent in frames:
        run.append(sent)
        size_bytes += len(sent[1])
        if len(run) >= _READ_FRAMES or size_bytes >= _READ_BYTES:
            break
    return run


def _period_s(info: StreamInfo) -> float:
    """Of a slow stream, it counts as a second."""
    return 1 / max(info.config.data_rate, 1)
