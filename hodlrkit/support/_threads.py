"""Run tasks on as many threads as the BLAS may use, while the BLAS itself is held to one.

The calling thread works through the tasks itself, and threads from a pool join in when they are free. So a
call never waits for a thread, and it works at exit, when Python starts no more of them.

Most builds of the BLAS have one limit on threads for the whole process. Overlapping calls then share a hold,
and the last to leave restores the user's limit. MKL, and OpenBLAS on OpenMP, have a limit for each thread.

A forked child inherits every lock as it was, but none of the threads that would release them. So a fork waits
for what cannot be done again (a compilation, an import), and the child gets fresh copies of the other locks.
"""

import collections
import contextlib
import contextvars
import functools
import importlib
import logging  # noqa: F401  (for the order of the hooks below)
import math
import os
import queue
import sys
import threading
import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is found too)
import threadpoolctl

from hodlrkit.support._checks import Reporter
from hodlrkit.support._memory import cpu_quota

Item = TypeVar("Item")
Result = TypeVar("Result")

# About a millisecond of work. Waking a thread takes up to a tenth of that.
_FLOPS_WORTH_A_THREAD = 1e7
# About a second of work, which is how long Ctrl-C may wait.
_FLOPS_PER_TASK = 1e10
# With threads, OpenBLAS's Cholesky can crash the process at 16,000 rows.
_LARGEST_THREADED_FACTORIZATION = 12_000


def run_tasks(
    task: Callable[[Item], Result], items: Sequence[Item], *, parallel: bool = True
) -> list[Result]:
    """Return ``[task(item) for item in items]``. Keep tasks short: Ctrl-C waits for those under way."""
    helpers = min(worker_count(), len(items)) - 1 if parallel else 0
    serial = serial_blas()
    try:
        with serial:
            if helpers > 0:
                return _Job(task, items).run(helpers)
            return [task(item) for item in items]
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
    return _forced_threads.get() or min([core_count(), *_user_limits()])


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
    """The cores that this process may run on, and has the time quota for."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(cores, _cpu_quota()))


# Every product asks, and reading the quota takes several files.
_cpu_quota = functools.cache(cpu_quota)


@contextlib.contextmanager
def forced_threads(count: int) -> Iterator[None]:
    """Share even the smallest work among ``count`` threads, so that small inputs take the threaded paths."""
    token = _forced_threads.set(count)
    try:
        yield
    finally:
        _forced_threads.reset(token)


class Meter:
    """The progress of a stage, in percent. Any thread may advance it, but only its own reports."""

    def __init__(self, report: Reporter, name: str, work: float) -> None:
        self._report, self._name, self._work, self._done = report, name, work, 0.0
        self._thread, self._lock = threading.get_ident(), threading.Lock()
        report(name, 0, 100)

    def advance(self, work: float) -> None:
        with self._lock:
            self._done += work
        if threading.get_ident() == self._thread:
            self._report(self._name, min(int(100 * self._done / self._work), 99), 100)

    def finish(self) -> None:
        self._report(self._name, 100, 100)


class _Job:
    """The tasks of one call, shared among threads."""

    def __init__(self, task: Callable[[Any], Any], items: Sequence[Any]) -> None:
        self._task, self._items = task, items
        # Without the GIL, a shared iterator could give one index to two threads. A deque cannot.
        self._pending = collections.deque(range(len(items)))
        self._results: list[Any] = [None] * len(items)
        self.errors: list[BaseException] = []

    def run(self, helpers: int) -> list[Any]:
        # Each helper holds one of these while it works. One that comes late finds no task left.
        busy = [threading.RLock() for _ in range(helpers)]
        try:
            calls = [functools.partial(contextvars.copy_context().run, self._help, lock) for lock in busy]
            _pool.offer(calls)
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
        while not self.errors:
            try:
                index = self._pending.popleft()
            except IndexError:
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
        self.forget_threads()

    def forget_threads(self) -> None:
        self._offers: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._size = 0

    def offer(self, calls: Sequence[Callable[[], None]]) -> None:
        """Hand calls to threads, which may make them late or never."""
        with contextlib.suppress(RuntimeError):  # no more threads can be started
            while self._size < len(calls):
                threading.Thread(target=self._serve, name="hodlrkit", daemon=True).start()
                self._size += 1
        for call in calls[: self._size]:
            self._offers.put(call)

    def _serve(self) -> None:
        # Where the BLAS has a limit for each thread, hold this one for good.
        _this_thread.hold.acquire(object())
        while True:
            self._offers.get()()


class _Hold:
    """Keeps BLAS libraries on one thread while anyone holds them. After Ctrl-C, a method can be rerun."""

    def __init__(self, per_thread: bool) -> None:
        self._per_thread = per_thread
        self._lock = fork_safe_lock()
        #: The thread of each holder.
        self._holders: dict[object, int] = {}
        #: The user's limit for each library, while it is held.
        self._saved: dict[Any, int] = {}

    def user_limits(self) -> list[int]:
        with self._lock:
            return [self._saved.get(blas) or blas.num_threads for blas in _libraries(self._per_thread)]

    def acquire(self, holder: object) -> None:
        with self._lock:
            self._holders[holder] = threading.get_ident()
            for blas in _libraries(self._per_thread):
                if blas not in self._saved and (limit := blas.num_threads) > 1:
                    self._saved[blas] = limit
                    _set_limit(blas, 1)

    def release(self, holder: object) -> None:
        with self._lock:
            self._holders.pop(holder, None)
            if not self._holders:
                for blas, limit in self._saved.items():
                    # Any other value is one that the user has set meanwhile.
                    if blas.num_threads == 1:
                        _set_limit(blas, limit)
                self._saved = {}

    def forget_other_threads(self) -> None:
        own = threading.get_ident()
        self._holders = {holder: thread for holder, thread in self._holders.items() if thread == own}
        self.release(None)


class _ThisThread(threading.local):
    def __init__(self) -> None:
        self.hold = _Hold(per_thread=True)


def _user_limits() -> list[int]:
    """The user's limit on the threads of each BLAS, which threadpoolctl and OMP_NUM_THREADS both set."""
    if limits := _process_hold.user_limits() + _this_thread.hold.user_limits():
        return limits
    # threadpoolctl does not control this BLAS, as with Apple's Accelerate. OpenMP's setting may be a list.
    settings = [os.environ.get(name, "") for name in ("OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")]
    firsts = [setting.split(",")[0].strip() for setting in settings]
    return [int(first) for first in firsts if first.isdecimal() and int(first) > 0]


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Hold the BLAS to one thread."""
    holder = object()
    holds = (_process_hold, _this_thread.hold)
    try:
        try:
            for hold in holds:
                hold.acquire(holder)
            yield
        finally:
            for hold in holds:
                hold.release(holder)
    except BaseException:
        # This may be a Ctrl-C from the middle of the release.
        for hold in holds:
            hold.release(holder)
        raise


def safe_blas(size: int) -> contextlib.AbstractContextManager[None]:
    """Hold the BLAS to one thread for a dense factorization of so many rows, if that is safer."""
    return serial_blas() if size > _LARGEST_THREADED_FACTORIZATION else contextlib.nullcontext()


@functools.cache
def _libraries(per_thread: bool) -> list[Any]:
    # Earlier releases of threadpoolctl set every limit for the whole process.
    has_thread_limits = tuple(map(int, threadpoolctl.__version__.split(".")[:2])) >= (3, 7)

    def is_per_thread(blas: Any) -> bool:
        on_openmp = blas.internal_api == "openblas" and blas.threading_layer == "openmp"
        return has_thread_limits and (blas.internal_api == "mkl" or (on_openmp and sys.platform != "win32"))

    found = threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers
    return [blas for blas in found if blas.num_threads is not None and is_per_thread(blas) == per_thread]


def _set_limit(blas: Any, limit: int) -> None:
    # In threadpoolctl 3.8 the first thread to call ``set_num_threads`` on OpenBLAS takes control, and calls
    # from other threads are ignored. We must neither be ignored nor take that control from the user.
    getattr(blas, "_real_set_num_threads", blas.set_num_threads)(limit)


def fork_safe_lock() -> Any:
    """Return a ``threading.RLock`` that a forked child finds released. Guard only work that can be redone."""
    lock = threading.RLock()
    _locks.add(lock)
    return lock


def _compiler_lock() -> Any:
    """Numba's lock, or None if Numba has not been imported."""
    return getattr(sys.modules.get("numba.core.compiler_lock"), "global_compiler_lock", None)


def _another_thread_imports() -> bool:
    """Whether one of our modules is being loaded, as the compiled ones are on first use."""
    locks = getattr(importlib._bootstrap, "_module_locks", {}).copy()
    owners = {getattr(lock(), "owner", None) for name, lock in locks.items() if name.startswith("hodlrkit.")}
    return bool(owners - {None, threading.get_ident()})


def _before_fork() -> None:
    """Return holding the compiler's lock, at a moment when no other thread imports."""
    while True:
        if lock := _compiler_lock():
            lock.acquire()
        if not _another_thread_imports():
            return
        # An import may need the compiler's lock to finish.
        if lock:
            lock.release()
        time.sleep(0.01)


def _after_fork() -> None:
    if (lock := _compiler_lock()) and lock.is_locked():
        lock.release()


def _after_fork_in_child() -> None:
    _after_fork()
    for lock in list(_locks):
        if not lock._is_owned():
            lock._at_fork_reinit()
    _pool.forget_threads()
    _process_hold.forget_other_threads()
    if sys.version_info < (3, 12):
        _unlock_cached_properties()


def _unlock_cached_properties() -> None:
    """In Python 3.11 a cached property has one lock for all the instances of its class."""
    modules = [module for name, module in sys.modules.items() if name.startswith("hodlrkit.") and module]
    classes = [value for module in modules for value in vars(module).values() if isinstance(value, type)]
    for owner in classes:
        for member in vars(owner).values():
            if isinstance(member, functools.cached_property):
                member.lock = threading.RLock()  # type: ignore[attr-defined]


_locks: weakref.WeakSet[Any] = weakref.WeakSet()
_current_job: contextvars.ContextVar[_Job | None] = contextvars.ContextVar("job", default=None)
_forced_threads = contextvars.ContextVar("threads", default=0)
_pool = _Pool()
_process_hold = _Hold(per_thread=False)
_this_thread = _ThisThread()

# The hook that was registered last runs first. Ours must run before that of ``logging``, which takes a lock
# that the compiler needs in order to finish.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork_in_child)
