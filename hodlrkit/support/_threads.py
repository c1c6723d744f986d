"""Run tasks on as many threads as the BLAS may use, while the BLAS itself runs on one."""

import contextlib
import functools
import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

from hodlrkit.support._fork import fork_safe_lock

Item = TypeVar("Item")
Result = TypeVar("Result")

_FLOPS_WORTH_A_THREAD = 1e7
_FLOPS_PER_TASK = 1e10


class _State:
    def __init__(self) -> None:
        self.lock = fork_safe_lock()
        self.holders = 0
        self.user_limits: list[int] = []
        self.pool = ThreadPoolExecutor(max_workers=_core_count(), thread_name_prefix="hodlrkit")
        self.local = threading.local()


def _core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _reset_after_fork() -> None:
    # A child inherits the pool but none of its threads.
    global _state
    _state = _State()


_state = _State()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_after_fork)


@functools.cache
def _blas_libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is found too)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


def worker_count() -> int:
    """The user's limit on BLAS threads, which threadpoolctl and OMP_NUM_THREADS both set."""
    if getattr(_state.local, "in_task", False):
        return 1
    with _state.lock:
        limits = _state.user_limits if _state.holders else [blas.num_threads for blas in _blas_libraries()]
    return max(1, min([_core_count(), *limits]))


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Hold the BLAS to one thread. The setting is global, so the last holder restores it."""
    state = _state
    try:
        with state.lock:
            state.holders += 1
            if state.holders == 1:
                state.user_limits = [blas.num_threads for blas in _blas_libraries()]
                for blas in _blas_libraries():
                    blas.set_num_threads(1)
        yield
    finally:
        with state.lock:
            state.holders -= 1
            if state.holders == 0:
                for blas, limit in zip(_blas_libraries(), state.user_limits, strict=False):
                    blas.set_num_threads(limit)


def cancelled() -> bool:
    """Whether the call that the current task serves has failed or been interrupted."""
    stop = getattr(_state.local, "stop", None)
    return stop is not None and stop.is_set()


def run_tasks(
    task: Callable[[Item], Result], items: Sequence[Item], *, parallel: bool = True
) -> list[Result]:
    """Return ``[task(item) for item in items]``. Keep tasks short: Ctrl-C waits for those under way."""
    helpers = min(worker_count(), len(items)) - 1 if parallel else 0
    with serial_blas():
        if helpers <= 0:
            return [task(item) for item in items]

        results: list[Any] = [None] * len(items)
        pending = iter(range(len(items)))
        stop = threading.Event()

        def drain() -> None:
            _state.local.in_task, _state.local.stop = True, stop
            try:
                for index in pending:
                    if stop.is_set():
                        return
                    results[index] = task(items[index])
            except BaseException:
                stop.set()
                raise
            finally:
                _state.local.in_task, _state.local.stop = False, None

        futures = [_state.pool.submit(drain) for _ in range(helpers)]
        try:
            drain()
            wait([future for future in futures if not future.cancel()])
        finally:
            stop.set()
            started = [future for future in futures if not future.cancel()]
            wait(started)
        for future in started:
            future.result()
        return results


def task_count(flops: float) -> int:
    """How many tasks to cut work into: one if waking a thread costs more, many if Ctrl-C would wait long."""
    if flops < _FLOPS_WORTH_A_THREAD:
        return 1
    workers = worker_count()
    return workers * math.ceil(flops / (workers * _FLOPS_PER_TASK))


def split_range(count: int, parts: int) -> list[tuple[int, int]]:
    """Cut range(count) into at most ``parts`` non-empty runs of nearly equal length."""
    parts = max(1, min(parts, count))
    return [(count * part // parts, count * (part + 1) // parts) for part in range(parts)]
