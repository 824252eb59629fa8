"""Serves recorded frames as a PMU would: on their own schedule, and for ever if asked."""

import asyncio
import signal
from collections.abc import Callable, Coroutine, Iterable, Iterator
from dataclasses import replace
from typing import Any

from c37118 import ConfigFrame, Schedule, StreamInfo
from c37118.aio import Server
from c37118.framing import idcode_of, seal, set_idcode, set_time, time_of

Recorded = ConfigFrame | bytes
Cue = tuple[float, Recorded]

LONGEST_PAUSE_S = 5.0  # a longer hole is taken for a clock jump; clients would give up on the link
_STRAGGLERS = 3  # more frames than this that do not advance mean that the clock went back
_BATCH_FRAMES = 32  # how many overdue frames leave between looks at the clients' queues
_BACKLOG_BYTES = 1 << 20  # well below the size at which a server drops a client
_BACKLOG_POLL_S = 0.01


class _Pace:
    """Turns timestamps into seconds from the start, which never go back and never leap."""

    def __init__(self) -> None:
        self.at_s = 0.0
        self._newest_s: float | None = None
        self._stragglers = 0

    def advance(self, stamp_s: float, period_s: float) -> float:
        step_s = 0.0 if self._newest_s is None else stamp_s - self._newest_s
        self._stragglers = self._stragglers + 1 if step_s <= 0 and self._newest_s is not None else 0
        if abs(step_s) > max(LONGEST_PAUSE_S, _STRAGGLERS * period_s) or self._stragglers > _STRAGGLERS:
            step_s = period_s
        elif self._stragglers:
            return self.at_s
        self._newest_s = stamp_s
        self.at_s += step_s
        return self.at_s


def cues(read: Callable[[], Iterable[Recorded]], *, loop: bool = False, idcode: int | None = None) -> Iterator[Cue]:
    """Each frame with the seconds from the start at which it is due, by its own timestamp.

    Args:
        read: gives a configuration and then data frames, afresh for each pass.
        loop: go round for ever. Each pass is restamped to start one slot after the last ended.
        idcode: replaces the recording's.
    """
    pace, shift_s = _Pace(), 0.0
    while True:
        first_s, last_s, began_s = None, 0.0, 0.0
        for frame in read():
            if isinstance(frame, ConfigFrame):
                schedule = frame.config.schedule
                yield pace.at_s, frame if idcode is None else replace(frame, idcode=idcode)
                continue
            frame = relabelled(frame, schedule, round(shift_s * schedule.rate), idcode)
            soc, fracsec, _ = time_of(frame)
            last_s = soc + fracsec / schedule.time_base
            at_s = pace.advance(last_s, 1 / schedule.rate)
            if first_s is None:
                first_s, began_s = last_s, at_s
            yield at_s, frame
        if not loop or first_s is None:
            return
        shift_s += (round(max(last_s - first_s, pace.at_s - began_s) * schedule.rate) + 1) / schedule.rate


def relabelled(frame: bytes, schedule: Schedule, slots: int, idcode: int | None = None) -> bytes:
    """A data frame stamped this many slots later, and perhaps with another IDCODE."""
    if not slots and idcode in (None, idcode_of(frame)):
        return frame
    patched = bytearray(frame)
    if idcode is not None:
        set_idcode(patched, idcode)
    if slots:
        soc, fracsec, quality = time_of(frame)
        slot, offset = schedule.locate(soc, fracsec)
        on_schedule = schedule.stamp(slot) == (soc, fracsec)
        set_time(patched, *schedule.stamp(slot + slots, 0.0 if on_schedule else offset), quality)
    return seal(patched)


class Player:
    """Sends cues through a started server, from when a client first turns data on. It goes on if that client leaves.

    Args:
        speed: how many times faster than recorded; infinity is as fast as the quickest client reads.
        on_send: called with each data frame just before it is written.
    """

    def __init__(self, server: Server, speed: float = 1.0, on_send: Callable[[bytes], None] | None = None) -> None:
        self.frames = 0
        self._server, self._speed, self._on_send = server, speed, on_send

    async def play(self, cues: Iterable[Cue]) -> None:
        loop, began = asyncio.get_running_loop(), None
        for at_s, frame in cues:
            if isinstance(frame, ConfigFrame):
                self._server.set_config(StreamInfo.from_frame(frame))
                if began is None:
                    await self._server.wait_for_client()
                    began = loop.time()
                continue
            if began is not None and (early_s := began + at_s / self._speed - loop.time()) > 0:
                await asyncio.sleep(early_s)
            elif not self.frames % _BATCH_FRAMES:
                await self._let_clients_catch_up()
            if self._on_send:
                self._on_send(frame)
            self._server.send(frame)
            self.frames += 1
            await asyncio.sleep(0)  # commands and signals get their turn, however far behind we are

    async def _let_clients_catch_up(self) -> None:
        """Wait for the quickest only, so that a stalled client holds up no other."""
        while min((c.queued_bytes for c in self._server.clients if c.streaming), default=0) > _BACKLOG_BYTES:
            await asyncio.sleep(_BACKLOG_POLL_S)


def run_until_stopped(work: Coroutine[Any, Any, None]) -> bool:
    """Run `work` in a new event loop. SIGINT or SIGTERM cancels it; returns whether it ran to its end instead."""

    async def guarded() -> bool:
        loop, task = asyncio.get_running_loop(), asyncio.create_task(work)
        numbers = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGBREAK") if hasattr(signal, name)]
        before = [signal.signal(number, lambda *_: loop.call_soon_threadsafe(task.cancel)) for number in numbers]
        try:
            await asyncio.wait([task])
        finally:
            for number, handler in zip(numbers, before, strict=True):
                signal.signal(number, handler)
        return not task.cancelled() and task.result() is None

    return asyncio.run(guarded())
