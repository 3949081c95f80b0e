"""Hand work to threads, an Executor or a Dask client, and take the results back in order."""

import collections
import concurrent.futures
import contextlib
import functools
import numbers
import os
import pickle
import time
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from xpmc._backends import Backend

_THREAD_SECONDS, _PROCESS_SECONDS = 0.02, 1.0
_SECONDS_PER_WORKER = 0.02  # so that the client and scheduler, which are serial, see at most 100 tasks a second
_RECOUNT_SECONDS = 2.0


def check_workers(workers: Any) -> Any:
    """A count of threads, or an object that takes tasks."""
    if isinstance(workers, numbers.Integral) and not isinstance(workers, bool):
        if workers == -1:
            return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        if int(workers) >= 1:
            return int(workers)
        raise ValueError(f"workers must be 1 or more, or -1 for all cores, not {workers}")
    if isinstance(workers, concurrent.futures.Executor) or _is_dask(workers):
        return workers
    raise TypeError(f"workers must be a number of threads, an Executor or a Dask Client, not {workers!r}")


def _is_dask(workers: Any) -> bool:
    return hasattr(workers, "submit") and hasattr(workers, "nthreads")


def _serialize(task: Any) -> bytes:
    try:
        import cloudpickle as pickler
    except ImportError:
        pickler = pickle
    try:
        return bytes(pickler.dumps(task))
    except Exception as error:  # pickling fails with many types
        raise TypeError(
            f"workers in other processes need functions and args that can be pickled ({error}). Install "
            "cloudpickle, define the functions at the top of a module, or use threads with workers=-1"
        ) from error


def _timed(be: Backend, task: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    with be.scope():
        return task(), time.perf_counter() - start


def _unpack_and_run(payload: bytes) -> bytes:
    scope, task = pickle.loads(payload)
    with scope():
        return pickle.dumps(pickle.loads(task)())


class Known(NamedTuple):
    """A task whose result is at hand, and only keeps its place in the order."""

    result: Any


Task = Callable[[], Any] | Known
Results = Generator[tuple[Any, float], None, None]


class Pool:
    """Runs tasks in the calling thread."""

    size = 1
    remote = False
    """Whether tasks are copied to other processes."""
    task_seconds = 0.0
    """How long a task should take to be worth handing over."""

    def run(self, tasks: Iterable[Task]) -> Results:
        """Each task's result and duration, in order. Tasks are taken from `tasks` only as needed."""
        for task in tasks:
            start = time.perf_counter()
            outcome = (task.result, 0.0) if isinstance(task, Known) else (task(), time.perf_counter() - start)
            del task  # frees its points before the next ones are drawn
            yield outcome
            del outcome


class _ExecutorPool(Pool):
    def __init__(self, be: Backend, executor: Any) -> None:
        self.be, self.executor = be, executor
        self.remote = not isinstance(executor, concurrent.futures.ThreadPoolExecutor)
        self._count_workers()

    def _count_workers(self) -> None:
        """A cluster may grow or shrink during a run."""
        if _is_dask(self.executor):
            self.size = max(sum(self.executor.nthreads().values()), 1)
        else:
            self.size = getattr(self.executor, "_max_workers", None) or os.cpu_count() or 1
        self.task_seconds = max(_PROCESS_SECONDS, _SECONDS_PER_WORKER * self.size) if self.remote else _THREAD_SECONDS
        self._recount = time.monotonic() + _RECOUNT_SECONDS

    def _submit(self, task: Task) -> Any:
        if isinstance(task, Known):
            future: concurrent.futures.Future[Any] = concurrent.futures.Future()
            future.set_result((task.result, 0.0))
            return future
        timed = functools.partial(_timed, self.be, task)
        if not self.remote:
            return self.executor.submit(timed)
        # A key of its own stops Dask from hashing the task, or sharing its result between runs.
        options = {"key": f"xpmc-{uuid.uuid4().hex}"} if _is_dask(self.executor) else {}
        payload = pickle.dumps((self.be.remote_scope(), _serialize(timed)))
        return self.executor.submit(_unpack_and_run, payload, **options)

    def run(self, tasks: Iterable[Task]) -> Results:
        pending: collections.deque[Any] = collections.deque()
        waiting = iter(tasks)
        try:
            while True:
                if time.monotonic() > self._recount:
                    self._count_workers()
                while len(pending) <= 2 * self.size and (task := next(waiting, None)) is not None:
                    pending.append(self._submit(task))
                if not pending:
                    return
                result = self._first_result(pending)
                pending.popleft()
                yield pickle.loads(result) if isinstance(result, bytes) else result
        finally:
            for future in pending:
                future.cancel()

    def _first_result(self, pending: Sequence[Any]) -> Any:
        while True:
            try:
                return pending[0].result(timeout=0.25)
            except TimeoutError:
                if pending[0].done():
                    return pending[0].result()
            # A later task's failure must not wait behind a slow one.
            for future in pending:
                if future.done() and future.exception() is not None:
                    future.result()


@contextlib.contextmanager
def open_pool(be: Backend, workers: Any) -> Iterator[Pool]:
    if not isinstance(workers, int):
        yield _ExecutorPool(be, workers)
    elif workers == 1:
        yield Pool()
    else:
        executor = concurrent.futures.ThreadPoolExecutor(workers, thread_name_prefix="xpmc")
        try:
            yield _ExecutorPool(be, executor)
        finally:
            executor.shutdown(wait=False, cancel_futures=True)
