"""Runs a session's work in short turns, between which the loop serves everything else."""

import asyncio
import time
from collections.abc import Callable

_TURN_S = 0.002


class Turns:
    """`step` does a little, and returns whether there is more. `after` is called at the end of each turn."""

    def __init__(self, step: Callable[[], bool], after: Callable[[], None]) -> None:
        self._step, self._after = step, after
        self._next: asyncio.Handle | None = None
        self._is_closed = False

    def run(self) -> None:
        """Take a turn now, unless one is already on its way."""
        if self._next is None:
            self._take()

    def close(self) -> None:
        self._is_closed = True

    def _take(self) -> None:
        self._next = None
        until = time.perf_counter() + _TURN_S
        while not self._is_closed and self._step():
            if time.perf_counter() > until:
                # A timer runs after the reads of the loop's next turn, where `call_soon` would run before them.
                self._next = asyncio.get_running_loop().call_later(0, self._take)
                break
        if not self._is_closed:
            self._after()
