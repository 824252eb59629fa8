"""Where jobs run: here, in a pool of processes, or on a Dask cluster. Results come back in order."""

import math
import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, wait
from contextlib import ExitStack, contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from pdc_filter.archive.staging import abandon
from pdc_filter.errors import PdcFilterError

if TYPE_CHECKING:
    from multiprocessing.connection import _ConnectionBase

Job = TypeVar("Job")
Result = TypeVar("Result")
Luggage = TypeVar("Luggage")

_ALONE_FOR_S = 1.0  # about what starting a pool costs, so a small input never pays for one
_CONNECT_S = 10
_WORKER_S = 60  # how long a cluster may be without workers, at the start or later: they may be restarting
_ASK_EVERY_S = 2
_MOST_WINDOWS_PROCESSES = 61


class Workers:
    """Runs jobs here until they have taken a while or one is sure to; then, if several are left, in `count` processes.

    Attributes:
        is_local: its jobs can open this machine's files.
    """

    is_local = True

    def __init__(self, count: int = 1, stack: ExitStack | None = None) -> None:
        self.count, self._stack = count, stack
        self._executor: Executor | None = None
        self._alone_s = 0.0

    def spread(self) -> None:
        """Start the other processes now."""
        if self._executor is None and self._stack and self.count > 1:
            self._executor = self._stack.enter_context(_pool(self.count))

    def map(
        self,
        work: Callable[[Job], Result],
        jobs: Iterable[tuple[Job, Luggage]],
        worth_sending: Callable[[Job], bool] = lambda _: True,
        is_slow: Callable[[Job], bool] = lambda _: False,
    ) -> Iterator[tuple[Result, Luggage]]:
        """Each job's result, with the luggage that stayed here. It reads only a job per worker ahead."""
        flying: deque[tuple[Future[Result], Luggage]] = deque()
        try:
            for job, luggage in self._spreading(iter(jobs), worth_sending, is_slow):
                is_sent = self._executor and worth_sending(job)
                future = self._executor.submit(work, job) if self._executor and is_sent else self._here(work, job)
                flying.append((future, luggage))
                while flying and (len(flying) > self.count or flying[0][0].done()):
                    yield self._result(flying[0][0]), flying.popleft()[1]
            while flying:
                yield self._result(flying[0][0]), flying.popleft()[1]
        except self._failures() as error:
            raise PdcFilterError(self._explain(error)) from error

    def _spreading(
        self, jobs: Iterator[tuple[Job, Luggage]], worth_sending: Callable[[Job], bool], is_slow: Callable[[Job], bool]
    ) -> Iterator[tuple[Job, Luggage]]:
        """The same jobs. Until the pool is started it holds one more, to see whether starting it would pay."""
        job = next(jobs, None)
        while job is not None:
            undecided = self._executor is None and self.count > 1
            following = next(jobs, None) if undecided else None
            if following and (self._alone_s > _ALONE_FOR_S or is_slow(job[0])) and worth_sending(following[0]):
                self.spread()
            yield job
            job = following if undecided else next(jobs, None)

    def _here(self, work: Callable[[Job], Result], job: Job) -> Future[Result]:
        future: Future[Result] = Future()
        began = time.perf_counter()
        future.set_result(work(job))
        self._alone_s += time.perf_counter() - began
        return future

    def _result(self, future: Future[Result]) -> Result:
        return future.result()

    def _failures(self) -> tuple[type[BaseException], ...]:
        return (BrokenExecutor,)

    def _explain(self, error: BaseException) -> str:
        return "a worker process died, perhaps for lack of memory; run again with fewer --jobs"


class _Cluster(Workers):
    is_local = False

    def __init__(self, client: Any) -> None:
        super().__init__(sum(client.nthreads().values()))
        self._client = client
        self._executor = client.get_executor(pure=False)

    def _result(self, future: Future[Result]) -> Result:
        """A scheduler keeps a job for ever when it has no worker to give it to."""
        staffed_at = time.monotonic()
        while not wait([future], _ASK_EVERY_S).done:
            if self._client.nthreads():
                staffed_at = time.monotonic()
            elif time.monotonic() - staffed_at > _WORKER_S:
                raise PdcFilterError(
                    f"the cluster has had no workers for {_WORKER_S:g} s; start some with 'dask worker', then run again"
                )
        return future.result()

    def _failures(self) -> tuple[type[BaseException], ...]:
        from concurrent.futures import CancelledError

        from distributed import KilledWorker
        from distributed.client import ClosedClientError
        from distributed.comm import CommClosedError

        return CancelledError, KilledWorker, ClosedClientError, CommClosedError

    def _explain(self, error: BaseException) -> str:
        return f"the cluster lost a job ({type(error).__name__}); check its logs, then run again to finish"


@contextmanager
def start_workers(jobs: int | None = None, scheduler: str | None = None) -> Iterator[Workers]:
    """By default, a process for each core. Raises PdcFilterError if a cluster cannot be used."""
    with ExitStack() as stack:
        yield _Cluster(stack.enter_context(_client(scheduler))) if scheduler else Workers(jobs or _cores(), stack)


def _cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([cores, *map(math.ceil, _quotas(Path("/")))])


def _quotas(root: Path) -> Iterator[float]:
    """The cores' worth of time that each control group above this process allows, as a container's limit does."""
    groups = root / "sys/fs/cgroup"
    own = [line.split(":", 2)[-1].lstrip("/") for line in _words(root / "proc/self/cgroup")]
    for group in {above for name in ("", *own) for above in (Path(name), *Path(name).parents)}:
        older = [word for name in ("quota", "period") for word in _words(groups / "cpu" / group / f"cpu.cfs_{name}_us")]
        for limit in (_words(groups / group / "cpu.max"), older):
            if len(limit) == 2 and limit[0].isdigit():  # no limit is "max", or -1
                yield int(limit[0]) / int(limit[1])


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


@contextmanager
def _pool(count: int) -> Iterator[Executor]:
    """Processes are spawned, as Windows needs. Each ends when `lifeline` closes, even if this one is killed."""
    import multiprocessing
    from concurrent.futures import ProcessPoolExecutor

    context = multiprocessing.get_context("spawn")
    their_end, lifeline = context.Pipe(duplex=False)
    count = min(count, _MOST_WINDOWS_PROCESSES) if os.name == "nt" else count
    with their_end, lifeline, ProcessPoolExecutor(count, context, _enlist, (their_end,)) as pool:
        try:
            yield pool
        except BaseException:
            lifeline.close()
            raise


def _enlist(lifeline: "_ConnectionBase[Any, Any]") -> None:
    def end(*_: object) -> None:
        abandon()
        os._exit(1)

    def end_with_parent() -> None:
        try:
            lifeline.poll(None)
        finally:
            end()

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C
    signal.signal(signal.SIGTERM, end)  # the pool sends it to the rest when one has ended
    threading.Thread(target=end_with_parent, daemon=True).start()


@contextmanager
def _client(address: str) -> Iterator[Any]:
    try:
        import dask
        from distributed import Client
    except ImportError:
        raise PdcFilterError("--scheduler needs Dask; install 'pdc-filter[cluster]'") from None
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1GB"}):  # a job is its data
        try:
            client = Client(address, timeout=_CONNECT_S, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise PdcFilterError(f"no Dask scheduler answers at {address}; give it as tcp://HOST:PORT") from error
        with client:
            _require_same_version(client, address)
            yield client


def _require_same_version(client: Any, address: str) -> None:
    try:
        client.wait_for_workers(1, timeout=_WORKER_S)
    except TimeoutError:
        raise PdcFilterError(f"the cluster at {address} has no workers; start some with 'dask worker'") from None
    ours = version("pdc-filter")
    if any(theirs != ours for theirs in client.run(version, "pdc-filter", on_error="return").values()):
        raise PdcFilterError(f"some workers at {address} lack pdc-filter {ours}; install that version on all of them")
