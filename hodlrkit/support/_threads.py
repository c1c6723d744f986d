"""Run tasks on as many threads as the BLAS may use, while the BLAS itself runs on one.

The calling thread works through the tasks itself, and threads from a pool join in when they are free. So a
call never waits for a thread to be had, and it works at exit, when Python starts no more of them.
"""

import contextlib
import contextvars
import functools
import math
import os
import queue
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from hodlrkit.support._blas_limit import make_own_thread_serial, serial_blas, user_limits

Item = TypeVar("Item")
Result = TypeVar("Result")

_FLOPS_WORTH_A_THREAD = 1e7
_FLOPS_PER_TASK = 1e10


def run_tasks(
    task: Callable[[Item], Result], items: Sequence[Item], *, parallel: bool = True
) -> list[Result]:
    """Return ``[task(item) for item in items]``. Keep tasks short: Ctrl-C waits for those under way."""
    helpers = min(worker_count(), len(items)) - 1 if parallel else 0
    serial = serial_blas()
    try:
        with serial:
            return _Job(task, items).run(helpers) if helpers > 0 else [task(item) for item in items]
    except BaseException:
        # Ctrl-C can fall between a ``with`` block and its clean-up.
        serial.gen.close()
        raise


def cancelled() -> bool:
    """Whether the call that the current task serves has failed or been interrupted."""
    job = _current_job.get()
    return job is not None and bool(job.errors)


def worker_count() -> int:
    """How many threads a call may use: the user's limit on the BLAS, or one inside a task."""
    if _current_job.get() is not None:
        return 1
    return _forced_threads.get() or min([core_count(), *user_limits()])


def task_count(flops: float) -> int:
    """How many tasks to cut work into: one if waking a thread costs more, many if Ctrl-C would wait long."""
    if flops < _FLOPS_WORTH_A_THREAD and not _forced_threads.get():
        return 1
    workers = worker_count()
    return workers * max(1, math.ceil(flops / (workers * _FLOPS_PER_TASK)))


def split_range(count: int, parts: int) -> list[tuple[int, int]]:
    """Cut range(count) into at most ``parts`` non-empty runs of nearly equal length."""
    parts = max(1, min(parts, count))
    return [(count * part // parts, count * (part + 1) // parts) for part in range(parts)]


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def forced_threads(count: int) -> Iterator[None]:
    """Share even the smallest work among ``count`` threads, so that small inputs take the threaded paths."""
    token = _forced_threads.set(count)
    try:
        yield
    finally:
        _forced_threads.reset(token)


class _Job:
    """The tasks of one call, shared among threads."""

    def __init__(self, task: Callable[[Any], Any], items: Sequence[Any]) -> None:
        self._task, self._items = task, items
        self._pending = iter(range(len(items)))
        self._results: list[Any] = [None] * len(items)
        self.errors: list[BaseException] = []

    def run(self, helpers: int) -> list[Any]:
        # Each helper holds one of these while it works. One that comes late finds no task left.
        busy = [threading.RLock() for _ in range(helpers)]
        try:
            _pool.offer([functools.partial(contextvars.copy_context().run, self._help, at) for at in busy])
            # The mark of being in a task is set in a copy of the context, so Ctrl-C cannot leave it behind.
            contextvars.copy_context().run(self._work)
            _wait_for(busy)
        except BaseException as error:
            self.errors.append(error)
            _wait_for(busy)
            raise
        if self.errors:
            raise self.errors[0]
        return self._results

    def _work(self) -> None:
        _current_job.set(self)
        for index in self._pending:
            if self.errors:
                return
            self._results[index] = self._task(self._items[index])

    def _help(self, busy: Any) -> None:
        with busy:
            try:
                self._work()
            except BaseException as error:
                self.errors.append(error)


def _wait_for(locks: list[Any]) -> None:
    for lock in locks:
        with lock:
            pass


class _Pool:
    """Idle threads. ``ThreadPoolExecutor`` refuses work at exit, and Ctrl-C can leave it locked."""

    def __init__(self) -> None:
        self._offers: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._size = 0

    def offer(self, calls: list[Callable[[], None]]) -> None:
        """Hand calls to threads, which may make them late or never."""
        with contextlib.suppress(RuntimeError):  # no more threads can be started
            while self._size < len(calls):
                threading.Thread(target=self._serve, name="hodlrkit", daemon=True).start()
                self._size += 1
        for call in calls[: self._size]:
            self._offers.put(call)

    def _serve(self) -> None:
        make_own_thread_serial()
        while True:
            self._offers.get()()


_current_job: contextvars.ContextVar[_Job | None] = contextvars.ContextVar("job", default=None)
_forced_threads = contextvars.ContextVar("threads", default=0)
_pool = _Pool()
if hasattr(os, "register_at_fork"):
    # A child inherits the pool but none of its threads.
    os.register_at_fork(after_in_child=functools.partial(_Pool.__init__, _pool))
