"""``python -m hodlrkit compile``, which fills the cache of compiled loops ahead of time.

A job is a small use of one feature. Running them all compiles every loop, with the types that users need.
To cover a new loop, add a function to ``JOBS``. Put slow ones first, so that no core waits at the end.

Numba compiles on one thread, so jobs run in several processes. A process claims a loop before it compiles it.
A job that meets a loop that another process has claimed gives way, and is run again when that loop is cached.
"""

import multiprocessing
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, ProcessPoolExecutor, wait
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numba.core import event
from sklearn.gaussian_process.kernels import Matern, WhiteKernel
from threadpoolctl import threadpool_limits

import hodlrkit as hk
from hodlrkit.compiled._cache import notices
from hodlrkit.support._checks import Array
from hodlrkit.support._threads import forced_threads

Job: TypeAlias = Callable[[], None]

_SECONDS_BETWEEN_TRIES = 0.2


def covariance() -> None:
    """Compress, solve, sample and validate."""
    A = _kernel_matrix(600, 2)
    for H in (hk.compress(A, rng=0), hk.compress(A, max_kl=0.1, rng=0)):
        H.solve(H.sample(2, rng=0).T)
    hk.validate(A, H, rng=0)
    # On a long line the factorization first shrinks the leaves.
    hk.compress(_kernel_matrix(8000, 1), rng=0).logdet()


def multiscale() -> None:
    """Sparsify, solve and sample."""
    A = _kernel_matrix(3000, 2)
    H = hk.sparsify(A, rng=0)
    H.solve(H @ H.sample(2, rng=0).T)
    H._factor.inverse_diagonal()


def complex_matrices() -> None:
    """Build and use Hermitian and general complex matrices."""
    _algebra(np.exp(1j * np.arange(300)))


def real_matrices() -> None:
    """Build and use symmetric and general matrices, from arrays and from products."""
    _algebra(np.ones(300))


def products() -> None:
    """Exact and interpolated products with a kernel matrix."""
    A = _kernel_matrix(6000, 1)
    for operator in (A, A.interpolated(1e-6)):
        operator @ np.ones(A.shape[0])


def regression() -> None:
    """The regressor on HODLR matrices."""
    _fit_and_predict(1, method="hodlr")
    _fit_and_predict(1, method="hodlr", max_kl=0.1, optimizer=None)


def kriging() -> None:
    """The regressor on the multiscale factor."""
    _fit_and_predict(2, method="multiscale", trend="linear")


JOBS: list[Job] = [
    covariance,
    multiscale,
    complex_matrices,
    real_matrices,
    products,
    regression,
    kriging,
]


def _points(count: int, dimension: int) -> Array:
    return np.random.default_rng(count).random((count, dimension))


def _kernel_matrix(count: int, dimension: int) -> hk.KernelMatrix:
    return hk.KernelMatrix(Matern(0.2, nu=1.5), _points(count, dimension), noise=0.1)


def _algebra(phases: Array) -> None:
    x = np.linspace(1, 2, len(phases))
    hermitian = np.outer(phases, phases.conj()) * np.exp(-np.abs(x[:, None] - x)) + np.eye(len(x))
    for dense in (hermitian, x * hermitian):
        hk.peel(dense, symmetric=dense is hermitian, rng=0)
        hk.compress(lambda rows, columns, dense=dense: dense[np.ix_(rows, columns)], size=len(x), rng=0)
        H = hk.compress(dense, rng=0)
        H.solve(H @ x)
        (H @ H + H.inverse()).recompress(tol=1e-6)
    W = hk.compress(hermitian, rng=0).factor()
    W.solve(W @ x)


def _fit_and_predict(dimension: int, **options: Any) -> None:
    # Smaller problems take the dense route, which compiles nothing.
    X = _points(2000, dimension)
    y = np.sin(6 * X[:, 0]) + 0.3 * np.random.default_rng(0).standard_normal(len(X))
    kernel = Matern(0.3, nu=1.5) + WhiteKernel(0.1)
    model = hk.GaussianProcessRegressor(kernel, **options).fit(X, y)
    for count in (5, 2001):
        model.predict(_points(count, dimension), return_std=True)
    model.sample_y(_points(5, dimension))
    model.leave_one_out()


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
