"""Run jobs in several processes, as Numba compiles on one thread, without compiling any loop twice.

Jobs share loops. A process claims a loop before it compiles it. A job that meets a loop that another process
has claimed gives way to the next job, and is run again later, when that loop is in the cache.
"""

import multiprocessing
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, ProcessPoolExecutor, wait
from pathlib import Path
from typing import Any, TypeAlias

from numba.core import event
from threadpoolctl import threadpool_limits

from hodlrkit.compiled._cache import notices
from hodlrkit.support._threads import forced_threads

Job: TypeAlias = Callable[[], None]

_SECONDS_BETWEEN_TRIES = 0.2


def run_jobs(jobs: Sequence[Job], processes: int) -> Iterator[Job]:
    """Yield each job as it is finished."""
    # Forking a process that has threads is not safe.
    pool = ProcessPoolExecutor(min(processes, len(jobs)), multiprocessing.get_context("spawn"))
    with tempfile.TemporaryDirectory() as folder:
        try:
            running = {pool.submit(_try, job, folder): job for job in jobs}
            while running:
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    job = running.pop(future)
                    if future.result():
                        yield job
                    else:
                        running[pool.submit(_try, job, folder)] = job
        finally:
            pool.shutdown(cancel_futures=True)


def _try(job: Job, folder: str) -> bool:
    """Run a job. Return False if it had to give way."""
    notices.has_said_compiling = True  # The command has said so.
    claims = _Claims(Path(folder))
    try:
        with (
            event.install_listener("numba:compile", claims),
            threadpool_limits(1),
            # Some loops run only on threads, which the machine that uses the cache may have.
            forced_threads(2),
            warnings.catch_warnings(action="ignore"),
        ):
            job()
    except _Claimed:
        time.sleep(_SECONDS_BETWEEN_TRIES)
        return False
    finally:
        for claim in claims.own:
            claim.unlink()
    if notices.has_failed_to_keep:
        raise OSError("No folder to cache compiled code in. Set NUMBA_CACHE_DIR to a writable folder.")
    return True


class _Claimed(BaseException):
    """Another process is compiling this loop. Like Ctrl-C, it passes through every ``except Exception``."""


class _Claims(event.Listener):
    """Claims are empty files, named after the entry points."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.own: list[Path] = []

    def on_start(self, compilation: Any) -> None:
        dispatcher = compilation.data["dispatcher"]
        # Only entry points are cached, and only they drop the GIL.
        if dispatcher.targetoptions.get("nogil"):
            claim = self._folder / dispatcher.py_func.__qualname__
            try:
                claim.touch(exist_ok=False)
            except FileExistsError:
                raise _Claimed from None
            self.own.append(claim)

    def on_end(self, compilation: Any) -> None:
        """Keep the claim, as Numba has yet to save the code."""
