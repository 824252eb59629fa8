"""Long work, written as a generator that pauses every millisecond or so.

The metadata of a fleet takes most of a second to read or write. In the event loop, that would hold up every stream.
A thread would too: the loop would wait for the interpreter's lock after each of its hundreds of system calls.
"""

from collections.abc import Generator, Iterator, Sequence
from typing import TypeVar

_Result = TypeVar("_Result")
_Item = TypeVar("_Item")

Job = Generator[None, None, _Result]

STEP_ITEMS = 512  # of a few microseconds each
STEP_BYTES = 1 << 15


def finish(job: Job[_Result]) -> _Result:
    """Do all of it now."""
    try:
        while True:
            next(job)
    except StopIteration as end:
        result: _Result = end.value
        return result


def stepped(job: Job[None]) -> Job[None] | None:
    """Do one step. Returns the job, unless that has finished it."""
    try:
        next(job)
    except StopIteration:
        return None
    return job


def in_steps(items: Sequence[_Item], size: int = STEP_ITEMS) -> Iterator[Sequence[_Item]]:
    return (items[start : start + size] for start in range(0, len(items), size))
