"""Timing that a busy machine disturbs as little as possible."""

import time
from collections.abc import Callable

from threadpoolctl import threadpool_limits


def cpu_seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The least CPU time of a few runs, on one thread."""
    times = []
    with threadpool_limits(1):
        for _ in range(repeats):
            began = time.process_time()
            work()
            times.append(time.process_time() - began)
    return min(times)
