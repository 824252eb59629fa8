"""Share the event loop with the frame path: work in short slices, and do each piece of work once for all who ask.

A thread would be worse. It keeps the interpreter's lock for 5 ms at a time while a frame waits.
"""

import asyncio
import json
import time
from collections.abc import Awaitable, Callable, Hashable, Iterable, Mapping
from itertools import islice
from typing import Any, TypeVar

T = TypeVar("T")

_SLICE_S = 0.0002  # a frame that arrives during a slice waits for the rest of it
_ITEMS_PER_PIECE = 16  # about a slice's worth of rows
_NUMBERS_PER_PIECE = 200
_MAX_ANSWERS = 64
_encode = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode


async def give_way() -> None:
    """Let waiting frames go first. A timer runs after the loop's reads, where `sleep(0)` would resume before them."""
    await asyncio.sleep(1e-9)


async def paced(steps: Iterable[T]) -> list[T]:
    """Run a generator to its end, letting the loop turn between slices. Each step must be short."""
    results, until = [], time.perf_counter() + _SLICE_S
    for result in steps:
        results.append(result)
        if time.perf_counter() > until:
            await give_way()
            until = time.perf_counter() + _SLICE_S
    return results


async def paced_json(document: Mapping[str, Any]) -> bytes:
    """Encode a document whose long parts are at its top level: lists of numbers, and generators of rows."""
    return "".join(await paced(_pieces(document))).encode()


def _pieces(document: Mapping[str, Any]) -> Iterable[str]:
    for number, (key, value) in enumerate(document.items()):
        yield ("," if number else "{") + _encode(key) + ":"
        if isinstance(value, str | dict) or not isinstance(value, Iterable):
            yield _encode(value)
            continue
        is_numbers = isinstance(value, list | tuple)
        items, opening = iter(value), "["
        while piece := list(islice(items, _NUMBERS_PER_PIECE if is_numbers else _ITEMS_PER_PIECE)):
            yield opening + _encode(piece)[1:-1]
            opening = ","
        yield "[]" if opening == "[" else "]"
    yield "}"


class Answers:
    """Recent response bodies. Only one is built at a time, so slices of different requests never add up."""

    def __init__(self) -> None:
        self.turn = asyncio.Lock()
        self._bodies: dict[Hashable, tuple[float, bytes]] = {}

    async def get(self, key: Hashable, keep_s: float, build: Callable[[], Awaitable[bytes]]) -> bytes:
        async with self.turn:
            built_s, body = self._bodies.get(key, (0.0, b""))
            if not body or time.monotonic() - built_s > keep_s:
                body = await build()
                self._bodies.pop(key, None)
                self._bodies[key] = time.monotonic(), body
                if len(self._bodies) > _MAX_ANSWERS:
                    del self._bodies[next(iter(self._bodies))]
            return body

    def forget(self, *keys: Hashable) -> None:
        for key in keys:
            self._bodies.pop(key, None)
