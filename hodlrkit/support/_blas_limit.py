"""Hold the BLAS to one thread while our own threads call it, and give the user's limit back afterwards.

Most builds of the BLAS have one limit for the whole process, so overlapping calls share a hold and the last
to leave restores the limit. MKL, and OpenBLAS on OpenMP, have a limit for each thread.
"""

import contextlib
import functools
import os
import sys
import threading
from collections.abc import Iterator
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is found too)
import threadpoolctl

from hodlrkit.support._fork import fork_safe_lock


class _Hold:
    """Who needs some libraries held. Either method can be run again after Ctrl-C has cut it short."""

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


_process_hold, _this_thread = _Hold(per_thread=False), _ThisThread()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_process_hold.forget_other_threads)


def user_limits() -> list[int]:
    """The user's limit on the threads of each BLAS, which threadpoolctl and OMP_NUM_THREADS both set."""
    return _process_hold.user_limits() + _this_thread.hold.user_limits()


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Hold the BLAS to one thread."""
    holder, holds = object(), (_process_hold, _this_thread.hold)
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


def make_own_thread_serial() -> None:
    """Hold the BLAS for good in a thread of ours, where each thread has its own limit."""
    _this_thread.hold.acquire(object())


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
