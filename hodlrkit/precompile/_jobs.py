"""A small use of each feature. Running them all compiles every loop, with the types that users will need.

To cover a new loop, add a function to ``JOBS``. Put slow ones first, so that no core waits at the end.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import Matern, WhiteKernel

import hodlrkit as hk
from hodlrkit.support._checks import Array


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


JOBS: list[Callable[[], None]] = [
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
